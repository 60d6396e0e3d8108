"""`power` and `sample_size` on studies whose answers are known, beside a user's loop of refits.

    python tests/benchmarks/power.py [STUDY ...]

The loop needs nutpie. It is timed on a few fits, and scaled to as many as give the same `mcse`.
Both sides of a ratio have one core. The right answers are from enumeration and quadrature.
"""

import resource
import sys
import time
from importlib.util import find_spec

import numpy as np
import pymc as pm
from mixed import clinics, crossed

import pymc_ace as ace

WORKS = ace.Probability("effect", above=0) > 0.975
QUIET = {"random_seed": 1, "progressbar": False}
CROSSED = {"a": 0, "subject_sd": 0.5, "item_sd": 0.4, "subject_slope_sd": 0.2, "noise": 1}
CLINICS = {"a": -1, "clinic_sd": 0.4}
TIMED_FITS = 20


def timed(call, *arguments, **keywords):
    began = time.perf_counter()
    return call(*arguments, **keywords, **QUIET), time.perf_counter() - began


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


def beside_refits(name, model, truth, right):
    table, seconds = timed(ace.power, WORKS, truth=truth, model=model, cores=1)
    power, mcse = table.iloc[0][["power", "mcse"]]
    line = f"{name:22}{power:.4f} ± {mcse:.4f} (right {right}){seconds:7.1f} s"
    if find_spec("nutpie"):
        loop = seconds_per_refit(model, truth) * power * (1 - power) / mcse**2
        line += f"; refits {loop:.0f} s, or {loop / seconds:.0f} times as long"
    print(line, flush=True)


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
    found = table["power"].round(4).tolist()
    print(f"{'historical controls':22}{found} (right {right}){seconds:7.1f} s", flush=True)


def two_means():
    with pm.Model() as model:
        mean = pm.Normal("level", 0, 100) + pm.Normal("effect", 0, 100) * (np.arange(40) % 2)
        pm.Normal("y", mean, pm.HalfCauchy("sd", 5), observed=np.zeros(40))
    truth = {"level": 0, "effect": 0.5, "sd": 1}
    result, seconds = timed(ace.sample_size, {}, WORKS, power=0.8, truth=truth, model=model)
    print(f"{'two means':22}{result.size} runs (right 129){seconds:7.1f} s", flush=True)


def crossed_power():
    beside_refits("crossed, 30 subjects", crossed(30), CROSSED | {"effect": 0.2}, 0.608)
    beside_refits("crossed, 50 subjects", crossed(50), CROSSED | {"effect": 0.2}, 0.825)


def clinics_power():
    beside_refits("24 clinics", clinics(), CLINICS | {"effect": 0.5}, 0.604)
    beside_refits("24 clinics, no effect", clinics(), CLINICS | {"effect": 0}, 0.025)


def clinics_size():
    given = {"truth": CLINICS | {"effect": 0.5}, "model": clinics()}
    result, seconds = timed(ace.sample_size, {}, WORKS, power=0.8, along="clinic", **given)
    print(f"{'number of clinics':22}{result.size} (right 38){seconds:7.1f} s", flush=True)


def scaling():
    """The same number of studies, at ten times the subjects. Run it alone for its memory."""
    for subjects in (30, 300):
        given = {"truth": CROSSED | {"effect": 0.1}, "model": crossed(subjects), "cores": 1}
        _, seconds = timed(ace.power, WORKS, draws=2048, **given)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"crossed, {subjects} subjects{seconds:7.1f} s{peak:7.0f} MB", flush=True)


STUDIES = (scaling, historical_controls, two_means, crossed_power, clinics_power, clinics_size)

if __name__ == "__main__":
    for study in STUDIES:
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
