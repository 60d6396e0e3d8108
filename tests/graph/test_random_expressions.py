"""Random expressions on Boolean, whole and real data, against PyTensor and against differences.

The rules run unchecked here, so that no fallback can hide a fault.
"""

import numpy as np
import pytensor
import pytensor.tensor as pt
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pymc_ace.graph.derivatives import DIRECTIONS, Derivative
from pymc_ace.graph.program import Program

PLAIN = pytensor.compile.mode.Mode("py", None)
SIZE, DRAWS = 4, 3
INPUTS = {
    "flag": pt.vector(dtype="bool"),
    "count": pt.lvector(),
    "x": pt.dvector(),
    "a": pt.dscalar(),
    "b": pt.dvector(),
}
KEYS = {variable: name for name, variable in INPUTS.items()}
ONES = np.ones(SIZE)


def real(v):
    return v * np.float64(1)


def index(v):
    return abs(v).astype("int64") % SIZE


# Each maps vectors of any type to a vector.
SMOOTH = [
    lambda u, v, w: u + v,
    lambda u, v, w: pt.add(u * np.int64(1), v, w),
    lambda u, v, w: real(u) - v,
    lambda u, v, w: u * v * w,
    lambda u, v, w: u / (2 + real(v) ** 2),
    lambda u, v, w: pt.tanh(real(u)),
    lambda u, v, w: pt.log1p(pt.exp(real(u))),
    lambda u, v, w: pt.log(pt.sigmoid(real(u))),
    lambda u, v, w: u**2,
    lambda u, v, w: u[::-1],
    lambda u, v, w: u[[2, 0, 0, 3]],
    lambda u, v, w: u.sum() * v,
    lambda u, v, w: u.mean() + v,
    lambda u, v, w: pt.cumsum(u),
    lambda u, v, w: pt.dot(u, v) * w,
    lambda u, v, w: pt.outer(u, v) @ w,
    lambda u, v, w: pt.concatenate([u[:1], v[1:]]),
    lambda u, v, w: pt.stack([u, v]).T.ravel()[2:6],
    lambda u, v, w: pt.set_subtensor(real(u)[1:3], v[:2]),
    lambda u, v, w: pt.inc_subtensor(real(u)[[0, 0]], v[:2]),
    lambda u, v, w: pt.special.softmax(real(u), axis=0),
    lambda u, v, w: pt.linalg.norm(pt.stack([real(u), ONES]), axis=0),
    lambda u, v, w: pt.linalg.solve(pt.outer(real(u), u) + np.eye(SIZE), real(v)),
    lambda u, v, w: pt.switch(INPUTS["flag"], u, v),
    lambda u, v, w: u * ~INPUTS["flag"],
    lambda u, v, w: u[INPUTS["flag"]].sum() + v,
    lambda u, v, w: u[index(INPUTS["count"])],
]
ROUGH = [
    lambda u, v, w: u > v,
    lambda u, v, w: pt.eq(u, v),
    lambda u, v, w: (u > 0) & ~(v > w) | (w < 0),
    lambda u, v, w: index(u) ^ index(v),
    lambda u, v, w: pt.maximum(u, v),
    lambda u, v, w: pt.clip(u, v, w),
    lambda u, v, w: pt.switch(u, v, w),
    lambda u, v, w: abs(u),
    lambda u, v, w: u.astype("int64") // 2,
    lambda u, v, w: u.astype("bool"),
    lambda u, v, w: pt.floor(real(u) + 0.37),
    lambda u, v, w: pt.sort(u),
    lambda u, v, w: u.max() * v,
    lambda u, v, w: u.all() + v.any() * w,
    lambda u, v, w: u[index(v)],
    lambda u, v, w: u[: pt.argmax(v)].sum() + w,
    lambda u, v, w: u[v > 0].sum() + w,
    lambda u, v, w: pt.choose(index(u) % 2, [pt.specify_shape(real(x), SIZE) for x in (v, w)]),
    lambda u, v, w: pt.interp(real(u), np.arange(-1.5, 2), real(v)),
    lambda u, v, w: pt.searchsorted(pt.sort(real(u)), real(v)),
]


def expressions(operations):
    leaves = st.sampled_from(
        [*(INPUTS[n] for n in ("flag", "count", "x", "b")), INPUTS["a"] * ONES]
    )

    def extended(parts):
        return st.builds(lambda f, *xs: f(*xs), st.sampled_from(operations), parts, parts, parts)

    return extended(st.recursive(leaves, extended, max_leaves=5))


def values(seed):
    """As a design and its draws are fed: all floats, with the draws last."""
    rng = np.random.default_rng(seed)
    data = {"flag": rng.integers(2, size=SIZE), "count": rng.integers(-2, 4, SIZE)}
    data["x"] = rng.normal(size=SIZE)
    draws = {"a": rng.normal(size=DRAWS), "b": rng.normal(size=(SIZE, DRAWS))}
    return {name: array[:, None] * 1.0 for name, array in data.items()} | draws


def by_pytensor(expression, fed):
    function = pytensor.function([*KEYS], expression, mode=PLAIN, on_unused_input="ignore")
    draws = [
        [fed[name].take(k, -1, mode="wrap").astype(v.dtype) for name, v in INPUTS.items()]
        for k in range(DRAWS)
    ]
    return np.stack([function(*draw) for draw in draws], axis=-1) * 1.0


@settings(max_examples=300)
@given(expressions(SMOOTH + ROUGH), st.integers(0, 99))
def test_values(expression, seed):
    fed = values(seed)
    [ours] = Program(KEYS, [expression])(fed)
    expected = by_pytensor(expression, fed)
    np.testing.assert_allclose(np.broadcast_to(ours, expected.shape), expected, 1e-7, 1e-9)


@settings(max_examples=80)
@given(expressions(SMOOTH), st.integers(0, 99))
def test_derivatives_in_several_parameters_at_once(expression, seed):
    assume(expression.dtype == "float64")
    fed, directions = values(seed), values(seed + 100)
    derivative = Derivative(KEYS, [expression], {n: INPUTS[n] for n in "ab"}, [], "It")
    [slope] = derivative(fed | {("d", n): directions[n] for n in "ab"} | {DIRECTIONS: 1})
    up, down = (
        by_pytensor(expression, fed | {n: fed[n] + h * directions[n] for n in "ab"})
        for h in (1e-6, -1e-6)
    )
    rounding = 1e-7 * (1 + np.abs(up).max())
    np.testing.assert_allclose(np.broadcast_to(slope, up.shape), (up - down) / 2e-6, 1e-4, rounding)
