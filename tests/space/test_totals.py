"""Whole numbers, totals, budgets, candidate lists and either/or constraints."""

from itertools import combinations, product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import arms, arms_loss
from reference import linear_model, search

import pymc_ace as ace
from pymc_ace.space.indexing import Layout
from pymc_ace.space.parse import read_space
from pymc_ace.space.totals import onto_simplex


@given(st.integers(0, 10**6), st.integers(2, 7), st.booleans())
def test_every_move_keeps_the_total_and_the_bounds(seed, parts, whole):
    rng = np.random.default_rng(seed)
    lower = rng.integers(0, 5, parts)
    upper = lower + rng.integers(0, 400, parts)
    total = int(rng.integers(max(lower.sum(), 1), upper.sum() + 2)) if upper.sum() else 1
    total = min(total, upper.sum())
    kind = ace.Integers if whole else ace.Simplex
    space = read_space({"n": kind(lower, upper, total=total)}, {"n": Layout((3, parts), 0)})
    x = space.random(rng)
    values = space.nearest(rng.normal(0, 300, (4, space.size)))
    for point in (x, *values, *space.moved(x, 0, values[:, 0])):
        n = space.unpack(point)["n"]
        np.testing.assert_allclose(n.sum(1), total, rtol=1e-12)
        assert ((n >= lower) & (n <= upper)).all() and not (whole and (n % 1).any())


@given(st.integers(0, 10**6))
def test_no_point_of_the_simplex_is_nearer_than_the_projection(seed):
    rng, lower, upper = np.random.default_rng(seed), np.zeros(4), np.array([0.3, 1, 0.5, 0.6])
    x, others = rng.normal(size=4), rng.dirichlet(np.ones(4), 500)
    others = others[(others <= upper).all(1)]
    distance = np.linalg.norm(onto_simplex(x, lower, upper) - x)
    assert distance <= np.linalg.norm(others - x, axis=1).min()


def test_users_are_split_among_three_arms():
    users = search(**arms(), starts=1).design["users"]
    best = min(arms_loss(np.array([6000 - 2 * n, n, n])) for n in range(3000))
    assert users.sum() == 6000 and users.dtype.kind == "i"
    assert arms_loss(users) < 1.003 * best


def separate_means():
    """Mean k is measured x[k] times, so the A loss is the sum of 1 / x."""
    return linear_model(lambda x: pt.diag(pt.sqrt(x + 1e-6)), 4, 4)


@pytest.mark.parametrize("domain", [ace.Integers(1, 1000), (1, 1000)])
def test_a_tight_budget_is_traded_between_coordinates(domain):
    price = np.array([1, 4, 9, 16])
    budget = [lambda design: 1000 - design["x"] @ price]
    no_polish = ace.ACE(polish=False)
    x = search({"x": domain}, "a", model=separate_means(), constraints=budget, method=no_polish)
    assert x.design["x"] @ price <= 1000
    assert (1 / x.design["x"]).sum() < 1.005 * np.sqrt(price).sum() ** 2 / 1000


def test_a_total_over_the_runs_with_a_fixed_part():
    domain = {"x": ace.Simplex(1, total=100)}
    result = search(domain, "a", model=separate_means(), fixed={"x": [40.0]})
    np.testing.assert_allclose(result.design["x"], [40, 20, 20, 20], rtol=1e-3)


@pytest.mark.parametrize("placeholder", [[1, 1], [1.0, 1.0]])
def test_a_count_with_a_plain_range_is_whole(placeholder):
    with pm.Model() as model:
        trials = pm.Data("trials", placeholder)
        pm.Binomial("y", trials, pm.Beta("p", 20, 20), observed=[0, 0])
    loss = ace.Penalized("d", lambda design: design["trials"].sum() / 30.3)
    trials = search({"trials": (0.5, 100)}, loss, model=model).design["trials"]
    assert not (trials % 1).any() and abs(trials.sum() - 30) <= 1


def test_columns_by_label_in_choice_sets():
    with pm.Model(coords={"attribute": ["price", "brand"]}) as model:
        x = pm.Data("x", np.zeros((4, 2, 2)), dims=("set", "option", "attribute"))
        utility = x @ pm.Normal("taste", 0, 0.01, dims="attribute")
        pm.Categorical("y", logit_p=utility, observed=np.zeros(4, int), dims="set")
    domain = {"brand": ace.Levels([0, 1]), "price": ace.Integers(2, 4)}
    x = search({"x": domain}, "d", model=model).design["x"]
    contrasts = x[:, 0] - x[:, 1]
    assert set(x[..., 0].ravel()) == {2, 4} and set(x[..., 1].ravel()) == {0, 1}
    np.testing.assert_array_equal(contrasts.T @ contrasts, [[16, 0], [0, 4]])


ITEMS = np.random.default_rng(0).normal(size=(40, 2))


def register(count):
    return linear_model(lambda x: pt.as_tensor(ITEMS)[x.astype(int)], count, 2)


