"""The loss against the number of runs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_ace.plots.canvas import loss_label, single_axes
from pymc_ace.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_sizes(result: Result, *, ax: Any = None) -> "Axes":
    """Draw the target, and the loss ± 2 standard errors of each size that `sample_size` tried.

    Parameters
    ----------
    result
        What `sample_size` returned, also after `load`.
    ax
        Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ace.plot_sizes(ace.sample_size({"dose": (-2, 2)}, target=-2))  # doctest: +SKIP
    """
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    if not isinstance(result, Result) or result.sizes is None:
        raise TypeError("`result` must be what ace.sample_size returned, with its table of sizes.")
    table, ax = result.sizes[np.isfinite(result.sizes["loss"])], single_axes(ax)
    target, size = result.sizes.attrs["target"], len(result._sheet.table)
    ax.errorbar(table.index, table["loss"], 2 * table["mcse"], marker="o", markersize=4, color="C0")
    ax.axhline(target, color="0.5", linestyle="--", linewidth=1, label=f"target, {target:.4g}")
    ax.plot(
        size,
        result.loss.value,
        "o",
        color="C1",
        markersize=9,
        zorder=3,
        label=f"{size:,} run{'s' * (size > 1)}",
    )
    if table.index.max() > 12 * table.index.min():
        ax.set_xscale("log")
        ax.xaxis.set(
            major_locator=LogLocator(subs=(1, 2, 5)),
            major_formatter="{x:g}",
            minor_formatter=NullFormatter(),
        )
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Runs", ylabel=loss_label(result.loss.name, result.loss.unit))
    ax.legend()
    return ax
