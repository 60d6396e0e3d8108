"""Models without a likelihood, against conjugate formulas. A smaller library keeps them quick."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from closed_forms import as_posterior
from scipy import special, stats

import pymc_ace as ace
from pymc_ace.inference import learnt
from pymc_ace.inference.learnt.regression import Ridge

pytest.importorskip("sklearn")

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
X = np.array([-1.0, 0.5, 2.0])
TERMS = np.column_stack([np.ones(3), X])
AFTER = np.linalg.inv(np.eye(2) + TERMS.T @ TERMS)


@pytest.fixture(autouse=True)
def small_library(monkeypatch):
    monkeypatch.setattr(learnt, "_SIZES", (2048, 4096))


def add_noise(rng, mean, size):
    return mean + rng.normal(size=size)


def line(form="simulator", simulate=add_noise, **keywords):
    with pm.Model() as model:
        mean = pm.Normal("a") + pm.Normal("b") * pm.Data("x", X)
        if form == "simulator":
            pm.Simulator("y", simulate, mean, observed=np.zeros(3), **keywords)
        elif form == "only random":
            pm.CustomDist(
                "y", mean, random=lambda m, rng, size: simulate(rng, m, size), observed=0 * X
            )
        elif form == "unnamed noise":
            pm.Normal("y", mean + pm.Normal.dist(0, 0.6, shape=3), 0.8, observed=np.zeros(3))
        else:
            path = pm.Simulator(
                "path", lambda rng, b, size: b + rng.normal(0, 0.5, size), model["b"], shape=4
            )
            pm.Normal("y", path.mean(), 0.75, observed=0.0)
    return model


@pytest.mark.parametrize(
    ("form", "loss", "exact"),
    [
        ("simulator", ace.SIL(), np.log(np.linalg.det(AFTER)) / 2),
        ("only random", ace.SIL(["b"]), np.log(AFTER[1, 1]) / 2),
        ("unnamed noise", ace.SEL(["a", "b"]), np.trace(AFTER)),
        ("hidden path", ace.SEL(["b"]), 1 / (1 + 1 / 0.625)),
        (
            "simulator",
            ace.Decision(lambda p: np.column_stack([0 * p["b"], p["b"]])),
            -np.sqrt((1 - AFTER[1, 1]) / (2 * np.pi)),
        ),
    ],
)
def test_each_loss_is_near_its_closed_form(form, loss, exact):
    found = ace.evaluate({}, loss, model=line(form), draws=1024, **QUIET)
    assert found.estimator == "learnt" and found.reliable
    assert found.value == pytest.approx(exact, abs=3 * found.mcse + 0.04 * abs(exact))
    assert any("bound" in note for note in found.notes) == isinstance(loss, ace.SIL)


def test_only_the_summary_statistic_is_seen():
    table = ace.summary(model=line(sum_stat="mean", epsilon=100), draws=256, **QUIET)
    seen = TERMS.mean(0)
    exact = 1 - seen**2 / (seen @ seen + 1 / 3)
    np.testing.assert_allclose(table["sd_after"], np.sqrt(exact), rtol=0.04)


def test_the_choice_between_two_models():
    with pm.Model() as model:
        mean = 2 * pm.Bernoulli("k", 0.5) + pm.Normal("nuisance", 0, 0.75)
        pm.Simulator("y", add_noise, mean, observed=np.zeros(1))
    y = 1 + 1.25 * stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    exact = np.log(0.5) - special.log_expit(2 * y / 1.25**2).mean()
    found = ace.evaluate({}, ace.SIL(["k"]), model=model, draws=2048, **QUIET)
    assert found.value == pytest.approx(exact, abs=0.025)


def test_power_under_a_truth_beside_a_posterior():
    draws = as_posterior(
        **dict(zip("ab", np.random.default_rng(0).normal(size=(2, 4000)), strict=True))
    )
    rule = ace.Probability("b", above=0) > 0.9
    given = {"truth": {"a": 0, "b": 0.8}, "posterior": draws, "draws": 1024, "model": line()}
    row = ace.power(rule, **given, **QUIET).iloc[0]
    noise = (AFTER - AFTER @ AFTER)[1, 1] ** 0.5
    exact = stats.norm.sf(stats.norm.ppf(0.9) * AFTER[1, 1] ** 0.5, 0.8 * (1 - AFTER[1, 1]), noise)
    assert row["power"] == pytest.approx(exact, abs=0.06) and row["reliable"]


def test_a_posterior_that_is_too_hard_to_learn_is_flagged():
    with pm.Model() as model:
        waves = pm.math.sin(4 * pm.Normal("rate") * np.linspace(0.5, 3, 12))
        pm.Simulator(
            "y", lambda rng, m, size: m + rng.normal(0, 0.01, size), waves, observed=np.zeros(12)
        )
    with pytest.warns(ace.DesignWarning, match="not been learnt well"):
        assert not ace.evaluate({}, model=model, draws=64, **QUIET).reliable


def test_an_executor_and_more_cores_give_the_same_estimate():
    given = {"model": line(), "draws": 64, "random_seed": 1, "progressbar": False}
    with ThreadPoolExecutor(2) as executor:
        remote = ace.evaluate({}, executor=executor, **given)
    assert remote.value == pytest.approx(ace.evaluate({}, cores=2, **given).value, rel=1e-6)


def fragile(fault):
    def simulate(rng, b, x, size):
        if (x > 1.5).any() and fault == "raises":
            raise OverflowError("too far")
        return np.where(x > 1.5, np.nan, b * x + rng.normal(size=size))

    with pm.Model() as model:
        pm.Simulator("y", simulate, pm.Normal("b"), pm.Data("x", np.ones(1)), observed=np.zeros(1))
    return model


@pytest.mark.parametrize(("fault", "text"), [("raises", "OverflowError: too far"), ("nan", "NaN")])
def test_a_failure_is_reported_with_its_parameters_and_design(fault, text):
    with pytest.raises(ValueError, match=rf"'y' .*{text}.*, at b = .*design x = \[2\.\]"):
        ace.evaluate({"x": [2.0]}, model=fragile(fault), **QUIET)


def test_a_search_keeps_the_best_design_at_which_the_simulator_works():
    method = ace.ACE(max_sweeps=2, draws=64)
    space = {"x": ace.Levels([0, 0.5, 1.5, 3])}
    with pytest.warns(ace.DesignWarning, match="too far"):
        result = ace.optimize(space, model=fragile("raises"), method=method, starts=1, **QUIET)
    assert result.design["x"].tolist() == [1.5]
    assert result.loss.value == pytest.approx(-np.log(1 + 1.5**2) / 2, abs=0.06)


def test_a_path_that_the_design_leaves_alone_is_simulated_once():
    from pymc_ace.api.specification import specify

    calls = []

    def walk(rng, drift, size):
        calls.append(drift)
        return np.cumsum(drift + rng.normal(size=size))

    with pm.Model() as model:
        path = pm.Simulator("path", walk, pm.Normal("drift"), shape=9)
        pm.Normal("y", path[pm.Data("day", np.array([1, 2]))], observed=np.zeros(2))
    problem = specify({"day": ace.Integers(0, 8)}, "sil", model=model).problem(ace.ACE(draws=64))
    objective = problem.objective(seed=0, level=0)
    early = objective.losses(np.array([0.0, 1.0])).mean()
    calls.clear()
    assert objective.losses(np.array([7.0, 8.0])).mean() < early - 0.4 and not calls


@pytest.mark.parametrize(
    "call",
    [
        lambda model: ace.evaluate({}, "d", model=model),
        lambda model: ace.evaluate({}, draws=(16, 16), model=model),
        lambda model: ace.evaluate({}, ace.SEL(["b"]), estimator="refit", model=model),
        lambda model: ace.Sequential({"x": (0, 1)}, model=model),
    ],
)
def test_what_needs_a_likelihood_is_refused(call):
    with pytest.raises(ValueError, match=r"'y' has no log-density|needs a likelihood"):
        call(line())


def test_the_ridge_predicts_each_simulation_as_if_it_had_not_seen_it():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(800, 6))
    targets = np.column_stack([np.abs(data[:, 0]) + data[:, 1], np.zeros(800)]) + rng.normal(
        size=(800, 2)
    )
    ridge = Ridge(data[:400], targets[:400])
    on_own = np.square(ridge.left_out - targets[:400]).mean()
    assert on_own == pytest.approx(np.square(ridge(data[400:]) - targets[400:]).mean(), rel=0.15)
    assert on_own > np.square(ridge(data[:400]) - targets[:400]).mean()


@pytest.mark.parametrize("is_path", [False, True])
def test_a_simulator_that_seeds_its_own_generator_is_flagged(is_path):
    def seeded(rng, mean, size):
        return mean + np.random.default_rng(0).normal(size=size)

    with pm.Model() as model:
        if is_path:
            path = pm.Simulator("path", seeded, pm.Normal("b"), shape=5)
            pm.Normal("y", path[:3], observed=X)
        else:
            pm.Simulator("y", seeded, pm.Normal("b"), observed=X)
    with pytest.warns(ace.DesignWarning, match="same values whatever its `rng`"):
        assert not ace.evaluate({}, ace.SEL(["b"]), draws=64, model=model, **QUIET).reliable


def test_a_simulator_that_takes_a_parameter_for_a_number_is_told_how_it_is_called():
    with pytest.raises(ace.UnsupportedModelError, match=r"`.item\(\)`.*`size`"):
        ace.evaluate({}, model=line(simulate=lambda rng, mean, size: int(mean)), **QUIET)
