"""Drive several starts: sweep them in rounds, drop the weak ones, and refine the best.

Every decision depends on the seed and on completed rounds only, never on which worker was first.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.replicates import standard_error
from pymc_ace.search.controls import MOST_STARTS, Controls
from pymc_ace.search.fedorov import exchange_listed
from pymc_ace.search.method import ACE
from pymc_ace.search.problem import Problem, Sweep
from pymc_ace.search.start import Start, improve, replicated_start
from pymc_ace.search.tidy import merge_clusters, tidy
from pymc_ace.search.weighted import Weigher, rounded
from pymc_ace.search.workers import Workers
from pymc_ace.space.feasible import feasible_replicates
from pymc_ace.space.replicates import gathered, is_replicated

_FIRST_ROUND_SECONDS = 4.0  # of one core, by formula
_START_SECONDS = 0.15  # to draw a start's samples and polish it
_FINALISTS = 2
_RANDOM_RIVALS = 4
_RIVAL_SECONDS = 0.5  # that they may take even when the time is up
_SCOUTED_SETTINGS, _SCOUTED_GAP, _SCOUTED_SECONDS = 4, 1e-3, 0.8
_AGREEMENT = 2.5  # tolerances between two starts that have found equally good designs


@dataclass
class Search:
    """All that a search needs to carry on. A wave is a batch of starts that run to their end.

    `due` lists the starts that have yet to take the current round's step.
    """

    scouted: Array | None = None
    starts: list[Start] = field(default_factory=list)
    due: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def ranked(self) -> list[Start]:
        return sorted((s for s in self.starts if s.trace), key=lambda s: (s.value, s.index))


def _with_replicates(problem: Problem, rng: np.random.Generator, deadline: float) -> Array | None:
    """A design of few settings, unless the best weighted design shows that it needs many."""
    space, x = problem.space, problem.fallback
    if problem.scheme.exact and space.is_discrete.any():
        sweep = Sweep(problem, rng, deadline)
        if (listed := exchange_listed(sweep, problem.objective(problem.seed, 0), x)) is not None:
            return listed
    count = min(len(space.rows) // 4, _SCOUTED_SETTINGS * (1 + space.rows.shape[1]))
    x = gathered(space, x, space.max_distinct or count, rng)
    if not problem.scheme.by_counts or problem.loss.costs:
        return replicated_start(problem, x, rng)
    x = feasible_replicates(space, x, rng)
    objective = problem.objective(problem.seed, 0)
    x = rounded(space, x, Weigher(objective, x, rng).best(_SCOUTED_GAP, _SCOUTED_SECONDS, deadline))
    allowance = 5 * _SCOUTED_GAP * problem.scale(objective.losses(x).mean())
    x = merge_clusters(space, objective, x, allowance)
    is_few = is_replicated(space, x) and not space.excess(x)
    if np.isfinite(deadline) and not space.max_distinct:
        # Cut short, it may have too few settings still. If finished, it may be the best in time.
        if not objective.change(problem.fallback, x).mean() < 0:
            return None
        if not is_few and space.is_feasible(x) and not problem.invalidity(x):
            return x
    return replicated_start(problem, x, rng) if is_few else None


def scout(problem: Problem, x: Array, deadline: float) -> Array:
    """A quickly improved design, which shows how informative the good ones will be."""
    space, rng = problem.space, np.random.default_rng([problem.seed, 2**32])
    if space.has_many_runs and problem.method.point_exchange and (space.run_of >= 0).all():
        replicated = _with_replicates(problem, np.random.default_rng(problem.seed), deadline)
        x = x if replicated is None else replicated
    if not problem.loss.needs_pilot:
        return x
    quick = ACE(candidates=6, point_exchange=False, polish=False)
    moved = improve(Sweep(replace(problem, method=quick), rng, deadline), x)
    return x if problem.invalidity(moved) else moved


def _wave_size(problem: Problem, controls: Controls) -> int:
    if controls.starts:
        return controls.starts
    if (
        problem.replicated is not None
        and problem.scheme.by_counts
        and not problem.space.is_restricted
    ):
        return 2  # the loss is all but convex, so one start need only confirm the other
    each = problem.sweep_seconds + _START_SECONDS
    seconds = min(_FIRST_ROUND_SECONDS, (controls.deadline - time.time()) / 2)
    return 2 * int(np.clip(seconds / each / 2, 1, 16 if problem.scheme.exact else 3))


def _new_wave(problem: Problem, search: Search, controls: Controls) -> None:
    leaders, first = search.ranked()[:_FINALISTS], len(search.starts)
    for k in range(_wave_size(problem, controls)):
        start = Start(first + k, guided=problem.scheme.favours_guide or k % 2 == 0)
        if first + k == 0 and problem.initial is not None:
            start = Start(0, problem.initial)
        elif leaders and k % 4:
            start = Start(first + k, leaders[k % 4 // 3 % len(leaders)].x, perturbed=True)
        search.starts.append(start)


def _own_design_leads(problem: Problem, search: Search) -> bool:
    """Whether the model's own design is clearly better than all that the starts have found."""
    if problem.own is None or not (ranked := search.ranked()):
        return False
    value = problem.monitor.reference(problem.own).mean()
    margin = (problem.method.tolerance or 0) * problem.scale(value)
    return bool(value + margin < ranked[0].value)


