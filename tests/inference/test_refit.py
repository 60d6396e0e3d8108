"""Refitting by MCMC: with nutpie where that is installed, and otherwise by PyMC's step methods."""

import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytest
from closed_forms import as_posterior
from scipy import special, stats

import pymc_ace as ace
from pymc_ace.api.designs import DesignReader
from pymc_ace.api.specification import specify
from pymc_ace.api.study import Study
from pymc_ace.doubts import failures_could_move
from pymc_ace.inference import refit, registry
from pymc_ace.inference.refit import Refit, fits, samplers
from pymc_ace.model.blueprint import seen
from pymc_ace.simulation.simulate import Simulation

X = np.array([1.0, -2.0])
OLD = np.array([0.5, -1.5])
QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(autouse=True)
def without_compiling():
    if samplers.has_nutpie():
        yield
    else:
        with pytensor.config.change_flags(linker="vm", cxx=""):
            yield


def slope():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("x", X), observed=OLD)
    return model


def old_fit(mean=X @ OLD / 6, sd=6**-0.5):
    return as_posterior(b=mean + sd * special.ndtri((np.arange(2000) + 0.5) / 2000))


def exact_fit(sampler, data, count, seed):
    """What a perfect sampler gives for `slope`, for the tests of all that surrounds it."""
    is_follow_up = "y (old)" in sampler.refittable.model.named_vars
    new = float(data["has new data"])
    precision = 1 + X @ X * (new + is_follow_up)
    mean = (new * X @ data[seen("y")] + is_follow_up * X @ OLD) / precision
    z = special.ndtri((np.random.default_rng(seed).permutation(count) + 0.5) / count)
    return fits.Fit({"b": mean + z / np.sqrt(precision)}, has_failed=False)


@pytest.fixture
def exact_sampler(monkeypatch):
    monkeypatch.setattr(samplers.Sampler, "compile", lambda self: None)
    monkeypatch.setattr(fits, "fit", exact_fit)


def inferred(model, name, count, **given):
    [term] = specify({"x": (-2, 2)}, ace.SEL([name]), model=model, **given).loss.terms
    simulated = Simulation.from_prior(term.experiment, count, seed=1).run({"x": X}, term.free)
    return simulated.data.responses["y"], Refit(term, 600).infer(simulated.data, seed=2)


@pytest.mark.parametrize("is_follow_up", [False, True])
def test_its_draws_are_those_of_the_conjugate_posterior(is_follow_up):
    given = {"posterior": old_fit()} if is_follow_up else {}
    y, posteriors = inferred(slope(), "b", 2, **given)
    precision = 1 + X @ X * (1 + is_follow_up)
    means = (X @ y + is_follow_up * X @ OLD) / precision
    standardised = (posteriors.parameters["b"].reshape(2, -1) - means[:, None]) * precision**0.5
    assert not posteriors.failed.any()
    np.testing.assert_allclose(standardised.mean(1), 0, atol=0.2)
    np.testing.assert_allclose(standardised.std(1), 1, atol=0.15)


def test_a_discrete_parameter_against_enumeration():
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("on", 0.4) * pm.Data("x", X), 2, observed=OLD)
    y, posteriors = inferred(model, "on", 3)
    log_odds = (stats.norm.logpdf(y, X[:, None], 2) - stats.norm.logpdf(y, 0, 2)).sum(0)
    found = posteriors.parameters["on"].reshape(3, -1).mean(1)
    np.testing.assert_allclose(found, special.expit(log_odds + special.logit(0.4)), atol=0.06)


RESPONSES = {
    "mixture": lambda m, **k: pm.NormalMixture(
        "y", [0.3, 0.7], pm.math.stack([m, -m], axis=1), 1, **k
    ),
    "censored": lambda m, **k: pm.Censored("y", pm.Normal.dist(m), lower=0, upper=None, **k),
    "zero-inflated": lambda m, **k: pm.ZeroInflatedPoisson("y", 0.7, pm.math.exp(m), **k),
    "latent": lambda m, **k: pm.Binomial(
        "y", 9, pm.Beta("rate", pm.math.exp(m), 2, shape=m.shape), **k
    ),
}


@pytest.mark.parametrize("kind", RESPONSES)
def test_the_rebuilt_model_has_the_density_of_one_declared_for_the_design(kind):
    def declared(x, y):
        with pm.Model() as model:
            mean = pm.HalfNormal("b") * pm.Data("x", x)
            RESPONSES[kind](mean, observed=y)
        return model

    x = np.array([0.3, -0.6, 1.2, 0.9, 0.1])
    y = np.array([1, 0, 2, 0, 3])
    # The placeholders are three whole numbers, and the design is five fractions.
    reader = DesignReader(Study(model=declared(np.zeros(3, int), np.zeros(3))), None)
    binding = reader.read({"x": x}, "the design")
    rebuilt = binding.experiment().blueprint.build(binding.base, {"y": y}).model
    theirs = declared(x, y)
    point = {name: value + 0.3 for name, value in theirs.initial_point().items()}
    ours, expected = (each.compile_logp(mode="FAST_COMPILE")(point) for each in (rebuilt, theirs))
    assert ours == pytest.approx(expected)


def summarised(**given):
    return ace.summary({"x": X}, model=slope(), **QUIET | given)


