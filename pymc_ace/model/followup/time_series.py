"""PyMC's random walks, autoregressions and diffusions, carried on from their last old values.

Each is a recursion x[t] = step(x[t − 1], ..., e[t]) with independent innovations e, so its new runs
are that recursion set out from the old runs' end.
"""

from collections.abc import Callable
from dataclasses import dataclass

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from pymc_ace.graph.nodes import Variable, is_a
from pymc_ace.graph.random_rules import standard_name


@dataclass(frozen=True)
class _Recursion:
    """`path` takes the `innovations` to the new runs' values. Time is the first axis of both."""

    innovations: Variable
    path: Callable[[Variable], Variable]
    is_linear: bool = True


def _random_walk(rv: Variable, past: Variable, count: Variable) -> _Recursion:
    innovation = rv.owner.inputs[1]
    batch = [past.shape[axis] for axis in range(1, past.type.ndim - innovation.owner.op.ndim_supp)]
    innovations = change_dist_size(innovation, (count, *batch))
    return _Recursion(innovations, lambda steps: past[-1] + pt.cumsum(steps, axis=0))


def _standard_normals(past: Variable, count: Variable) -> Variable:
    return pm.Normal.dist(size=(count, *(past.shape[axis] for axis in range(1, past.type.ndim))))


def _autoregression(rv: Variable, past: Variable, count: Variable) -> _Recursion:
    op = rv.owner.op
    rho, sigma = rv.owner.inputs[:2]
    level = rho[..., 0] if op.constant_term else pt.zeros(())
    weights = [rho[..., int(op.constant_term) + lag] for lag in range(op.ar_order)]

    def step(shock: Variable, *others: Variable) -> Variable:
        lagged = reversed(others[: op.ar_order])  # scan passes the oldest first
        return shock + sum(w * x for w, x in zip(others[op.ar_order :], lagged, strict=True))

    def path(z: Variable) -> Variable:
        initial = past[-1] if op.ar_order == 1 else past[-op.ar_order :]
        state = {"initial": initial.astype("float64"), "taps": list(range(-op.ar_order, 0))}
        shocks = (level + sigma * z).astype("float64")
        return pytensor.scan(step, [shocks], [state], weights, return_updates=False)

    return _Recursion(_standard_normals(past, count), path)


def _diffusion(rv: Variable, past: Variable, count: Variable) -> _Recursion:
    op = rv.owner.op
    parameters = rv.owner.inputs[2:-1]

    def step(z: Variable, x: Variable, *own: Variable) -> Variable:
        drift, spread = op.sde_fn(x, *own)
        return x + op.dt * drift + pt.sqrt(op.dt) * spread * z

    def path(z: Variable) -> Variable:
        return pytensor.scan(step, [z], [past[-1]], parameters, return_updates=False)

    return _Recursion(_standard_normals(past, count), path, is_linear=False)


_RECURSIONS = {
    "RandomWalkRV": _random_walk,
    "AutoRegressiveRV": _autoregression,
    "EulerMaruyamaRV": _diffusion,
}


def is_time_series(rv: Variable, run_axis: int) -> bool:
    """Whether its own axis of time is the runs."""
    op = rv.owner.op
    return is_a(op, *_RECURSIONS) and run_axis == rv.type.ndim - op.ndim_supp


def _recursion(rv: Variable, old: Variable, run_axis: int, count: Variable) -> _Recursion:
    [kind] = (name for name in _RECURSIONS if is_a(rv.owner.op, name))
    return _RECURSIONS[kind](rv, pt.moveaxis(old, run_axis, 0), count)


def continued_path(rv: Variable, old: Variable, run_axis: int, count: Variable) -> Variable:
    """A latent series in `count` new runs, given its `old` values."""
    recursion = _recursion(rv, old, run_axis, count)
    return pt.moveaxis(recursion.path(recursion.innovations), 0, run_axis)


def continued_response(rv: Variable, old: Variable, count: Variable) -> Variable | None:
    """An observed series needs a density too. None unless it is jointly normal."""
    recursion = _recursion(rv, old, 0, count)
    innovation = recursion.innovations.owner
    if rv.type.ndim > 1 or not recursion.is_linear or standard_name(innovation.op) != "normal":
        return None
    drift, spread = innovation.inputs[2:]
    time = pt.arange(count)
    mean = recursion.path(drift + pt.zeros(count))
    impulse_response = recursion.path(drift + spread * pt.eq(time, 0)) - mean
    lag = time[:, None] - time
    factor = impulse_response[abs(lag)] * (lag >= 0)
    return pm.MvNormal.dist(mean, pt.dot(factor, factor.T))