def _next_round(problem: Problem, search: Search) -> None:
    """Decide which starts go on, and at which level."""
    method = problem.method
    live = sorted((s for s in search.starts if s.active), key=lambda s: (s.value, s.index))
    keep = len(live)
    if method.early_stopping and all(s.trace for s in live):
        keep = max(_FINALISTS, 2 * -(-keep // 8))
        # Starts that tie with the leader have most likely found the same design.
        margin = (method.tolerance or 0) * problem.scale(live[0].value)
        if (
            not problem.scheme.exact
            and live[min(keep, len(live)) - 1].value < live[0].value + 3 * margin
        ):
            keep = _FINALISTS
    best = min((s.value for s in search.starts if not s.active), default=np.inf)
    for rank, start in enumerate(live):
        may_sweep = len(start.trace) <= method.max_sweeps
        refines = start.converged and start.level == 0 and not problem.scheme.rugged
        if refines and may_sweep and rank < _FINALISTS:
            # Refinement gains little, so it is kept for starts that might become the best.
            promising = start.value < best + 5 * (method.tolerance or 0) * problem.scale(best)
            start = replace(start, level=1, converged=False) if promising else start
        waits = start.converged and start.level == 0 and rank >= _FINALISTS and keep < len(live)
        goes_on = rank < keep and may_sweep and not start.converged
        search.starts[start.index] = replace(start, active=goes_on or (waits and rank < keep))
        if goes_on:
            search.due.append(start.index)


def run_search(
    problem: Problem, search: Search, controls: Controls, report: Callable[[Search], None]
) -> None:
    """Advance `search` in place, so that all its progress outlives an interruption."""
    workers = Workers(problem, controls.cores, controls.executor)
    open_ended = np.isfinite(controls.deadline) and not controls.starts
    tried_own = False
    try:
        while time.time() < controls.deadline:
            if search.due:
                for start in workers.advance(
                    [search.starts[i] for i in search.due], controls.deadline
                ):
                    stepped = start.failure or start.trace != search.starts[start.index].trace
                    search.starts[start.index] = start
                    if stepped:
                        search.due.remove(start.index)
                        report(search)
            elif any(start.active for start in search.starts):
                _next_round(problem, search)
            elif search.starts and not tried_own:
                tried_own = True
                if _own_design_leads(problem, search):
                    search.starts.append(Start(len(search.starts), problem.own))
            elif not search.starts or (
                open_ended and search.ranked() and len(search.starts) < MOST_STARTS
            ):
                _new_wave(problem, search, controls)
            else:
                break
    finally:
        workers.close()
        search.notes += workers.notes


def raise_if_all_failed(search: Search) -> None:
    if search.starts and all(start.failure for start in search.starts) and not search.ranked():
        raise RuntimeError(f"Every start failed, the first with: {search.starts[0].failure}")


def agreeing_starts(problem: Problem, search: Search) -> int:
    """How many independent starts came as low as the best. Offspring of a leader do not count."""
    ranked = search.ranked()
    independent = [start for start in ranked if not start.perturbed]
    if not independent:
        return 0
    best, rival = ranked[0], next((s for s in independent if s is not ranked[0]), None)
    margin = _AGREEMENT * (problem.method.tolerance or 0) * problem.scale(best.value)
    count = sum(start.value <= best.value + margin for start in independent)
    if count > 1 or problem.scheme.exact or rival is None or best.x is None or rival.x is None:
        return count
    # The monitor's own noise may part equal designs, but it cannot vouch for a wide gap.
    change = problem.monitor.change(best.x, rival.x)
    return count + bool(change.mean() <= margin + min(2 * standard_error(change), 2 * margin))


def _rivals(problem: Problem, search: Search, deadline: float) -> Iterator[Array]:
    """The designs that were known before any start, and if scores are exact a few random ones."""
    known = (search.scouted, problem.fallback, problem.own)
    yield from {x.tobytes(): x for x in known if x is not None}.values()
    space, rng = problem.space, np.random.default_rng(problem.seed)
    for _ in range(_RANDOM_RIVALS if problem.scheme.exact else 0):
        if time.time() < deadline and space.is_feasible(x := space.random(rng)):
            yield x


def _best_rival(problem: Problem, search: Search, deadline: float) -> Array | None:
    """One that beats the leading start, as it may if the search was cut short."""
    ranked = search.ranked()
    if ranked and ranked[0].converged and not problem.scheme.exact:
        return None
    objective = problem.monitor if ranked else problem.objective(problem.seed + 1, 0)
    best, least = None, ranked[0].value if ranked else np.inf
    for x in _rivals(problem, search, max(deadline, time.time() + _RIVAL_SECONDS)):
        if (value := objective.losses(x).mean()) < least and not problem.invalidity(x):
            best, least = x, value
    return best


def choose(problem: Problem, search: Search, hurry: bool, deadline: float) -> tuple[Array, bool]:
    """The best design, on a larger sample than any start has seen, and whether it had settled."""
    ranked, rival = search.ranked(), _best_rival(problem, search, deadline)
    if not ranked:
        return (problem.fallback if rival is None else rival), False
    refined = [start for start in ranked if start.level][:4]
    finalists = {start.index: start for start in ranked[:1] + refined}.values()
    designs = [(s.x, s.converged) for s in finalists if s.x is not None]
    if rival is not None:
        designs.insert(0, (rival, False))
    if hurry:
        objective, (x, converged) = problem.monitor, designs[0]
    else:
        if problem.initial is not None:
            designs.append((problem.initial, designs[0][1]))
        objective = problem.objective(problem.seed + 2, 2)
        points = np.array([x for x, _ in designs])
        values = objective.trial(points[0], points).mean(1) if len(points) > 1 else [0]
        x, converged = designs[int(np.argmin(values))]
    if problem.method.point_exchange and not problem.scheme.rugged:
        x = tidy(Sweep(problem, np.random.default_rng(problem.seed), deadline, 1), objective, x)
    return x, converged
