"""The information about a quantity θ = g(ψ) of several parameters, such as an LD50.

    SIL(ξ) = E[ H(θ | y, ξ) ] − H(θ)

There is no likelihood for θ alone, so each entropy H is estimated from weighted draws. The
difference is the same on any scale, so θ is first put on one where its prior is standard normal.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.batches import BatchMeans, Effort, standard_error
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.expected_loss import Scheme
from pymc_ace.graph.draws import Values
from pymc_ace.losses.monte_carlo import MonteCarloLoss
from pymc_ace.model.binding import Binding
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.fisher.information import differences, stepped
from pymc_ace.model.priors.prior import Prior
from pymc_ace.model.quantities import Quantities
from pymc_ace.scoring.entropy import (
    FEWEST_DRAWS,
    NormalScores,
    entropies,
    log_densities,
    normal_entropies,
)
from pymc_ace.scoring.means import LogVariance
from pymc_ace.scoring.posteriors import Posteriors, sides
from pymc_ace.scoring.scorer import Scorer
from pymc_ace.scoring.scores import Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.simulate import Simulated
from pymc_ace.simulation.truth import Truth

_MOST_ELEMENTS = 3  # of θ: the draws that an entropy needs grow exponentially with them
_PRIOR_DRAWS = 2**14  # for the prior's own entropy, whose error enters every estimate alike
_KERNEL_DRAWS = 2048  # for the prior's density at a truth
_SECONDS_PER_DRAW = 6e-8  # for an inner draw of one quantity
_MOST_BIAS = 0.03  # nats, as for the estimators' own bias
_LARGEST_SCORE = 9  # stands in for an infinite normal score
_JACOBIAN_CELLS = 2**25  # caps the memory that the Jacobians take
_JACOBIAN_DRAWS = (32, 512)  # fewest and most


@dataclass(frozen=True)
class Standardised:
    """The quantities, on a scale on which their prior is about standard normal."""

    quantities: Quantities
    scale: NormalScores
    whitening: Array

    @classmethod
    def of(cls, quantities: Quantities, values: Array) -> "Standardised":
        """`values` are (quantities, draws) from the prior."""
        scale = NormalScores.of(values)
        scores = np.nan_to_num(scale(values), posinf=_LARGEST_SCORE, neginf=-_LARGEST_SCORE)
        factor = np.linalg.cholesky(np.atleast_2d(np.cov(scores)))
        return cls(quantities, scale, whitening=np.linalg.inv(factor))

    def __call__(self, parameters: Values, draws: int) -> Array:
        scores = self.scale(self.quantities(parameters, draws))
        return self.whitening @ np.nan_to_num(scores, posinf=_LARGEST_SCORE, neginf=-_LARGEST_SCORE)


@dataclass(frozen=True)
class _Entropy(Scorer):
    """H(θ | y) − H(θ). Its details are how far too smooth a fit may leave that off."""

    standardised: Standardised
    _before: dict[bool, tuple[float, float]] = field(default_factory=dict)

    def before(self, prior: Prior) -> tuple[float, float]:
        """The prior's own entropy. That of a posterior's draws differs a little from its fit's."""
        if (key := prior.resampler is None) not in self._before:
            count = _PRIOR_DRAWS
            values = prior.sample(count)
            x = self.standardised(values, count)[:, None]
            [value], [excess] = entropies(np.ones((1, count)), x, sides(values, count), count)
            self._before[key] = value, excess
        return self._before[key]

    @property
    def shape_seconds(self) -> float:
        return _SECONDS_PER_DRAW * len(self.standardised.whitening) ** 2

    def against_truth(self) -> Scorer:
        return _LogRatio(self.standardised)

    def score(self, simulated: Simulated, infer: Callable[[], Posteriors]) -> Scores:
        draws = infer()
        prior_entropy, prior_excess = self.before(simulated.data.experiment.prior)
        x = self.standardised(draws.parameters, draws.count)
        parts = []
        for weights, block in draws.blocks(x):
            found = np.array(entropies(weights, block, draws.side))  # (entropy and bias, outer)
            has_few_draws = np.vecdot(weights, weights) > 1 / FEWEST_DRAWS
            if has_few_draws.any():
                normal = normal_entropies(weights, block).clip(-1e3)
                found = np.where(has_few_draws, [[1], [0]] * normal, found)
            parts.append(np.vstack([found, has_few_draws]))
        entropy, excess, has_few_draws = np.hstack(parts)
        # One heavy draw in a rare experiment must not pass for a sharp posterior.
        least_seen = np.min(entropy, where=has_few_draws == 0, initial=prior_entropy)
        entropy = np.maximum(entropy, least_seen - len(x) / 2)
        return Scores.without_weights(entropy - prior_entropy, excess - prior_excess)


@dataclass(frozen=True)
class _LogRatio(Scorer):
    """log p(θ) − log p(θ | y) at the true θ. Its details are what wider kernels would add.

    This is an estimate, so its kernels have fixed widths. `InformationBound` takes the same kernels
    at whichever width gains most, which only a bound may do.
    """

    standardised: Standardised

    @property
    def shape_seconds(self) -> float:
        return _SECONDS_PER_DRAW * len(self.standardised.whitening)

    def score(self, simulated: Simulated, infer: Callable[[], Posteriors]) -> Scores:
        draws = infer()
        true = self.standardised(simulated.parameters, len(simulated.data))
        from_prior = simulated.data.experiment.prior.sample(_KERNEL_DRAWS)
        prior = self.standardised(from_prior, _KERNEL_DRAWS)[:, None]
        equal = np.full((1, _KERNEL_DRAWS), 1 / _KERNEL_DRAWS)
        parts = []
        first = 0
        for weights, x in draws.blocks(self.standardised(draws.parameters, draws.count)):
            own = true[:, first : first + len(weights)]
            first += len(weights)
            parts.append(log_densities(equal, prior, own) - log_densities(weights, x, own))
        narrow, wide = np.hstack(parts)
        return Scores.without_weights(narrow, wide - narrow)


