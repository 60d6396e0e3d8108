"""`power` and `sample_size` on studies whose answers are known, beside a user's loop of refits.

The right answers are from enumeration and quadrature.
"""

import time
from functools import partial

import numpy as np
import pymc as pm
from measure import Table, by_name, duration, number, numbers, peak_memory, timed, with_error
from mixed import clinics, crossed

import pymc_ace as ace

WORKS = ace.Probability("effect", above=0) > 0.975
CROSSED = {"a": 0, "subject_sd": 0.5, "item_sd": 0.4, "subject_slope_sd": 0.2, "noise": 1}
CLINICS = {"a": -1, "clinic_sd": 0.4}
TIMED_FITS = 20


def seconds_per_refit(model, truth):
    """Without the compilation, for 1,000 draws."""
    import nutpie

    compiled = nutpie.compile_pymc_model(model, var_names=["effect"])
    simulated = ace.simulate(truth=truth, draws=TIMED_FITS, model=model, random_seed=1)
    began = time.perf_counter()
    for y in simulated.prior_predictive["y"].to_numpy()[0]:
        with_data = compiled.with_data(observed=y.astype(model["observed"].dtype))
        nutpie.sample(with_data, draws=500, tune=400, chains=2, cores=1, progress_bar=False)
    return (time.perf_counter() - began) / TIMED_FITS


def beside_refits(what, model, truth, right):
    """Both sides have one core. The refits' time is scaled to as many as give the same `mcse`."""
    table, seconds = timed(ace.power, WORKS, truth=truth, model=model, cores=1)
    power, mcse = table.iloc[0][["power", "mcse"]]
    n_refits = power * (1 - power) / mcse**2
    ratio = n_refits * seconds_per_refit(model, truth) / seconds
    return what, number(right), with_error(power, mcse), duration(seconds), f"{ratio:.0f} times"


def historical_controls():
    """After Schmidli et al. (2014), Biometrics 70, 1023-1032."""
    with pm.Model() as model:
        control = pm.Beta("control", 4, 16)
        treated = pm.Beta("treated", 1, 1)
        pm.Deterministic("effect", treated - control)
        pm.Binomial("in control", 20, control, observed=0)
        pm.Binomial("in treated", 40, treated, observed=0)
    truths = [{"control": rate, "effect": effect} for rate in (0.2, 0.5) for effect in (0, 0.3)]
    table, seconds = timed(ace.power, WORKS, truth=truths, model=model)
    right = [0.0165, 0.8721, 0.2610, 0.9968]
    what = "Historical controls: the power in four scenarios"
    return [(what, numbers(right), numbers(table["power"]), duration(seconds))]


def two_means():
    with pm.Model() as model:
        mean = pm.Normal("level", 0, 100) + pm.Normal("effect", 0, 100) * (np.arange(40) % 2)
        pm.Normal("y", mean, pm.HalfCauchy("sd", 5), observed=np.zeros(40))
    truth = {"level": 0, "effect": 0.5, "sd": 1}
    result, seconds = timed(ace.sample_size, {}, WORKS, power=0.8, truth=truth, model=model)
    what = "Two means, vague priors: runs for a power of 0.8"
    return [(what, "129", str(result.size), duration(seconds))]


def clinics_size():
    study = {"truth": CLINICS | {"effect": 0.5}, "model": clinics()}
    result, seconds = timed(ace.sample_size, {}, WORKS, power=0.8, along="clinic", **study)
    what = "A cluster trial: clinics for a power of 0.8"
    return [(what, "38", str(result.size), duration(seconds))]


def crossed_power():
    truth = CROSSED | {"effect": 0.2}
    return [
        beside_refits("30 subjects crossed with 20 items", crossed(30), truth, 0.608),
        beside_refits("The same with 50 subjects", crossed(50), truth, 0.825),
    ]


def clinics_power():
    hoped = CLINICS | {"effect": 0.5}
    return [
        beside_refits("24 clinics of 40 binary patients", clinics(), hoped, 0.604),
        beside_refits("The same with no effect", clinics(), hoped | {"effect": 0}, 0.025),
    ]


def at_size(subjects):
    truth = CROSSED | {"effect": 0.1}
    _, seconds = timed(ace.power, WORKS, truth=truth, draws=2048, model=crossed(subjects), cores=1)
    return [(str(subjects), duration(seconds), peak_memory())]


TABLES = {
    "power": Table(
        ("question", "right", "ours", "time"), by_name(historical_controls, two_means, clinics_size)
    ),
    "refits": Table(
        ("study", "right", "our power", "time", "refits take"),
        by_name(crossed_power, clinics_power),
    ),
    "scaling": Table(
        ("subjects", "time", "memory"), {f"{n}-subjects": partial(at_size, n) for n in (30, 300)}
    ),
}
