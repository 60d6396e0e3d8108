"""Ways of writing a model that each need care, against closed forms and quadrature."""

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from reference import as_posterior, assert_agrees, exact_sil, linear_sil, normal_grid
from scipy import sparse, special, stats

import pymc_ace as ace

X = np.array([-0.7, 0.4, 1.0, 1.6])
QUICK = {"starts": 1, "cores": 1, "random_seed": 1, "progressbar": False}


def regression(mean, x=X):
    with pm.Model() as model:
        pm.Normal("y", mean(pm.Data("x", x)), observed=np.zeros(len(x)))
    return model


def score(model, loss="sil", x=X, **keywords):
    return ace.evaluate({"x": x}, loss, **{"draws": 4096} | keywords, model=model, random_seed=1)


def test_a_contrast_of_several_parameters_needs_runs_in_each_arm():
    def mean(x):
        low, high = pm.Normal("low"), pm.Normal("high")
        pm.Deterministic("gap", high - low)
        return pt.switch(x, high, low)

    model = regression(mean, np.zeros(6))
    result = ace.optimize({"x": ace.Levels([0, 1])}, ace.AOptimal(["gap"]), model=model, **QUICK)
    assert (result.design["x"].sum(), result.loss.value) == (3, pytest.approx(2 / 3))


def censored_inside(rate, time, size):
    return pm.Censored.dist(pm.Exponential.dist(rate), lower=None, upper=time / 7, size=size)


@pytest.mark.parametrize("inside", [False, True])
def test_a_censoring_time_that_is_worked_out_in_the_graph(inside):
    with pm.Model() as model:
        rate, time = pm.LogNormal("rate"), pm.Data("x", np.ones(40))
        if inside:
            pm.CustomDist("y", rate, time, dist=censored_inside, observed=np.full(40, 0.1))
        else:
            life = pm.Exponential.dist(rate)
            pm.Censored("y", life, lower=None, upper=time / 7, observed=np.full(40, 0.1))
    times = np.linspace(1, 9, 40)
    estimate = score(model, ace.DOptimal(point={"rate": 1}), times)
    assert estimate.value == pytest.approx(-np.log(-np.expm1(-times / 7).sum()), abs=0.005)


@pytest.mark.parametrize("side", [{"lower": 0, "upper": None}, {"lower": None, "upper": 0}])
def test_censoring_on_one_side(side):
    with pm.Model() as model:
        latent = pm.Normal.dist(pm.Normal("b") * pm.Data("x", X[:2]))
        pm.Censored("y", latent, **side, observed=np.zeros(2))
    [b], weights = normal_grid((0, 1), nodes=81)
    edges = np.r_[-np.inf, np.linspace(0, 9, 200), np.inf]
    tables = (np.diff(stats.norm.cdf(edges, b[:, None] * x)) for x in X[:2])
    assert_agrees(score(model, x=X[:2]), exact_sil(weights, *tables), 0.02)


FLAG = np.array([True, False, False, True])


@pytest.mark.parametrize(
    "term",
    [
        lambda x: ~x,
        lambda x: x + x,
        lambda x: x ^ FLAG[::-1],
        lambda x: x * 0 + pt.constant(X)[x].sum(),
    ],
)
def test_boolean_data_keep_their_logic(term):
    design = np.array([True, True, False, True])
    values = term(pt.constant(design)).eval(mode="FAST_COMPILE") * 1.0
    model = regression(lambda x: pm.Normal("b") * term(x), FLAG)
    assert_agrees(score(model, x=design), linear_sil(values[:, None]))


def test_a_fraction_in_a_logical_operation_is_named():
    with pytest.raises(ValueError, match=r"got the value 0.5.*Levels\(\[0, 1\]\)"):
        score(regression(lambda x: pm.Normal("b") * ~x, FLAG), x=np.full(4, 0.5))


def test_a_users_sampler_sees_one_draw_at_a_time():
    def walk(mean, rng=None, size=None):
        return mean + np.cumsum(rng.normal(size=len(mean)), axis=0)

    def logp(value, mean):
        return -0.5 * (pt.diff(pt.concatenate([[0.0], value - mean])) ** 2).sum()

    with pm.Model() as model:
        mean = pm.Normal("b") * pm.Data("x", X)
        pm.CustomDist("y", mean, random=walk, logp=logp, signature="(n)->(n)", observed=X)
    noise = np.minimum.outer(range(1, 5), range(1, 5))
    assert_agrees(score(model), linear_sil(X[:, None], noise_covariance=noise))


