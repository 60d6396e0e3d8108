"""Samplers for PyTensor's random variables, as functions of base normals.

Each takes the source of base normals, the shape of the batch, and the distribution's parameters.
It returns (*shape, draws), or for a vector (*shape, elements, draws).
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_ace import arrays
from pymc_ace.arrays import Array
from pymc_ace.graph import quantiles
from pymc_ace.graph.base_normals import UNIFORM_WIDTH, BaseNormals, Kind
from pymc_ace.graph.by_draw import exclusively, held_dtype
from pymc_ace.graph.nodes import Node, Variable, is_a, is_array, is_discrete
from pymc_ace.graph.simulators import Simulator, SimulatorError, is_simulator

Shape = tuple[int, ...]
IMPROPER = ("flat", "half_flat")


def _multivariate_normal(
    normals: BaseNormals, shape: Shape, mean: Array, covariance: Array
) -> Array:
    """μ + L z, for the covariance L Lᵀ, which may be singular."""
    z = normals.take((*shape, mean.shape[-2]), "smooth")
    factor = arrays.cholesky(covariance, floor=1e-12 * arrays.diagonal(covariance))
    return mean + arrays.matmul(factor, z[..., None, :])[..., 0, :]


def _dirichlet(normals: BaseNormals, shape: Shape, alpha: Array) -> Array:
    """Independent gammas, as shares of their sum."""
    parts = quantiles.gamma(normals.take((*shape, alpha.shape[-2]), "smooth"), alpha)
    return parts / parts.sum(-2, keepdims=True)


def _uniform(normals: BaseNormals, shape: Shape, low: Array, high: Array) -> Array:
    z = normals.take(shape, "smooth", is_uniform=True)
    u = z / UNIFORM_WIDTH + 0.5 if normals.flat else special.ndtr(z)
    return low + np.where(high >= low, high - low, np.nan) * u


def _categorical(normals: BaseNormals, shape: Shape, p: Array) -> Array:
    u = special.ndtr(normals.take(shape, "stepped"))
    return (np.cumsum(p[..., :-1, :], axis=-2) < u[..., None, :]).sum(-2)


def _multinomial(normals: BaseNormals, shape: Shape, n: Array, p: Array) -> Array:
    """Each count is binomial, given those before it."""
    z = normals.take((*shape, p.shape[-2] - 1), "stepped")
    counts = []
    for k in range(p.shape[-2] - 1):
        share = p[..., k, :] / np.maximum(p[..., k:, :].sum(-2), 1e-300)
        counts.append(quantiles.binomial(z[..., k, :], n, share))
        n = n - counts[-1]
    return np.stack(np.broadcast_arrays(*counts, n), axis=-2)


def _beta_binomial(normals: BaseNormals, shape: Shape, n: Array, a: Array, b: Array) -> Array:
    p = quantiles.QUANTILES["beta"](normals.take(shape, "stepped"), a, b)
    return quantiles.binomial(normals.take(shape, "stepped"), n, p)


def _interpolated(normals: BaseNormals, shape: Shape, x: Array, pdf: Array, cdf: Array) -> Array:
    """The density is piecewise linear, so each piece's distribution function is a quadratic."""
    x, pdf, cdf = x.ravel(), pdf.ravel(), cdf.ravel()
    u = special.ndtr(normals.take(shape, "smooth")) * cdf[-1]
    piece = np.clip(np.searchsorted(cdf, u) - 1, 0, len(x) - 2)
    mass = u - cdf[piece]
    slope = (np.diff(pdf) / np.diff(x))[piece]
    root = np.sqrt(np.maximum(pdf[piece] ** 2 + 2 * slope * mass, 0))
    return x[piece] + 2 * mass / np.maximum(pdf[piece] + root, 1e-300)


def _conditional_autoregression(
    normals: BaseNormals,
    shape: Shape,
    mean: Array,
    links: Array,
    alpha: Array,
    tau: Array,
    _valid: Array,
) -> Array:
    """Normal with the precision τ (D − α W), for the `links` W and their row sums D.

    That is PyMC's log-density. Its sampler gives the square of this covariance.
    """
    size = links.shape[-2]
    degrees = arrays.identity(size) * links.sum(-2, keepdims=True)
    precision = tau[..., None, None, :] * (degrees - alpha[..., None, None, :] * links)
    z = normals.take((*shape, size), "smooth")[..., None, :]
    return mean + arrays.solve_upper(arrays.transpose(arrays.cholesky(precision)), z)[..., 0, :]


def _half_cauchy(z: Array, scale: Array) -> Array:
    """scale · tan(π/2 · Φ(z)), by the smaller tail, which keeps its digits."""
    angle = np.pi / 2 * special.ndtr(-np.abs(z))
    return np.where(scale >= 0, scale, np.nan) * np.tan(angle) ** -np.sign(z)


def _half_student_t(z: Array, df: Array, scale: Array) -> Array:
    in_lower_half = special.ndtri(special.ndtr(-z) / 2)
    return np.abs(quantiles.QUANTILES["t"](in_lower_half, df, np.zeros(1), scale))


# PyMC draws these as absolute values, which would give every posterior a mirror image in z.
_FOLDED: dict[str, Callable[..., Array]] = {
    "HalfCauchyRV": _half_cauchy,
    "HalfStudentTRV": _half_student_t,
}

_COMPOSED: dict[str, Callable[..., Array]] = {
    "beta_binomial": _beta_binomial,
    "car": _conditional_autoregression,
    "categorical": _categorical,
    "dirichlet": _dirichlet,
    # An improper prior is refused before it is sampled, but its shape is still asked for.
    **dict.fromkeys(IMPROPER, lambda normals, shape: np.ones((*shape, 1))),
    "interpolated": _interpolated,
    "uniform": _uniform,
    "multinomial": _multinomial,
    "multivariate_normal": _multivariate_normal,
}


