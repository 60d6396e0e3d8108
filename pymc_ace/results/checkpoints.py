"""Keep a checkpoint file current, and resume only the problem that wrote it."""

import json
import os
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, Protocol

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.estimate import Estimate
from pymc_ace.results import compat
from pymc_ace.results.files import as_json, check_writable
from pymc_ace.results.result import Result
from pymc_ace.results.storage import Checkpoint, read, write
from pymc_ace.search.multistart import Search
from pymc_ace.search.problem import Problem

_REVISION = 3  # of how a problem is recognised; `compat` knows the earlier ones
_RANDOM_POINTS = 3  # designs at which the model, the costs and the constraints are recognised
_SURE_WRITES = 12  # before there is a fair measure of how long sweeps take
_MOST_SHARE = 0.15  # of the search's time, for writing


class Fingerprint(Protocol):
    """The numbers that tell one loss from another, worked out at `probes` that a file keeps."""

    def probes(self, design: Design) -> Design: ...

    def __call__(self, designs: list[Design], probes: Design) -> Array: ...


def _description(problem: Problem, starts: int | None) -> dict[str, Any]:
    space = problem.space
    description: dict[str, Any] = {
        "inputs": {name: layout.shape for name, layout in space.layouts.items()},
        "loss": problem.loss.name,
        "method": asdict(problem.method),
        "starts": starts,
    }
    optional = {
        "max_distinct": space.max_distinct,
        "whole numbers": np.flatnonzero(space.is_whole).tolist(),
        "replace": [int(group[0]) for group in space.without_repeats],
        "totals": [total for rows in space.mixtures if (total := space.total[rows[0, 0]]) != 1],
    }
    description |= {name: value or None for name, value in optional.items()}
    return json.loads(as_json(description))


def _outline(problem: Problem) -> Array:
    """The bounds, a number for each list of levels, and the user's start."""
    space = problem.space
    levels = [np.sum(np.sin(levels)) for levels in space.levels if levels is not None]
    initial = np.zeros(0) if problem.initial is None else problem.initial
    return np.concatenate([space.lower, space.upper, levels, initial])


def _signature(problem: Problem, fingerprint: Fingerprint, points: Array, probes: Design) -> Array:
    designs = [problem.space.unpack(x) for x in points]
    costs = [problem.loss.cost(design) for design in designs]
    slack = [problem.space.slack(x) for x in points]
    return np.concatenate([_outline(problem), *slack, costs, fingerprint(designs, probes)])


def _agrees(saved: Array, ours: Array) -> bool:
    if saved.shape != ours.shape:
        return False
    return bool(np.allclose(saved, ours, rtol=1e-5, atol=1e-12, equal_nan=True))


def _is_same_problem(
    saved: Checkpoint, loss: Estimate, problem: Problem, fingerprint: Fingerprint
) -> bool:
    outline = _outline(problem)
    if saved.description.get("revision") != _REVISION:
        if not compat.has_same_space(saved.signature, problem, outline):
            return False
        best = next((start.x for start in saved.search.ranked()), None)
        return best is None or compat.scores_as_saved(problem, best, loss)
    if not _agrees(saved.signature[: len(outline)], outline):
        return False
    try:
        return _agrees(
            saved.signature, _signature(problem, fingerprint, saved.points, saved.probes)
        )
    except (KeyError, ValueError, IndexError):  # the probes do not even fit this model
        return False


class CheckpointFile:
    """`search` and `seed` are those of the file, if it exists."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        problem: Problem,
        fingerprint: Fingerprint,
        starts: int | None,
        seed: int | None,
    ) -> None:
        self._path = check_writable(path)
        self._description = _description(problem, starts)
        self.search = Search()
        self.seed = seed
        self.notes: list[str] = []
        if self._path.exists():
            self._resume(path, problem, fingerprint)

        rng = np.random.default_rng(0)
        others = [problem.space.random(rng) for _ in range(_RANDOM_POINTS)]
        points = np.array([problem.fallback, *others])
        probes = fingerprint.probes(problem.space.unpack(problem.fallback))
        self._blank = Checkpoint(
            Search(),
            self._description | {"revision": _REVISION},
            _signature(problem, fingerprint, points, probes),
            points,
            probes,
        )
        self._opened = time.monotonic()
        self._writing = 0.0
        self._writes = 0

    def _resume(
        self, path: str | os.PathLike[str], problem: Problem, fingerprint: Fingerprint
    ) -> None:
        try:
            fields, saved = read(path)
        except ValueError as error:
            raise ValueError(
                f"{error} It was left untouched; choose another `checkpoint`."
            ) from None
        seed = fields["settings"]["random_seed"]
        if saved is None:
            difference = "it holds a saved result, not a search"
        elif changed := [k for k, v in self._description.items() if saved.description.get(k) != v]:
            difference = f"it differs in its {' and '.join(changed)}"
        elif not _is_same_problem(saved, fields["loss"], problem, fingerprint):
            difference = "it differs in its model, data, loss, space, start or constraints"
        elif self.seed not in (None, seed):
            difference = f"its random_seed is {seed}"
        else:
            self.search = saved.search
            self.seed = seed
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
            write(self._path, vars(result()), replace(self._blank, search=search))
        except OSError as error:
            self.notes = [f"The checkpoint could not be written ({error}); the search went on."]
        self._writes += 1
        if self._writes > _SURE_WRITES:
            self._writing += time.monotonic() - began
