"""The directional derivative of a design's loss, which shows where runs are wanted."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_ace.plots.canvas import label_ticks, literal, single_axes
from pymc_ace.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABEL = "Gain from a move towards this setting"


def plot_bound(result: Result, *, ax: Any = None) -> "Axes":
    """Draw how fast the loss would fall if runs were moved to each setting of one or two factors.

    For the best weighted design the curve never rises above zero, and it touches zero at the runs.

    Parameters
    ----------
    result
        What `optimize` or `load` returned, with an `efficiency_bound`.
    ax
        Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ace.plot_bound(ace.optimize({"dose": (-2, 2)}, "d"))  # doctest: +SKIP
    """
    if not isinstance(result, Result):
        raise TypeError(
            f"`result` must be what ace.optimize returned; got {type(result).__name__}."
        )
    if result.efficiency_bound is None:
        raise ValueError(
            "`result` has no efficiency bound. That takes the D, A or V loss, no cost, and "
            "independent runs."
        )
    if not (derivative := result._derivative):
        raise ValueError(
            "The derivative is drawn for one or two factors, in runs that all have the same "
            "bounds and data. Use ace.plot_profile for one setting at a time."
        )
    columns = [column for names in result._sheet.inputs.values() for column in names]
    names, gains = [columns[k] for k in derivative["factors"]], derivative["gains"]
    runs, across = (
        result._sheet.table[names].drop_duplicates().to_numpy(float).T,
        derivative["axis 0"],
    )
    ax = single_axes(ax, (6.4, 4.0 if len(names) == 1 else 4.8))
    if len(names) == 1:
        ax.axhline(0, color="0.6", linestyle="--", linewidth=1)
        ax.plot(across, gains, "o" if len(across) < 30 else "-", color="C0")
        ax.plot(runs[0], np.interp(runs[0], across, gains), "o", color="C1", label="runs")
        ax.set_ylabel(_LABEL)
    else:
        reach = np.nanmax(np.abs(gains)) or 1.0
        colours = ax.pcolormesh(
            across, derivative["axis 1"], gains.T, cmap="RdBu_r", vmin=-reach, vmax=reach
        )
        ax.set_facecolor("0.75")  # where the constraints forbid a run
        ax.figure.colorbar(colours, ax=ax, label=_LABEL)
        ax.plot(*runs, "o", color="C1", markeredgecolor="black", clip_on=False, label="runs")
        ax.set_ylabel(literal(names[1]))
        label_ticks(ax.yaxis, result._sheet.categories.get(names[1]), derivative["axis 1"])
    label_ticks(ax.xaxis, result._sheet.categories.get(names[0]), across)
    ax.set(xlabel=literal(names[0]), title=result._efficiency().capitalize())
    return ax
