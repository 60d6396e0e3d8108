"""Fisher information, as roots R with M = R Rᵀ, from derivatives of the responses' densities."""

from collections.abc import Callable, Iterator
from typing import Any
from zlib import crc32

import numpy as np
from scipy import special

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.model.experiment import Experiment, Setting, tile_draws
from pymc_ace.model.families import FAMILIES
from pymc_ace.model.program import Values
from pymc_ace.model.responses import Response

# Given responses, the derivatives of a response's `density` outputs, with the directions first.
Slopes = Callable[[Response, Values], list[Array]]

STEP = 1e-6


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
    experiment: Experiment, parameters: Values, moved: Values, setting: Setting, directions: int
) -> Slopes:
    """Slopes along the noise, by forward differences between `parameters` and `moved`."""

    def slopes(response: Response, observed: Values) -> list[Array]:
        before = response.density(experiment.state(parameters, setting, observed))
        after = response.density(experiment.state(moved, setting, tile_draws(observed, directions)))
        return [differences(*pair, directions) for pair in zip(before, after, strict=True)]

    return slopes


def _outcomes(
    experiment: Experiment,
    response: Response,
    parameters: Values,
    setting: Setting,
    draws: int,
    nodes: int,
) -> Iterator[tuple[Values, Array]]:
    """Responses and weights that integrate over one response's distribution."""

    def simulated(z: Any) -> Values:
        columns = np.broadcast_to(z.reshape(-1, 1), (experiment.noise_size, draws))
        return experiment.simulate(parameters, setting, columns)

    requests = experiment.requests[response.name]
    alone = not experiment.responses_feed_others
    cells = experiment.cell_shape(response, setting)
    one_each = len(requests) == 1 and requests[0].kind != "opaque"
    one_each &= requests[0].shape == experiment.shapes[response.name]
    one_each &= len(cells) == len(requests[0].shape)
    if alone and one_each and not response.is_discrete:
        grid = np.linspace(-1, 1, nodes) * min(6, 1.0 * np.sqrt(nodes))
        weights = np.exp(-0.5 * grid**2)
        for z, weight in zip(grid, weights / weights.sum(), strict=True):
            yield simulated(z), weight
    elif alone and one_each and response.is_plain:
        # The trapezium rule on quantiles: an exact sum where they meet every count.
        counts = [simulated(z)[response.name] for z in np.linspace(-5, 5, 2 * nodes)]
        padded = [counts[0] - 1, *counts, counts[-1] + 1]
        for below, y, above in zip(padded, counts, padded[2:], strict=False):
            if (above != below).any():
                logp = response.logp(experiment.state(parameters, setting, {response.name: y}))
                yield {response.name: y}, np.exp(logp) * (above - below) / 2
    else:
        count = 2 ** int(np.ceil(np.log2(4 * nodes if draws < 8 else max(nodes, 32))))
        # Each draw has its own shift of the points, and each sample its own shifts, so that their
        # errors average out and show in the standard error.
        rng = np.random.default_rng([crc32(p.tobytes()) for p in parameters.values()])
        shift = rng.random((experiment.noise_size, draws))
        for point in sobol.uniforms(experiment.noise_size, count, rng).T:
            z = special.ndtri(np.clip((point[:, None] + shift) % 1, 1e-9, 1 - 1e-9))
            yield experiment.simulate(parameters, setting, z), np.asarray(1 / count)


def information_roots(
    experiment: Experiment,
    parameters: Values,
    setting: Setting,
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
    outcomes: Iterator[tuple[Values, Any]]
    for response in experiment.responses:
        if response.family and (observed or not experiment.responses_feed_others):
            given = observed if observed and experiment.responses_feed_others else {}
            outcomes = iter([(given, None)])
        else:
            outcomes = _outcomes(experiment, response, parameters, setting, draws, nodes)
        for given, weight in outcomes:
            terms = slopes(response, given)
            if response.family:
                values = response.parameters(experiment.state(parameters, setting, given))
                scores = FAMILIES[response.family].scores(terms, *values)
                terms = [s for s in scores if s.any()] or scores[:1]
            for term in terms:
                weighted = term if weight is None else term * np.sqrt(weight)
                if weight is not None and np.ndim(weight):
                    weighted = np.where(weight == 0, 0, weighted)
                cells = experiment.cell_shape(response, setting)
                shape = (directions, *cells, *term.shape[len(cells) + 1 : -1], draws)
                units = setting.n_runs if experiment.by_run else 1
                roots.append(np.broadcast_to(weighted, shape).reshape(directions, units, -1, draws))
    return (roots[0] if len(roots) == 1 else np.concatenate(roots, axis=2)).swapaxes(0, 1)