def test_the_answer_is_the_same_wherever_the_fits_run(exact_sampler):
    here = summarised(estimator="refit", cores=1)
    assert here.attrs["estimator"] == "refit" and here.attrs["reliable"]
    assert here.loc["b", "sd_after"] == pytest.approx(6**-0.5, rel=0.01)
    assert summarised(estimator="refit", cores=2).equals(here)
    with ThreadPoolExecutor(3) as executor:
        assert summarised(estimator="refit", executor=executor).equals(here)


def test_it_is_chosen_when_nothing_faster_applies(exact_sampler, monkeypatch):
    monkeypatch.setattr("pymc_ace.inference.choose.ESTIMATORS", [Refit])
    estimate = ace.evaluate({"x": X}, ace.SEL(["b"]), model=slope(), cores=1, **QUIET)
    assert estimate.estimator == "refit" and estimate.value == pytest.approx(1 / 6, rel=0.01)


def test_it_is_chosen_when_the_others_would_be_slower(exact_sampler, monkeypatch):
    assert summarised().attrs["estimator"] == "nested"
    for kind in registry.ESTIMATORS:
        if kind is not Refit:
            monkeypatch.setattr(kind, "setup_seconds", 1e6)
    assert summarised(cores=1).attrs["estimator"] == "refit"


def test_a_follow_up_needs_the_data_that_gave_the_posterior(exact_sampler):
    table = summarised(estimator="refit", posterior=old_fit(), cores=1)
    assert table.loc["b", "sd_after"] == pytest.approx(11**-0.5, rel=0.01)
    for other in (old_fit(mean=-1), old_fit(sd=0.2)):
        with pytest.raises(ace.UnsupportedModelError, match="they differ in 'b'"):
            summarised(estimator="refit", posterior=other, cores=1)


def test_failed_fits_are_counted_and_flag_the_rows_that_they_could_move(exact_sampler, monkeypatch):
    def stuck_half_the_time(sampler, data, count, seed):
        found = exact_fit(sampler, data, count, seed)
        return found if seed % 2 else fits.Fit({"b": 2 * found.draws["b"]}, has_failed=True)

    monkeypatch.setattr(fits, "fit", stuck_half_the_time)
    with pytest.warns(ace.DesignWarning) as caught:
        table = summarised(estimator="refit", cores=1, draws=32)
    said = " ".join(str(each.message) for each in caught)
    assert "of 32 refits failed twice" in said and "could move `sd_after`" in said
    assert not table.loc["b", "reliable"]


def test_how_far_failures_could_move_a_mean():
    values = np.array([1.0, 2, 3, 10])
    assert failures_could_move(values, values > 5) == 9 / 4
    assert failures_could_move(values, values > 50) == 0
    assert failures_could_move(values, values > 0) == np.inf


def test_a_fit_that_fails_is_tried_again_more_carefully():
    tried = []

    class Divergent:
        def run(self, data, settings, seed):
            tried.append(settings)
            draws = np.random.default_rng(0).normal(size=(2, settings.draws, 3))
            return samplers.Chains({"b": draws}, divergences=0.05 if len(tried) == 1 else 0)

    found = fits.fit(Divergent(), {}, 400, seed=0)
    assert not found.has_failed and found.draws["b"].shape == (3, 400)
    assert tried[1].target_accept > tried[0].target_accept and tried[1].tune > tried[0].tune


def test_r_hat_sees_chains_that_differ_or_drift():
    draws = np.random.default_rng(0).standard_cauchy((2, 500, 4))
    assert fits.r_hat(draws) < 1.02
    assert fits.r_hat(draws + np.array([0, 3])[:, None, None]) > 1.1
    assert fits.r_hat(draws + np.linspace(0, 9, 500)[:, None]) > 1.1


def endless_fit(sampler, data, count, seed):
    time.sleep(600)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="it needs a Unix timer")
def test_ctrl_c_leaves_no_worker_behind(exact_sampler, monkeypatch):
    import multiprocessing

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    monkeypatch.setattr(fits, "fit", endless_fit)
    ask = fits.Fitting.fits

    def interrupting(self, *arguments):
        signal.setitimer(signal.ITIMER_REAL, 0.3)
        return ask(self, *arguments)

    monkeypatch.setattr(fits.Fitting, "fits", interrupting)
    before = set(multiprocessing.active_children())
    usual = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            summarised(estimator="refit", cores=2)
    finally:
        signal.signal(signal.SIGALRM, usual)
    assert set(multiprocessing.active_children()) <= before


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"loss": "sil"}, "gives no evidence"),
        ({"loss": "d"}, "builds no posteriors"),
        ({"estimator": "nuts"}, 'must be "refit"'),
        ({"draws": (8, 8)}, "as one number"),
        ({"cores": 0}, "`cores`"),
    ],
)
def test_what_it_cannot_serve_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        ace.evaluate(
            {"x": X}, **{"loss": ace.SEL(["b"]), "estimator": "refit"} | given, model=slope()
        )


def test_a_slow_run_without_nutpie_mentions_it(monkeypatch):
    [term] = specify({"x": (-2, 2)}, ace.SEL(["b"]), model=slope()).loss.terms
    estimator = Refit(term, 700)
    monkeypatch.setattr(refit, "has_nutpie", lambda: False)
    assert "pymc-ace[nutpie]" in estimator.remarks[0]
    assert not replace(estimator, inner=10).remarks
    monkeypatch.setattr(refit, "has_nutpie", lambda: True)
    assert not estimator.remarks
