"""Run a PyTensor graph on many draws at once with NumPy, without compiling it.

Every value carries one more axis than its variable declares, at the end. Its length is the number
of draws, or 1 for a value that all draws share. Declared shapes and integer types are not enforced,
so one graph serves any number of runs, and an integer placeholder can hold a continuous design.

`_rule_for` picks a NumPy function for each node, `Translation` makes a list of steps of them, and
a call runs that list. While a model is being bound, the first calls also compare each step with
PyTensor's own evaluation.
"""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.traversal import toposort

from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph import array_rules, nodes, ode, random_rules, truncation
from pymc_ace.graph.agreement import CHECKED_CALLS, agrees, is_checking, log
from pymc_ace.graph.base_normals import BaseNormals
from pymc_ace.graph.by_draw import draw_by_draw
from pymc_ace.graph.draws import count_draws
from pymc_ace.graph.nodes import Node, RaggedError, Variable, is_a
from pymc_ace.graph.ragged import run_by_group
from pymc_ace.graph.scan import run_scan
from pymc_ace.graph.steps import CachedSteps, Step, needed, run, slots_in_use
from pymc_ace.graph.translation import Rule, Translation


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

    Attributes
    ----------
    n_steps
        The number of steps in a call, as a measure of its cost.
    starts_slowly
        Whether the first call on a set of draws does slow work that later calls reuse.
    """

    def __init__(
        self,
        inputs: Mapping[Variable, Hashable],
        outputs: Sequence[Variable],
        settings: Collection[Hashable] = (),
        stabilise: bool = True,
        generators: bool = False,
    ) -> None:
        translation = Translation(inputs, settings, stabilise)
        for node in toposort(outputs, blockers=list(inputs)):
            translation.add(node, _rule_for(node, generators))
        self._outputs = [translation.slot_to_read(variable) for variable in outputs]
        self._feeds = translation.feeds
        self._initial = translation.initial

        all_steps = needed(translation.steps, self._outputs)
        steps = [step for step in all_steps if step.writes[0] not in translation.constants]
        self._cache = CachedSteps(steps, self._feeds, self._outputs, settings)
        self._checker: _Checker | None = _Checker(translation, all_steps, self._outputs)

        self.uses_generators = generators
        self.is_random = any(step.is_random for step in steps)
        self.n_steps = len(steps)
        self.starts_slowly = bool(self._cache.inputs)

    def __getstate__(self) -> dict[str, Any]:
        """A worker process needs no checks, nor the graph that they hold."""
        return vars(self) | {"_checker": None}

    def __call__(
        self, values: Mapping[Hashable, Any], normals: BaseNormals | None = None
    ) -> list[Array]:
        """The outputs. Random variables take their base normals from `normals`, in turn."""
        slots = self._initial.copy()
        for slot, key, is_boolean in self._feeds:
            slots[slot] = _as_boolean(values[key]) if is_boolean else values[key]
        earlier_requests = len(normals.requests) if normals else 0
        try:
            if self._checker and self._checker.is_due(slots, normals):
                self._checker.run(slots, normals)
            else:
                self._cache.fill(slots)
                run(self._cache.remaining, slots, normals)
        except RaggedError as error:
            if normals:
                normals.rewind(earlier_requests)
            given = {feed.key: values[feed.key] for feed in self._feeds}
            return run_by_group(self, given, normals, error)
        return [slots[slot] for slot in self._outputs]


def _as_boolean(value: Array) -> Array:
    """Settings are fed as floats. A continuous design in a Boolean placeholder stays so."""
    boolean = value != 0
    return boolean if np.array_equal(boolean, value) else value


class _Checker:
    """Runs all of a program's steps, constant ones too, and hands those that err to PyTensor."""

    def __init__(self, translation: Translation, steps: list[Step], outputs: list[int]) -> None:
        self._steps = steps
        self._outputs = outputs
        self._origins = translation.origins
        self._constants = translation.constants
        self._initial = translation.initial  # the program's own list, which is mended in place
        self._checks_left = CHECKED_CALLS
        self._tries_left = 2 * CHECKED_CALLS  # a call that leaves a rule untried is no check

    def is_due(self, slots: list[Any], normals: BaseNormals | None) -> bool:
        if not (self._checks_left and self._tries_left and is_checking()):
            return False
        # A call that only counts its base normals has no values worth checking.
        only_counts = normals is not None and normals.is_blank and count_draws(slots) == 1
        return not only_counts

    def run(self, slots: list[Any], normals: BaseNormals | None) -> None:
        in_use = slots_in_use(self._steps, self._outputs)
        verdicts = []
        for step in self._steps:
            if step.writes[0] in self._origins:
                verdicts.append(self._check_and_mend(step, slots, in_use))
            run([step], slots, normals)
            for slot in self._constants.intersection(step.writes):
                self._initial[slot] = slots[slot]
        self._tries_left -= 1
        if None not in verdicts:
            self._checks_left -= 1

    def _check_and_mend(self, step: Step, slots: list[Any], in_use: set[int]) -> bool | None:
        node, stable_inputs = self._origins[step.writes[0]]
        if stable_inputs is None:
            reference = draw_by_draw(node)
        else:
            reference = _function_of(stable_inputs, node.outputs, stabilise=False)
        with np.errstate(all="ignore"):
            verdict = agrees(
                step.function,
                reference,
                node,
                inputs=[slots[slot] for slot in step.reads],
                is_stable_form=stable_inputs is not None,
                used=[slot in in_use for slot in step.writes],
            )
        if verdict is False:
            log.info("The fast rule for %s disagrees with PyTensor.", node.op)
            step.function = reference
            del self._origins[step.writes[0]]
        return verdict


