"""Keep a checkpoint file current, and resume only the problem that wrote it."""

import json
import os
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.results.files import as_json, check_writable
from pymc_ace.results.result import Result
from pymc_ace.results.storage import Checkpoint, read, write
from pymc_ace.search.multistart import Search
from pymc_ace.search.problem import Problem

_REVISION = 2  # of the simulations behind a signature; files of the first have no such mark
_SURE_WRITES = 12  # before there is a fair measure of how long sweeps take
_MOST_SHARE = 0.15  # of the search's time, for writing


def _identity(problem: Problem, starts: int | None) -> tuple[dict[str, Any], Array, int]:
    """A description, a signature, and how many of its entries the first revision had otherwise."""
    space, rng = problem.space, np.random.default_rng(0)
    design = space.unpack(problem.fallback)
    description: dict[str, Any] = {
        "inputs": {name: layout.shape for name, layout in space.layouts.items()},
        "loss": problem.loss.name,
        "method": asdict(problem.method),
        "starts": starts,
    }
    added = {
        "max_distinct": space.max_distinct,
        "whole numbers": np.flatnonzero(space.is_whole).tolist(),
        "replace": [int(group[0]) for group in space.without_repeats],
        "totals": [total for rows in space.mixtures if (total := space.total[rows[0, 0]]) != 1],
    }
    description |= {name: value or None for name, value in added.items()}  # None in older files
    points, losses = [space.random(rng) for _ in range(4)], problem.loss.signature(design)
    levels = [np.sum(np.sin(levels)) for levels in space.levels if levels is not None]
    initial = np.zeros(0) if problem.initial is None else problem.initial
    parts = [
        losses,
        space.lower,
        space.upper,
        levels,
        initial,
        points[0],
        *map(space.slack, points),
    ]
    moved = len(losses) * (problem.loss.signature_moved(design) or problem.was_repaired)
    return json.loads(as_json(description)), np.concatenate(parts), moved


class CheckpointFile:
    """`search` and `seed` are those of the file, if it exists."""

    def __init__(
        self, path: str | os.PathLike[str], problem: Problem, starts: int | None, seed: int | None
    ) -> None:
        self._path = check_writable(path)
        self._description, signature, moved = _identity(problem, starts)
        self._signature = signature
        self._opened, self._writing, self._writes = time.monotonic(), 0.0, 0
        self.search, self.seed = Search(), seed
        self.notes: list[str] = []
        if not self._path.exists():
            return
        try:
            fields, saved = read(path)
        except ValueError as error:
            raise ValueError(
                f"{error} It was left untouched; choose another `checkpoint`."
            ) from None
        skipped = moved if saved and saved.description.get("revision") is None else 0
        if saved is None:
            difference = "it holds a saved result, not a search"
        elif changed := [k for k, v in self._description.items() if saved.description.get(k) != v]:
            difference = f"it differs in its {' and '.join(changed)}"
        elif saved.signature.shape != signature.shape or not np.allclose(
            saved.signature[skipped:], signature[skipped:], rtol=1e-5, atol=1e-12, equal_nan=True
        ):
            difference = "it differs in its model, data, loss, space, start or constraints"
        elif seed not in (None, fields["settings"]["random_seed"]):
            difference = f"its random_seed is {fields['settings']['random_seed']}"
        else:
            self.search, self.seed = saved.search, fields["settings"]["random_seed"]
            return
        raise ValueError(
            f"The checkpoint {str(path)!r} belongs to another problem: {difference}. It was left "
            "untouched; choose another path, or delete it to start again."
        )

    def update(self, search: Search, result: Callable[[], Result], final: bool = False) -> None:
        """Write, unless sweeps are so quick that writing each one would slow the search."""
        began = time.monotonic()
        if self._writing > _MOST_SHARE * (began - self._opened) and not final:
            return
        self.notes = []
        try:
            write(
                self._path,
                vars(result()),
                Checkpoint(search, self._description | {"revision": _REVISION}, self._signature),
            )
        except OSError as error:
            self.notes = [f"The checkpoint could not be written ({error}); the search went on."]
        self._writes += 1
        if self._writes > _SURE_WRITES:
            self._writing += time.monotonic() - began
