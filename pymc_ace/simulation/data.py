"""What a method of inference is given: data sets, and nothing of what generated them."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.graph.draws import Values, repeat_draws
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.structure.sufficient import pooled


@dataclass(frozen=True, kw_only=True)
class DataSets:
    """The responses of several experiments, all made under the same `conditions`.

    Attributes
    ----------
    responses
        By name, each (..., data sets).
    unknown
        The coordinates to infer. Usually they are all of them.
    known
        (coordinates, data sets). The base normals that the analysis takes as given, as it takes θ
        in I(η; y | θ). Those that are `unknown` are 0 here.
    """

    experiment: Experiment
    conditions: Conditions
    responses: Values
    unknown: Array
    known: Array

    def __len__(self) -> int:
        return self.known.shape[1]

    def subset(self, which: Array | slice) -> "DataSets":
        responses = {name: _columns(y, which) for name, y in self.responses.items()}
        return replace(self, responses=responses, known=self.known[:, which])

    def pooled(self) -> "DataSets":
        """The same likelihood from fewer rows, where runs are replicates of each other."""
        found = pooled(self.experiment, self.conditions, self.responses)
        if found is None:
            return self
        experiment, rows = found
        return replace(self, experiment=experiment, conditions=experiment.base, responses=rows)

    def state(self, parameters: Values, each: int = 1) -> Values:
        """Every variable. `parameters` hold `each` draws for the first data set, then the next."""
        responses = repeat_draws(self.responses, each) if each > 1 else self.responses
        return self.experiment.state(parameters, self.conditions, responses)

    def log_likelihood(self, parameters: Values, each: int = 1) -> Array:
        """log p(y | ψ), as (data sets × each,). It is NaN where the model is invalid.

        It may leave out terms that depend on y alone.
        """
        state = self.state(parameters, each)
        return self.experiment.log_likelihood(state, self.conditions, len(self) * each).sum(0)


def _columns(y: Array, which: Array | slice) -> Array:
    # Indexing by an array would lay the data sets out first in memory, which slows all later work.
    return y[..., which] if isinstance(which, slice) else y.take(np.arange(y.shape[-1])[which], -1)
