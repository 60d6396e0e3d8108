"""The comparison with Bambi's own prediction: what it lets through, and what it must stop."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_ace as ace
from pymc_ace.model.read import front
from pymc_ace.model.read.front import bambi_check, formula

bmb = pytest.importorskip("bambi")


def plots(count, seed):
    rng = np.random.default_rng(seed)
    water = rng.uniform(20, 30, count)
    return pd.DataFrame(
        {
            "water": water,
            "field": np.resize(["hill", "marsh", "plain"], count),
            "area": rng.uniform(1, 3, count),
            "crop": water / 2 - 10 + rng.normal(size=count) / 4,
            "sound": rng.integers(1, 9, count),
            "rotten": rng.integers(1, 30, count),
            "eaten": rng.integers(0, 3, count),
            "rows": pd.array(rng.integers(2, 5, count), "Int64"),
            "wetness": pd.cut(water, [20, 23, 27, 30]),
            "sown": pd.Categorical(np.resize(pd.to_datetime(["2025-04-01", "2025-05-01"]), count)),
        }
    )


OLD, NEW = plots(24, 0), plots(5, 1)


def simulate(model, new=NEW, draws=8, **options):
    return ace.simulate(new, draws=draws, model=model, random_seed=1, **options)


@pytest.mark.parametrize(
    ("formulas", "options"),
    [
        (["c(sound, rotten, eaten) ~ water"], {"family": "multinomial"}),
        (["sound ~ water", "psi ~ field"], {"family": "zero_inflated_poisson"}),
        (["constrained(crop, -3, 8) ~ rows + wetness + sown"], {}),
        (["crop ~ hsgp(water, m=4, c=2, by=field)"], {}),
        (["wetness ~ area + (1|field)"], {"family": "sratio"}),
        (["crop ~ field + binary(rows, 4)"], {"priors": {"field": bmb.Prior("Horseshoe")}}),
    ],
)
@pytest.mark.filterwarnings("ignore:Using 'c", "ignore::pymc_ace.DesignWarning")
def test_every_parameter_and_the_likelihood_are_compared(formulas, options, monkeypatch):
    compared, require = {}, bambi_check.require_agreement

    def spy(package, subject, ours, theirs, *slack):
        compared[subject] = np.isfinite(theirs).sum()
        require(package, subject, ours, theirs, *slack)

    monkeypatch.setattr(bambi_check, "require_agreement", spy)
    simulate(bmb.Model(bmb.Formula(*formulas), OLD, **options))
    assert len(compared) == len(formulas) + 1
    assert min(compared.values()) > 2 * len(NEW)


def test_computed_trials_are_those_of_each_new_row():
    model = bmb.Model("c(sound, rotten, eaten) ~ 1", OLD, "dirichlet_multinomial")
    [counts] = simulate(model).prior_predictive.data_vars.values()
    assert (counts.values.sum(-1) == (NEW.sound + NEW.rotten + NEW.eaten).to_numpy()).all()
    model = bmb.Model("p(sound, sound + rotten) ~ area", OLD, "binomial")
    drawn = simulate(model, NEW.assign(sound=0, rotten=[1, 10, 100, 1000, 10_000]), draws=400)
    [counts] = drawn.prior_predictive.data_vars.values()
    np.testing.assert_allclose(counts[0, :, -1] / 10_000, drawn.prior["p"][0, :, -1], atol=0.025)
    assert counts[0, :, 0].max() == 1


def test_an_ordinal_p_is_the_chance_of_each_level():
    drawn = simulate(bmb.Model("wetness ~ area", OLD, "cumulative")).prior.isel(chain=0)
    eta = drawn["area"].values[:, None, None] * NEW.area.to_numpy()[:, None]
    below = stats.logistic.cdf(drawn["threshold"].values[:, None] - eta)
    np.testing.assert_allclose(drawn["p"], np.diff(below, prepend=0, append=1), atol=1e-9)


@pytest.mark.parametrize("wrong", [1, 500])
def test_wrong_trials_are_refused(wrong, monkeypatch):
    monkeypatch.setattr(formula.Columns, "trials", lambda *_: pt.constant(np.array([wrong])))
    model = bmb.Model("p(sound, 12) ~ area", OLD, "binomial")
    with pytest.raises(ace.UnsupportedModelError, match=r"likelihood of 'p\(sound, 12\)' differs"):
        simulate(model)


def test_a_term_that_is_right_on_the_old_rows_only_is_refused(monkeypatch):
    monkeypatch.setitem(formula._REMEMBERING, "Center", lambda x, fit: x - x.mean())
    model = bmb.Model(bmb.Formula("crop ~ area", "sigma ~ center(area)"), OLD)
    with pytest.raises(ace.UnsupportedModelError, match="parameter 'sigma' differs"):
        simulate(model)


def test_runs_in_new_groups_are_compared_too(monkeypatch):
    model, new = bmb.Model("crop ~ (area|field)", OLD), NEW.assign(field=[*"aab", "hill", "plain"])
    with pytest.warns(ace.DesignWarning, match="'a', 'b' was taken for a new group"):
        simulate(model, new)
    monkeypatch.setattr(formula.Columns, "_position", lambda self, n: self._inputs[n].clip(0, 3))
    with pytest.raises(ace.UnsupportedModelError, match="parameter 'mu' differs"):
        simulate(model, new)


@pytest.mark.parametrize(
    "moved",
    ["bambi.backend.PyMCModel.constant_components", "bambi.Model.predict", "bambi.Family"],
)
def test_a_bambi_that_has_moved_something_is_refused_with_its_version(moved, monkeypatch):
    model = bmb.Model("crop ~ area", OLD)
    monkeypatch.delattr(moved)
    with pytest.raises(ace.UnsupportedModelError, match=f"under Bambi {bmb.__version__}"):
        simulate(model)


def test_the_check_is_quiet_and_stays_in_this_process(capfd, recwarn):
    model = bmb.Model("crop ~ area + (1|field)", OLD)
    recwarn.clear()
    simulate(model)
    assert (capfd.readouterr(), recwarn.list) == (("", ""), [])
    check = front.read(model, None)[0].check_new_runs
    assert check is not None
    assert pickle.loads(pickle.dumps(check)) is None


@pytest.fixture(scope="module")
def variational():
    model = bmb.Model("crop ~ water", OLD, priors={"sigma": 0.25})
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        steps = {"n": 300, "obj_optimizer": pm.adam(learning_rate=0.03), "progressbar": False}
        fit = model.fit(inference_method="vi", random_seed=1, **steps)
        return model, fit, fit.sample(200, random_seed=1)


@pytest.mark.parametrize("form", ["fit", "draws", "without mu", "without attrs", "converted"])
def test_a_centred_intercept_is_converted_once(form, variational):
    model, fit, idata = variational
    draws = idata.posterior
    draws = draws.to_dataset() if hasattr(draws, "to_dataset") else draws
    converted = draws.assign(Intercept=draws.Intercept - OLD.water.mean() * draws.water)
    posterior = {
        "fit": fit,
        "draws": idata,
        "without mu": draws[["Intercept", "water"]],
        "without attrs": draws.drop_attrs(),
        "converted": converted.assign_attrs(modeling_interface="bambi"),
    }[form]
    found = simulate(model, OLD[:3], draws=400, posterior=posterior).prior["mu"]
    np.testing.assert_allclose(found.mean(["chain", "draw"]), OLD.water[:3] / 2 - 10, atol=0.4)


def test_a_fit_is_not_converted_where_the_shift_is_small_beside_the_mean():
    model, rng = (
        bmb.Model("crop ~ water", OLD.assign(crop=OLD.crop + 1e8)),
        np.random.default_rng(0),
    )
    dims = ("chain", "draw")
    means = {"Intercept": 1e8, "water": 1, "sigma": 1}
    fit = xr.Dataset({name: (dims, rng.normal(m, 0.01, (1, 60))) for name, m in means.items()})
    fit["mu"] = fit.Intercept + fit.water * xr.DataArray(OLD.water.to_numpy(), dims="__obs__")
    assert front.read(model, fit)[1]["Intercept"].equals(fit.Intercept)


def test_a_saved_session_keeps_the_converted_intercept(variational, tmp_path):
    model, _, draws = variational
    session = ace.Sequential({"water": (20, 30)}, model=model, posterior=draws, particles=512)
    session.save(tmp_path / "session.nc")
    again = ace.Sequential.load(tmp_path / "session.nc", model=model)
    assert float(again.posterior.posterior["Intercept"].mean()) == pytest.approx(-10, abs=2)


def test_a_sheet_keeps_the_types_that_a_refit_needs(tmp_path):
    old = OLD.assign(rows=pd.Categorical(OLD.rows.astype(int), [4, 3, 2, 9]))
    model = bmb.Model("crop ~ rows + wetness + sown", old, priors={"sigma": 1.0})
    space = {name: ace.Levels(old[name].unique()) for name in ("rows", "wetness", "sown")}
    result = ace.optimize(space, "d", n_runs=8, model=model, starts=1, cores=1, random_seed=1)
    result.save(tmp_path / "result.nc")
    again = ace.load(tmp_path / "result.nc")
    both = pd.concat([old, again.to_dataframe()])
    assert all(both[name].dtype == old[name].dtype for name in space)
    assert all(again.design[name].tolist() == result.design[name].tolist() for name in space)
