"""Remember what was worked out for a set of draws, for as long as those draws exist."""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")


class _Entry(NamedTuple):
    shared_contents: Hashable
    result: Any


class Memo:
    """Arrays of draws are recognised by identity, and shared values by their content.

    Each set of draws keeps only its latest result. A pickled copy is empty.
    """

    def __init__(self) -> None:
        self._entries: dict[Hashable, _Entry] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()

    def call(self, function: Callable[..., T], *arrays: Any) -> T:
        return self.get(arrays, lambda: function(*arrays))

    def get(self, arrays: Sequence[Any], compute: Callable[[], T]) -> T:
        """What `compute` gives, which must depend on `arrays` alone."""
        present = [x for x in arrays if isinstance(x, np.ndarray)]
        drawn = [x for x in present if x.shape[-1] > 1]
        identities = tuple(map(id, drawn))
        contents = tuple((x.shape, x.tobytes()) for x in present if x.shape[-1] == 1)
        entry = self._entries.get(identities)
        if entry is not None and entry.shared_contents == contents:
            return entry.result

        result = compute()
        if entry is None:
            for array in drawn:  # once it is freed, another array may get its id
                weakref.finalize(array, self._entries.pop, identities, None)
        self._entries[identities] = _Entry(contents, _detached(result, drawn))
        return result


def _detached(value: Any, arrays: Sequence[Any]) -> Any:
    """A result that is a view of its own key would keep that key alive for ever."""
    if isinstance(value, list | tuple):
        return type(value)(_detached(item, arrays) for item in value)
    if isinstance(value, dict):
        return {key: _detached(item, arrays) for key, item in value.items()}
    is_view = isinstance(value, np.ndarray) and any(np.may_share_memory(value, x) for x in arrays)
    return value.copy() if is_view else value
