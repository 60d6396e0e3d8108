"""The columns of a Bambi model's data frame that are its inputs, and the labels that they take."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array
from pymc_ace.categories import Categories, as_cells, as_number, as_scalar, is_label
from pymc_ace.model.read.front import formula
from pymc_ace.model.read.front.bambi_internals import Parts, uncovered


@dataclass(frozen=True)
class FrameInputs:
    names: list[str]
    frame: pd.DataFrame  # the rows that were fitted, with all their columns
    categories: dict[str, Categories]  # of the inputs that are not plain numbers
    new_labels: dict[str, list[Any]]  # of groups that were not fitted; `categories` end with them

    def old_values(self, name: str) -> Array:
        """An input in the fitted rows, as numbers."""
        if name not in self.categories:
            return np.array(self.frame[name].tolist())
        codes = self.categories[name].encoded(self.frame[name], name)
        return codes if (codes % 1).any() else codes.astype(int)


def read_inputs(
    data: pd.DataFrame, parts: Parts, mentions: Sequence[Mapping[str, Any]]
) -> FrameInputs:
    """A column that only says which group a run is in may take new labels, from `mentions`."""
    terms = _terms(parts)
    used = {name for term, _ in terms for name in term.var_names} | _trial_columns(parts)
    covariates = {name for term, is_grouping in terms if not is_grouping for name in term.var_names}
    names = [name for name in data.columns if name in used]

    measured = [name for name in parts.response.formula.var_names if name in data]
    frame = data.dropna(subset=[*names, *measured])
    if len(frame) != parts.response.n_runs:
        raise uncovered("`dropna=True`, where its formulas keep different rows,")

    categories = {}
    new_labels = {}
    for name, labels in _old_labels(parts, frame, names).items():
        categories[name] = _categories(frame[name], labels)
        cells = (cell for given in mentions if name in given for cell in as_cells(given[name]).flat)
        if name not in covariates and (new := _new_labels(categories[name], cells)):
            new_labels[name] = new
            categories[name] = _categories(frame[name], labels + new)
    return FrameInputs(names=names, frame=frame, categories=categories, new_labels=new_labels)


def _terms(parts: Parts) -> list[tuple[Any, bool]]:
    """The formula's own terms, and whether each says which group a run is in."""
    found = []
    for predictor in parts.predictors:
        slopes = [term.slope for term in predictor.groups if term.slope]
        terms: list[Any] = [*predictor.common, *predictor.offsets, *predictor.smooths, *slopes]
        found += [(term.formula, False) for term in terms]
        found += [(term.factor, True) for term in predictor.groups]
    return found


def _trial_columns(parts: Parts) -> set[str]:
    response = parts.response
    if response.trials is None:
        return set()
    arguments = formula.trial_arguments(response.formula, response.is_multivariate)
    return {name for argument in arguments for name in formula.names_in(argument)}


def _old_labels(parts: Parts, frame: pd.DataFrame, names: Sequence[str]) -> dict[str, list[Any]]:
    """Of the inputs that are not plain numbers. The first term to use a column sets their order."""
    levels: dict[str, list[Any]] = {}
    for term, _ in _terms(parts):
        levels = formula.categorical_levels(term) | levels
    for predictor in parts.predictors:
        for smooth in predictor.smooths:
            if smooth.levels is not None:
                levels.setdefault(formula.by_column(smooth), smooth.levels)
    for name in names:
        if name not in levels and not pd.api.types.is_numeric_dtype(frame[name]):
            levels[name] = sorted(set(frame[name]))
    if outside := [name for name in levels if name not in names]:
        raise uncovered(f"variable {outside[0]!r}", cure="Make it a column of the data frame")
    return {name: list(map(as_scalar, levels[name])) for name in names if name in levels}


def _categories(column: pd.Series, labels: list[Any]) -> Categories:
    is_ordered = bool(getattr(column.dtype, "ordered", False))
    categories = Categories.of_column(labels, is_ordered)
    if column.dtype == "category" and not is_ordered and not isinstance(labels[0], str):
        declared = dict.fromkeys([*column.dtype.categories.tolist(), *categories.labels])
        return replace(categories, declared=tuple(declared))
    return categories


def _new_labels(known: Categories, cells: Iterable[Any]) -> list[Any]:
    """The cells that are none of the known labels, in the same type as those."""
    given = {cell for cell in cells if not pd.isna(cell) and str(cell).strip()}
    unknown = {cell for cell in given if np.isnan(known.number(cell))}
    example = known.labels[0]
    if isinstance(example, str):
        return sorted({str(cell).strip() for cell in unknown})
    if isinstance(example, pd.Timestamp | pd.Timedelta):  # a file holds them as text
        return sorted({type(example)(cell) for cell in unknown if is_label(cell)})
    if is_label(example):
        return sorted(cell for cell in unknown if type(cell) is type(example))
    numbers = (number for number in map(as_number, unknown) if np.isfinite(number))
    return sorted({int(number) if number % 1 == 0 else number for number in numbers})