def test_a_conditional_autoregression_follows_its_density():
    links = np.array([[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1], [0, 0, 1, 0.0]])
    model = regression(lambda x: pm.CAR("b", np.ones(4), links, 0.8, 2.0)[[0, 1, 3, 3]] * x)
    covariance = np.linalg.inv(2 * (np.diag(links.sum(0)) - 0.8 * links))
    assert_agrees(score(model), linear_sil(np.eye(4)[[0, 1, 3, 3]] * X[:, None], covariance))


@pytest.mark.parametrize(
    "declare",
    [
        lambda k: pm.Beta("y", 1, k, observed=np.full(2, 0.5)),
        lambda k: pm.Beta("y", k, 1, observed=np.full(2, 0.5)),
        lambda k: pm.Gamma("y", k, 1, observed=np.ones(2)),
    ],
)
def test_responses_that_round_onto_a_bound(declare):
    """For a tiny shape k, minus the log of the distance to the bound is exponential with rate k."""
    with pm.Model() as model:
        declare(pm.Gamma("k", 3, 1) * pm.Data("x", np.ones(2)))
    gain = stats.gamma(3).entropy() - stats.gamma(5).entropy() + special.psi(5) - special.psi(3)
    assert_agrees(score(model, x=np.full(2, 1e-4)), -gain, 0.02)


@pytest.mark.parametrize("offset", [lambda x: 3e8, lambda x: 1e8 * x])
def test_a_large_known_offset_changes_nothing(offset):
    model = regression(lambda x: offset(x) + pm.Normal("b") * x)
    assert_agrees(score(model), linear_sil(X[:, None]))
    assert_agrees(score(model, ace.SEL(["b"])), 1 / (1 + X @ X))


def test_noise_that_the_data_cannot_tell_from_the_signal():
    """The gain is that in the total spread, plus each run's gain given the noise."""
    with pm.Model() as model:
        mean = pm.Data("x", np.eye(12)) @ pm.Normal("b", shape=12)
        pm.Normal("y", mean, pm.Exponential("sd"), observed=np.zeros(12))
    sd = stats.expon.ppf((np.arange(2000) + 0.5) / 2000)
    squares, step = np.linspace(0, 9, 1500, retstep=True)
    table = stats.chi2.pdf(np.exp(squares), 12, scale=1 + sd[:, None] ** 2) * np.exp(squares) * step
    about_sd = special.entr(table.mean(0)).sum() - special.entr(table).sum(1).mean()
    gain = about_sd + 12 * (0.5 * np.log1p(sd**2).mean() + np.euler_gamma)
    estimate = score(model, x=np.eye(12), draws=512)
    assert estimate.value == pytest.approx(-gain, abs=0.05 + 3 * estimate.mcse)


SMOOTHER = sparse.csr_matrix(np.array([[1, 0, 0], [0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1.0]]))
MATRIX = pytensor.sparse.as_sparse_variable(SMOOTHER)


@pytest.mark.parametrize(
    "product",
    [
        lambda b: pytensor.sparse.structured_dot(MATRIX, b[:, None])[:, 0],
        lambda b: pytensor.sparse.dot(b, MATRIX.T),
        lambda b: (MATRIX * 1.0).toarray() @ b,
    ],
)
def test_sparse_products(product):
    model = regression(lambda x: product(pm.Normal("b", shape=3)) * x)
    assert_agrees(score(model), linear_sil(SMOOTHER.toarray() * X[:, None]))


def test_a_slice_that_ends_at_a_random_index():
    with pm.Model() as model:
        total = pt.constant([1.0, 2.0, 0.5])[: pm.DiscreteUniform("k", 1, 3)].sum()
        pm.Poisson("y", total * pm.Data("x", np.ones(2)), observed=np.zeros(2))
    tables = (stats.poisson.pmf(range(40), x * np.c_[[1, 3, 3.5]]) for x in (1, 2))
    assert_agrees(score(model, x=[1, 2]), exact_sil(np.full(3, 1 / 3), *tables), 0.02)


def test_a_variable_of_random_shape_is_refused():
    def mean(x):
        pm.Deterministic("head", pm.Normal("b", shape=3)[: pm.DiscreteUniform("k", 1, 3)])
        return pm.Normal("a") * x

    with pytest.raises(ace.UnsupportedModelError, match="shape of a variable depends on a random"):
        score(regression(mean), ace.SEL(["head"]))


def test_a_model_left_half_resized_is_refused_by_name():
    model = pm.do(regression(lambda x: pm.Normal("b") * x), {"x": np.ones(6)})
    with pytest.raises(ace.UnsupportedModelError, match=r"'y' does not fit .*'x' \(6,\).*pm.do"):
        score(model)


