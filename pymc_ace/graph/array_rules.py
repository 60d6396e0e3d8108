"""NumPy functions for PyTensor's array operations, on values with a last axis of draws.

A rule takes a node, and gives its function of the inputs' values. It gives None for a case that it
does not cover, which then runs one draw at a time.
"""

from collections.abc import Callable
from functools import partial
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
    """The whole numbers in `values`, as for a shape. All draws must agree on them."""
    if any((value != value[..., :1]).any() for value in values if value.shape[-1] > 1):
        raise RaggedError(np.vstack([arrays.flatten(x) for x in values if x.shape[-1] > 1]))
    return tuple(int(length) for value in values for length in value[..., 0].ravel())


def _same_draws(values: tuple[Array, ...]) -> list[Array]:
    draws = max(value.shape[-1] for value in values)
    return [
        x if x.shape[-1] == draws else np.broadcast_to(x, (*x.shape[:-1], draws)) for x in values
    ]


def reduced_axes(node: Node) -> tuple[int, ...]:
    """Counted from the front, as a negative axis would be off by the axis of draws."""
    ndim = node.inputs[0].type.ndim
    if node.op.axis is None or ndim == 0:
        return tuple(range(ndim))
    return tuple(axis % ndim for axis in np.atleast_1d(node.op.axis))


def _along_axes(function: Function) -> Callable[[Node], Function]:
    def make(node: Node) -> Function:
        axes = reduced_axes(node)
        return lambda x: function(x, axis=axes)

    return make


def _dimshuffle(node: Node) -> Function:
    op = node.op
    draws_axis = node.inputs[0].type.ndim
    order = (*op.shuffle, *op.drop, draws_axis)
    kept_or_new = [None if axis == "x" else slice(None) for axis in op.new_order]
    dropped = [0 for _ in op.drop]
    index = (*kept_or_new, *dropped)
    return lambda x: x.transpose(order)[index]


def _with_axis(position: int, function: Function) -> Callable[[Node], Function]:
    """The rule for `function(axis, *other_inputs)`.

    The axis is an attribute in PyTensor 3, and in PyTensor 2 the input at `position`.
    """

    def make(node: Node) -> Function:
        ndim = node.outputs[0].type.ndim
        axis = getattr(node.op, "axis", None)
        if axis is not None:
            return partial(function, axis % ndim)

        def apply(*inputs: Array) -> Any:
            others = inputs[:position] + inputs[position + 1 :]
            return function(inputs[position].item() % ndim, *others)

        return apply

    return make


def _cumulative(node: Node) -> Function:
    function = np.cumsum if node.op.mode == "add" else np.cumprod
    axis = node.op.axis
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


def _as_matrices(function: Function, *, left_is_vector: bool, right_is_vector: bool) -> Function:
    """Extend a function of two matrices to a row vector on the left, or a column on the right."""

    def apply(a: Array, b: Array) -> Array:
        if left_is_vector:
            a = a[..., None, :, :]
        if right_is_vector:
            b = b[..., None, :]
        result = function(a, b)
        if left_is_vector and right_is_vector:
            return result[..., 0, 0, :]
        if left_is_vector:
            return result[..., 0, :, :]
        if right_is_vector:
            return result[..., 0, :]
        return result

    return apply


def _stacked(function: Function) -> Function:
    """Adapt a LAPACK routine, which wants the matrices last."""
    return lambda *xs: np.moveaxis(function(*(np.moveaxis(x, -1, 0) for x in xs)), 0, -1)


def _solve(a: Array, b: Array) -> Array:
    """NaN for a singular matrix, which leaves the other draws alone."""
    try:
        return np.linalg.solve(a, b)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(a)[0] == 0)[..., None, None]
        return np.linalg.solve(np.where(singular, np.nan, a), b)


def _linear_algebra(node: Node) -> Function | None:
    op = getattr(node.op, "core_op", node.op)
    if is_a(op, "Dot", "StructuredDot", "TrueDot"):  # sparse matrices are held dense
        left, right = (op is node.op and x.type.ndim == 1 for x in node.inputs)
        return _as_matrices(arrays.matmul, left_is_vector=left, right_is_vector=right)
    if is_a(op, "Cholesky"):
        if op.lower:
            return arrays.cholesky
        return lambda a: arrays.transpose(arrays.cholesky(arrays.transpose(a)))
    if is_a(op, "SolveTriangular") and not op.unit_diagonal:
        solve = arrays.solve_lower if op.lower else arrays.solve_upper
        return _as_matrices(solve, left_is_vector=False, right_is_vector=op.b_ndim == 1)
    if is_a(op, "Solve"):
        return _as_matrices(_stacked(_solve), left_is_vector=False, right_is_vector=op.b_ndim == 1)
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
    n_outputs = len(branches) // 2
    if_true = branches[:n_outputs]
    if_false = branches[n_outputs:]
    if condition.size == 1:
        return list(if_true if condition.item() else if_false)
    return [np.where(condition, a, b) for a, b in zip(if_true, if_false, strict=True)]


def _make_slice(*parts: Array | None) -> slice:
    return slice(*(None if part is None else _lengths(part)[0] for part in parts))


def _choose(node: Node) -> Function:
    mode = node.op.mode
    return lambda index, choices: np.choose(index_rules.whole(index), choices, mode=mode)


def _searchsorted(node: Node) -> Function | None:
    """Also for a stack of grids, each with its own value."""
    side = getattr(node.op, "core_op", node.op).side
    has_sorter = len(node.inputs) > 2
    seeks_vectors = is_a(node.op, "Blockwise") and node.op.inputs_sig[1]
    if has_sorter or seeks_vectors:
        return None

    def search(grid: Array, x: Array) -> Array:
        if grid.size == grid.shape[-2]:
            return np.searchsorted(grid.ravel(), x, side)
        precedes = np.less if side == "left" else np.less_equal
        return precedes(grid, x[..., None, :]).sum(-2)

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
    """The rule for an operation whose function is the same for every node."""
    return lambda node: function


def _unchanged(node: Node) -> Function:
    return lambda x, *_: x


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
    "Subtensor": index_rules.subtensor,
    "AdvancedSubtensor": index_rules.subtensor,
    "AdvancedSubtensor1": index_rules.subtensor,
    "IncSubtensor": index_rules.inc_subtensor,
    "AdvancedIncSubtensor": index_rules.inc_subtensor,
    "AdvancedIncSubtensor1": index_rules.inc_subtensor,
    "SpecifyShape": _unchanged,
    "ScalarFromTensor": _unchanged,
    "TensorFromScalar": _unchanged,
    "ViewOp": _unchanged,
    "DeepCopyOp": _unchanged,
    "DenseFromSparse": _unchanged,
    "SparseFromDense": _unchanged,
}


def rule(node: Node) -> Function | None:
    """The node's function, by the rule for the nearest of its classes. None without one."""
    for name in class_names(node.op):
        if name in _RULES:
            return _RULES[name](node)
    return _linear_algebra(node)
