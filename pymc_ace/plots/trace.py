"""How every start of a search converged."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_ace.plots.canvas import loss_label, single_axes
from pymc_ace.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_trace(result: Result, *, ax: Any = None) -> "Axes":
    """Draw the monitored loss of every start against its sweeps. A dot marks where each ended.

    Parameters
    ----------
    result
        What `optimize`, `minimize` or `load` returned.
    ax
        Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ace.plot_trace(result).set_ylim(-4, -3.8)  # doctest: +SKIP
    """
    from matplotlib.ticker import MaxNLocator

    if not isinstance(result, Result):
        raise TypeError(
            f"`result` must be what ace.optimize returned; got {type(result).__name__}."
        )
    traces = [row for row in result.trace["loss"].to_numpy() if np.isfinite(row).any()]
    if not traces:
        raise ValueError("`result` has no trace: its search was stopped before a sweep had ended.")
    ends = [int(np.flatnonzero(np.isfinite(row))[-1]) for row in traces]
    finals = np.array([row[end] for row, end in zip(traces, ends, strict=True)])
    best, ax = int(finals.argmin()), single_axes(ax)
    faint = {"color": "0.55", "alpha": 0.7 if len(traces) < 50 else 0.25, "linewidth": 1}
    lines = []
    for k, (row, end) in enumerate(zip(traces, ends, strict=True)):
        style: dict[str, Any] = {"color": "C0", "linewidth": 2, "zorder": 3} if k == best else faint
        lines += ax.plot(row[: end + 1], marker="o", markersize=4, markevery=[end], **style)
    if len(lines) > 1:
        others = f"{len(lines) - 1} other start{'s' * (len(lines) > 2)}"
        ax.legend([lines[best], lines[best - 1]], ["best start", others], loc="upper right")

    # One nearly singular starting design would flatten all the rest.
    firsts = np.array([row[np.isfinite(row)][0] for row in traces])
    reach = 4 * (np.median(firsts) - finals[best])
    if 0 < reach < firsts.max() - finals[best]:
        ax.set_ylim(finals[best] - 0.05 * reach, finals[best] + reach)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Sweep", ylabel=loss_label(result.loss.name, result.loss.unit))
    return ax
