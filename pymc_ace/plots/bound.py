"""The directional derivative of a design's loss, which shows where runs are wanted.

By the general equivalence theorem, an approximate design is optimal just when no move of weight
towards any one setting lowers its loss.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.plots.canvas import label_ticks, literal, require_result, single_axes
from pymc_ace.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABEL = "Gain from a move towards this setting"
_MIN_POINTS_FOR_LINE = 30  # fewer settings are a list of levels, and are drawn as dots


def plot_bound(result: Result, *, ax: Any = None) -> "Axes":
    """Draw how fast the loss would fall if runs were moved to each setting of one or two factors.

    For the best approximate design the curve never rises above zero, and touches zero at the runs.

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
    >>> import numpy as np, pymc as pm, pymc_ace as ace
    >>> with pm.Model():
    ...     mean = pm.Normal("slope") * pm.Data("x", np.zeros(2))
    ...     y = pm.Normal("y", mean, 1.0, observed=np.zeros(2))
    ...     result = ace.optimize({"x": (0, 1)}, "d", starts=1, progressbar=False)
    >>> plot_bound(result).get_xlabel()
    'x'
    """
    require_result(result)
    if result.efficiency_bound is None:
        raise ValueError(
            "`result` has no efficiency bound. That takes the D, A or V loss, no cost, and "
            "independent runs."
        )
    derivative = result._derivative
    if not derivative:
        raise ValueError(
            "The derivative is drawn for one or two factors, in runs that all have the same "
            "bounds and data. Use ace.plot_profile for one setting at a time."
        )
    sheet = result._sheet
    names = [sheet.design_columns[position] for position in derivative["factors"]]
    grid = [derivative[f"axis {k}"] for k in range(len(names))]
    runs = sheet.table[names].drop_duplicates().to_numpy(float).T  # (factors, distinct runs)

    if len(names) == 1:
        ax = single_axes(ax)
        _draw_curve(ax, grid[0], derivative["gains"], runs[0])
    else:
        ax = single_axes(ax, (6.4, 4.8))
        _draw_map(ax, grid, derivative["gains"], runs)
        ax.set_ylabel(literal(names[1]))
        label_ticks(ax.yaxis, sheet.categories.get(names[1]), grid[1])
    label_ticks(ax.xaxis, sheet.categories.get(names[0]), grid[0])
    ax.set(xlabel=literal(names[0]), title=result._efficiency().capitalize())
    return ax


def _draw_curve(ax: "Axes", settings: Array, gains: Array, runs: Array) -> None:
    ax.axhline(0, color="0.6", linestyle="--", linewidth=1)
    style = "-" if len(settings) >= _MIN_POINTS_FOR_LINE else "o"
    ax.plot(settings, gains, style, color="C0")
    ax.plot(runs, np.interp(runs, settings, gains), "o", color="C1", label="runs")
    ax.set_ylabel(_LABEL)


def _draw_map(ax: "Axes", grid: list[Array], gains: Array, runs: Array) -> None:
    """`gains` has one axis for each of the two factors' settings in `grid`."""
    limit = np.nanmax(np.abs(gains)) or 1.0  # the same on both sides, so that white is zero
    colours = ax.pcolormesh(grid[0], grid[1], gains.T, cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.set_facecolor("0.75")  # where the constraints forbid a run
    ax.figure.colorbar(colours, ax=ax, label=_LABEL)
    ax.plot(*runs, "o", color="C1", markeredgecolor="black", clip_on=False, label="runs")