def _by_position(arguments: Sequence[Variable]) -> dict[Variable, Hashable]:
    return {variable: position for position, variable in enumerate(arguments)}


def _call_by_position(
    program: Program, normals: BaseNormals | None, *arguments: Any
) -> list[Array]:
    return program(dict(enumerate(arguments)), normals)


def _function_of(
    arguments: Sequence[Variable], outputs: Sequence[Variable], stabilise: bool = True
) -> Callable[..., list[Array]]:
    """A graph without random variables, as a function of positional arguments."""
    program = Program(_by_position(arguments), outputs, stabilise=stabilise)
    return partial(_call_by_position, program, None)


def _rule_for(node: Node, generators: bool) -> Rule:
    op = node.op
    core_op = getattr(op, "core_op", op)  # what a Blockwise repeats
    if nodes.is_random(op):
        sampler = random_rules.sampler(node, generators)
        if sampler is not None:
            return Rule(sampler, is_random=True)

    function = array_rules.rule(node)
    if function is not None:
        return Rule(
            function,
            needs_check=not is_a(op, "AllocEmpty"),  # whose values are arbitrary
            is_slow=is_a(core_op, "Expm", "Cholesky"),
        )
    if is_a(op, "DifferentialEquation"):
        arguments, slope = ode.slope_graph(node)
        # The slopes are checked by themselves; PyMC's own solver would take seconds to compile.
        return Rule(ode.solver(node, _function_of(arguments, [slope])), is_slow=True)
    if is_a(op, "TruncatedRV") and nodes.uses(op.inner_outputs, "Scan"):  # a rejection sampler
        logcdf = _function_of(*truncation.cdf_graphs(node))
        return Rule(truncation.by_bisection(node, logcdf), is_random=True)
    if is_a(op, "OpFromGraph", "Scan"):
        return _rule_for_inner_graph(op, generators)
    return Rule(
        draw_by_draw(node), is_slow=not is_a(core_op, "OpFromGraph", "AllocEmpty", "ARange")
    )


def _rule_for_inner_graph(op: Any, generators: bool) -> Rule:
    inner = Program(_by_position(op.inner_inputs), list(op.inner_outputs), generators=generators)
    function = partial(_call_by_position, inner)
    is_scan = is_a(op, "Scan")
    if is_scan:
        if op.info.as_while:
            raise UnsupportedModelError(
                "The model has a scan that stops on a condition (`until`). Give it a fixed "
                "number of steps."
            )
        function = partial(run_scan, op.info, function)
    if inner.is_random:
        return Rule(function, is_random=True)
    # The inner program checks its own steps, which leaves a scan's loop to be checked.
    return Rule(partial(function, None), needs_check=is_scan, is_slow=is_scan)
