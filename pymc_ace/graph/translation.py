"""Translate a graph's nodes into steps, folding constants on the way."""

from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Constant

from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.draws import shared_by_all
from pymc_ace.graph.nodes import Node, Variable, is_a, is_array, value_sources
from pymc_ace.graph.stable_rules import stable_form
from pymc_ace.graph.steps import Feed, Step, run


class Rule(NamedTuple):
    """How to run one node.

    Attributes
    ----------
    function
        Of the node's inputs, each with a last axis of draws.
    is_random
        Whether it takes the base normals first.
    needs_check
        Whether it is our own work, which is to be compared with PyTensor's.
    is_slow
        Whether its results are worth keeping from one design to the next.
    """

    function: Callable[..., Any]
    is_random: bool = False
    needs_check: bool = False
    is_slow: bool = False


class Origin(NamedTuple):
    """The node behind a step, and the variables that its stable form reads, if it has one."""

    node: Node
    stable_inputs: list[Variable] | None


def _stored_value(variable: Variable) -> Any:
    """That of a constant or a shared variable."""
    if "Random" in type(variable.type).__name__:  # base normals take the place of generators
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


def _log_of_positive(x: Array) -> Array:
    return np.log(np.where(x > 0, x, np.nan))


class Translation:
    """The steps for the nodes that have been added. See `Program` for the arguments.

    Attributes
    ----------
    initial
        Each slot's value before a call. It is None unless the slot is one of the `constants`.
    origins
        For each step that needs a check, under the first slot that it writes.
    """

    def __init__(
        self, inputs: Mapping[Variable, Hashable], design: Collection[Hashable], stabilise: bool
    ) -> None:
        self._inputs = inputs
        self._design = set(design)
        self._stabilise = stabilise
        self._slot_of: dict[Variable, int] = {}
        self.steps: list[Step] = []
        self.feeds: list[Feed] = []
        self.initial: list[Any] = []
        self.constants: set[int] = set()
        self.origins: dict[int, Origin] = {}

    def _new_slot(self) -> int:
        self.initial.append(None)
        return len(self.initial) - 1

    def slot_to_read(self, variable: Variable) -> int:
        """Its place in the list of values. If no step has written it, it is given or constant."""
        if variable in self._slot_of:
            return self._slot_of[variable]
        slot = self._slot_of[variable] = self._new_slot()
        if variable in self._inputs:
            is_boolean = is_array(variable) and variable.type.dtype == "bool"
            self.feeds.append(Feed(slot, self._inputs[variable], is_boolean))
        else:
            self.initial[slot] = _stored_value(variable)
            self.constants.add(slot)
        return slot

    def _slot_to_write(self, variable: Variable) -> int:
        if variable in self._inputs:  # one of a node's several outputs: the value given prevails
            return self._new_slot()
        if variable not in self._slot_of:
            self._slot_of[variable] = self._new_slot()
        return self._slot_of[variable]

    def _is_log_of_design(self, node: Node) -> bool:
        if not self._design or not is_a(getattr(node.op, "scalar_op", None), "Log"):
            return False
        sources = value_sources(node.inputs, stop=self._inputs)
        keys = {self._inputs[source] for source in sources if source in self._inputs}
        return bool(keys) and keys <= self._design

    def add(self, node: Node, rule: Rule) -> None:
        """The nodes that it depends on must have been added."""
        function = rule.function
        arguments = node.inputs
        form = stable_form(node, self._inputs) if self._stabilise else None
        if form:
            function, arguments = form
        elif self._is_log_of_design(node):
            function = _log_of_positive
        reads = [self.slot_to_read(variable) for variable in arguments]

        writes = [self._slot_to_write(variable) for variable in node.outputs]
        step = Step(function, reads, writes, is_random=rule.is_random, is_slow=rule.is_slow)
        self.steps.append(step)
        if rule.needs_check:
            self.origins[writes[0]] = Origin(node, stable_inputs=arguments if form else None)
        if not rule.is_random and self.constants.issuperset(reads):
            run([step], self.initial, None)
            self.constants.update(writes)
