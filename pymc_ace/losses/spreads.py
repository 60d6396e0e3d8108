"""Each quantity's standard deviation, now and after the experiments that may happen.

    sd_now = √Var(θ)        sd_after = √E[ Var(θ | y, ξ) ]

The range is that of √Var(θ | y, ξ) over the responses y.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.batches import BatchMeans
from pymc_ace.doubts import has_heavy_tail
from pymc_ace.losses.base import Loss, ModelLoss
from pymc_ace.losses.monte_carlo import MonteCarloLoss
from pymc_ace.model.binding import Binding
from pymc_ace.model.quantities import Quantities
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.scoring.scorer import Scorer
from pymc_ace.scoring.scores import Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.simulate import Simulated

RANGE = (0.05, 0.95)

_PRIOR_DRAWS = 2**16  # for sd_now, which is reported without an error
_MOST_CELLS = 2**23  # of those draws' base normals, which caps their memory
_MOST_INVALID = 0.001  # the share of them at which a quantity may be NaN or infinite
_SECONDS_PER_ELEMENT = 2e-9  # for one element of one inner draw


@dataclass(frozen=True)
class _VarianceLeft(Scorer):
    """The mean share of the variances `now` that is left. Its details are each posterior's."""

    quantities: Quantities
    now: Array

    @property
    def shape_seconds(self) -> float:
        return _SECONDS_PER_ELEMENT * (3 + len(self.now))

    def score(self, simulated: Simulated, infer: Callable[[], Posteriors]) -> Scores:
        draws = infer()
        variance, noise = draws.variances(self.quantities(draws.parameters, draws.count))
        shares = variance / np.where(self.now > 0, self.now, np.inf)
        return Scores.without_weights(shares.mean(1), np.stack([variance, noise], axis=1))


@dataclass(kw_only=True)
class SpreadLoss(MonteCarloLoss):
    """The mean share of each element's variance that is left. `now` holds those variances."""

    labels: list[str]
    now: Array
    is_heavy_tailed: Array

    def columns(self, found: BatchMeans) -> dict[str, Array]:
        valid = [part[np.isfinite(part).all((1, 2))] for part in found.details]
        variance, noise = np.concatenate(valid).swapaxes(0, 1)
        means = np.array([part[:, 0].mean(0) for part in valid])
        # On average an experiment cannot add variance.
        after = np.sqrt(np.minimum(variance.mean(0), self.now))
        error = means.std(0, ddof=1) / np.sqrt(len(means)) / (2 * after + 1e-300)
        # Each variance has an error of its own, which would pass for a range of outcomes.
        logs = np.log(variance + 1e-300)
        real_share = np.maximum(1 - noise.var(0) / (logs.var(0) + 1e-300), 0)
        narrowed = np.exp(np.sqrt(real_share) * (logs - logs.max(0)))
        low, high = after * np.sqrt(np.quantile(narrowed / narrowed.mean(0), RANGE, axis=0))
        return {
            "sd_now": np.sqrt(self.now),
            "sd_after": after,
            "sd_after_5%": low,
            "sd_after_95%": high,
            "mcse": error,
        }


@dataclass(frozen=True)
class Spreads(Loss):
    var_names: Sequence[str] | None

    @property
    def _reads(self) -> Sequence[str] | None:
        return self.var_names

    def _bind(self, binding: Binding) -> ModelLoss:
        names = self.var_names or binding.parameter_names()
        experiment = binding.experiment()
        quantities = binding.named(names)
        labels = binding.element_labels(names)
        prior = experiment.prior.on_draws or experiment.prior
        count = min(_PRIOR_DRAWS, 2 ** int(np.log2(_MOST_CELLS / len(prior.kinds))))
        values = quantities(prior.sample(count), count)  # (elements, draws)
        share = (~np.isfinite(values)).mean(1)
        if share.max() > _MOST_INVALID:
            raise ValueError(
                f"{labels[share.argmax()]!r} is NaN or infinite for {share.max():.1%} of the "
                "draws, so it has no standard deviation. Leave it out of `var_names`."
            )
        values = np.where(np.isfinite(values), values, np.nanmedian(values, 1, keepdims=True))
        squares = (values - values.mean(1, keepdims=True)) ** 2
        is_heavy_tailed = np.array(
            [has_heavy_tail(row, row.reshape(16, -1).mean(1)) for row in squares]
        )
        now = squares.mean(1)
        terms = [Term.whole(experiment, _VarianceLeft(quantities, now))]
        return SpreadLoss(
            name="summary",
            experiment=experiment,
            terms=terms,
            labels=labels,
            now=now,
            is_heavy_tailed=is_heavy_tailed,
        )
