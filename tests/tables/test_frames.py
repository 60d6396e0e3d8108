"""DataFrames as people have them give the same answers as dicts."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_ace as ace

QUICK = {
    "method": ace.ACE(max_sweeps=1, draws=8),
    "starts": 1,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
}
DESIGN = {"X": np.array([[-1, 0], [1, 1], [0, -1], [1, -1.0]]), "dose": np.array([0, 1, 2, 2.0])}
SPACE = {"X": (-1, 1), "dose": (0, 2)}
PLOTS = {"oven": np.array([-1, 0.5, 1]), "x": np.array([-1, 1, 0.3, -0.6, 1, 0.2])}
PLOT_SPACE = {"oven": (-1, 1), "x": (-1, 1)}
BLOCK = np.repeat([0, 1, 2], 2)


@cache
def regression(labels=("time", "heat")):
    with pm.Model(coords={"factor": labels}) as model:
        x = pm.Data("X", np.zeros((4, 2)), dims=("run", "factor"))
        dose = pm.Data("dose", np.zeros(4), dims="run")
        # These share the matrix's labels, but are not its columns.
        scale = pm.Data("scale", [1.0, 3.0], dims="factor")
        pm.Data("X_new", np.zeros((2, 2)), dims=("new", "factor"))
        mean = x @ (scale * pm.Normal("b", dims="factor")) + pm.Normal("c") * dose
        pm.Normal("y", mean, 1, observed=np.zeros(4), dims="run")
    return model


@cache
def split_plot(index="data"):
    with pm.Model(coords={"batch": ["a", "b", "c"]}) as model:
        oven, x = pm.Data("oven", np.zeros(3), dims="batch"), pm.Data("x", np.zeros(6), dims="run")
        block = pm.Data("block", BLOCK, dims="run") if index == "data" else BLOCK
        heat = pt.repeat(oven, 2) if index == "repeat" else oven[block]
        b = pm.Normal("b", shape=3)
        pm.Normal(
            "y", b[0] * heat + b[1] * x + b[2] * heat * x, 1, observed=np.zeros(6), dims="run"
        )
    return model


def sheet():
    return pd.DataFrame(DESIGN["X"], columns=["time", "heat"]).assign(dose=DESIGN["dose"])


def plot_sheet():
    return pd.DataFrame({"block": BLOCK, "oven": PLOTS["oven"][BLOCK], "x": PLOTS["x"]})


def score(design, model=None, loss="a", **options):
    return ace.evaluate(
        design, loss, model=model or regression(), draws=16, random_seed=1, **options
    ).value


def through_csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv()), **options)


FORMS = {
    "column order": lambda f: f[["dose", "heat", "time"]],
    "extra columns": lambda f: f.assign(who="Ann", y=np.nan, when=pd.Timestamp("2020-01-01")),
    "repeated index": lambda f: f.set_axis(["a", "a", "b", "b"]),
    "factors as index": lambda f: f.set_index(["time", "dose"]),
    "row order": lambda f: f.iloc[[2, 0, 3, 1]],
    "integers": lambda f: f.astype("int8"),
    "nullable": lambda f: f.convert_dtypes(),
    "categories": lambda f: f.astype("category"),
    "text": lambda f: f.map(lambda v: f" {v} ".replace("-", "−")),
    "csv": through_csv,
    "csv index": lambda f: through_csv(f, index_col=0),
    "padded headers": lambda f: f.rename(columns=lambda c: f"\ufeff{c}\xa0"),
    "case and spacing": lambda f: f.rename(columns={"dose": "DOSE", "time": "X [Time]"}),
    "case in the index": lambda f: f.rename(columns=str.title).set_index("Dose"),
    "empty rows": lambda f: f.reindex([0, 7, 1, 2, 3, 8]).assign(note=" "),
    "empty rows in a file": lambda f: pd.read_csv(io.StringIO(f.to_csv() + ",,,\n, ,,\n")),
    "qualified": lambda f: f.rename(columns={"time": "X[time]", "heat": "X[1]"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_scores_as_its_dict(form):
    frame = FORMS[form](sheet())
    before = frame.copy()
    assert score(frame) == pytest.approx(score(DESIGN), rel=1e-9)
    pd.testing.assert_frame_equal(frame, before)


FAULTS = {
    "lacks the column 'heat'": lambda f: f.drop(columns="heat"),
    "lacks the column 'dose'": lambda f: f.drop(columns="dose"),
    "lacks the column 'time', 'heat'": lambda f: f[["dose"]],
    "column 'dose', row 2 is empty": lambda f: f.assign(dose=[0, 1, None, 2]),
    "column 'dose', row 1 is empty": lambda f: f.assign(dose=pd.array([0, None, 1, 2], "Int64")),
    "column 'heat', row 'c' holds 'hot'": lambda f: f.assign(heat=[0, 1, "hot", 1]).set_axis(
        [*"abcd"]
    ),
    r"row 0 \(position 3\) holds inf": lambda f: f.assign(dose=[0, 1, 1, np.inf]).set_axis([0] * 4),
    "row 0 holds Timestamp": lambda f: f.assign(dose=pd.Timestamp("2020-01-01")),
    "decimal=','": lambda f: f.assign(dose="0,5"),
    "'dose' twice": lambda f: pd.concat([f, f[["dose"]]], axis=1),
    "once as 'dose.1'": lambda f: through_csv(pd.concat([f, f[["dose"]] + 1], axis=1)),
    "column 'Dose', but the model's input is 'dose'": lambda f: f.rename(
        columns={"dose": "Dose"}
    ).assign(DOSE=1.0),
    "check the separator": lambda f: through_csv(f, sep=";"),
    "row 4 is marked 'Total'": lambda f: through_csv(pd.concat([f, f.sum().to_frame("Total").T])),
    "no rows": lambda f: f.iloc[:0],
}


@pytest.mark.parametrize("message", FAULTS)
def test_errors_name_column_and_row(message):
    with pytest.raises(ValueError, match=message):
        score(FAULTS[message](sheet()))


def test_numeric_labels_are_not_taken_for_positions():
    model = regression((1, 2))
    labelled = sheet().rename(columns={"time": "X[1]", "heat": "X[2]"})
    assert score(labelled, model) == pytest.approx(score(DESIGN, model))
    with pytest.raises(ValueError, match=r"lacks the column 'X\[2\]'"):
        score(sheet().rename(columns={"time": "X[0]", "heat": "X[1]"}), model)


def test_two_matrices_with_the_same_labels_keep_their_columns_apart():
    with pm.Model(coords={"factor": ["p", "q"]}) as model:
        u, v = (pm.Data(name, np.ones((4, 2)), dims=("run", "factor")) for name in "UV")
        pm.Normal("y", (u + v**2) @ pm.Normal("b", shape=2), 1, observed=np.zeros(4), dims="run")
    result = ace.optimize({"U": (-1, 1)}, "a", data={"V": 0.5}, model=model, **QUICK)
    table = result.to_dataframe()
    assert list(table) == ["U[p]", "U[q]"]
    assert score(table, model, data={"V": 0.5}) == pytest.approx(score(result, model))


@pytest.mark.parametrize("argument", ["start", "fixed"])
def test_a_table_in_a_search(argument):
    def search(design):
        options = {argument: design, "n_runs": 4 if argument == "start" else 6}
        return ace.optimize(SPACE, "a", model=regression(), **options, **QUICK)

    table = through_csv(sheet().convert_dtypes().assign(note="ok").iloc[:, ::-1])
    pd.testing.assert_frame_equal(search(table).to_dataframe(), search(DESIGN).to_dataframe())


def test_a_table_of_settings_to_predict_at():
    at = through_csv(sheet().iloc[:3, ::-1])
    expected = score(DESIGN, loss=ace.VOptimal(at={k: v[:3] for k, v in DESIGN.items()}))
    assert score(DESIGN, loss=ace.VOptimal(at=at)) == pytest.approx(expected)
    with pytest.raises(ValueError, match="`at` lacks the column 'dose'"):
        score(DESIGN, loss=ace.VOptimal(at=at.drop(columns="dose")))


def test_trials_may_be_a_column_of_the_design_but_not_of_at():
    with pm.Model() as model:
        x, n = pm.Data("x", np.zeros(3), dims="run"), pm.Data("n", [1, 1, 1], dims="run")
        pm.Binomial("y", n, logit_p=pm.Normal("b") * x, observed=np.zeros(3, int), dims="run")
    design, grid = {"x": [0.5, 1, 2], "n": [4, 5, 6]}, {"x": [0.1, 0.2, 0.3]}
    expected = score(design, model, ace.VOptimal(at=grid))
    table = pd.DataFrame(design)
    assert score(table, model, ace.VOptimal(at=pd.DataFrame(grid))) == pytest.approx(expected)
    with pytest.raises(ValueError, match="`data` sets 'n' to 9"):
        score(table, model, data={"n": 9})


@pytest.mark.parametrize("index", ["data", "numpy", "repeat"])
def test_a_split_plot_sheet_reads_back(index):
    model = split_plot(index)
    assert score(plot_sheet(), model) == pytest.approx(score(PLOTS, model))
    result = ace.optimize(PLOT_SPACE, "a", model=model, **QUICK)
    table = through_csv(result.to_dataframe(randomize=True, random_seed=1))
    assert table["block"].tolist() == BLOCK.tolist()
    assert score(table, model) == pytest.approx(score(result, model))


@pytest.mark.parametrize("index", ["data", "numpy"])
def test_a_sorted_split_plot_sheet_keeps_its_blocks(index):
    model, table = split_plot(index), plot_sheet().iloc[[4, 0, 2, 1, 5, 3]]
    assert score(table, model) == pytest.approx(score(PLOTS, model))
    first, second = (
        ace.optimize(PLOT_SPACE, "a", start=start, model=model, **QUICK) for start in (table, PLOTS)
    )
    pd.testing.assert_frame_equal(first.to_dataframe(), second.to_dataframe())


def test_a_split_plot_sheet_to_predict_at():
    expected = score(PLOTS, split_plot(), ace.VOptimal(at=PLOTS))
    at = plot_sheet().iloc[::-1]
    assert score(PLOTS, split_plot(), ace.VOptimal(at=at)) == pytest.approx(expected)


@pytest.mark.parametrize("index", ["data", "numpy", "repeat"])
def test_a_forgotten_block_factor_is_not_left_at_its_placeholder(index):
    table, model = plot_sheet().drop(columns="oven"), split_plot(index)
    with pytest.raises(ValueError, match="lacks the column 'oven'"):
        score(table, model)
    assert score(table, model, data={"oven": PLOTS["oven"]}) == pytest.approx(score(PLOTS, model))


def test_a_block_has_one_setting():
    with pytest.raises(ValueError, match="column 'oven', row 3 differs from row 2"):
        score(plot_sheet().assign(oven=[-1, -1, 0.5, 0.6, 1, 1]), split_plot())


@pytest.mark.parametrize("index", ["data", "numpy", "repeat"])
@pytest.mark.parametrize("count", [2, 3])
def test_fixed_rows_fix_their_blocks(index, count):
    def search(fixed):
        return ace.optimize(PLOT_SPACE, "a", fixed=fixed, model=split_plot(index), **QUICK)

    table = search(plot_sheet()[:count]).to_dataframe()
    same = {"oven": PLOTS["oven"][: count - 1], "x": PLOTS["x"][:count]}
    pd.testing.assert_frame_equal(table, search(same).to_dataframe())
    assert table["x"][:count].tolist() == PLOTS["x"][:count].tolist()


def test_fixed_rows_must_be_the_first_blocks():
    with pytest.raises(ValueError, match=r"column 'block' must hold .* \[0, 0\]"):
        ace.optimize(PLOT_SPACE, "a", fixed=plot_sheet()[4:], model=split_plot("numpy"), **QUICK)
    with pytest.raises(ValueError, match=r"column 'block', row 4 has 2\.0, but run 0"):
        ace.optimize(PLOT_SPACE, "a", fixed=plot_sheet()[4:], model=split_plot(), **QUICK)
    with pytest.raises(ValueError, match=r"entries \[2\] of 'oven'"):
        ace.optimize(
            PLOT_SPACE,
            "a",
            fixed=plot_sheet()[4:],
            data={"block": BLOCK[::-1]},
            model=split_plot(),
            **QUICK,
        )


def test_settings_shared_by_all_runs_read_back():
    with pm.Model(coords={"stage": ["early", "late"]}) as model:
        x, gain = pm.Data("x", np.zeros(3), dims="run"), pm.Data("gain", 1.0)
        heat = pm.Data("heat", [1.0, 1.0], dims="stage")
        mean = pm.Normal("b") * gain * x * (heat[0] - heat[1] / 2)
        pm.Normal("y", mean, 1, observed=np.zeros(3), dims="run")
    space = {"x": (0, 1), "gain": (1, 2), "heat": (2, 3)}
    result = ace.optimize(space, "a", model=model, **QUICK)
    table = result.to_dataframe()
    assert list(table) == ["x", "gain", "heat[early]", "heat[late]"]
    assert score(through_csv(table), model) == pytest.approx(score(result, model))
