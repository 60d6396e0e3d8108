"""Compare a fast rule with PyTensor's own evaluation, while a model is being bound."""

import logging
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import compress
from typing import Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.graph.draws import count_draws, take_draws
from pymc_ace.graph.nodes import Node, Variable, is_a, is_array, is_discrete

CHECKED_CALLS = 2  # of each function: one design may hide a fault that another shows
_MODERATE = 12.0  # up to here, the naive log of an exponential keeps ten digits

log = logging.getLogger("pymc_ace")
# While checking: how often each operation has passed on arguments of each kind.
_passes: ContextVar[dict[Hashable, float] | None] = ContextVar("passes", default=None)


@contextmanager
def checking(active: bool = True) -> Iterator[None]:
    """Within this, each function's first calls are checked, and its faulty rules replaced."""
    token = _passes.set(defaultdict(float) if active else None)
    try:
        yield
    finally:
        _passes.reset(token)


def passes_anyway(test: Callable[[], bool]) -> bool:
    """Whether `test` holds. The rules that only it uses are checked if it does not."""
    with checking(False):
        if test():
            return True
    return test()


def is_checking() -> bool:
    return _passes.get() is not None


def _as_pytensor_holds(value: Any, variable: Variable) -> Any:
    """PyTensor has no answer for a continuous design in a whole input, so that is rounded."""
    if not (is_array(variable) and is_discrete(variable) and value.dtype.kind == "f"):
        return value
    return value > 0.5 if variable.type.dtype == "bool" else np.rint(np.nan_to_num(value))


def _largest(array: Any) -> float:
    return float(np.abs(array * 1.0)[np.isfinite(array)].max(initial=0))


def _close(ours: Any, theirs: Any, rounding: float, of_largest: float) -> bool:
    if not isinstance(theirs, np.ndarray):
        return True  # a slice or a list, which shows in the operation that takes it
    if ours.shape[:-1] != theirs.shape[:-1]:
        return False
    ours, theirs = np.broadcast_arrays(ours * 1.0, theirs * 1.0)
    allowed = 1e-6 * np.abs(theirs) + of_largest * _largest(theirs) + rounding
    return bool((np.abs(ours - theirs) <= allowed)[np.isfinite(theirs)].all())


def agrees(
    fast: Callable[..., Any],
    reference: Callable[..., list[Array]],
    node: Node,
    inputs: Sequence[Any],
    is_stable_form: bool,
    used: Sequence[bool],
) -> bool:
    """Whether their `used` outputs match on a few draws, where the reference is finite."""
    passes, count = _passes.get(), count_draws(inputs)
    arrays = (x for x in inputs if isinstance(x, np.ndarray))
    kind = (node.op, *((x.shape[:-1], x.shape[-1] > 1, x.dtype) for x in arrays))
    assert passes is not None
    # A model's sampler, density and derivatives repeat the same operations many times.
    if passes[kind] >= CHECKED_CALLS and not is_stable_form and not is_a(node.op, "Scan"):
        return True
    draws = np.unique([0, count - 1])
    few = [take_draws(x, draws) if count_draws([x]) > 1 else x for x in inputs]
    if is_stable_form:
        few = [np.clip(x, -_MODERATE, _MODERATE) for x in few]
    else:
        few = list(map(_as_pytensor_holds, few, node.inputs))
    with checking(False):
        try:
            theirs = reference(*few)
        except Exception as error:  # invalid arguments, or shapes for another number of runs
            log.debug("PyTensor could not evaluate %s: %r", node.op, error)
            return True
        try:
            ours = fast(*few)
        except Exception:
            return False
    rounding = 1e-13 * max((_largest(x) for x in few if isinstance(x, np.ndarray)), default=0)
    kinds = {variable.type.dtype for variable in node.outputs if is_array(variable)}
    # Ill-conditioned matrices, long loops and single precision all magnify rounding.
    magnified = "linalg" in type(getattr(node.op, "core_op", node.op)).__module__
    magnified |= is_a(node.op, "Scan") or not kinds.isdisjoint({"float16", "float32"})
    pairs = compress(zip(ours if type(ours) is list else [ours], theirs, strict=True), used)
    sound = all(_close(*pair, rounding, 1e-3 if magnified else 1e-10) for pair in pairs)
    passes[kind] += 1 if sound else -np.inf
    return sound
