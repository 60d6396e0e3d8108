"""What a move is, and the loop that makes a list of them. It knows no move in particular."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import ClassVar

from pymc_ace.arrays import Array
from pymc_ace.search.problem import Problem
from pymc_ace.search.sweep import Sweep


@dataclass(frozen=True)
class Outcome:
    """The design after a move.

    Attributes
    ----------
    skips_rest
        The later moves of the same list are left out this time.
    converged
        Whether the start is done at its level. None leaves that to the gain of the whole step.
    """

    x: Array
    skips_rest: bool = False
    converged: bool | None = None


@dataclass(frozen=True)
class Move(ABC):
    """A way to improve a design. It may run a list of other moves, its `parts`.

    A printed plan shows its `name`, and `when` it is due.
    """

    name: ClassVar[str]
    when: ClassVar[str] = ""
    parts: tuple["Move", ...] = field(default=(), kw_only=True)

    def suits(self, problem: Problem) -> bool:
        """Whether it belongs in this problem's plan. This is asked once."""
        return True

    def is_due(self, sweep: Sweep, x: Array) -> bool:
        """Whether to make it now, from the design `x`."""
        return True

    @abstractmethod
    def apply(self, sweep: Sweep, x: Array) -> Outcome:
        """Find a feasible design, without changing `x` in place."""

    def planned(self, problem: Problem) -> "Move":
        """With only the parts that suit the problem."""
        return replace(self, parts=suited(self.parts, problem))


def suited(moves: Iterable[Move], problem: Problem) -> tuple[Move, ...]:
    return tuple(move.planned(problem) for move in moves if move.suits(problem))


def run_moves(moves: Iterable[Move], sweep: Sweep, x: Array) -> Outcome:
    """Make each move that is due, from where the one before left the design."""
    outcome = Outcome(x)
    for move in moves:
        if move.is_due(sweep, outcome.x):
            outcome = move.apply(sweep, outcome.x)
            if outcome.skips_rest:
                break
    return outcome
