"""Keep a checkpoint file current, and resume only the problem that wrote it.

A problem is recognised by two things. Its description is plain data, such as the loss's name, so an
error can say which part differs. Its signature is a vector of numbers: the bounds, and the values
of the constraints, the costs and the model's log-densities at a few designs.
"""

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
_UNTIMED_WRITES = 12  # before there is a fair measure of how long sweeps take
_MAX_WRITING_SHARE = 0.15  # of the search's time; more writes would lose less work in a crash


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
    totals = [space.total[rows[0, 0]] for rows in space.mixtures]
    optional = {
        "max_distinct": space.max_distinct,
        "whole numbers": np.flatnonzero(space.is_whole).tolist(),
        "replace": [int(group[0]) for group in space.without_repeats],
        "totals": [total for total in totals if total != 1],
    }
    description |= {name: value or None for name, value in optional.items()}
    return json.loads(as_json(description))  # as it comes back from a file


def _outline(problem: Problem) -> Array:
    """The bounds, a number for each list of levels, and the user's start."""
    space = problem.space
    checksums = [np.sum(np.sin(levels)) for levels in space.levels if levels is not None]
    initial = np.zeros(0) if problem.initial is None else problem.initial
    return np.concatenate([space.lower, space.upper, checksums, initial])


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
    if saved.description["revision"] != _REVISION:
        if not compat.has_same_space(saved.signature, problem, outline):
            return False
        ranked = saved.search.ranked()
        best = ranked[0].x if ranked else None
        return best is None or compat.scores_as_saved(problem, best, loss)
    if not _agrees(saved.signature[: len(outline)], outline):
        return False
    try:
        signature = _signature(problem, fingerprint, saved.points, saved.probes)
    except (KeyError, ValueError, IndexError):  # the probes do not even fit this model
        return False
    return _agrees(saved.signature, signature)


def _empty_checkpoint(
    problem: Problem, fingerprint: Fingerprint, description: dict[str, Any]
) -> Checkpoint:
    """All that identifies the problem, with a search that has not begun."""
    rng = np.random.default_rng(0)
    random_points = [problem.space.random(rng) for _ in range(_RANDOM_POINTS)]
    points = np.array([problem.fallback, *random_points])
    probes = fingerprint.probes(problem.space.unpack(problem.fallback))
    return Checkpoint(
        search=Search(),
        description=description | {"revision": _REVISION},
        signature=_signature(problem, fingerprint, points, probes),
        points=points,
        probes=probes,
    )


class CheckpointFile:
    """The file behind ``checkpoint=``.

    `search` and `seed` are those of the file, if it exists. `notes` warns if the last write failed.
    """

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
        self._empty = _empty_checkpoint(problem, fingerprint, self._description)
        self._opened_at = time.monotonic()
        self._seconds_writing = 0.0
        self._n_writes = 0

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
        elif changed := self._changed_from(saved.description):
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

    def _changed_from(self, saved: dict[str, Any]) -> list[str]:
        return [key for key, value in self._description.items() if saved[key] != value]

    def update(self, search: Search, result: Callable[[], Result], final: bool = False) -> None:
        """Write, unless sweeps are so quick that writing each one would slow the search."""
        began = time.monotonic()
        seconds_allowed = _MAX_WRITING_SHARE * (began - self._opened_at)
        if self._seconds_writing > seconds_allowed and not final:
            return
        self.notes = []
        try:
            write(self._path, vars(result()), replace(self._empty, search=search))
        except OSError as error:
            self.notes = [f"The checkpoint could not be written ({error}); the search went on."]
        self._n_writes += 1
        if self._n_writes > _UNTIMED_WRITES:
            self._seconds_writing += time.monotonic() - began
