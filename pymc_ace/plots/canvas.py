"""What the plots share: their axes, and text that stays text."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_ace.categories import Categories
from pymc_ace.results.result import Result
from pymc_ace.results.summary import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def require_result(result: object) -> None:
    if not isinstance(result, Result):
        raise TypeError(
            f"`result` must be what ace.optimize returned; got {type(result).__name__}."
        )


def single_axes(ax: Any, size: tuple[float, float] = (6.4, 4.0)) -> "Axes":
    """The user's `ax`, or else the axes of a new figure of that `size`, in inches."""
    from matplotlib.axes import Axes

    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=size, layout="constrained")
        return ax
    given = np.ravel(ax)
    if len(given) != 1 or not isinstance(given[0], Axes):
        raise TypeError(f"`ax` must be one matplotlib Axes for this plot; got {type(ax).__name__}.")
    return given[0]


def literal(text: object) -> str:
    """`text` in a form that matplotlib does not typeset as mathematics."""
    from matplotlib import rcParams

    plain = printable(text)
    return plain.replace("$", r"\$") if rcParams["text.parse_math"] else plain


def label_ticks(axis: Any, categories: Categories | None, numbers: Any) -> None:
    """Write the labels of a categorical factor in place of its numbers."""
    if categories:
        ticks = np.unique(numbers)
        axis.set_ticks(ticks, list(map(literal, categories.decoded(ticks))))


def loss_label(name: str, unit: str) -> str:
    titles = {"loss": "Expected loss", "chance of failure": "Chance of failure"}
    title = titles.get(name, f"{name} loss")
    return literal(f"{title} ({unit})" if unit else title)


def add_legend(ax: "Axes", handles: Sequence[Any], names: Sequence[object], **options: Any) -> None:
    # The names go in afterwards, as matplotlib hides those that begin with an underscore.
    legend = ax.legend(handles, ["name"] * len(handles), **options)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(literal(name))
