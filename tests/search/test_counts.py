"""Settings and their counts, and the bound on a design's efficiency."""

from itertools import combinations, combinations_with_replacement

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import doses
from reference import linear_model, search
from scipy import special

import pymc_ace as ace
from pymc_ace.api.specification import specify
from pymc_ace.search.bound import efficiency_bound

LINE = {"x": (-1, 1)}


def quadratic(n_runs):
    return linear_model(lambda x: x[:, None] ** np.arange(3), n_runs, 3)


def tally(result):
    values, counts = np.unique(result.design["x"].round(3), return_counts=True)
    return dict(zip(values.tolist(), counts.tolist(), strict=True))


@pytest.mark.parametrize(("loss", "counts"), [("d", [400, 400, 400]), ("a", [300, 600, 300])])
def test_many_runs_get_the_known_weights(loss, counts):
    result = search(LINE, loss, model=quadratic(1200))
    assert tally(result) == dict(zip([-1, 0, 1], counts, strict=True))
    assert result.efficiency_bound == pytest.approx(1, abs=1e-5) and result.converged
    assert "at least 100% efficient, by local searches" in repr(result)


def test_a_hundred_doses_become_a_few():
    result = search(**doses(100), method=ace.ACE(max_sweeps=2))
    assert len(np.unique(result.design["dose"])) <= 6
    assert result.loss.value < -2.254 + 2 * result.loss.mcse
    assert result.efficiency_bound is None


def test_counts_without_a_guide():
    def imbalance(design, draws):
        return draws["b"][:, 0] * 0 + ((design["x"] == 1).sum() - 13) ** 2 + design["x"].max()

    result = search({"x": ace.Levels([0, 1, 2])}, ace.Custom(imbalance), model=quadratic(64))
    assert tally(result) == {0: 51, 1: 13}


def test_strata_and_fixed_runs_keep_their_own_counts():
    with pm.Model() as model:
        x, site = pm.Data("x", np.zeros(84)), pm.Data("site", [0] * 44 + [1] * 40)
        mean = pm.Normal("a", shape=2)[site] + pm.Normal("b", shape=2)[site] * x
        pm.Normal("y", mean, observed=np.zeros(84))
    result = search(LINE, "d", model=model, fixed={"x": [1.0] * 4})
    x = result.design["x"]
    assert (x[:4] == 1).all() and (np.abs(x) == 1).all() and x[:44].sum() == x[44:].sum() == 0
    assert result.efficiency_bound == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("n_runs", [6, 48])
def test_a_cap_on_the_different_runs(n_runs):
    with pm.Model() as model:
        x, middle = pm.Data("x", np.zeros(n_runs)), pm.Uniform("middle", -5, 5)
        pm.Bernoulli("y", logit_p=x - middle, observed=np.zeros(n_runs))
    result = search({"x": (-6, 6)}, "d", model=model, max_distinct=2)
    middles, spots = np.linspace(-5, 5, 801)[1::2, None], np.linspace(0, 6, 61)
    pair = sum(special.expit(s - middles) * special.expit(middles - s) for s in (spots, -spots))
    assert len(tally(result)) == 2
    assert result.loss.value < -np.log(n_runs / 2 * pair).mean(0).max() + 0.005


def test_a_cap_counts_fixed_runs_and_needs_no_independence():
    with pm.Model() as model:
        x = pm.Data("x", np.zeros(5))
        pm.Normal(
            "y", (pt.cumsum(x)[:, None] ** [1, 2]) @ pm.Normal("b", shape=2), observed=[0] * 5
        )
    result = search(LINE, "d", model=model, max_distinct=2, fixed={"x": [0.5]})
    assert len(tally(result)) == 2 and result.design["x"][0] == 0.5
    assert result.efficiency_bound is None


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"max_distinct": 2}, "`max_distinct=2`.*cannot identify the 3 parameters"),
        ({"max_distinct": 0}, "`max_distinct` must be a whole number"),
        ({"max_distinct": 3, "fixed": {"x": [-1, 0, 0.5, 1]}}, "4 different fixed runs"),
        ({"max_distinct": 3, "start": {"x": np.linspace(0, 1, 6)}}, "`start`.*`max_distinct`"),
    ],
)
def test_a_cap_that_cannot_be_met(keywords, message):
    with pytest.raises(ValueError, match=message):
        search(LINE, "d", model=quadratic(6), **keywords)


