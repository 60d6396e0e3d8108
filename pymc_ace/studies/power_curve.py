"""The least size whose power reaches a wanted one, from a curve through all the sizes tried.

    Φ⁻¹(power) ≈ a + b √n

That is exact for a normal mean, and holds nearby for most studies. So a size counts for less the
further it is from the answer. Where a study has few outcomes, its power rises in a sawtooth around
the curve, and the sizes near the answer are tried one by one.
"""

import time
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from pymc_ace.estimate import Estimate
from pymc_ace.losses.success import SuccessLoss
from pymc_ace.progress import Draw
from pymc_ace.results.result import Result
from pymc_ace.studies.trials import (
    LONGEST_LEAP,
    ROUGH,
    ImpossibleSizeError,
    Trials,
    as_interrupted,
    error_with_result,
    show_attempt,
    sizes_table,
)

_WANTED_ERROR = 0.005  # of the power at the answer
_DEFAULT_ERROR = 0.01  # of an estimate whose thoroughness is 1
_CLEAR = 3  # standard errors, by which a size is known to be too small or enough
_MISFIT = 0.5  # of the curve on the normal scale, times the squared log of the ratio of sizes
_NEAR = 0.15  # that log, within which a size is worth a thorough estimate
_MOST_ESTIMATES = 40
_AT_NO_SIZE = (-2.0, 1.0)  # Φ⁻¹(power) is about that of a false positive, give or take
_TOOTH = 0.7  # the height of the sawtooth, times √n

# The work of one more estimate, as a share of a default estimate's.
_LEAST_WORK = 0.3  # below which its set-up would cost more than its studies
_MOST_WORK = 4.0
_MOST_WORK_WHILE_ROUGH = 1.5  # as the answer may yet move to another size
_ROUGH_ERROR = 2.5 * _WANTED_ERROR
_SPARE = 1.05  # so that chance seldom calls for another


def _normal_density(z: float) -> float:
    return float(np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))


@dataclass
class Curve:
    """Independent estimates of the chance of failure, by size."""

    wanted: float
    estimates: dict[int, list[Estimate]] = field(default_factory=dict)

    def pooled(self, size: int) -> tuple[float, float]:
        """The power, and its standard error."""
        estimates = self.estimates[size]
        draws = np.array([each.draws for each in estimates])
        power = 1 - draws @ [each.value for each in estimates] / draws.sum()
        error = np.linalg.norm(draws * [each.mcse for each in estimates]) / draws.sum()
        return float(np.clip(power, 0, 1)), float(np.hypot(error, 1 / draws.sum()))

    def verdict(self, size: int) -> bool | None:
        """Whether it is enough. None if that is not yet clear."""
        power, error = self.pooled(size)
        return None if abs(power - self.wanted) < _CLEAR * error else power > self.wanted

    def fitted(self, size: float) -> tuple[float, float, float]:
        """(height, error of the height, slope) at this size, of the curve that suits it."""
        rows = [(-np.sqrt(size), *_AT_NO_SIZE)]
        for other in self.estimates:
            power, error = self.pooled(other)
            if error < power < 1 - error:  # or else it says nothing of the slope
                z = special.ndtri(power)
                misfit = _MISFIT * np.log(other / size) ** 2
                spread = np.hypot(error / _normal_density(z), misfit)
                rows.append((np.sqrt(other) - np.sqrt(size), z, spread))
        if len(rows) == 1:
            return np.nan, np.inf, np.nan
        offset, z, spread = np.array(rows).T
        terms = np.column_stack([np.ones(len(z)), offset]) / spread[:, None]
        covariance = np.linalg.inv(terms.T @ terms)
        height, slope = covariance @ terms.T @ (z / spread)
        return height, np.sqrt(covariance[0, 0]), slope

    def power_at(self, size: int) -> tuple[float, float]:
        """By the curve, with its standard error."""
        height, error, _ = self.fitted(size)
        return float(special.ndtr(height)), error * _normal_density(height)

    def crossing(self, power: float, near: float) -> float:
        """Where the curve reaches `power`. NaN if it does not rise."""
        size = near
        for _ in range(4):
            height, _, slope = self.fitted(size)
            if not slope > 0:
                return np.nan
            root = np.sqrt(size) + (special.ndtri(power) - height) / slope
            size = np.clip(max(root, 0) ** 2, near / LONGEST_LEAP, near * LONGEST_LEAP)
        return float(size)


