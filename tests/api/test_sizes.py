"""`sizes=` keeps a study the same study: each is held to the model written at the new size."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from closed_forms import as_posterior
from hypothesis import given
from hypothesis import strategies as st

import pymc_ace as ace
from pymc_ace.model.sizes.layout import Layout, Link

QUIET = {"random_seed": 1, "progressbar": False}


def trial(clinics=6, each=3, form="arrays"):
    """The arms are in blocks."""
    clinic = np.repeat(np.arange(clinics), each)
    arm = 1.0 * (np.arange(clinics) >= clinics / 2)
    coords = {"clinic": [f"c{k}" for k in range(clinics)], "patient": range(len(clinic))}
    with pm.Model(coords=coords if form == "dims" else None) as model:
        if form == "dims":
            clinic = pm.Data("clinic_of", clinic, dims="patient")
            treated = pm.Data("arm", arm, dims="clinic")[clinic]
            u = pm.Normal("u", dims="clinic")
            observed = {"observed": pm.Data("seen", np.zeros(clinics * each)), "dims": "patient"}
        else:
            treated = arm[clinic]
            u = pm.Normal("u", shape=clinics)
            observed = {"observed": np.zeros(clinics * each)}
        pm.Normal("y", pm.Normal("a") + pm.Normal("effect") * treated + u[clinic], **observed)
    return model


def crossed(subjects=4, items=4):
    subject, item = np.divmod(np.arange(subjects * items), items)
    with pm.Model() as model:
        mean = pm.Normal("u", shape=subjects)[subject] + pm.Normal("w", shape=items)[item]
        mean += (pm.Normal("effect") + pm.Normal("v", shape=subjects)[subject]) * (
            (subject + item) % 2
        )
        pm.Normal("y", mean, observed=np.zeros(len(item)))
    return model


def nested(schools=2, direct=True):
    pupil_class = np.repeat(np.arange(3 * schools), 2)
    class_school = np.arange(3 * schools) // 3
    with pm.Model() as model:
        school = pm.Normal("school", shape=schools)
        if direct:
            level = (
                school[class_school[pupil_class]] + pm.Normal("c", shape=3 * schools)[pupil_class]
            )
        else:
            level = pm.Normal("c", school[class_school], shape=3 * schools)[pupil_class]
        treated = class_school[pupil_class] % 2
        pm.Normal("y", level + pm.Normal("effect") * treated, observed=0.0 * treated)
    return model


def matrix(subjects=4):
    with pm.Model() as model:
        slope = pm.Normal("effect") + pm.ZeroSumNormal("u", shape=subjects)[:, None]
        pm.Normal("y", slope * np.array([-1.0, 0, 2]), observed=np.zeros((subjects, 3)))
    return model


def wrapped(count=6):
    with pm.Model() as model:
        mean = pm.Normal("effect") * (np.arange(count) % 2)
        pm.Censored("y", pm.Normal.dist(mean), lower=None, upper=50, observed=np.zeros(count))
    return model


def information(model, **keywords):
    """The log determinant of the posterior precision, which any change in the layout would move."""
    effects = ace.DOptimal(random_effects=[], prior_information=True)
    return ace.evaluate({}, effects, model=model, draws=64, **keywords, **QUIET)


@pytest.mark.parametrize(
    ("small", "sizes", "written"),
    [
        (trial, {"u": 10}, lambda: trial(10)),
        (trial, {"u": 4}, lambda: trial(4)),
        (trial, {"y": 30}, lambda: trial(6, 5)),
        (trial, {"y": 16, "u": 8}, lambda: trial(8, 2)),
        (lambda: trial(form="dims"), {"clinic": 10}, lambda: trial(10)),
        (lambda: trial(form="dims"), {"patient": 12}, lambda: trial(6, 2)),
        (crossed, {"u": 6}, lambda: crossed(6, 4)),
        (crossed, {"w": 6, "v": 2}, lambda: crossed(2, 6)),
        (nested, {"school": 4}, lambda: nested(4)),
        (lambda: nested(direct=False), {"school": 4}, lambda: nested(4, direct=False)),
        (matrix, {"u": 7}, lambda: matrix(7)),
        (wrapped, {"y": 10}, lambda: wrapped(10)),
    ],
)
def test_a_resized_study_is_the_one_written_at_that_size(small, sizes, written):
    resized = information(small(), sizes=sizes)
    assert resized.value == pytest.approx(information(written()).value, abs=0.02)
    assert "resized" in resized.notes[0]


def test_the_model_is_left_alone_and_new_groups_get_labels():
    model = trial(form="dims")
    simulated = ace.simulate(sizes={"clinic": 8}, draws=2, model=model)
    assert simulated.prior["clinic"].values.tolist()[5:] == ["c5", "c1 (2)", "c4 (2)"]
    assert simulated.constant_data["arm"].sum() == 4
    assert len(model.coords["clinic"]) == 6 and model["arm"].get_value().shape == (6,)


def test_a_design_and_a_space_take_precedence():
    model = trial(form="dims")
    arms = np.r_[np.ones(7), np.zeros(3)]
    simulated = ace.simulate({"arm": arms}, sizes={"clinic": 10}, draws=2, model=model)
    np.testing.assert_array_equal(simulated.constant_data["arm"], arms)
    loss = ace.AOptimal(["effect"], random_effects=["u"])
    given = {"model": model, "starts": 1, **QUIET}
    result = ace.optimize({"arm": ace.Levels([0, 1])}, loss, sizes={"clinic": 8}, **given)
    assert result.design["arm"].sum() == 4
    again = ace.evaluate(result, loss, model=model, **QUIET)
    assert again.value == pytest.approx((1 + 1 / 3) / 2)


def test_a_size_that_the_design_overrules_is_warned_of():
    with pytest.warns(ace.DesignWarning, match="size of 'y' is 3, .* not the 12 in `sizes`"):
        found = ace.evaluate({"t": [1, 1, 2]}, "a", sizes={"y": 12}, model=weekly(True), **QUIET)
    assert found.value == pytest.approx(1 / 6)


def test_a_pattern_in_data_is_repeated_along_the_runs_by_any_name():
    given = {"target": 0.021, "data": {"t": [-2, 2]}, "model": weekly(True), **QUIET}
    assert ace.sample_size({}, "a", along="y", **given).size == 12  # the variance is 1 / (4 n)
    with pytest.raises(ValueError, match="leave 'y' out of `sizes`"):
        ace.sample_size({}, "a", sizes={"y": 30}, **given)


def test_a_size_that_data_fixes_cannot_be_varied():
    loss = ace.AOptimal(["effect"], random_effects=["u"])
    given = {"data": {"arm": [0, 1] * 3}, "model": trial(form="dims"), **QUIET}
    with pytest.raises(ValueError, match="`data` fixes the size of 'clinic'"):
        ace.sample_size({}, loss, target=0.1, along="clinic", **given)


@pytest.mark.parametrize("clinics", [4, 8])
def test_beside_a_posterior_old_groups_keep_their_effects_and_new_ones_have_the_prior(clinics):
    rng = np.random.default_rng(0)
    a, effect, *u = rng.normal(size=(8, 4000))
    known = as_posterior(a=0.01 * a, effect=effect, u=0.01 * np.transpose(u))
    given = {"posterior": known, "model": trial(), "draws": 256, **QUIET}
    table = ace.summary(var_names=["effect"], sizes={"u": clinics}, **given)
    precision = 1 + 3 * min(clinics, 6) / 2 + max(clinics - 6, 0) / 2 / (1 + 1 / 3)
    assert table["sd_after"].item() == pytest.approx(precision**-0.5, rel=0.04)


def weekly(as_data, dates=False):
    coords = {"week": pd.date_range("2025-01-06", periods=8, freq="W")} if dates else None
    x = np.cos(np.arange(8)) if dates else np.arange(8.0)
    dims = "week" if dates else None
    with pm.Model(coords=coords) as model:
        t = pm.Data("t", x, dims=dims) if as_data else x
        pm.Normal("y", pm.Normal("effect") * t, observed=np.zeros(8), dims=dims)
    return model


def test_a_trend_takes_its_new_values_from_data():
    t = np.arange(12.0)
    found = ace.evaluate({}, "a", sizes={"y": 12}, data={"t": t}, model=weekly(True), **QUIET)
    assert found.value == pytest.approx(1 / (t @ t))


def indicators():
    with pm.Model() as model:
        mean = np.eye(3).repeat(2, 0) @ pm.Normal("u", shape=3)
        pm.Normal("y", mean, observed=np.zeros(6))
    return model


def counts():
    with pm.Model() as model:
        pm.Binomial("y", pm.Data("n", [10, 10]), pm.Beta("rate", 1, 1), observed=[0, 0])
    return model


def matches():
    with pm.Model() as model:
        u = pm.Normal("u", shape=3)
        pm.Normal("y", u[np.array([0, 1, 2, 0])] - u[np.array([1, 2, 0, 2])], observed=np.zeros(4))
    return model


@pytest.mark.parametrize(
    ("build", "sizes", "message"),
    [
        (lambda: weekly(True), {"y": 12}, "'t' is a trend.*`data=`"),
        (lambda: weekly(False), {"y": 12}, "A NumPy array in 'y' is a trend.*pm.Data"),
        (lambda: weekly(True, dates=True), {"week": 12}, "'t' is a trend or a date"),
        (indicators, {"u": 5}, "'u' cannot be resized: no runs belong to it"),
        (matches, {"u": 5}, "several of the groups"),
        (trial, {"site": 5}, "'site' is neither a dimension.*'u'"),
        (counts, {"n": 40}, "could mean two things"),
        (trial, {"u": 0}, "whole number"),
        (crossed, {"u": 6, "v": 8}, "contradict"),
    ],
)
def test_a_size_that_is_not_clear_is_refused(build, sizes, message):
    with pytest.raises(ValueError, match=message):
        ace.simulate(sizes=sizes, model=build())


@given(st.lists(st.integers(0, 3), min_size=1, max_size=30), st.integers(1, 90))
def test_each_kind_of_group_keeps_its_share_and_its_runs(kinds, size):
    kinds = np.array(kinds)
    group = np.repeat(np.arange(len(kinds)), 1 + kinds)
    sources = {"group": np.arange(len(kinds)), "run": np.arange(len(group))}
    before = Layout(sources, [Link("g", "run", "group", group)], {})
    after = before.resized("group", size)
    new_kinds = kinds[after.sources["group"]]
    shares = np.bincount(kinds, minlength=4) * size / len(kinds)
    assert np.abs(np.bincount(new_kinds, minlength=4) - shares).max() < 1
    np.testing.assert_array_equal(np.bincount(after.links[0].index), 1 + new_kinds)


def visits(patient, month):
    with pm.Model() as model:
        own = pm.Normal("u", shape=4)[pm.Data("patient", patient)]
        mean = own + pm.Normal("effect") * pm.Data("month", month)
        pm.Normal("y", mean, observed=np.zeros(len(patient)))
    return model


@pytest.mark.parametrize(("by_group", "by_run"), [(np.repeat, np.tile), (np.tile, np.repeat)])
def test_new_values_for_more_runs_are_laid_out_as_the_old_ones_were(by_group, by_run):
    model = visits(by_group(np.arange(4), 3), by_run([0.0, 6, 12], 4))
    months = by_run([0.0, 3, 6, 9, 12], 4)
    runs = ace.simulate(sizes={"y": 20}, data={"month": months}, model=model).constant_data
    np.testing.assert_array_equal(runs["patient"], by_group(np.arange(4), 5))


def wide_visits():
    with pm.Model(coords={"patient": range(4), "visit": range(3)}) as model:
        month = pm.Data("month", [0.0, 6, 12], dims="visit")
        mean = pm.Normal("u", dims="patient")[:, None] + pm.Normal("effect") * month
        pm.Normal("y", mean, observed=np.zeros((4, 3)), dims=("patient", "visit"))
    return model


@pytest.mark.filterwarnings("error::pymc_ace.DesignWarning")
def test_repeating_what_may_be_the_times_of_visits_is_warned_of():
    long = visits(np.repeat(np.arange(4), 3), np.tile([0.0, 6, 12], 4))
    for model, sizes in ((long, {"y": 20}), (wide_visits(), {"visit": 5})):
        with pytest.warns(ace.DesignWarning, match="'month' runs in even steps"):
            ace.simulate(sizes=sizes, model=model)
        assert ace.simulate(sizes={"u": 8}, model=model).prior["u"].shape[-1] == 8
