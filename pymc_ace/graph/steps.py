"""The steps of a program, each a function from some numbered slots to others."""

from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_ace.graph.memo import Memo
from pymc_ace.graph.noise import Noise


@dataclass(slots=True)
class Step:
    """A function, the slots that it reads and writes, and whether it takes noise first."""

    function: Callable[..., Any]
    reads: list[int]
    writes: list[int]
    noisy: bool
    is_slow: bool = False


def needed(steps: list[Step], outputs: list[int]) -> list[Step]:
    """The steps without those that a stable form has bypassed."""
    wanted, kept = set(outputs), []
    for step in reversed(steps):
        if not wanted.isdisjoint(step.writes):
            wanted.update(step.reads)
            kept.append(step)
    return kept[::-1]


def run(steps: Iterable[Step], slots: list[Any], noise: Noise | None) -> None:
    with np.errstate(all="ignore"):
        for step in steps:
            arguments = [slots[index] for index in step.reads]
            result = step.function(*([noise or Noise()] if step.noisy else ()), *arguments)
            if type(result) is list:
                for index, value in zip(step.writes, result, strict=True):
                    slots[index] = value
            else:
                slots[step.writes[0]] = result


class Early:
    """Slow steps that no design input reaches, such as an ODE's path: run once for each draw."""

    def __init__(
        self,
        steps: list[Step],
        feeds: list[tuple[int, Hashable, bool]],
        outputs: list[int],
        settings: Collection[Hashable],
    ) -> None:
        sources: dict[int, set[int]] = {index: {index} for index, _, _ in feeds}
        barred = {-1, *(index for index, key, _ in feeds if key in settings)}
        for step in steps:
            found = {-1} if step.noisy else set().union(*(sources.get(i, ()) for i in step.reads))
            sources |= dict.fromkeys(step.writes, found)
        slow = [sources[step.writes[0]] for step in steps if step.is_slow]
        self.inputs = set().union(*(found for found in slow if barred.isdisjoint(found)))
        self._steps = [step for step in steps if self.inputs >= sources[step.writes[0]]]
        self._later = [step for step in steps if not self.inputs >= sources[step.writes[0]]]
        wanted = {*outputs, *(index for step in self._later for index in step.reads)}
        self._kept = [index for step in self._steps for index in step.writes if index in wanted]
        self._memo = Memo()

    def fill(self, slots: list[Any]) -> list[Step]:
        """Write their results into `slots`, and return the steps that remain."""

        def compute() -> list[Any]:
            run(self._steps, slots, None)
            return [slots[index] for index in self._kept]

        if self._steps:
            results = self._memo.get([slots[index] for index in self.inputs], compute)
            for index, value in zip(self._kept, results, strict=True):
                slots[index] = value
        return self._later
