"""Power against the size of a study, or against a true value."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from pymc_ace.plots.canvas import add_legend, literal, single_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_power(table: pd.DataFrame, *, ax: Any = None) -> "Axes":
    """Draw the power ± 2 standard errors, against the size or else against the true value.

    With several sizes, each scenario has a line of its own.

    Parameters
    ----------
    table
        What `power` returned, or some of its rows.
    ax
        Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_ace as ace
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("effect", 0, 10), 1.0, observed=np.zeros(8))
    ...     works = ace.Probability("effect", above=0) > 0.975
    ...     table = ace.power(works, truth=[{"effect": 0}, {"effect": 1}], draws=128)
    >>> plot_power(table).get_xlabel()
    'True effect'
    """
    from matplotlib.ticker import MaxNLocator

    if not isinstance(table, pd.DataFrame) or not {"power", "mcse"} <= set(table) or table.empty:
        raise TypeError("`table` must be what ace.power returned, or some of its rows.")
    ax = single_axes(ax)
    levels = table.index.to_frame(index=False)
    varying = [name for name in levels if levels[name].nunique() > 1]
    sizes = [name for name in varying if name != "scenario"]
    true_values = _varying_truth(table)

    style = "o-"
    if sizes:
        x = levels[sizes[-1]]
        ax.set_xlabel(literal(sizes[-1]))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif len(true_values) == 1:
        [(name, x)] = true_values.items()
        ax.set_xlabel(literal(f"True {name}"))
    else:
        x = pd.Series(range(len(table)))
        style = "o"
        ax.set_xticks(x, [literal(label) for label in levels.iloc[:, 0]])
        ax.set_xlabel("Scenario")

    others = [name for name in varying if name != sizes[-1]] if sizes else []
    line_of_row = [_line_name(row, others, true_values, k) for k, row in levels.iterrows()]
    points = table[["power", "mcse"]].reset_index(drop=True).assign(x=x, line=line_of_row)
    lines = {}
    for name, own in points.groupby("line", sort=False):
        own = own.sort_values("x")
        lines[name] = ax.errorbar(own["x"], own["power"], 2 * own["mcse"], fmt=style, markersize=4)
    if len(lines) > 1:
        add_legend(ax, list(lines.values()), list(lines))
    ax.set(ylabel="Power", ylim=(-0.02, 1.02))
    ax.set_title(literal(table.attrs.get("rule", "")), fontsize="medium", wrap=True)
    ax.grid(axis="y", color="0.9")
    return ax


def _varying_truth(table: pd.DataFrame) -> dict[str, pd.Series]:
    """Each row's value, for the true values that differ between its scenarios."""
    if "scenario" not in table.index.names:
        return {}
    labels = pd.Series(table.index.get_level_values("scenario"))
    columns = {name: labels.map(own) for name, own in table.attrs.get("truth", {}).items()}
    return {name: column for name, column in columns.items() if column.nunique() > 1}


def _line_name(
    row: pd.Series, levels: list[str], true_values: dict[str, Any], position: Any
) -> str:
    parts = []
    for level in levels:
        if level != "scenario":
            parts.append(f"{level} {row[level]}")
        elif isinstance(row[level], str):
            parts.append(row[level])
        elif true_values:
            parts += [f"{name} = {column[position]:g}" for name, column in true_values.items()]
        else:
            parts.append(f"scenario {row[level]}")
    return ", ".join(parts)
