"""How far apart two designs are: the error of their difference, and the runs that close the gap."""

from collections.abc import Callable

import numpy as np
from scipy import interpolate

from pymc_ace.arrays import Array
from pymc_ace.batches import BatchMeans, standard_error
from pymc_ace.model.design_model import MOST_RUNS

_MOST_COPIES = 64  # of a design; one that needs more is for any purpose no match
_FEWEST_SIZES = 3  # a third point shows the curve's bend


def difference_error(first: Array, second: Array) -> float:
    """The standard error of the difference of two means, paired as far as both have repetitions."""
    if first is second:
        return 0.0
    if not (np.isfinite(first).all() and np.isfinite(second).all()):
        return np.nan
    shorter, longer = sorted([first, second], key=len)
    common = len(shorter)
    if common < 2:  # one of them is exact
        return float(np.hypot(standard_error(first), standard_error(second)))
    if common == len(longer):
        return standard_error(first - second)
    # The longer one's mean is partly paired and partly not.
    paired = standard_error(common / len(longer) * longer[:common] - shorter)
    unpaired = longer.std(ddof=1) * np.sqrt(len(longer) - common) / len(longer)
    return float(np.hypot(paired, unpaired))


def _copies_at(losses: dict[int, float], target: float, is_logarithmic: bool) -> float:
    """By monotone interpolation, on scales where the loss falls about linearly."""
    values = np.array([*losses.values()])
    if values.min() > 0 and not is_logarithmic:
        values = np.log(values)
        target = np.log(target)
    log_copies = np.log([*losses])
    curve = interpolate.PchipInterpolator(log_copies, values)
    return np.exp(min(curve.solve(target, extrapolate=False), default=log_copies.max()))


def runs_to_match(
    score_copies: Callable[[int], BatchMeans],
    n_runs: int,
    loss: float,
    target: float,
    is_logarithmic: bool,
) -> tuple[float, list[str]]:
    """How many runs of a design with this `loss` reach `target`; and the first doubt, if any."""
    if not np.isfinite(loss):
        return np.inf, []
    if not target < loss:
        return n_runs, []
    losses = {1: loss}
    doubts: list[str] = []
    copies = 2
    while copies <= min(_MOST_COPIES, MOST_RUNS // n_runs):
        if min(losses.values()) <= target and len(losses) >= _FEWEST_SIZES:
            break
        found = score_copies(copies)
        losses[copies] = float(found.values.mean())
        if found.doubts and not doubts:
            doubts.append(f"With {copies} copies of it: {found.doubts[0]}")
        copies *= 2
    if not min(losses.values()) <= target:
        return np.inf, doubts
    runs = n_runs * _copies_at(losses, target, is_logarithmic)
    return float(np.ceil(runs - 1e-4)), doubts  # a whole number must not round up
