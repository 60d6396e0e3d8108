"""A psychometric function, on a scale of log10 contrast."""

import numpy as np
import pymc as pm

GUESS, LAPSE = 0.5, 0.02


def chance_correct(level, threshold, slope):
    return 1 - LAPSE - (1 - GUESS - LAPSE) * np.exp(-(10 ** (slope * (level - threshold))))


def weibull():
    with pm.Model() as model:
        level, seen = pm.Data("level", np.zeros(1)), pm.Data("seen", np.zeros(1, int))
        p = chance_correct(level, pm.Uniform("threshold", -2.5, -0.5), pm.Uniform("slope", 1.5, 5))
        pm.Bernoulli("correct", p, observed=seen)
    return model
