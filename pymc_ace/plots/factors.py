"""Designs in any of their forms as named columns, without the help of a model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array
from pymc_ace.categories import Categories, as_cells, as_number, holds_labels, is_label
from pymc_ace.errors import quoted
from pymc_ace.results.result import Result

Columns = dict[str, Array]
Inputs = dict[str, tuple[str, ...]]  # the columns of each input


class _Offer(NamedTuple):
    """What one design has to draw."""

    columns: dict[str, Any]
    defaults: list[str]  # the columns that are drawn without `var_names`


def _numbers(values: Any, name: str) -> Array:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all() or not array.size:
        raise ValueError(
            f"{name!r} must hold a finite number for every run. Fill it in, or leave it out with "
            "`var_names`."
        )
    return array


def _from_dict(design: Mapping[Any, Any], inputs: Inputs) -> dict[str, Any]:
    """A matrix borrows its column names from `inputs`, or else adds its own to them."""
    columns: dict[str, Any] = {}
    for key, values in design.items():
        name = str(getattr(key, "name", key))
        array = np.asarray(values)
        if array.ndim < 2:
            columns[name] = array
            continue
        headers = tuple(f"{name}{list(index)}" for index in np.ndindex(array.shape[1:]))
        known = inputs.setdefault(name, headers)
        if len(known) == len(headers):
            headers = known
        columns |= zip(headers, array.reshape(len(array), len(headers)).T, strict=True)
    return columns


def _from_table(table: pd.DataFrame, known: Mapping[str, Categories]) -> _Offer:
    """Text is drawn by default only where it is known for a factor, as it may be a remark."""
    columns = {str(name).strip(): column for name, column in table.items()}
    labelled = {*known, *table.attrs.get("labelled", ())}
    defaults = []
    for name, column in columns.items():
        is_factor = pd.api.types.is_numeric_dtype(column) or name in labelled
        is_index_from_file = name == "run" or name.startswith("Unnamed: ")
        if is_factor and column.notna().any() and not is_index_from_file:
            defaults.append(name)
    return _Offer(columns, defaults)


def _offer(design: Any, inputs: Inputs, known: Mapping[str, Categories]) -> _Offer:
    if isinstance(design, Result):
        columns = {str(name): column for name, column in design._sheet.labelled().items()}
        return _Offer(columns, design._sheet.design_columns)
    if isinstance(design, pd.DataFrame):
        return _from_table(design, known)
    if isinstance(design, Mapping):
        columns = _from_dict(design, inputs)
        return _Offer(columns, list(columns))
    raise TypeError(
        f"A design must be a Result, a dict of arrays or a DataFrame; got {type(design).__name__}."
    )


def _is_overlay(designs: Any) -> bool:
    return isinstance(designs, Mapping) and any(
        isinstance(design, Result | Mapping | pd.DataFrame) for design in designs.values()
    )


def _sort_key(label: Any) -> tuple[str, Any]:
    """Labels of different types cannot be compared."""
    return type(label).__name__, label


def _categories(columns: Sequence[Any], known: Categories | None) -> Categories | None:
    """All the labels that the designs use for a factor, after those that a result knows."""
    cells = [cell for column in columns for cell in as_cells(column).flat]
    used = sorted({cell for cell in cells if is_label(cell) and not pd.isna(cell)}, key=_sort_key)
    if known and holds_labels(known.labels):
        new = [label for label in used if known.position(label) is None]
        return Categories.of_indices([*known.labels, *new])
    some_are_no_numbers = np.isnan([as_number(label) for label in used]).any()
    if some_are_no_numbers and all(map(is_label, cells)):
        return Categories.of_indices(used)
    return None


def _as_numbers(
    offered: dict[str, Any], categories: Mapping[str, Categories | None], role: str
) -> Columns:
    """One design's column for each factor in `categories`, with a number for every run."""
    lacking = [name for name in categories if name not in offered]
    if lacking:
        raise ValueError(
            f"{quoted(lacking)} in `var_names` is not in {role}, which has {quoted(offered)}."
        )
    columns = {}
    for name, own in categories.items():
        values = own.encoded(offered[name], name) if own else offered[name]
        columns[name] = _numbers(values, name)
    lengths = {name: len(values) for name, values in columns.items() if values.ndim}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The inputs of {role} differ in length: {lengths}. Pass its Result or its run sheet, "
            "which give every run its block's settings."
        )
    n_runs = max(lengths.values(), default=1)
    return {name: np.broadcast_to(values, n_runs) for name, values in columns.items()}


def _chosen_factors(offers: Sequence[_Offer], inputs: Inputs, var_names: Any) -> list[str]:
    """The columns that `var_names` stands for, or else the defaults that all designs share."""
    if var_names is None:
        chosen = [
            name for name in offers[0].defaults if all(name in offer.defaults for offer in offers)
        ]
    else:
        listed = [var_names] if isinstance(var_names, str) else var_names
        names = [str(getattr(variable, "name", variable)) for variable in listed]
        chosen = [column for name in names for column in inputs.get(name, (name,))]
    if not chosen:
        found = "; ".join(quoted(offer.defaults) for offer in offers)
        raise ValueError(
            f"There is no factor to draw: every design must have it, and they have {found}. Give "
            "them the same names."
        )
    return chosen


def named_columns(
    designs: Any, var_names: Any
) -> tuple[dict[Any, Columns], dict[str, Categories | None]]:
    """The same columns of every design, and their categories. A lone design has the name None."""
    named = dict(designs) if _is_overlay(designs) else {None: designs}

    # Only a result knows the model's column names and labels. The first one lends them to the rest.
    inputs: Inputs = {}
    known: dict[str, Categories] = {}
    for design in named.values():
        if isinstance(design, Result):
            inputs = design._sheet.inputs | inputs
            known = design._sheet.categories | known
    offers = [_offer(design, inputs, known) for design in named.values()]

    categories = {}
    for factor in _chosen_factors(offers, inputs, var_names):
        settings = [offer.columns[factor] for offer in offers if factor in offer.columns]
        categories[factor] = _categories(settings, known.get(factor))

    columns = {}
    for name, offer in zip(named, offers, strict=True):
        role = "the design" if name is None else f"the design {name!r}"
        columns[name] = _as_numbers(offer.columns, categories, role)
    return columns, categories
