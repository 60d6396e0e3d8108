"""Draw a truncated distribution that PyMC would sample by rejection, by inverting its log-cdf."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special

from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.nodes import Node, Variable, is_array, is_discrete
from pymc_ace.graph.noise import Noise

_WIDEST = 1e30
_HALVINGS = 48


def cdf_graphs(node: Node) -> tuple[list[Variable], list[Variable]]:
    """The inputs (a value, then the base distribution's), and its log-cdf and shape."""
    arguments = [x.type() if is_array(x) else x for x in node.inputs[:-2]]
    with pytensor.config.change_flags(cxx=""):
        base = node.op.base_rv_op.make_node(*arguments).default_output()
        value = pt.tensor(dtype="float64", shape=(None,) * base.type.ndim)
        try:
            return [value, *arguments], [pm.logcdf(base, value, warn_rvs=False), base.shape]
        except NotImplementedError:
            raise UnsupportedModelError(
                f"The model truncates {node.op.base_rv_op.name!r}, which has no `logcdf`. Truncate "
                "a distribution that has one."
            ) from None


def by_bisection(node: Node, logcdf: Callable[..., list[Array]]) -> Callable[..., list[Any]]:
    """The node's function of (noise, *inputs), given the function for `cdf_graphs`."""
    returned = [is_array(variable) for variable in node.outputs]
    discrete = is_discrete(node.outputs[returned.index(True)])

    def sample(noise: Noise, *inputs: Any) -> list[Any]:
        *arguments, lower, upper = inputs

        def cdf(value: Array) -> Array:
            return np.exp(logcdf(np.floor(value) if discrete else value, *arguments)[0])

        shape = tuple(map(int, logcdf(lower, *arguments)[1][:, 0]))
        u = special.ndtr(noise.take(shape, "stepped" if discrete else "smooth"))
        low, high = (np.clip(edge, -_WIDEST, _WIDEST) + 0 * u for edge in (lower - discrete, upper))
        below = np.where(np.isinf(lower), 0, cdf(low))
        target = below + u * (np.where(np.isinf(upper), 1, cdf(high)) - below)
        # On this scale, halving finds large and small values to the same relative precision.
        low, high = np.arcsinh(low * 1e6), np.arcsinh(high * 1e6)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            short = cdf(np.sinh(middle) / 1e6) < target
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        value = np.sinh(high) / 1e6 + 0 * target
        value = np.clip(np.rint(value) if discrete else value, lower, upper)
        return [value if is_value else None for is_value in returned]

    return sample
