"""Indexing, for arrays with a last axis of draws."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant

from pymc_ace.arrays import Array
from pymc_ace.graph.draws import varies
from pymc_ace.graph.nodes import Node, RaggedError, is_a, is_array


def whole(x: Array) -> Array:
    """`x` as integers. Design inputs are fed as floats, also where they serve as indices."""
    if x.dtype.kind != "f":
        return x
    if not np.array_equal(x, np.round(x)):
        raise IndexError(
            "an index is not a whole number; give an input that indexes ace.Levels([0, 1, ...])"
        )
    return x.astype(np.int64)


def _next_index(values: Iterator[Any]) -> Any:
    """The next value, without its axis of draws."""
    value = next(values)
    return whole(value[..., 0])[()] if isinstance(value, np.ndarray) else value


def _fill_in(template: Any, values: Iterator[Any]) -> Any:
    """An entry of PyTensor's `idx_list`, with the next `values` in place of its placeholders."""
    if not isinstance(template, slice):
        return _next_index(values)
    parts = (template.start, template.stop, template.step)
    return slice(*(None if part is None else int(_next_index(values)) for part in parts))


def _index_builder(node: Node) -> Callable[[Any], tuple[Any, ...]]:
    """The function from the values of the node's index inputs to a NumPy index."""
    templates = getattr(node.op, "idx_list", None)
    if is_a(node.op, "AdvancedSubtensor1", "AdvancedIncSubtensor1"):
        templates = None

    def build(values: Any) -> tuple[Any, ...]:
        remaining = iter(values)
        if templates:
            return tuple(_fill_in(template, remaining) for template in templates)
        return tuple(_next_index(remaining) for _ in values)

    n_arrays = 2 if hasattr(node.op, "set_instead_of_inc") else 1  # x[i] = y has two, x[i] one
    indices = node.inputs[n_arrays:]
    # Only scalars are built once. An array may have an entry for each run, and follow the runs.
    if all(isinstance(i, Constant) and np.ndim(i.data) == 0 for i in indices):
        fixed = build([np.asarray(i.data)[..., None] if is_array(i) else i.data for i in indices])
        return lambda values: fixed
    return build


def _label_columns(keys: Array) -> Array:
    if len(keys) == 1:  # far quicker without `axis`
        return np.unique(keys[0], return_inverse=True)[1]
    return np.unique(keys, axis=1, return_inverse=True)[1].ravel()


def _at_draws(values: Sequence[Any], draws: Array) -> list[Any]:
    return [x[..., draws] if varies(x) else x for x in values]


def _by_distinct_index(function: Callable[..., Array], n_arrays: int) -> Callable[..., Array]:
    """Extend `function(*arrays, *indices)` to indices that differ between draws.

    A model indicator is one. Each set of draws that have the same indices gets a call of its own.
    """

    def apply(*inputs: Any) -> Array:
        indices = inputs[n_arrays:]
        varying = [index for index in indices if varies(index)]
        if not varying:
            return function(*inputs)
        keys = np.vstack([index.reshape(-1, index.shape[-1]) for index in varying])
        labels = _label_columns(keys)
        result = None
        for label in range(labels.max() + 1):
            draws = np.flatnonzero(labels == label)
            part = function(*_at_draws(inputs[:n_arrays], draws), *_at_draws(indices, draws[:1]))
            if result is None:
                result = np.empty((*part.shape[:-1], len(labels)), part.dtype)
            if part.shape[:-1] != result.shape[:-1]:
                raise RaggedError(keys)
            result[..., draws] = part
        assert result is not None
        return result

    return apply


def subtensor(node: Node) -> Callable[..., Array]:
    """The rule for `x[indices]`."""
    build = _index_builder(node)
    general = _by_distinct_index(lambda x, *indices: x[build(indices)], n_arrays=1)
    templates = getattr(node.op, "idx_list", None) or ()
    if is_a(node.op, "Subtensor") or any(isinstance(t, slice) for t in templates):
        return general

    def gather(x: Array, *indices: Any) -> Array:
        """With an array of positions for every axis, all draws can be looked up at once."""
        are_positions = all(isinstance(i, np.ndarray) and i.dtype != bool for i in indices)
        if are_positions and len(indices) == x.ndim - 1 and any(map(varies, indices)):
            positions = [whole(np.nan_to_num(index)) for index in indices]
            return x[(*positions, np.arange(x.shape[-1]))]
        return general(x, *indices)

    return gather


def entry_of_each(vectors: Array, index: Array) -> Array:
    """One entry of each vector in a stack, as `pt.interp` takes them."""
    index = whole(np.nan_to_num(index))
    if index.shape[-1] == 1 and vectors.size == vectors.shape[-2] * vectors.shape[-1]:
        return vectors.reshape(vectors.shape[-2:])[index[..., 0]]
    return np.take_along_axis(vectors, index[..., None, :], -2)[..., 0, :]


def inc_subtensor(node: Node) -> Callable[..., Array]:
    """The rule for a copy of x after `x[indices] = y`, or after `x[indices] += y`."""
    build = _index_builder(node)
    replaces = node.op.set_instead_of_inc
    # Whether an entry that is indexed twice gets both increments.
    accumulates = not is_a(node.op, "IncSubtensor") and not getattr(node.op, "ignore_duplicates", 0)

    def update(x: Array, y: Array, *indices: Any) -> Array:
        result = np.empty((*x.shape[:-1], max(x.shape[-1], y.shape[-1])), np.result_type(x, y))
        result[...] = x
        if replaces:
            result[build(indices)] = y
        elif accumulates:
            np.add.at(result, build(indices), y)
        else:
            result[build(indices)] += y
        return result

    return _by_distinct_index(update, n_arrays=2)
