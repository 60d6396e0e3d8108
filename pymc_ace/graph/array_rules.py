"""NumPy functions for PyTensor's array operations, on values with a last axis of draws."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pymc_ace import arrays
from pymc_ace.arrays import Array
from pymc_ace.graph import index_rules
from pymc_ace.graph.nodes import Node, RaggedError, class_names, is_a
from pymc_ace.graph.scalar_rules import elementwise

Function = Callable[..., Any]


def _lengths(*values: Array) -> tuple[int, ...]:
    if any((value != value[..., :1]).any() for value in values if value.shape[-1] > 1):
        raise RaggedError(np.vstack([arrays.flatten(x) for x in values if x.shape[-1] > 1]))
    return tuple(int(length) for value in values for length in value[..., 0].ravel())


def _same_draws(values: tuple[Array, ...]) -> list[Array]:
    draws = max(value.shape[-1] for value in values)
    return [
        x if x.shape[-1] == draws else np.broadcast_to(x, (*x.shape[:-1], draws)) for x in values
    ]


def reduced_axes(node: Node) -> tuple[int, ...]:
    axis, ndim = node.op.axis, node.inputs[0].type.ndim
    return (
        tuple(range(ndim))
        if axis is None or not ndim
        else tuple(a % ndim for a in np.atleast_1d(axis))
    )


def _along_axes(function: Function) -> Callable[[Node], Function]:
    def make(node: Node) -> Function:
        axes = reduced_axes(node)
        return lambda x: function(x, axis=axes)

    return make


def _dimshuffle(node: Node) -> Function:
    op, last = node.op, node.inputs[0].type.ndim
    order = (*op.shuffle, *op.drop, last)
    index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
    index_all = (*index, *[0] * len(op.drop))
    return lambda x: x.transpose(order)[index_all]


def _axis_and_rest(node: Node, position: int) -> Callable[..., tuple[int, tuple[Array, ...]]]:
    """The axis is an input in PyTensor 2 and an attribute in PyTensor 3."""
    axis, ndim = getattr(node.op, "axis", None), node.outputs[0].type.ndim
    if axis is not None:
        return lambda *xs: (axis % ndim, xs)
    return lambda *xs: (xs[position].item() % ndim, xs[:position] + xs[position + 1 :])


def _with_axis(position: int, function: Function) -> Callable[[Node], Function]:
    def make(node: Node) -> Function:
        separate = _axis_and_rest(node, position)

        def apply(*inputs: Array) -> Any:
            axis, rest = separate(*inputs)
            return function(axis, *rest)

        return apply

    return make


def _cumulative(node: Node) -> Function:
    function, axis = np.cumsum if node.op.mode == "add" else np.cumprod, node.op.axis
    if axis is None:
        return lambda x: function(arrays.flatten(x), axis=0)
    axis %= node.inputs[0].type.ndim
    return lambda x: function(x, axis=axis)


def _check(x: Array, *conditions: Array) -> Array:
    """A failed check marks its draw as invalid, and leaves the other draws alone."""
    for condition in conditions:
        if not condition.all():
            x = np.where(condition, x, np.nan)
    return x


def _as_matrices(function: Function, left_is_vector: bool, right_is_vector: bool) -> Function:
    def apply(a: Array, b: Array) -> Array:
        result = function(
            a[..., None, :, :] if left_is_vector else a, b[..., None, :] if right_is_vector else b
        )
        if right_is_vector:
            return result[..., 0, 0, :] if left_is_vector else result[..., 0, :]
        return result[..., 0, :, :] if left_is_vector else result

    return apply


def _stacked(function: Function) -> Function:
    """Adapt a LAPACK routine, which wants the matrices last."""
    return lambda *xs: np.moveaxis(function(*(np.moveaxis(x, -1, 0) for x in xs)), 0, -1)


def _solve(a: Array, b: Array) -> Array:
    try:
        return np.linalg.solve(a, b)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(a)[0] == 0)[..., None, None]
        return np.linalg.solve(np.where(singular, np.nan, a), b)


def _linear_algebra(node: Node) -> Function | None:
    op = getattr(node.op, "core_op", node.op)
    if is_a(op, "Dot", "StructuredDot", "TrueDot"):  # sparse matrices are held dense
        vectors = [op is node.op and x.type.ndim == 1 for x in node.inputs]
        return _as_matrices(arrays.matmul, *vectors)
    if is_a(op, "Cholesky"):
        if op.lower:
            return arrays.cholesky
        return lambda a: arrays.transpose(arrays.cholesky(arrays.transpose(a)))
    if is_a(op, "SolveTriangular") and not op.unit_diagonal:
        solve = arrays.solve_lower if op.lower else arrays.solve_upper
        return _as_matrices(solve, False, op.b_ndim == 1)
    if is_a(op, "Solve"):
        return _as_matrices(_stacked(_solve), False, op.b_ndim == 1)
    if is_a(op, "MatrixInverse"):
        return _stacked(lambda a: _solve(a, np.eye(a.shape[-1])))
    if is_a(op, "Expm"):
        return arrays.expm
    if is_a(op, "Det"):
        return _stacked(np.linalg.det)
    return None


def _extract_diagonal(node: Node) -> Function:
    where = node.op.offset, node.op.axis1, node.op.axis2
    return lambda x: x.diagonal(*where).swapaxes(-1, -2)


def _argmax(node: Node) -> Function | None:
    axes = reduced_axes(node)
    return (lambda x: x.argmax(axes[0])) if len(axes) == 1 else None


def _shape_entry(node: Node) -> Function:
    axis = node.op.i
    return lambda x: np.array([x.shape[axis]])


def _if_else(condition: Array, *branches: Array) -> list[Array]:
    half = len(branches) // 2
    if condition.size == 1:
        return list(branches[:half] if condition.item() else branches[half:])
    return [np.where(condition, a, b) for a, b in zip(branches, branches[half:], strict=False)]


def _make_slice(*parts: Array | None) -> slice:
    return slice(*(None if part is None else _lengths(part)[0] for part in parts))


def _choose(node: Node) -> Function:
    mode = node.op.mode
    return lambda index, choices: np.choose(index_rules.whole(index), choices, mode=mode)


def _searchsorted(node: Node) -> Function | None:
    """Also for a stack of grids, each with its own value."""
    side = getattr(node.op, "core_op", node.op).side
    stacked = is_a(node.op, "Blockwise")
    if len(node.inputs) > 2 or (stacked and node.op.inputs_sig[1]):
        return None

    def search(grid: Array, x: Array) -> Array:
        if grid.size == grid.shape[-2]:
            return np.searchsorted(grid.ravel(), x, side)
        return (np.less if side == "left" else np.less_equal)(grid, x[..., None, :]).sum(-2)

    return search


def _convolve(signal: Array, kernel: Array, full: Array) -> Array:
    """A sum of shifted copies of the longer one."""
    if signal.shape[-2] < kernel.shape[-2]:
        signal, kernel = kernel, signal
    width = kernel.shape[-2]
    if full.all():
        signal = np.pad(signal, [(0, 0)] * (signal.ndim - 2) + [(width - 1, width - 1), (0, 0)])
    windows = np.lib.stride_tricks.sliding_window_view(signal, width, -2)[..., ::-1]
    if signal.shape[-1] == 1:
        return np.ascontiguousarray(windows[..., 0, :]) @ kernel
    return np.einsum("...tdk,...kd->...td", windows, kernel)


def _blockwise(node: Node) -> Function | None:
    core = node.op.core_op
    if is_a(core, "SearchsortedOp"):
        return _searchsorted(node)
    if is_a(core, "Convolve1d"):
        return _convolve
    if is_a(core, "Subtensor") and [len(axes) for axes in node.op.inputs_sig] == [1, 0]:
        return None if node.op.outputs_sig[0] else index_rules.entry_of_each
    return _linear_algebra(node)


def _plain(function: Function) -> Callable[[Node], Function]:
    return lambda node: function


_RULES: dict[str, Callable[[Node], Function | None]] = {
    "Elemwise": elementwise,
    "ScalarOp": elementwise,
    "DimShuffle": _dimshuffle,
    "Sum": _along_axes(np.add.reduce),
    "Prod": _along_axes(np.prod),
    "Max": _along_axes(np.max),
    "Min": _along_axes(np.min),
    "All": _along_axes(np.all),
    "Any": _along_axes(np.any),
    "Softmax": _along_axes(special.softmax),
    "LogSoftmax": _along_axes(special.log_softmax),
    "LogSumExp": _along_axes(special.logsumexp),
    "LogAddExp": _plain(lambda *xs: np.logaddexp.reduce(np.broadcast_arrays(*xs))),
    "Argmax": _argmax,
    "CumOp": _cumulative,
    "Shape": _plain(lambda x: np.array(x.shape[:-1], dtype=np.int64)[:, None]),
    "Shape_i": _shape_entry,
    "Reshape": _plain(lambda x, shape: x.reshape(*_lengths(shape), x.shape[-1])),
    "Alloc": _plain(lambda x, *shape: np.broadcast_to(x, (*_lengths(*shape), x.shape[-1]))),
    "AllocEmpty": _plain(lambda *shape: np.zeros((*_lengths(*shape), 1))),
    "MakeVector": _plain(lambda *xs: np.array(_same_draws(xs)) if xs else np.zeros((0, 1), int)),
    "Eye": _plain(
        lambda n, m, k: np.eye(_lengths(n)[0], _lengths(m)[0], _lengths(k)[0])[..., None]
    ),
    "Join": _with_axis(0, lambda axis, *xs: np.concatenate(_same_draws(xs), axis)),
    "Split": _with_axis(1, lambda axis, x, n: np.split(x, np.cumsum(_lengths(n))[:-1], axis)),
    "SortOp": _with_axis(1, lambda axis, x: np.sort(x, axis)),
    "ArgSortOp": _with_axis(1, lambda axis, x: np.argsort(x, axis)),
    "MakeList": _plain(lambda *xs: xs),
    "Choose": _choose,
    "Blockwise": _blockwise,
    "Convolve1d": _plain(_convolve),
    "SearchsortedOp": _searchsorted,
    "ExtractDiag": _extract_diagonal,
    "IfElse": _plain(_if_else),
    "MakeSlice": _plain(_make_slice),
    "CheckAndRaise": _plain(_check),
    **dict.fromkeys(
        [
            *("SpecifyShape", "ScalarFromTensor", "TensorFromScalar", "ViewOp", "DeepCopyOp"),
            *("DenseFromSparse", "SparseFromDense"),
        ],
        _plain(lambda x, *_: x),
    ),
    **dict.fromkeys(
        ["Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"], index_rules.subtensor
    ),
    **dict.fromkeys(
        ["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], index_rules.inc_subtensor
    ),
}


def rule(node: Node) -> Function | None:
    for name in class_names(node.op):
        if name in _RULES:
            return _RULES[name](node)
    return _linear_algebra(node)