def test_tidying_does_not_merge_what_the_loss_needs():
    result = search(LINE, "d", model=linear_model(lambda x: x[:, None] ** np.arange(6), 6, 6))
    inner = np.sort(np.polynomial.Legendre.basis(5).deriv().roots())
    np.testing.assert_allclose(np.sort(result.design["x"]), [-1, *inner, 1], atol=1e-3)


def scheffe(x):
    return pt.stack(
        [*(x[:, k] for k in range(3)), *(x[:, i] * x[:, j] for i, j in combinations(range(3), 2))],
        1,
    )


CUBE = np.array(np.meshgrid(*[[-1.0, 1]] * 3)).reshape(3, -1).T
LATTICE = np.vstack([np.eye(3), (1 - np.eye(3)) / 2])


def bound_of(x, space, loss, model, **keywords):
    problem = specify({"x": space}, loss, model=model, **keywords).problem(ace.ACE())
    with np.errstate(all="ignore"):
        return efficiency_bound(problem, np.ravel(x).astype(float), np.inf)


@pytest.mark.parametrize(
    ("x", "space", "terms"),
    [
        (CUBE, (-1, 1), lambda x: pt.concatenate([x, x[:, :2] * x[:, 1:]], 1)),
        (LATTICE, ace.Simplex(), scheffe),
    ],
)
def test_the_bound_is_one_at_known_optima(x, space, terms):
    model = linear_model(terms, x.shape, 5 if x is CUBE else 6)
    assert bound_of(x, space, "d", model).efficiency == pytest.approx(1, abs=1e-6)


@settings(max_examples=8)
@given(st.lists(st.floats(-1, 1), min_size=4, max_size=4), st.sampled_from("da"))
def test_the_bound_is_the_true_efficiency_of_a_poor_design(free, loss):
    x = np.array([-0.9, 0.1, 0.7, *free])
    terms = x[:, None] ** np.arange(3)
    information = terms.T @ terms / 7
    true = {
        "d": (np.linalg.det(information) / (4 / 27)) ** (1 / 3),
        "a": 8 / np.trace(np.linalg.inv(information)),
    }[loss]
    assert true - 0.002 < bound_of(x, (-1, 1), loss, quadratic(7)).efficiency <= true + 1e-7


def test_the_bound_is_below_the_efficiency_among_enumerated_bayesian_designs():
    with pm.Model() as model:
        logit = pm.Uniform("a", -2, 2) + pm.Uniform("b", 1, 3) * pm.Data("x", np.zeros(4))
        pm.Bernoulli("y", logit_p=logit, observed=np.zeros(4))
    levels, nodes = np.linspace(-2, 2, 7), (np.arange(40) + 0.5) / 40
    a, b = (part.reshape(-1, 1) for part in np.meshgrid(4 * nodes - 2, 1 + 2 * nodes))

    def loss(x):
        w = special.expit(a + b * x) * special.expit(-a - b * x)
        return -np.log(w.sum(1) * (w @ x**2) - (w @ x) ** 2 + 1e-12).mean()

    designs = np.array(list(combinations_with_replacement(levels, 4)))
    losses = np.array([loss(x) for x in designs])
    for k in np.argsort(losses)[[0, 3, 40]]:
        bound, true = bound_of(designs[k], ace.Levels(levels), "d", model), losses.min() - losses[k]
        assert 0.85 * np.exp(true / 2) < bound.efficiency <= np.exp(true / 2)
        assert bound.method == "a check of all 7 settings"


def test_the_bound_follows_a_limit_on_each_run_but_not_a_budget():
    x, model = [-1, -0.5, 0], quadratic(3)
    each = bound_of(x, (-1, 1), "d", model, constraints=[lambda design: -design["x"]])
    joint = bound_of(x, (-1, 1), "d", model, constraints=[lambda design: -design["x"].sum()])
    assert each.efficiency == pytest.approx(1, abs=1e-6)
    assert joint.efficiency == pytest.approx(0.25, abs=1e-3) and joint.efficiency < 0.25 + 1e-8
    assert "without the limits that join runs" in joint.method


@pytest.mark.parametrize("loss", ["e", ace.Penalized("d", lambda design: design["x"].sum())])
def test_other_losses_have_no_bound(loss):
    assert bound_of([-1, 0, 1], (-1, 1), loss, quadratic(3)) is None


