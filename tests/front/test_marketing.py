"""A pymc-marketing MMM, against nested Monte Carlo in NumPy on the same draws."""

import media_mix
import numpy as np
import pandas as pd
import pytest

import pymc_ace as ace
from pymc_ace.model.front.dims import lowered

pytest.importorskip("pymc_marketing")


@pytest.fixture(scope="module")
def given():
    mmm = media_mix.model()
    return {
        "model": mmm,
        "posterior": media_mix.made_up_posterior(mmm),
        "data": {"control_data": 0},
    }


def test_lift_tests_are_ranked_with_the_old_weeks_carried_over(given):
    designs = {name: {"channel_data": spend} for name, spend in media_mix.LIFT_TESTS.items()}
    table = ace.compare(designs, random_seed=1, **given)
    for name, spend in media_mix.LIFT_TESTS.items():
        assert table.loss[name] == pytest.approx(
            media_mix.nested(given["posterior"], spend), abs=0.05
        )
    dark = np.zeros((2, 3))
    means = ace.simulate({"channel_data": dark}, draws=4000, random_seed=1, **given)
    wanted = media_mix.sales(given["posterior"], dark).mean(0)
    np.testing.assert_allclose(
        means.prior_predictive["y"].mean(("chain", "draw")), wanted, 0, 0.002
    )


def test_a_spend_plan_keeps_to_its_budget_and_follows_the_old_dates(given, tmp_path):
    space = {"channel_data": ace.Simplex(total=200)}
    result = ace.optimize(space, n_runs=2, starts=1, random_seed=1, progressbar=False, **given)
    sheet = result.to_dataframe()
    np.testing.assert_allclose(sheet[media_mix.CHANNELS].sum(axis=1), 200)
    assert list(sheet.index) == list(media_mix.OLD.date.iloc[-1] + pd.to_timedelta([7, 14], "D"))
    assert set(media_mix.OLD) <= set(sheet.reset_index())
    result.save(tmp_path / "plan.nc")
    again = ace.load(tmp_path / "plan.nc").to_dataframe()
    assert again.to_csv() == sheet.to_csv()


def test_an_adstock_that_asks_a_parameter_for_its_shape_is_lowered():
    from pymc_marketing.mmm import WeibullPDFAdstock

    old = media_mix.model(WeibullPDFAdstock).model
    values = {"adstock_lam": 2.0, "adstock_k": 1.5, "saturation_lam": 3.0, "saturation_beta": 0.2}
    found = [
        model["channel_contribution"].eval(
            {model[name]: np.full(3, value) for name, value in values.items()}, mode="FAST_COMPILE"
        )
        for model in (old, lowered(old))
    ]
    np.testing.assert_allclose(*found)
