"""The acceptance test as a search runs it: Algorithm 2 (`accept.py`), with three additions.

- Both designs are scored on common random numbers, and the test is paired.
- Experiments are simulated in batches, and the test stops once it is sure.
- Losses of 0 or 1, and those with heavy tails, have tests of their own.

A loss that is all but free of noise needs no test.
"""

import time
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from pymc_ace.arrays import Array
from pymc_ace.search.accept import accept, simulate_losses, t_test
from pymc_ace.search.objective import Objective
from pymc_ace.search.problem import Problem

# The test stops once p* leaves this range. It is lopsided: a wrong refusal only delays the search.
_SURELY_WORSE = 0.15
_SURELY_BETTER = 0.98
_DEFAULT_BATCHES = 4  # of B experiments each, unless `ACE(test_draws=)` is given
_KEPT_BATCHES = 8  # for the sweep's later tests; more would hold too much memory
_RATE_QUANTILES = (np.arange(400) + 0.5) / 400  # a midpoint rule over a rate's posterior


def _t_test(current: Array, proposed: Array, paired: bool) -> float:
    """Paired, it is the one-sample t test of the differences."""
    if not paired:
        return t_test(current, proposed)
    count = len(current)
    improvement = current.mean() - proposed.mean()
    variance = (current - proposed).var(ddof=1)
    if variance == 0:
        return float(improvement > 0)
    return float(special.stdtr(count - 1, improvement / np.sqrt(variance / count)))


def _binary_test(current: Array, proposed: Array, paired: bool) -> float:
    """For losses of 0 or 1, whose rates have uniform priors and so beta posteriors."""
    if paired:
        wins = (proposed < current).sum()
        defeats = (proposed > current).sum()
        return float(special.betainc(1 + defeats, 1 + wins, 0.5))
    count = len(current)
    rates = special.betaincinv(1 + current.sum(), 1 + count - current.sum(), _RATE_QUANTILES)
    return float(special.betainc(1 + proposed.sum(), 1 + count - proposed.sum(), rates).mean())


def _rank_test(current: Array, proposed: Array, paired: bool) -> float:
    """One minus the p-value of Wilcoxon's signed-rank or rank-sum test, for any distribution."""
    from scipy import stats

    test = stats.wilcoxon if paired else stats.mannwhitneyu
    return float(test(current, proposed, alternative="less", method="asymptotic").pvalue)


_TESTS = {"t": _t_test, "binary": _binary_test, "rank": _rank_test}


def probability_better(current: Array, proposed: Array, test: str, paired: bool) -> float:
    """p*, from each design's losses, of shape (experiments,)."""
    if not np.isfinite(proposed).all() or np.array_equal(current, proposed):
        return 0.0
    if not np.isfinite(current).all():
        return 1.0
    if test in ("auto", "binary"):
        is_binary = all(((losses == 0) | (losses == 1)).all() for losses in (current, proposed))
        if test == "binary" and not is_binary:
            raise ValueError('ACE(test="binary") needs a loss of 0 or 1. Use test="auto".')
        test = "binary" if is_binary else "t"
    return _TESTS[test](current, proposed, paired)


@dataclass
class ExactJudge:
    """Accepts any proposal that is lower on one precise sample, by more than rounding."""

    objective: Objective
    _current: Array | None = None
    _current_loss: float = np.inf

    def accepts(self, x: Array, proposal: Array) -> bool:
        if self._current is not x:
            self._current = x
            self._current_loss = float(self.objective.losses(x).mean())
        loss = float(self.objective.losses(proposal).mean())
        if loss < self._current_loss - 1e-12 * abs(loss):
            self._current = proposal
            self._current_loss = loss
        return self._current is proposal


@dataclass
class Judge:
    """Tests proposals on draws of its own, which they have not been fitted to."""

    problem: Problem
    rng: np.random.Generator
    deadline: float
    _batches: list[Objective] = field(default_factory=list)

    def accepts(self, x: Array, proposal: Array) -> bool:
        return accept(lambda: self._probability(x, proposal), self.rng)

    def _fresh_batch(self) -> Objective:
        return self.problem.fresh_objective(self.rng, level=0)

    def _batch(self, index: int) -> Objective:
        if index >= _KEPT_BATCHES:
            return self._fresh_batch()
        while len(self._batches) <= index:
            self._batches.append(self._fresh_batch())
        return self._batches[index]

    def _simulate(self, x: Array, proposal: Array, batch: int) -> Array:
        """(2, experiments): the losses of `x` and of `proposal`."""
        if self.problem.method.paired:
            return self._batch(batch).trial(x, np.stack([x, proposal]))
        return simulate_losses(lambda design: self._fresh_batch().losses(design), x, proposal)

    def _probability(self, x: Array, proposal: Array) -> float:
        """p*, rounded to 0 or 1 if the test stops early."""
        method = self.problem.method
        probability = 0.0
        batches: list[Array] = []
        while time.time() <= self.deadline:
            batches.append(self._simulate(x, proposal, batch=len(batches)))
            current, proposed = np.hstack(batches)
            if method.test_draws:
                is_complete = len(current) >= method.test_draws
            else:
                is_complete = len(batches) >= _DEFAULT_BATCHES
            if is_complete:
                return probability_better(current, proposed, method.test, method.paired)
            if method.early_stopping:
                probability = probability_better(current, proposed, method.test, method.paired)
                if not _SURELY_WORSE < probability < _SURELY_BETTER:
                    return float(probability > 0.5)
        return probability