@dataclass
class PowerSearch:
    """Among the sizes from `fewest` to `most`, which are counted in `unit`."""

    trials: Trials
    curve: Curve
    fewest: int
    most: int
    unit: str
    draw: Draw
    _obstacle: str = ""

    def _estimate(self, size: int, thoroughness: float) -> None:
        count = sum(map(len, self.curve.estimates.values()))
        show_attempt(self.draw, count, size, self.unit)
        if size not in self.trials.results:
            self.trials.attempt(size)
            self.curve.estimates[size] = [self.trials.results[size].loss]
            if self.trials.results[size].interrupted:
                raise KeyboardInterrupt
            if thoroughness == ROUGH or self.curve.verdict(size) is not None:
                return
        self.trials.estimate_again(size, thoroughness)
        self.curve.estimates[size].append(self.trials.results[size].loss)

    @property
    def enough(self) -> int | None:
        return min((n for n in self.curve.estimates if self.curve.verdict(n)), default=None)

    @property
    def _too_few(self) -> int:
        below = (n for n in self.curve.estimates if n < (self.enough or np.inf))
        return max((n for n in below if self.curve.verdict(n) is False), default=self.fewest - 1)

    def _best_guess(self, latest: int) -> int:
        """Where the curve crosses, unless that lies outside the sizes that are still in doubt."""
        low = max(self._too_few, self.fewest - 1)
        high = self.enough
        crossing = self.curve.crossing(self.curve.wanted, latest)
        if low - 1 < crossing <= (high or np.inf) + 1:
            guess = crossing
        elif high is None:
            guess = LONGEST_LEAP * max(low, latest)
        else:
            guess = max(np.sqrt(low * high), high / LONGEST_LEAP)
        return int(np.clip(np.ceil(guess), low + 1, high or self.most))

    def _work_left(self, error: float) -> float:
        """The thoroughness of one more estimate that would bring `error` down to the wanted one."""
        lacking = (_DEFAULT_ERROR / _WANTED_ERROR) ** 2 - (_DEFAULT_ERROR / error) ** 2
        most = _MOST_WORK_WHILE_ROUGH if error > _ROUGH_ERROR else _MOST_WORK
        return float(np.clip(_SPARE * lacking, _LEAST_WORK, most))

    def _along_the_curve(self, first: int, deadline: float) -> int:
        size = first
        thoroughness = ROUGH
        for _ in range(_MOST_ESTIMATES):
            try:
                self._estimate(size, thoroughness)
            except ImpossibleSizeError as obstacle:
                size = self._rule_out(size, str(obstacle))
                continue
            self._refuse_hopeless()
            latest = size
            size = self._best_guess(latest)
            is_near = abs(np.log(size / latest)) < _NEAR or abs(size - latest) == 1
            _, error = self.curve.power_at(size)
            is_pinned = size == self.enough == self._too_few + 1
            is_known = is_pinned or error <= _WANTED_ERROR or (is_near and self._has_teeth)
            is_late = self.enough is not None and time.time() > deadline
            if is_late or (is_known and size in self.trials.results):
                break
            is_open = is_near and not is_known and np.isfinite(error)
            thoroughness = self._work_left(error) if is_open else ROUGH
        return size if size in self.trials.results else self.enough or size

    def _rule_out(self, size: int, reason: str) -> int:
        """Above the sizes that worked it is too large, and otherwise too small. Gives the next."""
        self._obstacle = f" With {size:,} {self.unit}: {reason}"
        tried = self.curve.estimates
        if size > max(tried, default=np.inf):
            self.most = (size + max(tried)) // 2
            return self.most
        self.fewest = size + 1
        if self.fewest > self.most:
            raise self._out_of_reach("")
        return min(2 * size, min(tried, default=self.most))

    @property
    def _loss(self) -> SuccessLoss:
        assert isinstance(self.trials.loss, SuccessLoss)
        return self.trials.loss

    @property
    def _has_teeth(self) -> bool:
        return self._loss.has_few_outcomes

    def _refuse_hopeless(self) -> None:
        if self.enough is not None or self._too_few < self.fewest:
            return
        if (greatest := self._loss.greatest_power) < self.curve.wanted:
            raise self._out_of_reach(
                f"Even a study that showed the true values would meet the rule in only "
                f"{greatest:.0%} of the cases. Check the rule's direction, and give a `truth` "
                "under which it holds."
            )
        if self._too_few >= self.most:
            raise self._out_of_reach("Raise `max_runs`, or vary another size with `along`.")

    def _out_of_reach(self, cure: str) -> ValueError:
        message = (
            f"No study of up to {self.most:,} {self.unit} has a power of {self.curve.wanted:g}."
        )
        if not self.curve.estimates:
            return ValueError(message + self._obstacle)
        best = max(self.curve.estimates, key=self.curve.pooled)
        power, _ = self.curve.pooled(best)
        seen = f"The greatest seen is {power:.2f}, with {best:,}."
        message = f"{message} {seen} {cure}{self._obstacle}"
        return error_with_result(message, self._result(best, is_enough=False))

    def _one_by_one(self, near: int) -> int:
        """From where the top of a tooth might first reach the wanted power."""
        curve = self.curve
        lowest = curve.crossing(curve.wanted - min(_TOOTH / np.sqrt(near), curve.wanted / 6), near)
        first = int(np.clip(np.nan_to_num(lowest, nan=near / 2), self.fewest, near))
        for size in range(first, self.most + 1):
            if size not in curve.estimates:
                self._estimate(size, ROUGH)
            while curve.verdict(size) is None and curve.pooled(size)[1] > _WANTED_ERROR:
                self._estimate(size, self._work_left(curve.pooled(size)[1]))
            if curve.pooled(size)[0] >= curve.wanted:
                return size
        raise self._out_of_reach("Raise `max_runs`.")

    def _result(self, size: int, is_enough: bool = True, by_curve: bool = False) -> Result:
        losses = {}
        for other, estimates in self.curve.estimates.items():
            is_fitted = by_curve and other == size
            power, error = self.curve.power_at(other) if is_fitted else self.curve.pooled(other)
            draws = sum(each.draws for each in estimates)
            losses[other] = replace(estimates[-1], value=1 - power, mcse=error, draws=draws)
        reaches = {
            n: is_enough and n >= size and self.curve.verdict(n) is not False for n in losses
        }
        table = sizes_table(losses, reaches, target=1 - self.curve.wanted)
        table.insert(0, "power", 1 - table["loss"])
        table.attrs["power"] = self.curve.wanted
        return replace(self.trials.results[size], loss=losses[size], sizes=table)

    def smallest(self, first: int, deadline: float) -> Result:
        """After Ctrl-C, the smallest size known to be enough is taken."""
        curve = self.curve
        try:
            size = self._along_the_curve(first, deadline)
            if self._has_teeth and time.time() < deadline:
                size = self._one_by_one(size)
            by_curve = not self._has_teeth and curve.power_at(size)[1] <= _WANTED_ERROR
            while not by_curve and curve.pooled(size)[1] > _WANTED_ERROR and time.time() < deadline:
                self._estimate(size, self._work_left(curve.pooled(size)[1]))
        except KeyboardInterrupt:
            if self.enough is None:
                raise
            return as_interrupted(self._result(self.enough))
        if size == self.most and by_curve and curve.power_at(size)[0] < curve.wanted:
            raise self._out_of_reach("Raise `max_runs`.")
        self.draw(1, "Done")
        return self._result(size, by_curve=by_curve)
