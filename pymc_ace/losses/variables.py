"""The model's variables by name, as a user's function sees them."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.draws import Values
from pymc_ace.graph.program import Program
from pymc_ace.model.binding import Binding
from pymc_ace.model.experiment import Experiment


@dataclass(frozen=True)
class Reader:
    """How to work out each named variable, and which ones are whole numbers."""

    programs: dict[str, Program]
    whole: set[str]
    kind: str = "variable"

    @classmethod
    def of(
        cls, binding: Binding, experiment: Experiment, names: Iterable[str] | None = None
    ) -> "Reader":
        dag = binding.dag
        programs = {}
        graphs = dag.placeholders | {n: dag.graphs[n] for n in dag.deterministics} | dag.data
        conditions = experiment.conditions(binding.examples[0])
        parameters, observed = experiment.probe(conditions, 4)
        for name in graphs if names is None else names:
            if name in dag.aliases:  # the column's name goes to its coefficient
                continue
            with suppress(UnsupportedModelError):  # a Deterministic that may never be asked for
                programs[dag.shown(name)] = binding.model.program([graphs[name]])
        for program in programs.values():  # so that each is checked, or else fails when it is read
            with suppress(KeyError, ValueError, IndexError):
                program(experiment.state(parameters, conditions, observed))
        whole = {dag.shown(name) for name in dag.order if dag.is_discrete(name)}
        whole |= {dag.shown(name) for name in dag.deterministics if dag.is_discrete(name)}
        whole |= binding.whole | binding.model.inputs.whole_in([binding.held_data()])
        return cls(programs, whole, "variable" if names is None else "parameter")


class Variables(Mapping[str, Array]):
    """Variables by name, with the draws first."""

    def __init__(self, reader: Reader, values: Values, count: int) -> None:
        self._reader = reader
        self._values = values
        self._count = count

    def __getitem__(self, name: str) -> Array:
        if name not in self._reader.programs:
            raise KeyError(
                f"The model has no {self._reader.kind} {name!r}. It has: {quoted(self)}."
            )
        try:
            [value] = self._reader.programs[name](self._values)
        except KeyError:
            raise KeyError(
                f"{name!r} involves a response, which has no posterior: it is known once the "
                "experiment is done. Read it from `draws` itself."
            ) from None
        # PyTensor calls a sum of integer placeholders whole, even where they are given fractions.
        if name in self._reader.whole and not np.nan_to_num(value % 1).any():
            value = np.nan_to_num(value).astype(np.int64)
        return np.array(
            np.broadcast_to(np.moveaxis(value, -1, 0), (self._count, *value.shape[:-1]))
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self._reader.programs)

    def __len__(self) -> int:
        return len(self._reader.programs)
