"""Moves that run other moves: on which sample, on which loss, and for which kind of design."""

from dataclasses import replace

from pymc_ace.arrays import Array
from pymc_ace.search.moves.polish import can_polish
from pymc_ace.search.problem import Problem
from pymc_ace.search.run import Move, Outcome, run_moves
from pymc_ace.search.sweep import Sweep
from pymc_ace.space.replicates import is_replicated

_APPROXIMATE_SWEEPS = 2


class FreshSweep(Move):
    """New draws for each sweep keep the search from fitting one sample."""

    name = "sweep on fresh draws"

    def apply(self, sweep: Sweep, x: Array) -> Outcome:
        # An exact sample also decides on the proposals, so it must grow with the level.
        level = sweep.level if sweep.scheme.exact else 0
        sweep.use(sweep.fresh_objective(level))
        return Outcome(run_moves(self.parts, sweep, x).x)


class RunByRun(Move):
    name = "move each run by itself, and end the sweep"
    when = "unless the design is many replicates of few settings"

    def is_due(self, sweep: Sweep, x: Array) -> bool:
        return not is_replicated(sweep.space, x)

    def apply(self, sweep: Sweep, x: Array) -> Outcome:
        return Outcome(run_moves(self.parts, sweep, x).x, skips_rest=True)


class SettingBySetting(Move):
    name = "move the settings and their counts"
    when = "if the design is many replicates of few settings"

    def suits(self, problem: Problem) -> bool:
        return bool(problem.space.has_many_runs or problem.space.max_distinct)

    def is_due(self, sweep: Sweep, x: Array) -> bool:
        return is_replicated(sweep.space, x)

    def apply(self, sweep: Sweep, x: Array) -> Outcome:
        return Outcome(run_moves(self.parts, sweep, x).x)


class OnApproximation(Move):
    """The loss that normal posteriors would give is quick and smooth, and leads to good designs."""

    name = f"take {_APPROXIMATE_SWEEPS} sweeps on the normal approximation, and end the step"
    when = "in the first step of a start that begins on it"

    def suits(self, problem: Problem) -> bool:
        return problem.approximation() is not None

    def planned(self, problem: Problem) -> Move:
        return super().planned(problem.approximation() or problem)

    def is_due(self, sweep: Sweep, x: Array) -> bool:
        return sweep.wants_approximation

    def apply(self, sweep: Sweep, x: Array) -> Outcome:
        approximation = sweep.problem.approximation()
        assert approximation is not None
        for _ in range(_APPROXIMATE_SWEEPS):
            x = run_moves(self.parts, replace(sweep, problem=approximation), x).x
        # Where sweeps on the loss itself would be slow, these stand in until the refinement.
        problem = sweep.problem
        stands_in = problem.sweeps_are_slow and sweep.method.polish and not sweep.scheme.multimodal
        return Outcome(x, skips_rest=True, converged=stands_in)


class RefineByGradient(Move):
    """A start that has converged is near its minimum, so the gradient alone can finish it."""

    name = "refine without a sweep, and end the start"
    when = "once converged, if sweeps are slow or there are no levels or replicates"

    def suits(self, problem: Problem) -> bool:
        return can_polish(problem) and not problem.space.ties

    def is_due(self, sweep: Sweep, x: Array) -> bool:
        is_continuous = not (sweep.space.is_discrete.any() or is_replicated(sweep.space, x))
        return sweep.level > 0 and (is_continuous or sweep.problem.sweeps_are_slow)

    def apply(self, sweep: Sweep, x: Array) -> Outcome:
        sweep.use(sweep.fresh_objective(level=0))
        return Outcome(run_moves(self.parts, sweep, x).x, skips_rest=True, converged=True)
