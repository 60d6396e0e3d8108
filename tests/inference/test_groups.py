"""Hierarchies, against closed forms and quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hierarchies import X, intercepts, intercepts_covariance, known_groups, unknown_spread
from reference import assert_agrees, linear_sil
from scipy import linalg, special

import pymc_ace as ace
from pymc_ace.api.specification import specify
from pymc_ace.inference.grouped import Grouped

QUICK = {"starts": 1, "cores": 1, "random_seed": 1, "progressbar": False}
G, INDEX = 5, np.repeat(np.arange(5), 3)
RUNS = np.tile(X, G)


def score(model, loss="sil", x=RUNS, draws=256, **keywords):
    return ace.evaluate({"x": x}, loss, model=model, draws=draws, random_seed=1, **keywords)


def correlated(x):
    chol, *_ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))
    u = pt.dot(chol, pm.Normal("z", shape=(2, G))).T
    return u[INDEX, 0] + u[INDEX, 1] * x


def nested(x):
    return pm.Normal("site", shape=G)[INDEX] + pm.Normal("well", shape=15) + pm.Normal("b") * x


def crossed(x):
    return pm.Normal("row", shape=G)[INDEX] + pm.Normal("column", shape=3)[np.arange(15) % 3] * x


# A mean, and its groups' variables, the effects in each, their number, and whether they are linear.
FORMS = {
    "centred": (
        lambda x: pm.Normal("u", pm.Normal("m"), pm.HalfNormal("s"), shape=G)[INDEX] * x,
        "u",
        1,
        G,
        True,
    ),
    "broadcast": (
        lambda x: (pm.Normal("b") * x.reshape((G, 3)) + pm.LogNormal("u", shape=(G, 1))).ravel(),
        "u",
        1,
        G,
        False,
    ),
    "correlated": (correlated, "z", 2, G, True),
    "joint": (
        lambda x: (
            pm.MvNormal("u", pm.Normal("m", shape=2), np.eye(2) + 0.5, shape=(G, 2))[INDEX].sum(1)
            * x
        ),
        "u",
        2,
        G,
        True,
    ),
    "nested": (nested, "site well", 4, G, True),
    "crossed": (crossed, "row", 1, G, True),
    "per run": (lambda x: pm.Normal("u", pm.Normal("b") * x), "u", 1, 15, True),
}


def model_of(mean, response=pm.Normal):
    with pm.Model() as model:
        response("y", mean(pm.Data("x", np.ones(15))), observed=np.zeros(15))
    return model


@pytest.mark.parametrize("form", FORMS)
def test_groups_are_found_however_they_are_written(form):
    mean, names, *shape, is_linear = FORMS[form]
    groups = specify({"x": (-1, 1)}, "sil", model=model_of(mean)).loss.experiment.groups
    assert (sorted(groups.variables), list(groups.by_group.shape)) == (names.split(), shape)
    assert groups.is_linear == is_linear


def test_coefficients_that_every_run_shares_are_no_groups():
    model = model_of(lambda x: (x[:, None] ** np.arange(8)) @ pm.Normal("b", shape=8))
    assert specify({"x": (-1, 1)}, "sil", model=model).loss.experiment.groups is None


@pytest.mark.parametrize("centred", [True, False])
def test_a_linear_mixed_model(centred):
    model, x = intercepts(30, centred), np.tile(X, 30)
    after = intercepts_covariance(30)
    for loss, expected in [
        (ace.SIL(["a", "b"]), 0.5 * np.linalg.slogdet(after[:2, :2])[1]),
        (ace.SIL(["a"]), 0.5 * np.log(after[0, 0])),
        ("sil", 0.5 * np.linalg.slogdet(after)[1]),
        (ace.SEL(["a"]), after[0, 0]),
    ]:
        estimate = score(model, loss, x, 1024)
        assert estimate.estimator == "latent gaussian"
        assert_agrees(estimate, expected)


def test_the_effects_themselves_under_sel_and_a_custom_loss():
    model, x, after = intercepts(30, False), np.tile(X, 30), intercepts_covariance(30)
    assert_agrees(score(model, ace.SEL(["z"]), x, 512), np.trace(after[2:, 2:]), 0.02)

    def squared_error(design, draws):
        return ((draws.posterior_mean("z") - draws["z"]) ** 2).sum(1)

    assert_agrees(score(model, ace.Custom(squared_error), x, 512), np.trace(after[2:, 2:]), 0.04)


@pytest.mark.parametrize("zero_sum", [False, True])
def test_more_runs_in_known_groups(zero_sum):
    """Effects that sum to zero are not independent, and must not be fitted as if they were."""
    (posterior, before), x = known_groups(20, zero_sum), np.tile(X, 20)
    terms = np.column_stack([np.zeros(60), x, np.eye(20).repeat(3, 0)])
    after = np.linalg.inv(np.linalg.inv(before) + terms.T @ terms / 0.25)
    for loss, rows in [("sil", slice(None)), (ace.SIL(["a", "b"]), slice(2))]:
        estimate = score(intercepts(20, True), loss, x, 512, posterior=posterior)
        assert (estimate.estimator == "grouped") != zero_sum
        change = np.linalg.solve(before[rows, rows], after[rows, rows])
        assert_agrees(estimate, 0.5 * np.linalg.slogdet(change)[1], 0.06)


def test_an_unknown_spread():
    keywords, expected = unknown_spread(20)
    assert_agrees(ace.evaluate(**keywords, draws=1024, random_seed=1), expected, 0.02)


def test_a_linear_hierarchy_in_disguise_gives_the_same():
    """The log of a lognormal response is linear, but only quadrature can show that."""
    model = model_of(nested, pm.LogNormal)
    noise = linalg.block_diag(*[np.ones((3, 3))] * G) + 2 * np.eye(15)
    assert_agrees(
        score(model, ace.SIL(["b"]), draws=1024), linear_sil(RUNS[:, None], None, noise), 0.02
    )


def test_the_effects_of_a_hierarchy_in_disguise():
    terms = np.column_stack([np.eye(G).repeat(3, 0), np.eye(15), RUNS])
    after = np.linalg.inv(np.eye(21) + terms.T @ terms)
    bound = specify({"x": (-1, 1)}, ace.SEL(["site"]), model=model_of(nested, pm.LogNormal)).loss
    losses = Grouped(bound.terms[0], 64, 32, 2).sample(256, 0, final=True).losses({"x": RUNS})
    assert losses.mean() == pytest.approx(np.trace(after[:G, :G]), rel=0.03)


def test_crossed_effects():
    with pm.Model() as model:
        row, column = np.divmod(np.arange(40), 4)
        mean = pm.Normal("b") * pm.Data("x", np.ones(40)) + pm.Normal("row", shape=10)[row]
        pm.Normal("y", mean + pm.Normal("column", shape=4)[column], observed=np.zeros(40))
    x, noise = (
        np.sin(np.arange(40)),
        np.eye(40) + (row == row[:, None]) + (column == column[:, None]),
    )
    assert_agrees(score(model, ace.SIL(["b"]), x, 1024), linear_sil(x[:, None], None, noise), 0.02)


def pairs(response):
    with pm.Model() as model:
        effect = pm.Normal("u", 0, 1.2, shape=6).repeat(2)
        response("y", pm.Normal("b", 0, 1.5) * pm.Data("x", np.ones(12)) + effect, np.zeros(12))
    return model


def pair_table(b):
    """(b, outcome): the chances of a pair of runs at -1 and 2, averaged over its effect."""
    u, weights = np.polynomial.hermite_e.hermegauss(40)
    low, high = (
        special.expit(np.multiply.outer([1, -1], b[:, None] * x + 1.2 * u)) for x in (-1, 2)
    )
    return (low[:, None] * high).reshape(4, len(b), -1).dot(weights / weights.sum()).T


def binary(name, logit, observed):
    pm.Bernoulli(name, logit_p=logit, observed=observed)


def test_blocks_of_binary_responses():
    b, weights = np.polynomial.hermite_e.hermegauss(60)
    weights, table, joint = weights / weights.sum(), pair_table(1.5 * b), np.ones((60, 1))
    for _ in range(6):
        joint = (joint[:, :, None] * table[:, None]).reshape(60, -1)
    expected = weights @ special.entr(joint).sum(1) - special.entr(weights @ joint).sum()
    assert_agrees(score(pairs(binary), ace.SIL(["b"]), np.tile([-1, 2], 6)), expected, 0.02)


def test_the_information_in_blocks_of_binary_responses():
    low, middle, high = pair_table(np.array([0.6999, 0.7, 0.7001]))
    expected = -np.log(6 * (((high - low) / 2e-4) ** 2 / middle).sum())
    loss = ace.DOptimal(point={"b": 0.7}, random_effects="u")
    assert score(pairs(binary), loss, np.tile([-1, 2], 6), None).value == pytest.approx(
        expected, abs=0.04
    )


def rounded_badly(name, logit, observed):
    """The logit is as it was, but with the rounding that a removable pole brings."""
    binary(name, (logit + 1e6) - 1e6, observed)


def test_rounding_does_not_inflate_the_information_in_groups():
    loss, design = ace.DOptimal(point={"b": 0.7}, random_effects="u"), np.tile([-1, 2], 6)
    rough, plain = (score(pairs(kind), loss, design, None) for kind in (rounded_badly, binary))
    assert rough.value == pytest.approx(plain.value, abs=0.005)


def test_a_large_error_in_the_log_determinant_is_unreliable_whatever_the_draws():
    with pm.Model() as model:
        slope = pt.exp(pm.Normal("b", 40, 4))
        pm.Normal("y", slope * pm.Data("x", np.ones(2)), observed=np.zeros(2))
    with pytest.warns(ace.DesignWarning, match="`mcse`"):
        found = ace.evaluate({"x": [1.0, 2.0]}, "d", model=model, draws=64, random_seed=1)
    assert found.mcse < 0.01 * abs(found.value) and not found.reliable


def test_a_search_compares_within_groups():
    result = ace.optimize({"x": (-1, 1)}, ace.SIL(["b"]), model=intercepts(6, True, 2), **QUICK)
    np.testing.assert_allclose(np.sort(result.design["x"].reshape(6, 2)), [[-1, 1]] * 6, atol=0.02)
    assert_agrees(result.loss, -0.5 * np.log(1 + 12 / 0.25))


def test_a_thousand_groups_are_within_the_limit():
    estimate = score(intercepts(1000, True), ace.SIL(["a", "b"]), np.tile(X, 1000), 32)
    assert_agrees(estimate, 0.5 * np.linalg.slogdet(intercepts_covariance(1000)[:2, :2])[1])


def split_plot(spread):
    with pm.Model() as model:
        w, x = pm.Data("w", np.zeros(4)), pm.Data("x", np.zeros(8))
        b, plot = pm.Normal("b", 0, 2, shape=3), np.repeat(range(4), 2)
        effect = pm.Normal("plot", 0, spread(), shape=4)
        pm.Normal("y", b[0] + (b[1] * w + effect)[plot] + b[2] * x, observed=np.zeros(8))
    return model


PLOTS = {"w": np.array([-1, -0.5, 1, 1]), "x": np.array([-1, 1, 1, 1, 0, -1, 1, -1])}
TERMS = np.column_stack([np.ones(8), PLOTS["w"].repeat(2), PLOTS["x"]])
BLOCKS = linalg.block_diag(*[np.ones((2, 2))] * 4)
PRECISION = np.linalg.inv(np.eye(8) + 4 * BLOCKS)
INFORMATION = TERMS.T @ PRECISION @ TERMS


@pytest.mark.parametrize("with_prior", [False, True])
def test_a_split_plot_under_d_a_e_and_v(with_prior):
    covariance = np.linalg.inv(INFORMATION + with_prior * np.eye(3) / 4)
    given = {"random_effects": ["plot"], "prior_information": with_prior}
    for loss, expected in [
        (ace.DOptimal(**given), np.linalg.slogdet(covariance)[1]),
        (ace.AOptimal(**given), np.trace(covariance)),
        (ace.EOptimal(**given), np.linalg.eigvalsh(covariance)[-1]),
        (ace.VOptimal(PLOTS, **given), np.trace(TERMS @ covariance @ TERMS.T) / 8),
    ]:
        estimate = ace.evaluate(PLOTS, loss, draws=16, model=split_plot(lambda: 2.0))
        assert estimate.value == pytest.approx(expected, rel=2e-3)


def test_the_spread_of_random_effects_is_a_parameter():
    model, change = split_plot(lambda: pm.HalfNormal("sd")), PRECISION @ (4 * BLOCKS)
    loss = ace.DOptimal(point={"b": 0, "sd": 2}, random_effects="plot")
    expected = -np.log(np.linalg.det(INFORMATION) * np.trace(change @ change) / 2)
    assert ace.evaluate(PLOTS, loss, model=model).value == pytest.approx(expected, abs=1e-3)


def test_a_search_sets_the_whole_plots_apart():
    loss, space = ace.DOptimal(random_effects="plot"), {"w": (-1, 1), "x": (-1, 1)}
    design = ace.optimize(
        space, loss, model=split_plot(lambda: 2.0), **QUICK | {"starts": 2}
    ).design
    np.testing.assert_allclose(np.sort(design["w"]), [-1, -1, 1, 1], atol=1e-3)
    np.testing.assert_allclose(design["x"].reshape(4, 2).prod(1), -1, atol=1e-3)


@pytest.mark.parametrize(
    ("spread", "loss"), [(lambda: 2.0, ace.AOptimal(["b"])), (lambda: pm.HalfNormal("sd"), "d")]
)
def test_an_unnamed_random_effect_is_pointed_out(spread, loss):
    with pytest.warns(ace.DesignWarning) as caught:
        ace.evaluate(PLOTS, loss, draws=16, model=split_plot(spread))
    assert any("random_effects=['plot']" in str(warning.message) for warning in caught)


def test_a_non_centred_effect_is_pointed_out_in_the_error_of_a_search():
    model = model_of(
        lambda x: pm.Normal("b") * x + pm.HalfNormal("s") * pm.Normal("z", shape=G)[INDEX]
    )
    with pytest.raises(ValueError, match=r"random_effects=\['z'\]"):
        ace.optimize({"x": (0, 1)}, "d", model=model, **QUICK)


def test_a_wrong_name_for_a_random_effect():
    with pytest.raises(ValueError, match=r"'block' in `random_effects`.*'b', 'plot'"):
        ace.evaluate(PLOTS, ace.DOptimal(random_effects="block"), model=split_plot(lambda: 2.0))


def test_per_run_variables_are_always_integrated_out():
    estimate = score(model_of(FORMS["per run"][0]), "a", draws=16)
    assert estimate.value == pytest.approx(2 / (RUNS @ RUNS), rel=1e-4)


def test_a_search_in_known_groups():
    (posterior, before), model = known_groups(6), intercepts(6, True)

    def exact(x):
        terms = np.column_stack([np.zeros(18), x, np.eye(6).repeat(3, 0)])
        return -0.5 * np.linalg.slogdet(np.eye(8) + before @ terms.T @ terms / 0.25)[1]

    method = ace.ACE(max_sweeps=1)
    result = ace.optimize({"x": (-1, 1)}, posterior=posterior, model=model, method=method, **QUICK)
    assert exact(result.design["x"]) < exact(np.resize([-1, 1], 18)) + 0.02
    assert_agrees(result.loss, exact(result.design["x"]), 0.05)


def test_two_groups_are_integrated_out_where_nothing_else_will_do():
    """The reference is a mixture over 4,096 Sobol points of the covariance, in NumPy and SciPy."""
    subject = np.array([0, 0, 1, 1])
    with pm.Model() as model:
        chol, *_ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))
        u = pt.dot(chol, pm.Normal("z", shape=(2, 2))).T
        mean = u[subject, 0] + u[subject, 1] * pm.Data("x", np.zeros(4))
        pm.Normal("y", mean, 0.7, observed=np.zeros(4))
    assert_agrees(score(model, x=[-1, 1, 0, 2], draws=2048), -3.584, 0.03)