@dataclass(kw_only=True)
class DerivedInformation(MonteCarloLoss):
    """An entropy is slow and rough, so a search follows `normal`: that of a normal posterior."""

    normal: MonteCarloLoss

    def under(self, truth: Truth) -> Self:
        return replace(super().under(truth), normal=self.normal.under(truth))

    def _batch_means(self, design: Design, effort: Effort) -> BatchMeans:
        found = super()._batch_means(design, effort)
        excess = np.array([np.nanmean(details) for details in found.details])
        if not abs(excess.mean()) - 2 * standard_error(excess) > _MOST_BIAS:
            return found
        doubt = (
            f"The estimate is not reliable, and may be off by {abs(excess.mean()):.2g} nats or "
            "more: the quantities' posterior has separate modes, edges or ridges, which blur its "
            "entropy. Name the parameters themselves, or use ace.SEL."
        )
        return replace(found, doubts=(*found.doubts, doubt))

    def approximation(self) -> Scheme | None:
        return self.normal.approximation()

    def scheme(self, design: Design, seed: int, **choices: Any) -> Scheme:
        return self.normal.scheme(design, seed, **choices)


class DerivedQuantity:
    """The named variables θ, and how they move with the prior's base normals z."""

    def __init__(self, binding: Binding, experiment: Experiment, names: Sequence[str]) -> None:
        self._experiment = experiment
        self._names = names
        self._quantities = binding.named(names)
        size = len(experiment.prior.kinds)
        count = int(np.clip(_JACOBIAN_CELLS // size**2, *_JACOBIAN_DRAWS))
        self._z = sobol.normals(size, count, np.random.default_rng(0))
        moved = self._at(stepped(self._z, np.arange(size)))
        self._jacobian = differences(self._at(self._z), moved, size).T  # (draws, θ, z)

    def _at(self, z: Array) -> Array:
        return self._quantities(self._experiment.prior(z), z.shape[1])

    def equivalent_coordinates(self) -> Array | None:
        """Those of z of which θ is a one-to-one function, if any. They carry its information."""
        jacobian = self._jacobian
        used = np.flatnonzero((jacobian != 0).any((0, 1)))
        if len(used) != jacobian.shape[1] or "opaque" in self._experiment.prior.kinds:
            return None
        signs = np.linalg.slogdet(jacobian[..., used])[0]
        keeps_orientation = abs(signs.sum()) == len(signs)
        # A coordinate that moves θ in steps has no slope to show it.
        others_shuffled = self._z[:, ::-1].copy()
        others_shuffled[used] = self._z[used]
        ignores_others = np.allclose(self._at(others_shuffled), self._at(self._z))
        return used if keeps_orientation and ignores_others else None

    def _why_no_density(self, values: Array) -> str | None:
        """`values` are (θ, draws) from the prior."""
        if not np.isfinite(values).mean() > 0.999:
            return "it is NaN or infinite under the prior"
        if min(len(np.unique(row)) for row in values) < 0.999 * _PRIOR_DRAWS:
            return "it takes some values with a chance of their own, so it has no density"
        if "opaque" in self._experiment.prior.kinds:
            return None
        lengths = np.linalg.norm(self._jacobian, axis=2, keepdims=True)
        directions = np.nan_to_num(self._jacobian / (lengths + 1e-300))
        if np.median(np.linalg.matrix_rank(directions, 1e-4)) < len(values):
            return "its elements determine one another"
        return None

    def _refusal(self, cause: str) -> UnsupportedModelError:
        return UnsupportedModelError(
            f"The information about {quoted(self._names)} cannot be estimated: {cause}. Name fewer "
            "or other quantities, or use ace.SEL with the same `var_names`."
        )

    def standardised(self, most_elements: float = np.inf) -> Standardised:
        size = self._jacobian.shape[1]
        if size > most_elements:
            raise self._refusal(
                f"a function of several parameters may have {most_elements} elements, not {size}"
            )
        values = self._quantities(self._experiment.prior.sample(_PRIOR_DRAWS), _PRIOR_DRAWS)
        if cause := self._why_no_density(values):
            raise self._refusal(cause)
        return Standardised.of(self._quantities, values)

    def information(self) -> DerivedInformation:
        experiment = self._experiment
        standardised = self.standardised(_MOST_ELEMENTS)
        size = len(standardised.whitening)
        entropy = Term.whole(experiment, _Entropy(standardised))
        log_variance = LogVariance(standardised, np.ones(size, bool), np.zeros((size, 1)))
        normal_entropy = Term.whole(experiment, log_variance)
        common: dict[str, Any] = {
            "name": "SIL",
            "unit": "nats",
            "is_logarithmic": True,
            "experiment": experiment,
        }
        normal = MonteCarloLoss(**common, terms=[normal_entropy])
        return DerivedInformation(**common, terms=[entropy], normal=normal)
