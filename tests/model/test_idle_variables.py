"""A variable that no response depends on blocks nothing."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.scan.utils import until
from reference import as_posterior

import pymc_ace as ace

DESIGN = {"x": [1.0, 2.0]}


def first_power_above(b):
    powers = pytensor.scan(
        lambda last, b: (2 * last, until(last > b)),
        outputs_info=[pt.ones((), "float64")],
        non_sequences=[b],
        n_steps=9,
        return_updates=False,
    )
    return powers[-1]


IDLE = {
    "many predictions": lambda x, b: pm.Normal("p", b * pm.Data("grid", np.ones(900))),
    "replicates": lambda x, b: pm.Normal("p", b * x),
    "a function of the design": lambda x, b: pm.Normal("p", x.sum()),
    "a Potential": lambda x, b: pm.Potential("weight", -(pm.Normal("p") ** 2)),
    "no sampler": lambda x, b: pm.CustomDist("p", logp=lambda value: -(value**2)),
    "a negative scale": lambda x, b: pm.Normal("p", 0, b),
    "an unreadable Deterministic": lambda x, b: pm.Deterministic("p", first_power_above(b)),
    "an unreadable prior": lambda x, b: pm.Normal("p", first_power_above(b)),
}


@pytest.mark.parametrize("kind", IDLE)
def test_the_answers_are_those_without_it(kind):
    z = np.random.default_rng(0).standard_normal(1000)
    posterior = as_posterior({"b": z / z.std()})
    with pm.Model():
        x = pm.Data("x", np.zeros(3))
        b = pm.Normal("b")
        pm.Normal("y", b * x, observed=np.zeros(3))
        IDLE[kind](x, b)
        assert ace.evaluate(DESIGN, "a").value == pytest.approx(1 / 5)
        for given in (None, posterior):
            table = ace.summary(DESIGN, draws=256, posterior=given, random_seed=1)
            assert table.loc["b", "sd_after"] == pytest.approx(6**-0.5, rel=0.05)
        assert ace.Sequential({"x": (0, 1)}, particles=512, random_seed=1).next()["x"] == 1
