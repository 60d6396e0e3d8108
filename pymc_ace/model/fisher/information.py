"""The Fisher information, as roots R with M = R Rᵀ.

    M = Σᵢ E[ ∇ log p(yᵢ | θ) ∇ log p(yᵢ | θ)ᵀ ]

The sum is over the cells of the responses. A fast family has a formula for the expectation. For any
other, R has a column for each of its weighted outcomes: the score times the root of the weight.
"""

from collections.abc import Callable

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.graph.draws import Values, tile_draws
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.fisher.outcomes import Outcomes
from pymc_ace.model.responses.families import FAMILIES
from pymc_ace.model.responses.response import Response

# Given responses, the derivatives of a response's `density` outputs, with the directions first.
# The responses hold the given number of blocks of draws.
Slopes = Callable[[Response, Values, int], list[Array]]

STEP = 1e-6


def stepped(z: Array, coordinates: Array) -> Array:
    """All the columns of `z` once for each of `coordinates`, moved by `STEP` in that row."""
    moved = np.repeat(z[:, None], len(coordinates), axis=1)
    moved[coordinates, np.arange(len(coordinates))] += STEP
    return moved.reshape(len(z), -1)


def by_direction(array: Array, directions: int) -> Array:
    """From one block of draws for each direction to a leading axis of directions."""
    if array.shape[-1] == 1:
        return array[None]
    return np.moveaxis(array.reshape(*array.shape[:-1], directions, -1), -2, 0)


def differences(before: Array, after: Array, directions: int) -> Array:
    """Slopes (directions, ..., draws), from values at some `z` and at `stepped(z)`."""
    return (by_direction(after, directions) - before) * (1 / STEP)


def difference_slopes(
    experiment: Experiment,
    parameters: Values,
    moved: Values,
    conditions: Conditions,
    directions: int,
) -> Slopes:
    """Slopes along the noise, by forward differences between `parameters` and `moved`."""

    def slopes(response: Response, observed: Values, times: int) -> list[Array]:
        here = parameters
        there = moved
        if times > 1:
            here = tile_draws(parameters, times)
            there = {key: _tile_within(value, directions, times) for key, value in moved.items()}
        before = response.density(experiment.state(here, conditions, observed))
        after = response.density(
            experiment.state(there, conditions, tile_draws(observed, directions))
        )
        return [differences(*pair, directions) for pair in zip(before, after, strict=True)]

    return slopes


def _tile_within(array: Array, blocks: int, times: int) -> Array:
    if array.shape[-1] == 1:
        return array
    lead = array.shape[:-1]
    return np.tile(array.reshape(*lead, blocks, -1), times).reshape(*lead, -1)


def information_roots(
    experiment: Experiment,
    parameters: Values,
    conditions: Conditions,
    slopes: Slopes,
    size: tuple[int, int],
    nodes: int = 12,
    observed: Values | None = None,
    seed: int = 0,
) -> Array:
    """(units, directions, terms, draws), for `size` = (draws, directions).

    With `observed`, a response that depends on another is conditioned on it, not averaged over it.
    """
    draws, directions = size
    units = conditions.n_runs if experiment.by_run else 1
    roots = []

    def scores(response: Response, given: Values, times: int) -> list[Array]:
        terms = slopes(response, given, times)
        if not response.family:
            return terms
        tiled = tile_draws(parameters, times) if times > 1 else parameters
        values = response.parameters(experiment.state(tiled, conditions, given))
        terms = FAMILIES[response.family].scores(terms, *values)
        return [term for term in terms if term.any()] or terms[:1]

    def add(response: Response, term: Array, times: int) -> None:
        cells = experiment.cell_shape(response, conditions)
        shape = (directions, *cells, *term.shape[len(cells) + 1 : -1], times * draws)
        roots.append(np.broadcast_to(term, shape).reshape(directions, units, -1, draws))

    for response in experiment.responses:
        if response.family and (observed or not experiment.responses_feed_others):
            given = observed if observed and experiment.responses_feed_others else {}
            for term in scores(response, given, 1):
                add(response, term, 1)
            continue
        outcomes = Outcomes(experiment, response, parameters, conditions, draws, nodes, seed)
        for given, weights, times in outcomes.batches(directions):
            for term in scores(response, given, times):
                add(response, np.where(weights == 0, 0, term * np.sqrt(weights)), times)
    return (roots[0] if len(roots) == 1 else np.concatenate(roots, axis=2)).swapaxes(0, 1)
