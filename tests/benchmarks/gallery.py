"""The power of 15 models in the manner of PyMC's and Bambi's galleries, checked by refitting.

    python tests/benchmarks/gallery.py [--no-refits] [MODEL ...]

They have vague priors and no `pm.Data`. The refits see the same simulated studies as the method
that is checked, so the two should differ in few verdicts. It needs Bambi, and had best have nutpie.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm

import pymc_ace as ace

REFITS = 96
RNG = np.random.default_rng(0)


def positive(name):
    return ace.Probability(name, above=0) > 0.975


def linear_regression():
    x = np.linspace(0, 1, 100)
    with pm.Model() as model:
        mean = pm.Normal("Intercept", 0, 20) + pm.Normal("slope", 0, 20) * x
        pm.Normal("y", mean, pm.HalfCauchy("sigma", 10), observed=np.zeros(100))
    return model, positive("slope"), {"Intercept": 1, "slope": 0.4, "sigma": 0.5}


def robust_comparison():
    with pm.Model() as model:
        means = [pm.Normal(f"mean_{k}", 100, 20) for k in (1, 2)]
        nu = pm.Exponential("nu_minus_one", 1 / 29) + 1
        for k, (mean, count) in enumerate(zip(means, (47, 42), strict=True), start=1):
            sd = pm.Uniform(f"sd_{k}", 0.1, 10)
            pm.StudentT(f"group_{k}", nu=nu, mu=mean, sigma=sd, observed=np.full(count, 100.0))
        pm.Deterministic("difference", means[0] - means[1])
    truth = {"mean_2": 100, "difference": 1, "sd_1": 2, "sd_2": 1.2, "nu_minus_one": 3}
    return model, positive("difference"), truth


def conversion_rates():
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1, shape=2)
        pm.Binomial("y", [10_000, 10_000], p, observed=[0, 0])
        pm.Deterministic("uplift", p[1] / p[0] - 1)
    return model, positive("uplift"), {"p": [0.1, 0.11]}


def poisson_regression():
    alcohol, no_pill = RNG.integers(2, size=(2, 200))
    with pm.Model() as model:
        b = [pm.Normal(name, 0, 10) for name in ("b0", "alcohol", "no_pill", "both")]
        rate = pm.math.exp(b[0] + b[1] * alcohol + b[2] * no_pill + b[3] * alcohol * no_pill)
        pm.Poisson("y", rate, observed=np.zeros(200))
    return model, positive("both"), {"b0": 0, "alcohol": 0.5, "no_pill": 0.5, "both": 0.5}


def negative_binomial():
    treated = np.arange(160) % 2
    with pm.Model() as model:
        mean = pm.math.exp(pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * treated)
        pm.NegativeBinomial("y", mu=mean, alpha=pm.Exponential("alpha", 0.5), observed=0 * treated)
    return model, positive("b"), {"a": 1.5, "b": 0.3, "alpha": 2}


def radon():
    county = np.r_[np.arange(30), RNG.integers(30, size=210)]
    floor = RNG.random(240) < 0.2
    with pm.Model(coords={"county": [f"county {k}" for k in range(30)]}) as model:
        level = pm.Normal("mu_a", 0, 10)
        alpha = pm.Normal("alpha", level, pm.Exponential("sigma_a", 1), dims="county")
        mean = alpha[county] + pm.Normal("beta", 0, 10) * floor
        pm.Normal("y", mean, pm.Exponential("sigma", 1), observed=np.zeros(240))
    return model, positive("beta"), {"mu_a": 1.5, "sigma_a": 0.3, "beta": 0.3, "sigma": 0.75}


def eight_schools():
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    with pm.Model() as model:
        theta = pm.Normal("mu", 0, 10) + pm.HalfCauchy("tau", 5) * pm.Normal("eta", shape=8)
        pm.Normal("y", theta, errors, observed=np.zeros(8))
    return model, positive("mu"), {"mu": 12, "tau": 4}


def survival():
    treated = np.arange(120) % 2
    with pm.Model() as model:
        scale = pm.math.exp(pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * treated)
        time = pm.Weibull.dist(pm.HalfNormal("shape", 5), scale)
        pm.Censored("y", time, lower=None, upper=24, observed=np.ones(120))
    return model, positive("b"), {"a": 2.8, "b": 0.35, "shape": 1.5}


def ordinal():
    treated = np.arange(200) % 2
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", [-1, 0, 1], 5, transform=ordered)
        pm.OrderedLogistic("y", pm.Normal("b", 0, 5) * treated, cuts, observed=0 * treated)
    return model, positive("b"), {"cuts": [-1, 0.2, 1.3], "b": 0.6}


def mediation():
    x = RNG.normal(size=75)
    with pm.Model() as model:
        a, b, c, level_m, level_y = (pm.Normal(name, 0, 10) for name in ("a", "b", "c", "im", "iy"))
        m = pm.Normal("m", level_m + a * x, pm.HalfCauchy("sm", 1), observed=0 * x)
        pm.Normal("y", level_y + b * m + c * x, pm.HalfCauchy("sy", 1), observed=0 * x)
        pm.Deterministic("indirect", a * b)
    truth = {"a": 0.35, "b": 0.35, "c": 0.1, "im": 0, "iy": 0, "sm": 1, "sy": 1}
    return model, positive("indirect"), truth


def dose_response():
    dose = np.repeat([0.0, 5, 25, 50, 100], 12)
    with pm.Model() as model:
        rise = pm.Normal("emax", 0, 100) * dose / (pm.LogNormal("ed50", 3, 1) + dose)
        pm.Normal("y", pm.Flat("e0") + rise, pm.HalfNormal("sd", 50), observed=0 * dose)
    return model, positive("emax"), {"e0": 20, "emax": 12, "ed50": 20, "sd": 10}


def bambi_model(formula, frame, **keywords):
    import bambi as bmb

    return bmb.Model(formula, pd.DataFrame(frame), **keywords)


def bambi_t_test():
    frame = {"group": np.repeat(["a", "b"], 40), "value": RNG.normal(10, 2, 80)}
    truth = {"Intercept": 10, "group": 1, "sigma": 2}
    return bambi_model("value ~ group", frame), positive("group"), truth


def bambi_logistic():
    frame = {
        "age": RNG.normal(50, 12, 300),
        "arm": np.arange(300) % 2,
        "y": RNG.integers(2, size=300),
    }
    truth = {"Intercept": -2, "age": 0.03, "arm": 0.55}
    return bambi_model("y ~ age + arm", frame, family="bernoulli"), positive("arm"), truth


def bambi_sleep():
    frame = {
        "days": np.tile(np.arange(10), 18),
        "subject": np.repeat(np.arange(300, 318), 10),
        "reaction": RNG.normal(300, 55, 180),
    }
    spreads = {"1|subject_sigma": 25, "days|subject_sigma": 6}
    truth = {"Intercept": 250, "days": 4, "sigma": 26} | spreads
    return bambi_model("reaction ~ days + (days|subject)", frame), positive("days"), truth


def bambi_counts():
    site = np.repeat(np.arange(12), 10)
    frame = {"site": site.astype(str), "arm": np.arange(120) % 2, "y": RNG.poisson(3, 120)}
    truth = {"Intercept": 1, "arm": 0.25, "1|site_sigma": 0.4}
    return bambi_model("y ~ arm + (1|site)", frame, family="poisson"), positive("arm"), truth


MODELS = (
    *(linear_regression, robust_comparison, conversion_rates, poisson_regression),
    *(negative_binomial, radon, eight_schools, survival, ordinal, mediation, dose_response),
    *(bambi_t_test, bambi_logistic, bambi_sleep, bambi_counts),
)


def report(build, with_refits):
    model, rule, truth = build()
    given = {"truth": truth, "model": model, "random_seed": 1, "progressbar": False, "cores": 1}
    began = time.perf_counter()
    table = ace.power(rule, **given)
    row = table.iloc[0]
    line = f"{row['power']:.3f} ± {row['mcse']:.3f}, {table.attrs['estimator'][0]}"
    line += f", {time.perf_counter() - began:.0f} s{'' if row['reliable'] else ', unreliable'}"
    if with_refits:
        ours = ace.power(rule, draws=REFITS, **given).iloc[0]
        theirs = ace.power(rule, draws=REFITS, estimator="refit", **given).iloc[0]
        line += f"; on {REFITS} studies {ours['power']:.3f}, by refits {theirs['power']:.3f}"
        line += f"; ratio of widths {ours['width'] / theirs['width']:.3f}"
    return line


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    names = [argument for argument in sys.argv[1:] if argument != "--no-refits"]
    for build in MODELS:
        if build.__name__ in names or not names:
            try:
                line = report(build, with_refits="--no-refits" not in sys.argv)
            except ValueError as error:
                line = f"refused: {error}"
            print(f"{build.__name__:20}{line}", flush=True)
