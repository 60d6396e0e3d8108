"""Run a PyTensor graph on many draws at once with NumPy, without compiling it.

Every value carries one more axis than its variable declares, at the end. Its length is the number
of draws, or 1 for a value that all draws share. Declared shapes and integer types are not enforced,
so one graph serves any number of runs, and an integer placeholder can hold a continuous design.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.model import array_rules, random_rules, truncation
from pymc_ace.model.graphs import Node, Variable, is_a, is_array, is_random, uses, value_sources
from pymc_ace.model.noise import Noise
from pymc_ace.model.scan import run_scan
from pymc_ace.model.stable_rules import stable_form

Values = dict[Hashable, Any]
# A function, the slots that it reads and writes, and whether it takes noise.
Step = tuple[Callable[..., Any], list[int], list[int], bool]


def shared_by_all(value: Any) -> Array:
    """`value` in double precision, with the axis of draws added."""
    array = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
    wide = {"f": np.float64, "i": np.int64, "u": np.int64}.get(array.dtype.kind, array.dtype)
    return array.astype(wide)[..., None]


def _stored_value(variable: Variable) -> Any:
    if "Random" in type(variable.type).__name__:
        return None
    if isinstance(variable, Constant):
        value = variable.data
    elif hasattr(variable, "get_value"):
        value = variable.get_value()
    else:
        raise UnsupportedModelError(
            f"The model uses the symbolic input {variable}, which has no value. Make it a pm.Data."
        )
    return shared_by_all(value) if is_array(variable) else value


_MERGED = ("Elemwise", "DimShuffle", "Subtensor", "Shape", "Dot", "MakeVector", "ScalarFromTensor")


def _finite_log(x: Array) -> Array:
    return np.log(np.where(x > 0, x, np.nan))


class Program:
    """The function from `inputs`, which may cut the graph anywhere, to `outputs`.

    Parameters
    ----------
    inputs
        Maps variables to the keys under which a call finds their values.
    outputs
        The variables to compute.
    settings
        The keys of design inputs. The log of a zero setting is invalid, where -inf could pass
        through a link function as a probability of exactly 0 or 1.
    """

    def __init__(
        self,
        inputs: Mapping[Variable, Hashable],
        outputs: Sequence[Variable],
        settings: Collection[Hashable] = (),
    ) -> None:
        self._start: list[Any] = []
        self._feeds: list[tuple[int, Hashable]] = []
        self._steps: list[Step] = []
        slots: dict[Variable, int] = {}
        known: set[int] = set()
        done: dict[Hashable, list[int]] = {}

        def slot(variable: Variable, computed: bool = False) -> int:
            if variable not in slots:
                slots[variable] = len(self._start)
                self._start.append(None)
                if variable in inputs and not computed:
                    self._feeds.append((slots[variable], inputs[variable]))
                elif not computed:
                    self._start[-1] = _stored_value(variable)
                    known.add(slots[variable])
            return slots[variable]

        for node in toposort(outputs, blockers=list(inputs)):
            function, noisy = _rule(node)
            read = node.inputs
            if form := stable_form(node, inputs):
                function, read = form
            elif settings and is_a(getattr(node.op, "scalar_op", None), "Log"):
                keys = {inputs[v] for v in value_sources(node.inputs, inputs) if v in inputs}
                if keys and keys <= set(settings):
                    function = _finite_log
            reads = [slot(variable) for variable in read]
            # Derivative graphs repeat whole subexpressions, which are worked out only once.
            same = (
                node.op,
                node.outputs[0].type,
                *(_identity(i, known, self._start) for i in reads),
            )
            mergeable = is_a(node.op, *_MERGED) and not form and node.outputs[0] not in inputs
            if mergeable and same in done:
                slots.update(zip(node.outputs, done[same], strict=True))
                continue
            writes = [slot(object() if v in inputs else v, True) for v in node.outputs]
            if mergeable:
                done[same] = writes
            step = (function, reads, writes, noisy)
            if not noisy and known.issuperset(reads):
                _run([step], self._start, None)
                known.update(writes)
            else:
                self._steps.append(step)
        self._outputs = [slot(variable) for variable in outputs]
        self._steps = _needed(self._steps, self._outputs)
        self.n_steps = len(self._steps)
        self.is_random = any(noisy for *_, noisy in self._steps)

    def __call__(self, values: Mapping[Hashable, Any], noise: Noise | None = None) -> list[Array]:
        slots = self._start.copy()
        for index, key in self._feeds:
            slots[index] = values[key]
        _run(self._steps, slots, noise)
        return [slots[index] for index in self._outputs]


def _identity(index: int, known: set[int], values: list[Any]) -> Hashable:
    """What tells one input from another: a small constant's value, or else its slot."""
    value = values[index]
    if index in known and isinstance(value, np.ndarray) and value.size == 1:
        return value.shape, value.dtype.kind, value.item()
    return index


def _needed(steps: list[Step], outputs: list[int]) -> list[Step]:
    """The steps without those that a stable form has bypassed."""
    wanted, kept = set(outputs), []
    for step in reversed(steps):
        _, reads, writes, _ = step
        if not wanted.isdisjoint(writes):
            wanted.update(reads)
            kept.append(step)
    return kept[::-1]


def _run(steps: Iterable[Step], slots: list[Any], noise: Noise | None) -> None:
    with np.errstate(all="ignore"):
        for function, reads, writes, noisy in steps:
            arguments = [slots[index] for index in reads]
            result = function(noise or Noise(), *arguments) if noisy else function(*arguments)
            if type(result) is list:
                for index, value in zip(writes, result, strict=True):
                    slots[index] = value
            else:
                slots[writes[0]] = result


def _call_inner(program: Program, noise: Noise | None, *arguments: Any) -> list[Array]:
    return program(dict(enumerate(arguments)), noise)


def _rule(node: Node) -> tuple[Callable[..., Any], bool]:
    """The array function of a node, and whether it takes a source of noise first."""
    op = node.op
    sampler = random_rules.sampler(node) if is_random(op) else None
    if sampler is not None:
        return sampler, True
    function = array_rules.rule(node)
    if function is not None:
        return function, False
    if not is_a(op, "OpFromGraph", "Scan"):
        return array_rules.draw_by_draw(node), False

    if is_a(op, "TruncatedRV") and uses(op.inner_outputs, "Scan"):
        arguments, outputs = truncation.cdf_graphs(node)
        logcdf = Program({v: i for i, v in enumerate(arguments)}, outputs)
        return truncation.by_bisection(node, partial(_call_inner, logcdf, None)), True

    inner = Program({v: i for i, v in enumerate(op.inner_inputs)}, list(op.inner_outputs))
    function = partial(_call_inner, inner)
    if is_a(op, "Scan"):
        if op.info.as_while:
            raise UnsupportedModelError(
                "The model has a scan that stops on a condition (`until`). Give it a fixed "
                "number of steps."
            )
        function = partial(run_scan, op.info, function)
    return (function, True) if inner.is_random else (partial(function, None), False)
