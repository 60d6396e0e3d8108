"""The squared error loss (equation 3 of Woods et al.).

    SEL(ξ) = E[ 1/m Σᵢ ( μ(xᵢ) − E[μ(xᵢ) | y, ξ] )² ] = E[ 1/m Σᵢ Var(μ(xᵢ) | y, ξ) ]

The mean is over parameters from the prior and responses y under the design ξ, and μ(xᵢ) is the mean
response at one of m settings. The second form has the same mean and less noise, so it is the one
that is estimated, unless the parameters come from a truth. With `var_names`, the sum of their
variances takes the average's place.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_ace.losses.base import Loss, ModelLoss, as_names, usable_rows
from pymc_ace.losses.kriging import kriging_for
from pymc_ace.losses.monte_carlo import MonteCarloLoss
from pymc_ace.model.binding import Binding
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.points import may_be_invalid
from pymc_ace.model.prediction import is_prediction, prediction
from pymc_ace.model.quantities import Quantities
from pymc_ace.scoring.means import Variance
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.truth import prior_of_truths

_TRIAL_DRAWS = 1024  # from the prior, to find the points where the prediction is not finite


@dataclass(frozen=True, eq=False)
class SEL(Loss):
    """Expected squared error loss: the expected posterior variance.

    Parameters
    ----------
    var_names
        Free variables or Deterministics, whose variances are summed over their elements. Without
        them, the loss is the variance of the mean response, averaged over `at`.
    at
        The design or the space to predict at. In `optimize` the default is the design's own space.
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
        names = self.var_names
        predicts = names is None or (self.at is not None and is_prediction(binding, names, self.at))
        experiment = binding.experiment()
        if not predicts:
            term = _variance(binding, experiment, binding.named(names or ()), may_drop=False)
        elif kriging := kriging_for(binding, names, self.at):
            term = Term.whole(experiment, kriging)
        else:
            predicted = prediction(binding, names, self.at)
            term = _variance(binding, experiment, predicted, may_drop=may_be_invalid(self.at))
        return MonteCarloLoss(name="SEL", experiment=experiment, terms=[term])


def _variance(
    binding: Binding, experiment: Experiment, quantities: Quantities, may_drop: bool
) -> Term:
    values = quantities(prior_of_truths(binding, experiment).sample(_TRIAL_DRAWS), _TRIAL_DRAWS)
    usable = usable_rows(values, may_drop)
    centre = np.nanmedian(values[usable], axis=1, keepdims=True)  # keeps squares from cancelling
    return Term.whole(experiment, Variance(quantities, usable, centre))