def _by_quantile(
    quantile: Callable[..., Array],
    kind: Kind,
    normals: BaseNormals,
    shape: Shape,
    *parameters: Array,
) -> Array:
    return quantile(normals.take(shape, kind), *parameters)


def _all_at_once(
    op: Any, rng: np.random.Generator, parameters: list[Array], size: Shape
) -> Array | None:
    """None if the generator cannot take a batch. The draws lead in `parameters` and `size`."""
    with suppress(ValueError, TypeError, NotImplementedError):
        values = np.asarray(op.rng_fn(rng, *parameters, size))
        if values.shape[: len(size)] == size:
            return np.moveaxis(values, 0, -1)
    return None


def _one_by_one(op: Any, rng: np.random.Generator, parameters: list[Array], size: Shape) -> Array:
    values = []
    for draw in range(size[0]):
        own = [np.array(x[draw % len(x)]) for x in parameters]
        values.append(np.array(op.rng_fn(rng, *own, size[1:])))
    return np.stack(values, axis=-1)


def _placeholder(op: Any, parameters: list[Array], shape: Shape) -> Array:
    """Ones, in the shape of a draw."""
    support: Sequence[Any] = ()
    if op.ndim_supp:
        first = [x[0] for x in parameters]
        support = op._supp_shape_from_params(first, [x.shape for x in first])
    return np.ones((*shape, *(int(pt.as_tensor(n).eval()) for n in support), 1))


def _by_generator(
    op: Any,
    simulator: Simulator | None,
    declared: list[Variable],
    normals: BaseNormals,
    shape: Shape,
    *parameters: Array,
) -> Array:
    """Use the distribution's own sampler, seeded by a base normal so that a call repeats."""
    z = normals.take((), "opaque")
    rng = np.random.default_rng(z[:4].copy().view(np.uint64))
    n_draws = max(x.shape[-1] for x in (z, *parameters))
    draws_first = [
        np.moveaxis(x, -1, 0).astype(held_dtype(variable, x) if is_discrete(variable) else float)
        for x, variable in zip(parameters, declared, strict=True)
    ]
    # PyMC calls a user's function once a draw, so only its own samplers may get a batch.
    if standard_name(op):
        values = _all_at_once(op, rng, draws_first, (n_draws, *shape))
        if values is not None:
            return values
    try:
        if simulator:
            return simulator(z, draws_first, (n_draws, *shape))
        return np.asarray(exclusively(_one_by_one, op, rng, draws_first, (n_draws, *shape)))
    except NotImplementedError:
        if not normals.shapes_only:
            raise
    except SimulatorError:  # a call that only counts base normals leaves the report to a real one
        only_counts = normals.is_blank and not normals.shapes_only
        if not only_counts:
            raise
    return _placeholder(op, draws_first, shape)


def standard_name(op: Any) -> str | None:
    """The name of a built-in distribution; a CustomDist may call itself anything."""
    builtin = is_a(op, "RandomVariable") and not is_a(op, "CustomDistRV", "SimulatorRV")
    return op.name if builtin and type(op).__module__.startswith(("pymc.", "pytensor.")) else None


def _batch_shape(size: Array | None, parameters: Sequence[Array], core_ndims: list[int]) -> Shape:
    """`size`, or else the parameters' shape without the axes that one distribution takes."""
    shapes = [x.shape[: x.ndim - 1 - core] for x, core in zip(parameters, core_ndims, strict=True)]
    if size is None:
        return np.broadcast_shapes(*shapes)
    shape = tuple(map(int, size[:, 0]))
    if np.broadcast_shapes(shape, *shapes) != shape:
        raise ValueError(f"parameters of shapes {shapes} do not fit a variable of {shape}")
    return shape


def sampler(node: Node, generators: bool = False) -> Callable[..., list[Any]] | None:
    """The node's function of (normals, *inputs), or None if its inner graph draws it."""
    op = node.op
    returned = [is_array(variable) for variable in node.outputs]  # the other is its generator
    discrete = is_discrete(node.outputs[returned.index(True)])
    kind: Kind = "stepped" if discrete else "smooth"
    draw: Callable[..., Array]
    if is_a(op, "TruncatedRV"):
        name = standard_name(op.base_rv_op)
        if generators or name not in quantiles.QUANTILES:
            return None
        draw = partial(_by_quantile, partial(quantiles.truncated, name, discrete), kind)
        core_ndims = [0] * (len(node.inputs) - 2)
    elif type(op).__name__ in _FOLDED and not generators:
        draw = partial(_by_quantile, _FOLDED[type(op).__name__], kind)
        core_ndims = [0] * (len(node.inputs) - 2)
    elif is_a(op, "RandomVariable"):
        name = standard_name(op)
        core_ndims = list(op.ndims_params)
        if not generators and name in _COMPOSED:
            draw = _COMPOSED[name]
        elif not generators and name in quantiles.QUANTILES:
            draw = partial(_by_quantile, quantiles.QUANTILES[name], kind)
        else:
            simulator = Simulator(op) if is_simulator(node) else None
            draw = partial(_by_generator, op, simulator, op.dist_params(node))
    else:
        return None

    def sample(
        normals: BaseNormals, _rng: None, size: Array | None, *parameters: Array
    ) -> list[Any]:
        value = draw(normals, _batch_shape(size, parameters, core_ndims), *parameters)
        return [value if is_value else None for is_value in returned]

    return sample
