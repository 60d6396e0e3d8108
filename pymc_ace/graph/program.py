"""Run a PyTensor graph on many draws at once with NumPy, without compiling it.

Every value carries one more axis than its variable declares, at the end. Its length is the number
of draws, or 1 for a value that all draws share. Declared shapes and integer types are not enforced,
so one graph serves any number of runs, and an integer placeholder can hold a continuous design.
"""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph import array_rules, nodes, ode, random_rules, truncation
from pymc_ace.graph.agreement import CHECKED_CALLS, agrees, is_checking, log
from pymc_ace.graph.by_draw import draw_by_draw
from pymc_ace.graph.draws import count_draws
from pymc_ace.graph.memo import Memo
from pymc_ace.graph.nodes import Node, RaggedError, Variable, is_a, is_array
from pymc_ace.graph.noise import Noise
from pymc_ace.graph.ragged import run_by_group
from pymc_ace.graph.scan import run_scan
from pymc_ace.graph.stable_rules import stable_form
from pymc_ace.graph.steps import Early, Step, needed, run


class _Origin(NamedTuple):
    """The node behind a step, and what its stable form reads, if it has one."""

    node: Node
    stable_inputs: list[Variable] | None

    def reference(self) -> Callable[..., list[Array]]:
        if self.stable_inputs is None:
            return draw_by_draw(self.node)
        inputs = {variable: k for k, variable in enumerate(self.stable_inputs)}
        return partial(_call_inner, Program(inputs, self.node.outputs, stabilise=False), None)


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
    stabilise
        Whether logs of exponentials take their stable forms.
    generators
        Whether random variables come from PyMC's own samplers, in place of our quantiles.
    """

    def __init__(
        self,
        inputs: Mapping[Variable, Hashable],
        outputs: Sequence[Variable],
        settings: Collection[Hashable] = (),
        stabilise: bool = True,
        generators: bool = False,
    ) -> None:
        self._start: list[Any] = []
        self._feeds: list[tuple[int, Hashable, bool]] = []
        self._origins: dict[int, _Origin] = {}
        steps: list[Step] = []
        slots: dict[Variable, int] = {}
        known: set[int] = set()
        done: dict[Hashable, list[int]] = {}

        def slot(variable: Variable, computed: bool = False) -> int:
            if variable not in slots:
                slots[variable] = len(self._start)
                self._start.append(None)
                if variable in inputs and not computed:
                    logical = is_array(variable) and variable.type.dtype == "bool"
                    self._feeds.append((slots[variable], inputs[variable], logical))
                elif not computed:
                    self._start[-1] = _stored_value(variable)
                    known.add(slots[variable])
            return slots[variable]

        for node in toposort(outputs, blockers=list(inputs)):
            function, noisy, is_fast = _rule(node, generators)
            read = node.inputs
            if form := stabilise and stable_form(node, inputs):
                function, read = form
            elif settings and is_a(getattr(node.op, "scalar_op", None), "Log"):
                keys = {inputs[v] for v in nodes.value_sources(node.inputs, inputs) if v in inputs}
                if keys and keys <= set(settings):
                    function = _finite_log
            reads = [slot(variable) for variable in read]
            # Derivative graphs repeat whole subexpressions, which are worked out only once.
            same = (
                node.op,
                node.outputs[0].type,
                *(_identity(v, i, self._start) for v, i in zip(read, reads, strict=True)),
            )
            mergeable = is_a(node.op, *_MERGED) and not form and node.outputs[0] not in inputs
            if mergeable and same in done:
                slots.update(zip(node.outputs, done[same], strict=True))
                continue
            writes = [slot(object() if v in inputs else v, True) for v in node.outputs]
            if mergeable:
                done[same] = writes
            steps.append(
                Step(function, reads, writes, noisy, not noisy and _is_slow(node, is_fast))
            )
            if is_fast:
                self._origins[writes[0]] = _Origin(node, read if form else None)
            if not noisy and known.issuperset(reads):
                run(steps[-1:], self._start, None)
                known.update(writes)
        self._outputs = [slot(variable) for variable in outputs]
        self._all_steps, self._known = needed(steps, self._outputs), known
        self._steps = [step for step in self._all_steps if step.writes[0] not in known]
        self._early = Early(self._steps, self._feeds, self._outputs, settings)
        self._checks_left = CHECKED_CALLS
        self._tries_left = 2 * CHECKED_CALLS  # a call that leaves a rule untried is no check
        self.uses_generators = generators
        self.n_steps, self.starts_slowly = len(self._steps), bool(self._early.inputs)
        self.is_random = any(step.noisy for step in self._steps)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_origins": {}, "_all_steps": [], "_checks_left": 0}

    def __call__(self, values: Mapping[Hashable, Any], noise: Noise | None = None) -> list[Array]:
        slots = self._start.copy()
        for index, key, logical in self._feeds:
            slots[index] = _as_logical(values[key]) if logical else values[key]
        position = noise and (noise.used, len(noise.requests))
        checks = self._checks_left and self._tries_left and is_checking()
        try:
            # A call that only lays out the noise has no values worth checking.
            if checks and not (noise and noise.is_blank and count_draws(slots) == 1):
                self._run_checked(slots, noise)
            else:
                run(self._early.fill(slots), slots, noise)
        except RaggedError as error:
            if noise and position:
                noise.used, noise.requests = position[0], noise.requests[: position[1]]
            return run_by_group(self, {key: values[key] for _, key, _ in self._feeds}, noise, error)
        return [slots[index] for index in self._outputs]

    def _run_checked(self, slots: list[Any], noise: Noise | None) -> None:
        """Run every step, constant ones too, and hand those that err over to PyTensor."""
        is_complete = True
        wanted = {*self._outputs, *(index for step in self._all_steps for index in step.reads)}
        for step in self._all_steps:
            if origin := self._origins.get(step.writes[0]):
                inputs, reference = [slots[index] for index in step.reads], origin.reference()
                stable = origin.stable_inputs is not None
                used = [index in wanted for index in step.writes]
                with np.errstate(all="ignore"):
                    sound = agrees(step.function, reference, origin.node, inputs, stable, used)
                is_complete &= sound is not None
                if sound is False:
                    log.info("The fast rule for %s disagrees with PyTensor.", origin.node.op)
                    step.function = reference
                    del self._origins[step.writes[0]]
            run([step], slots, noise)
            for index in self._known.intersection(step.writes):
                self._start[index] = slots[index]
        self._tries_left -= 1
        if is_complete:
            self._checks_left -= 1


def _is_slow(node: Node, is_fast: bool) -> bool:
    op = getattr(node.op, "core_op", node.op)
    by_draw = not (is_fast or is_a(op, "OpFromGraph", "AllocEmpty", "ARange"))
    return by_draw or is_a(op, "Scan", "DifferentialEquation", "Expm", "Cholesky")


def _as_logical(value: Array) -> Array:
    """Settings are fed as floats. A continuous design in a Boolean placeholder stays so."""
    logical = value != 0
    return logical if np.array_equal(logical, value) else value


def _identity(variable: Variable, index: int, values: list[Any]) -> Hashable:
    """What tells one input from another: a small constant's value, or else its slot."""
    value = values[index]
    if isinstance(variable, Constant) and isinstance(value, np.ndarray) and value.size == 1:
        return value.shape, value.dtype.kind, value.item()
    return index


