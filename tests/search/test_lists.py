"""Exchanges over a list of candidates, by rank-one updates."""

from itertools import combinations, combinations_with_replacement, product

import numpy as np
import pymc as pm
import pytest
from problems import variety_trial
from reference import search

import pymc_ace as ace
from pymc_ace import arrays
from pymc_ace.api.specification import specify

TABLE = np.random.default_rng(3).normal(size=(20, 3))
ROWS = {"row": ace.Levels(range(20))}


def listed_model(kind, n_runs):
    with pm.Model() as model:
        beta = pm.Normal("beta", shape=3)
        pm.Deterministic("ratio", beta[0] / (3 + beta[1] ** 2))
        eta = pm.Data("table", TABLE)[pm.Data("row", np.zeros(n_runs, int))] @ beta
        if kind == "binary":
            pm.Bernoulli("y", logit_p=eta, observed=np.zeros(n_runs))
        else:
            spread = 1 if kind == "linear" else pm.LogNormal("sd", 0, 0.3) * np.exp(eta / 5)
            pm.Normal("y", eta, spread, observed=np.zeros(n_runs))
    return model


@pytest.mark.parametrize("kind", ["binary", "two terms"])
@pytest.mark.parametrize(
    "loss", ["d", "a", "v", "sil", ace.DOptimal(["ratio"]), ace.AOptimal(prior_information=True)]
)
def test_updates_equal_differences_of_whole_scores(kind, loss):
    problem = specify(ROWS, loss, model=listed_model(kind, 8)).problem(ace.ACE(draws=8))
    objective, x = problem.objective(0, 0), np.array([0.0, 0, 0, 1, 2, 3, 4, 5])
    listed = objective.candidates(0, np.arange(20.0)[:, None])
    exchanges = objective.sample.exchanges({"row": x}, listed, room=2**25)
    for runs, destination in [([0, 1], 9), ([4], 17), ([0], 1)]:
        moved = np.tile(x, (20, 1))
        moved[:, runs] = np.arange(20)[:, None]
        whole = [objective.losses(each).mean() - objective.losses(x).mean() for each in moved]
        source = int(x[runs[0]])
        np.testing.assert_allclose(exchanges.changes(source, len(runs)), whole, 1e-5, 1e-6)
        exchanges.move(source, destination, len(runs))
        x = moved[destination]


def criteria(designs):
    """D and A of the linear model, for each row of candidates' numbers."""
    terms = TABLE[np.array(designs)]
    values = np.maximum(np.linalg.eigvalsh(terms.mT @ terms), 1e-12)
    return {"d": -np.log(values).sum(1), "a": (1 / values).sum(1)}


@pytest.mark.parametrize("loss", ["d", "a"])
@pytest.mark.parametrize(("n_runs", "replace"), [(3, True), (5, True), (5, False)])
def test_the_search_finds_the_best_of_all_subsets(loss, n_runs, replace):
    subsets = (combinations_with_replacement if replace else combinations)(range(20), n_runs)
    space = {"row": ace.Levels(range(20), replace=replace)}
    result = search(space, loss, model=listed_model("linear", n_runs), starts=8)
    assert result.loss.value == pytest.approx(criteria(list(subsets))[loss].min())


def test_a_singular_start_is_mended_and_a_fixed_run_stays():
    given = {"start": {"row": [7] * 4}, "fixed": {"row": [7]}, "starts": 1}
    result = search(ROWS, "d", model=listed_model("linear", 4), **given)
    best = criteria([(7, *rest) for rest in product(range(20), repeat=3)])["d"].min()
    assert result.design["row"][0] == 7
    assert result.loss.value == pytest.approx(best, abs=0.05)


def test_forbidden_candidates_and_a_budget_are_respected():
    rules = [lambda d: d["row"] % 3 - 1, lambda d: 30 - d["row"].sum()]
    allowed = [k for k in range(20) if k % 3]
    subsets = [s for s in combinations_with_replacement(allowed, 4) if sum(s) <= 30]
    result = search(ROWS, "d", model=listed_model("linear", 4), constraints=rules, starts=8)
    assert result.loss.value == pytest.approx(criteria(subsets)["d"].min())


def test_many_coefficients_get_the_full_factorial():
    arguments = variety_trial((5, 4, 3), n_runs=60)
    result = search(**arguments, starts=2)
    assert sorted(result.design["plot"]) == list(range(60))


@pytest.mark.parametrize("rank", [40, 30])
def test_large_matrices_factorise_as_small_ones_do(rank):
    rng = np.random.default_rng(0)
    a = arrays.gram(rng.normal(size=(40, 2 * rank, 2)) * (np.arange(40) < rank)[:, None, None])
    floor, b = np.full((40, 2), 1e-6), rng.normal(size=(40, 3, 2))
    factor = arrays.cholesky(a, floor)
    stacked = arrays.cholesky(a[None], floor[None])  # which never goes to LAPACK
    np.testing.assert_allclose(factor, stacked[0], atol=1e-10)
    np.testing.assert_allclose(arrays.solve_lower(factor, b), arrays.solve_lower(stacked, b)[0])
