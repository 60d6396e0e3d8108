"""The batched interpreter and its derivatives, against PyTensor and finite differences."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from pytensor.compile import ops
from scipy import special

from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.derivatives import DIRECTIONS, Derivative
from pymc_ace.graph.program import Program

PLAIN = pytensor.compile.mode.Mode("py", None)
wrap_py = getattr(ops, "wrap_py", None) or ops.as_op


@wrap_py(itypes=[pt.dvector, pt.dvector], otypes=[pt.dvector])
def black_box(x, b):
    return np.interp(x, [-3, 0, 3], b)


def scan(step, **arguments):
    return pytensor.scan(step, return_updates=False, **arguments)


def columns(x):
    return pt.stack([pt.ones_like(x), x, x**2], axis=1)


def covariance(x, b):
    return pt.exp(-((x[:, None] - x) ** 2) * b[0] ** 2) + pt.eye(x.shape[0])


def spline(x, b):
    return pt.maximum(x[:, None] - np.array([-1.0, 0.0, 1.0]), 0) ** 3 @ b


def carry_over(x, b):
    return scan(lambda u, s, r: r * s + u, sequences=x, outputs_info=b[1], non_sequences=b[0])


def two_taps(x, b):
    start = {"initial": b[:2], "taps": [-2, -1]}
    return scan(lambda u, s2, s1: b[2] * s1 - 0.3 * s2 + u, sequences=x, outputs_info=start)


def two_outputs(x, b):
    lagged = {"input": x, "taps": [-1, 0]}
    outputs = scan(
        lambda u0, u1, s: (pt.tanh(s + b[0] * u0), s * u1),
        sequences=lagged,
        outputs_info=[b[1], None],
    )
    return outputs[0] + outputs[1]


# Functions of a design x with five runs and of three parameters b.
SMOOTH = {
    "polynomial": lambda x, b: b[0] + b[1] * x + b[-1] * x**2,
    "slices": lambda x, b: x[1:4] * b[::-1] + x[::2],
    "index array": lambda x, b: b[np.array([0, 2, 2, 1, 0])] * x,
    "index by design": lambda x, b: b[(x > 0).astype("int64")],
    "mask": lambda x, b: x[x > 0].sum() * b,
    "two index arrays": lambda x, b: pt.outer(x, b)[[0, 4], [2, 1]],
    "slice and array": lambda x, b: pt.outer(x, b)[1:, [2, 0]],
    "new axis and array": lambda x, b: pt.outer(x, b)[None, [1, 3], :],
    "split arrays": lambda x, b: (pt.outer(x, b)[:, :, None] * x)[[0, 1], :, [3, 2]],
    "set": lambda x, b: pt.set_subtensor(x[1:4], b),
    "set scalar": lambda x, b: pt.set_subtensor(pt.outer(x, b)[:, 1], b[0]),
    "set mask": lambda x, b: pt.set_subtensor(x[x > 0], b[0]),
    "increment repeats": lambda x, b: pt.inc_subtensor(x[[0, 0, 3]], b),
    "stack": lambda x, b: pt.stack([x * b[0], x, pt.zeros_like(x)], axis=-1),
    "concatenate": lambda x, b: pt.concatenate([[0.0], b, x]),
    "matmul": lambda x, b: columns(x) @ b,
    "dot": lambda x, b: pt.dot(b, columns(x).T) + pt.dot(b, b),
    "batched matmul": lambda x, b: pt.stack([columns(x)] * 2) @ pt.outer(b, b),
    "einsum": lambda x, b: pt.einsum("ij,j,ik->ik", columns(x), b, columns(x)),
    "tensordot": lambda x, b: pt.tensordot(columns(x), pt.outer(b, b), 1),
    "cumsum": lambda x, b: pt.cumsum(columns(x) * b, axis=0) + pt.cumprod(b),
    "flat cumsum": lambda x, b: pt.cumsum(columns(x) * b),
    "diff and roll": lambda x, b: pt.diff(x * b[0]) + pt.roll(x * b[1], 2)[1:],
    "reshape": lambda x, b: (columns(x) * b).T.reshape((-1, 3)).ravel(),
    "repeat and tile": lambda x, b: pt.repeat(b, 5) * pt.tile(x, 3),
    "moments": lambda x, b: (x - x.mean()) / x.std() * b.prod() + b.var(),
    "softmax": lambda x, b: pt.special.softmax(columns(x) * b, axis=-1),
    "log softmax": lambda x, b: pt.special.log_softmax(columns(x) * b, axis=0),
    "logsumexp": lambda x, b: pm.math.logsumexp(columns(x) * b, axis=1),
    "logaddexp": lambda x, b: pt.logaddexp(x, b[0]),
    "switch": lambda x, b: pt.switch(x > b[0], b[1] * x, b[2]),
    "untaken branch": lambda x, b: pt.switch(x > 0, pt.sqrt(x * b[0] ** 2), b[1]),
    "clip": lambda x, b: pt.clip(x * b[0], -0.5, b[1] ** 2),
    "links": lambda x, b: pm.math.invprobit(x * b[0]) + pt.sigmoid(b[1]) + pt.softplus(b[2]),
    "special": lambda x, b: pt.gammaln(b**2) + pt.erfcx(b) + pt.arctan2(b, x[0]) + pt.expm1(b),
    "solve": lambda x, b: pt.linalg.solve(covariance(x, b), x),
    "cholesky": lambda x, b: pt.linalg.cholesky(covariance(x, b)) @ x,
    "triangular": lambda x, b: pt.linalg.solve_triangular(covariance(x, b), x, lower=False),
    "inverse": lambda x, b: pt.linalg.inv(covariance(x, b)) * pt.linalg.det(covariance(x, b)),
    "diagonal": lambda x, b: pt.diag(pt.diag(b) + pt.outer(b, b)),
    "spline": spline,
    "scan": carry_over,
    "scan taps": two_taps,
    "scan outputs": two_outputs,
    "scan backwards": lambda x, b: scan(
        lambda u, s: s * b[0] + u, sequences=x, outputs_info=b[1], go_backwards=True
    ),
}
OTHER = {
    "sort": lambda x, b: pt.sort(b) + pt.argsort(b) + pt.argmax(b) + b.max() - b.min(),
    "index by draw": lambda x, b: columns(x)[:, pt.argmax(b)] + x[pt.argsort(b)].sum(),
    "rows by draw": lambda x, b: columns(x)[pt.argsort(b)],
    "broadcast indices": lambda x, b: columns(x)[pt.argsort(b)[:, None], pt.argmax(b)],
    "rounding": lambda x, b: pt.floor(x) + pt.round(x * b[0]) + x // 0.3 + x % 0.7 + pt.sign(x),
    "logic": lambda x, b: ((x > 0) & ~(x > b[0]) | pt.eq(x, 1)) * 2.0,
    "bitwise": lambda x, b: (x * 3).astype("int64") & (b[0] * 3).astype("int64"),
    "interpolation": lambda x, b: pt.interp(x, np.array([-1.0, 0, 1]), b),
    "ifelse": lambda x, b: pytensor.ifelse(b[0] > 0, x * b[1], x + b[2]),
    "positive definite": lambda x, b: pt.linalg.solve(covariance(x, b), x, assume_a="pos"),
    "expm": lambda x, b: pt.linalg.expm(pt.outer(b, b) / 9),
    "as_op": black_box,
}
GRAPHS = SMOOTH | OTHER
X = np.array([0.3, -1.2, 0.8, 1.7, -0.4])
B = np.random.default_rng(0).normal(size=(3, 4))


def interpreted(build, design, draws, dtype="float64"):
    x, b = pt.vector(dtype=dtype), pt.dvector()
    [value] = Program({x: "x", b: "b"}, [build(x, b)])({"x": design[:, None], "b": draws})
    return np.broadcast_to(value, (*value.shape[:-1], draws.shape[1]))


def by_pytensor(build, design, draws):
    x, b = pt.dvector(), pt.dvector()
    function = pytensor.function([x, b], build(x, b), mode=PLAIN, on_unused_input="ignore")
    with np.errstate(all="ignore"):
        return np.stack([function(design, draw) for draw in draws.T], axis=-1)


@pytest.mark.parametrize("name", GRAPHS)
def test_values_match_pytensor(name):
    expected = by_pytensor(GRAPHS[name], X, B)
    np.testing.assert_allclose(interpreted(GRAPHS[name], X, B), expected, atol=1e-10)


@pytest.mark.parametrize("name", [*SMOOTH, "interpolation"])
def test_an_integer_placeholder_holds_a_continuous_design(name):
    expected = interpreted(GRAPHS[name], X, B)
    np.testing.assert_allclose(interpreted(GRAPHS[name], X, B, "int32"), expected, atol=1e-10)


@pytest.mark.parametrize("name", SMOOTH)
def test_derivatives_match_finite_differences(name):
    x, b = pt.dvector(), pt.dvector()
    derivative = Derivative({x: "x", b: "b"}, [SMOOTH[name](x, b)], {"b": b}, [], name)
    directions = np.repeat(np.eye(3), B.shape[1], axis=1)
    [slopes] = derivative({"x": X[:, None], "b": B, ("d", "b"): directions, DIRECTIONS: 3})
    up, down = (interpreted(SMOOTH[name], X, np.tile(B, 3) + h * directions) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(slopes, (up - down) / 2e-6, rtol=1e-5, atol=1e-6)


STABLE = {
    "logsumexp": (lambda v: pt.logsumexp(v, axis=0), lambda v: special.logsumexp(v, axis=0)),
    "kept axis": (
        lambda v: pt.logsumexp(v, keepdims=True),
        lambda v: special.logsumexp(v, 0, keepdims=True),
    ),
    "logaddexp": (lambda v: pt.logaddexp(v, v[0]), lambda v: np.logaddexp(v, v[0])),
    "log1p exp": (lambda v: pt.log1p(pt.exp(v)), lambda v: np.logaddexp(0, v)),
    "log 1 + exp": (lambda v: pt.log(1 + pt.exp(v)), lambda v: np.logaddexp(0, v)),
    "log exp": (lambda v: pt.log(pt.exp(v)), lambda v: v),
    "log sigmoid": (lambda v: pt.log(pt.sigmoid(v)), special.log_expit),
    "log 1 - sigmoid": (lambda v: pt.log(1 - pt.sigmoid(v)), lambda v: special.log_expit(-v)),
    "log1p -sigmoid": (lambda v: pt.log1p(-pt.sigmoid(v)), lambda v: special.log_expit(-v)),
    "log softmax": (
        lambda v: pt.log(pt.special.softmax(v, axis=0)),
        lambda v: special.log_softmax(v, axis=0),
    ),
}


@pytest.mark.parametrize("name", STABLE)
@given(hnp.arrays(float, (3, 4), elements=st.floats(-2000, 2000)))
def test_logs_of_exponentials_survive_large_values(name, draws):
    build, expected = STABLE[name]
    value = interpreted(lambda x, b: build(b), X, draws)
    np.testing.assert_allclose(value, expected(draws), atol=1e-9)


STEPS = [pt.tanh, pt.abs, lambda v: pt.cumsum(v, axis=-1), lambda v: v.T, lambda v: v[::-1]]
STEPS += [lambda v: v - v.mean(0), lambda v: v @ v.T, lambda v: pt.concatenate([v, v[:1]])]
STEPS += [lambda v: pt.set_subtensor(v[0], 1.0), lambda v: v[:, [0, -1]], lambda v: v.max(0) * v]


@given(st.lists(st.sampled_from(STEPS), max_size=4), st.integers(1, 4), st.integers(1, 4))
def test_any_chain_of_operations_matches_pytensor(steps, runs, draws):
    def build(x, b):
        value = pt.outer(x, b)
        for step in steps:
            value = step(value)
        return value

    arguments = (build, X[:runs], B[:, :draws])
    np.testing.assert_allclose(interpreted(*arguments), by_pytensor(*arguments), atol=1e-9)


def test_a_singular_matrix_spoils_only_its_own_draw():
    draws = np.array([[1.0, 0.0], [2.0, 2.0], [4.0, 4.0]])
    value = interpreted(lambda x, b: pt.linalg.solve(pt.diag(b), pt.ones(3)), X, draws)
    np.testing.assert_allclose(value[:, 0], [1, 0.5, 0.25])
    assert not np.isfinite(value[:, 1]).all()


def test_a_black_box_has_no_derivative():
    x, b = pt.dvector(), pt.dvector()
    with pytest.raises(UnsupportedModelError, match="The mean cannot be differentiated"):
        Derivative({x: "x", b: "b"}, [black_box(x, b)], {"b": b}, [], "The mean")
