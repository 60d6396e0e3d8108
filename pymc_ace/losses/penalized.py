"""A loss plus the cost of the design."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.graph.draws import Values
from pymc_ace.losses.alphabetic import AOptimal, DOptimal, EOptimal, VOptimal
from pymc_ace.losses.base import Loss, ModelLoss
from pymc_ace.losses.rules import Probability, Width
from pymc_ace.losses.sel import SEL
from pymc_ace.losses.sil import SIL
from pymc_ace.model.binding import Binding

_BY_NAME: dict[str, Callable[[], Loss]] = {
    "sil": SIL,
    "sel": SEL,
    "d": DOptimal,
    "a": AOptimal,
    "e": EOptimal,
    "v": VOptimal,
}


def as_loss(loss: Any) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, str) and loss.lower() in _BY_NAME:
        return _BY_NAME[loss.lower()]()
    raise ValueError(
        f"`loss` must be a loss object, such as ace.SIL() or ace.Custom(fn), or one of "
        f"{', '.join(map(repr, _BY_NAME))}; got {loss!r}.{_cure(loss)}"
    )


def _cure(loss: Any) -> str:
    if isinstance(loss, Probability | Width):
        return (
            " Compare it with a number, which makes a rule. ace.power then also gives the "
            "average width of its 95% interval."
        )
    if isinstance(loss, str):
        return f" For a variable's variance, give ace.SEL([{loss!r}])."
    return ""


def _checked_cost(cost: Callable[[Design], Any], design: Design) -> float:
    value = np.asarray(cost({name: array.copy() for name, array in design.items()}), dtype=float)
    if value.size != 1:
        raise ValueError(
            f"The cost in ace.Penalized must be one number for the design, but has shape "
            f"{value.shape}. Sum it over the runs."
        )
    return value.item()


@dataclass(frozen=True)
class Penalized(Loss):
    """A loss plus a cost.

    Parameters
    ----------
    loss
        A loss object or its name.
    cost
        ``cost(design)`` returns one number, in the unit of the loss.

    Examples
    --------
    >>> loss = Penalized("sil", lambda design: 0.05 * design["dose"].sum())
    """

    loss: Loss | str
    cost: Callable[[Design], float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "loss", as_loss(self.loss))
        if not callable(self.cost):
            raise TypeError(f"The cost in ace.Penalized must be a function, got {self.cost!r}.")

    @property
    def _about(self) -> Sequence[str]:
        return as_loss(self.loss)._about

    @property
    def _reads(self) -> Sequence[str] | None:
        return as_loss(self.loss)._reads

    def _function_values(
        self, binding: Binding, design: Design, state: Values, draws: int
    ) -> Array:
        return as_loss(self.loss)._function_values(binding, design, state, draws)

    def _bind(self, binding: Binding) -> ModelLoss:
        bound = as_loss(self.loss)._bind(binding)
        bound.name += " + cost"
        bound.costs.append(partial(_checked_cost, self.cost))
        return bound
