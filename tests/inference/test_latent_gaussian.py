"""Latent Gaussian models and sufficient statistics, against dense algebra and quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pymc_ace as ace
from pymc_ace.api.specification import specify
from pymc_ace.inference.grouped import Grouped
from pymc_ace.inference.importance import Importance
from pymc_ace.inference.latent_gaussian import LatentGaussian
from pymc_ace.inference.latent_gaussian.arrow import Arrow
from pymc_ace.inference.latent_gaussian.scales import Scales
from pymc_ace.simulation.simulate import Simulation

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

SUBJECT, ITEM = np.divmod(np.arange(32), 4)
X = (SUBJECT + ITEM) % 2 - 0.5


def simulated_from(model, name, x, count=4):
    [term] = specify({"x": (-1, 1)}, ace.SEL([name]), model=model).loss.terms
    return term, Simulation.from_prior(term.experiment, count, seed=1).run({"x": x}, term.free)


@given(st.integers(0, 5), st.integers(1, 3), st.integers(0, 4), st.integers(0, 99))
def test_the_arrow_factor_is_that_of_the_dense_matrix(n_groups, width, n_shared, seed):
    rng = np.random.default_rng(seed)
    n_shared = n_shared if n_groups else n_shared + 1
    size = n_groups * width + n_shared
    order = rng.permutation(size)
    by_group = order[n_shared:].reshape(n_groups, width)
    group = rng.integers(max(n_groups, 1), size=12)
    local = by_group[group].T if n_groups else np.zeros((0, 12), int)
    crossed = [rng.choice(order[:n_shared], 12)] if n_shared else []
    reach = np.where(rng.random(12) < 0.9, np.vstack([local, *crossed]), -1)
    arrow = Arrow(by_group, order[:n_shared], reach)
    slopes = rng.normal(size=(*reach.shape, 2)) * (reach >= 0)[..., None]
    curvature = rng.random((12, 2))

    a = np.zeros((12, size + 1))
    for coordinates, slope in zip(reach, slopes, strict=True):
        a[np.arange(12), coordinates] += slope[:, 1]
    a = a[:, arrow.coordinates]
    precision = np.eye(size) + a.T * curvature[:, 1] @ a
    factor = arrow.factor(slopes, curvature)
    x = rng.normal(size=(size, 3, 2))
    solved = factor.solve_transposed(factor.solve(x))
    np.testing.assert_allclose(solved[..., 1], np.linalg.solve(precision, x[..., 1]), atol=1e-9)
    np.testing.assert_allclose(factor.whiten(factor.solve_transposed(x)), x, atol=1e-9)
    np.testing.assert_allclose(arrow.times(slopes, x)[..., 1], a @ x[..., 1], atol=1e-9)
    assert 2 * factor.log_determinant[1] == pytest.approx(np.linalg.slogdet(precision)[1])


def crossed(form, respond=None):
    """Subjects and items, whose intercepts have one unknown spread between them."""
    with pm.Model() as model:
        spread = pm.HalfNormal("spread", 0.7)
        if form == "centred":
            subject = pm.Normal("subject", 0, spread, shape=8)[SUBJECT]
            item = pm.Normal("item", 0, spread, shape=4)[ITEM]
        elif form == "matrices":
            subject = pt.dot(np.eye(8)[SUBJECT], spread * pm.Normal("subject", shape=8))
            item = pt.dot(np.eye(4)[ITEM], spread * pm.Normal("item", shape=4))
        else:
            subject = spread * pm.Normal("subject", shape=8)[SUBJECT]
            item = spread * pm.Normal("item", shape=4)[ITEM]
        mean = pm.Normal("b") * pm.Data("x", X) + subject + item
        (respond or (lambda m, **k: pm.Normal("y", m, 0.5, **k)))(mean, observed=np.ones(32))
    return model


@pytest.mark.parametrize("form", ["centred", "non-centred", "matrices"])
def test_crossed_normal_effects_against_a_grid_over_their_spread(form):
    term, simulated = simulated_from(crossed(form), "b", X)
    assert term.experiment.linear.is_normal and len(term.experiment.linear.colours) == 3
    posteriors = LatentGaussian(term, 4096, each=16).infer(simulated.data, seed=0)

    y = simulated.data.responses["y"]
    spreads = stats.halfnorm.ppf((np.arange(400) + 0.5) / 400, scale=0.7)
    shared = 1.0 * (SUBJECT[:, None] == SUBJECT) + (ITEM[:, None] == ITEM)
    covariances = [np.outer(X, X) + 0.25 * np.eye(32) + s**2 * shared for s in spreads]
    log_likelihood = np.array([stats.multivariate_normal(cov=c).logpdf(y.T) for c in covariances])
    weights = special.softmax(log_likelihood, axis=0)
    b = np.array([X @ np.linalg.solve(c, y) for c in covariances])
    found = posteriors.average(np.stack([posteriors.parameters[n] for n in ("spread", "b")]))
    np.testing.assert_allclose(found[:, 0], spreads @ weights, rtol=0.02)
    np.testing.assert_allclose(found[:, 1], (weights * b).sum(0), atol=0.012)
    # Our densities leave out their constants.
    log_evidence = special.logsumexp(log_likelihood, axis=0) - np.log(400) + 16 * np.log(2 * np.pi)
    np.testing.assert_allclose(posteriors.log_evidence, log_evidence, atol=0.03)


OTHER_RESPONSES = {
    "probit": lambda m, **k: pm.Bernoulli("y", pm.math.invprobit(m), **k),
    "overdispersed": lambda m, **k: pm.NegativeBinomial(
        "y", mu=pt.exp(m), alpha=pm.Gamma("alpha", 20, 4), **k
    ),
    "robust": lambda m, **k: pm.StudentT("y", nu=8, mu=m, sigma=1, **k),
}


@pytest.mark.parametrize("kind", OTHER_RESPONSES)
def test_other_likelihoods_against_weighted_draws_from_the_prior(kind):
    model = crossed("non-centred", lambda m, **k: OTHER_RESPONSES[kind](m / 5, **k))
    term, simulated = simulated_from(model, "b", X, count=2)
    assert not term.experiment.linear.is_normal
    ours = LatentGaussian(term, 4096, each=16).infer(simulated.data, seed=0)
    plain = Importance.from_prior(term, 60_000).infer(simulated.data, seed=0)
    assert min(ours.ess.min(), plain.ess.min()) > 1000
    np.testing.assert_allclose(ours.log_evidence, plain.log_evidence, atol=0.08)
    means = [each.average(each.parameters["b"][None]) for each in (ours, plain)]
    np.testing.assert_allclose(*means, atol=0.07)


@pytest.mark.parametrize(
    "respond",
    [
        lambda m, **k: pm.Normal("y", m, pt.exp(m / 2), **k),
        lambda m, **k: pm.Normal("y", pt.tanh(m), 1, **k),
    ],
)
def test_a_normal_response_that_is_not_linear_is_not_taken_for_exact(respond):
    term, _ = simulated_from(crossed("centred", respond), "b", X)
    assert not term.experiment.linear.is_normal


def test_effects_that_reach_the_likelihood_by_two_ways_are_not_linear():
    with pm.Model() as model:
        u = pm.Normal("u", shape=8)[SUBJECT]
        pm.Normal("y", pm.Normal("b") * pm.Data("x", X) + u, pt.exp(u[::-1]), observed=np.zeros(32))
    term, _ = simulated_from(model, "b", X)
    linear = term.experiment.linear
    assert linear is None or not np.isin(term.experiment.coordinates["u"], linear.effects).any()


def test_correlated_slopes_and_intercepts_are_effects_and_their_covariance_is_not():
    with pm.Model() as model:
        spreads = pm.HalfNormal("spreads", shape=2)
        rho = pm.Uniform("rho", -1, 1)
        z = pm.Normal("z", shape=(8, 2))[SUBJECT]
        slope = pm.Normal("b") + spreads[1] * (rho * z[:, 0] + pt.sqrt(1 - rho**2) * z[:, 1])
        pm.Normal("y", spreads[0] * z[:, 0] + slope * pm.Data("x", X), observed=np.zeros(32))
    term, simulated = simulated_from(model, "b", X)
    assert len(term.experiment.linear.effects) == 17 and len(term.experiment.linear.colours) == 3
    ours = LatentGaussian(term, 4096).infer(simulated.data, seed=0)
    by_nodes = Grouped(term, 1024, nodes=128).infer(simulated.data, seed=0)
    np.testing.assert_allclose(ours.log_evidence, by_nodes.log_evidence, atol=0.1)


# Sufficient statistics

CLINIC = np.repeat(np.arange(6), 40)
ARM = CLINIC % 2 * 1.0
POOLED = {
    "binary": lambda m, **k: pm.Bernoulli("y", logit_p=m, **k),
    "counts": OTHER_RESPONSES["overdispersed"],
    "normal": lambda m, **k: pm.Normal("y", m, pm.HalfNormal("sd"), **k),
    "lognormal": lambda m, **k: pm.LogNormal("y", m, 0.5, **k),
    "two responses": lambda m, **k: (pm.Poisson("y", pt.exp(m), **k), pm.Normal("w", m, **k)),
}


def clinics(kind):
    with pm.Model() as model:
        own = pm.Normal("own", 0, 0.3, shape=6)[CLINIC]
        POOLED[kind](pm.Normal("b", 0, 0.3) * pm.Data("x", ARM) + own, observed=np.ones(240))
    return model


@pytest.mark.parametrize("kind", POOLED)
def test_pooled_replicates_have_the_likelihood_of_all_the_runs(kind):
    term, simulated = simulated_from(clinics(kind), "b", ARM)
    data = simulated.data
    pooled = data.pooled()
    assert pooled.experiment.n_runs <= (120 if kind in ("counts", "two responses") else 12)
    draws = term.experiment.draw(np.random.default_rng(0).normal(size=(term.experiment.size, 12)))
    np.testing.assert_allclose(pooled.log_likelihood(draws, 3), data.log_likelihood(draws, 3))


@pytest.mark.parametrize("method", [Importance, Grouped, LatentGaussian])
def test_each_method_gives_the_same_with_and_without_pooling(method, monkeypatch):
    term, simulated = simulated_from(clinics("binary"), "b", ARM)
    pooled = method(term, 64).infer(simulated.data, seed=0)
    monkeypatch.setattr(type(simulated.data), "pooled", lambda self: self)
    whole = method(term, 64).infer(simulated.data, seed=0)
    np.testing.assert_allclose(pooled.log_evidence, whole.log_evidence, atol=1e-3)


def test_runs_that_all_differ_are_left_as_they_are():
    _, simulated = simulated_from(clinics("normal"), "b", np.linspace(-1, 1, 240))
    assert simulated.data.pooled() is simulated.data


def test_the_evidence_of_scales_is_right_or_void_however_small_the_noise():
    """With more effects than runs, the noise may be near 0, where rounding swamps the algebra."""
    subject = np.arange(6) // 2
    x = np.tile([0.0, 3.0], 3)
    with pm.Model() as model:
        dose = pm.Data("x", x)
        level = pm.Normal("a", 0, 50) + 8 * pm.Normal("u", shape=3)[subject]
        slope = pm.Normal("b", 0, 5) + pm.Normal("v", shape=3)[subject]
        pm.Normal("y", level + slope * dose, pm.LogNormal("noise", 0, 1), observed=np.zeros(6))
    study = {"model": model, "truth": {"noise": 1}}
    [term] = specify({"x": (0, 3)}, ace.SEL(["b"]), **study).loss.terms
    data = Simulation.from_prior(term.experiment, 1, seed=0).run({"x": x}, term.free).data

    noises = np.geomspace(1, 1e-9, 28)
    scales = Scales.of(term, data)
    z = np.zeros((term.experiment.size, len(noises)))
    z[scales.coordinates] = np.log(noises)
    found = np.concatenate([evidence for *_, evidence in scales.laplace(z, len(noises))])

    same = subject[:, None] == subject
    covariance = 2500 + 64 * same + (25 + same) * np.outer(x, x)
    y = data.responses["y"][:, 0]
    exact = [stats.multivariate_normal.logpdf(y, cov=covariance + s**2 * np.eye(6)) for s in noises]
    error = (found - found[0]) - (exact - exact[0])
    assert np.abs(error[noises > 1e-3]).max() < 0.01
    assert ((np.abs(error) < 0.5) | (error < -1e6)).all()
