"""Values with a last axis of draws, whose length is 1 where all draws share the value."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pymc_ace.arrays import Array

Values = dict[Hashable, Any]


def repeat_draws(values: Values, times: int) -> Values:
    """Each draw `times` times in a row."""
    return {key: np.repeat(value, times, -1) for key, value in values.items()}


def tile_draws(values: Values, times: int) -> Values:
    """All the draws `times` times over."""
    return {k: v if v.shape[-1] == 1 else np.tile(v, times) for k, v in values.items()}


def _selected(value: Array, draws: Array | slice) -> Array:
    if isinstance(draws, slice):
        return value[..., draws]
    # Indexing by an array would lay the draws out first in memory, which slows all later work.
    return value.compress(draws, -1) if draws.dtype == bool else value.take(draws, -1)


def select_draws(values: Values, draws: Array | slice) -> Values:
    return {
        k: v if v is None or v.shape[-1] == 1 else _selected(v, draws) for k, v in values.items()
    }


def count_draws(values: Sequence[Any]) -> int:
    arrays = [x for value in values for x in (value if type(value) is tuple else [value])]
    return max((x.shape[-1] for x in arrays if isinstance(x, np.ndarray)), default=1)


def take_draws(value: Any, draws: Any) -> Any:
    """Some draws of an array, or of the tuple of arrays that stands for a typed list."""
    if type(value) is tuple:
        return tuple(take_draws(item, draws) for item in value)
    return value[..., draws % value.shape[-1]] if isinstance(value, np.ndarray) else value
