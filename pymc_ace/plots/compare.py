"""Repeated estimates of the loss of several designs, side by side."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array
from pymc_ace.plots.canvas import literal, loss_label, single_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_compare(table: pd.DataFrame, *, ax: Any = None) -> "Axes":
    """Draw a box of repeated estimates for each design, and a diamond at its loss.

    A box holds the independent estimates whose mean is the table's ``loss``. It shows Monte Carlo
    noise, not how the outcome of the experiment may vary.

    Parameters
    ----------
    table
        What `compare` returned, or some of its rows.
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
    ...     table = ace.compare({"wide": {"x": [-1, 1]}, "narrow": {"x": [0, 0.5]}}, draws=64)
    >>> sorted(label.get_text() for label in plot_compare(table).get_yticklabels())
    ['narrow', 'wide']
    """
    estimates = _repeated_estimates(table)
    ax = single_axes(ax, (6.4, 1.3 + 0.5 * len(table)))
    for row, values in enumerate(estimates):
        _draw_row(ax, row, values)
    least = min(values.mean() for values in estimates)
    if np.isfinite(least):
        ax.axvline(least, color="0.6", linestyle="--", linewidth=1, zorder=1)
    ax.set_yticks(range(len(table)), [literal(name) for name in table.index])
    ax.set_ylim(len(table) - 0.4, -0.6)
    label = loss_label(table.attrs.get("loss", "loss"), table.attrs.get("unit", ""))
    ax.set_xlabel(f"{label}, lower is better")
    ax.locator_params(axis="x", nbins=5)  # close losses have long labels
    return ax


def _repeated_estimates(table: Any) -> list[Array]:
    """Those of each row of the table."""
    by_design = table.attrs.get("replicates", {}) if isinstance(table, pd.DataFrame) else {}
    if not by_design or not len(table) or not all(name in by_design for name in table.index):
        raise ValueError(
            "`table` lacks the replicate estimates of its designs. Pass what ace.compare returned, "
            "or some of its rows; a table that was renamed or read from a file has lost them."
        )
    return [np.array(by_design[name]) for name in table.index]


def _draw_row(ax: "Axes", row: int, estimates: Array) -> None:
    from matplotlib.colors import to_rgba

    if not np.isfinite(estimates).all():
        transform = ax.get_yaxis_transform()
        ax.text(0.99, row, "infinite loss →", transform=transform, ha="right", va="center")
        return
    if len(estimates) > 1:
        ax.boxplot(
            estimates,
            positions=[row],
            orientation="horizontal",
            widths=0.55,
            manage_ticks=False,
            patch_artist=True,
            boxprops={"facecolor": to_rgba("C0", 0.3), "edgecolor": "C0"},
            medianprops={"color": "C0"},
            whiskerprops={"color": "C0"},
            capprops={"color": "C0"},
            flierprops={"markeredgecolor": "C0", "markersize": 3},
        )
    ax.plot(estimates.mean(), row, "D", color="C1", markersize=4, zorder=3)
