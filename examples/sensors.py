"""Where should two more sensors go, to learn most about a profile? The readings are made up."""

import numpy as np
import pymc as pm

import pymc_ace as ace

sites = np.array([0.0, 0.08, 0.15, 0.22, 0.3, 0.9, 1.0])
readings = np.array([0.1, 0.6, 0.9, 0.8, 0.4, -0.7, -0.2])

with pm.Model():
    x = pm.Data("x", sites, dims="site")
    kernel = pm.LogNormal("size", 0, 0.3) ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("length", 10, 40))
    noise = pm.LogNormal("noise", -2, 0.3)
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", x[:, None], readings, noise)
    idata = pm.sample(random_seed=1)

    variance_left = ace.SEL(at={"x": np.linspace(0, 1, 21)})
    result = ace.optimize({"x": (0, 1)}, variance_left, n_runs=2, posterior=idata, random_seed=1)

print(result)
