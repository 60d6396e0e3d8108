"""What the plots draw."""

import io
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_ace as ace

SPACE = {"X": (-1, 1)}
CUBE = {"X": np.array([[-1, -1], [-1, 1], [1, -1], [1, 1], [1, 1.0]])}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@cache
def model():
    with pm.Model(coords={"factor": ["time", "heat"]}) as model:
        x = pm.Data("X", np.zeros((5, 2)), dims=("run", "factor"))
        pm.Normal("y", x @ pm.Normal("b", shape=2), 1, observed=np.zeros(5), dims="run")
    return model


@cache
def result():
    return ace.optimize(
        SPACE, "d", starts=3, cores=1, model=model(), random_seed=1, progressbar=False
    )


def rendered(ax):
    with plt.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture := io.StringIO(), format="svg")
    return picture.getvalue()


def profile(design=CUBE, coordinate=("X", 4, "heat"), **options):
    options = {"space": SPACE, "loss": "d", "model": model(), "random_seed": 1} | options
    return ace.plot_profile(design, coordinate, **options)


def test_replicates_are_counted():
    ax = plt.subplots()[1]
    assert ace.plot_design(CUBE, ax=ax) is ax
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), CUBE["X"][:4])
    assert [(text.get_text(), tuple(text.xy)) for text in ax.texts] == [("×2", (1, 1))]
    alone = ace.plot_design(CUBE, var_names="X[0]")
    assert [text.get_text() for text in alone.texts] == ["×2", "×3"]


def test_all_forms_overlay_under_the_models_names():
    table = pd.read_csv(io.StringIO(result().to_dataframe().assign(who="Ann").to_csv()))
    ax = ace.plot_design({"dict": result().design, "result": result(), "sheet": table})
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "heat")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["dict", "result", "sheet"]
    for markers in ax.collections[1:]:
        np.testing.assert_allclose(markers.get_offsets(), ax.collections[0].get_offsets())
    assert ace.plot_design(table).get_xlabel() == "time"
    assert ace.plot_design(result(), var_names=["X"]).get_ylabel() == "heat"


def test_three_factors_make_a_grid():
    design = {"a": [0, 1], "b": [2, 3], "c": [4, 5]}
    axes = plt.subplots(3, 3)[1]
    assert ace.plot_design(design, ax=axes) is axes
    np.testing.assert_array_equal(axes[2, 1].collections[0].get_offsets(), [[2, 4], [3, 5]])
    with pytest.raises(ValueError, match="3 × 3 array"):
        ace.plot_design(design, ax=axes[0, 0])


@pytest.mark.parametrize(
    ("design", "names", "message"),
    [
        (CUBE, ["z"], "'z' in `var_names`"),
        ({"a": [1, 2], "b": [1, 2, 3]}, None, "differ in length"),
        ({"a": [1, np.nan]}, None, "'a' must hold a finite number"),
        ({"one": {"a": [1]}, "two": {"b": [1]}}, None, "no factor to draw"),
        ({"X": np.zeros((2, 11))}, None, "too many"),
        ([1, 2], None, "must be a Result"),
    ],
)
def test_designs_that_cannot_be_drawn(design, names, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ace.plot_design(design, var_names=names)
    assert not plt.get_fignums()


def test_names_stay_text():
    name, design = r"_$\nonsense{$", {"$a$": [0, 1], "b\x1b": [0, 1]}
    picture = rendered(ace.plot_design({name: design}))
    assert name in picture and ">$a$<" in picture and "\x1b" not in picture
    table = ace.compare({name: CUBE}, "d", model=model(), draws=16, random_seed=1)
    assert name in rendered(ace.plot_compare(table))


def test_the_trace_has_every_start():
    ax = ace.plot_trace(result())
    for line, row in zip(ax.lines, result().trace["loss"].to_numpy(), strict=True):
        np.testing.assert_array_equal(line.get_ydata(), row[~np.isnan(row)])
    assert len(ax.lines) == 3 and ax.get_ylabel() == "D loss"


def test_boxes_follow_the_tables_rows():
    designs = {"half": {"X": CUBE["X"] / 20}, "cube": {"X": CUBE["X"] / 10}}
    table = ace.compare(designs, model=model(), draws=(128, 64), random_seed=1)
    for rows in (table, table.iloc[::-1], table.loc[["half"]]):
        ax = ace.plot_compare(rows)
        assert [label.get_text() for label in ax.get_yticklabels()] == list(rows.index)
        means = [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "D"]
        np.testing.assert_allclose(means, rows["loss"])
        assert len(ax.patches) == len(rows)
    with pytest.raises(ValueError, match="lacks the replicate estimates"):
        ace.plot_compare(pd.read_csv(io.StringIO(table.to_csv())))


def test_exact_and_infinite_losses_need_no_box():
    designs = {"cube": CUBE, "flat": {"X": np.ones((2, 2))}}
    with pytest.warns(ace.DesignWarning, match="singular"):
        table = ace.compare(designs, ace.DOptimal(point={"b": [0, 0]}), model=model())
    ax = ace.plot_compare(table)
    assert not ax.patches and "infinite loss" in rendered(ax)


def test_the_profile_is_the_loss():
    lines = {line.get_label(): line for line in profile().lines}
    for label, tolerance in (("estimates", 1e-6), ("emulator", 1e-3)):
        heat, losses = lines[label].get_data()
        np.testing.assert_allclose(losses, -np.log(20 + 4 * heat**2), atol=tolerance)
        assert (heat[0], heat[-1]) == (-1, 1)
    assert lines["current setting"].get_xdata()[0] == 1


def test_a_profile_over_levels_has_no_curve():
    sheet = pd.DataFrame(CUBE["X"], columns=["time", "heat"])
    ax = profile(sheet, ("X", -1, 0), space={"X": ace.Levels([-1, 0, 1])})
    assert ax.get_xlabel() == "X[4, time]" and ax.lines[0].get_xdata().tolist() == [-1, 0, 1]
    assert "emulator" not in [line.get_label() for line in ax.lines]


def test_a_singular_setting_does_not_flatten_the_profile():
    ax = profile({"X": [[1, 0.5], [1, -1]]}, ("X", 1, 1), loss="a")
    lines = {line.get_label(): line for line in ax.lines}
    assert np.isclose(lines["off the scale or invalid"].get_xdata(), 0.5).any()
    assert ax.get_ylim()[1] < 1000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coordinate": ("Z", 0)}, "must begin with an input in `space`"),
        ({"coordinate": "X"}, r"must look like \('X', 0, 0\)"),
        ({"coordinate": ("X", 5, 0)}, "from 0 to 4"),
        ({"coordinate": ("X", 0, "cold")}, "one of 'time', 'heat'"),
        ({"space": {"X": (0, 1)}}, "In the design, .* outside its bounds"),
    ],
)
def test_profiles_that_cannot_be_drawn(options, message):
    with pytest.raises(ValueError, match=message):
        profile(**options)
