"""Constraints that only a joint move can meet."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import linear_model, search
from scipy import special

import pymc_ace as ace
from pymc_ace.space.indexing import Layout
from pymc_ace.space.parse import read_space
from pymc_ace.space.ties import find_ties

RANGE, FIVE = (-1, 1), ace.Levels([-1, -0.5, 0, 0.5, 1])
SPREADS = {
    "ranges": lambda blocks: -np.array([np.ptp(b) for b in blocks]),
    "sum of variances": lambda blocks: -sum(np.var(b) for b in blocks),
    "widest range": lambda blocks: -max(np.ptp(b) for b in blocks),
    "from the first": lambda blocks: -np.abs(np.concatenate([b - b[0] for b in blocks])),
}


def ties_of(domain, n_runs, constraint):
    space = read_space({"x": domain}, {"x": Layout((n_runs,), 0)}, [lambda d: constraint(d["x"])])
    return space, find_ties(space)


def quadratic(n_runs):
    return linear_model(lambda x: x[:, None] ** np.arange(3), n_runs, 3)


def d_loss(x):
    terms = np.vander(x, 3)
    return -np.linalg.slogdet(terms.T @ terms)[1]


@given(
    st.lists(st.integers(0, 3), min_size=5, max_size=14).map(np.array),
    st.sampled_from([RANGE, FIVE, ace.Integers(0, 9)]),
    st.sampled_from(sorted(SPREADS)),
)
def test_any_blocks_are_found(blocks, domain, spread):
    def constraint(x):
        return SPREADS[spread]([x[blocks == k] for k in np.unique(blocks)])

    space, ties = ties_of(domain, len(blocks), constraint)
    _, kept, expand = ties.reduced(space)
    assert ties.strict and len(kept) == len(np.unique(blocks))
    x = expand(space.random(np.random.default_rng(0))[kept])
    assert constraint(x).min() > -1e-12


@pytest.mark.parametrize(
    "constraint",
    [
        lambda x: 1 - x.sum(),
        lambda x: np.diff(np.sort(x)) - 0.1,
        lambda x: -np.minimum(abs(x[::2]), abs(x[1::2])),
        lambda x: np.diff(np.unique(x)).min() - 0.1,  # which raises where all runs are equal
    ],
)
def test_other_constraints_tie_nothing(constraint):
    assert ties_of(RANGE, 6, constraint)[1] is None


THIRDS = np.repeat([-1, 0, 1], 4)


@pytest.mark.parametrize(
    ("domain", "constraint", "best"),
    [
        (RANGE, lambda x: -np.abs(x[::2] - x[1::2]), THIRDS),
        (FIVE, lambda x: -np.ptp(x.reshape(4, 3), axis=0).max(), THIRDS),
        (RANGE, lambda x: 0.01 - np.ptp(x.reshape(3, 4), axis=1), THIRDS),
        (RANGE, lambda x: 3 - len(np.unique(x)), THIRDS),
        (FIVE, lambda x: np.unique(x, return_counts=True)[1] - 4, THIRDS),
        (RANGE, lambda x: -np.square(x[:3] + x[3:]).sum(), THIRDS[::2]),
        (RANGE, lambda x: -np.ptp(np.diff(x)), np.linspace(-1, 1, 7)),
        (ace.Integers(0, 20), lambda x: -np.abs(np.diff(x, 2)), np.linspace(0, 20, 5)),
        ((0, 1e5), lambda x: -np.ptp(np.diff(x)), np.linspace(0, 1e5, 7)),
    ],
    ids=["pairs", "in turn", "close", "few", "groups", "mirrored", "spaced", "whole", "large"],
)
def test_the_best_tied_design_is_found(domain, constraint, best):
    given = {"constraints": [lambda d: constraint(d["x"])], "model": quadratic(len(best))}
    x = search({"x": domain}, "d", starts=4, **given).design["x"]
    assert np.min(constraint(x)) >= -1e-12
    assert d_loss(x) == pytest.approx(d_loss(best), abs=1e-3)


def test_a_tray_of_equal_runs_gets_the_better_of_two_levels():
    model = linear_model(lambda x: 1 + x[:, None], 120, 1)
    given = {"constraints": [lambda d: -d["x"].std()], "model": model}
    assert (search({"x": ace.Levels([0, 1])}, "d", **given).design["x"] == 1).all()


def test_each_pair_gets_both_treatments_in_the_better_order():
    benefit = np.random.default_rng(0).uniform(1, 2, 20)
    model = linear_model(lambda x: (x * benefit)[:, None], 20, 1)
    crossed = [lambda d: -np.abs(d["x"][::2] + d["x"][1::2] - 1).max()]
    x = search({"x": ace.Levels([0, 1])}, "d", constraints=crossed, model=model).design["x"]
    np.testing.assert_array_equal(x[::2], benefit[::2] > benefit[1::2])


def test_one_factor_is_tied_in_blocks_beside_a_fixed_run():
    rule = [lambda d: -np.ptp(d["x"][:, 0].reshape(2, 2), axis=1)]
    given = {"fixed": {"x": [[0.5, 1]]}, "model": linear_model(lambda x: x, (4, 2), 2)}
    x = search({"x": (0, 1)}, "d", constraints=rule, starts=4, **given).design["x"]
    assert x[0, 0] == x[1, 0] == 0.5 and x[2, 0] == x[3, 0]
    np.testing.assert_allclose(x[1:], [[0.5, 1], [1, 0], [1, 0]], atol=1e-6)


def test_ties_that_cannot_be_met_are_refused():
    rules = [lambda d: -np.ptp(d["x"]), lambda d: d["x"][1] - d["x"][0] - 0.5]
    with pytest.raises(ValueError, match="No design was found that satisfies"):
        search({"x": RANGE}, "d", constraints=rules, model=quadratic(4))


def test_a_session_gives_a_whole_group_its_best_level():
    """The gain has a second, lower peak, which no single run can leave."""
    slopes = np.array([0.2, 1.2, 0.3, 0.1, 0.4, 2.5, 0.2])
    with pm.Model():
        level = pm.Data("level", np.zeros(4, int))
        eta = pm.Normal("b") * pm.Data("slopes", slopes)[level]
        pm.Bernoulli("y", logit_p=eta, observed=np.zeros(4))
        together = [lambda d: -np.ptp(d["level"])]
        session = ace.Sequential(
            {"level": ace.Levels(range(7))}, constraints=together, random_seed=0
        )
    session.observe({"level": [1, 1]}, {"y": [0, 1]})
    b = np.linspace(-6, 6, 601)
    weights = special.softmax(
        -(b**2) / 2 + np.log(special.expit(1.2 * b) * special.expit(-1.2 * b))
    )
    p, k = special.expit(np.outer(slopes, b)), np.arange(5)[:, None, None]
    table = special.binom(4, k) * p**k * (1 - p) ** (4 - k)
    gains = (special.entr(table @ weights) - special.entr(table) @ weights).sum(0)
    assert session.next(4)["level"].tolist() == [gains.argmax()] * 4
