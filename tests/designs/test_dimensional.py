"""Buckingham groups, against the paper's helicopter, textbook numbers and Pint's arithmetic."""

import math
import pickle
import sys
from fractions import Fraction

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pymc_ace.dimensional import pi_groups

HELICOPTER = {"h": "m", "r": "m", "m": "kg", "g": "m/s**2", "rho": "kg/m**3", "T": "s"}
REPEATING = ["r", "g", "rho"]


@pytest.fixture
def groups():
    return pi_groups(HELICOPTER, REPEATING, response="T")


def test_the_helicopters_two_groups(groups):
    half = Fraction(1, 2)
    assert list(groups) == ["T", "h", "m"]
    assert (groups["h"] / groups["T"]).exponents == {"h": 1, "T": -1, "g": -half, "r": -half}
    assert groups["m"].exponents == {"m": 1, "rho": -1, "r": -3}


def test_the_helicopters_groups_straight_from_its_speed():
    found = pi_groups(
        {"v": "m/s"} | {n: HELICOPTER[n] for n in ["m", *REPEATING]}, REPEATING, response="v"
    )
    assert [str(group) for group in found.values()] == [
        "v / (r**(1/2) * g**(1/2))",
        "m / (r**3 * rho)",
    ]


def test_the_papers_range_of_the_mass_group(groups):
    r, width, tail = np.array([[0.07, 0.09, 0.12], [0.12, 0.03, 0.07]]).T
    mass = 0.12 * (2 * width * (r + 0.025) + tail * 0.05)
    # The paper's figures are cut off at three decimals, not rounded.
    assert_allclose(-np.log(groups["m"](m=mass, r=r, rho=1.20412)), [-1.903, 0.351], atol=1e-3)


def test_reynolds_number_in_mixed_units():
    variables = {"mu": "cP", "rho": "g/cm**3", "v": "km/hour", "d": "mm"}
    reynolds = pi_groups(variables, ["rho", "v", "d"])["mu"] ** -1
    # Water at 1 m/s in a 5 cm pipe.
    assert reynolds(mu=1, rho=1, v=3.6, d=50) == pytest.approx(50_000)
    assert reynolds.solve("v", 50_000, mu=1, rho=1, d=50) == pytest.approx(3.6)


def test_kinds_of_input(groups):
    ratio, ureg = groups["h"], pint.UnitRegistry()
    assert_allclose(ratio(h=[2, 4], r=np.array([4, 2])), [0.5, 2])
    assert_allclose(ratio(pd.DataFrame({"h": [2, 4], "r": 1, "note": "x"}), r=2), [1, 2])
    assert_allclose(ratio(h=[2, 4] * ureg.km, r=50 * ureg.cm), [4000, 8000])
    assert ratio.solve("h", 50 * ureg.percent, r=3) == pytest.approx(1.5)
    labelled = ratio(h=xr.DataArray([1, 2], dims="draw"), r=xr.DataArray([1, 2, 4], dims="run"))
    assert labelled.sizes == {"draw": 2, "run": 3}


def test_units_from_the_users_registry():
    ureg = pint.UnitRegistry()
    ureg.define("sheet = 0.1 mm")
    found = pi_groups({"stack": ureg.sheet, "width": ureg("cm")}, "width")
    assert found["stack"](stack=200, width=1) == pytest.approx(2)


def test_pure_numbers_are_their_own_groups():
    found = pi_groups({"n": "", "angle": "degree", "share": "percent"}, [])
    values = {"n": 3, "angle": 180, "share": 50}
    assert [group(values) for group in found.values()] == pytest.approx([3, math.pi, 0.5])


def test_fractional_dimensions_are_exact():
    found = pi_groups({"manning": "s/m**(1/3)", "t": "s", "x": "m"}, ["t", "x"])
    assert found["manning"].exponents == {"manning": 1, "t": -1, "x": Fraction(1, 3)}


def test_temperatures():
    found = pi_groups({"rise": "delta_degF", "ambient": "K"}, ["ambient"])["rise"]
    assert found(rise=54, ambient=pint.Quantity(26.85, "degC")) == pytest.approx(0.1)
    with pytest.raises(ValueError, match="Cannot convert 'rise'"):
        found(rise=pint.Quantity(20, "degC"), ambient=300)


def test_inside_a_model():
    import pymc as pm

    found = pi_groups(HELICOPTER | {"r": "cm", "m": "g", "T": "ms"}, REPEATING, response="T")
    with pm.Model():
        values = {"r": pm.Data("r", np.array([7, 12])), "m": np.array([2.0, 3.0])}
        values |= {"h": 2, "g": pint.Quantity(980, "cm/s**2"), "rho": 1.2}
        theta = pm.Normal("theta")
        time = (found["h"] / found["T"]).solve("T", found["m"](values) ** theta, values)
    r, m = np.array([0.07, 0.12]), np.array([0.002, 0.003])
    expected = 1000 * 2 / np.sqrt(9.8 * r) * (1.2 * r**3 / m) ** 0.5
    assert_allclose(time.eval({theta: 0.5}, mode="FAST_COMPILE"), expected, rtol=1e-12)


