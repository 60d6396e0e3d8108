"""Choose the numbers of runs to try, on the way to the fewest that reach a target."""

from dataclasses import dataclass, field

import numpy as np

from pymc_ace.arrays import Array, label_rows
from pymc_ace.estimate import Estimate
from pymc_ace.space.totals import rounded_to_total

SURENESS = 1.645  # standard errors by which a loss must be below the target

_USUAL_SLOPE = -0.7  # until two sizes show the real one
_LONGEST_LEAP = 5.0  # as a factor in the number of runs


@dataclass
class Sizes:
    """The losses seen so far, which are taken to fall with the number of runs."""

    target: float
    fewest: int
    most: int
    is_logarithmic: bool = False
    losses: dict[int, Estimate] = field(default_factory=dict)

    def _upper(self, size: int) -> float:
        loss = self.losses[size]
        return loss.value + SURENESS * np.nan_to_num(loss.mcse)

    def reaches(self, size: int) -> bool:
        return bool(self._upper(size) <= self.target + 1e-9 * abs(self.target))

    @property
    def enough(self) -> int | None:
        return min(filter(self.reaches, self.losses), default=None)

    @property
    def too_few(self) -> int:
        below = (size for size in self.losses if size < (self.enough or np.inf))
        return max(below, default=self.fewest - 1)

    def _straightened(self, loss: float) -> float:
        """Against the log of the size, a variance's log falls nearly in a line, as a gain does."""
        is_positive = min(self.target, *(each.value for each in self.losses.values())) > 0
        return float(np.log(loss)) if is_positive and not self.is_logarithmic else loss

    def _slope(self, size: int) -> float | None:
        """Of the straightened loss, from `size` to the nearest whose loss clearly differs."""
        here = self.losses[size]
        # Between close sizes, counts of outcomes can make a loss zigzag.
        distances = {other: abs(np.log(other / size)) for other in self.losses if other != size}
        for other in sorted(
            distances, key=lambda n: distances[n] + 9 * (distances[n] < 0.1 and here.mcse > 0)
        ):
            there = self.losses[other]
            if np.isfinite(there.value) and abs(there.value - here.value) > 6 * np.hypot(
                here.mcse, there.mcse
            ):
                rise = self._straightened(there.value) - self._straightened(here.value)
                return slope if (slope := rise / np.log(other / size)) < 0 else None
        return None

    def blur(self, size: int) -> float:
        """The standard error of a loss, in runs."""
        loss, slope = self.losses[size], self._slope(size)
        error = self._straightened(loss.value + loss.mcse) - self._straightened(loss.value)
        return size * error / -slope if slope else np.inf if loss.mcse else 0.0

    def is_close(self, size: int) -> bool:
        """Whether a more precise estimate might change the verdict on this size."""
        loss = self.losses[size]
        return bool(abs(loss.value - self.target) < 3 * loss.mcse)

    def _crossing(self, size: int) -> float | None:
        slope = self._slope(size)
        if len(self.losses) == 1 and (
            self.is_logarithmic or min(self.target, self.losses[size].value) > 0
        ):
            slope = _USUAL_SLOPE
        if slope is None:
            return None
        short = self._straightened(self._upper(size)) - self._straightened(self.target)
        return size * float(
            np.exp(np.clip(-short / slope, -np.log(_LONGEST_LEAP), np.log(_LONGEST_LEAP)))
        )

    def next_size(self) -> int | None:
        """None once the answer is known as well as the noise allows, or is out of reach."""
        low, high = self.too_few, self.enough
        if (high or self.most + 1) - low <= 1:
            return None
        known = [
            n for n in (low, high) if n in self.losses and n and np.isfinite(self.losses[n].value)
        ]
        nearest = min(known, key=lambda n: abs(self._upper(n) - self.target), default=None)
        crossing = self._crossing(nearest) if nearest else None
        if high is None:
            guess = crossing or 3 * low
            step = min(self.blur(low), low / 10)
            return int(np.clip(np.ceil(guess + step / 2), low + 1, self.most))
        blur = self.blur(high)
        if 0.7 < blur < high / 20 and high - max(low, self._crossing(high) or 0) < 1.5 * blur:
            return None
        if crossing is None or not low < crossing + 1 <= high + 1:
            crossing = np.sqrt(low * high) if low in self.losses else high / 3
        return int(np.clip(np.ceil(crossing + min(blur, high / 10) / 2 - 1e-6), low + 1, high - 1))


def resized_runs(rows: Array, size: int, fixed: int = 0) -> Array:
    """Which of the runs to take for a design of another `size`, with its settings in proportion.

    Runs keep their places where they can, and so their random numbers.
    """
    first, labels = label_rows(rows[fixed:])
    counts = np.bincount(labels)
    shares = counts * (size - fixed) / counts.sum()
    # Among equal claims, those that are rounded up are spread over the settings.
    spread = 1e-7 * (np.arange(len(counts)) * 0.618034 % 1 - 0.5)
    wanted = rounded_to_total(shares + (shares % 1 > 0) * spread).astype(int)
    rank = np.empty(len(labels), int)
    rank[np.argsort(labels, kind="stable")] = np.arange(len(labels)) - np.repeat(
        counts.cumsum() - counts, counts
    )
    stays = (rank < wanted[labels]) & (np.arange(len(labels)) < size - fixed)
    runs = np.full(size - fixed, -1)
    runs[np.flatnonzero(stays)] = np.flatnonzero(stays)
    runs[runs < 0] = np.repeat(first, wanted - np.bincount(labels[stays], minlength=len(first)))
    return np.r_[np.arange(fixed), fixed + runs]
