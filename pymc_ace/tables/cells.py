"""Parse a table's cells, as people keep them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array, Design
from pymc_ace.categories import Categories, as_number
from pymc_ace.errors import quoted
from pymc_ace.model.read.dag import DAG
from pymc_ace.tables.headers import column_spellings, flat, is_empty, loosely, tidy

_WORDS_FOR_TOTAL = {"total", "totals", "grandtotal", "sum"}


def row_name(table: pd.DataFrame, position: int | np.integer) -> str:
    label = repr(table.index.tolist()[position])
    if table.index.is_unique:
        return f"row {label}"
    return f"row {label} (position {position})"


def numbers(
    table: pd.DataFrame, spellings: Sequence[str], role: str, categories: Categories | None = None
) -> Array:
    """The column that goes by one of `spellings`, as a finite number for each row."""
    header = _only_header(table, spellings, role)
    cells = table[header].tolist()
    subject = f"In {role}, column {header!r}"
    if categories:
        values = categories.in_table(cells, subject)
    else:
        values = np.array([as_number(cell) for cell in cells])
    faulty = np.flatnonzero(~np.isfinite(values))
    if faulty.size:
        fault = _fault(cells[faulty[0]], categories)
        raise ValueError(f"{subject}, {row_name(table, faulty[0])} {fault}, or drop the row.")
    return values


def _only_header(table: pd.DataFrame, spellings: Sequence[str], role: str) -> str:
    """The first of `spellings` in the table. Any other copy of that column must agree with it."""
    present = [header for header in map(tidy, spellings) if header in table]
    if not present:
        raise ValueError(
            f"The table in {role} lacks the column {spellings[0]!r}; it has "
            f"{quoted(table.columns)}. Add it, with a value in every row."
        )
    header = present[0]
    column = table[header]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The table in {role} has the column {header!r} twice. Keep one.")
    # pandas.read_csv renames the second of two equal headers.
    for twin in (*present[1:], f"{header}.1"):
        if twin in table and not table[twin].equals(column):
            raise ValueError(
                f"The table in {role} has the column {header!r} twice, once as {twin!r}, with "
                "different values. Keep one."
            )
    return header


def _fault(cell: Any, categories: Categories | None) -> str:
    """Why a cell gave no number, and the cure."""
    if categories and is_empty(cell):
        return (
            "is empty. Put a label there (pandas reads 'NA' and 'None' as empty, unless given "
            "`keep_default_na=False`)"
        )
    if categories:
        return f"holds {categories.unknown(cell)}. Use one of those"
    if is_empty(cell):
        return "is empty. Put a number there"
    if isinstance(cell, str) and np.isfinite(as_number(cell.replace(",", ""))):
        return f"holds {cell!r}. Read the file with `decimal=','` or `thousands=','`"
    return f"holds {cell!r}, which is not a finite number. Put a number there"


def _columns(table: pd.DataFrame, dag: DAG, name: str, row_axis: int | None, role: str) -> Array:
    """All the columns of one input, with shape (rows, columns)."""
    categories = dag.categories.get(name)
    columns = column_spellings(dag, name, row_axis)
    return np.column_stack([numbers(table, spellings, role, categories) for spellings in columns])


def _refuse_totals(table: pd.DataFrame, dag: DAG, role: str) -> None:
    """A spreadsheet's last row may sum up the others, and would pass for one more run."""
    labels = {loosely(str(label)) for own in dag.categories.values() for label in own.labels}
    for column in (table.index, *(column for _, column in table.items())):
        cells = column.tolist()
        *others, last = (loosely(str(cell)).rstrip(":") for cell in cells)
        if last in _WORDS_FOR_TOTAL - labels and _WORDS_FOR_TOTAL.isdisjoint(others):
            raise ValueError(
                f"In {role}, {row_name(table, len(table) - 1)} is marked {cells[-1]!r}, "
                "so it seems to be no run. Drop the row, or else that mark."
            )


def read_runs(frame: pd.DataFrame, dag: DAG, run_axes: dict[str, int], role: str) -> Design:
    """The inputs in `run_axes`, which have one entry for each row."""
    if not len(frame):
        raise ValueError(f"The table in {role} has no rows. Give it one for each run.")
    table = flat(frame)
    _refuse_totals(table, dag, role)
    design = {}
    for name, axis in run_axes.items():
        shape_of_run = np.delete(dag.shapes[name], axis)
        values = _columns(table, dag, name, axis, role).reshape(len(table), *shape_of_run)
        design[name] = np.moveaxis(values, 0, axis)
    return design


def _is_set_once(table: pd.DataFrame, dag: DAG, name: str) -> bool:
    """Whether each row holds the whole of an input, and not just the entry for its block."""

    def has_first_column(row_axis: int | None) -> bool:
        return any(tidy(header) in table for header in column_spellings(dag, name, row_axis)[0])

    return not dag.shapes[name] or (not has_first_column(0) and has_first_column(None))


def read_block_input(
    frame: pd.DataFrame,
    dag: DAG,
    name: str,
    find_entries: Callable[[Array], Array | None],
    role: str,
) -> tuple[Array, Array]:
    """An input that is set once per block or once in all, and which of its entries the rows gave.

    `find_entries` takes the input's columns, with shape (rows, columns). It returns the entry that
    each row belongs to, or -1 for a row that none affects.
    """
    table = flat(frame)
    shape = dag.shapes[name]
    if _is_set_once(table, dag, name):
        values = _columns(table, dag, name, None, role)
        _require_equal(table, values, np.zeros(len(table), int), name, "all runs", role)
        n_entries = shape[0] if shape else 0
        return values[0].reshape(shape).copy(), np.arange(n_entries)

    values = _columns(table, dag, name, 0, role)
    entry_of_row = find_entries(values)
    if entry_of_row is None:
        raise ValueError(
            f"The rows in {role} could not be matched to the entries of {name!r}. Pass the "
            "design as a dict of arrays."
        )
    _require_equal(table, values, entry_of_row, name, "their block", role)
    rows = np.flatnonzero(entry_of_row >= 0)
    given, first = np.unique(entry_of_row[rows], return_index=True)
    entries = np.tile(values[0], (shape[0], 1))  # the first row stands in for entries not given
    entries[given] = values[rows[first]]
    return entries.reshape(shape), given


def _require_equal(
    table: pd.DataFrame, values: Array, entry_of_row: Array, name: str, scope: str, role: str
) -> None:
    """Rows that belong to the same entry of an input must hold the same values."""
    first_rows: dict[int, np.integer] = {}
    for row in np.flatnonzero(entry_of_row >= 0):
        first = first_rows.setdefault(entry_of_row[row], row)
        if (values[row] != values[first]).any():
            raise ValueError(
                f"In {role}, column {name!r}, {row_name(table, row)} differs from "
                f"{row_name(table, first)}, but it is set once for {scope}. Make them equal."
            )
