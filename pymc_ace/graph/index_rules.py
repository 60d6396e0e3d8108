"""Indexing, for arrays with a last axis of draws."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant

from pymc_ace.arrays import Array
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


def _entry(template: Any, values: Iterator[Any]) -> Any:
    if isinstance(template, slice):
        parts = (template.start, template.stop, template.step)
        return slice(*(None if part is None else int(_entry(0, values)) for part in parts))
    value = next(values)
    return whole(value[..., 0])[()] if isinstance(value, np.ndarray) else value


def _index_builder(node: Node) -> Callable[[Any], tuple[Any, ...]]:
    templates = getattr(node.op, "idx_list", None)
    if is_a(node.op, "AdvancedSubtensor1", "AdvancedIncSubtensor1"):
        templates = None

    def build(values: Any) -> tuple[Any, ...]:
        remaining = iter(values)
        return tuple(_entry(t, remaining) for t in templates or [0] * len(values))

    indices = node.inputs[2 if hasattr(node.op, "set_instead_of_inc") else 1 :]
    # An array index may have one entry for each run, and be replaced along with the runs.
    if all(isinstance(i, Constant) and np.ndim(i.data) == 0 for i in indices):
        fixed = build([np.asarray(i.data)[..., None] if is_array(i) else i.data for i in indices])
        return lambda values: fixed
    return build


def _by_distinct_index(function: Callable[..., Array], n_arrays: int) -> Callable[..., Array]:
    """Extend `function` to indices that differ between draws, such as a model indicator."""

    def apply(*inputs: Any) -> Array:
        varying = [x for x in inputs[n_arrays:] if isinstance(x, np.ndarray) and x.shape[-1] > 1]
        if not varying:
            return function(*inputs)
        keys = np.vstack([x.reshape(-1, x.shape[-1]) for x in varying])
        if len(keys) == 1:
            groups = np.unique(keys[0], return_inverse=True)[1]
        else:
            groups = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
        result = None
        for group in range(groups.max() + 1):
            draws = np.flatnonzero(groups == group)
            part = function(
                *(
                    x[..., draws if i < n_arrays else draws[:1]]
                    if isinstance(x, np.ndarray) and x.shape[-1] > 1
                    else x
                    for i, x in enumerate(inputs)
                )
            )
            if result is None:
                result = np.empty((*part.shape[:-1], len(groups)), part.dtype)
            if part.shape[:-1] != result.shape[:-1]:
                raise RaggedError(keys)
            result[..., draws] = part
        assert result is not None
        return result

    return apply


def subtensor(node: Node) -> Callable[..., Array]:
    build = _index_builder(node)
    by_group = _by_distinct_index(lambda x, *indices: x[build(indices)], 1)
    templates = getattr(node.op, "idx_list", None) or ()
    if is_a(node.op, "Subtensor") or any(isinstance(t, slice) for t in templates):
        return by_group

    def gather(x: Array, *indices: Any) -> Array:
        arrays = all(isinstance(i, np.ndarray) and i.dtype != bool for i in indices)
        if not arrays or len(indices) != x.ndim - 1 or all(i.shape[-1] == 1 for i in indices):
            return by_group(x, *indices)
        return x[(*(whole(np.nan_to_num(i)) for i in indices), np.arange(x.shape[-1]))]

    return gather


def entry_of_each(vectors: Array, index: Array) -> Array:
    """One entry of each vector in a stack, as `pt.interp` takes them."""
    index = whole(np.nan_to_num(index))
    if index.shape[-1] == 1 and vectors.size == vectors.shape[-2] * vectors.shape[-1]:
        return vectors.reshape(vectors.shape[-2:])[index[..., 0]]
    return np.take_along_axis(vectors, index[..., None, :], -2)[..., 0, :]


def inc_subtensor(node: Node) -> Callable[..., Array]:
    build, replaces = _index_builder(node), node.op.set_instead_of_inc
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

    return _by_distinct_index(update, 2)
