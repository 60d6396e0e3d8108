"""Each quantity's standard deviation, now and after the experiments that may happen.

    sd_now = √Var(θ)        sd_after = √E[ Var(θ | y, ξ) ]

The range is that of √Var(θ | y, ξ) over the responses y.

Draws that miss a posterior's tail understate its variance. The true θ is an exact draw, and would
take a large weight w among them just where that happens. So the variance is estimated as

    (1 − w) Var + w (θ − mean)²

and a row in which that differs much from Var is flagged.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_ace.arrays import Array
from pymc_ace.batches import BATCHES, BatchMeans, Effort
from pymc_ace.doubts import failures_could_move, has_heavy_tail
from pymc_ace.inference.choose import Attempt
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

# What makes a row unreliable. Each is a share of `sd_after`.
_MOST_MISSED = 0.05  # of it, that the draws alone would not have shown
_MOST_ERROR = 0.05
_WANTED_ERROR = 0.025  # up to which further batches are worth their time
_MOST_RANGE_ERROR = 0.05
_UNSURE_NOISE = 0.15  # the share of the noise in the variances that may be misjudged


@dataclass(frozen=True)
class _VarianceLeft(Scorer):
    """The mean share of the variances `now` that is left. Its details are each posterior's."""

    quantities: Quantities
    now: Array

    @property
    def shape_seconds(self) -> float:
        return _SECONDS_PER_ELEMENT * (3 + len(self.now))

    @property
    def reads_state(self) -> bool:
        return False

    @property
    def reads_range(self) -> bool:
        return True

    def score(self, simulated: Simulated, infer: Callable[[], Posteriors]) -> Scores:
        posteriors = infer()
        values = self.quantities(posteriors.parameters, posteriors.count)
        variance, noise = posteriors.variances(values)
        truth = self.quantities(simulated.parameters, len(variance)).T
        squared_error = np.square(truth - posteriors.average(values))
        missed = posteriors.weight_of(simulated.truth)[:, None] * (squared_error - variance)
        is_posterior_draw = np.isfinite(truth) & (simulated.truth is not None)
        missed = np.where(is_posterior_draw, missed, 0)
        shares = (variance + missed) / np.where(self.now > 0, self.now, np.inf)
        return Scores.without_weights(shares.mean(1), np.stack([variance, noise, missed], axis=1))


@dataclass(frozen=True)
class Precisions:
    """What the batches show of each element. The arrays are (experiments, elements).

    `noise` is a draw of the error in the log of each `variance`, and `missed` what the truth adds.
    """

    variance: Array
    noise: Array
    missed: Array
    batch_means: Array  # (batches, elements)
    is_valid: Array  # for all the experiments, of which the others hold only the valid ones

    @classmethod
    def of(cls, details: Sequence[Array]) -> "Precisions":
        valid = [np.isfinite(batch).all((1, 2)) for batch in details]
        batches = [batch[own] for batch, own in zip(details, valid, strict=True) if own.any()]
        means = np.array([(batch[:, 0] + batch[:, 2]).mean(0) for batch in batches])
        variance, noise, missed = np.concatenate(batches).swapaxes(0, 1)
        return cls(variance, noise, missed, means, np.concatenate(valid))

    @property
    def mean(self) -> Array:
        return (self.variance + self.missed).mean(0)

    def _relative(self, change: Array) -> Array:
        """Of the sd, for a change in the mean variance."""
        return change / (2 * self.mean + 1e-300)

    @property
    def relative_error(self) -> Array:
        return self._relative(self.batch_means.std(0, ddof=1) / np.sqrt(len(self.batch_means)))

    @property
    def relative_miss(self) -> Array:
        """As far as it is beyond chance."""
        error = self.missed.std(0) / np.sqrt(len(self.missed))
        return self._relative(np.maximum(self.missed.mean(0) - error, 0))

    def moved_by_failures(self, failed: Array | None) -> Array:
        failed = None if failed is None else failed[self.is_valid]
        return self._relative(failures_could_move(self.variance, failed))

    def range(self) -> tuple[Array, Array]:
        """The sd's `RANGE` (2, elements), and the error in its ends, as shares of `sd_after`.

        Each variance has an error of its own, which would pass for a range of outcomes. So the logs
        are drawn together, until only the part of their spread that is real is left:

            real variance of the logs = their total variance − that of the noise
        """
        logs = np.log(self.variance + 1e-300)
        total = logs.var(0)
        noise = self.noise.var(0)
        error_in_noise = noise * (_UNSURE_NOISE + 2 / np.sqrt(len(logs)))
        # A spread that the noise hides is small, but there is no ground to call it zero.
        real = np.maximum(total - noise, np.minimum(total, error_in_noise) / 4)
        narrowed = np.exp(np.sqrt(real / (total + 1e-300)) * (logs - logs.max(0)))
        ends = np.sqrt(np.quantile(narrowed / narrowed.mean(0), RANGE, axis=0))

        error_in_spread = np.sqrt(np.minimum(real + error_in_noise, total)) - np.sqrt(real)
        return ends, special.ndtri(RANGE[1]) * error_in_spread / 2