def test_converged_needs_a_second_start_or_a_tight_bound():
    alone, two = (search(LINE, "d", model=quadratic(4), starts=n) for n in (1, 2))
    assert alone.efficiency_bound == pytest.approx((27 / 32) ** (1 / 3), abs=1e-3)
    assert not alone.converged and "More time may help" in repr(alone)
    assert two.converged and "2 agree" in repr(two)


def test_the_derivative_is_drawn_from_a_saved_result(tmp_path):
    result = search(LINE, "d", model=quadratic(3))
    result.save(tmp_path / "design.nc")
    loaded = ace.load(tmp_path / "design.nc")
    assert (loaded.efficiency_bound, repr(loaded)) == (result.efficiency_bound, repr(result))
    x, gain = ace.plot_bound(loaded).lines[1].get_data()
    np.testing.assert_allclose(gain, 4.5 * x**2 * (x**2 - 1), atol=1e-4)


def test_the_derivative_over_a_mixture():
    model = linear_model(lambda x: x, (3, 3), 3)
    ax = ace.plot_bound(search({"x": ace.Simplex()}, "d", model=model))
    gains = ax.collections[0].get_array()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[0]", "x[1]")
    assert gains.max() == pytest.approx(0, abs=1e-6) and gains.min() == pytest.approx(-2, abs=0.01)
    with pytest.raises(ValueError, match="one or two factors"):
        ace.plot_bound(search(LINE, "d", model=model))


@pytest.mark.parametrize("loss", ["d", "a", ace.DOptimal(["b"]), "sil"])
def test_counts_and_screens_agree_with_whole_scores(loss):
    problem = specify(**doses(40) | {"loss": loss}).problem(ace.ACE())
    objective, x = problem.objective(0, 0), np.repeat([-1.0, 0.2, 0.9, 1.5], [10, 20, 9, 1])
    others, design = np.array([[-2.0], [0.0], [0.5]]), {"dose": x}
    apart = objective.losses(x + 1e-12 * np.arange(40))
    runs = objective.candidates(0, np.unique(x)[:, None])
    np.testing.assert_allclose(objective.losses(x), apart, rtol=1e-4)
    counted = objective.sample.by_counts(design, runs, np.array([10, 20, 9, 1]))[0]
    np.testing.assert_allclose(counted, apart, rtol=1e-4)
    whole = [objective.losses(np.r_[other, x[1:]]).mean() for other in others]
    np.testing.assert_allclose(np.diff(objective.screen(x, 0, others)), np.diff(whole), rtol=1e-4)


def test_the_sum_of_each_runs_effect_is_the_change_in_the_loss():
    arguments, method = doses(40), ace.ACE(guide=False)
    problem = specify(**arguments).problem(method)
    x, y = (np.repeat([-0.8, high], 20) for high in (0.7, 1.0))
    designs = {"x": {"dose": x}, "y": {"dose": y}}
    table = ace.compare(designs, model=arguments["model"], draws=2**16, random_seed=1)
    assert problem.scheme.sums_outcomes
    change = problem.monitor.change(x, y).mean()
    assert change == pytest.approx(table["diff"]["y"], abs=0.002 + 3 * table["dse"]["y"])


def test_under_a_budget_the_settings_follow_the_counts():
    model, budget = (
        linear_model(lambda x: x[:, None] ** np.arange(2), 20, 2),
        [lambda d: 3 - d["x"].sum()],
    )
    result = search({"x": (0, 1)}, "d", model=model, constraints=budget, max_distinct=2)
    assert tally(result) == {0: 17, 1: 3}


def test_a_start_shows_where_a_wide_space_is_informative():
    with pm.Model() as model:
        logit = pm.Normal("a") + pm.Normal("b") * pm.Data("x", np.zeros(2))
        pm.Bernoulli("y", logit_p=logit, observed=np.zeros(2))
    loss = ace.DOptimal(point={"a": -4, "b": 2})
    result = search({"x": (0, 2000)}, loss, model=model, start={"x": [1.2, 2.8]})
    np.testing.assert_allclose(np.sort(result.design["x"]), [1.228, 2.772], atol=0.03)


def test_a_narrow_peak_that_the_bound_finds_is_used():
    def terms(x):
        return pt.stack([0 * x + 1, x + 3 * pt.exp(-(((x - 0.3712) / 1e-3) ** 2))], 1)

    result = search({"x": (0, 1)}, "d", model=linear_model(terms, 4, 2))
    assert tally(result) == {0: 2, 0.371: 2}