@pytest.mark.parametrize(
    "declare",
    [
        lambda m, y: pm.Weibull("y", 2, pt.exp(m), observed=y),
        lambda m, y: pm.ExGaussian("y", mu=m, sigma=1, nu=1, observed=y),
        lambda m, y: pm.LogitNormal("y", m, 1, observed=y / 2),
        lambda m, y: pm.ZeroInflatedPoisson("y", 0.7, pt.exp(m), observed=y),
    ],
)
def test_one_placeholder_run_serves_as_well_as_many(declare):
    def value(count):
        with pm.Model() as model:
            declare(pm.Normal("b") * pm.Data("x", np.zeros(count)), np.ones(count))
        return score(model, draws=256).value

    assert value(1) == pytest.approx(value(4), rel=1e-6)


def ab_test(centre=0.0, hierarchical=False):
    with pm.Model(coords={"arm": ["A", "B"]}) as model:
        prior_sd = pm.Data("prior_sd", np.ones(2), dims="arm")
        mean = pm.Normal(
            "mean", pm.Normal("centre") if hierarchical else centre, prior_sd, dims="arm"
        )
        pm.Deterministic("lift", mean[1] - mean[0])
        users = pm.Data("x", [1.0, 1.0], dims="arm")
        pm.Normal("y", mean, users**-0.5, observed=np.zeros(2), dims="arm")
    return model


@pytest.mark.parametrize("hierarchical", [False, True])
def test_a_variable_on_the_runs_is_a_parameter_when_the_loss_is_about_it(hierarchical):
    model, prior = ab_test(hierarchical=hierarchical), np.diag([1.0, 4.0]) + hierarchical
    after, given = (
        np.linalg.inv(np.linalg.inv(prior) + np.diag([3, 8])),
        {"data": {"prior_sd": [1, 2]}},
    )
    assert_agrees(score(model, ace.SEL(["lift"]), [3, 8], **given), after.sum() - 4 * after[0, 1])
    loss = ace.SIL(["mean"]) if hierarchical else "sil"
    assert_agrees(score(model, loss, [3, 8], **given), linear_sil(np.diag([3, 8]) ** 0.5, prior))
    with pytest.raises(ace.UnsupportedModelError, match=r"'mean' is a parameter .* 2 runs"):
        score(model, ace.SEL(["lift"]), [1, 2, 3], data={"prior_sd": 1})


def test_the_arms_of_an_ab_test_keep_their_labels():
    budget = [lambda design: 10 - design["x"].sum()]
    result = ace.optimize(
        {"x": (1, 9)}, ace.SEL(["lift"]), constraints=budget, model=ab_test(), **QUICK
    )
    assert result.to_dataframe()["x"].to_dict() == pytest.approx({"A": 5, "B": 5}, abs=0.3)


def test_a_fitted_variable_that_is_drawn_afresh_is_mentioned():
    draws = np.random.default_rng(0).normal(size=(4000, 3))
    posterior = as_posterior({"centre": draws[:, 0], "mean": draws[:, 1:]})
    with pytest.warns(ace.DesignWarning, match="'mean' has one element for each run.*afresh"):
        estimate = score(ab_test(hierarchical=True), x=[1, 1], posterior=posterior)
    assert_agrees(estimate, -0.5 * np.log(2), 0.05)


def shifted_logp(value, start):
    return pt.switch(value >= start, start - value, -np.inf)


MOVING = {
    "functions": {
        "logp": shifted_logp,
        "random": lambda m, rng, size: m + rng.exponential(size=size),
    },
    "graph": {"dist": lambda m, size: m + pm.LogNormal.dist(size=size)},
}


@pytest.mark.parametrize(
    "loss", ["d", ace.AOptimal(point={"b": 1}), "e", ace.VOptimal(var_names="b")]
)
@pytest.mark.parametrize("form", MOVING)
def test_fisher_information_refuses_a_custom_range_that_moves(form, loss):
    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("b") * pm.Data("x", X), **MOVING[form], observed=X + 9)
    with pytest.raises(ace.UnsupportedModelError, match="range of 'y' moves with 'b'"):
        score(model, loss)


def test_a_decision_with_ties_is_not_swayed_by_the_truth():
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1, shape=2)
        pm.Binomial("y", 2, p[pm.Data("x", [0, 1])], observed=np.zeros(2))

    def wrong(design, draws):
        gap = draws.posterior_mean(lambda d: d["p"][:, 1] - d["p"][:, 0])
        return (gap > 0) != (draws["p"][:, 1] > draws["p"][:, 0])

    grid = (np.arange(400) + 0.5) / 400
    table = stats.binom.pmf(np.arange(3)[:, None], 2, grid) / 400
    better = table @ (np.sign(grid - grid[:, None]) + 1) @ table.T / 2
    assert_agrees(
        score(model, ace.Custom(wrong), [0, 1], draws=16384),
        np.minimum(better, 1 / 9 - better).sum(),
    )
