"""Signs that an estimate cannot be trusted, or that the model is invalid at a design."""

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.batches import Effort, standard_error

# The fraction of the prior draws at which the model may be invalid.
MOST_INVALID = 0.01  # in an estimate
TOLERATED_INVALID = MOST_INVALID / 4  # in a search, so that its result can be estimated

# Standard errors that would hide a worthwhile difference between designs.
MOST_RELATIVE_ERROR = 0.05  # of a variance
_MOST_ERROR_NATS = 0.05  # of a gain, unless that is under
_MOST_ERROR_FRACTION = 0.01  # of the gain itself

# Signs of an infinite variance.
_FEWEST_TO_JUDGE = 1024  # simulated experiments
_TAIL = 2000  # the largest one in so many losses
_MOST_IN_TAIL = 0.25  # of the sum of all losses
_MOST_SCATTER = 0.15  # the standard error, as a fraction of the mean


def has_heavy_tail(losses: Array, batch_means: Array) -> bool:
    """Whether a few positive losses, or a few batches of them, dominate the rest."""
    if len(losses) < _FEWEST_TO_JUDGE:
        return False
    largest = np.sort(losses)[-max(len(losses) // _TAIL, 1) :]
    tail_dominates = largest.sum() > _MOST_IN_TAIL * losses.sum() > 0
    batches_scatter = standard_error(batch_means) > _MOST_SCATTER * batch_means.mean() > 0
    return bool(tail_dominates or batches_scatter)


def doubts_about_error(
    batch_means: Array, size: float, is_logarithmic: bool, effort: Effort
) -> tuple[str, ...]:
    """Flag a standard error that was ours to choose, if it would hide a worthwhile difference."""
    if effort.draws is not None:
        return ()
    if is_logarithmic:
        allowed = max(_MOST_ERROR_NATS, _MOST_ERROR_FRACTION * size)
    else:
        allowed = MOST_RELATIVE_ERROR * size
    return doubts_beyond(allowed, batch_means, effort)


def doubts_beyond(allowed: float, batch_means: Array, effort: Effort) -> tuple[str, ...]:
    """Flag a standard error above `allowed`."""
    error = standard_error(batch_means)
    if not error > allowed:
        return ()
    cure = "no time limit" if effort.is_timed else "a larger `draws`"
    return (
        f"The estimate is not reliable: its standard error, {error:.2g}, is too large to rank "
        f"designs. Score the design with ace.evaluate and {cure}.",
    )


def invalid_note(
    share: float, consequence: str = "The estimate leaves them out"
) -> tuple[str, ...]:
    """A remark on the `share` of invalid prior draws. It raises if there are too many."""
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