@pytest.mark.parametrize("budget", [None, 2.4])
def test_different_items_are_picked_from_a_list(budget):
    price = np.linalg.norm(ITEMS, axis=1) ** 2 / 2
    limit = [lambda design: budget - price[design["x"].astype(int)].sum()] if budget else []
    space = {"x": ace.Levels(range(40), replace=False)}
    result = search(space, "d", model=register(3), constraints=limit, starts=3)
    sets = np.array(list(combinations(range(40), 3)))
    rows = ITEMS[sets[price[sets].sum(1) <= (budget or np.inf)]]
    best = -np.log(np.linalg.det(rows.swapaxes(1, 2) @ rows).max())
    assert len(set(result.design["x"])) == 3
    assert best - 1e-6 < result.loss.value < best + (0.04 if budget else 1e-6)


def test_all_of_a_list_may_be_used_and_fixed_items_are_not_picked_again():
    space = {"x": ace.Levels(range(4), replace=False)}
    result = search(space, "d", model=register(4), fixed={"x": [2]})
    assert result.design["x"][0] == 2 and sorted(result.design["x"]) == [0, 1, 2, 3]


SPELLINGS = {
    "product": lambda a, b: -a * b,
    "count": lambda a, b: 1 - (a > 0) * 1 - (b > 0) * 1,
    "minimum": lambda a, b: -np.minimum(a, b),
}


def blending(x, stack=np.column_stack):
    return stack([*(x[:, k] for k in range(4)), x[:, 0] * x[:, 2], x[:, 1] * x[:, 3]])


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_two_either_or_pairs_in_a_mixture(spelling):
    model = linear_model(lambda x: blending(x, lambda v: pt.stack(v, 1)), (6, 4), 6)
    rule = SPELLINGS[spelling]
    pairs = [lambda d: rule(*d["x"].T[:2]), lambda d: rule(*d["x"].T[2:])]
    x = search({"x": ace.Simplex()}, "d", model=model, constraints=pairs).design["x"]
    assert not (x[:, 0] * x[:, 1]).any() and not (x[:, 2] * x[:, 3]).any()
    # The four pure blends and two even ones are the best even without the constraints.
    assert abs(np.linalg.det(blending(x))) ** (2 / 6) > 0.98 * (1 / 16) ** (2 / 6)


def test_either_or_inside_a_box():
    model = linear_model(lambda x: pt.concatenate([x, x**2], 1), (4, 2), 4)
    one = [lambda design: -np.abs(design["x"].prod(1))]
    x = search({"x": (-1, 1)}, "d", model=model, constraints=one).design["x"]
    assert sorted(map(tuple, x)) == [(-1, 0), (0, -1), (0, 1), (1, 0)]


def test_a_cap_on_the_parts_in_a_mixture():
    def terms(x, stack=np.column_stack):
        return stack([x[:, 0], x[:, 1], x[:, 2] + 0.03 * x[:, 0] * x[:, 1] * x[:, 2]])

    model = linear_model(lambda x: terms(x, lambda v: pt.stack(v, 1)), (3, 3), 3)
    space = {"x": ace.Simplex(upper=70, total=100, max_nonzero=2)}
    x = search(space, "d", model=model, starts=2).design["x"]
    grid = np.array([p for p in product(range(0, 71, 10), repeat=3) if sum(p) == 100 and 0 in p])
    best = max(abs(np.linalg.det(terms(np.array(rows)))) for rows in combinations(grid, 3))
    assert (x > 0).sum(1).max() == 2 and np.allclose(x.sum(1), 100)
    assert abs(np.linalg.det(terms(x))) ** (2 / 3) > 0.98 * best ** (2 / 3)


@pytest.mark.parametrize(
    ("domain", "keywords", "message"),
    [
        (ace.Integers(0, 5, total=21), {}, "'x'.*upper ones to 20, and 21 must lie between"),
        (ace.Integers(0.2, 0.8), {}, "'x' hold no whole number"),
        (ace.Simplex(upper=0.4, max_nonzero=2), {}, "'x' has only 2 parts above zero"),
        (ace.Simplex([0.1, 0.1, 0.1, 0], max_nonzero=2), {}, "Raise `max_nonzero`"),
        (ace.Levels(range(3), replace=False), {}, "'x' needs 4 different values.*only 3"),
        (ace.Levels(range(9), replace=False), {"start": {"x": [1, 2, 3, 2]}}, "2 is used twice"),
        (ace.Levels(range(9), replace=False), {"max_distinct": 2}, "needs runs that can repeat"),
        (ace.Integers(0, 9), {"start": {"x": [1, 2, 3, 2.5]}}, "2.5 is not a whole number"),
        (ace.Integers(0, 9, total=9), {"start": {"x": [1, 2, 3, 4]}}, "sums to 10, not 9"),
    ],
)
def test_an_impossible_space_is_refused(domain, keywords, message):
    with pytest.raises(ValueError, match=message):
        search({"x": domain}, "sil", model=separate_means(), **keywords)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ace.Integers(0, 5, total=2.5),
        lambda: ace.Simplex(total=0),
        lambda: ace.Simplex(total=np.nan),
    ],
)
def test_a_total_is_checked_at_once(make):
    with pytest.raises(ValueError, match="total"):
        make()
