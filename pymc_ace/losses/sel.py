"""The squared error loss."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.losses.base import ExpectedLoss, Loss, as_names
from pymc_ace.losses.monte_carlo import MonteCarloLoss
from pymc_ace.losses.replicates import MOST_INVALID
from pymc_ace.losses.scorers import Variance
from pymc_ace.losses.selection import Part, Terms
from pymc_ace.model.study import Study


@dataclass(frozen=True, eq=False)
class SEL(Loss):
    """Expected squared error loss: the expected posterior variance.

    Parameters
    ----------
    var_names
        Free variables or Deterministics, whose variances are summed over their elements. Without
        them, the loss is the variance of the mean response, averaged over `at`.
    at
        The design to predict at. In `optimize` the default is a space-filling set over the space.
        With `var_names`, it gives the settings for Deterministics that depend on the design.

    Examples
    --------
    >>> loss = SEL(var_names=["ld50"])
    >>> loss = SEL(at={"dose": [1.70, 1.75, 1.80, 1.85]})
    """

    var_names: Sequence[str] | None = None
    at: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "var_names", as_names(self.var_names))

    def _bind(self, study: Study) -> ExpectedLoss:
        names, count = self.var_names, 1024
        predicts = names is None or (self.at is not None and study.depends_on_design(names))
        experiment = study.experiment()
        quantities = study.prediction(names, self.at) if predicts else study.named(names or ())
        values = quantities(experiment.prior.sample(count), count)
        rows = usable_rows(values, predicts and self.at is None)
        centre = np.nanmedian(values[rows], axis=1, keepdims=True)
        part = Part(experiment, Variance(quantities, rows, centre), np.arange(experiment.size))
        return MonteCarloLoss(name="SEL", terms=Terms([part]))


def usable_rows(values: Array, may_drop: bool) -> Array:
    """Which quantities are finite. Default points may fall where the model is invalid."""
    rows = (~np.isfinite(values)).mean(1) <= MOST_INVALID
    if not rows.any() or not (may_drop or rows.all()):
        raise ValueError(
            f"What the loss predicts is NaN or infinite under the prior (element {rows.argmin()}). "
            "Check `at` and `var_names`, and that the model is valid there."
        )
    return rows
