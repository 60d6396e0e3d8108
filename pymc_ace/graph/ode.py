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
_MOST_SLOPES = 30_000  # past this the system is stiff, or some draws blow up


class _StiffError(Exception):
    pass


def slope_graph(node: Node) -> tuple[list[Variable], Variable]:
    """The state, the time and the parameters, and the equation's right-hand side."""
    state, time = pt.tensor(dtype="float64", shape=(node.op.n_states,)), pt.dscalar()
    parameters = pt.tensor(dtype="float64", shape=(node.op.n_theta,))
    slope = node.op.func(state, time, parameters)
    slope = pt.stack(slope) if isinstance(slope, list | tuple) else slope
    return [state, time, parameters], pt.atleast_1d(slope)


def solver(node: Node, slope: Callable[..., list[Array]]) -> Callable[..., list[Any]]:
    """The node's function, given that of `slope_graph`. It leaves out the sensitivities."""
    start, times, one_by_one = float(node.op.t0), np.array(node.op.times, float), draw_by_draw(node)
    distinct, order = np.unique(times, return_inverse=True)

    def solve(first: Array, parameters: Array) -> list[Any]:
        from scipy.integrate import solve_ivp

        shape = (len(first), max(first.shape[-1], parameters.shape[-1]))
        invalid, calls = ~np.isfinite(first.sum(0) + parameters.sum(0)), iter(range(_MOST_SLOPES))

        def change(time: float, state: Array) -> Array:
            if next(calls, None) is None:
                raise _StiffError
            [rates] = slope(state.reshape(shape), np.array([time]), parameters)
            if not np.isfinite(rates[..., ~invalid] if rates.shape[-1] > 1 else rates).all():
                raise _StiffError  # a trial step has left the domain, or a draw is invalid
            return np.where(invalid, 0, np.broadcast_to(rates, shape)).ravel()

        state = np.where(invalid, 0, np.broadcast_to(first, shape))
        floor = 1e-2 * _TOLERANCE * (np.abs(state).max() or 1.0)
        try:
            found = solve_ivp(
                change,
                (start, distinct[-1]),
                state.ravel(),
                "DOP853",
                distinct,
                rtol=_TOLERANCE,
                atol=floor,
            )
            if not found.success or not len(found.t):
                raise _StiffError
        except (_StiffError, ValueError):
            return one_by_one(first, parameters)
        states = np.where(invalid, np.nan, found.y.T.reshape(-1, *shape)[order])
        return [states, np.full((*states.shape[:-1], node.op.n_p, 1), np.nan)]

    return solve
