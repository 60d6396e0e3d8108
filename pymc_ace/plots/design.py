"""The runs of designs, projected onto each factor and each pair of factors."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.categories import Categories
from pymc_ace.plots.canvas import add_legend, label_ticks, literal, single_axes
from pymc_ace.plots.factors import Columns, named_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_FACTORS = 10  # with more, the panels are too small to read
_MARKERS = "osD^vph"
_MARKER_AREA = 36  # of a single run, in square points
_MAX_COUNT_SHOWN = 16  # beyond this many replicates, a marker grows no more
# As shares of a factor's range:
_SAME_SPOT = 0.005  # closer runs would hide one another
_CROWDED = 0.15  # closer counts would run into one another
# Each design writes its counts in a corner of its own: (to the right, upwards).
_CORNERS = ((1, 1), (-1, 1), (1, -1), (-1, -1))
_ALIGNMENT = {-1: "right", 0: "center", 1: "left"}  # of text to the left, centred, or to the right


@dataclass(frozen=True)
class _Spots:
    """The places that the eye can tell apart, and the number of runs at each."""

    places: Array  # (spots, 2)
    counts: Array  # (spots,)


def _spots(points: Array, ranges: Array) -> _Spots:
    places = []
    counts = []
    while len(points):
        close = (np.abs(points - points[0]) <= _SAME_SPOT * ranges).all(1)
        places.append(points[0])
        counts.append(close.sum())
        points = points[~close]
    return _Spots(np.array(places), np.array(counts))


def _draw_runs(ax: "Axes", points: Array, ranges: Array, number: int, n_designs: int) -> Any:
    """Draw the runs of the design `number`, and return their markers for a legend.

    `points` has shape (runs, 2). `ranges` holds the extent of all the designs along both axes.
    """
    from matplotlib.colors import to_rgba

    spots = _spots(points, ranges)
    colour = f"C{number}"
    single_run: float = _MARKER_AREA
    if ranges[1]:
        # Earlier designs are drawn larger, so that they show around later ones at the same spot.
        n_later = n_designs - 1 - number
        single_run += 110 * n_later / max(n_designs - 1, 2)
    areas = single_run + _MARKER_AREA * (np.minimum(spots.counts, _MAX_COUNT_SHOWN) ** 0.6 - 1)
    markers = ax.scatter(
        spots.places[:, 0],
        spots.places[:, 1],
        s=areas,
        marker=_MARKERS[number % len(_MARKERS)],
        facecolor=to_rgba(colour, 0.6 if n_designs == 1 else 0.12),
        edgecolor=colour,
        linewidth=1.2,
        zorder=3,
    )
    _write_counts(ax, spots, areas, ranges, number)
    return markers


def _write_counts(ax: "Axes", spots: _Spots, areas: Array, ranges: Array, number: int) -> None:
    """Write "×3" beside a spot with three runs."""
    replicated = [spot for spot in spots.places[:, 0].argsort() if spots.counts[spot] > 1]
    if ranges[1]:
        directions = [_CORNERS[number % len(_CORNERS)]]
    elif (np.diff(spots.places[replicated, 0]) < _CROWDED * ranges[0]).any():
        directions = [(0, 1), (0, -1)]  # along one line, neighbours take turns above and below it
    else:
        directions = [(0, 1)]

    for spot, (right, up) in zip(replicated, cycle(directions)):
        gap = (0.4 if right else 0.55) * np.sqrt(areas[spot])  # just clear of the marker
        ax.annotate(
            f"×{spots.counts[spot]}",
            spots.places[spot],
            xytext=(right * gap, up * (gap + 1)),
            textcoords="offset points",
            ha=_ALIGNMENT[right],
            va="bottom" if up > 0 else "top",
            color=f"C{number}",
            fontsize="small",
        )


def _all_settings(designs: Sequence[Columns], factor: str) -> Array:
    return np.concatenate([design[factor] for design in designs])


def _margin(designs: Sequence[Columns]) -> float:
    """As a share of the range. Overlaid designs have larger markers."""
    return 0.12 if len(designs) == 1 else 0.16


def _draw_one_factor(
    ax: "Axes", designs: Sequence[Columns], categories: dict[str, Categories | None], factor: str
) -> list[Any]:
    """A line for each design. Returns their markers."""
    settings = _all_settings(designs, factor)
    ranges = np.array([np.ptp(settings), 0])
    markers = []
    for number, design in enumerate(designs):
        points = np.column_stack([design[factor], np.full(len(design[factor]), number)])
        markers.append(_draw_runs(ax, points, ranges, number, len(designs)))
        ax.axhline(number, color="0.88", linewidth=1, zorder=1)
    label_ticks(ax.xaxis, categories[factor], settings)
    ax.margins(_margin(designs))
    ax.set(ylim=(len(designs) - 0.3, -0.7), yticks=[])
    return markers


def _draw_two_factors(
    ax: "Axes",
    designs: Sequence[Columns],
    categories: dict[str, Categories | None],
    *,
    x: str,
    y: str,
) -> list[Any]:
    """The designs on top of one another. Returns their markers."""
    x_settings = _all_settings(designs, x)
    y_settings = _all_settings(designs, y)
    ranges = np.array([np.ptp(x_settings), np.ptp(y_settings)])
    markers = []
    for number, design in enumerate(designs):
        points = np.column_stack([design[x], design[y]])
        markers.append(_draw_runs(ax, points, ranges, number, len(designs)))
    label_ticks(ax.xaxis, categories[x], x_settings)
    label_ticks(ax.yaxis, categories[y], y_settings)
    ax.margins(_margin(designs))
    return markers


def _square_of_axes(ax: Any, size: int) -> Array:
    if ax is None:
        import matplotlib.pyplot as plt

        inches = min(2.3 * size, 14)
        _, axes = plt.subplots(size, size, figsize=(inches, inches), layout="constrained")
        return axes
    if np.shape(ax) != (size, size):
        raise ValueError(
            f"{size} factors need `ax` to be a {size} × {size} array of axes, as from "
            f"plt.subplots({size}, {size}). For a single Axes, name one or two in `var_names`."
        )
    return np.asarray(ax)


def _draw_all_pairs(
    axes: Array, designs: Sequence[Columns], categories: dict[str, Categories | None]
) -> list[Any]:
    """Each factor on the diagonal, and each pair below it. Returns the last panel's markers."""
    factors = list(designs[0])
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_axis_off()
            continue
        if column == row:
            markers = _draw_one_factor(ax, designs, categories, factors[row])
            ax.set_title(literal(factors[row]), fontsize="medium")
        else:
            markers = _draw_two_factors(ax, designs, categories, x=factors[column], y=factors[row])
        is_bottom = row == len(factors) - 1
        is_left = column == 0
        ax.tick_params(labelbottom=is_bottom, labelleft=is_left)
        ax.set_xlabel(literal(factors[column]) if is_bottom else "")
        ax.set_ylabel(literal(factors[row]) if is_left and row > 0 else "")
    return markers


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
    names = list(named)
    columns = list(named.values())
    factors = list(columns[0])
    overlaid = names != [None]
    if len(factors) > _MAX_FACTORS:
        raise ValueError(
            f"{len(factors)} factors are too many for one picture. Name at most {_MAX_FACTORS} "
            f"in `var_names`, such as {factors[:3]}."
        )
    if len(factors) > 2:
        axes = _square_of_axes(ax, len(factors))
        markers = _draw_all_pairs(axes, columns, categories)
        if overlaid:
            add_legend(axes[0, -1], markers, names, loc="upper right", frameon=False)
        return axes
    if len(factors) == 1:
        ax = single_axes(ax, (6.4, 1.1 + 0.55 * len(names)))
        _draw_one_factor(ax, columns, categories, factors[0])
        if overlaid:
            ax.set_yticks(range(len(names)), [literal(name) for name in names])
    else:
        ax = single_axes(ax, (6.4 if overlaid else 5.0, 4.6))
        markers = _draw_two_factors(ax, columns, categories, x=factors[0], y=factors[1])
        ax.set_ylabel(literal(factors[1]))
        if overlaid:
            add_legend(ax, markers, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    ax.set_xlabel(literal(factors[0]))
    return ax
