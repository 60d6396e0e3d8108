"""The loss along one coordinate of a design."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.categories import Categories
from pymc_ace.plots.canvas import label_ticks, literal, loss_label, single_axes
from pymc_ace.search.emulator import fit_emulator

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Profile:
    """`settings[current]` is the design's own. A loss is infinite where the model is invalid."""

    coordinate: str
    settings: Array
    losses: Array
    current: int
    is_discrete: bool
    loss_name: str
    unit: str
    categories: Categories | None = None


def _on_scale(profile: Profile) -> Array:
    """A few enormous losses, near a singular design, would flatten the rest."""
    finite = np.isfinite(profile.losses)
    if finite.sum() < 8:
        return finite
    least, high = np.quantile(profile.losses[finite], [0, 0.7])
    limit = max(least + 6 * (high - least), least + 0.1 * abs(least))
    return finite & (profile.losses <= max(limit, profile.losses[profile.current]))


def draw_profile(profile: Profile, ax: Any) -> "Axes":
    ax, shown = single_axes(ax), _on_scale(profile)
    settings, losses = profile.settings[shown], profile.losses[shown]
    ax.plot(settings, losses, "o", color="0.25", markersize=4, zorder=3, label="estimates")
    if not profile.is_discrete and len(settings) > 3:
        grid = np.linspace(settings.min(), settings.max(), 400)
        curve = fit_emulator(settings, losses)(grid)
        curve[np.interp(grid, profile.settings, shown) < 1] = np.nan
        ax.plot(grid, curve, color="C0", linewidth=2, label="emulator")
    if not shown.all():
        beyond, top = profile.settings[~shown], ax.get_xaxis_transform()
        label = "off the scale or invalid"
        ax.plot(beyond, np.full(len(beyond), 0.98), "^", color="C3", transform=top, label=label)
    here = profile.settings[profile.current]
    ax.axvline(here, color="C1", linestyle="--", linewidth=1.2, label="current setting")
    ax.plot(here, profile.losses[profile.current], "o", color="C1", markersize=8, zorder=4)
    if profile.is_discrete and len(profile.settings) <= 12:
        ax.set_xticks(profile.settings)
    label_ticks(ax.xaxis, profile.categories, profile.settings)
    ax.set(xlabel=literal(profile.coordinate), ylabel=loss_label(profile.loss_name, profile.unit))
    ax.legend()
    return ax
