"""How every start of a search converged."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.plots.canvas import loss_label, require_result, single_axes
from pymc_ace.results.result import Result
from pymc_ace.results.summary import counted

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
    >>> import numpy as np, pymc as pm, pymc_ace as ace
    >>> with pm.Model():
    ...     mean = pm.Normal("slope") * pm.Data("x", np.zeros(2))
    ...     y = pm.Normal("y", mean, 1.0, observed=np.zeros(2))
    ...     result = ace.optimize({"x": (0, 1)}, "d", starts=1, progressbar=False)
    >>> plot_trace(result).get_xlabel()
    'Sweep'
    """
    from matplotlib.ticker import MaxNLocator

    require_result(result)
    traces = [row for row in result.trace["loss"].to_numpy() if np.isfinite(row).any()]
    if not traces:
        raise ValueError("`result` has no trace: its search was stopped before a sweep had ended.")
    ends = [int(np.flatnonzero(np.isfinite(row))[-1]) for row in traces]
    finals = np.array([row[end] for row, end in zip(traces, ends, strict=True)])
    best = int(finals.argmin())

    ax = single_axes(ax)
    bold: dict[str, Any] = {"color": "C0", "linewidth": 2, "zorder": 3}
    faint = {"color": "0.55", "alpha": 0.7 if len(traces) < 50 else 0.25, "linewidth": 1}
    lines = []
    for start, (row, end) in enumerate(zip(traces, ends, strict=True)):
        style = bold if start == best else faint
        lines += ax.plot(row[: end + 1], marker="o", markersize=4, markevery=[end], **style)
    if len(lines) > 1:
        names = ["best start", counted(len(lines) - 1, "other start")]
        ax.legend([lines[best], lines[best - 1]], names, loc="upper right")
    _clip_outlying_starts(ax, traces, finals[best])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Sweep", ylabel=loss_label(result.loss.name, result.loss.unit))
    return ax


def _clip_outlying_starts(ax: "Axes", traces: list[Array], least: float) -> None:
    """One nearly singular starting design would flatten all the rest."""
    firsts = np.array([row[np.isfinite(row)][0] for row in traces])
    span = 4 * (np.median(firsts) - least)
    if 0 < span < firsts.max() - least:
        ax.set_ylim(least - 0.05 * span, least + span)
