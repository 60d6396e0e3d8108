"""Models that can be written with their likelihood, or with that hidden in a `pm.Simulator`."""

import numpy as np
import pymc as pm
from scipy import special


def noisy_line(n_runs=10):
    """The noise is a normal plus a gamma, which has no density in closed form."""

    def simulate(rng, level, slope, x, size):
        return level + slope * x + rng.normal(size=size) + rng.gamma(2, 2, size)

    with pm.Model() as model:
        arguments = (
            pm.Normal("level", 0, 3),
            pm.Normal("slope", 0, 3),
            pm.Data("x", np.zeros(n_runs)),
        )
        pm.Simulator("y", simulate, *arguments, observed=np.zeros(n_runs))
    return model


def decay(hidden):
    """Counts at five times."""

    def simulate(rng, mean, size):
        return rng.poisson(mean, size)

    with pm.Model() as model:
        t = pm.Data("x", [0.0, 1, 2, 4, 8])
        mean = pm.LogNormal("start", 3, 0.5) * pm.math.exp(-pm.LogNormal("rate", -1.2, 0.5) * t)
        if hidden:
            pm.Simulator("y", simulate, mean, observed=np.zeros(5))
        else:
            pm.Poisson("y", mean, observed=np.zeros(5))
    return model


def doses(hidden):
    """Deaths among ten at each of four doses."""

    def simulate(rng, logit, size):
        return rng.binomial(10, special.expit(logit), size)

    with pm.Model() as model:
        logit = pm.LogNormal("slope", 0.3, 0.4) * (
            pm.Data("x", [-2.0, -0.5, 0.5, 2]) - pm.Normal("ld50")
        )
        if hidden:
            pm.Simulator("y", simulate, logit, observed=np.zeros(4))
        else:
            pm.Binomial("y", 10, logit_p=logit, observed=np.zeros(4))
    return model


def saturation(hidden):
    """A Michaelis-Menten curve with unknown noise."""

    def simulate(mean, sd, rng, size):
        return rng.normal(mean, sd, size)

    with pm.Model() as model:
        x = pm.Data("x", np.repeat([0.3, 1.0, 6.0], 3))
        mean = pm.Normal("top", 10, 2) * x / (pm.LogNormal("half", 0, 0.5) + x)
        sd = pm.LogNormal("sd", -0.3, 0.4)
        if hidden:
            pm.CustomDist("y", mean, sd, random=simulate, observed=np.zeros(9))
        else:
            pm.Normal("y", mean, sd, observed=np.zeros(9))
    return model


def death():
    """Of 50, the number that are alive at one time (Cook, Gibson and Gilligan 2008)."""
    with pm.Model() as model:
        alive = pm.math.exp(-pm.LogNormal("rate", -0.005, 0.1) * pm.Data("t", np.ones(1)))
        pm.Binomial("y", 50, alive, observed=np.zeros(1))
    return model
