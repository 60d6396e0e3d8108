"""The classical designs, against published figures, brute force and their defining properties."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from pymc_ace.designs import (
    central_composite,
    fractional_factorial,
    full_factorial,
    latin_hypercube,
    minimally_supported_poisson,
)
from pymc_ace.space import Levels, Simplex

quick = settings(derandomize=True, deadline=None, max_examples=25)
ranges = st.tuples(st.floats(-1e3, 1e3), st.floats(1e-2, 1e3)).map(lambda r: (r[0], r[0] + r[1]))


def cube(n_factors):
    return {"X": ([-1] * n_factors, 1)}


def word_lengths(table):
    """Count by length the sets of columns whose product is constant, by the MacWilliams sum."""
    n_runs, n_factors = table.shape
    total = np.zeros(n_factors + 1)
    for row in table * table[0]:
        total += np.poly(-row)
    return np.rint(total / n_runs).astype(int)


def resolution(table):
    return 1 + np.flatnonzero(word_lengths(table)[1:])[0]


def quadratic_terms(table):
    pairs = itertools.combinations_with_replacement(table.T, 2)
    return np.column_stack([np.ones(len(table)), table, *(a * b for a, b in pairs)])


@pytest.mark.parametrize(
    ("domain", "columns", "expected"),
    [
        ((0, 1), None, [0, 1]),
        ((0, 1), {"X": 1}, [[0], [1]]),
        (([0], 1), None, [[0], [1]]),
        ((0, [1, 2]), None, [[0, 0], [0, 2], [1, 0], [1, 2]]),
        ({"z": (0, 1), "a": (0, 2)}, None, [[0, 0], [0, 2], [1, 0], [1, 2]]),
        ({1: (0, 2), 0: (0, 1)}, {"X": 2}, [[0, 0], [0, 2], [1, 0], [1, 2]]),
        (Levels([5, 3]), {"X": 2}, [[3, 3], [3, 5], [5, 3], [5, 5]]),
        ({"intercept": (1, 1), "x": (0, 2)}, None, [[1, 0], [1, 2]]),
    ],
)
def test_space_forms(domain, columns, expected):
    assert full_factorial({"X": domain}, columns=columns)["X"].tolist() == expected


@pytest.mark.parametrize(
    ("space", "columns", "message"),
    [
        ({}, None, "space must map"),
        ({"mix": Simplex()}, None, "mix is a Simplex"),
        ({"X": {"mix": Simplex()}}, None, r"X\['mix'\] is a Simplex"),
        ({"x": (2, 1)}, None, "x has lower bound 2.0 above"),
        ({"X": (0, [1, np.inf])}, None, r"X\[1\].*finite"),
        ({"x": (0, None)}, None, "x has bounds.*finite"),
        ({"x": [1, 2, 3]}, None, "x needs.*Levels"),
        ({"x": "01"}, None, "x needs"),
        ({"X": ([0, 0], [1, 1, 1])}, None, "X needs"),
        ({"X": (np.zeros((4, 2)), 1)}, None, "same range in every run"),
        ({"X": {"a": ([0, 0], 1)}}, None, "one column"),
        ({"X": {}}, None, "X has no columns"),
        ({"X": {0: (0, 1), 2: (0, 1)}}, None, "without gaps"),
        ({"X": {0: (0, 1), "b": (0, 1)}}, None, "only labels"),
        ({"x": (1, 1)}, None, "can vary"),
        ({"X": (0, 1)}, 3, "columns must map"),
        ({"X": (0, 1)}, {"Y": 2}, r"columns names \['Y'\]"),
        ({"X": (0, 1)}, {"X": 0}, "at least 1"),
        ({"X": (0, 1)}, {"X": 10**12}, "at most 10,000"),
        ({"X": (0, [1, 1])}, {"X": 3}, "3 columns, but space describes 2"),
    ],
)
def test_bad_spaces(space, columns, message):
    with pytest.raises(ValueError, match=message):
        full_factorial(space, columns=columns)


@pytest.mark.parametrize(
    "build",
    [
        lambda: full_factorial(cube(64)),
        lambda: full_factorial(cube(10_000), levels=5),
        lambda: full_factorial(cube(2), levels=np.int64(2**32)),
        lambda: fractional_factorial(cube(26), " ".join("abcdefghijklmnopqrstuvwxyz")),
        lambda: fractional_factorial(cube(50), n_runs=2**40),
        lambda: central_composite(cube(2000)),
        lambda: central_composite(cube(2), center_runs=10**12),
        lambda: latin_hypercube(cube(2), 10**9),
        lambda: minimally_supported_poisson(cube(10_000), [2] * 10_000),
    ],
)
def test_absurd_sizes_are_refused(build):
    with pytest.raises(ValueError, match=r"the limit is|at most"):
        build()


def test_designs_go_into_a_model():
    import pymc as pm

    with pm.Model() as model:
        batch = pm.Data("batch", np.zeros(2, dtype=int))
        dose = pm.Data("dose", np.zeros(2))
        table = pm.Data("X", np.zeros((2, 1)))
    space = {"batch": Levels(range(2)), "dose": Levels([10, 20]), "X": ([0], [0.5])}
    pm.set_data(full_factorial(space), model=model)
    assert (batch + dose + table[:, 0]).eval().tolist() == [10, 10.5, 20, 20.5, 11, 11.5, 21, 21.5]


def test_full_factorial_has_every_combination():
    design = full_factorial({"t": (10, 30), "X": {"a": Levels([1, 8]), "b": (0, 1)}}, levels=3)
    expected = list(itertools.product([10, 20, 30], [1, 8], [0, 0.5, 1]))
    assert_array_equal(np.column_stack([design["t"], design["X"]]), expected)


@pytest.mark.parametrize("levels", [1, 2.5, True, [2, 3]])
def test_full_factorial_bad_levels(levels):
    with pytest.raises(ValueError, match="levels must be a whole number of at least 2"):
        full_factorial(cube(2), levels=levels)


def test_the_two_halves_make_the_full_factorial():
    plus, minus = (fractional_factorial(cube(3), g)["X"] for g in ["a b ab", "a b -ab"])
    assert_array_equal(plus.prod(axis=1), [1] * 4)
    assert_array_equal(minus.prod(axis=1), [-1] * 4)
    assert sorted(map(tuple, [*plus, *minus])) == list(itertools.product([-1, 1], repeat=3))


def test_fraction_uses_the_ends_of_each_factor():
    space = {"x": (0.1, 0.7), "n": Levels([2, 4, 9]), "held": Levels([3]), "z": (5, 6)}
    design = fractional_factorial(space, "AB A B")
    assert {name: values.tolist() for name, values in design.items()} == {
        "x": [0.7, 0.1, 0.1, 0.7],
        "n": [2, 2, 9, 9],
        "held": [3, 3, 3, 3],
        "z": [5, 6, 5, 6],
    }


# For each run count, the most factors that reach each resolution. The numbers are the lengths
# of the best binary linear codes, of which a regular fraction is the dual.
MOST_FACTORS = {
    4: {3: 3},
    8: {4: 4, 3: 7},
    16: {5: 5, 4: 8, 3: 15},
    32: {6: 6, 4: 16, 3: 31},
    64: {7: 7, 5: 8, 4: 32, 3: 33},  # resolution III continues to 63
    128: {8: 8, 6: 9, 5: 11, 4: 20},  # IV continues to 64
    256: {9: 9, 6: 12, 5: 17, 4: 20},  # IV continues to 128
}


@pytest.mark.parametrize(("n_runs", "most"), MOST_FACTORS.items())
def test_fraction_has_the_highest_resolution(n_runs, most):
    for n_factors in range(min(most.values()), max(most.values()) + 1):
        table = fractional_factorial(cube(n_factors), n_runs=n_runs)["X"]
        assert len(np.unique(table, axis=0)) == n_runs
        assert resolution(table) == max(r for r, limit in most.items() if n_factors <= limit)


def test_fraction_has_few_short_words():
    table = fractional_factorial(cube(7), n_runs=32)["X"]
    # Three words in seven letters have at most 14 letters between them, so 4, 5, 5 is the best.
    assert word_lengths(table).tolist() == [1, 0, 0, 0, 1, 2, 0, 0]


def test_the_largest_fraction_is_the_full_factorial():
    assert_array_equal(fractional_factorial(cube(4), n_runs=16)["X"], full_factorial(cube(4))["X"])


@quick
@given(st.integers(1, 7), st.data())
def test_fractions_are_balanced_and_orthogonal(n_base, data):
    n_runs = 2**n_base
    n_factors = data.draw(st.integers(n_base, n_runs - 1))
    table = fractional_factorial(cube(n_factors), n_runs=n_runs)["X"]
    terms = np.column_stack([np.ones(n_runs), table])
    assert_array_equal(terms.T @ terms, n_runs * np.eye(n_factors + 1))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "either generators"),
        ({"generators": "a b ab", "n_runs": 4}, "not both"),
        ({"generators": ["a", "b", "ab"]}, "must be a string"),
        ({"generators": "a b"}, "2 words, but 3 factors"),
        ({"generators": "a b a*b"}, r"generator of X\[2\]"),
        ({"generators": "a b aab"}, "distinct letters"),
        ({"generators": "a b -a"}, r"X\[0\] and X\[2\]"),
        ({"generators": "a b abc"}, r"\['c'\] only in products"),
        ({"n_runs": 2}, "at least 4 runs"),
        ({"n_runs": 6}, "power of two"),
        ({"n_runs": 16}, "at most 8 runs"),
    ],
)
def test_bad_fractions(keywords, message):
    with pytest.raises(ValueError, match=message):
        fractional_factorial(cube(3), **keywords)


def test_the_papers_central_composite():
    axial = 1.2872 * np.eye(3)
    paper = np.vstack([list(itertools.product([-1, 1], repeat=3)), axial, -axial, np.zeros((2, 3))])
    design = central_composite({"X": (-1.2872, 1.2872)}, columns={"X": 3})
    assert_allclose(design["X"], paper, atol=5e-5)


@quick
@given(st.integers(2, 5), st.integers(0, 8))
def test_orthogonal_composite_has_uncorrelated_squares(n_factors, center_runs):
    table = central_composite(cube(n_factors), center_runs=center_runs)["X"]
    assert len(table) == 2**n_factors + 2 * n_factors + center_runs
    assert_allclose(np.corrcoef(table.T**2), np.eye(n_factors), atol=1e-12)


@pytest.mark.parametrize(("n_factors", "generators"), [(2, None), (3, None), (5, "a b c d abcd")])
def test_rotatable_composite_predicts_equally_well_on_a_sphere(n_factors, generators):
    table = central_composite(cube(n_factors), alpha="rotatable", generators=generators)["X"]
    directions = np.random.default_rng(0).normal(size=(10, n_factors))
    sphere = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    variance = ((quadratic_terms(sphere) @ np.linalg.pinv(quadratic_terms(table))) ** 2).sum(axis=1)
    assert_allclose(variance, variance[0])


@pytest.mark.parametrize(
    ("alpha", "expected"), [("face", [0, 4, 8]), (2, [0, 2, 4, 6, 8]), (0.5, [0, 2, 4, 6, 8])]
)
def test_composite_settings(alpha, expected):
    design = central_composite({"x": (0, 8), "z": (0, 1)}, alpha=alpha)
    assert np.unique(design["x"]).tolist() == expected


def test_composite_honours_levels():
    space = {"dial": Levels([0.1, 0.2, 0.3]), "z": (0, 1)}
    assert set(central_composite(space, alpha="face")["dial"]) == {0.1, 0.2, 0.3}
    with pytest.raises(ValueError, match=r"needs dial at 0\.15, 0\.25.*alpha='face'"):
        central_composite(space, alpha=2)


@pytest.mark.parametrize("alpha", ["spherical", 0, -1, np.nan, np.inf, None])
def test_bad_alpha(alpha):
    with pytest.raises(ValueError, match="alpha must be"):
        central_composite(cube(2), alpha=alpha)


@quick
@given(st.lists(ranges, min_size=2, max_size=4), st.floats(0.1, 5))
def test_designs_reach_the_bounds_and_never_pass_them(bounds, alpha):
    space = {"X": dict(enumerate(bounds))}
    for design in [
        full_factorial(space, levels=4),
        fractional_factorial(space, n_runs=2 ** len(bounds)),
        central_composite(space, alpha=alpha),
    ]:
        assert list(zip(design["X"].min(axis=0), design["X"].max(axis=0), strict=True)) == bounds


@settings(quick, max_examples=6)
@given(st.lists(ranges, min_size=1, max_size=4), st.integers(1, 30), st.integers(0, 100))
def test_hypercube_uses_each_cell_once(bounds, n_runs, seed):
    table = latin_hypercube({"X": dict(enumerate(bounds))}, n_runs, random_seed=seed)["X"]
    for column, interval in zip(table.T, bounds, strict=True):
        assert np.histogram(column, n_runs, interval)[0].tolist() == [1] * n_runs


def test_small_hypercube_is_as_good_as_brute_force():
    best = max(pdist(list(enumerate(p))).min() for p in itertools.permutations(range(7)))
    design = latin_hypercube({"x": (0, 7), "z": (0, 700)}, 7, random_seed=0)
    assert pdist(np.column_stack([design["x"], design["z"] / 100])).min() == pytest.approx(best)


def test_hypercube_beats_the_best_of_many_random_ones():
    sampler = qmc.LatinHypercube(4, rng=0)
    rival = max(pdist(sampler.random(80)).min() for _ in range(200))
    table = latin_hypercube({"X": (0, 1)}, 80, columns={"X": 4}, random_seed=0)["X"]
    assert pdist(table).min() > 1.5 * rival


def test_hypercube_follows_its_seed():
    seeds = [1, np.random.default_rng(1), 2]
    first, again, other = (latin_hypercube(cube(3), 10, random_seed=s)["X"] for s in seeds)
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_hypercube_balances_levels_and_avoids_repeats():
    design = latin_hypercube({"a": Levels([1, 2, 50]), "b": Levels([0, 0.5])}, 6, random_seed=0)
    assert sorted(zip(*design.values(), strict=True)) == list(
        itertools.product([1, 2, 50], [0, 0.5])
    )


@pytest.mark.parametrize(("alpha", "gamma"), [(0.5, 0.6), (0.75, 0.455)])
def test_the_papers_poisson_table(alpha, gamma):
    paper = [
        [-gamma, -1, 1, -1, 1],
        [1, gamma, 1, -1, 1],
        [1, -1, -gamma, -1, 1],
        [1, -1, 1, gamma, 1],
        [1, -1, 1, -1, -gamma],
        [1, -1, 1, -1, 1],
    ]
    slopes = (1 + alpha / 2) * np.array([1, -1, 1, -1, 1])
    assert_allclose(minimally_supported_poisson(cube(5), slopes)["X"], paper, atol=5e-4)


def test_poisson_design_matches_a_numerical_search_in_user_units():
    bounds, slopes = [(0, 10), (4, 8)], np.array([0.5, -1])

    def loss(flat):
        table = flat.reshape(3, 2)
        terms = np.column_stack([np.ones(3), table])
        information = terms.T * np.exp(table @ slopes) @ terms
        return -np.log(max(np.linalg.det(information), 1e-12))  # the search meets singular designs

    starts = np.random.default_rng(0).uniform(*np.transpose(bounds * 3), size=(10, 6))
    searched = min(minimize(loss, start, bounds=bounds * 3).fun for start in starts)
    table = minimally_supported_poisson({"X": dict(enumerate(bounds))}, slopes)["X"]
    assert loss(table) == pytest.approx(searched, abs=1e-5)


@quick
@given(ranges, st.sampled_from([-1, 1]))
def test_poisson_design_at_the_edge_of_its_condition(bounds, sign):
    slope = sign * 2 / (bounds[1] - bounds[0])
    low, high = sorted(minimally_supported_poisson({"x": bounds}, slope)["x"])
    assert bounds[0] <= low < high <= bounds[1]
    assert_allclose([low, high], bounds, atol=1e-9)


def test_poisson_design_honours_levels():
    space = {"n": Levels(range(6))}
    assert minimally_supported_poisson(space, [1])["n"].tolist() == [3, 5]
    with pytest.raises(ValueError, match=r"needs n at 2\.5"):
        minimally_supported_poisson(space, [0.8])


@pytest.mark.parametrize(
    ("slopes", "message"),
    [
        ([2, 0.9], r"X\[1\] has slope 0.9 .* gives 1.8"),
        ([0, 2], r"X\[0\] has slope 0 "),
        ([0, 2, 2], "without the intercept"),
        ([2, np.nan], "finite"),
        ({"a": 1}, "slopes must list"),
    ],
)
def test_bad_slopes(slopes, message):
    with pytest.raises(ValueError, match=message):
        minimally_supported_poisson(cube(2), slopes)
