"""Minus the expected value of sample information.

    loss(ξ) = −E[ maxₐ E[ u(a, ψ) − u(a₀, ψ) | y, ξ ] ]

Here u is the utility of action a, and a₀ is the action that is best under the prior.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.graph.draws import Values
from pymc_ace.losses.base import Loss, ModelLoss
from pymc_ace.losses.monte_carlo import MonteCarloLoss
from pymc_ace.losses.variables import Reader, Variables
from pymc_ace.model.binding import Binding
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.priors.prior import Prior
from pymc_ace.scoring.means import MeanScorer
from pymc_ace.scoring.term import Term

_PRIOR_DRAWS = 2**15  # to find a₀
_MOST_CELLS = 2**23  # of those draws' base normals, which caps their memory
_TRIAL_DRAWS = 509  # a prime, so that a utility with its axes swapped is unlikely to fit


@dataclass(frozen=True)
class _Regret(MeanScorer):
    """Each action's utility is measured from that of the action that is best `now`."""

    utility: Callable[[Mapping[str, Array]], Any]
    reader: Reader
    data: Values
    actions: int = 0
    now: int = 0

    @property
    def size(self) -> int:
        return self.actions

    def utilities(self, parameters: Values, draws: int) -> Array:
        found = self.utility(Variables(self.reader, self.data | parameters, draws))
        try:
            values = np.asarray(found, dtype=float)
        except (TypeError, ValueError):
            values = np.zeros(())
        if values.ndim != 2 or len(values) != draws or values.shape[1] < 2:
            raise ValueError(
                f"The utility in ace.Decision must return an array of shape (draws, actions), with "
                f"{draws} draws here and at least 2 actions, but returned "
                f"{f'shape {values.shape}' if values.ndim else type(found).__name__}. Join the "
                "actions' utilities with np.column_stack, and give doing nothing a column too."
            )
        return values.T

    def under(self, prior: Prior) -> "_Regret":
        count = min(_PRIOR_DRAWS, _MOST_CELLS // max(len(prior.kinds), 1))
        for draws in (_TRIAL_DRAWS, count):
            values = self.utilities(prior.sample(draws), draws)
        if (share := (~np.isfinite(values)).mean(1)).any():
            raise ValueError(
                f"The utility in ace.Decision is NaN or infinite for action {share.argmax()} in "
                f"{share.max():.2%} of the draws. Give every action a finite value for all of them."
            )
        return replace(self, actions=len(values), now=int(values.mean(1).argmax()))

    def features(self, parameters: Values, draws: int, compress: bool = False) -> Array:
        values = self.utilities(parameters, draws)
        return np.nan_to_num(values - values[self.now], posinf=0, neginf=0)

    def loss(self, means: Array) -> Array:
        return -means.max(1)

    def slope(self, means: Array) -> Array:
        return -np.eye(means.shape[1])[means.argmax(1)]

    def corrected(self, features: Array, weights: Array) -> tuple[Array, Array]:
        """Noise flatters the best action, and twice as much with half of the draws."""

        def loss_on(part: slice) -> Array:
            total = weights[:, part].sum(1) + 1e-300
            means = np.vecdot(features[..., part], weights[:, part]) / total
            return self.loss(means.T)

        whole = loss_on(slice(None))
        halves = (loss_on(slice(0, None, 2)) + loss_on(slice(1, None, 2))) / 2
        return whole, whole - halves


@dataclass(frozen=True)
class Decision(Loss):
    """Minus the expected value of the sample information, in the unit of your utility.

    That value is the expected utility of the best action after the experiment, less that of the
    best action now. `Penalized` with the experiment's cost gives minus the net gain.

    Parameters
    ----------
    utility
        ``utility(parameters)`` returns an array of shape (draws, actions). ``parameters[name]`` is
        a free variable, or a Deterministic of them, with the draws on its first axis.

    Examples
    --------
    >>> def launch_or_not(parameters):
    ...     profit = 2e6 * parameters["lift"] - 1e4
    ...     return np.column_stack([0 * profit, profit])
    >>> loss = Decision(launch_or_not)
    """

    utility: Callable[[Mapping[str, Array]], Any]

    def __post_init__(self) -> None:
        if not callable(self.utility):
            raise TypeError(
                f"ace.Decision takes a function utility(parameters), got {self.utility!r}."
            )

    def _regret(self, binding: Binding, experiment: Experiment) -> _Regret:
        lasting = [
            name
            for name in binding.dag.data
            if binding.model.lasts(name) and name not in binding.model.design_names
        ]
        reader = Reader.of(binding, experiment, [*binding.parameter_names(), *lasting])
        return _Regret(self.utility, reader, binding.old_conditions().values)

    def _function_values(
        self, binding: Binding, design: Design, state: Values, draws: int
    ) -> Array:
        parameters = {name: state[name] for name in binding.model.parameters}
        return self._regret(binding, binding.built[0]).utilities(parameters, draws)

    def _bind(self, binding: Binding) -> ModelLoss:
        experiment = binding.experiment()
        scorer = self._regret(binding, experiment)
        terms = [Term.whole(experiment, scorer.under(experiment.prior))]
        return MonteCarloLoss(name="Decision", experiment=experiment, terms=terms)
