"""The tuning of the search."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

_LIMITS = {
    "draws": (2, 16_384),
    "inner_draws": (2, 32_768),
    "candidates": (3, 200),
    "test_draws": (2, 1_000_000),
    "max_sweeps": (1, 10_000),
}
_MOST_PAIRS = 2**25
_CHOICES = {
    "test": ("auto", "t", "binary", "rank"),
    "estimator": (None, "summed", "nested", "importance"),
}


@dataclass(frozen=True, kw_only=True)
class ACE:
    """Settings for approximate coordinate exchange. The defaults need no tuning.

    Parameters
    ----------
    draws
        The paper's B: simulated experiments behind each point of the emulator.
    candidates
        The paper's Q: points spread over a coordinate's range.
    test_draws
        The paper's B̃: the most simulated experiments in an acceptance test. Default: 4 × `draws`.
    inner_draws
        Draws that stand for each simulated posterior.
    max_sweeps
        The most sweeps over all coordinates in one start.
    tolerance
        A start has converged when a sweep gains less than this: in nats for SIL and D, and
        otherwise relative to the loss. None runs all `max_sweeps`.
    test
        The acceptance test: Bayesian ``"t"``, ``"binary"`` for 0/1 losses, or the nonparametric
        ``"rank"``. ``"auto"`` picks between the first two.
    paired
        Test the two designs on common random numbers.
    early_stopping
        End a test once it is sure, skip it where the emulator sees no gain, and drop weak starts.
    point_exchange
        Try whole runs in other runs' places, and merge clusters into replicates.
    polish
        Follow the gradient after each sweep, where the loss has one.
    guide
        Begin with sweeps on a normal approximation of the loss, where there is one.
    estimator
        Force ``"summed"``, ``"nested"`` or ``"importance"`` in the search. Default: by pilot run.

    Examples
    --------
    >>> method = ACE(candidates=20, polish=False)
    >>> ACE.paper().test_draws
    20000
    """

    draws: int | None = None
    candidates: int = 8
    test_draws: int | None = None
    inner_draws: int | None = None
    max_sweeps: int = 12
    tolerance: float | None = 0.002
    test: Literal["auto", "t", "binary", "rank"] = "auto"
    paired: bool = True
    early_stopping: bool = True
    point_exchange: bool = True
    polish: bool = True
    guide: bool = True
    estimator: Literal["summed", "nested", "importance"] | None = None

    def __post_init__(self) -> None:
        for name, (least, most) in _LIMITS.items():
            value = getattr(self, name)
            if value is None and name.endswith("draws"):
                continue
            if not isinstance(value, Integral) or not least <= int(value) <= most:
                raise ValueError(
                    f"ACE's `{name}` must be a whole number from {least} to {most:,}; "
                    f"got {value!r}."
                )
            object.__setattr__(self, name, int(value))
        if (self.draws or 512) * (self.inner_draws or 2048) > _MOST_PAIRS:
            raise ValueError(
                f"ACE's `draws` times `inner_draws` may be at most {_MOST_PAIRS:,}. Lower them, "
                "and raise `test_draws` for more precise decisions."
            )
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(
                    f"ACE's `{name}` must be one of {choices}; got {getattr(self, name)!r}."
                )
        if self.tolerance is not None and not (
            isinstance(self.tolerance, Real) and self.tolerance >= 0
        ):
            raise ValueError(
                f"ACE's `tolerance` must be at least 0, or None; got {self.tolerance!r}."
            )

    @classmethod
    def paper(cls, **changes: Any) -> "ACE":
        """The settings of Woods, Overstall, Adamou and Waite, with any `changes`."""
        settings: dict[str, Any] = {
            "draws": 1000,
            "inner_draws": 1000,
            "candidates": 20,
            "test_draws": 20_000,
            "max_sweeps": 20,
            "tolerance": None,
            "paired": False,
            "early_stopping": False,
            "polish": False,
            "guide": False,
            "estimator": "nested",
        }
        return cls(**settings | changes)
