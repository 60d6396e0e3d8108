"""Read a pymc-marketing `MMM`, and hold our new weeks to what it predicts for them.

Only public names of pymc-marketing are used, and all of them are in this file.
"""

import copy
import inspect
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.model.checks.package_check import DRAWS, NewRuns, require_agreement
from pymc_ace.model.followup.dates import Rule
from pymc_ace.model.priors.posterior import as_container
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.read.front.dims import lowered

DATE = "date"
_TABLES = {"channel_data": "channel", "control_data": "control"}  # and the dim of their columns


def _package() -> str:
    return f"pymc-marketing {version('pymc-marketing')}"


def _interpreted() -> dict[str, Any]:
    """A few draws are quicker to interpret than to compile. PyMC writes into this dict."""
    return {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}


def _day_of_year(dates: pd.DatetimeIndex) -> Array:
    return dates.day_of_year.to_numpy()


def _time_index(dates: pd.DatetimeIndex) -> Array:
    return (dates - dates[0]).days.to_numpy() // (dates[1] - dates[0]).days


def _set_by_effects(mmm: Any, dates: pd.DatetimeIndex) -> dict[str, Array]:
    """The inputs that its additive effects, such as events and trends, work out from `dates`."""
    model = mmm.model.copy()
    model.set_dim(DATE, len(dates), dates.to_numpy())
    for effect in mmm.mu_effects:
        with suppress(KeyError, AttributeError):  # it needs more than dates, so `data=` gives it
            effect.set_data(mmm, model, xr.Dataset(coords={DATE: dates}))
    values = {variable.name: variable.get_value() for variable in model.data_vars}
    return {name: value for name, value in values.items() if value.shape == (len(dates),)}


def _effect_input(mmm: Any, name: str, dates: pd.DatetimeIndex) -> Array:
    return _set_by_effects(mmm, dates)[name]


def _date_rules(mmm: Any, dag: DAG) -> dict[str, list[Rule]]:
    """For each input that follows from the dates, how it does."""
    rules = {
        "dayofyear": Rule("the day of the year", _day_of_year),
        "time_index": Rule("a straight line in time", _time_index),
    }
    if getattr(mmm, "mu_effects", None):
        old = pd.DatetimeIndex(dag.model.coords[DATE])
        # One more date tells the inputs that the effects set from those that they leave alone.
        longer = old.append(old[-1:] + pd.Timedelta(days=1))
        for name in _set_by_effects(mmm, longer):
            if DATE in dag.dims.get(name, ()):
                rules[name] = Rule("pymc-marketing sets it", partial(_effect_input, mmm, name))
    return {name: [rule] for name, rule in rules.items() if name in dag.data}


@contextmanager
def _quietly() -> Iterator[None]:
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


