"""A result's summary, run sheet and trace, and `minimize`."""

from dataclasses import replace
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_ace as ace

QUICK = {"starts": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def search(space, model, **options):
    return ace.optimize(space, "d", method=ace.ACE(draws=8), model=model, **QUICK | options)


def line(name="x", runs=6, coords=None, extra=lambda x: 0):
    with pm.Model(coords=coords) as model:
        x = pm.Data(name, np.zeros(runs), dims="well")
        mean = pm.Normal("a") + pm.Normal("b") * x + extra(x)
        pm.Normal("y", mean, 1, observed=np.zeros(runs), dims="well")
    return model


@cache
def ends():
    return search({"x": (-1, 1)}, line(coords={"well": list("ABCDEF")}))


def test_the_summary_counts_replicates():
    lines = repr(ends()).splitlines()
    assert lines[0] == f"Design of 6 runs: {ends().loss}"
    assert lines[1].startswith("Gain over the median starting design: ")
    assert lines[2].startswith("It is at least 100% efficient, by ")
    assert lines[3] == "Search: converged, best of 2 starts, of which 2 agree"
    assert [row.split() for row in lines[4:]] == [["x", "replicates"], ["-1", "3"], ["1", "3"]]
    assert ends().loss.value == pytest.approx(-np.log(36))
    assert "<th>replicates</th>" in ends()._repr_html_()


def test_the_summary_shows_caveats_and_no_unknown_gain():
    result = replace(ends(), gain=np.nan, interrupted=True, warnings=("Mind the gap.",))
    for text in (repr(result), result._repr_html_()):
        assert "interrupted" in text and "Warning: Mind the gap." in text and "Gain" not in text


def test_names_stay_text():
    name = "<b>$x$\x1b[2J"
    result = replace(search({name: (-1, 1)}, line(name)), warnings=("<script>\x07",))
    assert "\x1b" not in repr(result) and "\x07" not in repr(result)
    page = result._repr_html_()
    assert "&lt;b&gt;$x$" in page and "<b>" not in page and "<script>" not in page
    assert list(result.to_dataframe()) == [name]


def test_a_factor_may_be_called_replicates():
    result = search({"replicates": (-1, 1)}, line("replicates"))
    assert repr(result).splitlines()[4].split() == ["replicates", "replicates"]


def test_the_sheet_has_the_models_labels_and_is_a_copy():
    table = ends().to_dataframe()
    pd.testing.assert_index_equal(table.index, pd.Index(list("ABCDEF"), name="well"))
    table["x"] = 7.0
    assert ends().to_dataframe()["x"].tolist() == ends().design["x"].tolist()


def test_labels_of_other_runs_are_not_used():
    result = search({"x": (-1, 1)}, line(coords={"well": list("ABCDEF")}), n_runs=4)
    assert result.to_dataframe().index.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("dims", "columns"), [(("run", "part"), ["p", "q"]), (None, ["X[0]", "X[1]"])]
)
def test_matrix_columns(dims, columns):
    with pm.Model(coords={"part": ["p", "q"]}) as model:
        x = pm.Data("X", np.zeros((3, 2)), dims=dims)
        pm.Normal("y", x @ pm.Normal("b", shape=2), 1, observed=np.zeros(3))
    result = search({"X": (0, [1, 5])}, model)
    assert list(result.to_dataframe()) == columns
    np.testing.assert_array_equal(result.to_dataframe(), result.design["X"])


@pytest.mark.parametrize("as_data", [True, False])
def test_randomising_keeps_blocks_and_fixed_runs(as_data):
    block = np.tile([0, 1], 4)

    def effects(x):
        return (
            pm.Normal("u") * pt.as_tensor([0.0, 1.0])[pm.Data("block", block) if as_data else block]
        )

    result = search({"x": (-1, 1)}, line(runs=8, extra=effects), fixed={"x": [0.25, 0.5]})
    plain, orders = result.to_dataframe(), set()
    for seed in range(20):
        table = result.to_dataframe(randomize=True, random_seed=seed)
        assert table["x"].tolist()[:2] == [0.25, 0.5]
        assert table["block"].tolist() == block.tolist()
        pd.testing.assert_frame_equal(table.sort_index(), plain)
        orders.add(tuple(table.index))
    assert len(orders) > 10
    assert table.equals(result.to_dataframe(randomize=True, random_seed=19))


@pytest.mark.parametrize(
    "extra", [lambda x: pm.Normal("c") * pt.cumsum(x), lambda x: pm.Normal("c") * np.arange(6.0)]
)
def test_runs_whose_order_matters_are_not_shuffled_or_sorted(extra):
    result = search({"x": (-1, 1)}, line(extra=extra))
    with pytest.raises(ValueError, match="order of these runs is part of the design"):
        result.to_dataframe(randomize=True)
    assert [row.split()[0] for row in repr(result).splitlines()[-7:]] == ["well", *"012345"]


def test_arviz_reads_the_trace():
    trace = ends().trace
    assert trace["loss"].dims == ("chain", "draw") and trace.sizes["chain"] == 2
    table = az.summary(trace, kind="stats", round_to=6, skipna=True)
    assert float(table.loc["loss", "mean"]) == pytest.approx(float(trace["loss"].mean()), abs=1e-4)


def bowl(x, draws, rng):
    return ((x - rng.normal(0.5, 0.1, (draws, *x.shape))) ** 2).reshape(draws, -1).sum(1)


@pytest.mark.parametrize("start", [0.0, [0, 0], np.zeros((2, 2))])
def test_minimize_keeps_the_shape_of_its_start(start):
    result = ace.minimize(bowl, start, (-1, 1), **QUICK)
    np.testing.assert_allclose(
        result.design["x"], np.full(np.shape(start), 0.5), atol=0.02, strict=True
    )
    assert abs(result.loss.value - 0.01 * np.size(start)) < 4 * result.loss.mcse + 1e-4
    assert result.to_dataframe().size == np.size(start)
    assert "converged" in repr(result)


def test_minimize_with_a_mean_a_constraint_and_levels():
    def mean(x, draws, rng):
        return bowl(x, draws, rng).mean()

    result = ace.minimize(mean, [0, 0], (-1, 1), constraints=[lambda x: 0.6 - x.sum()], **QUICK)
    np.testing.assert_allclose(result.design["x"], 0.3, atol=0.03)
    assert ace.minimize(bowl, [0], ace.Levels([0, 0.4, 1]), **QUICK).design["x"] == [0.4]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fn": 3}, "`fn` must be a function"),
        ({"fn": lambda x, draws, rng: None}, "`fn` must return"),
        ({"fn": lambda x, draws, rng: "low"}, "`fn` must return"),
        ({"fn": lambda x, draws, rng: np.nan}, "NaN or infinity wherever"),
        ({"start": []}, "`start` is empty"),
        ({"start": [0, 2]}, r"x\[1\] = 2 is outside"),
        ({"starts": 0}, "`starts` must be"),
        ({"cores": 1.5}, "`cores` must be"),
        ({"max_time": -1}, "`max_time` must be"),
        ({"method": "ace"}, "`method` must be"),
        ({"executor": 2}, "`executor` must be"),
        ({"checkpoint": True}, "must be a file name"),
        ({"random_seed": -1}, "`random_seed` must be"),
    ],
)
def test_minimize_names_a_bad_argument(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ace.minimize(**{"fn": bowl, "start": [0, 0], "bounds": (-1, 1)} | QUICK | changes)
