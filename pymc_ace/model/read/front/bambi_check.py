"""Hold our new runs to Bambi's own: each parameter to its `predict`, the rest to its likelihood."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor
import xarray as xr
from pytensor.compile.mode import Mode

from pymc_ace.arrays import Array
from pymc_ace.categories import Categories
from pymc_ace.model.checks.package_check import DRAWS, NewRuns, require_agreement
from pymc_ace.model.priors.posterior import as_container, posterior_group
from pymc_ace.model.read.front import bambi_internals as internals
from pymc_ace.model.read.front.bambi_internals import GROUPS_SUFFIX, RUNS, Parts
from pymc_ace.model.read.front.formula import columns_in_calls, group_names

_MOST_RUNS = 200  # that are compared, evenly spaced
_MOST_LEVELS = 50  # of a numeric column that `binary` may be given
_ROUNDING = 1e-9  # far above the relative error of a parameter on either side
_SLACK = 0.005  # nats: some of PyMC's densities have single-precision constants
_IMPOSSIBLE = -1e6  # stands for a log-density of minus infinity


@contextmanager
def _quietly() -> Iterator[None]:
    """With no compiler, and no error for the odd draw at which a parameter is out of range."""
    mode = Mode("py", "fast_compile").including("local_remove_check_parameter")
    with (
        warnings.catch_warnings(action="ignore"),
        np.errstate(all="ignore"),
        pytensor.config.change_flags(mode=mode, cxx=""),
    ):
        yield


class _Loan(NamedTuple):
    """In `term`, the effect of a new group is stored under an old group's label."""

    term: str
    new_group: str
    old_group: str


