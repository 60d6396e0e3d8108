"""Nested Monte Carlo on one shared inner sample."""

from dataclasses import dataclass, replace

from pymc_ace.estimators.base import Estimator, Pilot, Term, power_of_two
from pymc_ace.estimators.nested.other_runs import has_few_outcomes
from pymc_ace.estimators.nested.sample import Extrapolated, NestedSample
from pymc_ace.estimators.simulated import Report

_MOST_VALUES = 400  # responses; the inner sample holds all of them for each of its draws
_MOST_ELEMENTS = 2**21
_FEWEST_FINAL, _MOST_FINAL = 8192, 32768
_FEWEST_IN_SEARCH, _MOST_IN_SEARCH = 256, 2048
_FEW, _AMPLE = (512, 2048, 8192), 0.005  # for a dear term; the share is its relative bias
_LENIENCE = 1.5  # extrapolation removes more of the bias than the diagnostic allows for
_PER_POOLED = 6e-8  # seconds to simulate a replicate
_BEYOND_REACH = 12  # a shortfall that four times the inner draws will not make up
_DEAR_PAIRS = 150  # what a dear term's features add to the cost
# A variance suffers sooner than a gain from few effective draws.
_SEARCH_SHARE = {True: 0.2, False: 0.03}
# Seconds for a pair of draws: the exponential, and each response, feature and pair of responses.
_PAIR, _PER_VALUE, _PER_FEATURE, _PER_PAIR = 0.8e-9, 0.06e-9, 0.03e-9, 0.25e-9


@dataclass(frozen=True)
class Nested(Estimator):
    """Every experiment weighs the same M prior draws: wₘ ∝ p(y | θₘ).

    The gain is log M less the entropy of the weights. That is the nested estimator of Ryan (2003),
    J. Comput. Graph. Stat. 12, 585-603, averaged over the simulated posterior. For an exponential
    family, all the likelihoods are one matrix product.
    """

    name, shares_draws, scores_jumps = "nested", True, True

    @classmethod
    def applies(cls, term: Term) -> bool:
        experiment = term.experiment
        return experiment.factorises and term.is_whole and term.n_terms <= _MOST_VALUES

    @property
    def cost(self) -> float:
        features = min(self.term.scorer.size, 30) if self.term.scorer else 0
        values, experiment = self.term.n_terms, self.term.experiment
        # Each inner draw's covariance is factorised, once for a search's whole sample.
        pairs = experiment.n_terms - experiment.n_values
        pairs += _DEAR_PAIRS * self.term.is_dear
        pooled = (experiment.n_terms - values) * _PER_POOLED * (1 + (self.term.custom is not None))
        return pooled + self.inner * (
            _PAIR + _PER_VALUE * values + _PER_FEATURE * features + _PER_PAIR * pairs
        )

    def sample(self, outer: int, seed: int, final: bool = False) -> NestedSample:
        kind = Extrapolated if final and self.term.custom is None else NestedSample
        return kind(self.term, outer, self.inner, seed)

    def bias(self, report: Report) -> float:
        # A posterior's own draws are used only where they are known to suffice.
        return 0.0 if self.term.experiment.own_draws else super().bias(report)

    @classmethod
    def tuned(cls, term: Term, pilot: Pilot) -> tuple[Estimator, float]:
        if pilot.inner:
            return cls(term, pilot.inner), 0.0
        if pilot.for_search:
            largest = cls(term, _MOST_IN_SEARCH)
            lack = largest.crowding(pilot.report(largest)) / _SEARCH_SHARE[term.is_information]
            lack *= 2 if term.reading else 1
            inner = power_of_two(3 * largest.inner * lack, _FEWEST_IN_SEARCH, largest.inner)
            return cls(term, inner), lack if lack < 1 else max(pilot.shortfall(largest), 1.001)
        for few in (cls(term, inner) for inner in _FEW if term.is_dear):
            if few.crowding(pilot.report(few)) < _AMPLE:
                return few, 0.0
        if draws := term.experiment.own_draws:
            return cls(term, draws.even_count), 0.0
        lack = pilot.shortfall(cls(term, _FEWEST_FINAL))
        chosen = cls(term, _FEWEST_FINAL).holding(4 * _FEWEST_FINAL * lack)
        if lack > 1:
            again = pilot.shortfall(chosen)
            lack = again if lack < _BEYOND_REACH else max(again, 1.001 * _LENIENCE)
        return chosen, min(lack, 1) if lack <= _LENIENCE else lack

    @property
    def sums_outcomes(self) -> bool:
        return self.term.is_information and has_few_outcomes(self.term.experiment)

    def holding(self, inner: float) -> "Nested":
        affordable = min(inner, _MOST_ELEMENTS / self.term.n_terms)
        return replace(self, inner=power_of_two(affordable, _FEWEST_FINAL, _MOST_FINAL))

    def at_level(self, level: int) -> Estimator:
        return replace(self, inner=self.inner * 2**level)

    def enlarged(self) -> Estimator:
        return self.holding(16 * self.inner)
