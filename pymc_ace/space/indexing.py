"""Where each design input, and each run, lies in the flat vector of coordinates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, Design, as_rows
from pymc_ace.categories import Categories

MOST_COORDINATES = 100_000


@dataclass(frozen=True)
class Layout:
    """A design input's shape, its run axis if it has one, and its columns' labels.

    If it `is_count`, a plain range holds whole numbers only. `categories` are its own labels.
    """

    shape: tuple[int, ...]
    run_axis: int | None = None
    columns: Sequence[Any] | None = None
    is_count: bool = False
    categories: Categories | None = None

    @property
    def column_axis(self) -> int:
        if self.run_axis == 1 and len(self.shape) == 2:
            return 0
        return len(self.shape) - 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Indexing:
    """The map between a design dict and a flat vector `x`.

    Attributes
    ----------
    layouts, indices
        For each input, its layout, and its coordinates in its own shape.
    rows : (runs, factors)
        Each run's coordinates, so that `x[rows]` is the design matrix. A factor that is set once
        for each block is not in it.
    row_of_run : (runs,) or None
        Only where replicates share their coordinates. `rows` then has a row for each distinct
        setting, and this says which is each run's.
    """

    layouts: dict[str, Layout]
    indices: dict[str, Array]
    rows: Array
    row_of_run: Array | None = None

    def unpack(self, x: Array) -> Design:
        return {name: np.asarray(x[index]) for name, index in self.indices.items()}

    def pack(self, design: Design) -> Array:
        return np.concatenate([np.ravel(design[name]) for name in self.indices]).astype(float)

    def as_runs(self, settings: Array) -> Design:
        """The inputs that belong to the runs, with a run for each row of `settings`."""
        design = {}
        first = 0
        for name, layout in self.layouts.items():
            axis = layout.run_axis
            if axis is None:
                continue
            shape_in_run = layout.shape[:axis] + layout.shape[axis + 1 :]
            end = first + math.prod(shape_in_run)
            values = settings[:, first:end].reshape(-1, *shape_in_run)
            design[name] = np.moveaxis(values, 0, axis)
            first = end
        return design

    def input_of(self, coordinate: int) -> str:
        return next(name for name, index in self.indices.items() if coordinate in index)

    def describe(self, coordinate: int) -> str:
        """As the user would write it: `X[2, 0]`, or the bare name of a scalar."""
        name = self.input_of(coordinate)
        position = np.argwhere(self.indices[name] == coordinate)[0].tolist()
        return f"{name}{position}" if position else name


def no_runs() -> Array:
    """The `rows` of a design that has no runs."""
    return np.zeros((0, 0), int)


def end_to_end(layouts: Mapping[str, Layout]) -> Indexing:
    """The inputs, each flattened, one after another."""
    sizes = [math.prod(layout.shape) for layout in layouts.values()]
    if sum(sizes) > MOST_COORDINATES:
        raise ValueError(
            f"The design has {sum(sizes):,} coordinates; the limit is {MOST_COORDINATES:,}. "
            "Use fewer runs or factors."
        )
    pieces = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    indices = {}
    by_run = []
    for (name, layout), piece in zip(layouts.items(), pieces, strict=True):
        indices[name] = piece.reshape(layout.shape)
        if layout.run_axis is not None:
            by_run.append(as_rows(indices[name], layout.run_axis))
    rows = np.hstack(by_run) if by_run else no_runs()
    return Indexing(layouts=dict(layouts), indices=indices, rows=rows)
