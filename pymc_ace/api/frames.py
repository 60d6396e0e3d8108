"""Designs as tables: the columns of each input, and reading them back as people keep them."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array, Design
from pymc_ace.errors import quoted
from pymc_ace.model.structure import Structure


def column_spellings(structure: Structure, name: str, row_axis: int | None) -> list[list[str]]:
    """For each column of an input, its accepted names: its label, ``X[label]`` and ``X[index]``."""
    shape = structure.shapes[name]
    axes = [axis for axis in range(len(shape)) if axis != row_axis]
    if not axes:
        return [[name]]
    labels = [structure.labels(name, axis) or range(shape[axis]) for axis in axes]
    spellings = []
    for position in np.ndindex(*(shape[axis] for axis in axes)):
        label = ", ".join(str(names[k]) for names, k in zip(labels, position, strict=True))
        plain = len(axes) == 1 and isinstance(labels[0][position[0]], str)
        options = [f"{name}[{label}]", f"{name}[{', '.join(map(str, position))}]"]
        spellings.append([label] * (plain and label not in structure.data) + options)
    return spellings


def _header(column: Any) -> str:
    return str(column).lstrip("\ufeff").strip()


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` with tidy headers, and with settings that were made its index as columns again."""
    table = frame.rename(columns=_header)
    for name in frame.index.names:
        if name is not None and _header(name) not in table:
            table[_header(name)] = frame.index.get_level_values(name)
    return table


def inputs_in(frame: pd.DataFrame, structure: Structure) -> list[str]:
    """The data that have a column in `frame` and that a response depends on."""
    used = structure.sources(structure.responses) - structure.observed_data
    headers = set(_flat(frame).columns)
    usable = [name for name in structure.data if name in used]
    found = [
        name
        for name in usable
        if any(
            headers.intersection(spellings)
            for axis in (None, *range(len(structure.shapes[name])))
            for spellings in column_spellings(structure, name, axis)
        )
    ]
    if not found:
        wanted = [s[0] for name in usable for s in column_spellings(structure, name, 0)]
        raise ValueError(
            f"The table lacks the model's inputs {quoted(wanted)}; its columns are "
            f"{quoted(frame.columns)}. Rename them, and check the separator if it came from a file."
        )
    return found


def _numbers(table: pd.DataFrame, spellings: Sequence[str], role: str) -> Array:
    # The most specific name wins, as two matrices may share their labels.
    present = [header for header in reversed(spellings) if header in table]
    present.sort(key=lambda header: header != spellings[-2:][0])
    if not present:
        raise ValueError(
            f"The table in {role} lacks the column {spellings[0]!r}; it has "
            f"{quoted(table.columns)}. Add it, with a value in every row."
        )
    header, column = present[0], table[present[0]]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The table in {role} has the column {header!r} twice. Keep one.")
    cells = column.astype(object)
    values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    for position in np.flatnonzero(~np.isfinite(values)):
        cell = cells.iloc[position]
        empty = pd.isna(cell) or not str(cell).strip()
        raise ValueError(
            f"In {role}, column {header!r}, row {table.index.tolist()[position]!r} "
            f"{'is empty' if empty else f'holds {cell!r}, which is not a finite number'}. "
            "Put a number there, or drop the row."
        )
    return values


def read_frame(
    frame: pd.DataFrame,
    structure: Structure,
    names: Collection[str],
    run_axes: dict[str, int],
    owners: Callable[[Design, str, Array], Array | None],
    role: str,
) -> Design:
    """The inputs `names`. `owners` says which entry of a block-level input each row belongs to."""
    if not len(frame):
        raise ValueError(f"The table in {role} has no rows. Give it one for each run.")
    table, design = _flat(frame), {}

    def columns(name: str, axis: int | None) -> Array:
        spellings = column_spellings(structure, name, axis)
        return np.column_stack([_numbers(table, options, role) for options in spellings])

    for name in (name for name in names if name in run_axes):
        rest = np.delete(structure.shapes[name], run_axes[name])
        values = columns(name, run_axes[name]).reshape(len(table), *rest)
        design[name] = np.moveaxis(values, 0, run_axes[name])
    for name in (name for name in names if name not in run_axes):
        shape = structure.shapes[name]
        whole = not shape or set(column_spellings(structure, name, None)[-1][-2:]) & set(table)
        values = columns(name, None if whole else 0)
        owner = np.zeros(len(table), int) if whole else owners(design, name, values)
        if owner is None:
            raise ValueError(
                f"The rows in {role} could not be matched to the entries of {name!r}. Pass the "
                "design as a dict of arrays."
            )
        entries = np.tile(values[0], (1 if whole else shape[0], 1))
        entries[owner[::-1]] = values[::-1]
        for position in np.flatnonzero((entries[owner] != values).any(1)):
            raise ValueError(
                f"In {role}, column {name!r}, row {table.index.tolist()[position]!r} differs from "
                "an earlier row of its block, but it is set once for each. Make them equal."
            )
        design[name] = entries.reshape(shape)
    return design
