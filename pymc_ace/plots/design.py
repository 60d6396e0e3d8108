"""The runs of designs, projected onto each factor and each pair of factors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.plots.canvas import add_legend, label_ticks, literal, single_axes
from pymc_ace.plots.factors import Columns, named_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_FACTORS = 10
_MARKERS = "osD^vph"
_SAME_SPOT = 0.005  # of a factor's range: closer runs would hide one another
# Each design writes its counts in a corner of its own.
_CORNERS = ((1, 1), (-1, 1), (1, -1), (-1, -1))


def _spots(points: Array, ranges: Array) -> tuple[Array, Array]:
    """The places that the eye can tell apart, and the number of runs at each."""
    places, counts = [], []
    while len(points):
        close = (np.abs(points - points[0]) <= _SAME_SPOT * ranges).all(1)
        places.append(points[0])
        counts.append(close.sum())
        points = points[~close]
    return np.array(places), np.array(counts)


def _draw_runs(ax: "Axes", points: Array, ranges: Array, number: int, designs: int) -> Any:
    from matplotlib.colors import to_rgba

    (places, counts), colour = _spots(points, ranges), f"C{number}"
    # Earlier designs are drawn larger, so that they show around later ones at the same spot.
    size = 36 + 110 * (designs - 1 - number) / max(designs - 1, 2) if ranges[1] else 36
    areas = size + 36 * (np.minimum(counts, 16) ** 0.6 - 1)
    markers = ax.scatter(
        places[:, 0],
        places[:, 1],
        s=areas,
        marker=_MARKERS[number % len(_MARKERS)],
        facecolor=to_rgba(colour, 0.6 if designs == 1 else 0.12),
        edgecolor=colour,
        linewidth=1.2,
        zorder=3,
    )
    repeated = [k for k in places[:, 0].argsort() if counts[k] > 1]
    for turn, k in enumerate(repeated):
        right, up = _CORNERS[number % len(_CORNERS)]
        if not ranges[1]:  # along one line, neighbours' counts take turns above and below it
            crowded = (np.diff(places[repeated, 0]) < 0.15 * ranges[0]).any()
            right, up = 0, -1 if crowded and turn % 2 else 1
        gap = (0.4 if right else 0.55) * np.sqrt(areas[k])
        ax.annotate(
            f"×{counts[k]}",
            places[k],
            xytext=(right * gap, up * (gap + 1)),
            textcoords="offset points",
            ha=("right", "center", "left")[right + 1],
            va="bottom" if up > 0 else "top",
            color=colour,
            fontsize="small",
        )
    return markers


def _panel(
    ax: "Axes", designs: Sequence[Columns], categories: dict[str, Any], across: str, up: str | None
) -> list[Any]:
    """A pair of factors, or with no `up`, one factor with a row for each design."""
    names = [across] if up is None else [across, up]
    ranges = np.array([np.ptp(np.concatenate([d[name] for d in designs])) for name in names])
    handles = []
    for number, design in enumerate(designs):
        heights = np.full(len(design[across]), number) if up is None else design[up]
        points = np.column_stack([design[across], heights])
        handles.append(_draw_runs(ax, points, np.r_[ranges, 0][:2], number, len(designs)))
        if up is None:
            ax.axhline(number, color="0.88", linewidth=1, zorder=1)
    for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=False):
        label_ticks(axis, categories[name], np.concatenate([design[name] for design in designs]))
    ax.margins(0.12 if len(designs) == 1 else 0.16)
    if up is None:
        ax.set(ylim=(len(designs) - 0.3, -0.7), yticks=[])
    return handles


def _grid(ax: Any, size: int) -> Array:
    if ax is None:
        import matplotlib.pyplot as plt

        side = min(2.3 * size, 14)
        return plt.subplots(size, size, figsize=(side, side), layout="constrained")[1]
    if np.shape(ax) != (size, size):
        raise ValueError(
            f"{size} factors need `ax` to be a {size} × {size} array of axes, as from "
            f"plt.subplots({size}, {size}). For a single Axes, name one or two in `var_names`."
        )
    return np.asarray(ax)


def _corner(axes: Array, designs: Sequence[Columns], categories: dict[str, Any]) -> list[Any]:
    factors = list(designs[0])
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_axis_off()
            continue
        handles = _panel(
            ax, designs, categories, factors[column], None if row == column else factors[row]
        )
        last = row == len(factors) - 1
        ax.tick_params(labelbottom=last, labelleft=column == 0)
        ax.set_xlabel(literal(factors[column]) if last else "")
        ax.set_ylabel(literal(factors[row]) if column == 0 < row else "")
        if row == column:
            ax.set_title(literal(factors[row]), fontsize="medium")
    return handles


def plot_design(designs: Any, *, var_names: Any = None, ax: Any = None) -> Any:
    """Draw the runs of one or several designs. Runs that coincide are marked with their number.

    Parameters
    ----------
    designs
        A `Result`, a dict of arrays or a run sheet; or a dict from a name to each of several.
    var_names
        The inputs or run-sheet columns to draw, at most 10 columns. Default: all that the designs
        share.
    ax
        One Axes for one or two factors; a k × k array of them for k factors.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        One Axes for one or two factors. For more, a grid with each factor alone on the diagonal,
        and each pair below it.

    Examples
    --------
    >>> ax = plot_design({"ends": {"dose": [0, 0, 1, 1]}, "even": {"dose": [0, 0.3, 0.7, 1]}})
    >>> ax.get_xlabel()
    'dose'
    """
    named, categories = named_columns(designs, var_names)
    names, columns = list(named), list(named.values())
    factors, overlaid = list(columns[0]), names != [None]
    if len(factors) > _MOST_FACTORS:
        raise ValueError(
            f"{len(factors)} factors are too many for one picture. Name at most {_MOST_FACTORS} "
            f"in `var_names`, such as {factors[:3]}."
        )
    if len(factors) > 2:
        axes = _grid(ax, len(factors))
        handles = _corner(axes, columns, categories)
        if overlaid:
            add_legend(axes[0, -1], handles, names, loc="upper right", frameon=False)
        return axes
    if len(factors) == 1:
        ax = single_axes(ax, (6.4, 1.1 + 0.55 * len(names)))
        _panel(ax, columns, categories, factors[0], None)
        if overlaid:
            ax.set_yticks(range(len(names)), [literal(name) for name in names])
    else:
        ax = single_axes(ax, (6.4 if overlaid else 5.0, 4.6))
        handles = _panel(ax, columns, categories, *factors)
        ax.set_ylabel(literal(factors[1]))
        if overlaid:
            add_legend(ax, handles, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    ax.set_xlabel(literal(factors[0]))
    return ax
