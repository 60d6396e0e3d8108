"""Counts: six runs in five factors, for a log-linear model whose slopes have known signs.

The study is from Woods, Overstall, Adamou and Waite (Quality Engineering).
"""

import numpy as np
import pymc as pm

import pymc_ace as ace

with pm.Model(coords={"factor": ["x1", "x2", "x3", "x4", "x5"]}) as model:
    x = pm.Data("x", np.zeros((6, 5)), dims=("run", "factor"))
    lower = np.array([1, -1.5, 1, -1.5, 1])
    beta = pm.Uniform("beta", lower, lower + 0.5, dims="factor")
    pm.Poisson("count", pm.math.exp(x @ beta), observed=np.zeros(6), dims="run")

    result = ace.optimize({"x": (-1, 1)}, random_seed=1)

print(result)
