"""Drive several starts: step them in rounds, drop the weak ones, and refine the best.

No decision depends on which worker was first. Only under `max_time` does the clock play a part: it
limits the size of a wave, and decides how many waves there are.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import cycle

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.controls import MOST_STARTS, Controls
from pymc_ace.search.plan import make_plan
from pymc_ace.search.problem import Problem
from pymc_ace.search.start import Start
from pymc_ace.search.workers import Workers

# A wave has as many pairs of starts as can take their first step in this time, up to a limit.
_FIRST_ROUND_SECONDS = 4.0  # of one core, by formula
_START_SECONDS = 0.15  # to draw a start's samples and polish it
_MOST_EXACT_PAIRS = 16
_MOST_NOISY_PAIRS = 3
# The starts of a later wave take turns to be random (None), or to perturb the design of this rank.
_PARENTS = (None, 0, 0, 1)

_FINALISTS = 2  # starts that are never dropped, and may be refined


@dataclass
class Search:
    """All that a search needs to carry on. Checkpoints hold these fields by name.

    A wave is a batch of starts that run to their end. In a round, each of them takes one step.
    `due` lists the starts that have yet to take the current round's.
    """

    scouted: Array | None = None
    starts: list[Start] = field(default_factory=list)
    due: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def ranked(self) -> list[Start]:
        """The starts that have taken a step, best first."""
        return sorted((start for start in self.starts if start.trace), key=_rank)


def _rank(start: Start) -> tuple[float, int]:
    return start.value, start.index


def _wave_size(problem: Problem, controls: Controls) -> int:
    if controls.starts:
        return controls.starts
    is_all_but_convex = (
        problem.replicated is not None
        and problem.scheme.by_counts
        and not problem.space.is_restricted
    )
    if is_all_but_convex:
        return 2  # one start need only confirm the other
    seconds = min(_FIRST_ROUND_SECONDS, (controls.deadline - time.time()) / 2)
    affordable = seconds / (problem.sweep_seconds + _START_SECONDS)
    most_pairs = _MOST_EXACT_PAIRS if problem.scheme.exact else _MOST_NOISY_PAIRS
    return min(2 * int(np.clip(affordable / 2, 1, most_pairs)), problem.method.most_starts)


def _add_wave(problem: Problem, search: Search, controls: Controls) -> None:
    leaders = search.ranked()[:_FINALISTS]
    for place, parent in zip(range(_wave_size(problem, controls)), cycle(_PARENTS)):
        index = len(search.starts)
        if index == 0 and problem.initial is not None:
            start = Start(index, problem.initial)
        elif leaders and parent is not None:
            start = Start(index, leaders[parent % len(leaders)].x, perturbed=True)
        else:
            guides_all = problem.sweeps_are_slow or problem.scheme.favours_approximation
            start = Start(index, guided=guides_all or place % 2 == 0)
        search.starts.append(start)


def _count_survivors(problem: Problem, live: list[Start]) -> int:
    """About a quarter of the live starts, which are given best first, rounded up to pairs."""
    if not problem.method.early_stopping or not all(start.trace for start in live):
        return len(live)
    return max(_FINALISTS, 2 * math.ceil(len(live) / 8))


def _begin_round(problem: Problem, search: Search) -> None:
    """Decide which starts go on, and at which level."""
    live = sorted((start for start in search.starts if start.active), key=_rank)
    survivors = _count_survivors(problem, live)
    # A long descent leaves nothing to refine, and a stand-in leaves it to the finer scheme.
    refines = not (problem.scheme.multimodal or problem.scheme.finer)
    for rank, start in enumerate(live):
        has_sweeps_left = len(start.trace) <= problem.method.max_sweeps
        is_unrefined = start.converged and start.level == 0
        is_finalist = rank < _FINALISTS
        if is_unrefined and is_finalist and has_sweeps_left and refines:
            start = replace(start, level=1, converged=False)
        takes_step = rank < survivors and has_sweeps_left and not start.converged
        search.starts[start.index] = replace(start, active=takes_step)
        if takes_step:
            search.due.append(start.index)


def _step_due_starts(
    workers: Workers, search: Search, deadline: float, report: Callable[[Search], None]
) -> None:
    due = [search.starts[index] for index in search.due]
    for start in workers.advance(due, deadline):
        has_stepped = start.trace != search.starts[start.index].trace
        search.starts[start.index] = start
        if has_stepped or start.failure:
            search.due.remove(start.index)
            report(search)


def run_search(
    problem: Problem, search: Search, controls: Controls, report: Callable[[Search], None]
) -> None:
    """Advance `search` in place, so that all its progress outlives an interruption."""
    workers = Workers(make_plan(problem), controls.cores, controls.executor)
    fills_the_time = np.isfinite(controls.deadline) and not controls.starts
    try:
        while time.time() < controls.deadline:
            if not search.starts:
                _add_wave(problem, search, controls)
            elif search.due:
                _step_due_starts(workers, search, controls.deadline, report)
            elif any(start.active for start in search.starts):
                _begin_round(problem, search)
            elif fills_the_time and search.ranked() and len(search.starts) < MOST_STARTS:
                _add_wave(problem, search, controls)
            else:
                break
    finally:
        workers.close()
        search.notes += workers.notes
    if search.starts and all(start.failure for start in search.starts) and not search.ranked():
        raise RuntimeError(f"Every start failed, the first with: {search.starts[0].failure}")
