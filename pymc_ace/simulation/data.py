"""What a method of inference is given: data sets, and nothing of what generated them."""

from dataclasses import dataclass, replace

from pymc_ace.arrays import Array
from pymc_ace.graph.draws import Values, repeat_draws
from pymc_ace.model.experiment import Conditions, Experiment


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
        responses = {name: y[..., which] for name, y in self.responses.items()}
        return replace(self, responses=responses, known=self.known[:, which])

    def state(self, parameters: Values, each: int = 1) -> Values:
        """Every variable. `parameters` hold `each` draws for the first data set, then the next."""
        responses = repeat_draws(self.responses, each)
        return self.experiment.state(parameters, self.conditions, responses)

    def log_likelihood(self, parameters: Values, each: int = 1) -> Array:
        """log p(y | ψ), as (data sets × each,). It is NaN where the model is invalid.

        It may leave out terms that depend on y alone.
        """
        state = self.state(parameters, each)
        return self.experiment.log_likelihood(state, self.conditions, len(self) * each).sum(0)
