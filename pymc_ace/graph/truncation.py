"""Draw a truncated distribution that PyMC would sample by rejection, by inverting its log-cdf.

For the bounds a and b and a base normal z, bisection solves F(x) = F(a) + Φ(z) (F(b) − F(a)).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special

from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.base_normals import BaseNormals, Kind
from pymc_ace.graph.nodes import Node, Variable, is_array, is_discrete

_WIDEST = 1e30  # stands for an infinite bound
# Bisection works on asinh(x × `_MAGNIFICATION`). That finds any value above 1 / `_MAGNIFICATION`
# to the same relative precision: about 12 digits after these halvings.
_MAGNIFICATION = 1e6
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


def _invert(cdf: Callable[[Array], Array], level: Array, low: Array, high: Array) -> Array:
    """The least x between `low` and `high` at which `cdf` reaches `level`."""
    low = np.arcsinh(low * _MAGNIFICATION)
    high = np.arcsinh(high * _MAGNIFICATION)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_short = cdf(np.sinh(middle) / _MAGNIFICATION) < level
        low = np.where(is_short, middle, low)
        high = np.where(is_short, high, middle)
    return np.where(np.isfinite(level), np.sinh(high) / _MAGNIFICATION, np.nan)


def by_bisection(node: Node, logcdf: Callable[..., list[Array]]) -> Callable[..., list[Any]]:
    """The node's function of (normals, *inputs), given the function for `cdf_graphs`."""
    returned = [is_array(variable) for variable in node.outputs]
    discrete = is_discrete(node.outputs[returned.index(True)])
    kind: Kind = "stepped" if discrete else "smooth"

    def sample(normals: BaseNormals, *inputs: Any) -> list[Any]:
        *arguments, lower, upper = inputs

        def cdf(value: Array) -> Array:
            return np.exp(logcdf(np.floor(value) if discrete else value, *arguments)[0])

        _, shape = logcdf(lower, *arguments)
        u = special.ndtr(normals.take(tuple(map(int, shape[:, 0])), kind))
        excluded = lower - 1 if discrete else lower  # a count may equal its lower bound
        low = np.clip(excluded, -_WIDEST, _WIDEST) + np.zeros_like(u)
        high = np.clip(upper, -_WIDEST, _WIDEST) + np.zeros_like(u)
        cdf_low = np.where(np.isinf(lower), 0, cdf(low))
        cdf_high = np.where(np.isinf(upper), 1, cdf(high))
        value = _invert(cdf, cdf_low + u * (cdf_high - cdf_low), low, high)
        if discrete:
            value = np.rint(value)
        value = np.clip(value, lower, upper)
        return [value if is_value else None for is_value in returned]

    return sample
