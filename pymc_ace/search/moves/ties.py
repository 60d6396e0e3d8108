"""Move coordinates together, where constraints tie them so that none can move alone."""

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.problem import Problem
from pymc_ace.search.run import Move, Outcome, run_moves
from pymc_ace.search.sweep import Sweep
from pymc_ace.space.space import Ties


def _keeping_ties(moves: tuple[Move, ...], sweep: Sweep, x: Array, ties: Ties) -> Array:
    """Make the moves in the smaller space in which the ties always hold."""
    smaller, kept, expand = ties.reduced(sweep.space)
    if len(kept) == len(x):
        return x
    reduced = smaller.nearest(x[kept])
    if not smaller.is_feasible(reduced):
        return x
    was_tied = np.allclose(expand(reduced), x, rtol=1e-9, atol=0)
    with sweep.within(smaller) as inner:
        moved = expand(run_moves(moves, inner, reduced).x)
    if not sweep.space.is_feasible(moved):  # by rounding
        return x
    # Each move has been tested, but the jump to a tied design has not.
    if was_tied or sweep.judge.accepts(x, moved):
        return moved
    return x


class AlongTies(Move):
    name = "keep the constraints' ties, and end the sweep if they allow nothing else"

    def suits(self, problem: Problem) -> bool:
        return bool(problem.space.ties)

    def apply(self, sweep: Sweep, x: Array) -> Outcome:
        ties = sweep.space.ties
        assert ties is not None
        return Outcome(_keeping_ties(self.parts, sweep, x, ties), skips_rest=ties.strict)
