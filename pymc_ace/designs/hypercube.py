"""Maximin Latin hypercube designs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_ace.designs._checks import check_count, check_size
from pymc_ace.designs._factors import Factor, FactorSet

MAX_RUNS = 2000  # the search holds the distance between every pair of runs
_STEPS = 3000
_RUNS_PER_SWEEP = 64
_PARTNERS = 24


def latin_hypercube(
    space: Mapping[str, Any],
    n_runs: int,
    *,
    columns: Mapping[str, int] | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> dict[str, np.ndarray]:
    """Build a Latin hypercube whose closest two runs are far apart.

    Each range is cut into `n_runs` equal cells, and the middle of each cell is used once. A
    search of fixed length pairs the settings so as to raise the smallest Euclidean distance
    between runs, with every factor scaled to the same range.

    Parameters
    ----------
    space
        Maps ``pm.Data`` names to ranges, as in ``ace.optimize``. A factor given as ``Levels``
        uses its levels as equally often as `n_runs` allows, and counts them as equally spaced.
    n_runs
        The number of runs, at most 2,000.
    columns
        The number of columns of each matrix input that has one range for all of them.
    random_seed
        The same seed gives the same design.

    Returns
    -------
    dict
        An array for each input, with runs on axis 0.

    Examples
    --------
    >>> design = latin_hypercube({"time": (0, 8), "dose": (0, 1)}, 4, random_seed=1)
    >>> sorted(design["time"].tolist())
    [1.0, 3.0, 5.0, 7.0]
    """
    layout = FactorSet(space, columns)
    n_runs = check_count("n_runs", n_runs, 1, MAX_RUNS)
    check_size(n_runs, layout.n_columns, "Use fewer runs or factors.")
    rng = np.random.default_rng(random_seed)
    points = np.column_stack([rng.permutation(_cells(f, n_runs)) for f in layout.factors])
    if n_runs > 2 and len(layout.factors) > 1:  # otherwise all pairings have the same distances
        points = _spread(points, rng)
    return layout.assemble(
        [_settings(f, unit) for f, unit in zip(layout.factors, points.T, strict=True)]
    )


def _cells(factor: Factor, n_runs: int) -> np.ndarray:
    """Return a factor's position in [0, 1] for each run, in ascending order."""
    if factor.levels is None:
        return (np.arange(n_runs) + 0.5) / n_runs
    n_levels = len(factor.levels)
    return ((2 * np.arange(n_runs) + 1) * n_levels // (2 * n_runs) + 0.5) / n_levels


def _settings(factor: Factor, unit: np.ndarray) -> np.ndarray:
    if factor.levels is None:
        return factor.decode(2 * unit - 1)
    return np.array(factor.levels)[(unit * len(factor.levels)).astype(int)]


def _spread(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Anneal by swaps within columns, and return the arrangement with the widest gap."""
    from scipy.spatial.distance import cdist

    squared = cdist(points, points, "sqeuclidean")
    np.fill_diagonal(squared, np.inf)
    best, widest = points.copy(), squared.min()
    n_sweeps = _STEPS // min(len(points), _RUNS_PER_SWEEP)
    for temperature in np.geomspace(0.5, 0.02, n_sweeps):
        crowding = _repulsion(squared).sum(axis=1)
        for run in np.argsort(-crowding, kind="stable")[:_RUNS_PER_SWEEP]:
            _swap(points, squared, run, temperature * np.median(crowding), rng)
        if (gap := squared.min()) >= widest:
            best, widest = points.copy(), gap
    return best


def _repulsion(squared: np.ndarray) -> np.ndarray:
    """Return distance ** -16: unlike the minimum, its sum rewards parting any close pair."""
    # Runs can coincide when every factor has Levels.
    repulsion = 1 / np.maximum(squared, 1e-9)
    for _ in range(3):
        repulsion *= repulsion
    return repulsion


def _swap(
    points: np.ndarray, squared: np.ndarray, run: int, temperature: float, rng: np.random.Generator
) -> None:
    """Trade one setting of `run` with another run, or keep it, and update the distances."""
    column = points[:, rng.integers(points.shape[1])]
    # The run is its own first partner, which stands for no change.
    partners = np.append(run, rng.permutation(len(column))[:_PARTNERS])
    shift = (column[partners, None] - column) ** 2 - (column[run] - column) ** 2
    # The two runs that trade stay as far apart as they were.
    shift[:, run] = shift[np.arange(len(partners)), partners] = 0
    mine, theirs = squared[run] + shift, squared[partners] - shift
    change = _repulsion(mine) - _repulsion(squared[run])
    change += _repulsion(theirs) - _repulsion(squared[partners])
    choice = np.argmin(change.sum(axis=1) - temperature * rng.gumbel(size=len(partners)))
    partner = partners[choice]
    column[[run, partner]] = column[[partner, run]]
    squared[run] = squared[:, run] = mine[choice]
    squared[partner] = squared[:, partner] = theirs[choice]
