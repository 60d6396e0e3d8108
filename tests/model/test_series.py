"""A follow-up to dated runs that carry over, against the linear normal closed form."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.tensor.signal import convolve1d

import pymc_ace as ace

OLD, NEW = np.linspace(1, 4, 12), np.array([0.0, 1.0, 0.5])
DATES = pd.date_range("2025-01-01", periods=12, freq="MS")


def decaying(x):
    found = pytensor.scan(
        lambda new, old: new + old / 2, x, pt.zeros((), "float64"), return_updates=False
    )
    return found


EFFECTS = {
    "lag": (lambda x: x + pt.concatenate([[0.0], x[:-1]]), [1, 1]),
    "convolution": (lambda x: convolve1d(x, np.array([1, 0.5, 0.25]))[:-2], [1, 0.5, 0.25]),
    "total": (pt.cumsum, np.ones(15)),
    "scan": (decaying, 0.5 ** np.arange(15)),
}


def loss_of(effect, labels):
    with pm.Model(coords={"when": labels}) as model:
        x, month = pm.Data("x", OLD, dims="when"), pm.Data("month", DATES.month, dims="when")
        clock = pm.Data("clock", np.arange(12) / 10, dims="when")
        mean = pm.Normal("b") * (effect(x) + clock - month / 4)
        pm.Normal("y", mean, 3, observed=np.zeros(12), dims="when")
    z = np.random.default_rng(0).standard_normal((1, 4000))
    draws = xr.Dataset({"b": (("chain", "draw"), (z - z.mean()) / z.std())})
    data = None if labels is DATES else {"month": [1, 2, 3], "clock": [1.2, 1.3, 1.4]}
    loss = ace.DOptimal()
    return ace.evaluate({"x": NEW}, loss, data=data, posterior=draws, model=model).value


def exact(history, weights):
    felt = np.convolve(np.r_[history, NEW], weights)[len(history) :][:3]
    return -np.log(np.sum((felt + np.array([1.2, 1.3, 1.4]) - np.array([1, 2, 3]) / 4) ** 2) / 9)


@pytest.mark.parametrize("kind", EFFECTS)
def test_the_old_runs_carry_over_and_the_calendar_goes_on(kind):
    effect, weights = EFFECTS[kind]
    assert loss_of(effect, DATES) == pytest.approx(exact(OLD, weights), abs=1e-6)


def test_runs_without_dates_start_afresh():
    effect, weights = EFFECTS["lag"]
    assert loss_of(effect, range(12)) == pytest.approx(exact([], weights), abs=1e-6)
