"""What the searches for a size share: a study that can be tried at any size, and their table."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import pandas as pd

from pymc_ace.arrays import Design
from pymc_ace.batches import Effort
from pymc_ace.estimate import Estimate
from pymc_ace.losses.base import ModelLoss
from pymc_ace.progress import Draw
from pymc_ace.results.result import Result
from pymc_ace.search.controls import Controls

ROUGH = 0.1  # of a default estimate's work, for a first look at a size
LONGEST_LEAP = 5.0  # from one size to the next, as a factor

_SEED_OFFSET = 3  # past the seeds that a search itself uses
_USUAL_ATTEMPTS = 3


class ImpossibleSizeError(Exception):
    """The experiment cannot be set up at this size, though it may be at others."""


class Trials(Protocol):
    """One problem at any size. `results` holds the best design of each size so far."""

    results: dict[int, Result]
    loss: ModelLoss  # at the latest size

    def attempt(self, size: int) -> None:
        """Find a design and a `ROUGH` estimate of its loss, or raise `ImpossibleSizeError`."""

    def estimate_again(self, size: int, thoroughness: float) -> None:
        """With this share of a default estimate's work."""


@dataclass
class Estimates:
    """Makes the estimates of one search for a size.

    Those that will be pooled must be `independent`. Otherwise all share their random numbers, which
    keeps the loss smooth in the size.
    """

    controls: Controls
    independent: bool
    _count: int = 0

    def __call__(self, loss: ModelLoss, design: Design, thoroughness: float) -> Estimate:
        controls = self.controls
        if self.independent:
            self._count += 1
        effort = Effort(
            cores=controls.cores,
            seed=controls.random_seed + _SEED_OFFSET + self._count,
            deadline=max(controls.after(1.0), time.time() + 1),
            executor=controls.executor,
            is_after_search=True,
            thoroughness=thoroughness,
        )
        return loss.batch_means(design, effort).estimate(loss.name, loss.unit)


def show_attempt(draw: Draw, count: int, size: int, unit: str) -> None:
    """It is not known how many are still to come, so the bar only nears its end."""
    draw(count / (count + _USUAL_ATTEMPTS), f"Trying {size:,} {unit}")


def as_interrupted(result: Result) -> Result:
    warning = "The search for a size was interrupted; a smaller one may be enough."
    return replace(result, interrupted=True, warnings=(*result.warnings, warning))


def error_with_result(message: str, best: Result) -> ValueError:
    """So that a goal which is out of reach does not lose the work."""
    error = ValueError(message)
    error.result = best  # type: ignore[attr-defined]
    return error


def sizes_table(
    losses: Mapping[int, Estimate], reaches: Mapping[int, bool], target: float
) -> pd.DataFrame:
    rows = {
        size: (loss.value, loss.mcse, loss.reliable, reaches[size])
        for size, loss in sorted(losses.items())
    }
    table = pd.DataFrame.from_dict(rows, "index", columns=["loss", "mcse", "reliable", "enough"])
    largest = losses[max(losses)]
    table.attrs = {"target": target, "loss": largest.name, "unit": largest.unit}
    return table.rename_axis("n_runs")
