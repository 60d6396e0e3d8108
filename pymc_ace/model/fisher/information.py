"""The Fisher information, as roots R with M = R Rᵀ.

    M = Σᵢ E[ ∇ log p(yᵢ | θ) ∇ log p(yᵢ | θ)ᵀ ]

The sum is over the cells of the responses. A family in `FAMILIES` has a formula for the
expectation. For any other, R has a column for each weighted outcome: the score times the root of
the weight. Roots are (units, directions, terms, draws), where a unit is one run if the runs are
independent and otherwise the whole design, and a direction is one element of θ.

To evaluate a graph at many points in one call, its last axis holds blocks of draws: one block for
each outcome, and all of those again for each direction.
"""

from collections.abc import Callable, Iterator

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.graph.draws import Values, tile_draws
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.fisher.outcomes import Outcomes
from pymc_ace.model.responses.families import FAMILIES
from pymc_ace.model.responses.response import Response

# From a response, the outcomes and their number of blocks, to the derivative of each output of the
# response's `density`, as (directions, ..., blocks × draws).
Slopes = Callable[[Response, Values, int], list[Array]]

STEP = 1e-6  # of a finite difference in a base normal: its bias and its rounding are both slight


def stepped(z: Array, coordinates: Array) -> Array:
    """A block of the draws `z` for each of `coordinates`, with that coordinate moved by `STEP`."""
    moved = np.repeat(z[:, None], len(coordinates), axis=1)
    moved[coordinates, np.arange(len(coordinates))] += STEP
    return moved.reshape(len(z), -1)


def by_direction(array: Array, directions: int) -> Array:
    """From (..., directions × draws) to (directions, ..., draws)."""
    if array.shape[-1] == 1:
        return array[None]
    return np.moveaxis(array.reshape(*array.shape[:-1], directions, -1), -2, 0)


def differences(before: Array, after: Array, directions: int) -> Array:
    """Finite differences (directions, ..., draws), from values at some `z` and at `stepped(z)`."""
    return (by_direction(after, directions) - before) * (1 / STEP)


def difference_slopes(
    experiment: Experiment,
    parameters: Values,
    moved: Values,
    conditions: Conditions,
    directions: int,
) -> Slopes:
    """Along the base normals. `parameters` were drawn at some `z`, and `moved` at `stepped(z)`."""

    def slopes(response: Response, outcomes: Values, blocks: int) -> list[Array]:
        here = parameters
        there = moved
        if blocks > 1:
            here = tile_draws(parameters, blocks)
            there = {key: _tile_by_direction(x, directions, blocks) for key, x in moved.items()}
        before = response.density(experiment.state(here, conditions, outcomes))
        outcomes_there = tile_draws(outcomes, directions)
        after = response.density(experiment.state(there, conditions, outcomes_there))
        return [differences(*pair, directions) for pair in zip(before, after, strict=True)]

    return slopes


def _tile_by_direction(array: Array, directions: int, blocks: int) -> Array:
    """From (..., directions × draws) to (..., directions × blocks × draws)."""
    if array.shape[-1] == 1:
        return array
    lead = array.shape[:-1]
    return np.tile(array.reshape(*lead, directions, -1), blocks).reshape(*lead, -1)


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
    """R (units, directions, terms, draws).

    Parameters
    ----------
    size
        The numbers of draws and of directions.
    nodes
        About so many serve for an integral over a response.
    observed
        A response that depends on another is conditioned on these values, not averaged over them.
        Pooled runs are weighted by the counts that it holds.
    """
    draws, directions = size
    units = conditions.n_runs if experiment.by_run else 1

    def scores(response: Response, outcomes: Values, blocks: int) -> list[Array]:
        """Terms whose outer products sum to the information, given the outcomes."""
        derivatives = slopes(response, outcomes, blocks)
        if not response.family:  # its density's one output is log p
            return derivatives
        tiled = tile_draws(parameters, blocks) if blocks > 1 else parameters
        arguments = response.parameters(experiment.state(tiled, conditions, outcomes))
        terms = FAMILIES[response.family].scores(derivatives, *arguments)
        nonzero = [term for term in terms if term.any()]
        return nonzero or terms[:1]

    def terms_of(response: Response) -> Iterator[tuple[Array, int]]:
        """Each (directions, cells..., ..., blocks × draws), with its number of blocks."""
        given = observed if experiment.responses_feed_others else None
        if response.family and (given or not experiment.responses_feed_others):
            counts = (observed or {}).get(response.counts_key)
            for term in scores(response, given or {}, blocks=1):
                if counts is not None:  # of shape (runs, draws), while a term may have more axes
                    term = term * np.expand_dims(np.sqrt(counts), tuple(range(1, term.ndim - 2)))
                yield term, 1
            return
        outcomes = Outcomes(
            experiment, response, parameters, conditions, draws=draws, nodes=nodes, seed=seed
        )
        for values, weights, blocks in outcomes.chunks(directions):
            for term in scores(response, values, blocks):
                yield np.where(weights == 0, 0, term * np.sqrt(weights)), blocks

    parts = []
    for response in experiment.responses:
        cells = experiment.cell_shape(response, conditions)
        for term, blocks in terms_of(response):
            within_cell = term.shape[1 + len(cells) : -1]
            full = np.broadcast_to(term, (directions, *cells, *within_cell, blocks * draws))
            parts.append(full.reshape(directions, units, -1, draws))
    roots = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)  # spares a copy
    return roots.swapaxes(0, 1)
