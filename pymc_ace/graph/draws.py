"""Values with a last axis of draws, whose length is 1 where all draws share the value."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pymc_ace.arrays import Array

Values = dict[Hashable, Any]


def widened(dtype: Any) -> str:
    """The 64-bit type of the same kind. Booleans and complex numbers stay as they are."""
    dtype = np.dtype(dtype)
    return {"f": "float64", "i": "int64", "u": "int64"}.get(dtype.kind) or str(dtype)


def shared_by_all(value: Any) -> Array:
    """`value` as a dense array in double precision, with the axis of draws added."""
    array = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
    return array.astype(widened(array.dtype))[..., None]


def varies(value: Any) -> bool:
    """Whether `value` is an array with several draws."""
    return isinstance(value, np.ndarray) and value.shape[-1] > 1


def repeat_draws(values: Values, times: int) -> Values:
    """Each draw `times` times in a row: a a b b."""
    return {key: np.repeat(value, times, -1) for key, value in values.items()}


def tile_draws(values: Values, times: int) -> Values:
    """All the draws `times` times over: a b a b."""
    return {
        key: value if value.shape[-1] == 1 else np.tile(value, times)
        for key, value in values.items()
    }


def _select(value: Array | None, draws: Array | slice) -> Array | None:
    if value is None or value.shape[-1] == 1:
        return value
    if isinstance(draws, slice):
        return value[..., draws]
    # Indexing by an array would lay the draws out first in memory, which slows all later work.
    if draws.dtype == bool:
        return value.compress(draws, -1)
    return value.take(draws, -1)


def select_draws(values: Values, draws: Array | slice) -> Values:
    """Some of the draws, by their positions or by a mask. Shared values stay shared."""
    return {key: _select(value, draws) for key, value in values.items()}


def count_draws(values: Sequence[Any]) -> int:
    """The most that any value has. A tuple of arrays stands for a typed list."""
    arrays = [x for value in values for x in (value if type(value) is tuple else [value])]
    return max((x.shape[-1] for x in arrays if isinstance(x, np.ndarray)), default=1)


def take_draws(value: Any, draws: Any) -> Any:
    """Some draws of one value, which are recycled if there are too few."""
    if type(value) is tuple:
        return tuple(take_draws(item, draws) for item in value)
    if isinstance(value, np.ndarray):
        return value[..., draws % value.shape[-1]]
    return value
