"""The loss against the number of runs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_ace.plots.canvas import literal, loss_label, single_axes
from pymc_ace.results.result import Result
from pymc_ace.results.summary import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LINEAR_RATIO = 12  # of the largest size to the smallest; beyond it the axis is logarithmic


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
    >>> import numpy as np, pymc as pm, pymc_ace as ace
    >>> with pm.Model():
    ...     mean = pm.Normal("slope") * pm.Data("x", np.zeros(2))
    ...     y = pm.Normal("y", mean, 1.0, observed=np.zeros(2))
    ...     result = ace.sample_size({}, "a", target=0.3, data={"x": 1}, progressbar=False)
    >>> plot_sizes(result).get_xlabel()
    'Runs'
    """
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    if not isinstance(result, Result) or result.sizes is None:
        raise TypeError("`result` must be what ace.sample_size returned, with its table of sizes.")
    ax = single_axes(ax)
    table = result.sizes[np.isfinite(result.sizes["loss"])]
    target = result.sizes.attrs["target"]
    along = result.sizes.index.name
    n_runs = result.size or table["loss"].idxmin()
    ax.errorbar(table.index, table["loss"], 2 * table["mcse"], marker="o", markersize=4, color="C0")
    ax.axhline(target, color="0.5", linestyle="--", linewidth=1, label=f"target, {target:.4g}")
    label = counted(n_runs, "run") if along == "n_runs" else f"{n_runs:,}"
    ax.plot(n_runs, result.loss.value, "o", color="C1", markersize=9, zorder=3, label=label)
    if table.index.max() > _MAX_LINEAR_RATIO * table.index.min():
        ax.set_xscale("log")
        ax.xaxis.set(
            major_locator=LogLocator(subs=(1, 2, 5)),
            major_formatter="{x:g}",
            minor_formatter=NullFormatter(),
        )
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(
        xlabel="Runs" if along == "n_runs" else literal(along),
        ylabel=loss_label(result.loss.name, result.loss.unit),
    )
    ax.legend()
    return ax
