"""Designs in any of their forms as named columns, without the help of a model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array
from pymc_ace.categories import Categories, as_cells, as_number, holds_labels, is_label
from pymc_ace.errors import quoted
from pymc_ace.results.result import Result

Columns = dict[str, Array]
Inputs = dict[str, tuple[str, ...]]  # the columns of each input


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
        name, array = str(getattr(key, "name", key)), np.asarray(values)
        if array.ndim < 2:
            columns[name] = array
            continue
        names = tuple(f"{name}{list(at)}" for at in np.ndindex(array.shape[1:]))
        known = inputs.setdefault(name, names)
        names = known if len(known) == len(names) else names
        columns |= zip(names, array.reshape(len(array), len(names)).T, strict=True)
    return columns


def _offered(
    design: Any, inputs: Inputs, known: Mapping[str, Categories]
) -> tuple[dict[str, Any], list[str]]:
    """All the columns of a design, and those that are drawn by default."""
    if isinstance(design, Result):
        sheet = design._sheet
        chosen = [column for columns in sheet.inputs.values() for column in columns]
        return {str(name): column for name, column in sheet.labelled().items()}, chosen
    if isinstance(design, pd.DataFrame):
        columns = {str(name).strip(): column for name, column in design.items()}
        labelled = {*known, *design.attrs.get("labelled", ())}
        return columns, [
            name
            for name, column in columns.items()
            if (pd.api.types.is_numeric_dtype(column) or name in labelled)
            and column.notna().any()
            and not (name == "run" or name.startswith("Unnamed: "))  # an index, read from a file
        ]
    if isinstance(design, Mapping):
        columns = _from_dict(design, inputs)
        return columns, list(columns)
    raise TypeError(
        f"A design must be a Result, a dict of arrays or a DataFrame; got {type(design).__name__}."
    )


def _is_overlay(designs: Any) -> bool:
    return isinstance(designs, Mapping) and any(
        isinstance(design, Result | Mapping | pd.DataFrame) for design in designs.values()
    )


def _rank(label: Any) -> tuple[str, Any]:
    """Labels of different types cannot be compared."""
    return type(label).__name__, label


def _categories(columns: Sequence[Any], known: Categories | None) -> Categories | None:
    """All the labels that the designs use for a factor, after those that a result knows."""
    cells = [cell for column in columns for cell in as_cells(column).flat]
    used = sorted({cell for cell in cells if is_label(cell) and not pd.isna(cell)}, key=_rank)
    if known and holds_labels(known.labels):
        labels = (*known.labels, *(label for label in used if known.position(label) is None))
    elif np.isnan([as_number(label) for label in used]).any() and all(map(is_label, cells)):
        labels = tuple(used)
    else:
        return None
    return Categories.of_indices(labels)


def _picked(
    offered: dict[str, Any],
    names: Sequence[str],
    categories: Mapping[str, Categories | None],
    role: str,
) -> Columns:
    if lacking := [name for name in names if name not in offered]:
        raise ValueError(
            f"{quoted(lacking)} in `var_names` is not in {role}, which has {quoted(offered)}."
        )
    columns = {
        name: _numbers(
            own.encoded(offered[name], name) if (own := categories[name]) else offered[name], name
        )
        for name in names
    }
    lengths = {name: len(values) for name, values in columns.items() if values.ndim}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The inputs of {role} differ in length: {lengths}. Pass its Result or its run sheet, "
            "which give every run its block's settings."
        )
    runs = max(lengths.values(), default=1)
    return {name: np.broadcast_to(values, runs) for name, values in columns.items()}


def named_columns(designs: Any, var_names: Any) -> tuple[dict[Any, Columns], dict[str, Any]]:
    """The same columns of every design, and their categories. A lone design has the name None."""
    named = dict(designs) if _is_overlay(designs) else {None: designs}
    inputs: Inputs = {}
    known: dict[str, Categories] = {}
    for design in named.values():
        if isinstance(design, Result):
            inputs, known = design._sheet.inputs | inputs, design._sheet.categories | known
    offers = {name: _offered(design, inputs, known) for name, design in named.items()}
    if var_names is None:
        defaults = [default for _, default in offers.values()]
        chosen = [name for name in defaults[0] if all(name in other for other in defaults)]
    else:
        listed = [var_names] if isinstance(var_names, str) else var_names
        wanted = [str(getattr(name, "name", name)) for name in listed]
        chosen = list(dict.fromkeys(c for name in wanted for c in inputs.get(name, (name,))))
    if not chosen:
        found = "; ".join(quoted(default) for _, default in offers.values())
        raise ValueError(
            f"There is no factor to draw: every design must have it, and they have {found}. Give "
            "them the same names."
        )
    categories = {
        name: _categories([own[name] for own, _ in offers.values() if name in own], known.get(name))
        for name in chosen
    }
    return {
        name: _picked(offered, chosen, categories, "the design" + f" {name!r}" * (name is not None))
        for name, (offered, _) in offers.items()
    }, categories
