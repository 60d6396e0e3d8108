"""Dated runs that act on later ones, by a lag, a convolution, a scan or their place in the series.

Where a part f of the graph mixes the runs of its arguments x, the new runs take

    f(x_old, x_new)[new runs]

in place of f(x_new). The arguments are joined as late as they can be, so that x_old comes wholly
from the old data, even where `data=` changes a number that all the new runs share.
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from pymc_ace.arrays import Array
from pymc_ace.graph.base_normals import BaseNormals
from pymc_ace.graph.draws import Values
from pymc_ace.graph.nodes import Variable, descendants, frontier, is_a, substituted, value_sources
from pymc_ace.graph.program import Program
from pymc_ace.model.followup.inputs import GraphInputs
from pymc_ace.model.followup.trial import SHAPE_ERRORS, Trial, is_same

# With an entry for each run in their arguments and in their result, these treat each run alone.
_RUN_BY_RUN = ("Elemwise", "DimShuffle", "CAReduce", "Dot", "SpecifyShape")


@dataclass(frozen=True)
class CarryOver:
    """The parts of a graph that mix runs.

    Attributes
    ----------
    swaps
        Each part, and its form that has the old runs before the new.
    spanning
        The inputs, other than per-run ones, that act on old and new runs at once.
    rewrites_past
        Whether adding runs changes the old runs' values, which a fit cannot have allowed for.
    """

    swaps: dict[Variable, Variable]
    spanning: set[Hashable]
    rewrites_past: bool


class _Mixing:
    """Tells, from a trial, which parts of a graph mix runs and how far back they reach."""

    def __init__(self, graph: Variable, trial: Trial, inputs: GraphInputs) -> None:
        self._trial = trial
        self._inputs = inputs
        self._mixed = descendants(graph, self._depends_on_other_runs)

    def _depends_on_other_runs(self, part: Variable) -> bool:
        return self._trial.run_axis(part) is not None and not self._trial.stands_alone(part)

    def _is_plain(self, argument: Variable) -> bool:
        """Whether it has an entry for each run, or else owes nothing to the runs, unlike t[0]."""
        trial = self._trial
        if argument not in trial.old or trial.run_axis(argument) is not None:
            return True
        return trial.has_fixed_shape(argument) and not self._inputs.per_run_sources(argument)

    def mixes(self, part: Variable) -> bool:
        trial = self._trial
        if part not in self._mixed or trial.run_axis(part) is None:
            return False
        op = getattr(part.owner.op, "core_op", part.owner.op)
        return not (is_a(op, *_RUN_BY_RUN) and all(map(self._is_plain, part.owner.inputs)))

    def arguments(self, part: Variable) -> list[Variable]:
        """The last variables before `part` in which each run still stands alone."""
        trial = self._trial
        return frontier(part, lambda x: x not in self._mixed and trial.run_axis(x) is not None)

    def reach(self, part: Variable) -> int:
        """How many of the old runs are needed: for a convolution, its length and no more."""
        trial = self._trial
        arguments = self.arguments(part)
        program = Program({**self._inputs.keys, **{x: x for x in arguments}}, [part])
        added = np.arange(trial.count - len(trial.rows), 0)
        axis = trial.run_axis(part)
        wanted = trial.both[part].take(added, axis)

        def gives_wanted(runs: Array, unknown: int) -> bool:
            values = self._inputs.selected(trial.values, runs)
            for x in arguments:
                own = trial.both[x].take(runs, trial.run_axis(x)).astype(float)
                own.swapaxes(0, trial.run_axis(x) or 0)[:unknown] = np.nan
                values[x] = own
            try:
                [found] = program(values, BaseNormals(shapes_only=True))
                return is_same(found.take(added, axis), wanted)
            except SHAPE_ERRORS:
                return False

        everything = np.arange(len(trial.rows))
        earlier = 0
        while earlier < trial.count and np.isfinite(wanted).all():
            dropped = trial.count - earlier
            # A NaN shows any path from the dropped runs, even one that these draws weight by zero.
            if gives_wanted(everything, dropped) and gives_wanted(everything[dropped:], 0):
                return earlier
            earlier += 1 + earlier // 8
        return trial.count

    def after_old_runs(self, part: Variable, earlier: int, old: Values) -> Variable:
        trial = self._trial
        inputs = self._inputs
        latest = inputs.selected(old, np.arange(trial.count - earlier, trial.count))
        swaps = {
            variable: inputs.joined(variable, latest, None)
            for variable, item in inputs.per_run.items()
            if item.is_shape
        }
        for x in self.arguments(part):
            swaps[x] = pt.concatenate([inputs.at(x, latest), x], trial.run_axis(x))
        before = (slice(None),) * (trial.run_axis(part) or 0)
        return substituted(part, swaps)[(*before, slice(earlier, None))]


def carry_over(
    graph: Variable, trial: Trial, inputs: GraphInputs, old: Values, settled: Collection[Variable]
) -> CarryOver:
    """The `settled` parts are left to a Gaussian process, which has a quicker form for them."""
    mixing = _Mixing(graph, trial, inputs)
    swaps = {}
    spanning = set()
    for part in frontier(graph, lambda x: x in settled or mixing.mixes(x)):
        if part in settled or not (earlier := mixing.reach(part)):
            continue
        swaps[part] = mixing.after_old_runs(part, earlier, old)
        sources = value_sources([part], stop=mixing.arguments(part))
        spanning |= {
            inputs.keys[x] for x in sources if x in inputs.keys and x not in inputs.per_run
        }
    results = frontier(graph, lambda x: trial.run_axis(x) is not None)
    keeps_past = all(trial.agrees_in(x, range(trial.count)) for x in results)
    return CarryOver(swaps, spanning, rewrites_past=not (keeps_past or settled))
