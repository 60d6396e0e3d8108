"""Whether any design can identify the parameters, from the rank of the Fisher information.

The information is M = R Rᵀ. Its roots R come as (units, parameters, terms, draws), where a unit is
one run if the runs are independent, and otherwise the whole design.
"""

from collections.abc import Sequence

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.errors import TooFewRunsError, quoted
from pymc_ace.model.experiment import Experiment

_RANK_TOLERANCE = 1e-9  # of the largest singular value: well above the rounding in a derivative
_MOST_RUNS_TRIED = 200  # as the next run of a basis, each of which costs a decomposition
_AMPLE_RUNS = 4  # for each parameter: so many random runs would reach full rank if any did


def _normalised(array: Array, axis: int) -> Array:
    return array / (np.linalg.norm(array, axis=axis, keepdims=True) + 1e-300)


def rank(roots: Array) -> int:
    """The rank of M, at the draw where it is highest."""
    _, size, _, draws = roots.shape
    matrices = np.nan_to_num(roots.transpose(3, 1, 0, 2).reshape(draws, size, -1))
    # Neither a run's weight nor a parameter's unit should affect the rank.
    matrices = _normalised(_normalised(matrices, axis=1), axis=2)
    return int(np.linalg.matrix_rank(matrices, rtol=_RANK_TOLERANCE).max())


def independent_targets(targets: Array) -> Array:
    """Jᵀ (parameters, targets, draws), less any linear constraint that the targets always obey.

    The covariance of a simplex, say, has a determinant only within its constraint.
    """
    size, n_targets, _ = targets.shape
    by_target = np.nan_to_num(targets.swapaxes(0, 1).reshape(n_targets, -1))
    independent = np.linalg.matrix_rank(_normalised(by_target, axis=1), rtol=_RANK_TOLERANCE)
    if not 0 < independent <= size:
        raise ValueError(
            "The quantities in `var_names` determine one another, so their covariance has no "
            "determinant. Name fewer, or use ace.AOptimal."
        )
    if independent == n_targets:
        return targets
    basis = np.linalg.svd(by_target, full_matrices=False).U[:, :independent]
    return np.einsum("pfn,fk->pkn", targets, basis)


def _pooled(roots: Sequence[Array]) -> Array:
    """The units of several designs, padded with zeros to one number of terms."""
    terms = max(part.shape[2] for part in roots)
    padded = [np.pad(part, [(0, 0), (0, 0), (0, terms - part.shape[2]), (0, 0)]) for part in roots]
    return np.concatenate(padded)


def _greedy_basis(runs: Array) -> tuple[int, int]:
    """The rank that adding the best run each time reaches, and the number of runs that it takes."""
    chosen: list[int] = []
    reached = 0
    while reached < runs.shape[1]:
        ranks = [rank(runs[[*chosen, k]]) for k in range(min(len(runs), _MOST_RUNS_TRIED))]
        if max(ranks) == reached:
            break
        chosen.append(int(np.argmax(ranks)))
        reached = max(ranks)
    return reached, len(chosen)


def refuse_unidentified(
    roots: Sequence[Array], experiment: Experiment, names: Sequence[str], loss: str
) -> None:
    """`roots` are those of a few singular designs. They pass if that may be bad luck."""
    pool = _pooled(roots)
    size = pool.shape[1]
    if experiment.by_run:
        reached, needed = _greedy_basis(pool)
    else:
        reached = rank(pool)
        needed = 0
        if experiment.n_values < size:  # fewer observations than parameters
            needed = experiment.n_runs + size - max(map(rank, roots))

    has_seen_enough = len(pool) >= _AMPLE_RUNS * size or experiment.n_values >= size
    if reached < size and has_seen_enough:
        raise ValueError(
            f"No design in this space identifies all {size} parameters ({quoted(names)}): the "
            f"Fisher information has rank {reached} at most. Remove the redundant ones, name what "
            "to estimate with `var_names=`, or use the SIL or SEL loss. If only a small part of "
            "the space is informative, narrow it or pass a `start` there."
        )
    needed += size - reached  # a run for each rank that is still missing
    if needed > experiment.n_runs:
        raise TooFewRunsError(
            f"{experiment.n_runs} runs are too few for the {size} parameters ({quoted(names)}): "
            f"the {loss} loss needs at least {needed} runs. Raise `n_runs`, or use SIL."
        )
