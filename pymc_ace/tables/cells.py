"""Parse a table's cells, as people keep them."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array, Design
from pymc_ace.categories import Categories, as_number
from pymc_ace.errors import quoted
from pymc_ace.model.read.dag import DAG
from pymc_ace.tables.headers import column_spellings, flat, is_empty, loosely, tidy

_TOTALS = {"total", "totals", "grandtotal", "sum"}


def row_name(table: pd.DataFrame, position: int | np.integer) -> str:
    label = repr(table.index.tolist()[position])
    return f"row {label}" if table.index.is_unique else f"row {label} (position {position})"


def numbers(
    table: pd.DataFrame, spellings: Sequence[str], role: str, categories: Categories | None = None
) -> Array:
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
    values = np.array([as_number(cell) for cell in cells])
    if categories:
        values = categories.in_table(cells, f"In {role}, column {header!r}")
    for position in np.flatnonzero(~np.isfinite(values)):
        cell = cells[position]
        fault = f"holds {cell!r}, which is not a finite number. Put a number there"
        if categories and is_empty(cell):
            fault = (
                "is empty. Put a label there (pandas reads 'NA' and 'None' as empty, unless given "
                "`keep_default_na=False`)"
            )
        elif categories:
            fault = f"holds {categories.unknown(cell)}. Use one of those"
        elif is_empty(cell):
            fault = "is empty. Put a number there"
        elif isinstance(cell, str) and np.isfinite(as_number(cell.replace(",", ""))):
            fault = f"holds {cell!r}. Read the file with `decimal=','` or `thousands=','`"
        raise ValueError(
            f"In {role}, column {header!r}, {row_name(table, position)} {fault}, or drop the row."
        )
    return values


def _columns(table: pd.DataFrame, dag: DAG, name: str, axis: int | None, role: str) -> Array:
    spellings = column_spellings(dag, name, axis)
    own = dag.categories.get(name)
    return np.column_stack([numbers(table, options, role, own) for options in spellings])


def _refuse_totals(table: pd.DataFrame, dag: DAG, role: str) -> None:
    """A spreadsheet's last row may sum up the others, and would pass for one more run."""
    labels = {loosely(str(label)) for own in dag.categories.values() for label in own.labels}
    for cells in (table.index, *(column for _, column in table.items())):
        *others, last = (loosely(str(cell)).rstrip(":") for cell in cells.tolist())
        if last in _TOTALS - labels and _TOTALS.isdisjoint(others):
            raise ValueError(
                f"In {role}, {row_name(table, len(table) - 1)} is marked {cells.tolist()[-1]!r}, "
                "so it seems to be no run. Drop the row, or else that mark."
            )


def read_runs(frame: pd.DataFrame, dag: DAG, run_axes: dict[str, int], role: str) -> Design:
    """The inputs in `run_axes`, which have one entry for each row."""
    if not len(frame):
        raise ValueError(f"The table in {role} has no rows. Give it one for each run.")
    table, design = flat(frame), {}
    _refuse_totals(table, dag, role)
    for name, axis in run_axes.items():
        rest = np.delete(dag.shapes[name], axis)
        values = _columns(table, dag, name, axis, role).reshape(len(table), *rest)
        design[name] = np.moveaxis(values, 0, axis)
    return design


def read_shared(
    frame: pd.DataFrame, dag: DAG, name: str, owners: Callable[[Array], Array | None], role: str
) -> tuple[Array, Array]:
    """An input that is set once per block or once in all, and which of its entries the rows gave.

    `owners` tells from the rows' values which entry each belongs to: -1 if none affects it.
    """
    table, shape = flat(frame), dag.shapes[name]

    def has(axis: int | None) -> bool:
        return any(tidy(h) in table for h in column_spellings(dag, name, axis)[0])

    whole = not shape or (not has(0) and has(None))
    values = _columns(table, dag, name, None if whole else 0, role)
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
