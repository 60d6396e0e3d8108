"""PyTensor's `scan`, with all draws taking each step together."""

from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.graph.noise import Noise


def run_scan(
    info: Any, step: Callable[..., list[Array]], noise: Noise | None, n_steps: Array, *inputs: Any
) -> list[Any]:
    reads = [*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices]
    writes = [*info.mit_mot_out_slices] + [(0,)] * (len(reads) - len(info.mit_mot_out_slices))
    remaining = iter(inputs)
    sequences = list(islice(remaining, info.n_seqs))
    states = [list(buffer) for buffer in islice(remaining, len(reads))]
    untraced = list(islice(remaining, info.n_untraced_sit_sot))
    collected: list[list[Array]] = [[] for _ in islice(remaining, info.n_nit_sot)]
    constants = list(remaining)

    for t in range(int(n_steps.item())):
        past = [
            state[t + tap - min(taps)]
            for state, taps in zip(states, reads, strict=True)
            for tap in taps
        ]
        results = iter(step(noise, *(s[t] for s in sequences), *past, *untraced, *constants))
        for state, read_taps, write_taps in zip(states, reads, writes, strict=True):
            for tap in write_taps:
                state[t + tap - min(read_taps)] = next(results)
        for history in collected:
            history.append(next(results))
        untraced = list(results)
    return [np.stack(np.broadcast_arrays(*rows)) for rows in states + collected] + untraced
