"""A pymc-marketing MMM, against nested Monte Carlo in NumPy on the same draws."""

from itertools import cycle

import media_mix
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_ace as ace

package = pytest.importorskip("pymc_marketing.mmm")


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


PLAN = {"channel_data": media_mix.USUAL * np.array([[2.0], [0.0], [1.0]])}
CONTROLS = {"control_data": 0}


def prior_draws(mmm):
    names = [rv.name for rv in mmm.model.free_RVs]
    quick = {"random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    return pm.sample_prior_predictive(200, model=mmm.model, var_names=names, **quick).prior


def simulated(mmm, plan=PLAN, posterior=None):
    """It is refused unless the set-up finds it equal to what pymc-marketing predicts."""
    given = {"data": CONTROLS, "posterior": posterior or prior_draws(mmm), "random_seed": 1}
    return ace.simulate(plan, draws=8, model=mmm, **given)


def every(kind):
    return [name for name in dir(package) if kind in name and not name.startswith(kind)]


# Each adstock and each saturation comes up once, in pairs.
PAIRS = list(zip(cycle(every("Adstock")), every("Saturation")))


@pytest.mark.parametrize(("adstock", "saturation"), PAIRS)
def test_every_adstock_and_saturation_agrees_with_the_package(adstock, saturation):
    from pymc_extras.prior import Prior

    curve = getattr(package, saturation)()
    if "r" in curve.default_priors:  # a share, which the default prior lets exceed 1
        curve = type(curve)(priors={"r": Prior("Beta", alpha=2, beta=2)})
    mmm = media_mix.model(adstock=getattr(package, adstock)(l_max=4), saturation=curve)
    assert np.isfinite(simulated(mmm).prior_predictive["y"]).all()


def test_a_drifting_baseline_keeps_its_old_scale():
    drift = {"m": 6, "L": None, "eta_lam": 1, "ls_mu": 5, "ls_sigma": 10, "cov_func": None}
    config = {"intercept_tvp_config": drift}
    mmm = media_mix.model(time_varying_intercept=True, model_config=config)
    found = simulated(mmm, {"channel_data": media_mix.USUAL[None]})
    # Scaled over the one new week, it would be 1 in every draw.
    assert found.prior["intercept_latent_process"].std() > 0.01
    assert "'time_index' goes on as a straight line in time: 60" in found.attrs["notes"]


def test_additive_effects_follow_the_new_dates():
    from pymc_marketing.mmm.additive_effect import FourierEffect, LinearTrendEffect

    season = FourierEffect(fourier=package.MonthlyFourier(n_order=1, prefix="monthly"))
    trend = LinearTrendEffect(trend=package.LinearTrend(n_changepoints=2), prefix="growth")
    with pytest.warns(ace.DesignWarning, match="rescales 'growth_t' over the old and new runs"):
        found = simulated(media_mix.model(effects=[season, trend]))
    assert found.constant_data["growth_t"].to_numpy().tolist() == [420, 427, 434]


def test_calibrations_are_old_data():
    mmm = media_mix.model()
    posterior = prior_draws(mmm)
    before = simulated(mmm, posterior=posterior).prior_predictive
    lift = {"channel": ["tv"], "x": 90.0, "delta_x": 30.0, "delta_y": 25.0, "sigma": 5.0}
    mmm.add_lift_test_measurements(pd.DataFrame(lift))
    mmm.add_original_scale_contribution_variable(["channel_contribution"])
    cost = pd.DataFrame({"channel": ["search"], "cost_per_target": 0.4, "sigma": 0.1})
    mmm.add_cost_per_target_calibration(media_mix.OLD, cost)
    after = simulated(mmm, posterior=posterior).prior_predictive
    assert list(after.data_vars) == ["y"]
    np.testing.assert_allclose(after["y"], before["y"])


def test_a_package_that_predicts_otherwise_is_refused(given, monkeypatch):
    kind = type(given["model"])
    usual = kind.sample_posterior_predictive

    def with_other_spend(self, table, **options):
        return usual(self, table.assign(tv=table["tv"].shift(1).fillna(0)), **options)

    monkeypatch.setattr(kind, "sample_posterior_predictive", with_other_spend)
    with pytest.raises(ace.UnsupportedModelError, match="contribution' differs from what pymc-m"):
        ace.simulate(PLAN, **given)
    monkeypatch.setattr(kind, "sample_posterior_predictive", lambda self: None)
    with pytest.raises(ace.UnsupportedModelError, match="could not predict the new weeks"):
        ace.simulate(PLAN, **given)


def test_the_check_leaves_the_model_as_it_was(given):
    mmm = given["model"]
    ace.simulate(PLAN, draws=1, **given)
    assert mmm.idata is None
    assert len(mmm.model.coords["date"]) == len(mmm.model["channel_data"].get_value()) == 60
