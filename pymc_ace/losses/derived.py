"""The information about quantities that are derived from several parameters, such as an LD50."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.estimators.entropy import FEWEST_DRAWS, NormalScores, entropies, normal_entropies
from pymc_ace.estimators.posteriors import InnerDraws, PosteriorSample, sides
from pymc_ace.estimators.scorers import LogVariance
from pymc_ace.estimators.simulated import Report, SimulatedSample, Term
from pymc_ace.expected_loss import Scheme
from pymc_ace.graph.draws import Values
from pymc_ace.losses.monte_carlo import MonteCarloLoss
from pymc_ace.model.binding import Binding
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.priors.prior import Prior
from pymc_ace.model.quantities import Quantities
from pymc_ace.replicates import Effort, Replicates, standard_error

_MOST_ELEMENTS = 3
_PRIOR_DRAWS = 2**14
_READING = 6e-8  # seconds for an inner draw of one quantity
_TOO_ROUGH = 0.03  # nats


@dataclass(frozen=True)
class _Scores:
    """The quantities, on a scale on which their prior is about standard normal."""

    quantities: Quantities
    scale: NormalScores
    whitening: Array

    def __call__(self, parameters: Values, draws: int) -> Array:
        scores = self.scale(self.quantities(parameters, draws))
        return self.whitening @ np.nan_to_num(scores, posinf=9, neginf=-9)


@dataclass(frozen=True)
class _Entropy:
    scores: _Scores
    _before: dict[bool, tuple[float, float]] = field(default_factory=dict)

    def before(self, prior: Prior) -> tuple[float, float]:
        """The prior's own entropy. That of a posterior's draws differs a little from its fit's."""
        if (key := prior.resampler is None) not in self._before:
            values, count = prior.sample(_PRIOR_DRAWS), _PRIOR_DRAWS
            x = self.scores(values, count)[:, None]
            [value], [excess] = entropies(np.ones((1, count)), x, sides(values, count), count)
            self._before[key] = value, excess
        return self._before[key]

    def __call__(self, sample: SimulatedSample) -> SimulatedSample:
        return _EntropySample(self, sample)


class _EntropySample(PosteriorSample):
    def __init__(self, entropy: _Entropy, inner: SimulatedSample) -> None:
        super().__init__(inner)
        self._entropy = entropy

    def read(self, design: Design, posterior: Callable[[], InnerDraws]) -> Report:
        draws, before = posterior(), self._entropy.before(self.inner.experiment.prior)
        x = self._entropy.scores(draws.parameters, draws.count)
        parts = []
        for weights, block in draws.blocks(x):
            found, is_thin = (
                np.array(entropies(weights, block, draws.side)),
                np.vecdot(weights, weights) > 1 / FEWEST_DRAWS,
            )
            if is_thin.any():
                found = np.where(
                    is_thin, [[1], [0]] * normal_entropies(weights, block).clip(-1e3), found
                )
            parts.append(np.vstack([found, is_thin]))
        value, excess, is_thin = np.hstack(parts)
        # One heavy draw in a rare experiment must not pass for a sharp posterior.
        value = np.maximum(value, np.min(value, where=is_thin == 0, initial=before[0]) - len(x) / 2)
        return Report.without_weights(value - before[0], excess - before[1])


@dataclass(kw_only=True)
class DerivedInformation(MonteCarloLoss):
    """An entropy is slow and rough, so a search follows `normal`: that of a normal posterior."""

    normal: MonteCarloLoss

    def _replicates(self, design: Design, effort: Effort) -> Replicates:
        found = super()._replicates(design, effort)
        excess = np.array([np.nanmean(details) for details in found.details])
        if not abs(excess.mean()) - 2 * standard_error(excess) > _TOO_ROUGH:
            return found
        doubt = (
            f"The estimate is not reliable, and may be off by {abs(excess.mean()):.2g} nats or "
            "more: the quantities' posterior has separate modes, edges or ridges, which blur its "
            "entropy. Name the parameters themselves, or use ace.SEL."
        )
        return replace(found, doubts=(*found.doubts, doubt))

    def guide(self) -> Scheme | None:
        return self.normal.guide()

    def scheme(self, design: Design, seed: int, **choices: Any) -> Scheme:
        return self.normal.scheme(design, seed, **choices)


def _refusal(names: Sequence[str], cause: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"The information about {quoted(names)} cannot be estimated: {cause}. Name fewer or other "
        "quantities, or use ace.SEL with the same `var_names`."
    )


def derived_information(
    binding: Binding, experiment: Experiment, names: Sequence[str], jacobian: Array
) -> DerivedInformation:
    """`jacobian` is (draws, quantities, rows of noise)."""
    quantities, size = binding.named(names), jacobian.shape[1]
    if size > _MOST_ELEMENTS:
        raise _refusal(
            names,
            f"a function of several parameters may have {_MOST_ELEMENTS} elements, not {size}",
        )
    values = quantities(experiment.prior.sample(_PRIOR_DRAWS), _PRIOR_DRAWS)
    if not np.isfinite(values).mean() > 0.999:
        raise _refusal(names, "it is NaN or infinite under the prior")
    if min(len(np.unique(row)) for row in values) < 0.999 * _PRIOR_DRAWS:
        raise _refusal(
            names, "it takes some values with a chance of their own, so it has no density"
        )
    slopes = np.nan_to_num(jacobian / (np.linalg.norm(jacobian, axis=2, keepdims=True) + 1e-300))
    if (
        "opaque" not in experiment.prior.kinds
        and np.median(np.linalg.matrix_rank(slopes, 1e-4)) < size
    ):
        raise _refusal(names, "its elements determine one another")
    scale = NormalScores.of(values)
    covariance = np.atleast_2d(np.cov(np.nan_to_num(scale(values), posinf=9, neginf=-9)))
    scores = _Scores(quantities, scale, np.linalg.inv(np.linalg.cholesky(covariance)))
    everything, reading = np.arange(experiment.size), _READING * size**2
    common: dict[str, Any] = {
        "name": "SIL",
        "unit": "nats",
        "is_logarithmic": True,
        "experiment": experiment,
    }
    scorer = LogVariance(scores, np.ones(size, bool), np.zeros((size, 1)))
    return DerivedInformation(
        **common,
        terms=[Term(experiment, everything, custom=_Entropy(scores), reading=reading)],
        normal=MonteCarloLoss(
            **common, terms=[Term(experiment, everything, scorer, reading=_READING)]
        ),
    )
