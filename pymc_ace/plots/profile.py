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

_MIN_POINTS_TO_CLIP = 8  # fewer cannot show which losses are outliers
_MIN_POINTS_TO_EMULATE = 4
_MAX_TICKS = 12  # one for each level, while their labels fit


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
    """Which losses to draw. A few enormous ones, near a singular design, would flatten the rest."""
    finite = np.isfinite(profile.losses)
    if finite.sum() < _MIN_POINTS_TO_CLIP:
        return finite
    least, high = np.quantile(profile.losses[finite], [0, 0.7])
    limit = max(
        least + 6 * (high - least),
        least + 0.1 * abs(least),  # a nearly flat profile has no outliers
        profile.losses[profile.current],
    )
    return finite & (profile.losses <= limit)


def draw_profile(profile: Profile, ax: Any) -> "Axes":
    """The estimates, the emulator through them, and the design's own setting."""
    ax = single_axes(ax)
    shown = _on_scale(profile)
    settings = profile.settings[shown]
    losses = profile.losses[shown]
    ax.plot(settings, losses, "o", color="0.25", markersize=4, zorder=3, label="estimates")
    if not profile.is_discrete and len(settings) >= _MIN_POINTS_TO_EMULATE:
        grid = np.linspace(settings.min(), settings.max(), 400)
        curve = fit_emulator(settings, losses)(grid)
        beside_hidden_point = np.interp(grid, profile.settings, shown) < 1
        curve[beside_hidden_point] = np.nan
        ax.plot(grid, curve, color="C0", linewidth=2, label="emulator")
    if not shown.all():
        hidden = profile.settings[~shown]
        ax.plot(
            hidden,
            np.full(len(hidden), 0.98),  # along the top edge
            "^",
            color="C3",
            transform=ax.get_xaxis_transform(),
            label="off the scale or invalid",
        )
    here = profile.settings[profile.current]
    ax.axvline(here, color="C1", linestyle="--", linewidth=1.2, label="current setting")
    ax.plot(here, profile.losses[profile.current], "o", color="C1", markersize=8, zorder=4)
    if profile.is_discrete and len(profile.settings) <= _MAX_TICKS:
        ax.set_xticks(profile.settings)
    label_ticks(ax.xaxis, profile.categories, profile.settings)
    ax.set(xlabel=literal(profile.coordinate), ylabel=loss_label(profile.loss_name, profile.unit))
    ax.legend()
    return ax
