"""The annealed Markov chain of Müller, Sansó and De Iorio (2004), JASA 99, 788-798.

    h_J(ξ) ∝ U(ξ)^J,    U(ξ) = E u(ξ, y, ψ),    u = a constant − the loss > 0

As J grows, the chain gathers at the best design. They multiply the utilities of J simulated
experiments, drawn afresh for each proposal, and the noise in that product stalls the chain at a
large J. Here U is the mean over a sample that both designs share, which is redrawn now and then.
The proposals are symmetric, so ξ′ is accepted with probability min(1, (U(ξ′) / U(ξ))^J).
"""

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.method import Annealing
from pymc_ace.search.problem import Problem
from pymc_ace.search.run import Move, Outcome
from pymc_ace.search.sweep import Sweep

_PROPOSALS_PER_SAMPLE = 16
_STEPS = (0.01, 0.5)  # the least and the largest sd of a proposal, as shares of a range
_CHANCE_OF_JUMP = 0.2  # to a value anywhere in the range, which also reaches unordered levels


def _zero_of_utility(problem: Problem) -> float:
    """The constant in u. It leaves room for designs that are worse than any seen so far."""
    lowest, highest = problem.loss_range
    return highest + (highest - lowest) + 1e-12


def _proposal(sweep: Sweep, x: Array) -> Array:
    space = sweep.space
    rng = sweep.rng
    coordinate = rng.choice(space.free)
    moved = x.copy()
    if rng.random() < _CHANCE_OF_JUMP:
        moved[coordinate] = space.random(rng)[coordinate]
    else:
        sd = np.exp(rng.uniform(*np.log(_STEPS))) * space.width[coordinate]
        moved[coordinate] += sd * rng.standard_normal()
    return space.nearest(moved)


class MarkovChain(Move):
    name = "Markov chain at this stage's power"

    def suits(self, problem: Problem) -> bool:
        return isinstance(problem.method, Annealing)

    def apply(self, sweep: Sweep, x: Array) -> Outcome:
        method = sweep.method
        assert isinstance(method, Annealing)
        first, last = method.powers
        power = np.geomspace(first, last, method.stages)[sweep.number - 1]
        zero = _zero_of_utility(sweep.problem)
        count = method.proposals * (len(sweep.space.free) + 2)
        for step in sweep.while_in_time(range(count)):
            if step % _PROPOSALS_PER_SAMPLE == 0:
                objective = sweep.fresh_objective(level=0)
                utility = max(zero - objective.losses(x).mean(), 1e-300)
            proposal = _proposal(sweep, x)
            if (proposal == x).all() or not sweep.space.is_feasible(proposal):
                continue
            here, there = sweep.mean_losses(x, np.stack([x, proposal]), objective)
            proposed = utility + here - there
            if proposed > 0 and np.log(sweep.rng.random()) < power * np.log(proposed / utility):
                x = proposal
                utility = proposed
        return Outcome(x, skips_rest=True, converged=sweep.number == method.stages)
