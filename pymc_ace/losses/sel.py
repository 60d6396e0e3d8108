"""The squared error loss."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_ace.estimators.scorers import Variance
from pymc_ace.estimators.simulated import Term
from pymc_ace.losses.base import Loss, ModelLoss, as_names, usable_rows
from pymc_ace.losses.kriging import kriging_for
from pymc_ace.losses.monte_carlo import MonteCarloLoss
from pymc_ace.model.binding import Binding
from pymc_ace.model.points import may_be_invalid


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
        With `var_names`, it gives the settings for Deterministics that depend on the design. For
        a Gaussian process, the loss is then the variance left in the fitted function.

    Examples
    --------
    >>> loss = SEL(var_names=["ld50"])
    >>> loss = SEL(at={"dose": [1.70, 1.75, 1.80, 1.85]})
    """

    var_names: Sequence[str] | None = None
    at: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "var_names", as_names(self.var_names))

    def _bind(self, binding: Binding) -> ModelLoss:
        names, count = self.var_names, 1024
        predicts = names is None or (self.at is not None and binding.predicts(names, self.at))
        experiment = binding.experiment()
        if predicts and (kriging := kriging_for(binding, tuple(names) if names else None, self.at)):
            term = Term(experiment, np.arange(experiment.size), custom=kriging, is_dear=True)
            return MonteCarloLoss(name="SEL", experiment=experiment, terms=[term])
        quantities = binding.prediction(names, self.at) if predicts else binding.named(names or ())
        values = quantities(experiment.prior.sample(count), count)
        rows = usable_rows(values, predicts and may_be_invalid(self.at))
        centre = np.nanmedian(values[rows], axis=1, keepdims=True)
        term = Term.whole(experiment, Variance(quantities, rows, centre))
        return MonteCarloLoss(name="SEL", experiment=experiment, terms=[term])
