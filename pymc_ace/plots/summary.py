"""A forest plot of the standard deviations that designs will leave."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array
from pymc_ace.plots.canvas import add_legend, literal, single_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ["sd_now", "sd_after", "sd_after_5%", "sd_after_95%"]
_NOT_LEARNT = 0.97  # a variable that keeps more than this share of its sd gets an open marker
_MAX_ROWS = 120  # the figure grows with every row


def _is_summary(table: Any) -> bool:
    return isinstance(table, pd.DataFrame) and len(table) > 0 and set(_COLUMNS) <= set(table)


def _named(tables: Any) -> dict[Any, pd.DataFrame]:
    """A lone table has the name None."""
    named = dict(tables) if isinstance(tables, Mapping) else {None: tables}
    if not named or not all(map(_is_summary, named.values())):
        raise TypeError(
            "`tables` must be what ace.summary returned, or a dict from a name to each of several."
        )
    n_rows = sum(map(len, named.values()))
    if n_rows > _MAX_ROWS:
        raise ValueError(
            f"{n_rows:,} rows are too many for one picture. Pick at most {_MAX_ROWS} with `.loc`, "
            "or give ace.summary `var_names`."
        )
    return named


def _two_digits(number: float) -> str:
    """With a trailing zero, as in 0.50, but no trailing point, as in 30."""
    return f"{number:#.2g}".rstrip(".")


def _draw_row(ax: "Axes", y: float, sds: Array, colour: str) -> None:
    """`sds` holds one variable's `_COLUMNS`."""
    sd_now, sd_after = sds[:2]
    share, low, high = np.divide(sds[1:], sd_now) if sd_now else np.ones(3)
    if share > _NOT_LEARNT:
        face = "white"
        text = f"{_two_digits(sd_now)}, not learnt"
    else:
        face = colour
        text = f"{_two_digits(sd_now)} → {_two_digits(sd_after)}"
    ax.plot([low, high], [y, y], color=colour, linewidth=2)
    ax.plot(share, y, "o", color=colour, markerfacecolor=face)
    transform = ax.get_yaxis_transform()
    ax.text(1.02, y, text, transform=transform, va="center", color=colour, fontsize="small")


def plot_summary(tables: Any, *, ax: Any = None) -> "Axes":
    """Draw each variable's sd after the experiment, as a share of its sd now.

    A line spans nine in ten of the experiments that may happen. An open marker means that the
    design teaches next to nothing about the variable.

    Parameters
    ----------
    tables
        What `summary` returned, or some of its rows; or a dict from a name to each of several.
    ax
        Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_ace as ace
    >>> with pm.Model():
    ...     mean = pm.Normal("slope") * pm.Data("x", np.zeros(2))
    ...     y = pm.Normal("y", mean, 1.0, observed=np.zeros(2))
    ...     table = ace.summary({"x": [-1, 1]}, draws=64)
    >>> [label.get_text() for label in plot_summary(table).get_yticklabels()]
    ['slope']
    """
    from matplotlib.lines import Line2D
    from matplotlib.ticker import PercentFormatter

    named = _named(tables)
    labels = list(dict.fromkeys(label for table in named.values() for label in table.index))
    ax = single_axes(ax, (7.2, 1.2 + 0.2 * len(labels) * (len(named) + 1)))
    for number, table in enumerate(named.values()):
        shift = (number + 1) / (len(named) + 1) - 0.5  # the designs share each variable's row
        for label, sds in zip(table.index, table[_COLUMNS].to_numpy(), strict=True):
            _draw_row(ax, labels.index(label) + shift, sds, colour=f"C{number}")
    ax.axvline(1, color="0.5", linestyle="--", linewidth=1, zorder=1)
    ax.set_yticks(range(len(labels)), [literal(label) for label in labels])
    ax.set(ylim=(len(labels) - 0.5, -0.5), xlim=(0, max(ax.get_xlim()[1], 1.05)))
    ax.set_xlabel("Standard deviation after the experiment, as a share of that now")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    if list(named) != [None]:
        handles = [Line2D([], [], color=f"C{k}", marker="o") for k in range(len(named))]
        add_legend(
            ax,
            handles,
            list(named),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=3,
            frameon=False,
        )
    return ax