@dataclass(kw_only=True)
class SpreadLoss(MonteCarloLoss):
    """The mean share of each element's variance that is left. `now` holds those variances."""

    labels: list[str]
    now: Array
    is_heavy_tailed: Array

    def _is_too_noisy(self, losses: Array, by_batch: list[list[Scores]]) -> bool:
        errors = Precisions.of([scores.details for [scores] in by_batch]).relative_error
        return bool((errors[~self.is_heavy_tailed] > _WANTED_ERROR).any())

    def _judged(self, attempt: Attempt, losses: Array, effort: Effort) -> Attempt:
        """Only the doubts that fall on all rows. A method is inadequate if it misses for any."""
        found = attempt.replicates
        if not attempt.is_adequate:
            doubt = (
                "No row is reliable: the simulated posteriors are too narrow or irregular for "
                'their draws, whose effective sample size (`attrs["ess"]`) is '
                f"{found.ess or np.nan:.1f}. "
                f"{self._cure_for_bias(effort)}."
            )
            return replace(attempt, replicates=replace(found, doubts=(doubt,)))
        missed = Precisions.of(found.details).relative_miss[~self.is_heavy_tailed].max(initial=0)
        as_bias = attempt.tolerance * missed / _MOST_MISSED
        return replace(attempt, biases=[max(attempt.bias, as_bias)])

    def columns(self, found: BatchMeans) -> dict[str, Array]:
        precisions = Precisions.of(found.details)
        # On average over the prior, an experiment cannot add variance.
        after = np.sqrt(precisions.mean if self.truth else np.minimum(precisions.mean, self.now))
        (low, high), _ = precisions.range()
        return {
            "sd_now": np.sqrt(self.now),
            "sd_after": after,
            "sd_after_5%": after * low,
            "sd_after_95%": after * high,
            "mcse": after * precisions.relative_error,
        }

    def doubts_by_row(self, found: BatchMeans) -> dict[str, Array]:
        """From each reason for doubt, with its cure, to the rows that it falls on."""
        precisions = Precisions.of(found.details)
        error = precisions.relative_error
        _, range_error = precisions.range()
        other_method = 'Give estimator="refit".'
        if found.failed is not None:
            other_method = "A non-centred form or narrower priors would help the sampler."
        more_draws = "Give a larger `draws`, or summarise the log of a skewed quantity."
        reasons = {
            f"`mcse` is over {_MOST_ERROR:.0%} of `sd_after`. {more_draws}": (error > _MOST_ERROR),
            f"draws miss the posteriors' tails, so `sd_after` may be too low. {other_method}": (
                precisions.relative_miss > _MOST_MISSED
            ),
            "each posterior has too few effective draws to tell `sd_after_5%` and `sd_after_95%` "
            f"from their noise. `sd_after` stands. {other_method}": range_error > _MOST_RANGE_ERROR,
            f"the refits that failed could move `sd_after` by more than `mcse`. {other_method}": (
                precisions.moved_by_failures(found.failed) > error
            ),
        }
        heavy_tail = (
            "a few draws make up much of the variance, which may be infinite (a ratio whose "
            "denominator can be near 0, say). Use narrower priors, a bounded quantity, or the log "
            "of a positive one."
        )
        others = {reason: rows & ~self.is_heavy_tailed for reason, rows in reasons.items()}
        return {heavy_tail: self.is_heavy_tailed} | others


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
        invalid_share = (~np.isfinite(values)).mean(1)
        if invalid_share.max() > _MOST_INVALID and binding.scenario is None:
            raise ValueError(
                f"{labels[invalid_share.argmax()]!r} is NaN or infinite for "
                f"{invalid_share.max():.1%} of the draws, so it has no standard deviation. Leave "
                "it out of `var_names`."
            )
        values = np.where(np.isfinite(values), values, np.nanmedian(values, 1, keepdims=True))
        squares = (values - values.mean(1, keepdims=True)) ** 2
        is_heavy_tailed = np.array(
            [has_heavy_tail(row, row.reshape(BATCHES, -1).mean(1)) for row in squares]
        )
        now = squares.mean(1)
        terms = [Term.whole(experiment, _VarianceLeft(quantities, now))]
        if binding.scenario is not None:
            # The prior's tails then bear on `sd_now` alone.
            flat = binding.element_labels(binding.model.flat) if binding.model.flat else []
            now = np.where(is_heavy_tailed | (invalid_share > _MOST_INVALID), np.nan, now)
            now[np.isin(labels, flat)] = np.inf
            is_heavy_tailed[:] = False
        return SpreadLoss(
            name="summary",
            experiment=experiment,
            terms=terms,
            labels=labels,
            now=now,
            is_heavy_tailed=is_heavy_tailed,
        )
