"""Labels for index inputs, from the space to the run sheet and back."""

import io
from itertools import permutations

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_ace as ace
from pymc_ace.categories import Categories

SITES = ["west", "=1+1", "<b>$x$"]
QUICK = {"starts": 1, "cores": 1, "random_seed": 1, "progressbar": False}


def sites_model(labels=SITES):
    with pm.Model(coords={"place": labels}) as model:
        site, dose = pm.Data("site", np.zeros(3, int)), pm.Data("dose", np.zeros(3))
        level = 0.5 * pm.Normal("z", 0, [1, 2, 4], dims="place")
        pm.Normal("y", level[site] * dose, 1, observed=np.zeros(3))
    return model


@pytest.fixture(scope="module")
def result():
    space = {"site": ace.Levels(SITES), "dose": (0, 1)}
    rules = [lambda design: (design["site"] == "west").sum() - 1]
    return ace.optimize(space, constraints=rules, model=sites_model(), **QUICK)


def test_the_sheet_has_labels_and_the_design_has_indices(result):
    assert sorted(result.to_dataframe().site) == sorted(SITES)
    assert [SITES[k] for k in result.design["site"]] == list(result.to_dataframe().site)
    assert sorted(result.to_dataframe(randomize=True).site) == sorted(SITES)
    assert result.loss.value == pytest.approx(-np.log(1.25 * 2 * 5) / 2, abs=0.01)


def test_labels_stay_text(result):
    assert "=1+1" in repr(result)
    assert "&lt;b&gt;$x$" in result._repr_html_()
    sheet = result.to_dataframe()
    for designs in (result, sheet, {"ours": result, "own": {"site": SITES, "dose": [0, 0, 1]}}):
        ax = ace.plot_design(designs)
        assert {t.get_text() for t in ax.get_xticklabels()} == {"west", "=1+1", r"<b>\$x\$"}
    space = {"site": ace.Levels(SITES), "dose": (0, 1)}
    ax = ace.plot_profile(result, ("site", 0), space=space, model=sites_model())
    assert ax.get_xticklabels()[1].get_text() == "=1+1"


def test_labels_are_saved_and_read_back(result, tmp_path):
    result.save(tmp_path / "result.nc")
    sheet = ace.load(tmp_path / "result.nc").to_dataframe()
    pd.testing.assert_frame_equal(sheet, result.to_dataframe())
    guarded = sheet.to_csv().replace("=", "'=").replace("west", " west ")
    forms = {"result": result, "file": pd.read_csv(io.StringIO(guarded)), "dict": dict(sheet)}
    assert ace.compare(forms, model=sites_model(), draws=256)["diff"].max() < 1e-12


def test_indices_in_the_space_stay_indices_in_the_sheet():
    space = {"site": ace.Levels([0, 2])}
    result = ace.optimize(space, data={"dose": 1}, model=sites_model(), **QUICK)
    assert set(result.to_dataframe().site) <= {0, 2}


def test_fixed_runs_and_costs_take_labels():
    loss = ace.Penalized("sil", lambda design: 9.0 * np.isin(design["site"], SITES[1:]).sum())
    fixed = pd.DataFrame({"site": ["=1+1"]})
    result = ace.optimize(
        {"site": ace.Levels(SITES)},
        loss,
        data={"dose": 1},
        fixed=fixed,
        model=sites_model(),
        **QUICK,
    )
    assert result.to_dataframe().to_dict("list") == {
        "site": ["=1+1", "west", "west"],
        "dose": [1] * 3,
    }


@pytest.mark.parametrize("form", [dict, pd.DataFrame])
def test_an_unknown_label_lists_the_known_ones(form):
    with pytest.raises(ValueError, match="'east', which is not one of its labels: 'west', '=1"):
        ace.evaluate(form({"site": ["east"], "dose": [1]}), model=sites_model())


def test_an_input_without_labels_says_where_they_come_from():
    with pytest.raises(ValueError, match=r"'dose' are labels.*coords"):
        ace.optimize({"dose": ace.Levels(["low", "high"])}, model=sites_model())


def test_labels_that_a_file_turned_into_numbers():
    model, by_index = sites_model(["1", "2", "3"]), {"site": [2, 0], "dose": [1, 1]}
    forms = {"indices": by_index, "file": pd.DataFrame(by_index | {"site": [3, 1]})}
    assert ace.compare(forms, model=model, draws=256)["diff"].max() < 1e-12
    with pytest.warns(ace.DesignWarning, match="could be labels"):
        ace.evaluate(pd.DataFrame({"site": [1, 2], "dose": [1, 1]}), model=model, draws=64)


@given(st.lists(st.text("01.-=' aé", min_size=1, max_size=3), min_size=1, max_size=6, unique=True))
def test_any_labels_come_back_as_they_were(labels):
    own = Categories.of_column(labels, False)
    numbers = own.encoded(labels, "x")
    assert own.decoded(numbers).tolist() == labels
    np.testing.assert_array_equal(own.encoded(numbers, "x"), numbers)


def test_a_classical_design_takes_labels():
    design = ace.designs.full_factorial({"site": ace.Levels(SITES), "dose": (0, 1)})
    assert design["site"].tolist() == [site for site in SITES for _ in range(2)]
    loss = ace.evaluate(design, model=sites_model(), random_seed=1)
    assert loss.value == pytest.approx(-np.log(1.25 * 2 * 5) / 2, abs=0.01)


def test_an_accent_may_be_written_apart_from_its_letter():
    for known, typed in permutations(["Z\u00fcrich", "Zu\u0308rich"]):
        assert Categories(("Bern", known), (0, 1)).encoded([typed], "'site'").tolist() == [1]
