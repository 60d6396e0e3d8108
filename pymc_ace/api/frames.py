"""Read designs from tables as people keep them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.columns import column_spellings, model_inputs, possible_headers, tidy
from pymc_ace.arrays import Array, Design
from pymc_ace.errors import quoted
from pymc_ace.model.structure import Structure

_TOTALS = {"total", "totals", "grandtotal", "sum"}


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` with tidy headers, and with settings that were made its index as columns again."""
    table = frame.set_axis([tidy(column) for column in frame.columns], axis=1)
    for level, name in enumerate(frame.index.names):
        if name is not None and tidy(name) not in table:
            table[tidy(name)] = frame.index.get_level_values(level)
    return table


def row_name(table: pd.DataFrame, position: int | np.integer) -> str:
    label = repr(table.index.tolist()[position])
    return f"row {label}" if table.index.is_unique else f"row {label} (position {position})"


def _loosely(header: str) -> str:
    return "".join(c for c in header.casefold() if c not in " _-\"'")


def _is_empty(cell: Any) -> bool:
    return pd.isna(cell) is True or not tidy(cell)


def cleaned(frame: Any, structure: Structure) -> Any:
    """A table without its wholly empty rows, and with the inputs' headers spelt as in the model.

    A header is respelt only if it fits one column of one input, which no other header does.
    """
    if not isinstance(frame, pd.DataFrame):
        return frame
    possible = {h for name in model_inputs(structure) for h in possible_headers(structure, name)}
    levels = [name for name in frame.index.names if name is not None]
    headers = [*frame.columns, *levels]
    exact = possible | set(structure.model.named_vars)
    wanted: dict[str, list[str]] = defaultdict(list)
    for header in possible:
        wanted[_loosely(header)].append(header)
    counts = Counter(_loosely(tidy(header)) for header in headers)
    respelt = {
        header: wanted[key][0]
        for header in headers
        if tidy(header) not in exact
        and len(wanted[key := _loosely(tidy(header))]) == counts[key] == 1
    }
    table = frame.rename(columns=lambda h: respelt.get(h, h)) if respelt else frame
    table = table.rename_axis(index=[respelt.get(name, name) for name in table.index.names])
    settings = table.reset_index(
        [n for n in table.index.names if tidy(n) in possible and n not in table]
    )
    empty = [all(map(_is_empty, row)) for row in settings.to_numpy(object).tolist()]
    return table[~np.array(empty, bool)]


def inputs_in(frame: pd.DataFrame, structure: Structure, given: Collection[str] = ()) -> list[str]:
    """The model's inputs that have a column in `frame`. Those in `given` need none."""
    headers = set(flat(frame).columns)
    possible = {name: set(possible_headers(structure, name)) for name in model_inputs(structure)}
    found = [name for name, spellings in possible.items() if headers & spellings]
    # A header that could belong to several inputs must not leave one at the model's placeholder.
    spare = headers.difference(structure.model.named_vars, *possible.values())
    near = {_loosely(header): header for header in sorted(spare)}
    for name in (name for name in possible if name not in found and name not in given):
        for wanted in sorted(h for h in possible[name] if _loosely(h) in near):
            raise ValueError(
                f"The table has a column {near[_loosely(wanted)]!r}, but the model's input is "
                f"{wanted!r}. Rename the column, or drop it if it is something else."
            )
    if not found:
        wanted_all = [s[0] for name in possible for s in column_spellings(structure, name, 0)]
        raise ValueError(
            f"The table lacks the model's inputs {quoted(wanted_all)}; its columns are "
            f"{quoted(frame.columns)}. Rename them; if it came from a file, check the separator "
            "and that the header is the first line."
        )
    return found


