"""The steps of a program. Its values sit in a list of slots, which steps read and write."""

from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_ace.graph.base_normals import BaseNormals
from pymc_ace.graph.memo import Memo


@dataclass(slots=True)
class Step:
    """A function from the slots that it `reads` to those that it `writes`.

    It returns one value, or a list of them. A random step takes the base normals first.
    """

    function: Callable[..., Any]
    reads: list[int]
    writes: list[int]
    is_random: bool
    is_slow: bool


class Feed(NamedTuple):
    """A slot that each call fills, with the value that it is given under `key`."""

    slot: int
    key: Hashable
    is_boolean: bool


def needed(steps: list[Step], outputs: list[int]) -> list[Step]:
    """The steps that the `outputs` depend on. A stable form may have bypassed some."""
    wanted = set(outputs)
    kept = []
    for step in reversed(steps):
        if not wanted.isdisjoint(step.writes):
            wanted.update(step.reads)
            kept.append(step)
    return kept[::-1]


def slots_in_use(steps: list[Step], outputs: list[int]) -> set[int]:
    return set(outputs).union(*(step.reads for step in steps))


def run(steps: Iterable[Step], slots: list[Any], normals: BaseNormals | None) -> None:
    with np.errstate(all="ignore"):
        for step in steps:
            arguments = [slots[index] for index in step.reads]
            if step.is_random:
                result = step.function(normals or BaseNormals(), *arguments)
            else:
                result = step.function(*arguments)
            if type(result) is list:
                for index, value in zip(step.writes, result, strict=True):
                    slots[index] = value
            else:
                slots[step.writes[0]] = result


_BASE_NORMALS = -1  # stands among the feeds for what a random step draws


def _feeds_behind(steps: list[Step], feeds: list[Feed]) -> list[set[int]]:
    """For each step, the slots of the feeds that it depends on."""
    behind_slot = {feed.slot: {feed.slot} for feed in feeds}
    behind_step = []
    for step in steps:
        if step.is_random:
            found = {_BASE_NORMALS}
        else:
            found = set().union(*(behind_slot.get(index, ()) for index in step.reads))
        behind_slot |= dict.fromkeys(step.writes, found)
        behind_step.append(found)
    return behind_step


class CachedSteps:
    """Slow steps that no design input reaches, such as an ODE's path.

    They run once for a set of draws, and so does all else that depends only on their `inputs`.
    """

    def __init__(
        self, steps: list[Step], feeds: list[Feed], outputs: list[int], design: Collection[Hashable]
    ) -> None:
        changing = {_BASE_NORMALS, *(feed.slot for feed in feeds if feed.key in design)}
        with_feeds = list(zip(steps, _feeds_behind(steps, feeds), strict=True))
        self.inputs: set[int] = set()
        for step, behind in with_feeds:
            if step.is_slow and changing.isdisjoint(behind):
                self.inputs |= behind

        self._cached = [step for step, behind in with_feeds if behind <= self.inputs]
        self.remaining = [step for step, behind in with_feeds if not behind <= self.inputs]
        wanted = slots_in_use(self.remaining, outputs)
        self._results = [index for step in self._cached for index in step.writes if index in wanted]
        self._memo = Memo()

    def fill(self, slots: list[Any]) -> None:
        """Write into `slots` what the `remaining` steps need."""
        if not self._cached:
            return

        def compute() -> list[Any]:
            run(self._cached, slots, None)
            return [slots[index] for index in self._results]

        results = self._memo.get([slots[index] for index in self.inputs], compute)
        for index, value in zip(self._results, results, strict=True):
            slots[index] = value
