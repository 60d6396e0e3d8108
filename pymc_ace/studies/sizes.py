"""Choose the numbers of runs to try, on the way to the fewest that reach a target.

Against the log of the number of runs, a gain or the log of a variance falls nearly in a line. So
this is the secant method on that scale, kept within the sizes known to be too few and enough.
"""

from dataclasses import dataclass, field

import numpy as np

from pymc_ace.estimate import Estimate
from pymc_ace.studies.trials import LONGEST_LEAP

MARGIN_Z = 1.645  # standard errors by which a loss must be below the target

_USUAL_SLOPE = -0.7  # until two sizes show the real one
_CLEAR_DIFFERENCE = 6  # standard errors between two losses, for a slope to be read from them
_CLOSE_SIZES = 0.1  # on the log scale; between these, counts of outcomes can make a loss zigzag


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
        return loss.value + MARGIN_Z * np.nan_to_num(loss.mcse)

    def reaches(self, size: int) -> bool:
        return bool(self._upper(size) <= self.target + 1e-9 * abs(self.target))

    @property
    def enough(self) -> int | None:
        return min(filter(self.reaches, self.losses), default=None)

    @property
    def too_few(self) -> int:
        below = (size for size in self.losses if size < (self.enough or np.inf))
        return max(below, default=self.fewest - 1)

    def _linearised(self, loss: float) -> float:
        """A variance's log, or a gain as it is."""
        is_positive = min(self.target, *(each.value for each in self.losses.values())) > 0
        return float(np.log(loss)) if is_positive and not self.is_logarithmic else loss

    def _slope(self, size: int) -> float | None:
        """Of the linearised loss, from `size` to the nearest whose loss clearly differs."""
        here = self.losses[size]

        def remoteness(other: int) -> tuple[bool, float]:
            distance = abs(np.log(other / size))
            is_too_close = distance < _CLOSE_SIZES and here.mcse > 0
            return bool(is_too_close), distance

        for other in sorted((n for n in self.losses if n != size), key=remoteness):
            there = self.losses[other]
            noise = _CLEAR_DIFFERENCE * np.hypot(here.mcse, there.mcse)
            if np.isfinite(there.value) and abs(there.value - here.value) > noise:
                rise = self._linearised(there.value) - self._linearised(here.value)
                slope = rise / np.log(other / size)
                return slope if slope < 0 else None
        return None

    def error_in_runs(self, size: int) -> float:
        """The standard error of a loss, in runs."""
        loss = self.losses[size]
        slope = self._slope(size)
        if slope is None:
            return np.inf if loss.mcse else 0.0
        error = self._linearised(loss.value + loss.mcse) - self._linearised(loss.value)
        return size * error / -slope

    def is_close(self, size: int) -> bool:
        """Whether a more precise estimate might change the verdict on this size."""
        loss = self.losses[size]
        return bool(abs(loss.value - self.target) < 3 * loss.mcse)

    def _crossing(self, size: int) -> float | None:
        """Where the line from `size` meets the target."""
        slope = self._slope(size)
        is_linear = self.is_logarithmic or min(self.target, self.losses[size].value) > 0
        if len(self.losses) == 1 and is_linear:
            slope = _USUAL_SLOPE
        if slope is None:
            return None
        shortfall = self._linearised(self._upper(size)) - self._linearised(self.target)
        log_leap = np.clip(-shortfall / slope, -np.log(LONGEST_LEAP), np.log(LONGEST_LEAP))
        return size * float(np.exp(log_leap))

    def next_size(self) -> int | None:
        """None once the answer is known as well as the noise allows, or is out of reach."""
        low = self.too_few
        high = self.enough
        if (high or self.most + 1) - low <= 1:
            return None
        known = [
            n for n in (low, high) if n in self.losses and n and np.isfinite(self.losses[n].value)
        ]
        nearest = min(known, key=lambda n: abs(self._upper(n) - self.target), default=None)
        crossing = self._crossing(nearest) if nearest else None
        # Each guess aims half a standard error high, so that it is likely to be enough.
        if high is None:
            guess = (crossing or 3 * low) + min(self.error_in_runs(low), low / 10) / 2
            return int(np.clip(np.ceil(guess), low + 1, self.most))

        error = self.error_in_runs(high)
        if 0.7 < error < high / 20:  # too noisy to tell single runs apart, but good to 5%
            room = high - max(low, self._crossing(high) or 0)
            if room < 1.5 * error:
                return None
        if crossing is None or not low < crossing + 1 <= high + 1:
            crossing = np.sqrt(low * high) if low in self.losses else high / 3
        guess = crossing + min(error, high / 10) / 2
        return int(np.clip(np.ceil(guess - 1e-6), low + 1, high - 1))
