"""The checks that every estimator in `ESTIMATORS` must pass, on each problem that it applies to."""

from dataclasses import replace
from functools import cache

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from reference import exact_sel, exact_sil, linear_sil, normal_grid
from scipy import special, stats

import pymc_ace as ace
from pymc_ace.api.specification import specify
from pymc_ace.batches import Effort
from pymc_ace.expected_loss import Candidates
from pymc_ace.inference.base import Method
from pymc_ace.inference.choose import with_groups_hidden
from pymc_ace.inference.pilot import Pilot
from pymc_ace.inference.registry import ESTIMATORS
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.scoring.scores import Scores
from pymc_ace.simulation.simulate import Simulation

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

X = np.array([-0.8, 1.3])
DESIGN = {"x": X}
[A, B], WEIGHTS = normal_grid((0, 1), (0, 1))
TABLES = [special.expit(np.outer(A + B * x, [1, -1])) for x in X]


def binary(mean):
    pm.Bernoulli("y", logit_p=mean, observed=np.zeros(2))


def blocks(mean):
    pm.Bernoulli("y", logit_p=mean + pm.Normal("u", shape=(6, 1)), observed=np.zeros((6, 2)))


@cache
def blocks_losses():
    """Each block has one of four outcomes, so their counts say it all."""
    u, weights = np.polynomial.hermite_e.hermegauss(30)
    first, second = (special.expit(np.multiply.outer([1, -1], (A + B * x)[:, None] + u)) for x in X)
    table = (first[:, None] * second).reshape(4, len(A), -1) @ (weights / weights.sum())
    counts = np.array([c for c in np.ndindex(7, 7, 7, 7) if sum(c) == 6])
    chances = stats.multinomial.pmf(counts, 6, table.T[:, None])
    tables = chances, np.ones((len(A), 1))
    return exact_sil(WEIGHTS, *tables), exact_sel(WEIGHTS, *tables, [B])


def normal(mean):
    pm.Normal("y", mean, observed=np.zeros(2))


def linear_blocks(mean):
    pm.Normal("y", mean + 0.3 * pm.Normal("u", shape=(6, 1)), observed=np.zeros((6, 2)))


BLOCK_TERMS = np.column_stack([np.tile(np.vander(X), (6, 1)), 0.3 * np.eye(6).repeat(2, 0)])


def scaled_blocks(mean):
    spread = pm.LogNormal("spread", np.log(0.3), 0.2)
    pm.Normal("y", mean + spread * pm.Normal("u", shape=(6, 1)), observed=np.zeros((6, 2)))


def scaled_blocks_variance():
    """Given the spread it has a formula. The spread moves the slope's mean too little to count."""
    factors = np.exp(0.2 * stats.norm.ppf((np.arange(20) + 0.5) / 20))
    terms = (BLOCK_TERMS * np.r_[1, 1, np.full(6, factor)] for factor in factors)
    return np.mean([np.linalg.inv(np.eye(8) + own.T @ own)[0, 0] for own in terms])


def unnamed_noise(mean):
    pm.Normal("y", mean + pm.Normal.dist(0, 0.6, shape=2), 0.8, observed=np.zeros(2))


# The response, the loss, and its exact value.
PROBLEMS = {
    "binary, information": (binary, "sil", exact_sil(WEIGHTS, *TABLES)),
    "binary, variance": (binary, ace.SEL(["b"]), exact_sel(WEIGHTS, *TABLES, [B])),
    "normal, information": (normal, "sil", linear_sil(np.vander(X))),
    "blocks, information": (blocks, ace.SIL(["a", "b"]), blocks_losses()[0]),
    "blocks, variance": (blocks, ace.SEL(["b"]), blocks_losses()[1]),
    "linear blocks, information": (linear_blocks, "sil", linear_sil(BLOCK_TERMS)),
    "scaled blocks, variance": (scaled_blocks, ace.SEL(["b"]), scaled_blocks_variance()),
    "simulated, information": (unnamed_noise, "sil", linear_sil(np.vander(X))),
}
ABOUT_INFORMATION = [name for name in PROBLEMS if name.endswith("information")]


# Thousands of refits would take too long. `test_refit.py` makes the same checks on a few.
FAST = [kind for kind in ESTIMATORS if not kind.is_last_resort]