@dataclass(frozen=True)
class BambiCheck:
    """`old` holds the fitted rows of the inputs. `coords` are ours, which include new groups."""

    spec: Any
    parts: Parts
    old: pd.DataFrame
    categories: Mapping[str, Categories]
    new_labels: Mapping[str, list[Any]]
    aliases: Mapping[str, str]
    coords: Mapping[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        """Workers get None: a Bambi model holds its caller's namespace, which may not pickle."""
        return type(None), ()

    def __call__(self, runs: NewRuns) -> None:
        compared = np.unique(np.linspace(0, runs.n_runs - 1, _MOST_RUNS).round().astype(int))
        cells = {name: self._cells(name, runs.data[name][compared]) for name in self.old}
        new = pd.DataFrame(cells)
        with _quietly(), internals.refusing("Comparing the new runs with Bambi's own prediction"):
            rows = self._as_bambi_reads(new)
            draws = self._draws(runs)
            predicted = self._predicted(draws, new, rows)
            for predictor in self.parts.predictors:
                self._compare_parameter(predictor.name, runs, compared, predicted)
            parameters = predicted.assign({name: draws[name] for name in self.parts.constants})
            self._compare_likelihood(runs, compared, parameters, rows)

    def _cells(self, name: str, numbers: Array) -> Array:
        if categories := self.categories.get(name):
            return categories.decoded(numbers)
        return numbers.astype(float)

    def _as_bambi_reads(self, new: pd.DataFrame) -> pd.DataFrame:
        """Bambi cannot be given a new group's effect, so that group borrows an old label."""
        rows = new.copy()
        for name, categories in self.categories.items():
            new_labels = self.new_labels.get(name, ())
            borrowed = categories.labels[0]
            labels = [borrowed if label in new_labels else label for label in new[name]]
            rows[name] = pd.Series(labels, dtype=self.old[name].dtype)
        return rows

    def _with_every_level(self, rows: pd.DataFrame) -> pd.DataFrame:
        """`binary` and `C` look for their levels in the rows at hand, so old rows are added."""
        terms = [term.formula for p in self.parts.predictors for term in p.common]
        for group in self.parts.group_terms:
            terms.append(group.factor)
            if group.slope:
                terms.append(group.slope.formula)
        is_needed = np.zeros(len(self.old), bool)
        for name in columns_in_calls(terms) & set(self.old):
            is_first = ~self.old[name].duplicated().to_numpy()
            if name in self.categories or is_first.sum() <= _MOST_LEVELS:
                is_needed |= is_first
        old = self.old[is_needed].astype(rows.dtypes)
        return pd.concat([rows, old], ignore_index=True)

    def _draws(self, runs: NewRuns) -> xr.Dataset:
        """All that a fit would hold, but for our groups."""
        graph = self.parts.graph
        draws = {}
        for variable in (*graph.free_RVs, *graph.deterministics):
            name = self.aliases.get(variable.name, variable.name)
            dims = graph.named_vars_to_dims.get(variable.name, ())
            if name in runs.parameters:
                values = runs.parameters[name]
            elif variable in graph.deterministics and RUNS not in dims:
                values = runs.deterministic(name)
            else:
                continue
            dims = dims or [f"{name}_dim_{axis}" for axis in range(values.ndim - 1)]
            coords = {dim: list(self.coords[dim]) for dim in dims if dim in self.coords}
            draws[variable.name] = xr.DataArray(values, coords, (*dims, "draw"))
        groups_last = sorted(graph.coords, key=lambda dim: dim.endswith(GROUPS_SUFFIX))
        dataset = xr.Dataset(draws, {"draw": range(DRAWS)})
        return dataset.transpose("draw", *groups_last, ..., missing_dims="ignore")

    def _loans(self, new: pd.DataFrame, rows: pd.DataFrame) -> list[tuple[_Loan, ...]]:
        """Each run's, from its groups as we read them and as Bambi does."""
        loans: list[tuple[_Loan, ...]] = [()] * len(new)
        for term in self.parts.group_terms:
            pairs = zip(group_names(term.factor, new), group_names(term.factor, rows), strict=True)
            for run, (ours, theirs) in enumerate(pairs):
                if ours != theirs:
                    loans[run] += (_Loan(term.name, new_group=ours, old_group=theirs),)
        return loans

    def _predicted(self, draws: xr.Dataset, new: pd.DataFrame, rows: pd.DataFrame) -> xr.Dataset:
        """Bambi's parameters for each draw and run.

        Runs in the same new groups share a chain, in which the borrowed labels have their effects.
        """
        loans_by_run = pd.Series(self._loans(new, rows), dtype=object)
        chain_of_run, loans_by_chain = pd.factorize(loans_by_run)

        group_dims = [dim for dim in draws.dims if str(dim).endswith(GROUPS_SUFFIX)]
        old_groups = draws.sel({dim: list(self.parts.graph.coords[dim]) for dim in group_dims})
        posterior = old_groups.expand_dims(chain=range(len(loans_by_chain))).copy(deep=True)
        for chain, loans in enumerate(loans_by_chain):
            for term, new_group, old_group in loans:
                dim = draws[term].dims[-1]
                effect = draws[term].sel({dim: new_group}, drop=True)
                posterior[term].loc[{"chain": chain, dim: old_group}] = effect

        fit = as_container({"posterior": posterior})
        self.spec.predict(fit, kind="response_params", data=self._with_every_level(rows))
        found = posterior_group(fit)
        predicted = xr.Dataset({p.name: found[p.name] for p in self.parts.predictors})
        in_own_chain = {
            "chain": xr.DataArray(chain_of_run, dims=RUNS),
            RUNS: xr.DataArray(np.arange(len(new)), dims=RUNS),
        }
        return predicted.isel(in_own_chain).drop_vars("chain")

    def _compare_parameter(
        self, name: str, runs: NewRuns, compared: Array, predicted: xr.Dataset
    ) -> None:
        theirs = predicted[name].transpose(RUNS, ..., "draw").to_numpy()
        ours = runs.deterministic(self.aliases.get(name, name))
        ours = np.broadcast_to(ours, (runs.n_runs, *ours.shape[1:]))[compared]
        if self.spec.family.name == "vonmises":  # `predict` wraps it around the circle
            ours = ours + 2 * np.pi * np.round((theirs - ours) / (2 * np.pi))
        require_agreement(internals.package(), f"the parameter {name!r}", ours, theirs)

    def _compare_likelihood(
        self, runs: NewRuns, compared: Array, parameters: xr.Dataset, rows: pd.DataFrame
    ) -> None:
        """This covers the trials, the bounds, and the use that the family makes of a parameter."""
        [(name, responses)] = runs.responses.items()
        y = np.moveaxis(responses[compared], -1, 0)  # (draws, runs), and then any categories
        ours = runs.log_likelihood(name)[compared].T

        # Vague priors give some draws at which rounding decides the density. A second chain of
        # slightly smaller parameters shows which.
        shrinking = xr.DataArray([1, 1 - _ROUNDING], {"chain": [0, 1]})
        both = (parameters * shrinking).transpose("chain", "draw", RUNS, ...)
        # Bambi reads the trials by evaluating the formula's left side, which needs all its columns.
        lacking = {name: 0 for name in self.parts.response.formula.var_names if name not in rows}
        found = internals.log_likelihood(
            self.spec, both, rows=rows.assign(**lacking), y=np.nan_to_num(y)[None]
        )
        theirs, shrunk = np.maximum(found, _IMPOSSIBLE)
        is_clear = np.isfinite(ours) & (np.abs(theirs - shrunk) < _SLACK / 1000)
        ours = np.maximum(ours, _IMPOSSIBLE)
        subject = f"the likelihood of {self.parts.response.name!r}"
        require_agreement(internals.package(), subject, ours[is_clear], theirs[is_clear], _SLACK)
