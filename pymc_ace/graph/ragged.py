"""Graphs in which the shape of an inner array differs between draws."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.graph.agreement import checking
from pymc_ace.graph.draws import Values, count_draws, select_draws
from pymc_ace.graph.nodes import RaggedError
from pymc_ace.graph.noise import Noise


def run_by_group(
    program: Callable[..., list[Array]], values: Values, noise: Noise | None, error: RaggedError
) -> list[Array]:
    """Run each group of like draws by itself. The outputs must have one shape for all."""
    count = max(count_draws([*values.values()]), noise.draws if noise else 1)
    groups = [np.flatnonzero(error.groups == k) for k in range(error.groups.max() + 1)]
    if len(groups) < 2 or len(error.groups) != count:
        raise error
    forks = [noise and noise.fork(draws) for draws in groups]
    with checking(False):
        parts = [program(select_draws(values, d), n) for d, n in zip(groups, forks, strict=True)]
    if noise and forks[0]:
        noise.used, noise.requests = forks[0].used, forks[0].requests
    results: list[Any] = []
    for pieces in zip(*parts, strict=True):
        if pieces[0] is not None and len({piece.shape[:-1] for piece in pieces}) > 1:
            raise error
        results.append(
            None if pieces[0] is None else np.empty((*pieces[0].shape[:-1], count), pieces[0].dtype)
        )
        for draws, piece in zip(groups, pieces, strict=True) if pieces[0] is not None else ():
            results[-1][..., draws] = piece
    return results
