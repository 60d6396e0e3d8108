"""A follow-up: fit Bliss's (1935) beetle data, then choose eight more doses for the LD50."""

import pymc as pm

import pymc_ace as ace

log_doses = [1.6907, 1.7242, 1.7552, 1.7842, 1.8113, 1.8369, 1.8610, 1.8839]
exposed = [59, 60, 62, 56, 63, 59, 62, 60]
killed = [6, 13, 18, 28, 52, 53, 61, 60]

with pm.Model() as model:
    dose = pm.Data("dose", log_doses, dims="run")
    trials = pm.Data("trials", exposed, dims="run")
    a = pm.Normal("a", 0, 2)
    b = pm.LogNormal("b", 3, 1)
    pm.Deterministic("ld50", 1.8 - a / b)
    pm.Binomial("killed", trials, logit_p=a + b * (dose - 1.8), observed=killed, dims="run")
    idata = pm.sample(chains=4, random_seed=1)

    result = ace.optimize(
        {"dose": (1.69, 1.88)},
        ace.SEL(var_names=["ld50"]),
        n_runs=8,
        data={"trials": 60},
        posterior=idata,
        random_seed=1,
    )
    table = ace.summary(result, ["ld50"], posterior=idata, random_seed=1)

print(result, table, sep="\n")
