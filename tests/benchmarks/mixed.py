"""`summary` of mixed and large models, beside the loop of refits that a user would write.

    python tests/benchmarks/mixed.py [MODEL ...]

Each side has a process of its own, with empty compilation caches. The loop needs nutpie.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
import pymc as pm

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


MODELS = {"crossed": crossed, "clinics": clinics, "counts": counts}


def by_summary(model):
    design = {"x": model["x"].get_value()}
    table = ace.summary(design, ["effect"], model=model, random_seed=1, progressbar=False)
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


SIDES = {"summary": by_summary, "loop": by_loop}


def measure(name, side):
    model = MODELS[name]()
    began = time.perf_counter()
    sd = SIDES[side](model)
    seconds = time.perf_counter() - began
    processes = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    peak = max(resource.getrusage(each).ru_maxrss for each in processes) / 1024
    print(f"{name:10}{side:10}sd {sd:.4f}{seconds:8.1f} s{peak:7.0f} MB", flush=True)


def main():
    if sys.argv[1:2] == ["--child"]:
        return measure(*sys.argv[2:])
    for name in sys.argv[1:] or MODELS:
        for side in SIDES:
            with tempfile.TemporaryDirectory() as cache:
                caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
                command = [sys.executable, __file__, "--child", name, side]
                subprocess.run(command, env=os.environ | caches, check=True)


if __name__ == "__main__":
    main()