class _Check:
    """Asks the MMM for the old and the new weeks together, once."""

    def __init__(self, mmm: Any, dag: DAG, is_follow_up: bool) -> None:
        self._mmm = mmm
        self._dag = dag
        self._is_follow_up = is_follow_up
        self._is_done = False

    def _is_dated(self, name: str) -> bool:
        return DATE in self._dag.dims.get(name, ())

    def _comparable(self, new: NewRuns) -> list[str]:
        """The dated Deterministics, less those that rest on what the MMM cannot be given."""
        dag = self._dag
        unavailable = {name for name in new.given if not self._is_dated(name)}
        unavailable |= dag.date_rules.keys() & set(new.given)
        unavailable |= set(filter(self._is_dated, dag.order))
        unavailable |= set(dag.free).difference(new.parameters)
        unavailable |= dag.observed_data
        dated = filter(self._is_dated, dag.deterministics)
        return [name for name in dated if unavailable.isdisjoint(dag.sources([name]))]

    def _dates(self, new: NewRuns) -> pd.DatetimeIndex:
        old = pd.DatetimeIndex(self._dag.model.coords[DATE])
        later = pd.date_range(old[-1], periods=new.n_runs + 1, freq=old[-1] - old[-2])[1:]
        if not self._is_follow_up:
            return old.append(later)[: new.n_runs]
        return old.append(later if new.dates is None else new.dates)

    def _input(self, name: str, new: NewRuns) -> Array:
        if not self._is_follow_up:
            return new.data[name]
        axis = list(self._dag.dims[name]).index(DATE)
        return np.concatenate([self._dag.old_value(name), new.data[name]], axis)

    def _table(self, new: NewRuns) -> pd.DataFrame:
        """As the MMM was fitted on: a row for each date and market, a column for each channel."""
        dag = self._dag
        coords = dag.model.coords | {DATE: self._dates(new)}
        columns = []
        for name, column_dim in _TABLES.items():
            if name not in dag.data:
                continue
            labels = {dim: list(coords[dim]) for dim in dag.dims[name]}
            array = xr.DataArray(self._input(name, new), labels)
            columns.append(array.to_dataset(column_dim).to_dataframe())
        table = pd.concat(columns, axis=1).reset_index()
        return table.rename(columns={DATE: self._mmm.date_column})

    def _fit(self, new: NewRuns) -> Any:
        """Our few draws, with what a fit would have stored beside them for the old weeks."""
        dag = self._dag
        draws = xr.Dataset(coords={"chain": [0], "draw": range(DRAWS)})
        for name in dag.free:
            values = new.parameters.get(name)
            if values is None or self._is_dated(name):  # nothing that is compared depends on it
                values = np.ones((*dag.shapes[name], DRAWS))
            dims = dag.dims.get(name) or [f"{name}_{k}" for k in range(values.ndim - 1)]
            draws[name] = (("chain", *dims, "draw"), values[None])
            coords = {dim: list(labels) for dim in dims if (labels := dag.model.coords.get(dim))}
            draws = draws.assign_coords(coords)
        draws = draws.transpose("chain", "draw", ...)
        if frozen := getattr(self._mmm, "frozen_deterministics", None):
            deterministics = pm.compute_deterministics(
                draws, model=self._mmm.model, var_names=frozen, **_interpreted()
            )
            draws = draws.merge(deterministics)
        return as_container({"posterior": draws})

    def _predicted(self, new: NewRuns, names: list[str]) -> Any:
        twin = copy.copy(self._mmm)  # predicting changes an MMM
        twin.model = self._mmm.model.copy()
        twin.idata = self._fit(new)
        for name in filter(self._is_dated, new.given):
            twin.model[name].set_value(self._input(name, new).astype(twin.model[name].dtype))
        predict = twin.sample_posterior_predictive
        options = {"var_names": names, "extend_idata": False, "combined": False, **_interpreted()}
        if "original_scale" in inspect.signature(predict).parameters:
            options["original_scale"] = False
        predicted = predict(self._table(new), **options)
        return predicted.to_dataset() if isinstance(predicted, xr.DataArray) else predicted

    def __call__(self, new: NewRuns) -> None:
        if self._is_done:
            return
        names = self._comparable(new)
        if not names:
            return
        try:
            with _quietly():
                predicted = self._predicted(new, names)
        except Exception as error:
            raise UnsupportedModelError(
                f"{_package()} could not predict the new weeks ({type(error).__name__}: {error}), "
                "so ours cannot be checked. To go on unchecked, pass `model=mmm.model`."
            ) from error
        for name in names:
            theirs = predicted[name].isel({"chain": 0, DATE: slice(-new.n_runs, None)})
            theirs = theirs.transpose(*self._dag.dims[name], "draw").to_numpy()
            require_agreement(_package(), repr(name), new.deterministic(name), theirs)
        self._is_done = True


def read_marketing(mmm: Any, posterior: Any) -> DAG:
    dag = DAG(lowered(mmm.model))
    # Lift tests and costs per sale are old data, and no response of the new weeks.
    calibrations = [name for name in dag.responses if DATE not in dag.dims.get(name, ())]
    dag = dag.without(calibrations)
    if posterior is not None:
        dag.potentials = {}
    elif calibrations:
        dag.remarks.append(
            f"The calibration {quoted(calibrations)} is old data, which only a fit takes in, so it "
            "was left out. To build on it, pass `posterior=mmm.idata`."
        )
    with _quietly():
        dag.date_rules = dict(_date_rules(mmm, dag))
    # An MMM holds the mean of a time-varying effect at its fitted value, and no other summary.
    dag.summarised_anew = set(dag.data) - {"time_index"}
    dag.check_new_runs = _Check(mmm, dag, is_follow_up=posterior is not None)
    return dag