@cache
def term_of(name):
    respond, loss, _ = PROBLEMS[name]
    with pm.Model() as model:
        respond(pm.Normal("a") + pm.Normal("b") * pm.Data("x", X))
    terms = specify({"x": (-2, 2)}, loss, model=model).loss.terms
    return (with_groups_hidden(terms) or terms)[0]


@cache
def assessed(kind, name):
    if not kind.applies(term_of(name)):
        pytest.skip("does not apply")
    assessment = kind.assess(term_of(name), Pilot(DESIGN, seed=0))
    assert assessment.adequate, "Its pilot run fails here. Improve it, or narrow `applies`."
    with assessment.estimator.at_work(DESIGN, Effort(seed=0)) as (estimator, _):
        return estimator


@pytest.fixture(
    params=[(k, p) for k in FAST for p in PROBLEMS], ids=lambda p: f"{p[0].name}: {p[1]}"
)
def case(request):
    kind, name = request.param
    return assessed(kind, name), PROBLEMS[name][2]


@pytest.fixture(
    params=[(k, p) for k in FAST if issubclass(k, Method) for p in ABOUT_INFORMATION],
    ids=lambda p: f"{p[0].name}: {p[1]}",
)
def method(request):
    return assessed(*request.param)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_it_is_documented_and_tested(kind):
    assert "(19" in kind.__doc__ or "(20" in kind.__doc__, "Cite its source as Author (year)."
    assert any(kind.applies(term_of(name)) for name in PROBLEMS), "Add a problem that it suits."


def test_it_is_right_within_its_own_diagnostic(case):
    estimator, exact = case
    batches = [estimator.sample(512, seed, final=True).scores(DESIGN) for seed in range(8)]
    means = [scores.losses.mean() for scores in batches]
    bias = max(np.mean([estimator.bias(scores) for scores in batches]), 0)
    assert bias < estimator.term.tolerance(exact)
    assert np.mean(means) == pytest.approx(exact, abs=bias + 0.003 + 2 * np.std(means))


def test_its_scores_have_a_value_for_each_experiment(case):
    scores = case[0].sample(16, 0).scores(DESIGN)
    assert scores.losses.shape == scores.truth_weight.shape == scores.gap.shape == (16,)
    assert ((scores.truth_weight >= 0) & (scores.truth_weight <= 1)).all()


def test_the_seed_fixes_its_sample_also_in_another_process(case):
    estimator, _ = case
    sample, sent = estimator.sample(32, 1), cloudpickle.loads(cloudpickle.dumps(estimator))
    first = sample.losses(DESIGN)
    assert sample.losses({"x": X / 2}).mean() > first.mean()
    np.testing.assert_array_equal(sample.losses(DESIGN), first)
    np.testing.assert_array_equal(sent.sample(32, 1).losses(DESIGN), first)
    assert not np.array_equal(estimator.sample(32, 2).losses(DESIGN), first)


def test_its_cost_is_positive_and_does_not_fall_with_more_draws(case):
    estimator, _ = case
    assert 0 < estimator.cost <= replace(estimator, inner=2 * estimator.inner).cost < 1


def test_its_shortcut_for_one_run_ranks_as_the_whole_loss_does(case):
    sample, values = case[0].sample(2048, 0), np.array([-1.5, 0.0, 2.0])
    quick = sample.run_losses(DESIGN, 1, Candidates(np.ones(3, int), {"x": values}))
    if quick is None:
        pytest.skip("it has no shortcut for one run")
    quick = quick.mean(1)
    whole = np.array([sample.losses({"x": np.array([X[0], v])}).mean() for v in values])
    np.testing.assert_allclose(quick - quick[0], whole - whole[0], atol=0.02)


def test_its_gradient_is_that_of_the_loss(case):
    estimator, _ = case
    if not (step := estimator.step):
        pytest.skip("it has no gradient for these responses")
    sample = estimator.sample(4096, 0)
    ends = [{"x": X * (1 + h)} for h in (0.2, -0.2)]
    slope = (sample.losses(ends[0]).mean() - sample.losses(ends[1]).mean()) / 0.4
    linear = sample.linearise(DESIGN)[1]
    ours = (linear({"x": X * (1 + step)}) - linear(DESIGN)).sum() / step
    assert ours == pytest.approx(slope, rel=0.2)


