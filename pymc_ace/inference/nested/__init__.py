"""Nested Monte Carlo on one shared inner sample (Ryan 2003).

    wₖⱼ = p(yₖ | ψⱼ, ξ) / Σᵢ p(yₖ | ψᵢ, ξ)
    SIL(ξ) ≈ 1/B Σₖ [ −log M − Σⱼ wₖⱼ log wₖⱼ ]

ψ₁ … ψ_M are prior draws, and w is the posterior given the data set yₖ. The second line is the fused
form, in which each of the B data sets is simulated from one of those draws. Its bracket is the log
evidence less the log-likelihood, with the latter averaged over the posterior. The gain cannot
exceed log M, so M must be well above exp(gain). Other losses take posterior means under w.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_ace.inference.base import Assessment, Estimator, Method
from pymc_ace.inference.nested.draws import SharedDraws
from pymc_ace.inference.nested.fused import Extrapolated, NestedSample
from pymc_ace.inference.nested.other_runs import has_few_outcomes
from pymc_ace.inference.pilot import Pilot, power_of_two
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.scoring.scores import Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.data import DataSets

# For memory: the inner sample holds every term of the likelihood for each of its draws.
_MOST_TERMS = 400
_MOST_ELEMENTS = 2**21

# Inner draws for an estimate.
_FEWEST_INNER = 8192
_MOST_INNER = 32768
_ADEQUATE_SHORTFALL = 1.5  # extrapolation removes more of the bias than the bound allows for
_BEYOND_REACH = 12  # a shortfall that four times the inner draws will not make up
_HOPELESS_GAIN = 15.0  # nats, by `_rough_gain`
_ROUGH_OUTER = 8  # its experiments
_ROUGH_INNER = 512  # its prior draws for each
_HOPELESS_SHORTFALL = 1000.0  # about what a pilot run finds then
_SMALLEST_IF_JOINT = 512  # experiments in a batch
_INNER_IF_EXPENSIVE = (512, 2048, 8192)
_AMPLE_INVERSE_ESS = 0.005  # for an expensive term, whose relative bias it is

# Inner draws for a search. A variance suffers sooner than a gain from few effective draws.
_FEWEST_IN_SEARCH = 256
_MOST_IN_SEARCH = 2048
_INVERSE_ESS_FOR_GAIN = 0.2
_INVERSE_ESS_FOR_VARIANCE = 0.03

# Seconds for one inner draw in one experiment.
_PER_WEIGHT = 0.8e-9
_PER_TERM = 0.06e-9
_PER_FEATURE = 0.03e-9
_PER_COVARIANCE_ENTRY = 0.25e-9
_EXPENSIVE_AS_ENTRIES = 150  # what an expensive term's features count as

_PER_REPLICATE = 6e-8  # seconds to simulate a run that is then pooled with its like


@dataclass(frozen=True)
class Nested(Method):
    """The estimator of Ryan (2003), J. Comput. Graph. Stat. 12, 585-603.

    It is for exponential families, whose likelihoods at all draws are one matrix product.
    """

    name = "nested"
    shares_draws = True
    has_gradient = True

    @classmethod
    def applies(cls, term: Term) -> bool:
        return term.experiment.factorises and term.is_whole and term.n_terms <= _MOST_TERMS

    @property
    def cost(self) -> float:
        term = self.term
        experiment = term.experiment
        features = min(term.mean_scorer.size, 30) if term.mean_scorer else 0
        # Each inner draw's covariance is factorised, once for a search's whole sample.
        entries = experiment.n_terms - experiment.n_values
        if term.scorer.is_expensive:
            entries += _EXPENSIVE_AS_ENTRIES
        per_draw = (
            _PER_WEIGHT
            + _PER_TERM * term.n_terms
            + _PER_FEATURE * features
            + _PER_COVARIANCE_ENTRY * entries
        )
        replicates = (experiment.n_terms - term.n_terms) * _PER_REPLICATE
        if not term.scorer.can_be_fused:
            replicates *= 2
        return replicates + self.inner * per_draw

    @property
    def smallest_batch(self) -> int:
        """Each batch factorises a covariance for every inner draw, if the response is joint."""
        experiment = self.term.experiment
        is_joint = experiment.n_terms > experiment.n_values
        return _SMALLEST_IF_JOINT if is_joint and self.is_fused else super().smallest_batch

    def infer(self, data: DataSets, seed: int) -> Posteriors:
        return self.seeded(seed)(data)

    def seeded(self, seed: int) -> Callable[[DataSets], Posteriors]:
        return SharedDraws(self.term.experiment, self.inner, seed).infer

    def fused(self, outer: int, seed: int, final: bool) -> NestedSample:
        if final:
            return Extrapolated(self.term, outer, self.inner, seed)
        return NestedSample(self.term, outer, self.inner, seed)

    def bias(self, scores: Scores) -> float:
        # A posterior's own draws are used only where they are known to suffice.
        return 0.0 if self.term.experiment.own_draws else scores.mean_gap

    @classmethod
    def assess(cls, term: Term, pilot: Pilot) -> Assessment:
        if pilot.inner:
            return Assessment.trusted(cls(term, pilot.inner))
        if pilot.for_search:
            return cls._assess_for_search(term, pilot)
        if term.scorer.is_expensive:
            for inner in _INNER_IF_EXPENSIVE:
                if pilot.inverse_ess(cls(term, inner)) < _AMPLE_INVERSE_ESS:
                    return Assessment.trusted(cls(term, inner))
        if (draws := term.experiment.own_draws) and not term.truth:
            return Assessment.trusted(cls(term, draws.even_count))
        return cls._assess_for_estimate(term, pilot)

    @classmethod
    def _assess_for_estimate(cls, term: Term, pilot: Pilot) -> Assessment:
        """The bias falls about as 1 / M, so the shortfall at the least M tells the M to take."""
        smallest = cls(term, _FEWEST_INNER)
        if _rough_gain(term, pilot) > _HOPELESS_GAIN:
            return Assessment(estimator=smallest, adequate=False, shortfall=_HOPELESS_SHORTFALL)
        at_smallest = pilot.shortfall(smallest)
        margin = 2 if term.scorer.wanted_ess else 4  # a rule makes up for its own noise
        chosen = smallest._with_about(margin * _FEWEST_INNER * at_smallest)
        shortfall = pilot.shortfall(chosen) if at_smallest > 1 else at_smallest
        if at_smallest >= _BEYOND_REACH:
            # A second pilot that looks adequate has only been lucky.
            shortfall = max(shortfall, _ADEQUATE_SHORTFALL)
            return Assessment(estimator=chosen, adequate=False, shortfall=shortfall)
        adequate = shortfall <= _ADEQUATE_SHORTFALL
        return Assessment(estimator=chosen, adequate=adequate, shortfall=shortfall)

    @classmethod
    def _assess_for_search(cls, term: Term, pilot: Pilot) -> Assessment:
        largest = cls(term, _MOST_IN_SEARCH)
        allowed = _INVERSE_ESS_FOR_GAIN if term.is_information else _INVERSE_ESS_FOR_VARIANCE
        fraction_needed = pilot.inverse_ess(largest) / allowed  # of the largest's inner draws
        if term.reads_shapes:
            fraction_needed *= 2  # quantiles take more effective draws than means do
        wanted = 3 * largest.inner * fraction_needed  # the pilot is noisy, and this is rounded down
        chosen = cls(term, power_of_two(wanted, least=_FEWEST_IN_SEARCH, most=_MOST_IN_SEARCH))
        if fraction_needed < 1:
            return Assessment(estimator=chosen, adequate=True, shortfall=fraction_needed)
        # It is ranked against the other methods by the measure that they use.
        return Assessment(estimator=chosen, adequate=False, shortfall=pilot.shortfall(largest))

    def _with_about(self, inner: float) -> "Nested":
        affordable = min(inner, _MOST_ELEMENTS / self.term.n_terms)
        return replace(self, inner=power_of_two(affordable, least=_FEWEST_INNER, most=_MOST_INNER))

    @property
    def sums_outcomes(self) -> bool:
        return self.term.is_information and has_few_outcomes(self.term.experiment)

    def at_level(self, level: int) -> Estimator:
        return replace(self, inner=self.inner * 2**level)

    def enlarged(self) -> Estimator:
        return self._with_about(16 * self.inner)


def _rough_gain(term: Term, pilot: Pilot) -> float:
    """How much better the truth fits than the best of some prior draws does, typically.

    It takes milliseconds, where a first pilot run may have to compile its kernel.
    """
    count = _ROUGH_OUTER
    each = _ROUGH_INNER
    experiment = term.experiment
    simulated = term.simulation(count, pilot.seed).run(pilot.design, term.free)
    z = np.random.default_rng(pilot.seed).standard_normal((experiment.size, count * each))
    log_likelihood = simulated.data.pooled().log_likelihood(experiment.draw(z), each)
    best = np.nan_to_num(log_likelihood, nan=-np.inf).reshape(count, each).max(1)
    return float(np.median(np.nan_to_num(simulated.log_likelihood - best, posinf=1e6)))
