"""pandas' and NumPy's types, as labels, levels, coords and columns, and in files."""

import datetime
import io
import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_ace as ace
from pymc_ace.categories import Categories, as_cells
from pymc_ace.results import labels as codec
from pymc_ace.results.compat import upgrade_index
from pymc_ace.results.files import as_json
from pymc_ace.sequential import storage
from pymc_ace.tables.cells import numbers

QUICK = {"starts": 1, "cores": 1, "random_seed": 1, "progressbar": False}
seeded = settings(max_examples=80)

ZONES = [None, "UTC", "Europe/London", "dateutil/America/New_York", "Australia/Lord_Howe", "+05:30"]
steps = st.lists(st.integers(0, 120), min_size=1, max_size=6, unique=True).map(np.array)
units = st.sampled_from(["s", "ms", "us", "ns"])


@st.composite
def times(draw):
    """Hours or days, from just before the clocks go back."""
    step = draw(st.sampled_from(["h", "D"]))
    index = pd.Timestamp("2025-10-25") + pd.to_timedelta(draw(steps), step)
    zone = draw(st.sampled_from(ZONES))
    return (index.tz_localize("UTC").tz_convert(zone) if zone else index).as_unit(draw(units))


@st.composite
def intervals(draw):
    left = draw(steps) * draw(st.sampled_from([1, 0.1]))
    closed = draw(st.sampled_from(["left", "right", "both"]))
    return pd.IntervalIndex.from_arrays(left, left + 2, closed)


def typed(*dtypes):
    return st.builds(lambda k, dtype: pd.Series(k).astype(dtype), steps, st.sampled_from(dtypes))


