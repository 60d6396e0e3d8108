"""Fisher information, as roots R with M = R Rᵀ, from derivatives of the responses' densities."""

from collections.abc import Callable, Iterator
from typing import Any
from zlib import crc32

import numpy as np
from scipy import special

from pymc_ace import sobol
from pymc_ace.arrays import Array, flatten
from pymc_ace.graph.draws import Values, tile_draws
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.responses.families import FAMILIES
from pymc_ace.model.responses.response import Response

# Given responses, the derivatives of a response's `density` outputs, with the directions first.
# The responses hold the given number of blocks of draws.
Slopes = Callable[[Response, Values, int], list[Array]]

STEP = 1e-6
_BATCH = 2**15  # elements: enough to hide the cost of each NumPy call


def nudged(z: Array, rows: Array) -> Array:
    """All the columns of `z` once for each of `rows`, moved by `STEP` in that row."""
    moved = np.repeat(z[:, None], len(rows), axis=1)
    moved[rows, np.arange(len(rows))] += STEP
    return moved.reshape(len(z), -1)


def by_direction(array: Array, directions: int) -> Array:
    """From one block of draws for each direction to a leading axis of directions."""
    if array.shape[-1] == 1:
        return array[None]
    return np.moveaxis(array.reshape(*array.shape[:-1], directions, -1), -2, 0)


def differences(before: Array, after: Array, directions: int) -> Array:
    """Slopes (directions, ..., draws), from values at some `z` and at `nudged(z)`."""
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
        here, there = parameters, moved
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


def _outcomes(
    experiment: Experiment,
    response: Response,
    parameters: Values,
    conditions: Conditions,
    size: tuple[int, int],
    nodes: int,
) -> Iterator[tuple[Values, Array, int]]:
    """Responses and weights that integrate over one response's distribution.

    They come several nodes at a time, with one block of draws for each, and the number of blocks.
    """
    draws, directions = size
    most = max(_BATCH // (draws * directions * experiment.n_values), 1)

    def batches(count: int) -> list[Array]:
        return np.array_split(np.arange(count), -(-count // most))

    def simulated(z: Array) -> Values:
        """`z` broadcasts to (rows of noise, nodes, draws)."""
        times = z.shape[-2]
        columns = np.broadcast_to(z, (experiment.noise_size, times, draws))
        noise = columns.reshape(experiment.noise_size, -1)
        return experiment.simulate(tile_draws(parameters, times), conditions, noise)

    name, requests = response.name, experiment.requests[response.name]
    alone = not experiment.responses_feed_others
    cells = experiment.cell_shape(response, conditions)
    one_each = len(requests) == 1 and requests[0].kind != "opaque"
    one_each &= requests[0].shape == experiment.shapes[name]
    one_each &= len(cells) == len(requests[0].shape)
    if alone and one_each and not response.is_discrete:
        grid = np.linspace(-1, 1, nodes) * min(6, 1.0 * np.sqrt(nodes))
        weights = np.exp(-0.5 * grid**2)
        for batch in batches(nodes):
            weight = np.repeat(weights[batch] / weights.sum(), draws)
            yield simulated(grid[batch, None]), weight, len(batch)
    elif alone and one_each and response.is_plain:
        # The trapezium rule on quantiles: an exact sum where they meet every count.
        grid = np.linspace(-5, 5, 2 * nodes)
        parts = [simulated(grid[batch, None])[name] for batch in batches(len(grid))]
        counts = np.concatenate(parts, -1).reshape(*cells, len(grid), draws)
        padded = np.concatenate([counts[..., :1, :] - 1, counts, counts[..., -1:, :] + 1], -2)
        widths = (padded[..., 2:, :] - padded[..., :-2, :]) / 2
        needed = np.flatnonzero(flatten(widths.any(-1)).any(0))
        for batch in batches(len(needed)):
            y, width = (a[..., needed[batch], :].reshape(*cells, -1) for a in (counts, widths))
            state = experiment.state(tile_draws(parameters, len(batch)), conditions, {name: y})
            yield {name: y}, np.exp(response.logp(state)) * width, len(batch)
    else:
        count = 2 ** int(np.ceil(np.log2(4 * nodes)))
        # Each draw has its own shift of the points, and each sample its own shifts, so that their
        # errors average out and show in the standard error.
        rng = np.random.default_rng([crc32(p.tobytes()) for p in parameters.values()])
        shift = rng.random((experiment.noise_size, 1, draws))
        points = sobol.uniforms(experiment.noise_size, count, rng)
        for batch in batches(count):
            z = special.ndtri(np.clip((points[:, batch, None] + shift) % 1, 1e-9, 1 - 1e-9))
            yield simulated(z), np.asarray(1 / count), len(batch)


def information_roots(
    experiment: Experiment,
    parameters: Values,
    conditions: Conditions,
    slopes: Slopes,
    size: tuple[int, int],
    nodes: int = 12,
    observed: Values | None = None,
) -> Array:
    """(units, directions, terms, draws), for `size` = (draws, directions).

    With `observed`, a response that depends on another is conditioned on it, not averaged over it.
    """
    draws, directions = size
    roots = []
    outcomes: Iterator[tuple[Values, Any, int]]
    for response in experiment.responses:
        if response.family and (observed or not experiment.responses_feed_others):
            given = observed if observed and experiment.responses_feed_others else {}
            outcomes = iter([(given, None, 1)])
        else:
            outcomes = _outcomes(experiment, response, parameters, conditions, size, nodes)
        for given, weight, times in outcomes:
            terms = slopes(response, given, times)
            if response.family:
                tiled = tile_draws(parameters, times) if times > 1 else parameters
                values = response.parameters(experiment.state(tiled, conditions, given))
                scores = FAMILIES[response.family].scores(terms, *values)
                terms = [s for s in scores if s.any()] or scores[:1]
            for term in terms:
                weighted = term if weight is None else term * np.sqrt(weight)
                if weight is not None and np.ndim(weight):
                    weighted = np.where(weight == 0, 0, weighted)
                cells = experiment.cell_shape(response, conditions)
                shape = (directions, *cells, *term.shape[len(cells) + 1 : -1], times * draws)
                units = conditions.n_runs if experiment.by_run else 1
                roots.append(np.broadcast_to(weighted, shape).reshape(directions, units, -1, draws))
    return (roots[0] if len(roots) == 1 else np.concatenate(roots, axis=2)).swapaxes(0, 1)
