"""Signs that an estimate cannot be trusted, or that the model is invalid at a design."""

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.replicates import Effort, standard_error

MOST_INVALID = 0.01  # of the draws, in an estimate
TOLERATED_INVALID = MOST_INVALID / 4  # in a search, so that its result can be estimated
MOST_RELATIVE_ERROR = 0.05  # the standard error of a variance


def has_heavy_tail(losses: Array, replicates: Array) -> bool:
    """Whether a few positive losses, or a few replicates of their mean, dominate the rest."""
    if len(losses) < 1024:
        return False
    largest = np.sort(losses)[-max(len(losses) // 2000, 1) :]
    uneven = standard_error(replicates) > 0.15 * replicates.mean() > 0
    return bool(largest.sum() > 0.25 * losses.sum() > 0 or uneven)


def doubts_about_error(
    replicates: Array, size: float, is_logarithmic: bool, effort: Effort
) -> tuple[str, ...]:
    """Flag a standard error that was ours to choose, if it would hide a worthwhile difference."""
    if effort.draws is not None:
        return ()
    allowed = max(0.05, 0.01 * size) if is_logarithmic else MOST_RELATIVE_ERROR * size
    return doubts_beyond(allowed, replicates, effort)


def doubts_beyond(allowed: float, replicates: Array, effort: Effort) -> tuple[str, ...]:
    """Flag a standard error above `allowed`."""
    error = standard_error(replicates)
    if not error > allowed:
        return ()
    cure = "a larger `draws`" if np.isinf(effort.deadline) else "no time limit"
    return (
        f"The estimate is not reliable: its standard error, {error:.2g}, is too large to rank "
        f"designs. Score the design with ace.evaluate and {cure}.",
    )


def invalid_note(
    share: float, consequence: str = "The estimate leaves them out"
) -> tuple[str, ...]:
    if share > MOST_INVALID:
        raise InvalidDesignError(share)
    if not share:
        return ()
    return (
        f"The model is invalid for {share:.2%} of the prior draws at this design (an overflowing "
        f"rate, perhaps). {consequence}; narrower priors would avoid that.",
    )


class InvalidDesignError(ValueError):
    def __init__(self, share: float, where: str = "") -> None:
        self.share = share
        super().__init__(
            f"The model is invalid at this design for {share:.0%} of the prior draws{where}: a log "
            "of zero, an overflowing rate, or a parameter out of range. Change those settings, or "
            "narrow the priors."
        )