plain_numbers = typed("Int64", "UInt8", "Float32", "Float64", "int8", "float32", "category", object)
distinct_labels = st.one_of(
    times(),
    times().map(lambda index: pd.Index(index.date).unique()),
    intervals(),
    st.builds(lambda k, unit: pd.to_timedelta(k * 12, "h").as_unit(unit), steps, units),
    st.builds(
        lambda k, f: pd.period_range("2025", periods=121, freq=f)[k], steps, st.sampled_from("MWQ")
    ),
    steps.map(lambda k: pd.Index([datetime.time(n // 6, n % 6) for n in k])),
    steps.map(lambda k: pd.array([f"plot {n}" for n in k], "string")),
    steps.map(lambda k: pd.array(k + 10**17, "Int64")),
).map(pd.Series)
containers = st.sampled_from(
    [list, pd.Index, pd.Categorical, pd.Series.to_numpy, lambda s: list(s.to_numpy()), pd.Series]
)


def through_csv(column):
    return pd.read_csv(io.StringIO(pd.DataFrame({"x": column}).to_csv(index=False)))


def through_json(value):
    return json.loads(as_json(value), object_hook=codec.decode)


@seeded
@given(distinct_labels | plain_numbers, containers, containers)
def test_labels_are_found_whatever_holds_them(column, declared_in, given_in):
    own = Categories.of_column(list(declared_in(column)), is_ordered=False)
    backwards = column[::-1].reset_index(drop=True)
    held = own.encoded(given_in(backwards), "x")
    assert held.tolist() == list(own.numbers[::-1])
    assert len(set(held)) == len(column)
    assert own.decoded(held).tolist() == backwards.tolist()
    assert set(own.encoded(ace.Levels(given_in(column)).values, "x")) == set(held)
    for table in (pd.DataFrame({"x": given_in(backwards)}), through_csv(backwards)):
        assert numbers(table, ["x"], "the design", own).tolist() == held.tolist()


@seeded
@given(distinct_labels | plain_numbers, containers)
def test_labels_come_back_from_a_file_as_they_were(column, container):
    again = through_json(as_cells(container(column)))
    assert again == column.tolist()
    assert list(map(str, again)) == list(map(str, column.tolist()))


@seeded
@given(times())
def test_an_index_of_dates_keeps_its_zone_and_unit(index):
    again = codec.decode_index(through_json(codec.encode_index(index)))
    pd.testing.assert_index_equal(again, index)


def test_an_older_file_with_a_clock_change_opens():
    index = pd.date_range("2025-03-29", periods=3, tz="Europe/Paris")
    saved = {"name": None, "labels": index.astype(str).tolist(), "dates": True}
    assert (codec.decode_index(upgrade_index(saved)) == index).all()


@seeded
@given(plain_numbers, st.data())
def test_a_missing_number_is_named(column, data):
    assert numbers(pd.DataFrame({"x": column}), ["x"], "it").tolist() == column.tolist()
    row = data.draw(st.integers(0, len(column) - 1))
    holed = column.mask(column.index == row)
    with pytest.raises(ValueError, match=f"row {row} is empty"):
        numbers(pd.DataFrame({"x": holed}), ["x"], "it")
    with pytest.raises(ValueError, match="one is missing"):
        ace.Levels(holed)


@pytest.mark.parametrize(
    ("labels", "cell", "place"),
    [
        (["East", "west"], " EAST\u00a0", 0),
        (["Straße", "Weg"], "STRASSE", 0),
        (["mM", "MM", "nM"], " MM", 1),
        (["mM", "MM", "nM"], "mm", None),
        (["a ", " a"], "a", None),
        ([False, True], "TRUE", 1),
        (["2025-01-02", "2025-02-01"], pd.Timestamp("2025-02-01"), 1),
        (list(pd.to_datetime(["2025-01-02", "2025-02-01"])), "01/02/2025", None),
        ([pd.Timestamp("2025-06-01", tz="Europe/Paris")], "2025-06-01", None),
    ],
)
def test_a_label_in_another_form_matches_only_if_just_one_does(labels, cell, place):
    assert Categories.of_indices(labels).position(cell) == place


COORDS = {
    "intervals": pd.interval_range(0, 3),
    "dates": pd.date_range("2025-03-29", periods=3, tz="Europe/Paris"),
    "numpy dates": np.array(["2025-01-01", "2025-01-02", "2025-01-03"], "datetime64[ns]"),
    "months": pd.period_range("2025-01", periods=3, freq="M"),
}


def three_arms(labels):
    """The last arm is the least known."""
    with pm.Model(coords={"kind": labels}) as model:
        arm = pm.Data("arm", np.zeros(2, int), dims="run")
        effect = pm.Normal("effect", 0, np.array([0.1, 0.2, 1]), dims="kind")
        pm.Normal("y", effect[arm], 1, observed=np.zeros(2), dims="run")
    return model


@pytest.mark.parametrize("kind", COORDS)
def test_coords_serve_as_levels_in_sheets_files_and_plots(kind, tmp_path):
    labels = COORDS[kind]
    model, last = three_arms(labels), pd.Index(labels)[2]
    result = ace.optimize({"arm": ace.Levels(labels)}, model=model, **QUICK)
    sheet = result.to_dataframe()
    assert sheet["arm"].tolist() == [last] * 2
    assert str(last) in repr(result)
    result.save(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(ace.load(tmp_path / "result.nc").to_dataframe(), sheet)
    read = through_csv(sheet["arm"]).rename(columns={"x": "arm"})
    drawn = ace.simulate(read, draws=2, model=model)
    assert drawn.constant_data["arm"].values.tolist() == [2, 2]
    assert drawn.prior["effect"].sel(kind=last).equals(drawn.prior["effect"].isel(kind=2))
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = ace.plot_design({"best": result, "sheet": sheet})
    assert [tick.get_text() for tick in ax.get_xticklabels()] == [str(last)]
    pyplot.close(ax.figure)


@pytest.mark.parametrize("kind", ["intervals", "dates"])
def test_a_session_keeps_its_levels_and_its_posteriors_order(kind, tmp_path):
    labels = COORDS[kind]
    model = three_arms(labels)
    values = np.random.default_rng(0).normal([3, 2, 1], 0.1, (1, 400, 3))
    fit = xr.Dataset({"effect": (("chain", "draw", "kind"), values)}, {"kind": labels[::-1]})
    session = ace.Sequential({"arm": ace.Levels(labels)}, posterior=fit, model=model, particles=512)
    session.observe({"arm": labels[:2]}, {"y": pd.array([1, 2], "Int64")})
    session.save(tmp_path / "session.nc")
    again = ace.Sequential.load(tmp_path / "session.nc", model=model)
    assert again.history["arm"].tolist() == list(labels[:2])
    means = again.posterior.posterior["effect"].mean(["chain", "draw"])
    np.testing.assert_allclose(means, [1, 2, 3], atol=0.05)


@pytest.mark.parametrize(
    "labels",
    [
        [("north", 1), ("north", 2)],
        list(pd.interval_range(0, 2)),
        list(pd.date_range("2025-03-30", periods=2, tz="Europe/Paris")),
    ],
    ids=["tuples", "intervals", "zoned dates"],
)
def test_simulated_draws_keep_their_coords(labels):
    with pm.Model(coords={"kind": labels}):
        total = pm.Normal("effect", dims="kind").sum()
        pm.Normal("y", total * pm.Data("x", np.zeros(3)), observed=np.zeros(3))
        index = ace.simulate({"x": [1.0]}, draws=2).prior.indexes["kind"]
    pd.testing.assert_index_equal(index, pd.Index(labels, name="kind", tupleize_cols=False))


def test_labels_match_loosely_in_a_posterior_and_a_dict_of_columns():
    with pm.Model(coords={"part": ["Sand", "Clay"]}) as model:
        x = pm.Data("x", np.zeros((2, 2)), dims=("run", "part"))
        pm.Normal("y", x @ pm.Normal("b", dims="part"), observed=np.zeros(2), dims="run")
    values = np.random.default_rng(0).normal([5, -5], 0.1, (1, 400, 2))
    fit = xr.Dataset({"b": (("chain", "draw", "part"), values)}, {"part": ["clay ", "SAND"]})
    drawn = ace.simulate({"x": np.eye(2)}, posterior=fit, model=model, random_seed=1)
    np.testing.assert_allclose(drawn.prior["b"].mean(["chain", "draw"]), [-5, 5], atol=0.05)
    result = ace.optimize({"x": {"clay": (0, 1), " sand": (7, 7)}}, "d", model=model, **QUICK)
    assert result.design["x"][:, 0].tolist() == [7, 7]


@pytest.mark.parametrize("unit", ["datetime64[ns]", "timedelta64[ns]", "timedelta64[D]"])
def test_a_time_is_never_taken_for_a_number(unit):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("t", np.zeros(2)), observed=np.zeros(2))
    given = np.array([1, 2]).astype(unit)
    with pytest.raises(ValueError, match="must hold only numbers"):
        ace.simulate({"t": given}, model=model)
    with pytest.raises(ValueError, match="not a finite number"):
        ace.simulate(pd.DataFrame({"t": given}), model=model)
    with pytest.raises(ValueError, match="must be numeric"):
        ace.optimize({"t": tuple(given)}, model=model)
    with pytest.raises(ValueError, match="are labels, but the model has none"):
        ace.optimize({"t": ace.Levels(given)}, model=model)


def test_a_spreadsheets_count_of_days_is_not_an_index():
    model = three_arms(COORDS["numpy dates"])
    with pytest.raises(ValueError, match=r"row 1 holds 45659, which is not .* year first"):
        ace.simulate(pd.DataFrame({"arm": ["2025/01/01", 45659]}), model=model)


@seeded
@given(distinct_labels)
def test_a_sessions_arguments_keep_the_labels_that_align_them(labels):
    index = pd.Index(labels)
    series = pd.Series(np.arange(len(index)) / 2, index)
    array = xr.DataArray(series.to_numpy(), {"kind": index.tolist()}, "kind")
    for value in (series, series.to_frame("x"), array):
        again = storage._decoded(through_json(storage._encoded(value)))
        found = again.indexes["kind"] if value is array else again.index
        assert found.tolist() == index.tolist()
        assert np.array_equal(again.to_numpy(), value.to_numpy())
