"""`summary` of mixed and large models, beside the loop of nutpie refits that a user would write."""

import time
from functools import partial

import numpy as np
import pymc as pm
from measure import Table, by_name, duration, in_own_process, number, peak_memory, timed

import pymc_ace as ace

LOOP_FITS = 30


def observed(n_runs, dtype=float):
    return pm.Data("observed", np.zeros(n_runs, dtype))


def effects(name, spread, index):
    standard = pm.Normal(name, shape=len(set(index)))
    return (pm.HalfNormal(f"{name}_sd", spread) * standard)[index]


def crossed(n_subjects=30, n_items=20):
    """Every subject meets every item, under one of two conditions."""
    subject = np.repeat(np.arange(n_subjects), n_items)
    item = np.tile(np.arange(n_items), n_subjects)
    with pm.Model() as model:
        condition = pm.Data("x", np.where((subject + item) % 2, 0.5, -0.5))
        slope = pm.Normal("effect") + effects("subject_slope", 0.2, subject)
        level = pm.Normal("a", 0, 2) + effects("subject", 0.5, subject) + effects("item", 0.5, item)
        noise = pm.LogNormal("noise", 0, 0.2)
        pm.Normal("y", level + slope * condition, noise, observed=observed(len(item)))
    return model


def clinics(n_clinics=24, patients=40):
    """A cluster trial with a binary outcome."""
    clinic = np.repeat(np.arange(n_clinics), patients)
    with pm.Model() as model:
        treated = pm.Data("x", np.arange(n_clinics) % 2 * 1.0)[clinic]
        logit = pm.Normal("a", -1, 1.5) + pm.Normal("effect") * treated
        logit += effects("clinic", 0.5, clinic)
        pm.Bernoulli("y", logit_p=logit, observed=observed(len(clinic), int))
    return model


def counts(n_runs=4000):
    """Overdispersed counts at four doses."""
    with pm.Model() as model:
        dose = pm.Data("x", np.arange(n_runs) % 4 / 3)
        mean = pm.math.exp(pm.Normal("a", 1, 0.3) + pm.Normal("effect", 0, 0.3) * dose)
        alpha = pm.Gamma("alpha", 5, 1)
        pm.NegativeBinomial("y", mu=mean, alpha=alpha, observed=observed(n_runs, int))
    return model


MODELS = {
    crossed: "30 subjects crossed with 20 items",
    clinics: "24 clinics of 40 binary patients",
    counts: "4,000 overdispersed counts",
}


def by_summary(model):
    design = {"x": model["x"].get_value()}
    table, _ = timed(ace.summary, design, ["effect"], model=model)
    return table.loc["effect", "sd_after"]


def by_loop(model):
    import nutpie

    compiled = nutpie.compile_pymc_model(model, var_names=["effect"])
    variances = []
    for y in pm.draw(model["y"], LOOP_FITS, random_seed=1):
        with_data = compiled.with_data(observed=y.astype(model["observed"].dtype))
        fit = nutpie.sample(with_data, draws=500, tune=400, chains=2, seed=1, progress_bar=False)
        variances.append(float(fit.posterior["effect"].var()))
    return np.sqrt(np.mean(variances))


def one_side(side, build):
    model = build()
    began = time.perf_counter()
    sd = side(model)
    return number(sd, 4), duration(time.perf_counter() - began), peak_memory()


def beside_loop(build):
    cells = [MODELS[build]]
    for side in (by_summary, by_loop):
        cells += in_own_process(partial(one_side, side, build), empty_caches=True)
    return [cells]


def conditions():
    """The chessboard that the model holds is the best design."""
    model = crossed()
    loss = ace.SEL(["effect"])
    result, seconds = timed(ace.optimize, {"x": ace.Levels([-0.5, 0.5])}, loss, model=model)
    chessboard, _ = timed(ace.evaluate, {}, loss, model=model)
    what = "The 600 conditions of 30 subjects and 20 items"
    sds = (number(np.sqrt(each.value), 4) for each in (chessboard, result.loss))
    return [(what, *sds, duration(seconds))]


TABLES = {
    "mixed": Table(
        ("model", "our sd", "time", "memory", "the loop's sd", "time", "memory"),
        {name: partial(beside_loop, build) for name, build in by_name(*MODELS).items()},
    ),
    "mixed-search": Table(
        ("search", "the sd under a chessboard", "under our design", "time"), by_name(conditions)
    ),
}
