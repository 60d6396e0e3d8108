"""Graphs in which the shape of an inner array differs between draws."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.graph.agreement import checking
from pymc_ace.graph.base_normals import BaseNormals
from pymc_ace.graph.draws import Values, count_draws, select_draws
from pymc_ace.graph.nodes import RaggedError


def _joined(pieces: Sequence[Array], groups: Sequence[Array], n_draws: int) -> Array:
    whole = np.empty((*pieces[0].shape[:-1], n_draws), pieces[0].dtype)
    for draws, piece in zip(groups, pieces, strict=True):
        whole[..., draws] = piece
    return whole


def run_by_group(
    program: Callable[..., list[Array]],
    values: Values,
    normals: BaseNormals | None,
    error: RaggedError,
) -> list[Array]:
    """Run each set of draws that have the same shapes by itself.

    The outputs must have one shape for all draws. Otherwise `error` is raised after all.
    """
    n_draws = count_draws(list(values.values()))
    if normals:
        n_draws = max(n_draws, normals.draws)
    groups = [np.flatnonzero(error.groups == label) for label in range(error.groups.max() + 1)]
    if len(groups) < 2 or len(error.groups) != n_draws:
        raise error

    forks = [normals.fork(draws) if normals else None for draws in groups]
    with checking(False):
        by_group = [
            program(select_draws(values, draws), fork)
            for draws, fork in zip(groups, forks, strict=True)
        ]
    if normals and forks[0]:
        normals.catch_up(forks[0])

    outputs: list[Any] = []
    for pieces in zip(*by_group, strict=True):
        if pieces[0] is None:  # a random generator
            outputs.append(None)
        elif len({piece.shape[:-1] for piece in pieces}) > 1:
            raise error
        else:
            outputs.append(_joined(pieces, groups, n_draws))
    return outputs
