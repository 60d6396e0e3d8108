"""On which eight days should we count the infected, to learn an epidemic's two rates?"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_ace as ace

STEP, DAYS = 0.5, 60


def slope(state, rates):
    """An SIR model. The state is the shares that are susceptible and infected."""
    caught = rates[0] * state[0] * state[1]
    return pt.stack([-caught, caught - rates[1] * state[1]])


def runge_kutta(state, rates):
    k1 = slope(state, rates)
    k2 = slope(state + STEP / 2 * k1, rates)
    k3 = slope(state + STEP / 2 * k2, rates)
    k4 = slope(state + STEP * k3, rates)
    return state + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


with pm.Model():
    day = pm.Data("day", np.linspace(1, DAYS, 8), dims="count")
    rates = pm.LogNormal("rates", np.log([0.5, 0.15]), 0.3)
    grid = np.arange(STEP, DAYS + STEP, STEP)
    first = pt.as_tensor(np.array([0.99, 0.01]))
    path = pytensor.scan(
        runge_kutta, None, first, non_sequences=rates, n_steps=len(grid), return_updates=False
    )
    infected = 200 * pt.interp(day, grid, path[:, 1])
    pm.Poisson("cases", infected, observed=np.zeros(8), dims="count")

    result = ace.optimize({"day": (1, DAYS)}, random_seed=1)
    even = ace.evaluate({"day": np.linspace(1, DAYS, 8)}, random_seed=1)

print(result)
print(f"Evenly spaced days: {even}")
