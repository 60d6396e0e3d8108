"""Every kind of model, through the public interface, against quadrature or a closed form.

Each kind has two runs and the parameters a and b. Its table gives the probabilities of one run's
outcomes, finely binned if they are continuous, for columns of a and b.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from reference import (
    assert_agrees,
    binned,
    exact_sel,
    exact_sil,
    fisher_information,
    joint,
    linear_sil,
    normal_grid,
)
from scipy import special, stats

import pymc_ace as ace

X, AT = np.array([-0.5, 1.5]), np.array([0.2, 1.0, 1.2])
PRIORS = (0.3, 0.4), (0.8, 0.3)
REAL, COUNTS = np.linspace(-7, 9, 161), np.arange(120)
POSITIVE = np.exp(np.linspace(-7, 5, 201))
ZEROS, ONES, DRAWS = np.zeros(2), np.ones(2), 4096
KINDS = {}


def kind(table, mean=None, fisher=True):
    """`mean` gives a list of the mean responses. Without one, the mean is a + b x."""

    def register(declare):
        KINDS[declare.__name__] = declare, table, mean or (lambda a, b, x: [a + b * x]), fisher
        return declare

    return register


def normal(mean, sd=1.0, edges=REAL):
    return binned(stats.norm(mean, sd), edges)


def coin(logit):
    return stats.bernoulli.pmf([0, 1], special.expit(logit))


@kind(
    lambda a, b, x: joint(normal(a + b * x), coin(3 * b * x)),
    lambda a, b, x: [a + b * x, special.expit(3 * b * x)],
)
def several_responses(a, b, x):
    pm.Normal("y", a + b * x, observed=ZEROS)
    pm.Bernoulli("z", logit_p=3 * b * x, observed=ZEROS)


def chained(a, b, x):
    first = coin(2 * a * x)
    return np.hstack([first[:, [k]] * normal(b * x + 2 * k * a) for k in (0, 1)])


@kind(
    chained,
    lambda a, b, x: [special.expit(2 * a * x), b * x + 2 * a * special.expit(2 * a * x)],
)
def response_on_response(a, b, x):
    z = pm.Bernoulli("z", logit_p=2 * a * x, observed=ZEROS)
    pm.Normal("y", b * x + 2 * z * a, observed=ZEROS)


def shares(a, b, x):
    return special.softmax(np.hstack([0 * a, 3 * a * x, 2 * b * x]), axis=1)


def symbolic_shares(a, b, x):
    return pt.special.softmax(pt.stack([0 * x, 3 * a * x, 2 * b * x], axis=1), axis=1)


@kind(shares, lambda a, b, x: shares(a, b, x).T)
def categorical(a, b, x):
    pm.Categorical("y", symbolic_shares(a, b, x), observed=ZEROS)


SPLITS = np.array([(i, j, 5 - i - j) for i in range(6) for j in range(6 - i)])


@kind(
    lambda a, b, x: stats.multinomial.pmf(SPLITS, 5, shares(a, b, x)[:, None]),
    lambda a, b, x: 5 * shares(a, b, x).T,
)
def multinomial(a, b, x):
    pm.Multinomial("y", 5, symbolic_shares(a, b, x), observed=[[5, 0, 0]] * 2)


def grades(a, b, x):
    return binned(stats.logistic(3 * a + 2 * b * x), [0, 1, 3])


@kind(grades, lambda a, b, x: grades(a, b, x).T)
def ordinal(a, b, x):
    pm.OrderedLogistic("y", 3 * a + 2 * b * x, np.array([0.0, 1, 3]), observed=ZEROS)


@kind(lambda a, b, x: binned(stats.t(4, a + b * x, 0.5), np.linspace(-12, 14, 521)))
def student_t(a, b, x):
    pm.StudentT("y", nu=4, mu=a + b * x, sigma=0.5, observed=ZEROS)


def proportion(a, b, x):
    mean = special.expit(a + b * x)
    return binned(stats.beta(20 * mean, 20 * (1 - mean)), special.expit(np.linspace(-7, 12, 301)))


@kind(proportion, lambda a, b, x: [special.expit(a + b * x)])
def beta(a, b, x):
    pm.Beta("y", mu=pt.sigmoid(a + b * x), nu=20, observed=ONES / 2)


@kind(
    lambda a, b, x: binned(stats.weibull_min(2, scale=np.exp(a + b * x)), POSITIVE),
    lambda a, b, x: [np.exp(a + b * x) * special.gamma(1.5)],
)
def weibull(a, b, x):
    pm.Weibull("y", 2, pt.exp(a + b * x), observed=ONES)


def overdispersed(a, b, x):
    alpha, mean = 3 * np.exp(a), 3 * np.exp(b * x)
    return binned(stats.nbinom(alpha, alpha / (alpha + mean)), np.arange(300))


@kind(overdispersed, lambda a, b, x: [3 * np.exp(b * x)])
def unknown_alpha(a, b, x):
    pm.NegativeBinomial("y", mu=3 * pt.exp(b * x), alpha=3 * pt.exp(a), observed=ZEROS)


@kind(
    lambda a, b, x: (
        0.7 * binned(stats.poisson(np.exp(a + b * x)), COUNTS) + 0.3 * (np.arange(121) == 0)
    ),
    lambda a, b, x: [0.7 * np.exp(a + b * x)],
)
def zero_inflated(a, b, x):
    pm.ZeroInflatedPoisson("y", 0.7, pt.exp(a + b * x), observed=ZEROS)


def capped_mean(a, b, x):
    z = (1.5 - a - b * x) / 0.5
    return [1.5 - 0.5 * (z * stats.norm.cdf(z) + stats.norm.pdf(z))]


@kind(lambda a, b, x: normal(a + b * x, 0.5, np.linspace(-5, 1.5, 131)), capped_mean)
def censored(a, b, x):
    pm.Censored("y", pm.Normal.dist(a + b * x, 0.5), lower=None, upper=1.5, observed=ZEROS)


def positive_table(a, b, x):
    above = stats.norm.sf(np.r_[np.linspace(0, 8, 201), np.inf], a + b * x, 0.7)
    return -np.diff(above) / above[:, :1]


def positive_mean(a, b, x):
    z = (a + b * x) / 0.7
    return [0.7 * (z + stats.norm.pdf(z) / stats.norm.cdf(z))]


@kind(positive_table, positive_mean)
def truncated(a, b, x):
    pm.Truncated("y", pm.Normal.dist(a + b * x, 0.7), lower=0, observed=ONES)


def nonzero_counts(a, b, x):
    table = binned(stats.poisson(np.exp(a + b * x)), COUNTS)[:, 1:]
    return table / table.sum(1, keepdims=True)


@kind(nonzero_counts, lambda a, b, x: [np.exp(a + b * x) / -np.expm1(-np.exp(a + b * x))])
def truncated_count(a, b, x):
    pm.Truncated("y", pm.Poisson.dist(pt.exp(a + b * x)), lower=1, observed=ONES)


@kind(lambda a, b, x: binned(stats.logistic(a + b * x, 0.4), REAL))
def custom_functions(a, b, x):
    pm.CustomDist(
        "y",
        pm.Deterministic("mean", a + b * x),
        logp=lambda y, mean: pm.logp(pm.Logistic.dist(mean, 0.4), y),
        random=lambda mean, rng=None, size=None: rng.logistic(mean, 0.4, size),
        observed=ZEROS,
    )


@kind(lambda a, b, x: normal(a + b * x, 0.5), lambda a, b, x: [np.exp(a + b * x + 0.125)])
def custom_graph(a, b, x):
    def dist(mean, size):
        return pt.exp(pm.Normal.dist(mean, 0.5, size=size))

    pm.CustomDist("y", a + b * x, dist=dist, observed=ONES)


def mixed_counts(a, b, x):
    [noise], weights = normal_grid((0, 0.4), nodes=17)
    tables = [stats.poisson.pmf(np.arange(200), np.exp(a + b * x + e)) for e in noise]
    return np.tensordot(weights, tables, 1)


@kind(mixed_counts, lambda a, b, x: [np.exp(a + b * x + 0.08)], fisher=False)
def centred_latent(a, b, x):
    pm.Poisson("y", pt.exp(pm.Normal("u", a + b * x, 0.4)), observed=ZEROS)


@kind(mixed_counts, lambda a, b, x: [np.exp(a + b * x + 0.08)], fisher=False)
def standard_latent(a, b, x):
    pm.Poisson("y", pt.exp(a + b * x + 0.4 * pm.Normal("u", shape=2)), observed=ZEROS)


@kind(
    lambda a, b, x: 0.7 * normal(a + b * x, 0.5) + 0.3 * normal(a + b * x + 2, 0.5),
    lambda a, b, x: [a + b * x + 0.6],
    fisher=False,
)
def discrete_latent(a, b, x):
    pm.Normal("y", a + b * x + 2 * pm.Bernoulli("u", 0.3, shape=2), 0.5, observed=ZEROS)


def model_of(declare):
    with pm.Model() as model:
        x = pm.Data("x", [0, 0])
        declare(pm.Normal("a", *PRIORS[0]), pm.Normal("b", *PRIORS[1]), x)
    return model


def evaluate(declare, loss, design=X, draws=DRAWS):
    return ace.evaluate({"x": design}, loss, draws=draws, model=model_of(declare), random_seed=1)


NODES, WEIGHTS = normal_grid(*PRIORS, nodes=21)
A, B = NODES[:, :, None]


def tables(name):
    return [KINDS[name][1](A, B, x) for x in X]


@pytest.mark.parametrize("name", KINDS)
def test_sil(name):
    assert_agrees(evaluate(KINDS[name][0], "sil"), exact_sil(WEIGHTS, *tables(name)))


@pytest.mark.parametrize("name", KINDS)
def test_sel_of_the_mean_response(name):
    declare, _, mean, _ = KINDS[name]
    targets = [np.ravel(row) for x in AT for row in mean(A, B, x)]
    loss = ace.SEL(["mean"] if name == "custom_functions" else None, at={"x": AT})
    expected = exact_sel(WEIGHTS, *tables(name), targets) / len(AT)
    assert_agrees(evaluate(declare, loss, draws=DRAWS // 2), expected, relative=0.03)


@pytest.mark.parametrize("name", [name for name in KINDS if KINDS[name][3]])
def test_d_optimality(name):
    declare, table, _, _ = KINDS[name]
    information = sum(fisher_information(lambda p, x=x: table(*p[:, :, None], x), NODES) for x in X)
    inner = WEIGHTS > 1e-7  # far out, the bins are too coarse to tell two parameters apart
    expected = -WEIGHTS[inner] @ np.linalg.slogdet(information[inner])[1]
    estimate = evaluate(declare, "d", draws=1024)
    assert estimate.value == pytest.approx(expected, abs=0.01 + 4 * estimate.mcse)
    assert estimate.mcse < 0.02


def test_a_mean_that_only_a_random_function_gives_is_flagged():
    with pytest.warns(ace.DesignWarning, match="'y' is an average of 128 draws"):
        estimate = evaluate(custom_functions, ace.SEL(at={"x": AT}), draws=(32, 32))
    assert not estimate.reliable


NOISE = np.array([[0.5, 0.3], [0.3, 0.4]])
PRIOR_COVARIANCE = np.diag([sd**2 for _, sd in PRIORS])


def multivariate(a, b, x):
    pm.MvNormal("y", pt.stack([a + b * x, b * x**2], axis=1), NOISE, observed=np.zeros((2, 2)))


def scanned(a, b, x):
    level = pytensor.scan(
        lambda u, last, b: 0.6 * last + b * u,
        sequences=x,
        outputs_info=a,
        non_sequences=b,
        return_updates=False,
    )
    pm.Normal("y", level, 0.5, observed=ZEROS)


def multivariate_rows(x):
    return np.array([row for u in x for row in ([1, u], [0, u**2])])


def scanned_rows(x):
    return np.array(
        [[0.6 ** (t + 1), 0.6 ** np.arange(t, -1, -1) @ x[: t + 1]] for t in range(len(x))]
    )


@pytest.mark.parametrize(
    ("declare", "rows", "noise"),
    [(multivariate, multivariate_rows, NOISE), (scanned, scanned_rows, [[0.25]])],
)
def test_linear_kinds_at_another_number_of_runs(declare, rows, noise):
    design = np.array([1.0, -0.5, 0.3, 2.0])
    matrix, noise = rows(design), np.kron(np.eye(4), noise)
    information = matrix.T @ np.linalg.solve(noise, matrix)
    posterior = np.linalg.inv(information + np.linalg.inv(PRIOR_COVARIANCE))
    variance = np.trace(rows(AT) @ posterior @ rows(AT).T) / len(AT)
    assert_agrees(evaluate(declare, "sil", design), linear_sil(matrix, PRIOR_COVARIANCE, noise))
    assert_agrees(evaluate(declare, ace.SEL(at={"x": AT}), design), variance, relative=0.03)
    assert_agrees(evaluate(declare, "d", design, 1024), -np.linalg.slogdet(information)[1])


def test_latents_that_add_up_across_runs_are_averaged_jointly():
    def declare(a, b, x):
        drift = pm.Normal("u", 0, 0.5, shape=2).cumsum()
        pm.LogNormal("y", a + b * x + drift, 0.5, observed=ONES)

    matrix, lower = np.column_stack([ONES, X]), np.tril(np.ones((2, 2)))
    noise = 0.25 * (lower @ lower.T + np.eye(2))
    prior = PRIOR_COVARIANCE
    posterior = np.linalg.inv(matrix.T @ np.linalg.solve(noise, matrix) + np.linalg.inv(prior))
    at = np.column_stack([np.ones(3), AT / 4])
    before, after = (np.diag(at @ covariance @ at.T) for covariance in (prior, posterior))
    centre = at @ [mean for mean, _ in PRIORS] + 0.125 * np.arange(2, 5)
    expected = np.mean(np.exp(2 * centre + 2 * before) * -np.expm1(-after))
    estimate = evaluate(declare, ace.SEL(at={"x": AT / 4}), draws=DRAWS // 2)
    assert_agrees(estimate, expected, relative=0.03)


def two_models(a, b, x):
    curve = pt.stack([x, x**2])[pm.Bernoulli("m", 0.4)]
    pm.Normal("y", a + b * curve, 0.5, observed=ZEROS)


def test_a_discrete_parameter():
    weights = np.r_[0.6 * WEIGHTS, 0.4 * WEIGHTS]
    first, second = (np.vstack([normal(A + B * x**k, 0.5) for k in (1, 2)]) for x in X)
    given = [
        (f.T * WEIGHTS) @ s for f, s in zip(*map(np.split, (first, second), (2, 2)), strict=True)
    ]
    about_m = exact_sil(np.array([0.6, 0.4]), np.reshape(given, (2, -1)), np.ones((2, 1)))
    means = [np.r_[A + B * x, A + B * x**2].ravel() for x in AT]
    assert_agrees(evaluate(two_models, "sil"), exact_sil(weights, first, second))
    assert_agrees(evaluate(two_models, ace.SIL(["m"])), about_m)
    expected = exact_sel(weights, first, second, means) / len(AT)
    assert_agrees(evaluate(two_models, ace.SEL(at={"x": AT})), expected, relative=0.03)


@pytest.mark.parametrize(
    "declare", [response_on_response, multinomial, ordinal, custom_graph, scanned, two_models]
)
def test_a_short_search_beats_a_poor_design(declare):
    model = model_of(declare)
    result = ace.optimize(
        {"x": (-1.5, 1.5)},
        n_runs=3,
        starts=1,
        cores=1,
        method=ace.ACE(max_sweeps=1),
        model=model,
        random_seed=1,
        progressbar=False,
    )
    poor = ace.evaluate({"x": np.zeros(3)}, draws=256, model=model, random_seed=1)
    assert result.design["x"].shape == (3,)
    assert result.loss.value < poor.value
