"""`Annealing`, on problems whose optimum is known."""

import numpy as np
import pymc as pm
import pytest
from simulators import death

import pymc_ace as ace

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


def test_the_time_to_count_the_survivors(tmp_path):
    """By quadrature the best is 1.6, and from 1.35 to 1.85 loses under 1% of the gain."""
    given = {"model": death(), "starts": 1, "checkpoint": tmp_path / "chain.nc", **QUIET}
    result = ace.optimize({"t": (0, 10)}, method=ace.Annealing(), **given)
    assert 1.35 < result.design["t"].item() < 1.85
    assert ace.load(tmp_path / "chain.nc").settings["method"]["stages"] == 8
    resumed = ace.optimize({"t": (0, 10)}, method=ace.Annealing(), **given)
    assert resumed.design["t"] == result.design["t"]


def test_it_keeps_to_levels_and_constraints():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("x", np.zeros(2)), observed=np.zeros(2))
    given = {"constraints": [lambda design: 4 - design["x"].sum()], "starts": 2, "model": model}
    method = ace.Annealing(stages=4)
    result = ace.optimize({"x": ace.Levels([0, 1, 2, 3])}, "d", method=method, **given, **QUIET)
    assert sorted(result.design["x"]) == [1, 3]


@pytest.mark.parametrize("settings", [{"powers": 3}, {"powers": (5, 1)}, {"stages": 0}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        ace.Annealing(**settings)
