"""Find a response whose support moves with a parameter, as that of Uniform(0, θ) does.

The Fisher information does not describe such a model. It shows in a density that drops to zero
abruptly, as a parameter moves away from the value that generated the response.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pymc_ace.arrays import Array, flatten
from pymc_ace.graph.draws import Values
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.responses.response import Response

_BISECTIONS = 10
_EDGE_DROP = 25.0  # nats; a density that fades further before it vanishes has only underflowed
_FEWEST_EDGES = 3  # draws that must show one


def _bracket_edge(
    is_possible: Callable[[Array], Array], inside: Array, outside: Array
) -> tuple[Array, Array]:
    """For each draw, a parameter's values just inside and just outside the edge of the support."""
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        possible = is_possible(middle)
        inside = np.where(possible, middle, inside)
        outside = np.where(possible, outside, middle)
    return inside, outside


def moving_support(
    experiment: Experiment, conditions: Conditions, here: Values, names: Sequence[str]
) -> tuple[str, str] | None:
    """A response whose support moves with one of `names`, and that parameter.

    `here` holds draws of all parameters.
    """
    n_draws = max(value.shape[-1] for value in here.values())
    z = np.random.default_rng(0).standard_normal((experiment.noise_size, n_draws))
    observed = experiment.simulate(here, conditions, z)

    def logp(response: Response, changes: Values) -> Array:
        """(cells, draws)"""
        state = experiment.state(here | observed | changes, conditions)
        return flatten(response.logp(state), n_draws)

    def is_possible(response: Response, name: str, value: Array) -> Array:
        return np.asarray(np.isfinite(logp(response, {name: value})).all(0))

    def has_edge(response: Response, name: str, own_logp: Array) -> bool:
        is_valid = np.isfinite(own_logp).all(0)
        neighbour = np.roll(here[name], 1, -1)  # each draw moves towards the one before it
        crosses = is_valid & np.roll(is_valid, 1) & ~is_possible(response, name, neighbour)
        if not crosses.any():
            return False
        inside, outside = _bracket_edge(partial(is_possible, response, name), here[name], neighbour)
        vanishes = ~np.isfinite(logp(response, {name: outside}))
        # Invalid parameters spoil any response, even one that is drawn under them.
        redrawn = experiment.simulate(here | {name: outside}, conditions, z)
        is_allowed = np.isfinite(logp(response, {name: outside} | redrawn)).all(0)
        is_abrupt = vanishes & (own_logp - logp(response, {name: inside}) < _EDGE_DROP)
        return bool((crosses & is_allowed & is_abrupt.any(0)).sum() >= _FEWEST_EDGES)

    for response in experiment.responses:
        if response.family is not None:  # an exponential family has a fixed support
            continue
        own_logp = logp(response, {})
        for name in names:
            if has_edge(response, name, own_logp):
                return response.name, name
    return None
