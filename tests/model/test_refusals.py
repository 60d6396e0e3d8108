"""Models and inputs that cannot be answered rightly are refused by name, and left as they were."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.printing import debugprint
from pytensor.scan.utils import until
from reference import assert_agrees, linear_sil

import pymc_ace as ace

ZEROS, X = np.zeros(3), np.array([0.5, 1.0, 2.0])
TRANSFORMS = pm.distributions.transforms


def observe(mean):
    return pm.Normal("y", mean, observed=ZEROS)


def with_potential(x):
    pm.Potential("penalty", -((b := pm.Normal("b")) ** 2))
    observe(b * x)


def lagged_data(x):
    old = pm.Data("old", ZEROS)
    pm.Normal("y", pm.Normal("b") * x + pt.roll(old, 1), observed=old)


def stopping_scan(x):
    def step(u, last):
        return last + u, until(last > 5)

    levels = pytensor.scan(step, x, pt.zeros((), "float64"), return_updates=False)
    observe(pm.Normal("b") * levels[-1] * x)


def only_logp(name, *parameters, **keywords):
    return pm.CustomDist(name, *parameters, logp=lambda v, m: -((v - m) ** 2), **keywords)


def never_in_order(x):
    b = pm.Normal("b", pm.Normal("centre") + np.array([9, 0]), transform=TRANSFORMS.ordered)
    observe(b[0] + b[1] * x)


MODELS = {
    "no observed variable": lambda x: pm.Normal("y", pm.Normal("b") * x),
    "No response depends on 'x'": lambda x: observe(pm.Normal("b") + pt.zeros_like(x)),
    "'b' is improper": lambda x: observe(pm.Flat("b") * x),
    "'s' is improper": lambda x: observe(pm.HalfFlat("s") * x),
    "Potential 'penalty'": with_potential,
    "prior of 'b' depends on 'x'": lambda x: observe(pm.Normal("b", 0, 1 + x.std()) * x),
    "prior of 'b' gives NaN": lambda x: observe(pm.Normal("b", 0, pm.Normal("s")) * x),
    "prior of 'b' has no sampler": lambda x: observe(only_logp("b", 0.0) * x),
    "'y' has no sampler": lambda x: only_logp("y", pm.Normal("b") * x, observed=ZEROS),
    "no parameter to learn about": lambda x: observe(pm.Normal("u", x)),
    "'old' also enter the likelihood": lagged_data,
    "stops on a condition": stopping_scan,
    "transform of 'b' restricts": never_in_order,
    "transform of 'u' restricts": lambda x: observe(
        pm.Normal("b") * x + pm.Normal("u", shape=3, transform=TRANSFORMS.log)
    ),
    "'y' has no exact likelihood": lambda x: pm.Normal(
        "y", pm.Normal("b") * x, observed=ZEROS, total_size=30
    ),
    "'x' is part of what the model observes": lambda x: pm.Normal("y", pm.Normal("b"), observed=x),
}


def model_of(declare):
    with pm.Model() as model:
        declare(pm.Data("x", np.array([1.0, 2.0, 3.0])))
    return model


def snapshot(model):
    data = {v.name: v.get_value().tolist() for v in model.data_vars}
    lengths = {dim: int(length.eval()) for dim, length in model.dim_lengths.items()}
    return data, lengths, dict(model.coords), debugprint([*model.named_vars.values()], file="str")


def optimize(model, space=None, **arguments):
    quick = {"starts": 1, "cores": 1, "method": ace.ACE(max_sweeps=1), "progressbar": False}
    return ace.optimize(space or {"x": (0, 1)}, model=model, random_seed=1, **quick, **arguments)


@pytest.mark.parametrize("message", MODELS)
def test_a_model_is_refused_by_name_and_left_unchanged(message):
    model = model_of(MODELS[message])
    before = snapshot(model)
    with pytest.raises(ValueError, match=message):
        ace.evaluate({"x": X}, draws=64, model=model)
    with pytest.raises(ValueError, match=message):
        optimize(model)
    assert snapshot(model) == before


def plain(x):
    observe(pm.Normal("b") * x)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"b": X}, "'b' in the design is not a pm.Data of the model. Its pm.Data are: 'x'"),
        ({"x": [0.0, np.nan]}, r"'x' in the design holds NaN or infinity at index \[1\]"),
        ({"x": np.zeros((3, 2))}, r"'x' in the design has shape \(3, 2\)"),
        ({"x": []}, "'x' in the design has no runs"),
        ({"x": ["low", "high"]}, "'x' in the design must hold only numbers"),
    ],
)
def test_a_bad_design_is_named(design, message):
    with pytest.raises(ValueError, match=message):
        ace.evaluate(design, model=model_of(plain))


@pytest.mark.parametrize(
    ("declare", "loss", "message"),
    [
        (lambda x: pm.Uniform("y", 0, pm.LogNormal("b") * x, observed=X), "d", "range of 'y'"),
        (
            lambda x: observe(pm.Normal("u", pm.Normal("b") * x) ** 2 + pm.Normal("z", observed=X)),
            "d",
            "'u' cannot be integrated out",
        ),
        (
            lambda x: pm.Cauchy("y", pm.Normal("b") * x, 1, observed=X),
            ace.SEL(at={"x": X}),
            "'y' has no mean",
        ),
        (
            lambda x: (plain(x), pm.Deterministic("noisy", pm.Normal.dist())),
            ace.SEL(["noisy"]),
            "'noisy' holds a random variable",
        ),
    ],
)
def test_a_loss_that_does_not_apply_is_refused(declare, loss, message):
    with pytest.raises(ace.UnsupportedModelError, match=message):
        ace.evaluate({"x": X}, loss, draws=64, model=model_of(declare))


def test_a_log_of_zero_is_invalid_even_behind_a_link():
    model = model_of(
        lambda x: pm.Bernoulli("y", logit_p=pm.HalfNormal("b") * pt.log(x), observed=ZEROS)
    )
    with pytest.raises(ValueError, match=r"y\[1\]"):
        ace.evaluate({"x": [1.0, 0.0]}, model=model)


def test_an_integer_placeholder_takes_a_continuous_design_and_stays_as_it_was():
    with pm.Model(coords={"run": ["a", "b", "c"]}) as model:
        x = pm.Data("x", [0, 0, 0], dims="run")
        pm.Normal("y", pm.Normal("b") * x, observed=ZEROS, dims="run")
    before = snapshot(model)
    result = optimize(model, {"x": (0.1, 0.9)}, n_runs=4)
    np.testing.assert_allclose(result.design["x"], 0.9)
    assert_agrees(result.loss, linear_sil(np.full((4, 1), 0.9)))
    assert snapshot(model) == before
