"""Maximin Latin hypercube designs.

The aim is to maximise the least distance dᵢⱼ between two runs. Most swaps leave that minimum as it
is, so simulated annealing lowers the energy

    Σᵢ<ⱼ dᵢⱼ^(−16)

instead, which rewards parting any close pair. The arrangement with the largest minimum is kept.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_ace.designs._checks import check_count, check_size
from pymc_ace.designs._factors import Factor, FactorSet

MAX_RUNS = 2000  # the search holds the distance between every pair of runs

# The annealing. More swaps or partners give a wider spread, and take longer.
_N_SWAPS = 3000
_RUNS_PER_SWEEP = 64  # those with the highest energy are each offered one swap
_N_PARTNERS = 24  # the random runs among which a swap is chosen
_FIRST_TEMPERATURE = 0.5  # as shares of the median run's energy
_LAST_TEMPERATURE = 0.02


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
    points = np.column_stack([rng.permutation(_cells(factor, n_runs)) for factor in layout.factors])
    if n_runs > 2 and len(layout.factors) > 1:  # otherwise all pairings have the same distances
        points = _spread(points, rng)
    pairs = zip(layout.factors, points.T, strict=True)
    return layout.assemble([_settings(factor, unit) for factor, unit in pairs])


def _cells(factor: Factor, n_runs: int) -> np.ndarray:
    """Return a factor's position in [0, 1] for each run, in ascending order."""
    if factor.levels is None:
        return (np.arange(n_runs) + 0.5) / n_runs
    n_levels = len(factor.levels)
    level = (2 * np.arange(n_runs) + 1) * n_levels // (2 * n_runs)  # where each cell's middle falls
    return (level + 0.5) / n_levels


def _settings(factor: Factor, unit: np.ndarray) -> np.ndarray:
    if factor.levels is None:
        return factor.decode(2 * unit - 1)
    return np.array(factor.levels)[(unit * len(factor.levels)).astype(int)]


def _spread(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Anneal `points` (runs, factors) by swaps within columns, and return the best arrangement."""
    from scipy.spatial.distance import cdist

    squared = cdist(points, points, "sqeuclidean")  # distances, (runs, runs)
    np.fill_diagonal(squared, np.inf)
    best = points.copy()
    widest_gap = squared.min()
    n_sweeps = _N_SWAPS // min(len(points), _RUNS_PER_SWEEP)
    for share in np.geomspace(_FIRST_TEMPERATURE, _LAST_TEMPERATURE, n_sweeps):
        energy_by_run = _energy(squared).sum(axis=1)
        temperature = share * np.median(energy_by_run)
        for run in np.argsort(-energy_by_run, kind="stable")[:_RUNS_PER_SWEEP]:
            _swap(points, squared, run, temperature, rng)
        gap = squared.min()
        if gap >= widest_gap:
            best = points.copy()
            widest_gap = gap
    return best


def _energy(squared: np.ndarray) -> np.ndarray:
    """Return distance ** -16 from squared distances. Squaring thrice is quicker than a power."""
    # Runs can coincide when every factor has Levels.
    energy = 1 / np.maximum(squared, 1e-9)
    for _ in range(3):
        energy *= energy
    return energy


def _swap(
    points: np.ndarray, squared: np.ndarray, run: int, temperature: float, rng: np.random.Generator
) -> None:
    """Trade one setting of `run` with another run, or keep it. Updates `points` and `squared`."""
    column = points[:, rng.integers(points.shape[1])]
    # The run is its own first partner, which stands for no change.
    partners = np.append(run, rng.permutation(len(column))[:_N_PARTNERS])

    # What each swap adds to the run's squared distances, and takes from the partner's.
    shift = (column[partners, None] - column) ** 2 - (column[run] - column) ** 2  # (partners, runs)
    # The two runs that trade stay as far apart as they were.
    shift[:, run] = 0
    shift[np.arange(len(partners)), partners] = 0
    from_run = squared[run] + shift
    from_partner = squared[partners] - shift
    change = _energy(from_run) - _energy(squared[run])
    change += _energy(from_partner) - _energy(squared[partners])

    # Gumbel noise picks each swap with probability proportional to exp(-change / temperature).
    choice = np.argmin(change.sum(axis=1) - temperature * rng.gumbel(size=len(partners)))
    partner = partners[choice]
    column[[run, partner]] = column[[partner, run]]
    squared[run] = squared[:, run] = from_run[choice]
    squared[partner] = squared[:, partner] = from_partner[choice]
