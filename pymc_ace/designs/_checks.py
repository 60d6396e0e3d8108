"""Checks on counts and sizes, made before any array is allocated."""

import math
from numbers import Integral

MAX_SETTINGS = 10_000_000  # runs times columns, or 80 MB


def check_count(name: str, value: object, minimum: int, maximum: float = math.inf) -> int:
    """Return `value` as a Python int, whose powers and products cannot overflow."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    if int(value) > maximum:
        raise ValueError(f"{name} can be at most {maximum:,}, got {value}.")
    return int(value)


def check_size(n_runs: int, n_columns: int, cure: str) -> None:
    """Refuse a design that is too large to be meant."""
    if n_runs * n_columns > MAX_SETTINGS:
        runs = f"{n_runs:,}" if n_runs < 10**15 else f"about 1e{math.log10(n_runs):.0f}"
        raise ValueError(
            f"The design would have {runs} runs of {n_columns:,} columns, and the limit is "
            f"{MAX_SETTINGS:,} settings in all. {cure}"
        )
