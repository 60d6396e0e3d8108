"""The tuning of the search."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ClassVar, Literal

from pymc_ace.arguments import as_count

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

    most_starts: ClassVar[int] = 32  # at a time, unless the user gives their number
    scouts_by_sweep: ClassVar[bool] = True  # a quick sweep finds the design for the pilot run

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


@dataclass(frozen=True, kw_only=True)
class Annealing:
    """Settings for the search of Müller, Sansó and De Iorio (2004), by Markov chains over designs.

    Each start is a chain, whose designs have a density in proportion to a power of their expected
    utility. It suits one or two coordinates. For more, `ACE` is better in the same time.

    Parameters
    ----------
    powers
        The power in the first stage and in the last. It rises by a constant factor between them.
    stages
        The number of stages.
    proposals
        In each stage, for each coordinate.
    draws, inner_draws, estimator
        As in `ACE`.

    Examples
    --------
    >>> method = Annealing(proposals=20)
    """

    powers: Sequence[float] = (10.0, 10_000.0)
    stages: int = 8
    proposals: int = 10
    draws: int | None = None
    inner_draws: int | None = None
    estimator: Literal["summed", "nested", "importance"] | None = None

    # What the parts that all searches share ask of a method. None of ACE's additions is used.
    most_starts: ClassVar[int] = 2
    scouts_by_sweep: ClassVar[bool] = False
    tolerance: ClassVar[float] = 0.002
    early_stopping: ClassVar[bool] = False
    point_exchange: ClassVar[bool] = False
    polish: ClassVar[bool] = False
    guide: ClassVar[bool] = False
    candidates: ClassVar[int] = ACE.candidates
    test_draws: ClassVar[None] = None
    test: ClassVar[str] = ACE.test
    paired: ClassVar[bool] = True

    def __post_init__(self) -> None:
        ACE(draws=self.draws, inner_draws=self.inner_draws, estimator=self.estimator)  # checks them
        for name in ("stages", "proposals"):
            object.__setattr__(self, name, as_count(getattr(self, name), name, 10_000))
        powers = list(self.powers) if isinstance(self.powers, Sequence) else []
        are_numbers = len(powers) == 2 and all(isinstance(power, Real) for power in powers)
        if not (are_numbers and 0 < powers[0] <= powers[1] < float("inf")):
            raise ValueError(
                f"`powers` must be two rising positive numbers, as (10, 1000); got {self.powers!r}."
            )
        object.__setattr__(self, "powers", tuple(map(float, powers)))

    @property
    def max_sweeps(self) -> int:
        return self.stages


SearchMethod = ACE | Annealing
