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


def allowed_error(size: float, is_logarithmic: bool) -> float:
    """The largest standard error that would not hide a worthwhile difference between designs."""
    if is_logarithmic:
        return max(_MOST_ERROR_NATS, _MOST_ERROR_FRACTION * size)
    return MOST_RELATIVE_ERROR * size


def doubts_beyond(allowed: float, batch_means: Array, effort: Effort) -> tuple[str, ...]:
    """Flag a standard error above `allowed`."""
    error = standard_error(batch_means)
    if not error > allowed:
        return ()
    return (
        f"The estimate is not reliable: its `mcse`, {error:.2g}, is too large to rank designs. "
        f"{effort.cure_for_noise}.",
    )


def failures_could_move(values: Array, failed: Array | None) -> Array:
    """How far the mean of `values` (experiments, ...) may be off, for the fits that `failed`.

    Each of those might have given anything that any fit gave.
    """
    if failed is None or not failed.any():
        return np.zeros(values.shape[1:])
    if failed.all():
        return np.full(values.shape[1:], np.inf)
    suspect = values[failed]
    sound = values[~failed]
    up = np.abs(sound.max(0) - suspect).sum(0)
    down = np.abs(sound.min(0) - suspect).sum(0)
    return np.maximum(up, down) / len(values)


def failure_note(failed: Array | None) -> tuple[str, ...]:
    if failed is None or not failed.any():
        return ()
    return (
        f"{failed.sum()} of {len(failed)} refits failed twice, by an R-hat over 1.05 or over 1% of "
        "divergences. They are counted as they came out. A non-centred form or narrower priors "
        "usually cure that.",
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
    def __init__(self, share: float, where: str = "", cure: str = "") -> None:
        self.share = share
        cure = cure or "Change those settings, narrow the priors, or give `truth=`."
        super().__init__(
            f"The model is invalid at this design for {share:.0%} of the prior draws{where}: a log "
            f"of zero, an overflowing rate, or a parameter out of range. {cure}"
        )