def _number(cell: Any) -> float:
    try:
        return float(cell.replace("−", "-") if isinstance(cell, str) else cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def numbers(table: pd.DataFrame, spellings: Sequence[str], role: str) -> Array:
    """The column that goes by one of `spellings`."""
    present = [header for header in map(tidy, spellings) if header in table]
    if not present:
        raise ValueError(
            f"The table in {role} lacks the column {spellings[0]!r}; it has "
            f"{quoted(table.columns)}. Add it, with a value in every row."
        )
    header, column = present[0], table[present[0]]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The table in {role} has the column {header!r} twice. Keep one.")
    # pandas.read_csv renames the second of two equal headers.
    for twin in (*present[1:], f"{header}.1"):
        if twin in table and not table[twin].equals(column):
            raise ValueError(
                f"The table in {role} has the column {header!r} twice, once as {twin!r}, with "
                "different values. Keep one."
            )
    cells = column.tolist()
    values = np.array([_number(cell) for cell in cells])
    for position in np.flatnonzero(~np.isfinite(values)):
        cell = cells[position]
        fault = f"holds {cell!r}, which is not a finite number. Put a number there"
        if _is_empty(cell):
            fault = "is empty. Put a number there"
        elif isinstance(cell, str) and np.isfinite(_number(cell.replace(",", ""))):
            fault = f"holds {cell!r}. Read the file with `decimal=','` or `thousands=','`"
        raise ValueError(
            f"In {role}, column {header!r}, {row_name(table, position)} {fault}, or drop the row."
        )
    return values


def _columns(
    table: pd.DataFrame, structure: Structure, name: str, axis: int | None, role: str
) -> Array:
    spellings = column_spellings(structure, name, axis)
    return np.column_stack([numbers(table, options, role) for options in spellings])


def _refuse_totals(table: pd.DataFrame, role: str) -> None:
    """A spreadsheet's last row may sum up the others, and would pass for one more run."""
    for cells in (table.index, *(column for _, column in table.items())):
        *others, last = (_loosely(str(cell)).rstrip(":") for cell in cells.tolist())
        if last in _TOTALS and _TOTALS.isdisjoint(others):
            raise ValueError(
                f"In {role}, {row_name(table, len(table) - 1)} is marked {cells.tolist()[-1]!r}, "
                "so it seems to be no run. Drop the row, or else that mark."
            )


def read_runs(
    frame: pd.DataFrame, structure: Structure, run_axes: dict[str, int], role: str
) -> Design:
    """The inputs in `run_axes`, which have one entry for each row."""
    if not len(frame):
        raise ValueError(f"The table in {role} has no rows. Give it one for each run.")
    table, design = flat(frame), {}
    _refuse_totals(table, role)
    for name, axis in run_axes.items():
        rest = np.delete(structure.shapes[name], axis)
        values = _columns(table, structure, name, axis, role).reshape(len(table), *rest)
        design[name] = np.moveaxis(values, 0, axis)
    return design


def read_shared(
    frame: pd.DataFrame,
    structure: Structure,
    name: str,
    owners: Callable[[Array], Array | None],
    role: str,
) -> tuple[Array, Array]:
    """An input that is set once per block or once in all, and which of its entries the rows gave.

    `owners` tells from the rows' values which entry each belongs to: -1 if none affects it.
    """
    table, shape = flat(frame), structure.shapes[name]

    def has(axis: int | None) -> bool:
        return any(tidy(h) in table for h in column_spellings(structure, name, axis)[0])

    whole = not shape or (not has(0) and has(None))
    values = _columns(table, structure, name, None if whole else 0, role)
    owner = np.zeros(len(table), int) if whole else owners(values)
    if owner is None:
        raise ValueError(
            f"The rows in {role} could not be matched to the entries of {name!r}. Pass the "
            "design as a dict of arrays."
        )
    rows = np.flatnonzero(owner >= 0)
    given, first = np.unique(owner[rows], return_index=True)
    entries = np.tile(values[0], (1 if whole else shape[0], 1))
    entries[given] = values[rows[first]]
    for position in rows[(entries[owner[rows]] != values[rows]).any(1)]:
        earlier = rows[first][given == owner[position]][0]
        raise ValueError(
            f"In {role}, column {name!r}, {row_name(table, position)} differs from "
            f"{row_name(table, earlier)}, but it is set once for "
            f"{'all runs' if whole else 'their block'}. Make them equal."
        )
    return entries.reshape(shape), np.arange(shape[0] if shape else 0) if whole else given
