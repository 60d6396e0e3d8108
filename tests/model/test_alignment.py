"""Labelled values are lined up by label, and whole numbers stay whole."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_ace as ace

CROPS = ["barley", "oats", "rye"]
PLOTS = ["north", "east", "south", "west"]
SOWN = pd.DataFrame(np.arange(12.0).reshape(4, 3), PLOTS, CROPS)
QUICK = {"starts": 1, "cores": 1, "progressbar": False, "random_seed": 1}


@pytest.fixture(scope="module")
def field():
    with pm.Model(coords={"plot": PLOTS, "crop": CROPS}) as model:
        sown = pm.Data("sown", np.ones((4, 3)), dims=("plot", "crop"))
        vigour = pm.Data("vigour", np.ones(3), dims="crop")
        noise = pm.Data("noise", np.ones(4), dims="plot")
        pm.Normal("y", pm.Normal("b") * sown @ vigour, noise, observed=np.zeros(4), dims="plot")
    return model


def as_read(model, design, data=None):
    return ace.simulate(design, data=data, draws=1, model=model).constant_data


@settings(max_examples=8)
@given(st.permutations(PLOTS), st.permutations(CROPS), st.booleans(), st.booleans())
def test_the_order_of_rows_and_columns_does_not_matter(field, plots, crops, turned, as_array):
    table = SOWN.loc[plots, crops]
    values = xr.DataArray(table, dims=("plot", "crop")) if as_array else table
    data = {"vigour": SOWN.loc["west", crops], "noise": SOWN.loc[plots, "rye"]}
    read = as_read(field, {"sown": values.T if turned else values}, data)
    np.testing.assert_array_equal(read["sown"], SOWN)
    np.testing.assert_array_equal(read["vigour"], SOWN.loc["west"])
    np.testing.assert_array_equal(read["noise"], SOWN["rye"])


def test_case_and_spaces_do_not_matter(field):
    table = SOWN[["rye", "barley", "oats"]].set_axis([" Rye", "BARLEY ", "oats"], axis=1)
    np.testing.assert_array_equal(as_read(field, {"sown": table})["sown"], SOWN)


def test_a_label_that_is_lacking_is_named(field):
    with pytest.raises(ValueError, match="'sown' in the design lacks the labels 'oats'"):
        as_read(field, {"sown": SOWN.rename(columns={"oats": "wheat"})})


def test_row_numbers_and_other_runs_go_by_position(field):
    for index in ([7, 3, 9, 1], list("abcd")):
        read = as_read(field, {"sown": SOWN.set_axis(index)})
        np.testing.assert_array_equal(read["sown"], SOWN)


def test_data_follow_the_rows_of_the_design(field):
    noise = pd.Series([1.0, 2, 3, 4], list("abcd"))
    read = as_read(field, {"sown": SOWN.set_axis(list("dacb"))}, {"noise": noise})
    assert read["noise"].to_numpy().tolist() == [4, 1, 3, 2]
    read = as_read(field, {"sown": SOWN[::-1]}, {"noise": SOWN["rye"][::-1].to_numpy()})
    np.testing.assert_array_equal(read["noise"], read["sown"].sel(crop="rye"))


def test_a_point_and_a_sessions_outcomes_are_lined_up():
    with pm.Model(coords={"crop": CROPS, "plot": [0, 1]}):
        rate = pm.math.exp(
            pm.Normal("b", dims="crop") * pm.Data("x", [1.0, 1], dims="plot")[:, None]
        )
        pm.Poisson("y", rate, observed=np.ones((2, 3), int), dims=("plot", "crop"))
        point = {"b": pd.Series({"rye": 2.0, "barley": 0.0, "oats": 0.0})}
        found = ace.evaluate({"x": [1.0]}, ace.AOptimal(["b"], point=point)).value
        assert found == pytest.approx(2 + np.exp(-2))
        session = ace.Sequential({"x": (0, 1)}, particles=512)
    counts = pd.DataFrame({"rye": [5, 6], "oats": [3, 4], "barley": [1, 2]})
    shuffled = pd.DataFrame({"x": [0.5, 1.0]}, [1, 0])
    session.observe(shuffled, {"y": counts.iloc[[1, 0]]})
    session.observe(shuffled.set_axis(["b", "a"]), {"y": counts.set_axis(["a", "b"])})
    assert session.history.to_numpy().tolist() == [[0.5, 2, 4, 6], [1, 1, 3, 5]] * 2
    with pytest.warns(ace.DesignWarning, match="paired with them by position"):
        session.observe(shuffled, {"y": counts})


def test_bounds_are_lined_up_too(field):
    upper = pd.Series({"rye": 3.0, "barley": 1.0, "oats": 2.0})
    result = ace.optimize({"sown": (0, upper)}, "d", data={"noise": 1}, model=field, **QUICK)
    np.testing.assert_allclose(result.design["sown"], [[1, 2, 3]] * 4)


def test_a_series_in_data_repeats_to_any_size():
    with pm.Model():
        x = pm.Data("x", np.zeros(2), dims="run")
        sd = pm.Data("sd", np.ones(2), dims="run")
        pm.Normal("y", pm.Normal("b") * x, sd, observed=np.zeros(2), dims="run")
        data = {"sd": pd.Series([1.0, 0.5, 1.0], [10, 20, 30])}
        result = ace.sample_size({"x": (0, 1)}, "a", target=1 / 10.5, data=data, **QUICK)
    assert result.data["sd"].tolist() == [1, 0.5, 1, 1, 0.5]


@pytest.mark.parametrize("dims", [None, "grade"])
def test_the_categories_of_one_observation_are_one_run(dims):
    with pm.Model(coords={"grade": list("ABC")}):
        weights = pm.math.exp(pm.Normal("b", [1, 0, -1], 0.2) * pm.Data("heat", 1.0))
        pm.Multinomial("y", 20, weights / weights.sum(), observed=[10, 5, 5], dims=dims)
        method = ace.ACE(max_sweeps=1)
        loss = ace.AOptimal(prior_information=True)
        result = ace.optimize({"heat": (0, 2)}, loss, method=method, **QUICK)
        assert len(result.to_dataframe()) == 1
        with pytest.raises(ace.UnsupportedModelError, match="1 run"):
            ace.optimize({"heat": (0, 2)}, loss, n_runs=3, **QUICK)


def arms(placeholder):
    with pm.Model(coords={"arm": ["placebo", "low", "high"]}) as model:
        effect = pm.Normal("effect", dims="arm")[pm.Data("given", [0, 1, 2])]
        visits = pm.Data("visits", placeholder)
        pm.Normal("y", effect, 1 / pm.math.sqrt(visits), observed=np.zeros(3))
    return model


@pytest.mark.parametrize("placeholder", [np.ones(3), np.ones(3, int)])
def test_whole_numbers_reach_costs_constraints_and_losses_as_integers(placeholder):
    price = np.array([0.0, 0.01, 0.02, 0.03])

    def cost(design):
        return price[design["given"]].sum() + price[design["visits"]].sum()

    def variance(design, draws):
        assert draws["given"].dtype == design["visits"].dtype == np.int64
        assert (design["given"] == "high").sum() == (design["given"] == 2).sum()
        return (draws.posterior_sd("effect") ** 2).sum(1)

    space = {"given": ace.Levels(range(3)), "visits": ace.Integers(1, 3)}
    with arms(placeholder):
        loss = ace.Penalized(ace.DOptimal(prior_information=True), cost)
        result = ace.optimize(space, loss, constraints=[lambda d: 0.095 - cost(d)], **QUICK)
        assert result.design["visits"].tolist() == [2, 2, 2]
        found = ace.evaluate(result, ace.Penalized(ace.Custom(variance), cost), draws=256)
    assert found.value == pytest.approx(3 / 3 + 0.09, abs=0.03)


def test_a_range_over_an_integer_placeholder_stays_in_floats():
    def cost(design):
        assert design["visits"].dtype == float
        return 0.01 * (design["visits"] ** -1).sum()

    with arms(np.ones(3, int)):
        result = ace.optimize({"visits": (1, 3)}, ace.Penalized("d", cost), **QUICK)
    assert result.design["visits"].dtype == float


def test_minimize_gives_its_function_integers():
    price = np.array([3.0, 1.0, 2.0])
    rules = [lambda x: price[x].sum() - 3]
    result = ace.minimize(
        lambda x, *_: price[x].sum(), [0, 0], ace.Integers(0, 2), constraints=rules, **QUICK
    )
    assert sorted(price[result.design["x"]]) == [1, 2]
