"""Each fast path against the general one."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import PROBLEMS, logistic
from scipy import special, stats

import pymc_ace as ace
from pymc_ace import sobol
from pymc_ace.api.specification import specify
from pymc_ace.graph.quantiles import QUANTILES
from pymc_ace.inference.enumeration import SummedSample
from pymc_ace.inference.nested.fused import NestedSample
from pymc_ace.inference.nested.kernel import weigh
from pymc_ace.search.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def objective(arguments, **sizes):
    spec = specify(**arguments)
    x = spec.space.random(np.random.default_rng(3))
    loss, space = spec.loss, spec.space
    return Problem(loss, space, loss.scheme(space.unpack(x), 0, **sizes), ace.ACE(), x), x


def counts(level=1.0, spread=0.4, loss="sil"):
    with pm.Model() as model:
        x, beta = pm.Data("x", np.zeros(4)), pm.Normal("beta", [level, 0], spread)
        pm.Poisson("y", pt.exp(beta[0] + beta[1] * x), observed=np.zeros(4))
    return {"space": {"x": (-1, 1)}, "loss": loss, "model": model}


@given(st.integers(0, 1000), st.integers(1, 70))
def test_kernel_matches_numpy(seed, columns):
    log_weights = np.random.default_rng(seed).uniform(-59, 20, (3, columns)).astype(np.float32)
    weights, totals, moments = weigh(log_weights)
    exact = np.exp(log_weights.astype(float))
    np.testing.assert_allclose(weights, exact, rtol=1e-5)
    np.testing.assert_allclose(totals, exact.sum(1), rtol=1e-5)
    np.testing.assert_allclose(moments / totals, (exact * log_weights).sum(1) / totals, atol=1e-3)


@given(st.integers(0, 1000), st.integers(1, 12), st.integers(0, 8))
def test_sobol_points_are_stratified_and_common_across_sizes(seed, dimensions, log2_count):
    count = 2**log2_count
    points = sobol.uniforms(dimensions, count, np.random.default_rng(seed))
    assert (np.sort((points * count).astype(int), axis=1) == np.arange(count)).all()
    more = sobol.uniforms(dimensions + 3, 2 * count, np.random.default_rng(seed))
    np.testing.assert_array_equal(more[:dimensions, :count], points)


def test_the_poisson_shortcut_gives_exact_quantiles():
    rng = np.random.default_rng(0)
    z, rate = rng.normal(size=50_000), np.exp(rng.uniform(-2, 8, 50_000))
    np.testing.assert_array_equal(
        QUANTILES["poisson"](z, rate), stats.poisson.ppf(special.ndtr(z), rate)
    )


@pytest.mark.parametrize(("level", "spread"), [(1, 0.4), (16, 3e-4), (8, 0.5)])
def test_the_matrix_product_keeps_its_precision_for_large_counts(level, spread):
    problem, x = objective(counts(level, spread))
    experiment, design = problem.loss.experiment, {"x": x}
    sample = NestedSample(problem.loss.terms[0], 64, 256, seed=0)
    y = sample.simulation.responses(experiment.conditions(design))["y"]
    beta = sample.draws.parameters["beta"]
    rate = np.exp(beta[0] + beta[1] * x[:, None])
    log_likelihood = stats.poisson.logpmf(y[:, :, None], rate[:, None]).sum(0)
    weights = special.softmax(log_likelihood, axis=1)
    np.testing.assert_allclose(
        sample.losses(design), special.entr(weights).sum(1) - np.log(256), atol=2e-3
    )


def test_summed_outcomes_match_an_enumeration():
    problem, x = objective(logistic(5, (-1, 0), 2))
    sample = SummedSample(problem.loss.experiment, 64, seed=0)
    beta = sample._parameters["beta"]
    p = special.expit(beta[0] + beta[1] * x[:, None])
    outcomes = (np.arange(32)[:, None] >> np.arange(5)) & 1
    table = np.where(outcomes[:, :, None], p, 1 - p).prod(1)
    gain = special.entr(table.mean(1)).sum() - special.entr(table).sum(0).mean()
    assert sample.losses({"x": x[:, None]}).mean() == pytest.approx(-gain, abs=1e-5)


SAMPLES = {
    "summed": (lambda: logistic(6, (-1, 0, 0), 3), {"outer": 2048}, 0.002),
    "nested, binary": (
        lambda: logistic(6, (-1, 0, 0), 3),
        {"estimator": "nested", "outer": 4096},
        0.005,
    ),
    "nested, counts": (counts, {"estimator": "nested", "outer": 4096}, 1e-4),
    "nested, variance": (lambda: counts(loss=ace.SEL(["beta"])), {"outer": 4096}, 1e-5),
    "nested, continuous": (PROBLEMS["compartmental"], {"estimator": "nested"}, 1e-3),
    "importance": (counts, {"estimator": "importance", "outer": 2048, "inner": 128}, 0.01),
    "importance, runs in groups": (
        lambda: counts(-1.0) | {"n_runs": 24},
        {"estimator": "importance", "outer": 1024, "inner": 128},
        0.01,
    ),
    "nuisance": (lambda: with_nuisance(), {"outer": 2048, "inner": 128}, 0.01),
    **{kind: (lambda kind=kind: counts(loss=kind), {}, 1e-7) for kind in "daev"},
    "penalized": (lambda: counts(loss=ace.Penalized("d", lambda d: (d["x"] ** 2).sum())), {}, 1e-7),
}


def with_nuisance():
    with pm.Model() as model:
        x = pm.Data("x", np.zeros(4))
        pm.Normal("y", pm.Normal("a") + pm.Normal("b") * x, observed=np.zeros(4))
    return {"space": {"x": (-1, 1)}, "loss": ace.SIL(["b"]), "model": model}


@pytest.mark.parametrize("name", SAMPLES)
def test_updating_one_run_matches_a_full_evaluation(name):
    arguments, sizes, tolerance = SAMPLES[name]
    problem, x = objective(arguments(), **sizes)
    sample, space = problem.objective(1, 0), problem.space
    assert problem.scheme.by_run
    for coordinate in (0, space.size - 1, 0, 1):  # the caches must follow these moves
        values = space.lower[coordinate] + space.width[coordinate] * np.array([0.05, 0.5, 1])
        candidates = space.moved(x, coordinate, values)
        quick = sample.trial(x, candidates).mean(1)
        full = np.array([sample.losses(candidate).mean() for candidate in candidates])
        np.testing.assert_allclose(quick - quick[0], full - full[0], atol=tolerance)
        x = candidates[0]


@pytest.mark.parametrize("name", SAMPLES)
def test_gradients_match_differences_of_the_loss(name):
    arguments, sizes, _ = SAMPLES[name]
    problem, x = objective(arguments(), **sizes)
    space, free = problem.space, np.arange(4)
    x = space.lower + 0.1 * space.width + 0.8 * (x - space.lower)
    samples = [problem.objective(seed, 0) for seed in range(1 if problem.scheme.smooth else 8)]
    gradient = np.mean([sample.gradient(x, free)[1] for sample in samples], axis=0)
    steps = (0.003 if problem.scheme.smooth else 0.08) * space.width * np.eye(space.size)[free]
    slopes = [
        np.mean([s.losses(x + step).mean() - s.losses(x - step).mean() for s in samples])
        / (2 * step.sum())
        for step in steps
    ]
    np.testing.assert_allclose(
        gradient, slopes, atol=(0.02 if problem.scheme.smooth else 0.15) * np.abs(slopes).max()
    )


def test_carry_over_is_not_updated_run_by_run():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pt.cumsum(pm.Data("x", np.zeros(4))), observed=np.zeros(4))
    assert not objective({"space": {"x": (0, 1)}, "loss": "sil", "model": model})[0].scheme.by_run
