"""The smallest experiment whose best design reaches a target.

    n* = min { n : L(n) + 1.645 mcse(n) ≤ target }

L(n) is the expected loss of the best design found at size n, which is taken to fall with n.

1. Find a design at one size, and estimate its loss roughly.
2. If that is within three standard errors of the target, estimate it again with more draws.
3. Go on to the size that the secant method proposes, until the answer is bracketed as closely as
   the noise allows. The answer's own loss is never left rough.

`Sizes` says which sizes are tried, and `Trials` what is tried at each.
"""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_ace.estimate import Estimate
from pymc_ace.progress import Draw
from pymc_ace.results.result import Result
from pymc_ace.studies.sizes import Sizes
from pymc_ace.studies.trials import (
    ROUGH,
    ImpossibleSizeError,
    Trials,
    as_interrupted,
    error_with_result,
    show_attempt,
    sizes_table,
)

_THOROUGH = (0.5, 1.0)  # the least and most of a default estimate's work, for a close verdict
# A close verdict aims at a standard error of this many runs, or if more this share of them.
_ERROR_IN_RUNS = 0.3
_ERROR_AS_SHARE = 0.003
_MOST_SIZES = 30  # bisection needs 14 for the largest size allowed


def smallest_design(
    trials: Trials, sizes: Sizes, first: int, deadline: float, draw: Draw, unit: str
) -> Result:
    """Past the `deadline`, or after Ctrl-C, the smallest size known to be enough is taken."""
    search = _SizeSearch(trials, sizes, unit)
    interrupted = True
    with suppress(KeyboardInterrupt):
        search.run(first, deadline, draw)
        draw(1, "Done")
        interrupted = False
    if sizes.enough is None and interrupted:
        raise KeyboardInterrupt
    if sizes.enough is None:
        raise search.out_of_reach()
    result = replace(trials.results[sizes.enough], sizes=search.table(), interrupted=False)
    return as_interrupted(result) if interrupted else result


class _SizeSearch:
    def __init__(self, trials: Trials, sizes: Sizes, unit: str) -> None:
        self.unit = unit
        self.trials = trials
        self.sizes = sizes
        self._sharpened: set[int] = set()
        self._blocked = 0  # the last size that could not be set up
        self._obstacle = ""  # and why

    def run(self, first: int, deadline: float, draw: Draw) -> None:
        sizes = self.sizes
        size: int | None = first
        for count in range(_MOST_SIZES):
            if size is None and sizes.enough is not None:
                self._sharpen(sizes.enough)  # which may overturn the verdict
                size = sizes.next_size()
            if size is None or (sizes.enough and time.time() > deadline):
                return
            show_attempt(draw, count, size, self.unit)
            self._attempt(size)
            if size in sizes.losses and sizes.is_close(size) and len(sizes.losses) > 1:
                self._sharpen(size)
            size = sizes.next_size()

    def _attempt(self, size: int) -> None:
        try:
            self.trials.attempt(size)
        except ImpossibleSizeError as error:
            self._rule_out(size, str(error))
            return
        result = self.trials.results[size]
        self.sizes.is_logarithmic = self.trials.loss.is_logarithmic
        self.sizes.losses[size] = result.loss
        if result.interrupted:
            raise KeyboardInterrupt

    def _rule_out(self, size: int, reason: str) -> None:
        """Above the sizes that worked it is too large, and otherwise too small."""
        self._blocked = size
        self._obstacle = f" With {size} {self.unit}: {reason}"
        if size > max(self.trials.results, default=np.inf):
            self.sizes.most = size - 1
        else:
            self.sizes.losses[size] = Estimate(np.inf, np.nan, reliable=False)

    def _sharpen(self, size: int) -> None:
        """Estimate again, once. The standard error falls as the root of the work."""
        is_rough = size in self.trials.results and size not in self._sharpened
        if not (is_rough and self.sizes.losses[size].mcse > 0):
            return
        self._sharpened.add(size)
        wanted_error = max(_ERROR_IN_RUNS, _ERROR_AS_SHARE * size)
        excess = self.sizes.error_in_runs(size) / wanted_error
        self.trials.estimate_again(size, float(np.clip(ROUGH * excess**2, *_THOROUGH)))
        self.sizes.losses[size] = self.trials.results[size].loss

    def table(self) -> pd.DataFrame:
        sizes = self.sizes
        reaches = {size: sizes.reaches(size) for size in sizes.losses}
        return sizes_table(sizes.losses, reaches, sizes.target)

    def out_of_reach(self) -> ValueError:
        sizes = self.sizes
        results = self.trials.results
        message = (
            f"No design of up to {sizes.most:,} {self.unit} was found to reach the target of "
            f"{sizes.target:g}."
        )
        if not results:
            return ValueError(message + self._obstacle)
        size = min(results, key=lambda size: results[size].loss.value)
        obstacle = self._obstacle if max(sizes.losses) < self._blocked else ""
        return error_with_result(
            f"{message} The best loss seen is {results[size].loss}, with {size:,} {self.unit}. "
            f"Raise `max_runs` or the target, or widen the space.{obstacle}",
            replace(results[size], sizes=self.table()),
        )
