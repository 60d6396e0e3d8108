"""Compare a fast rule with PyTensor's own evaluation, while a model is being bound.

Like the other checks of a model, it gives True, False, or None if it had nothing to compare. None
is no pass: the check is tried again at the next chance, and is logged if it never runs.
"""

import logging
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.graph.draws import count_draws, take_draws, varies
from pymc_ace.graph.nodes import Node, Variable, is_a, is_array, is_discrete

CHECKED_CALLS = 2  # of each function: one design may hide a fault that another shows
_SINGLE_DRAWS = 6  # that are tried in turn, until PyTensor has an answer for one
_LARGEST_EXPONENT = 12.0  # up to here, the naive log of an exponential keeps ten digits

# The error allowed in a value is the sum of these shares of three sizes.
_OF_VALUE = 1e-6
_OF_LARGEST_INPUT = 1e-13
_OF_LARGEST_OUTPUT = 1e-10
_OF_LARGEST_OUTPUT_IF_MAGNIFIED = 1e-3

log = logging.getLogger("pymc_ace")


@dataclass
class _Record:
    """How often each operation has passed on each kind of argument, and what was skipped."""

    passes: Counter[Hashable] = field(default_factory=Counter)
    failed: set[Hashable] = field(default_factory=set)
    tried: set[str] = field(default_factory=set)
    skipped: dict[str, str] = field(default_factory=dict)  # with the reason


_record: ContextVar[_Record | None] = ContextVar("record", default=None)


@contextmanager
def checking(active: bool = True) -> Iterator[None]:
    """Within this, each function's first calls are checked, and its faulty rules replaced."""
    record = _Record()
    token = _record.set(record if active else None)
    try:
        yield
    finally:
        _record.reset(token)
    for subject, reason in record.skipped.items():
        if subject not in record.tried:
            log.info("%s was not checked: %s.", subject, reason)


def record_verdict(subject: str, verdict: bool | None, reason: str) -> None:
    """Record a check of `subject`, with the `reason` to give if there is no verdict."""
    record = _record.get()
    if record is None:
        return
    if verdict is None:
        record.skipped[subject] = reason
    else:
        record.tried.add(subject)


def retry_with_checked_rules(test: Callable[[], bool | None]) -> bool | None:
    """The verdict of `test`. The rules that only it uses are checked if it does not pass."""
    with checking(False):
        if test():
            return True
    return test()


def is_checking() -> bool:
    return _record.get() is not None


def _as_pytensor_holds(value: Any, variable: Variable) -> Any:
    """PyTensor has no answer for a continuous design in a whole input, so that is rounded."""
    if not (is_array(variable) and is_discrete(variable) and value.dtype.kind == "f"):
        return value
    return value > 0.5 if variable.type.dtype == "bool" else np.rint(np.nan_to_num(value))


def _largest(array: Any) -> float:
    return float(np.abs(array * 1.0)[np.isfinite(array)].max(initial=0))


def _is_close(ours: Any, theirs: Any, rounding: float, of_largest_output: float) -> bool | None:
    if not isinstance(theirs, np.ndarray):
        return True  # a slice or a list, which shows in the operation that takes it
    if ours.shape[:-1] != theirs.shape[:-1]:
        return False
    ours, theirs = np.broadcast_arrays(ours * 1.0, theirs * 1.0)
    is_finite = np.isfinite(theirs)
    if not is_finite.any() and not (ours == theirs).all():
        return None
    allowed = _OF_VALUE * np.abs(theirs) + of_largest_output * _largest(theirs) + rounding
    return bool((np.abs(ours - theirs) <= allowed)[is_finite].all())


def _draws_to_try(count: int) -> Iterator[Array]:
    """The first and the last, and then single ones, as one invalid draw may make PyTensor raise."""
    yield np.unique([0, count - 1])
    if count > 1:
        yield from np.unique(np.linspace(0, count - 1, _SINGLE_DRAWS).astype(int))[:, None]


def _magnifies_rounding(node: Node) -> bool:
    """Ill-conditioned matrices, long loops and single precision all do."""
    is_linear_algebra = "linalg" in type(getattr(node.op, "core_op", node.op)).__module__
    dtypes = {variable.type.dtype for variable in node.outputs if is_array(variable)}
    return is_linear_algebra or is_a(node.op, "Scan") or bool(dtypes & {"float16", "float32"})


def _outputs_match(
    ours: Any, theirs: list[Any], node: Node, arguments: list[Any], used: Sequence[bool]
) -> bool | None:
    largest_input = max((_largest(x) for x in arguments if isinstance(x, np.ndarray)), default=0)
    rounding = _OF_LARGEST_INPUT * largest_input
    share = _OF_LARGEST_OUTPUT_IF_MAGNIFIED if _magnifies_rounding(node) else _OF_LARGEST_OUTPUT
    if type(ours) is not list:
        ours = [ours]
    pairs = compress(zip(ours, theirs, strict=True), used)
    return all_of(_is_close(our, their, rounding, share) for our, their in pairs)


def all_of(verdicts: Iterable[bool | None]) -> bool | None:
    """False if any check fails, and otherwise None if any could not run."""
    combined: bool | None = True
    for verdict in verdicts:
        if verdict is None:
            combined = None
        elif not verdict:
            return False
    return combined


def agrees(
    fast: Callable[..., Any],
    reference: Callable[..., list[Array]],
    node: Node,
    inputs: Sequence[Any],
    is_stable_form: bool,
    used: Sequence[bool],
) -> bool | None:
    """Whether their `used` outputs match on a few draws, where the reference is finite."""
    record = _record.get()
    assert record is not None
    arrays = (x for x in inputs if isinstance(x, np.ndarray))
    signature = (node.op, *((x.shape[:-1], varies(x), x.dtype) for x in arrays))
    # A model's sampler, density and derivatives repeat the same operations many times. A stable
    # form or a scan differs from one use to the next.
    is_trusted = record.passes[signature] >= CHECKED_CALLS and signature not in record.failed
    if is_trusted and not is_stable_form and not is_a(node.op, "Scan"):
        return True

    verdict = None
    reason = "PyTensor gave no finite value"
    for draws in _draws_to_try(count_draws(inputs)):
        arguments = [take_draws(x, draws) if count_draws([x]) > 1 else x for x in inputs]
        if is_stable_form:
            arguments = [np.clip(x, -_LARGEST_EXPONENT, _LARGEST_EXPONENT) for x in arguments]
        else:
            arguments = list(map(_as_pytensor_holds, arguments, node.inputs))
        with checking(False):
            try:
                theirs = reference(*arguments)
            except Exception as error:  # invalid arguments, or shapes for another number of runs
                reason = f"PyTensor raised {error!r}"
                continue
            try:
                ours = fast(*arguments)
            except Exception:
                return False
        verdict = _outputs_match(ours, theirs, node, arguments, used)
        if verdict is not None:
            break
    if verdict is True:
        record.passes[signature] += 1
    elif verdict is False:
        record.failed.add(signature)
    record_verdict(f"The fast rule for {node.op}", verdict, reason)
    return verdict
