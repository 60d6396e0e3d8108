"""Files from released versions must keep opening. Never regenerate the fixtures."""

import shutil
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from reference import as_posterior

import pymc_ace as ace

FIXTURES = Path(__file__).parents[1] / "fixtures"
QUICK = {"starts": 1, "cores": 1, "random_seed": 7, "progressbar": False}


def search(**keywords):
    """The call that wrote the fixtures. The checkpoint was interrupted after one sweep."""
    with pm.Model(coords={"well": list("ABCD")}) as model:
        dose, trials = pm.Data("dose", np.zeros(4), dims="well"), pm.Data("trials", [1] * 4)
        logit = pm.Normal("a", 0, 0.1) + pm.Normal("b", 1, 0.1) * dose
        pm.Binomial("y", trials, logit_p=logit, observed=np.zeros(4), dims="well")
    settings = {"starts": 2, "cores": 1, "random_seed": 7, "progressbar": False}
    return ace.optimize(
        {"dose": (-3, 3)}, "d", data={"trials": 10}, model=model, **settings | keywords
    )


def test_a_result_of_format_1_opens_whole():
    result = ace.load(FIXTURES / "format-1-result.nc")
    np.testing.assert_allclose(
        np.sort(result.design["dose"]), [-1.54, -1.54, 1.54, 1.54], atol=0.01
    )
    assert result.data["trials"].tolist() == [10] * 4
    assert (result.loss.name, result.loss.estimator, result.loss.reliable) == (
        "D",
        "quadrature",
        True,
    )
    assert result.loss.value == pytest.approx(-4.3746, abs=1e-3)
    assert (result.converged, result.interrupted, result.warnings) == (True, False, ())
    assert (result.settings["random_seed"], result.settings["method"]["candidates"]) == (7, 8)
    assert result.settings["versions"]["pymc"].startswith("5.28")
    assert result.trace.sizes["chain"] == 2 and result.efficiency_bound is None
    assert result.to_dataframe().index.tolist() == list("ABCD")


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "format-1-checkpoint.nc", tmp_path)
    saved = ace.load(path)
    assert saved.interrupted
    resumed = search(checkpoint=path)
    np.testing.assert_array_equal(resumed.trace.loss[0, :2], saved.trace.loss[0, :2])
    assert resumed.converged
    assert resumed.loss.value == pytest.approx(-4.3746, abs=1e-3)


def scatter(mean, rng=None, size=None):
    return mean + rng.exponential(size=size) - rng.exponential(size=size)


def laplace_logp(y, mean):
    return -abs(y - mean)


SIMULATED = {
    "follow-up": lambda mean: pm.Normal("y", mean, observed=np.zeros(3)),
    "custom": lambda mean: pm.CustomDist(
        "y", mean, random=scatter, logp=laplace_logp, observed=np.zeros(3)
    ),
    "blocks": lambda mean: pm.Normal(
        "y", mean + pm.Normal("u", shape=2)[np.array([0, 0, 1])], observed=np.zeros(3)
    ),
}


SIMULATED["known-groups"] = lambda mean: pm.Normal(
    "y", mean + pm.Normal("u", shape=(6, 1)), observed=np.zeros((6, 3))
)


def simulated_search(name, prior_sd=1.0, **keywords):
    """The calls that wrote the checkpoints of losses that simulate responses."""
    with pm.Model() as model:
        SIMULATED[name](pm.Normal("b", 0, prior_sd) * pm.Data("x", np.zeros(3)))
    if name == "follow-up":
        keywords["posterior"] = as_posterior({"b": np.sin(np.arange(1000.0)) * prior_sd})
    if name == "known-groups":
        draws = np.random.default_rng(0).normal(0, 0.1, (1000, 7))
        keywords["posterior"] = as_posterior({"b": draws[:, 0], "u": draws[:, 1:, None]})
    quick = {"starts": 1, "cores": 1, "method": ace.ACE(max_sweeps=1), "progressbar": False}
    return ace.optimize({"x": (0, 1)}, model=model, random_seed=7, **quick, **keywords)


@pytest.mark.parametrize("name", SIMULATED)
def test_a_checkpoint_of_simulated_losses_resumes_its_own_problem_only(name, tmp_path):
    path = shutil.copy(FIXTURES / f"format-1-checkpoint-{name}.nc", tmp_path)
    saved = ace.load(path)
    np.testing.assert_array_equal(
        simulated_search(name, checkpoint=path).trace.loss, saved.trace.loss
    )
    other = {"start": {"x": np.ones(3)}} if name == "known-groups" else {"prior_sd": 2.0}
    path = shutil.copy(FIXTURES / f"format-1-checkpoint-{name}.nc", tmp_path)
    with pytest.raises(ValueError, match="belongs to another problem"):
        simulated_search(name, checkpoint=path, **other)


def censored_search(budget=2.0, limit=1.5, **keywords):
    """The call that wrote a checkpoint, in a release that simulated this information."""
    with pm.Model():
        mean = pm.Normal("a", 0, 0.2) + pm.Normal("b", 2, 0.2) * pm.Data("x", np.zeros(4))
        pm.Censored("y", pm.Normal.dist(mean), lower=None, upper=limit, observed=np.zeros(4))
        rules = [lambda design: budget - design["x"].sum()]
        return ace.optimize({"x": (0, 2)}, "d", constraints=rules, **QUICK, **keywords)


def function_search(centre=0.3, **keywords):
    """The call that wrote the checkpoint of a user's function."""

    def loss(x, draws, rng):
        return 1 + ((x - rng.normal(centre, 0.1, (draws, 2))) ** 2).sum(1)

    return ace.minimize(loss, [0, 0], (-1, 1), **QUICK, **keywords)


@pytest.mark.parametrize(
    ("name", "call", "others"),
    [
        ("censored", censored_search, [{"budget": 2.1}, {"limit": 0.0}]),
        ("function", function_search, [{"centre": -0.3}]),
    ],
)
def test_a_checkpoint_of_format_2_resumes_its_own_problem_only(name, call, others, tmp_path):
    path = shutil.copy(FIXTURES / f"format-2-checkpoint-{name}.nc", tmp_path)
    for other in others:
        with pytest.raises(ValueError, match="belongs to another problem"):
            call(checkpoint=path, **other)
    saved = ace.load(path).trace.loss
    np.testing.assert_array_equal(call(checkpoint=path).trace.loss[:, : saved.shape[1]], saved)


def test_a_result_of_format_2_opens_whole():
    result = ace.load(FIXTURES / "format-2-result.nc")
    assert result.loss.value == pytest.approx(-4.3746, abs=1e-3)
    assert result.converged and 0.995 < result.efficiency_bound <= 1
    assert "efficient, by local searches" in repr(result)
    assert ace.plot_bound(result).get_xlabel() == "dose"
