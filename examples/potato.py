"""Potato packing: 16 runs in three factors, for a logistic regression with ten terms.

Each run shows whether moisture forms in the pack. The study is from Woods, Overstall, Adamou and
Waite (Quality Engineering).
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_ace as ace

with pm.Model(coords={"factor": ["vitamin", "gas_1", "gas_2"]}) as model:
    x = pm.Data("x", np.zeros((16, 3)), dims=("run", "factor"))
    products = pt.stack([x[:, j] * x[:, k] for j in range(3) for k in range(j, 3)], axis=1)

    intercept = pm.Uniform("intercept", -2, 2)
    linear = pm.Uniform("linear", [2, 2, -2], [6, 6, 2], dims="factor")
    quadratic = pm.Uniform("quadratic", -2, 2, shape=6)
    logit_p = intercept + x @ linear + products @ quadratic
    pm.Bernoulli("moisture", logit_p=logit_p, observed=np.zeros(16), dims="run")

    result = ace.optimize({"x": (-1.2872, 1.2872)}, random_seed=1)

print(result)
