"""A media mix model on made-up data, and its information worked out in NumPy alone."""

import importlib

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

CHANNELS, USUAL, LAGS = ["tv", "search", "social"], np.array([100.0, 60.0, 30.0]), 6
LIFT_TESTS = {
    "no tv": np.tile(USUAL * [0, 1, 1], (4, 1)),
    "double search": np.tile(USUAL * [1, 2, 1], (4, 1)),
    "no social": np.tile(USUAL * [1, 1, 0], (4, 1)),
}


def _adstock(spend, decay):
    """(draws, weeks, channels), for `decay` of (draws, channels)."""
    weights = decay[:, None] ** np.arange(LAGS)[:, None]
    padded = np.vstack([np.zeros((LAGS, spend.shape[1])), spend])
    lagged = np.stack([padded[LAGS - lag : len(padded) - lag] for lag in range(LAGS)])
    return np.einsum("lwc,dlc->dwc", lagged, weights / weights.sum(1, keepdims=True))


def _old_weeks(count=60):
    rng = np.random.default_rng(0)
    spend = USUAL * rng.gamma(6, 1 / 6, (count, 1)) * rng.gamma(20, 1 / 20, (count, 3))
    holiday = (rng.random(count) < 0.1) * 1.0
    felt = _adstock(spend, np.array([[0.6, 0.2, 0.3]]))[0]
    level = 500 + np.tanh(felt / [150, 80, 40]) @ [300, 200, 60] + 40 * holiday
    dates = pd.date_range("2024-01-01", periods=count, freq="W-MON")
    frame = pd.DataFrame(spend, columns=CHANNELS).assign(date=dates, holiday=holiday)
    return frame, pd.Series(level + rng.normal(0, 20, count), name="y")


OLD, SALES = _old_weeks()


def model(effects=(), **options):
    import pymc_marketing
    from pymc_marketing import mmm

    # Before version 1, the MMM on pymc.dims had a module of its own.
    home = ".multidimensional" * pymc_marketing.__version__.startswith("0.")
    usual = {"adstock": mmm.GeometricAdstock(l_max=LAGS), "saturation": mmm.LogisticSaturation()}
    built = importlib.import_module(f"pymc_marketing.mmm{home}").MMM(
        date_column="date",
        channel_columns=CHANNELS,
        control_columns=["holiday"],
        target_column="y",
        yearly_seasonality=1,
        **usual | options,
    )
    built.mu_effects.extend(effects)
    built.build_model(OLD, SALES)
    return built


def made_up_posterior(mmm, count=4000):
    """Draws under the model's names, without the time of a fit."""
    rng, draws = np.random.default_rng(0), {}
    centres = {"adstock_alpha": 0.5, "saturation_lam": 2, "saturation_beta": 0.2, "y_sigma": 0.03}
    for rv in mmm.model.free_RVs:
        coords = {d: list(mmm.model.coords[d]) for d in mmm.model.named_vars_to_dims[rv.name]}
        z = rng.standard_normal((1, count, *map(len, coords.values())))
        values = centres[rv.name] * np.exp(0.12 * z) if rv.name in centres else 0.01 * z
        draws[rv.name] = xr.DataArray(values, {"chain": [0], "draw": range(count)} | coords)
    return xr.Dataset(draws)


def _flat(posterior, name):
    values = posterior[name].transpose("chain", "draw", ...).values
    return values.reshape(values.shape[0] * values.shape[1], -1)


def sales(posterior, spend):
    """The scaled means of the next weeks, without holidays: (draws, weeks)."""
    old, weeks = OLD[CHANNELS].to_numpy(), len(spend)
    felt = _adstock(np.vstack([old, spend]) / old.max(0), _flat(posterior, "adstock_alpha"))
    rate, size = (_flat(posterior, f"saturation_{name}")[:, None] for name in ("lam", "beta"))
    days = (OLD.date.iloc[-1] + pd.to_timedelta(7 * np.arange(1, weeks + 1), "D")).dayofyear
    angle = 2 * np.pi * days.to_numpy() / 365.25
    waves = _flat(posterior, "gamma_fourier") @ np.array([np.sin(angle), np.cos(angle)])
    media = (size * np.tanh(rate * felt[:, -weeks:] / 2)).sum(2)
    return _flat(posterior, "intercept_contribution") + media + waves


def nested(posterior, spend, repeats=2):
    """The SIL, with each draw as the truth and all of them as the inner sample."""
    mean, sd = sales(posterior, spend), _flat(posterior, "y_sigma")
    precision, rng, losses = sd[:, 0] ** -2, np.random.default_rng(1), []
    constant = -0.5 * precision * (mean**2).sum(1) - len(spend) * np.log(sd[:, 0])
    for _ in range(repeats):
        y = mean + sd * rng.standard_normal(mean.shape)
        logp = y @ (mean / sd**2).T - 0.5 * np.outer((y**2).sum(1), precision) + constant
        losses.append(special.logsumexp(logp, 1) - np.log(len(mean)) - np.diag(logp))
    return float(np.mean(losses))
