"""A follow-up to dated runs, against closed forms and against PyMC on old and new runs together."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.tensor.signal import convolve1d
from reference import as_posterior, linear_sil

import pymc_ace as ace

pytestmark = pytest.mark.filterwarnings("ignore:.*own runs only")

OLD = np.linspace(1, 4, 12)
NEW = np.array([0.0, 1.0, 0.5])
MONTHS = pd.date_range("2024-07-01", periods=12, freq="MS")
WEEKS = pd.date_range("2025-03-03", periods=14, freq="W-MON")


def standard_draws(count=2000):
    z = np.random.default_rng(0).standard_normal(count)
    return (z - z.mean()) / z.std()


def pinned(**values):
    """A posterior with next to no spread."""
    rng = np.random.default_rng(0)
    draws = {
        name: value + 1e-6 * rng.standard_normal((400, *np.shape(value)))
        for name, value in values.items()
    }
    return as_posterior(draws)


def decaying(x):
    start = pt.zeros((), "float64")
    return pytensor.scan(lambda new, old: new + old / 2, x, start, return_updates=False)


def by_matrix(x):
    lag = pt.arange(x.shape[0])[:, None] - pt.arange(x.shape[0])
    return pt.dot(pt.where(lag < 0, 0, 0.7 ** abs(lag)), x)


EFFECTS = {
    "lag": (lambda x: x + pt.concatenate([[0.0], x[:-1]]), [1, 1]),
    "set": (lambda x: pt.inc_subtensor(x[2:], x[:-2]), [1, 0, 1]),
    "convolution": (lambda x: convolve1d(x, np.array([1, 0.5, 0.25]))[:-2], [1, 0.5, 0.25]),
    "total": (pt.cumsum, np.ones(15)),
    "scan": (decaying, 0.5 ** np.arange(15)),
    "matrix": (by_matrix, 0.7 ** np.arange(15)),
}


def d_loss(effect, labels, data=None, **others):
    """Of y = b (effect(x) + the other inputs) + noise."""
    with pm.Model(coords={"when": labels}):
        felt = effect(pm.Data("x", OLD, dims="when"))
        felt += sum(pm.Data(name, values, dims="when") for name, values in others.items())
        pm.Normal("y", pm.Normal("b") * felt, 3, observed=np.zeros(12), dims="when")
        posterior = as_posterior({"b": standard_draws()})
        return ace.evaluate({"x": NEW}, "d", data=data, posterior=posterior)


def exact_d(history, weights, others=0.0):
    felt = np.convolve(np.r_[history, NEW], weights)[len(history) :][:3]
    return -np.log(np.sum((felt + others) ** 2) / 9)


@pytest.mark.parametrize("kind", EFFECTS)
def test_the_old_runs_carry_over_and_the_calendar_goes_on(kind):
    effect, weights = EFFECTS[kind]
    found = d_loss(effect, MONTHS, month=MONTHS.month, clock=np.arange(12) / 10)
    assert found.value == pytest.approx(exact_d(OLD, weights, np.array([8.2, 9.3, 10.4])))
    assert found.reliable


def test_the_result_says_what_went_on():
    notes = d_loss(EFFECTS["lag"][0], MONTHS, month=MONTHS.month, clock=np.arange(12) / 10).notes
    assert "from 2025-07-01 to 2025-09-01" in notes[0]
    assert "'month' goes on as the month: 7, 8, 9" in notes[1]
    assert "'clock' goes on as a straight line in time: 1.2, 1.3, 1.4" in notes[2]


LABELS = {
    "two weeks missing": WEEKS.delete([3, 7]),
    "irregular": pd.Timestamp("2025-01-01") + pd.to_timedelta(np.arange(12) ** 2.5, "D"),
    "periods": pd.period_range("2022Q1", periods=12, freq="Q"),
    "text": WEEKS[:12].strftime("%Y-%m-%d"),
    "plain dates": WEEKS[:12].date,
    "hours across a clock change": pd.date_range(
        "2025-03-29 20:00", periods=12, freq="h", tz="Europe/Paris"
    ),
}


@pytest.mark.parametrize("labels", LABELS)
def test_any_dates_carry_over(labels):
    effect, weights = EFFECTS["scan"]
    assert d_loss(effect, LABELS[labels]).value == pytest.approx(exact_d(OLD, weights))


def test_runs_without_dates_start_afresh():
    effect, weights = EFFECTS["lag"]
    assert d_loss(effect, range(12)).value == pytest.approx(exact_d([], weights))


def test_dates_out_of_order_are_refused():
    with pytest.raises(ace.UnsupportedModelError, match="dates in 'when' repeat or do not rise"):
        d_loss(EFFECTS["lag"][0], MONTHS[::-1])


YEAR_END = pd.date_range("2025-10-06", periods=12, freq="W-MON")
AMBIGUOUS = {
    "month": (pd.date_range("2025-01-01", periods=12, freq="MS"), np.arange(1, 13)),
    "ISO week": (YEAR_END, YEAR_END.isocalendar().week.to_numpy(int)),
    "day of the year": (YEAR_END, YEAR_END.day_of_year),
}


@pytest.mark.parametrize("field", AMBIGUOUS)
def test_two_rules_that_part_need_data(field):
    dates, values = AMBIGUOUS[field]
    effect, weights = EFFECTS["lag"]
    with pytest.raises(ValueError, match=rf"""'t' could be the {field} or .* data=\{{"t":"""):
        d_loss(effect, dates, t=values)
    found = d_loss(effect, dates, data={"t": [1, 2, 3]}, t=values)
    assert found.value == pytest.approx(exact_d(OLD, weights, np.arange(1, 4)))


def test_a_series_in_data_is_read_by_date():
    effect, weights = EFFECTS["lag"]
    price = pd.Series(np.arange(6.0), pd.date_range("2025-05-01", periods=6, freq="MS"))[::-1]
    found = d_loss(effect, MONTHS, data={"price": price}, price=np.sin(OLD))
    assert found.value == pytest.approx(exact_d(OLD, weights, np.array([2, 3, 4])))
    with pytest.raises(ValueError, match="'price' in `data` lacks the labels"):
        d_loss(effect, MONTHS, data={"price": price[2:]}, price=np.sin(OLD))


def test_a_number_in_data_changes_the_new_runs_only():
    with pm.Model(coords={"when": MONTHS}):
        dose = pm.Data("strength", 1.0) * pm.Data("x", OLD, dims="when")
        mean = pm.Deterministic("mean", pm.Normal("b") * decaying(dose), dims="when")
        pm.Normal("y", mean, observed=np.zeros(12), dims="when")
        simulated = ace.simulate({"x": NEW}, data={"strength": 10}, posterior=pinned(b=1))
    expected = np.convolve(np.r_[OLD, 10 * NEW], 0.5 ** np.arange(15))[12:15]
    np.testing.assert_allclose(simulated.prior["mean"][0, 0], expected, atol=1e-3)


def test_a_number_that_acts_on_old_and_new_runs_at_once_cannot_change():
    with pm.Model(coords={"when": MONTHS}):
        x = pm.Data("x", OLD, dims="when")
        lag = pt.arange(x.shape[0])[:, None] - pt.arange(x.shape[0])
        felt = pt.dot(pt.where(lag < 0, 0, pm.Data("kept", 0.5) ** abs(lag)), x)
        pm.Normal("y", pm.Normal("b") * felt, observed=np.zeros(12), dims="when")
        with pytest.raises(ace.UnsupportedModelError, match="'kept' sets how the old runs act"):
            ace.simulate({"x": NEW}, data={"kept": 0.9}, posterior=pinned(b=1))


START = pm.Normal.dist(0, 5)
SEEN = np.sin(np.arange(12.0)) + 2
LAGS = np.subtract.outer(np.arange(3), np.arange(3))


def second_order_moments():
    """Of x[t] = 1 + x[t - 1] / 2 - x[t - 2] / 4 + 0.3 e[t], after SEEN."""
    path = list(SEEN)
    for _ in range(3):
        path.append(1 + path[-1] / 2 - path[-2] / 4)
    return path[-3:], 0.3 * np.tril(np.array([1, 0.5, 0])[LAGS])


# How each is declared; and the mean and Cholesky factor of its next three values.
SERIES = {
    "random walk": (
        lambda name, **own: pm.GaussianRandomWalk(name, 0.1, 0.3, init_dist=START, **own),
        (SEEN[-1] + 0.1 * np.arange(1, 4), 0.3 * np.tri(3)),
    ),
    "autoregression": (
        lambda name, **own: pm.AR(name, [0.8], sigma=0.3, init_dist=START, **own),
        (SEEN[-1] * 0.8 ** np.arange(1, 4), 0.3 * np.tril(0.8**LAGS)),
    ),
    "second order": (
        lambda name, **own: pm.AR(
            name, [1, 0.5, -0.25], sigma=0.3, constant=True, init_dist=START, **own
        ),
        second_order_moments(),
    ),
}


def assert_moments(draws, mean, covariance):
    draws = draws.to_numpy()[0]
    np.testing.assert_allclose(draws.mean(0), mean, atol=0.04)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.03)


def with_latent_series(declare, **size):
    with pm.Model(coords={"when": MONTHS}) as model:
        level = declare("level", dims="when", **size)
        effect = pm.Normal("b") * pm.Data("x", OLD, dims="when")
        pm.Normal("y", level + effect, 0.2, observed=SEEN, dims="when")
    return model


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    ("kind", "size"),
    [
        ("random walk", {}),
        ("random walk", {"steps": 11}),
        ("autoregression", {"shape": 12}),
        ("second order", {}),
        ("second order", {"steps": 10}),
    ],
)
def test_a_latent_series_goes_on_from_its_fitted_end(kind, size, count):
    declare, (mean, factor) = SERIES[kind]
    with with_latent_series(declare, **size):
        known = pinned(b=0, level=SEEN)
        simulated = ace.simulate({"x": NEW[:count]}, draws=4000, posterior=known, random_seed=1)
    noise = factor @ factor.T + 0.04 * np.eye(3)
    assert_moments(simulated.prior_predictive["y"], mean[:count], noise[:count, :count])
    assert simulated.prior["level (new runs)"].shape[2:] == (count,)


def test_the_gain_allows_for_the_wandering_of_a_series():
    declare, (_, factor) = SERIES["autoregression"]
    with with_latent_series(declare):
        draws = {"b": standard_draws(), "level": SEEN + 1e-3 * standard_draws((2000, 12))[::-1]}
        gain = ace.evaluate({"x": NEW}, ace.SIL(["b"]), posterior=as_posterior(draws), draws=4096)
    noise = factor @ factor.T + 0.04 * np.eye(3)
    assert gain.value == pytest.approx(linear_sil(NEW[:, None], None, noise), abs=0.03)


def test_cumulated_steps_go_on_from_their_fitted_sum():
    with pm.Model(coords={"when": MONTHS}):
        level = pt.cumsum(pm.Normal("steps", 0, 0.3, dims="when"))
        effect = pm.Normal("b") * pm.Data("x", OLD, dims="when")
        pm.Normal("y", level + effect, 0.2, observed=SEEN, dims="when")
        known = pinned(b=0, steps=np.full(12, 0.5))
        simulated = ace.simulate({"x": NEW}, draws=4000, posterior=known, random_seed=1)
    covariance = 0.09 * np.tri(3) @ np.tri(3).T + 0.04 * np.eye(3)
    assert_moments(simulated.prior_predictive["y"], 6, covariance)


@pytest.mark.parametrize("kind", SERIES)
def test_an_observed_series_goes_on_from_its_last_values(kind):
    declare, (mean, factor) = SERIES[kind]
    with pm.Model(coords={"when": MONTHS}):
        level = declare("level", observed=SEEN, dims="when")
        effect = pm.Normal("b") * pm.Data("x", OLD, dims="when")
        pm.Normal("y", level + effect, 0.2, observed=SEEN, dims="when")
        simulated = ace.simulate({"x": NEW}, draws=4000, posterior=pinned(b=0), random_seed=1)
    assert_moments(simulated.prior_predictive["level"], mean, factor @ factor.T)


def test_a_run_that_is_looked_up_by_its_place_is_an_old_one():
    with pm.Model(coords={"when": MONTHS}):
        t = pm.Data("t", 50 + np.arange(12), dims="when")
        walk = pm.GaussianRandomWalk("walk", 0, 1e-4, init_dist=START, dims="when")
        felt = t - t[0] + walk[pm.Data("row", np.arange(12), dims="when")]
        mean = pm.Normal("b") * (felt + pm.Data("x", OLD, dims="when"))
        pm.Normal("y", mean, 1e-3, observed=SEEN, dims="when")
        given = {"posterior": pinned(b=1, walk=100 * SEEN), "draws": 1}
        following = ace.simulate({"x": NEW}, **given).prior_predictive["y"][0, 0]
        early = ace.simulate({"x": NEW}, data={"row": [0, 1, 2]}, **given).prior_predictive["y"]
        known = {"posterior": pinned(b=1, walk=SEEN), "starts": 1, "progressbar": False}
        loss = ace.Custom(lambda design, draws: draws["y"].sum(1))
        sheet = ace.optimize({"x": (0, 1)}, loss, n_runs=2, **known).to_dataframe()
        assert ace.evaluate(sheet, loss, posterior=known["posterior"]).value > 25
    np.testing.assert_allclose(following, NEW + np.arange(12, 15) + 100 * SEEN[-1], atol=0.01)
    np.testing.assert_allclose(early[0, 0], NEW + np.arange(12, 15) + 100 * SEEN[:3], atol=0.01)


def test_named_units_go_on_at_later_dates():
    with pm.Model(coords={"shop": ["mall", "station"], "when": MONTHS}):
        x = pm.Data("x", [OLD, 2 * OLD], dims=("shop", "when"))
        mean = pm.Normal("b", dims="shop")[:, None] * pt.cumsum(x, axis=1)
        pm.Normal("y", mean, 1e-3, observed=np.zeros((2, 12)), dims=("shop", "when"))
        simulated = ace.simulate({"x": [NEW, NEW]}, draws=1, posterior=pinned(b=[1, -1]))
    expected = [30 + NEW.cumsum(), -60 - NEW.cumsum()]
    np.testing.assert_allclose(simulated.prior_predictive["y"][0, 0], expected, atol=0.01)


def test_a_dated_sheet_is_read_by_date_and_its_notes_are_saved(tmp_path):
    with pm.Model(coords={"when": MONTHS}):
        felt = decaying(pm.Data("x", OLD, dims="when")) - pm.Data("t", np.arange(12.0), dims="when")
        pm.Normal("y", pm.Normal("b") * felt, 3, observed=np.zeros(12), dims="when")
        loss = ace.DOptimal(prior_information=True)
        given = {"posterior": as_posterior({"b": standard_draws()}), "progressbar": False}
        result = ace.optimize({"x": (0, 1)}, loss, n_runs=3, starts=1, cores=1, **given)
        sheet = result.to_dataframe().assign(x=NEW)
        scores = [ace.evaluate(table, loss, **given).value for table in (sheet, sheet[::-1])]
        scores.append(ace.evaluate(sheet[::-1].reset_index(), loss, **given).value)
        assert scores == pytest.approx([ace.evaluate({"x": NEW}, loss, **given).value] * 3)
    assert sheet["t"].tolist() == [12, 13, 14]
    assert "Note: 't' goes on as a straight line in time" in repr(result)
    result.save(tmp_path / "plan.nc")
    assert ace.load(tmp_path / "plan.nc").loss == result.loss
