"""Exchange runs for the best of a list of candidates (Fedorov 1972).

Each setting in use is set against all candidates at once, and its runs move to the one that lowers
the loss most. Passes over the settings go on until one gains next to nothing.
"""

from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array, label_rows
from pymc_ace.expected_loss import Exchanges
from pymc_ace.search.moves.counts import has_budget
from pymc_ace.search.moves.scan import is_long_list
from pymc_ace.search.problem import Problem
from pymc_ace.search.run import Move, Outcome
from pymc_ace.search.sweep import Sweep
from pymc_ace.space.regions import count_points, every_point, region_of, run_constraints
from pymc_ace.space.space import Space

_MOST_CANDIDATES = 20_000  # of all strata together
# The most array elements for the candidates' information. Factors of few levels can move one at a
# time, so all their combinations are scored only where that is quick.
_ROOM_FOR_LISTS = 2**25
_ROOM_FOR_COMBINATIONS = 2**21
_MOST_PASSES = 20
_MOST_REFUSED = 200  # candidates that the constraints forbid, before a run is left where it is


@dataclass(frozen=True)
class CandidateList:
    """Each stratum's settings, and in `runs` the first run of that stratum."""

    runs: Array  # (candidates,)
    settings: Array  # (candidates, factors)

    def places(self, space: Space, x: Array) -> Array:
        """Each run's place in the list, or -1."""
        assert space.strata is not None
        listed = np.column_stack([space.strata[self.runs], self.settings])
        in_use = np.column_stack([space.strata, x[space.rows]])
        _, labels = label_rows(np.vstack([listed, in_use]))
        place = np.full(labels.max() + 1, -1)
        place[labels[: len(listed)]] = np.arange(len(listed))
        return place[labels[len(listed) :]]


def _can_exchange(problem: Problem) -> bool:
    """Whether exact, independent runs are all that can move, and their settings are discrete."""
    space = problem.space
    if not (problem.method.point_exchange and problem.scheme.exact and problem.scheme.by_run):
        return False
    if problem.loss.costs or space.max_distinct or space.ties:
        return False
    if space.strata is None or (space.run_of < 0).any() or not space.is_discrete[space.free].all():
        return False
    mixture_spans_runs = any(np.ptp(space.run_of[rows], axis=1).any() for rows in space.mixtures)
    return not mixture_spans_runs


def _candidate_list(sweep: Sweep, x: Array) -> CandidateList | None:
    """None if the settings are so few that a sweep tries them all, or too many to list."""
    space = sweep.space
    assert space.strata is not None
    _, firsts = np.unique(space.strata, return_index=True)  # the first run of each stratum
    firsts = firsts[space.width[space.rows[firsts]].any(axis=1)]
    longest = max(count_points(space, space.rows[run]) for run in firsts)
    if longest <= 2 * sweep.method.candidates or longest * len(firsts) > _MOST_CANDIDATES:
        return None
    constraints = run_constraints(space, x, sweep.rng)
    lists = []
    for run in firsts:
        region = region_of(space, run, constraints)
        points = every_point(region)
        assert points is not None
        lists.append(points[:, region.rows[0]])
    return CandidateList(np.repeat(firsts, [len(own) for own in lists]), np.vstack(lists))


@dataclass
class _Exchanger:
    """`x` and the `places` of its runs change as they move."""

    sweep: Sweep
    listed: CandidateList
    exchanges: Exchanges
    x: Array
    places: Array
    negligible: float

    def _moved(self, runs: Array, place: int) -> Array:
        moved = self.x.copy()
        moved[self.sweep.space.rows[runs]] = self.listed.settings[place]
        return moved

    def _move(self, runs: Array) -> float:
        """Take replicates to the best feasible candidate, if that gains. Returns the gain."""
        space = self.sweep.space
        source = self.places[runs[0]]
        changes = self.exchanges.changes(source, len(runs))
        changes[self.listed.runs != self.listed.runs[source]] = np.inf
        changes[source] = np.inf
        if space.without_repeats:
            changes[self.places[self.places >= 0]] = np.inf
        better = np.flatnonzero(changes < -self.negligible)
        for place in better[np.argsort(changes[better], kind="stable")][:_MOST_REFUSED]:
            moved = self._moved(runs, place)
            if space.is_feasible(moved):
                self.exchanges.move(source, place, len(runs))
                self.x = moved
                self.places[runs] = place
                return float(-changes[place])
        return 0.0

    def take_pass(self) -> float:
        """Many replicates leave in large lots first, and then in smaller. Returns the gain."""
        total = 0.0
        for source in self.sweep.rng.permutation(np.unique(self.places[self.places >= 0])):
            runs = np.flatnonzero(self.places == source)
            lot = max(len(runs) // 4, 1)
            while lot and len(runs) and not self.sweep.out_of_time():
                gain = self._move(runs[-lot:])
                if gain:
                    total += gain
                    runs = runs[:-lot]
                else:
                    lot //= 2
        return total


def exchange_listed(sweep: Sweep, x: Array) -> Array | None:
    """A design no worse than `x`, or None if the problem is not of this kind."""
    problem = sweep.problem
    space = sweep.space
    objective = sweep.objective
    listed = _candidate_list(sweep, x) if _can_exchange(problem) else None
    if listed is None:
        return None
    candidates = objective.candidates(listed.runs, listed.settings)
    has_long_list = any(is_long_list(sweep, i) for i in space.listed)
    room = _ROOM_FOR_LISTS if has_long_list else _ROOM_FOR_COMBINATIONS
    # Over a prior the next pass is best left to the next sweep, which has fresh draws.
    passes = _MOST_PASSES if sweep.scheme.noiseless or space.has_many_runs else 1
    loss = objective.losses(x).mean()
    for _ in range(passes):
        # Each pass begins afresh, so that rounding errors do not pile up.
        exchanges = objective.sample.exchanges(space.unpack(x), candidates, room)
        if exchanges is None:
            return None
        sweep.saw_invalid |= not exchanges.is_valid.all()
        places = listed.places(space, x)
        negligible = 1e-9 * problem.scale(loss)
        exchanger = _Exchanger(sweep, listed, exchanges, x, places, negligible)
        if not exchanger.take_pass():
            break
        new_loss = objective.losses(exchanger.x).mean()
        if not new_loss < loss:  # the updates have lost their precision
            return None
        gain = loss - new_loss
        x = exchanger.x
        loss = new_loss
        if gain < 0.1 * problem.tolerance(loss) or sweep.out_of_time():
            break
    return x


class FedorovExchange(Move):
    name = "Fedorov's exchanges, which end the sweep unless a constraint joins the runs"
    when = "if the settings can be listed"

    def suits(self, problem: Problem) -> bool:
        return _can_exchange(problem)

    def apply(self, sweep: Sweep, x: Array) -> Outcome:
        exchanged = exchange_listed(sweep, x)
        if exchanged is None:
            return Outcome(x)
        return Outcome(exchanged, skips_rest=not has_budget(sweep, exchanged))
