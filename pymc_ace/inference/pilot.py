"""A pilot run: a small sample at one design, which measures how far an estimator falls short.

shortfall = bound on the bias / bias aimed at        for an estimate
shortfall = effective draws wanted / those found     for a search
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_ace.arrays import Design
from pymc_ace.batches import valid_mean
from pymc_ace.inference.base import Assessment, Estimator
from pymc_ace.progress import Report, no_report
from pymc_ace.scoring.scores import Scores

_OUTER = 128  # simulated experiments in a pilot
_EXPENSIVE_SECONDS = 1e-3  # for one experiment; past this, a pilot takes only as many as fit in
_PILOT_SECONDS = 0.8

_SEARCH_ESS = 4  # a search only ranks designs, which takes few effective draws

# A pilot is noisy, so it aims at a fraction of the bias that the estimate will be held to.
_AIM = 0.8
_AIM_IF_CHEAP = 0.3  # the standard error will be small, so a smaller bias is worth having
_CHEAP_SECONDS = 3e-4  # for one experiment
_AIM_FOR_SHAPES = 0.3  # a further factor, as a posterior's shape takes hundreds of effective draws

_HOPELESS = 10  # a shortfall that more draws of the same method would not make up
_CLEARLY_BETTER = 0.8  # the fraction of the shortfall that a costlier version must get below


@dataclass(frozen=True)
class Pilot:
    """The design at which estimators are tried, and what they are wanted for.

    Attributes
    ----------
    for_search
        The estimator need only rank designs.
    alone
        The term is the whole loss.
    forced, outer, inner
        The user has named the estimator; and the user's numbers of draws.
    failed
        Estimators that have been run in full, and proved inadequate.
    most_seconds
        An estimator whose `least_seconds` are more is not worth trying.
    report
        Told of each trial.
    """

    design: Design
    seed: int
    for_search: bool = False
    alone: bool = True
    forced: bool = False
    outer: int | None = None
    inner: int | None = None
    failed: Sequence[Estimator] = ()
    most_seconds: float = np.inf
    report: Report = no_report

    def can_afford(self, estimator: Estimator) -> bool:
        return estimator.least_seconds(self.outer) <= self.most_seconds

    def scores(self, estimator: Estimator) -> Scores:
        """On the information gained, whatever the loss: the inner weights are the same."""
        if estimator.shares_draws:
            outer = 2 * _OUTER
        elif estimator.cost > _EXPENSIVE_SECONDS:
            outer = power_of_two(_PILOT_SECONDS / estimator.cost, least=8, most=_OUTER // 2)
        else:
            outer = _OUTER
        self.report(0, "Choosing a method", outer * estimator.cost + estimator.least_seconds())
        trial = replace(estimator, term=estimator.term.as_information())
        return trial.sample(outer, self.seed, final=not trial.shares_draws).scores(self.design)

    def inverse_ess(self, estimator: Estimator) -> float:
        return estimator.inverse_ess(self.scores(estimator))

    def shortfall(self, estimator: Estimator) -> float:
        """See the top of this file. It is infinite for an estimator that has failed already."""
        if any(old.is_at_least(estimator) for old in self.failed):
            return np.inf
        if self.for_search:
            return _SEARCH_ESS * self.inverse_ess(estimator)
        scores = self.scores(estimator)
        loss = np.nan_to_num(valid_mean(scores.losses)) if self.alone else 0.0
        wanted_ess = estimator.term.scorer.wanted_ess
        aim = _AIM_IF_CHEAP if estimator.cost < _CHEAP_SECONDS else _AIM
        if estimator.term.reads_shapes and estimator.shares_draws and not wanted_ess:
            aim *= _AIM_FOR_SHAPES
        of_bias = estimator.bias(scores) / (aim * estimator.term.tolerance(loss))
        return max(of_bias, wanted_ess * scores.inverse_ess)

    def first_adequate(self, versions: Iterable[Estimator]) -> Assessment | None:
        """Of a method's `versions`, in order of cost, the first adequate one, or else the best."""
        best: Assessment | None = None
        hopeless: list[Estimator] = []
        for estimator in versions:
            is_hopeless = any(estimator.is_like(other) for other in hopeless)
            if is_hopeless or not self.can_afford(estimator):
                continue
            shortfall = self.shortfall(estimator)
            if best is None or shortfall < _CLEARLY_BETTER * best.shortfall:
                best = Assessment(estimator=estimator, adequate=shortfall <= 1, shortfall=shortfall)
            if best.adequate:
                break
            if _HOPELESS < shortfall < np.inf:
                hopeless.append(estimator)
        return best


def power_of_two(value: float, least: int, most: int) -> int:
    """`value` rounded down to a power of two, within limits. Sobol points are even at those."""
    return int(np.clip(2 ** np.floor(np.log2(max(value, 1))), least, most))
