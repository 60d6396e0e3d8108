"""A forest plot of the standard deviations that designs will leave."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_ace.plots.canvas import add_legend, literal, single_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ["sd_now", "sd_after", "sd_after_5%", "sd_after_95%"]
_UNTAUGHT = 0.97  # of the present sd
_MOST_ROWS = 120


def _named(tables: Any) -> dict[Any, pd.DataFrame]:
    named = dict(tables) if isinstance(tables, Mapping) else {None: tables}
    usable = (
        isinstance(t, pd.DataFrame) and len(t) and set(_COLUMNS) <= set(t) for t in named.values()
    )
    if not named or not all(usable):
        raise TypeError(
            "`tables` must be what ace.summary returned, or a dict from a name to each of several."
        )
    if (rows := sum(map(len, named.values()))) > _MOST_ROWS:
        raise ValueError(
            f"{rows:,} rows are too many for one picture. Pick at most {_MOST_ROWS} with `.loc`, "
            "or give ace.summary `var_names`."
        )
    return named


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
    >>> ace.plot_summary({"ours": ace.summary(result), "even": ace.summary(even)})  # doctest: +SKIP
    """
    from matplotlib.lines import Line2D
    from matplotlib.ticker import PercentFormatter

    named = _named(tables)
    labels = list(dict.fromkeys(label for table in named.values() for label in table.index))
    ax = single_axes(ax, (7.2, 1.2 + 0.2 * len(labels) * (len(named) + 1)))
    for number, table in enumerate(named.values()):
        colour, shift = f"C{number}", (number + 1) / (len(named) + 1) - 0.5
        for label, (now, *later) in zip(table.index, table[_COLUMNS].to_numpy(), strict=True):
            row, (after, low, high) = (
                labels.index(label) + shift,
                np.divide(later, now) if now else np.ones(3),
            )
            untaught = after > _UNTAUGHT
            ax.plot([low, high], [row, row], color=colour, linewidth=2)
            ax.plot(after, row, "o", color=colour, markerfacecolor="white" if untaught else colour)
            text = f"{now:#.2g}, not learnt" if untaught else f"{now:#.2g} → {later[0]:#.2g}"
            ax.text(
                1.02,
                row,
                text.replace(". ", " ").replace(".,", ",").rstrip("."),
                transform=ax.get_yaxis_transform(),
                va="center",
                color=colour,
                fontsize="small",
            )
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
