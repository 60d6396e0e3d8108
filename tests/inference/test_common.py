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
from pymc_ace.expected_loss import Candidates
from pymc_ace.inference.grouped import with_groups_hidden
from pymc_ace.inference.pilot import Pilot
from pymc_ace.inference.registry import ESTIMATORS

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

X = np.array([-0.8, 1.3])
DESIGN = {"x": X}
[A, B], WEIGHTS = normal_grid((0, 1), (0, 1))
TABLES = [special.expit(np.outer(A + B * x, [1, -1])) for x in X]


def binary(mean):
    pm.Bernoulli("y", logit_p=mean, observed=np.zeros(2))


def blocks(mean):
    pm.Bernoulli("y", logit_p=mean + pm.Normal("u", shape=(6, 1)), observed=np.zeros((6, 2)))


def blocks_sil():
    """Each block has one of four outcomes, so their counts say it all."""
    u, weights = np.polynomial.hermite_e.hermegauss(30)
    first, second = (special.expit(np.multiply.outer([1, -1], (A + B * x)[:, None] + u)) for x in X)
    table = (first[:, None] * second).reshape(4, len(A), -1) @ (weights / weights.sum())
    counts = np.array([c for c in np.ndindex(7, 7, 7, 7) if sum(c) == 6])
    chances = stats.multinomial.pmf(counts, 6, table.T[:, None])
    return exact_sil(WEIGHTS, chances, np.ones((len(A), 1)))


def normal(mean):
    pm.Normal("y", mean, observed=np.zeros(2))


# The response, the loss, and its exact value.
PROBLEMS = {
    "binary, information": (binary, "sil", exact_sil(WEIGHTS, *TABLES)),
    "binary, variance": (binary, ace.SEL(["b"]), exact_sel(WEIGHTS, *TABLES, [B])),
    "normal, information": (normal, "sil", linear_sil(np.vander(X))),
    "blocks, information": (blocks, ace.SIL(["a", "b"]), blocks_sil()),
}


@cache
def term_of(name):
    respond, loss, _ = PROBLEMS[name]
    with pm.Model() as model:
        respond(pm.Normal("a") + pm.Normal("b") * pm.Data("x", X))
    terms = specify({"x": (-2, 2)}, loss, model=model).loss.terms
    return (with_groups_hidden(terms) or terms)[0]


@pytest.fixture(
    params=[(k, p) for k in ESTIMATORS for p in PROBLEMS], ids=lambda p: f"{p[0].name}: {p[1]}"
)
def case(request):
    kind, name = request.param
    if not kind.applies(term_of(name)):
        pytest.skip("does not apply")
    assessment = kind.assess(term_of(name), Pilot(DESIGN, seed=0))
    assert assessment.adequate
    return assessment.estimator, PROBLEMS[name][2]


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_it_is_documented_and_tested(kind):
    assert "(19" in kind.__doc__ or "(20" in kind.__doc__, "Cite its source as Author (year)."
    assert any(kind.applies(term_of(name)) for name in PROBLEMS), "Add a problem that it suits."


def test_it_is_right_within_its_own_diagnostic(case):
    estimator, exact = case
    reports = [estimator.sample(512, seed, final=True).report(DESIGN) for seed in range(8)]
    means = [report.losses.mean() for report in reports]
    bias = max(np.mean([estimator.bias(report) for report in reports]), 0)
    assert bias < estimator.term.tolerance(exact)
    assert np.mean(means) == pytest.approx(exact, abs=bias + 0.003 + 2 * np.std(means))


def test_its_report_has_a_value_for_each_experiment(case):
    report = case[0].sample(16, 0).report(DESIGN)
    assert report.losses.shape == report.truth_weight.shape == report.gap.shape == (16,)
    assert ((report.truth_weight >= 0) & (report.truth_weight <= 1)).all()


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
