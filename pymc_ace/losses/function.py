"""A user's own noisy function as an expected loss, for `minimize`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.batches import BATCHES, BatchMeans, Effort, run_batches
from pymc_ace.categories import with_integers
from pymc_ace.expected_loss import ExpectedLoss, Sample, Scheme

_CALLS_FOR_A_MEAN = 8  # a function that returns only a mean is called this often, to show its noise
# Two steps, as shares of a range. A smooth function has the same slope over both.
_STEP = 1e-7
_COARSE_STEP = 1e-4
_SECONDS = 0.02  # for a coordinate; it cannot be timed, as the search must be repeatable
_LABEL = "monte carlo"


@dataclass(frozen=True)
class FunctionSample(Sample):
    loss: "FunctionLoss"
    seed: int
    draws: int

    def losses(self, design: Design) -> Array:
        calls = _CALLS_FOR_A_MEAN if self.loss.returns_mean and not self.loss.is_exact else 1
        rngs = (np.random.default_rng([self.seed, k]) for k in range(calls))
        losses = np.concatenate(
            [self.loss.call(design, max(self.draws // calls, 1), r) for r in rngs]
        )
        return losses if np.isfinite(losses).all() else np.full(len(losses), np.inf)


@dataclass(kw_only=True)
class FunctionLoss(ExpectedLoss):
    """`fn(x, draws, rng)` returns one loss for each draw, or their mean."""

    fn: Callable[[Array, int, np.random.Generator], Any]
    draws: int
    examples: Sequence[Design]
    whole: Sequence[str] = ()
    returns_mean: bool = False
    is_exact: bool = False
    is_smooth: bool = False

    def call(self, design: Design, draws: int, rng: np.random.Generator) -> Array:
        result = self.fn(with_integers(design, self.whole)["x"].copy(), draws, rng)
        if isinstance(result, str | dict):
            raise TypeError(f"`fn` must return numbers; got {result!r}.")
        losses = np.asarray(result, dtype=float)
        if result is None or losses.shape not in ((), (1,), (draws,)):
            raise ValueError(
                f"`fn` must return one loss for each of its {draws} draws, or their mean; got "
                f"{'None' if result is None else f'shape {losses.shape}'}."
            )
        return np.atleast_1d(losses)

    def _sample(self, seed: int, level: int) -> FunctionSample:
        return FunctionSample(self, seed, self.draws * 4**level)

    def _batch_means(self, design: Design, effort: Effort) -> BatchMeans:
        means = run_batches(
            lambda seed: self._sample(seed, 1).losses(design).mean(),
            replace(effort, cores=1),  # `fn` need not be thread-safe
            range(1 if self.is_exact else BATCHES),
        )
        return BatchMeans(np.array(means), _LABEL, 4 * self.draws * len(means))

    def scheme(self, *_: Any, **__: Any) -> Scheme:
        return Scheme(
            _LABEL,
            self._sample,
            cost=_SECONDS,
            exact=self.is_exact,
            smooth=self.is_smooth,
            step=_STEP if self.is_smooth else 0.0,
            noiseless=self.is_exact,
        )

    def invalidity(self, design: Design) -> float:
        return float(not np.isfinite(self.call(design, self.draws, np.random.default_rng(0))).all())

    def examine(self, directions: Sequence[Array]) -> None:
        """Try the function, for its noise and for its smoothness from the last example."""
        pairs = [
            [self.call(design, self.draws, np.random.default_rng(k)) for k in (0, 1)]
            for design in self.examples
        ]
        finite = [pair for pair in pairs if np.isfinite(pair[0]).all()]
        constant = all(np.ptp(np.concatenate(pair)) == 0 for pair in finite)
        self.returns_mean = len(pairs[0][0]) == 1
        self.is_exact = constant and len({pair[0][0] for pair in finite}) > 2
        sample = self._sample(0, 0)
        x = self.examples[-1]["x"]
        here = sample.losses({"x": x}).mean()

        def slopes(step: float) -> Array:
            moved = np.array([sample.losses({"x": x + step * d}).mean() for d in directions])
            lengths = step * np.array([d.sum() for d in directions])
            return np.nan_to_num((moved - here) / lengths, posinf=0, neginf=0)

        fine = slopes(_STEP)
        coarse = slopes(_COARSE_STEP)
        self.is_smooth = bool(fine.any()) and np.allclose(
            fine, coarse, 0.05, 0.01 * abs(fine).max()
        )


@dataclass(frozen=True)
class FunctionFingerprint:
    """A checkpoint knows the function by its values on fixed random numbers."""

    loss: FunctionLoss

    def probes(self, design: Design) -> Design:
        return {}

    def __call__(self, designs: list[Design], probes: Design) -> Array:
        loss = self.loss
        return np.array(
            [loss.call(d, loss.draws, np.random.default_rng(0)).mean() for d in designs]
        )