def test_group_algebra(groups):
    mass = groups["m"]
    assert (mass ** (1 / 3)).exponents == {"m": Fraction(1, 3), "r": -1, "rho": Fraction(-1, 3)}
    assert len({mass * mass, mass**2, pickle.loads(pickle.dumps(mass)) ** 2, mass}) == 2
    assert (str(mass / mass), (mass / mass)()) == ("1", 1)
    assert repr(groups["T"]) == "<PiGroup T * g**(1/2) / r**(1/2)>"


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.data())
def test_groups_agree_with_pint_and_invert(data):
    def draw_unit(powers):
        choices = [["m", "cm", "inch"], ["kg", "g", "lb"], ["s", "ms", "hour"]]
        names = [data.draw(st.sampled_from(choice)) for choice in choices]
        return math.prod(
            (pint.Unit(n) ** p for n, p in zip(names, powers, strict=True) if p),
            start=pint.Unit(""),
        )

    row = st.lists(st.integers(-2, 2), min_size=3, max_size=3)
    basis = st.lists(row, min_size=3, max_size=3).filter(lambda b: abs(np.linalg.det(b)) > 0.5)
    units = dict(zip("abcy", map(draw_unit, [*data.draw(basis), data.draw(row)]), strict=True))
    values = {name: data.draw(st.floats(0.1, 10)) for name in units}

    group = pi_groups(units, ["a", "b", "c"], response="y")["y"]
    product = math.prod(
        pint.Quantity(values[name], units[name]).to_base_units() ** float(exponent)
        for name, exponent in group.exponents.items()
    )
    assert all(abs(power) < 1e-9 for power in product.dimensionality.values())
    assert_allclose(group(values), product.magnitude, rtol=1e-9)
    for name in group.exponents:
        assert_allclose(group.solve(name, group(values), values), values[name], rtol=1e-9)


@pytest.mark.parametrize(
    ("variables", "repeating", "response", "message"),
    [
        ({"T": "s", "r": "m", "m": "kg"}, ["r"], "T", r"'T' cannot .*: \[time\] is left over"),
        ({"F": "N", "r": "m", "v": "m/s"}, ["r", "v"], "F", r": \[mass\] is left over"),
        ({"t": "s", "v": "m/s"}, ["v"], "t", r": \[time\] is left over"),
        (HELICOPTER, ["r", "h", "g"], "T", "h / r is already dimensionless. Remove 'h'"),
        (HELICOPTER, ["r", "g"], "T", r"leave \[mass\] of 'm' .* 1 more, such as \['m'\]"),
        (HELICOPTER, ["r"], "T", r"2 more, such as \['m', 'g'\]"),
        (HELICOPTER, ["r", "T", "m"], "T", "'T' cannot repeat"),
        (HELICOPTER, ["r", "r"], None, "more than once"),
        (HELICOPTER, ["radius"], None, "'radius' has no unit"),
        (HELICOPTER, REPEATING, "time", "'time' has no unit"),
        ({"n": "", "x": "m"}, ["n"], None, "n is already dimensionless"),
        ({"t": "s", "x": "m"}, ["t", "x"], None, "form no group"),
        ({}, [], None, "variables must map"),
        ({1: "m"}, [], None, "names must be strings"),
        ({"x": "degC"}, [], None, "'x' is in degree_Celsius.*delta_degC"),
        ({"x": "dB"}, [], None, "logarithmic"),
        ({"x": "blorp"}, [], None, "unit of 'x'"),
        ({"x": "m/("}, [], None, "unit of 'x'"),
        ({"x": "2 m"}, [], None, "without a value"),
        ({"x": None}, [], None, "unit of 'x'"),
        ({"x": pint.Quantity(2, "m")}, [], None, "without a value"),
        ({"x": "m**0.33333"}, [], None, "not a simple fraction"),
    ],
)
def test_bad_problems(variables, repeating, response, message):
    with pytest.raises(ValueError, match=message):
        pi_groups(variables, repeating, response=response)


@pytest.mark.parametrize(
    ("use", "error", "message"),
    [
        (lambda g: g["h"](h=1), ValueError, r"no value for \['r'\]"),
        (lambda g: g["h"](np.ones(2)), TypeError, "by name"),
        (lambda g: g["h"](h=pint.Quantity(1, "s"), r=1), ValueError, "'h' from second to meter"),
        (lambda g: g["h"](h="2 m", r=1), ValueError, "Expected numbers.* for 'h'"),
        (lambda g: g["h"](h=None, r=1), ValueError, "Expected numbers.* for 'h'"),
        (lambda g: g["h"](h=1, r=[1, 0]), ValueError, "'r' divides by zero"),
        (lambda g: g["T"](T=1, r=1, g=-9.8), ValueError, "'g' is not real"),
        (lambda g: g["h"].solve("T", 1, r=1), ValueError, "'T' is not in h / r"),
        (lambda g: g["h"] ** np.ones(2), TypeError, "evaluate the group first"),
        (lambda g: g["h"] * pi_groups({"a": "m", "r": "cm"}, "r")["a"], ValueError, "one unit"),
    ],
)
def test_bad_uses(groups, use, error, message):
    with pytest.raises(error, match=message):
        use(groups)


def test_missing_pint_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pint", None)
    with pytest.raises(ImportError, match=r"pymc-ace\[units\]"):
        pi_groups(HELICOPTER, REPEATING)
