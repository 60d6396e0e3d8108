"""`reliable`, `converged` and the last steps of a search mean what they say."""

import numpy as np
import pymc as pm
import pytest
from closed_forms import linear

import pymc_ace as ace
from pymc_ace.batches import Effort
from pymc_ace.doubts import allowed_error, doubts_beyond
from pymc_ace.inference.importance.fused import ImportanceSample
from pymc_ace.inference.pilot import Pilot
from pymc_ace.losses import monte_carlo
from pymc_ace.scoring.scores import Scores

QUICK = {"starts": 1, "cores": 1, "random_seed": 1, "progressbar": False}


def line():
    with pm.Model() as model:
        x = pm.Data("x", np.zeros(3))
        pm.Normal("y", pm.Normal("a") + pm.Normal("b") * x, observed=np.zeros(3))
    return model


def test_an_infinite_loss_is_not_reliable():
    with pytest.warns(ace.DesignWarning, match="singular"):
        estimate = ace.evaluate({"x": np.ones(3)}, "d", model=line())
    assert (estimate.value, estimate.reliable) == (np.inf, False)


def test_a_search_that_stays_infinite_claims_nothing():
    alike = [lambda design: -np.ptp(design["x"])]
    with pytest.warns(ace.DesignWarning, match="singular"):
        result = ace.optimize(
            {"x": ace.Levels([0, 1, 2])}, "d", constraints=alike, model=line(), **QUICK
        )
    assert np.isnan(result.gain)
    assert "Gain" not in str(result)
    assert "Search: not converged" in str(result)


def test_an_error_too_large_to_rank_designs_is_flagged_with_the_cure_for_its_call():
    noisy = -4.93 + np.array([-0.7, -0.3, 0.3, 0.7])
    allowed = allowed_error(4.93, is_logarithmic=True)
    [own] = doubts_beyond(allowed, noisy, Effort(0))
    assert "`mcse`, 0.31, is too large" in own and own.endswith("Give a larger `draws`.")
    [searched] = doubts_beyond(allowed, noisy, Effort(0, deadline=1.0, is_after_search=True))
    assert "ace.evaluate, which has no time limit" in searched
    assert not doubts_beyond(allowed, noisy / 20, Effort(0))


def test_a_hurried_search_reports_its_large_error():
    with pm.Model() as model:
        mean = pm.Data("x", np.zeros((30, 6))) @ pm.Normal("b", shape=6)
        pm.StudentT("y", nu=3, mu=mean, sigma=pm.LogNormal("sd", 0, 2), observed=np.zeros(30))
    with pytest.warns(ace.DesignWarning):
        loss = ace.optimize({"x": (-1, 1)}, max_time=0.01, model=model, **QUICK).loss
    assert loss.mcse > 0.01 * abs(loss.value)
    assert not loss.reliable


def test_an_estimator_that_fails_its_final_check_gives_way_to_the_next(monkeypatch):
    def flattering(pilot, estimator, real=Pilot.scores):
        scores = real(pilot, estimator)
        return scores.without_weights(scores.losses) if estimator.shares_draws else scores

    monkeypatch.setattr(Pilot, "scores", flattering)
    keywords, truth = linear(2, 12, "sil")
    estimate = ace.evaluate(**keywords, draws=1024, random_seed=1)
    assert (estimate.estimator, estimate.reliable) == ("importance", True)
    assert estimate.value == pytest.approx(truth, abs=0.03)


@pytest.mark.parametrize("error", [RuntimeError("no luck"), MemoryError(), IndexError("far")])
def test_a_search_outlives_its_final_estimate(error, monkeypatch):
    def fail(*arguments):
        raise error

    monkeypatch.setattr(monte_carlo.MonteCarloLoss, "batch_means", fail)
    with pytest.warns(ace.DesignWarning, match=f"final estimate failed .{type(error).__name__}"):
        result = ace.optimize({"x": (-1, 1)}, model=line(), **QUICK)
    np.testing.assert_allclose(np.abs(result.design["x"]), 1)
    assert not result.loss.reliable
    assert result.loss.value == pytest.approx(-0.5 * np.log(15), abs=0.1)


def test_an_estimator_that_fails_upwards_is_not_excused_by_the_size_of_its_failure(monkeypatch):
    def failed(sample, design):
        return Scores.from_truth_weight(
            np.full(sample.outer, 5000.0), np.ones(sample.outer), sample.inner
        )

    monkeypatch.setattr(ImportanceSample, "scores", failed)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("x", [1.0]), 1e-5, observed=[0.0])
    with pytest.warns(ace.DesignWarning, match="not reliable"):
        estimate = ace.evaluate({"x": [1.0]}, draws=64, model=model, random_seed=1)
    assert estimate.value < 0