def _call_inner(program: Program, noise: Noise | None, *arguments: Any) -> list[Array]:
    return program(dict(enumerate(arguments)), noise)


def _rule(node: Node, generators: bool) -> tuple[Callable[..., Any], bool, bool]:
    """A node's array function, whether it takes noise first, and whether to check its values."""
    op = node.op
    sampler = random_rules.sampler(node, generators) if nodes.is_random(op) else None
    if sampler is not None:
        return sampler, True, False
    function = array_rules.rule(node)
    if function is not None:
        return function, False, not is_a(op, "AllocEmpty")
    if is_a(op, "DifferentialEquation"):
        arguments, slope = ode.slope_graph(node)
        slopes = Program({v: i for i, v in enumerate(arguments)}, [slope])
        # The slopes are checked by themselves; PyMC's own solver would take seconds to compile.
        return ode.solver(node, partial(_call_inner, slopes, None)), False, False
    if is_a(op, "ARange"):  # its inputs are mostly shapes, and so seldom change
        return partial(Memo().call, draw_by_draw(node)), False, False
    if not is_a(op, "OpFromGraph", "Scan"):
        return draw_by_draw(node), False, False

    if is_a(op, "TruncatedRV") and nodes.uses(op.inner_outputs, "Scan"):
        arguments, outputs = truncation.cdf_graphs(node)
        logcdf = Program({v: i for i, v in enumerate(arguments)}, outputs)
        return truncation.by_bisection(node, partial(_call_inner, logcdf, None)), True, False

    inner = Program(
        {v: i for i, v in enumerate(op.inner_inputs)}, list(op.inner_outputs), generators=generators
    )
    function = partial(_call_inner, inner)
    if is_a(op, "Scan"):
        if op.info.as_while:
            raise UnsupportedModelError(
                "The model has a scan that stops on a condition (`until`). Give it a fixed "
                "number of steps."
            )
        function = partial(run_scan, op.info, function)
    if inner.is_random:
        return function, True, False
    return partial(function, None), False, is_a(op, "Scan")