# Methods of inference, given the data alone.


def inferred(method, count):
    term = method.term
    simulated = Simulation.from_prior(term.experiment, count, seed=1).run(DESIGN, term.free)
    return simulated, method.infer(simulated.data, seed=2)


def calibration_errors(simulated, posteriors):
    """Simulation-based calibration (Talts et al. 2018): the truth's posterior ranks are uniform.

    The prior itself would pass that for a parameter. So the ranks are also taken in the half of
    the data sets with the larger responses, and in the other half.
    """
    totals = simulated.data.responses["y"].reshape(-1, len(simulated.data)).sum(0)
    is_large = totals > np.median(totals)
    errors = []
    for name in ("a", "b"):
        truth = simulated.parameters[name]
        ranks = []
        for weights, [draws] in posteriors.blocks(posteriors.parameters[name][None]):
            own_truth = truth[len(ranks) :][: len(weights), None]
            ranks.extend((weights * (draws < own_truth)).sum(1))
        for half in (is_large, ~is_large):
            distance = stats.kstest(np.array(ranks)[half], "uniform").statistic
            errors.append(distance * np.sqrt(half.sum()))
    return np.array(errors)


KOLMOGOROV = stats.kstwobign.isf(0.001)


def test_its_posteriors_are_calibrated(method):
    assert calibration_errors(*inferred(method, 1024)).max() < KOLMOGOROV


@pytest.mark.parametrize("power", [0, 4])
def test_the_calibration_check_sees_data_that_are_ignored_or_overcounted(power):
    term = term_of("normal, information")
    simulated = Simulation.from_prior(term.experiment, 1024, seed=1).run(DESIGN, term.free)
    draws = term.experiment.draw(np.random.default_rng(0).standard_normal((2, 1024 * 256)))
    log_weights = power * simulated.data.log_likelihood(draws, 256).reshape(1024, 256)
    posteriors = Posteriors.from_log_weights(simulated.data, draws, log_weights)
    assert calibration_errors(simulated, posteriors).max() > KOLMOGOROV


def test_its_evidence_is_that_of_the_normal_distribution(method):
    simulated, posteriors = inferred(method, 256)
    y = simulated.data.responses["y"]
    if method.term.experiment.responses[0].is_discrete or posteriors.evidence is None:
        pytest.skip("there is no closed form, or it gives no evidence")
    terms = BLOCK_TERMS if y.ndim == 3 else np.vander(X)
    y = y.reshape(len(terms), -1)
    coefficients = np.vstack([simulated.parameters[name] for name in ("b", "a")])
    if "u" in simulated.parameters:
        coefficients = np.vstack([coefficients, simulated.parameters["u"][:, 0]])
    log_evidence = stats.multivariate_normal(cov=terms @ terms.T + np.eye(len(y))).logpdf(y.T)
    log_likelihood = stats.norm.logpdf(y, terms @ coefficients).sum(0)
    errors = posteriors.log_evidence - simulated.log_likelihood - (log_evidence - log_likelihood)
    assert abs(np.median(errors)) < 0.03
    assert np.median(np.abs(errors)) < 0.15


def test_its_fused_form_agrees_with_the_three_steps(case):
    method, exact = case
    if not isinstance(method, Method) or method.term.hides_groups:
        pytest.skip("it builds no posteriors, or only its fused form hides the groups")
    plain = Scores.joined([method.unfused(512, seed).scores(DESIGN) for seed in range(4)])
    fused = Scores.joined(
        [method.sample(512, seed, final=True).scores(DESIGN) for seed in range(4)]
    )
    assert plain.losses.mean() == pytest.approx(fused.losses.mean(), abs=plain.mean_gap + 0.025)
    assert plain.losses.mean() == pytest.approx(exact, abs=plain.mean_gap + 0.025)
    assert plain.inverse_ess == pytest.approx(fused.inverse_ess, rel=0.5)


def test_the_data_hold_the_truth_only_where_it_is_given():
    experiment = term_of("normal, information").experiment
    simulated = Simulation.from_prior(experiment, 8, seed=0).run(DESIGN, unknown=np.array([1]))
    np.testing.assert_array_equal(simulated.data.known, simulated.truth * [[1], [0]])
