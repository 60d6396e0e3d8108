"""The moves of a search, in order, and the plan: those of them that suit one problem."""

from collections.abc import Iterator
from dataclasses import dataclass

from pymc_ace.arrays import Array
from pymc_ace.search.moves.chain import MarkovChain
from pymc_ace.search.moves.coordinates import CoordinateExchange
from pymc_ace.search.moves.counts import CountExchange, GatherRuns, Rebalance, ReplicatesTogether
from pymc_ace.search.moves.fedorov import FedorovExchange
from pymc_ace.search.moves.points import PointExchange
from pymc_ace.search.moves.polish import Anneal, Polish
from pymc_ace.search.moves.stages import (
    FreshSweep,
    OnApproximation,
    RefineByGradient,
    RunByRun,
    SettingBySetting,
)
from pymc_ace.search.moves.ties import AlongTies
from pymc_ace.search.moves.trade import Trade
from pymc_ace.search.problem import Problem
from pymc_ace.search.run import Move, run_moves, suited
from pymc_ace.search.sweep import Sweep

_USUAL_MOVES = (CoordinateExchange(), PointExchange(), Trade(), Polish())

SWEEP = FreshSweep(
    parts=(
        AlongTies(parts=_USUAL_MOVES),
        FedorovExchange(),
        RunByRun(parts=_USUAL_MOVES),
        SettingBySetting(
            parts=(
                ReplicatesTogether(parts=(CoordinateExchange(), Trade())),
                CountExchange(),
                Rebalance(),
                Polish(),
            )
        ),
    )
)

# One step of a start.
MOVES: list[Move] = [
    MarkovChain(),
    GatherRuns(),
    OnApproximation(parts=(SWEEP,)),
    Anneal(),
    RefineByGradient(parts=(Polish(),)),
    SWEEP,
]


@dataclass(frozen=True)
class Plan:
    """The moves that each step of a search goes through. Print it to see them."""

    problem: Problem
    moves: tuple[Move, ...]

    def __str__(self) -> str:
        title = f"Each step, on the {self.problem.scheme.name} estimator:"
        return "\n".join([title, *_outline(self.moves, indent="")])


def _outline(moves: tuple[Move, ...], indent: str) -> Iterator[str]:
    for number, move in enumerate(moves, start=1):
        condition = f" ({move.when})" if move.when else ""
        yield f"{indent}{number}. {move.name}{condition}"
        yield from _outline(move.parts, indent + "   ")


def make_plan(problem: Problem) -> Plan:
    """For a problem that has been tuned to its scouted design."""
    return Plan(problem, suited(MOVES, problem))


def improve(sweep: Sweep, x: Array) -> Array:
    """One sweep outside any start, as scouting and tidying need."""
    return run_moves(suited([SWEEP], sweep.problem), sweep, x).x
