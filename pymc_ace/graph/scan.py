"""PyTensor's `scan`, with all draws taking each step together."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.graph.base_normals import BaseNormals


@dataclass
class _Recurrence:
    """An output that later steps read. Its taps are offsets in time, such as −1."""

    history: list[Array]  # starts at the earliest time that is read
    read_taps: Sequence[int]
    write_taps: Sequence[int]

    def read(self, time: int) -> list[Array]:
        now = time - min(self.read_taps)
        return [self.history[now + tap] for tap in self.read_taps]

    def write(self, time: int, results: Iterator[Array]) -> None:
        now = time - min(self.read_taps)
        for tap in self.write_taps:
            self.history[now + tap] = next(results)


def _recurrences(info: Any, inputs: Iterator[Any]) -> list[_Recurrence]:
    """In PyTensor's names, "mit" and "sit" read many taps or one; "mot" and "sot" write them."""
    taps = list(zip(info.mit_mot_in_slices, info.mit_mot_out_slices, strict=True))
    taps += [(reads, (0,)) for reads in (*info.mit_sot_in_slices, *info.sit_sot_in_slices)]
    return [_Recurrence(list(next(inputs)), reads, writes) for reads, writes in taps]


def run_scan(
    info: Any,
    step: Callable[..., list[Array]],
    normals: BaseNormals | None,
    n_steps: Array,
    *inputs: Any,
) -> list[Any]:
    """The outputs of a scan whose `ScanInfo` is `info`, and whose inner graph is `step`."""
    remaining = iter(inputs)
    sequences = list(islice(remaining, info.n_seqs))
    recurrences = _recurrences(info, remaining)
    untraced = list(islice(remaining, info.n_untraced_sit_sot))  # only their last values are kept
    never_read: list[list[Array]] = [[] for _ in islice(remaining, info.n_nit_sot)]
    constants = list(remaining)

    for time in range(int(n_steps.item())):
        current = [sequence[time] for sequence in sequences]
        past = [value for recurrence in recurrences for value in recurrence.read(time)]
        results = iter(step(normals, *current, *past, *untraced, *constants))
        for recurrence in recurrences:
            recurrence.write(time, results)
        for history in never_read:
            history.append(next(results))
        untraced = list(results)

    histories = [recurrence.history for recurrence in recurrences] + never_read
    return [np.stack(np.broadcast_arrays(*history)) for history in histories] + untraced
