"""Ranking designs on common draws."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_ace as ace


@cache
def plane():
    with pm.Model() as model:
        x = pm.Data("X", np.zeros((4, 2)))
        pm.Normal("y", x @ pm.Normal("b", shape=2), 1, observed=np.zeros(4))
    return model


@cache
def counts():
    with pm.Model() as model:
        x = pm.Data("x", np.zeros(3))
        pm.Poisson("y", pm.math.exp(pm.Normal("b", 0, 0.5) * x), observed=np.zeros(3))
    return model


def test_classical_designs_of_different_sizes_match_the_closed_form():
    space, columns = {"X": (-1, 1)}, {"X": 2}
    designs = {
        "cube": ace.designs.full_factorial(space, columns=columns),
        "composite": ace.designs.central_composite(space, columns=columns),
        "hypercube": ace.designs.latin_hypercube(space, 5, columns=columns, random_seed=1),
    }
    exact = pd.Series(
        {k: -np.linalg.slogdet(np.eye(2) + d["X"].T @ d["X"])[1] / 2 for k, d in designs.items()}
    ).sort_values()
    table = ace.compare(designs, model=plane(), draws=1024, random_seed=1)
    assert list(table) == ["rank", "loss", "mcse", "diff", "dse"]
    assert table.index.tolist() == exact.index.tolist() and table["rank"].tolist() == [0, 1, 2]
    assert (abs(table["loss"] - exact) < 4 * table["mcse"]).all()
    assert (abs(table["diff"] - (exact - exact.min())) <= 4 * table["dse"]).all()
    for name, design in designs.items():
        alone = ace.evaluate(design, model=plane(), draws=1024, random_seed=1)
        assert alone.value == table.loc[name, "loss"]
        assert np.mean(table.attrs["replicates"][name]) == pytest.approx(alone.value)


def test_a_classical_design_as_a_start_and_all_three_forms():
    space = {"X": (-1, 1)}
    start = ace.designs.latin_hypercube(space, 6, columns={"X": 2}, random_seed=1)
    result = ace.optimize(
        space, "d", start=start, starts=1, cores=1, model=plane(), random_seed=1, progressbar=False
    )
    assert result.design["X"].shape == (6, 2)
    forms = {"start": start, 1: result, (2, "dict"): result.design, 3: result.to_dataframe()}
    table = ace.compare(forms, "d", model=plane(), draws=16, random_seed=1)
    assert table.index.tolist() == [1, (2, "dict"), 3, "start"]
    np.testing.assert_allclose(table[["diff", "dse"]].iloc[:3], 0, atol=1e-12)


@pytest.mark.parametrize("other", [[1, 1, 0.9], [1, 0.5]])
def test_dse_is_the_spread_of_diff_over_seeds(other):
    designs = {"best": {"x": [1, 1, 1.0]}, "other": {"x": other}}
    tables = [
        ace.compare(designs, model=counts(), draws=(512, 128), random_seed=seed)
        for seed in range(30)
    ]
    differences = [t.loc["other", "loss"] - t.loc["best", "loss"] for t in tables]
    claimed = np.sqrt(np.mean([t["dse"].iloc[1] ** 2 for t in tables]))
    assert 0.7 < np.std(differences, ddof=1) / claimed < 1.4


def test_a_singular_design_comes_last():
    designs = {"flat": {"X": np.ones((4, 2))}, "good": {"X": np.eye(2)}}
    with pytest.warns(ace.DesignWarning, match="'flat'.*singular"):
        table = ace.compare(designs, "d", model=plane(), draws=16, random_seed=1)
    assert table.loc["flat", "diff"] == np.inf and table.loc["good", "diff"] == 0


def test_errors_name_the_design():
    with pytest.raises(TypeError, match="map names to designs"):
        ace.compare([{"X": np.eye(2)}], model=plane())
    with pytest.raises(ValueError, match="the design 'wide' has shape"):
        ace.compare({"fine": {"X": np.eye(2)}, "wide": {"X": np.eye(3)}}, model=plane())


def test_an_allocation_that_cannot_be_repeated_keeps_its_ranking():
    with pm.Model(coords={"arm": ["a", "b"]}) as model:
        users = pm.Data("users", [1, 1], dims="arm")
        pm.Binomial("y", users, pm.Beta("rate", 1, 1, dims="arm"), observed=[0, 0], dims="arm")
    designs = {"even": {"users": [5, 5]}, "uneven": {"users": [1, 9]}}
    with pytest.warns(ace.DesignWarning, match="no `runs_to_match`"):
        table = ace.compare(designs, ace.SEL(["rate"]), efficiency=True, model=model, random_seed=1)
    np.testing.assert_allclose(table["loss"], [2 / 42, 1 / 18 + 1 / 66], rtol=0.02)
    assert np.isnan(table.loc["uneven", "runs_to_match"])
