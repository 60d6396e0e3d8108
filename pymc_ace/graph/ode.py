"""`pm.ode.DifferentialEquation`, solved for all draws as one large system."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_ace.arrays import Array
from pymc_ace.graph.by_draw import draw_by_draw
from pymc_ace.graph.nodes import Node, Variable

# Relative. All draws take the same steps, so differences between them are far more accurate.
_TOLERANCE = 1e-8
_MOST_EVALUATIONS = 30_000  # of the slope; past this the system is stiff, or some draws blow up


class _StiffError(Exception):
    """The draws cannot be solved for together."""


def slope_graph(node: Node) -> tuple[list[Variable], Variable]:
    """The state, the time and the parameters, and the equation's right-hand side."""
    state = pt.tensor(dtype="float64", shape=(node.op.n_states,))
    time = pt.dscalar()
    parameters = pt.tensor(dtype="float64", shape=(node.op.n_theta,))
    slope = node.op.func(state, time, parameters)
    if isinstance(slope, list | tuple):
        slope = pt.stack(slope)
    return [state, time, parameters], pt.atleast_1d(slope)


def _solve_together(
    slope: Callable[..., list[Array]], start: float, times: Array, initial: Array, parameters: Array
) -> Array:
    """(times, states, draws), from `initial` (states, draws). `times` must be increasing."""
    from scipy.integrate import solve_ivp

    shape = (len(initial), max(initial.shape[-1], parameters.shape[-1]))
    # Invalid draws are held at zero, so that they do not stop the others.
    is_invalid = ~np.isfinite(initial.sum(0) + parameters.sum(0))
    n_evaluations = 0

    def flat_slope(time: float, state: Array) -> Array:
        nonlocal n_evaluations
        n_evaluations += 1
        if n_evaluations > _MOST_EVALUATIONS:
            raise _StiffError
        [rates] = slope(state.reshape(shape), np.array([time]), parameters)
        valid_rates = rates[..., ~is_invalid] if rates.shape[-1] > 1 else rates
        if not np.isfinite(valid_rates).all():
            raise _StiffError  # a trial step has left the domain, or a draw is invalid
        return np.where(is_invalid, 0, np.broadcast_to(rates, shape)).ravel()

    state = np.where(is_invalid, 0, np.broadcast_to(initial, shape))
    scale = np.abs(state).max() or 1.0
    solution = solve_ivp(
        flat_slope,
        t_span=(start, times[-1]),
        y0=state.ravel(),
        method="DOP853",
        t_eval=times,
        rtol=_TOLERANCE,
        atol=1e-2 * _TOLERANCE * scale,
    )
    if not solution.success or not len(solution.t):
        raise _StiffError
    return np.where(is_invalid, np.nan, solution.y.T.reshape(-1, *shape))


def solver(node: Node, slope: Callable[..., list[Array]]) -> Callable[..., list[Any]]:
    """The node's function, given that of `slope_graph`. It leaves out the sensitivities."""
    start = float(node.op.t0)
    distinct_times, positions = np.unique(np.array(node.op.times, float), return_inverse=True)
    one_by_one = draw_by_draw(node)

    def solve(initial: Array, parameters: Array) -> list[Any]:
        try:
            states = _solve_together(slope, start, distinct_times, initial, parameters)[positions]
        except (_StiffError, ValueError):
            return one_by_one(initial, parameters)
        no_sensitivities = np.full((*states.shape[:-1], node.op.n_p, 1), np.nan)
        return [states, no_sensitivities]

    return solve
