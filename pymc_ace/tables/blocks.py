"""Which runs share a block, and which run each row of a table stands for."""

from collections import defaultdict

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array, Design, as_rows
from pymc_ace.model.design_model import DesignModel
from pymc_ace.tables.cells import numbers, read_runs, row_name
from pymc_ace.tables.headers import flat, headers_of_inputs, possible_headers


def number_blocks(keys: list[Array], n_runs: int) -> Array:
    """A number for each run, from 0 in order of appearance, shared by runs with equal `keys`."""
    table = np.column_stack([np.zeros(n_runs), *keys])
    _, in_sorted_order = np.unique(table, axis=0, return_inverse=True)
    in_order_of_appearance, _ = pd.factorize(in_sorted_order.ravel())
    return in_order_of_appearance


def entry_of_each_run(reached: Array | None) -> Array | None:
    """The entry that each run depends on (-1 for none), unless some run depends on several.

    `reached` has shape (entries, runs), and says which runs change with each entry of an input.
    """
    if reached is None or (reached.sum(0) > 1).any():
        return None
    return np.where(reached.any(0), reached.argmax(0), -1)


def built_in_blocks(model: DesignModel, n_runs: int) -> Array:
    """The groups that plain NumPy arrays in the model, such as a block index, put the runs in."""
    runs = model.runs
    keys = [
        as_rows(runs.constants[item.key][..., 0], item.axis)
        for item in runs.inputs
        if item.key in runs.constants and not item.is_shape and n_runs == runs.count
    ]
    return number_blocks(keys, n_runs)


def block_header(model: DesignModel) -> str:
    """The column for blocks that no `pm.Data` shows."""
    taken = headers_of_inputs(model.dag)
    header = "block"
    while header in taken:
        header += "_"
    return header


def _matching_order(found: Array, wanted: Array) -> list[int] | None:
    """The order of the rows of `found` that gives `wanted`. Equal rows keep their order.

    Rows are compared in single precision, as a file may have lost the last digits.
    """
    waiting: dict[tuple[float, ...], list[int]] = defaultdict(list)
    for position in reversed(range(len(found))):
        waiting[tuple(found[position].astype(np.float32).tolist())].append(position)
    try:
        return [waiting[tuple(row)].pop() for row in wanted.astype(np.float32).tolist()]
    except IndexError:
        return None


def in_built_in_order(
    frame: pd.DataFrame, model: DesignModel, role: str, first_of: int | None = None
) -> pd.DataFrame:
    """A sheet that was sorted, with its rows back in the blocks that the model has built in.

    With `first_of`, the rows must be the first of that many runs.
    """
    blocks = built_in_blocks(model, first_of or len(frame))
    if not blocks.any():
        return frame
    table = flat(frame)
    header = block_header(model)
    if header not in table:
        return frame
    if not pd.api.types.is_numeric_dtype(table[header]):  # the user's own labels
        return frame
    wanted = blocks[: len(frame)]
    order = _matching_order(numbers(table, [header], role)[:, None], wanted[:, None])
    if order is None and first_of:
        raise ValueError(
            f"In {role}, column {header!r} must hold the blocks of the experiment's first runs, "
            f"{wanted.tolist()}, as fixed runs come first. Renumber or drop the column."
        )
    return frame if order is None else frame.iloc[order]


def in_run_order(
    frame: pd.DataFrame, model: DesignModel, planned: Design, role: str, *, strict: bool
) -> pd.DataFrame:
    """The rows in the order of the first runs, going by their blocks and their other data.

    `planned` holds those data for the whole experiment. If `strict`, the rows must agree with it.
    """
    headers = set(flat(frame).columns)
    n_rows = len(frame)
    axes = {
        name: model.runs.axes[name]
        for name in planned
        if headers.intersection(possible_headers(model.dag, name))
    }
    if not axes or any(planned[name].shape[axis] < n_rows for name, axis in axes.items()):
        return frame
    read = read_runs(frame, model.dag, axes, role)
    found = {name: as_rows(read[name], axis) for name, axis in axes.items()}
    wanted = {name: as_rows(planned[name], axis)[:n_rows] for name, axis in axes.items()}
    order = _matching_order(np.hstack([*found.values()]), np.hstack([*wanted.values()]))
    if order is not None:
        return frame.iloc[order]
    if strict:
        for name in axes:
            _require_as_planned(frame, name, found[name], wanted[name], role)
    return frame


def _require_as_planned(
    frame: pd.DataFrame, name: str, found: Array, wanted: Array, role: str
) -> None:
    """`found` and `wanted` have shape (rows, columns). A table may have rounded its values."""
    differing = np.flatnonzero(~np.isclose(found, wanted, rtol=1e-4, atol=0).all(1))
    if differing.size:
        run = differing[0]
        raise ValueError(
            f"In {role}, column {name!r}, {row_name(frame, run)} has {found[run].squeeze()}, but "
            f"run {run} of the experiment has {wanted[run].squeeze()}. Fixed runs come first: "
            f"give {name!r} their values in `data=`, or drop the column."
        )
