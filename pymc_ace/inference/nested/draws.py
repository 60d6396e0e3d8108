"""One sample from the prior, which every data set weighs by its likelihood."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.graph.draws import Values, select_draws
from pymc_ace.inference.nested.kernel import weigh
from pymc_ace.inference.nested.product import product_form
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.simulation.data import DataSets

_CACHED_ELEMENTS = 2**15  # terms of the likelihood, times draws
_FEWEST_IN_PART = 256  # draws


class SharedDraws:
    """`count` Sobol points: their base normals `z`, and their `parameters`."""

    def __init__(self, experiment: Experiment, count: int, seed: int) -> None:
        self.experiment = experiment
        self.count = count
        self.z = sobol.normals(experiment.size, count, np.random.default_rng(seed))
        self.parameters = experiment.draw(self.z)

    def terms(self, conditions: Conditions, responses: Values) -> tuple[Array, Array]:
        """(T, −1) of the data sets and (η, A) of the draws, each (units, terms, draws)."""
        state = self.experiment.state(self.parameters, conditions)
        statistics = self._statistics(state, conditions, responses)
        return statistics, self._natural_parameters(conditions)

    @cached_property
    def _parts(self) -> list[tuple[Values, int]]:
        """The draws in parts whose arrays stay in the cache, each with its number of draws."""
        experiment = self.experiment
        size = max(_CACHED_ELEMENTS // experiment.n_terms, _FEWEST_IN_PART)
        # A slow step, such as a scan, takes as many calls for a few draws as for many.
        if 4 * size > self.count or any(r.density.starts_slowly for r in experiment.responses):
            return [(self.parameters, self.count)]
        parts = np.array_split(np.arange(self.count), self.count // size)
        return [(select_draws(self.parameters, part), len(part)) for part in parts]

    def _natural_parameters(self, conditions: Conditions) -> Array:
        experiment = self.experiment
        parts = [
            experiment.natural_parameters(experiment.state(draws, conditions), conditions, count)
            for draws, count in self._parts
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def pooled_terms(self, conditions: Conditions, responses: Values) -> tuple[Array, Array]:
        """The same, with one unit for all the replicates of a run, whose statistics are summed."""
        experiment = self.experiment
        replicates = experiment.replicates(conditions)
        if replicates is None:
            return self.terms(conditions, responses)
        distinct_runs, setting_of_run = replicates

        state = experiment.state(self.parameters, conditions)
        by_run = self._statistics(state, conditions, responses)
        n_runs = len(by_run)
        members = sparse.csr_array((np.ones(n_runs), (setting_of_run, np.arange(n_runs))))
        statistics = (members @ by_run.reshape(n_runs, -1)).reshape(-1, *by_run.shape[1:])

        distinct = experiment.select(conditions, distinct_runs)
        state = experiment.state(self.parameters, distinct)
        return statistics, experiment.natural_parameters(state, distinct, self.count)

    def _statistics(self, state: Values, conditions: Conditions, responses: Values) -> Array:
        n_data_sets = next(iter(responses.values())).shape[-1]
        return self.experiment.statistics(state | responses, conditions, n_data_sets)

    def infer(self, data: DataSets) -> Posteriors:
        """The weights are worked out tile by tile whenever they are needed, and never kept."""
        factors = product_form(*self.pooled_terms(data.conditions, data.responses))

        def weights() -> Iterator[Array]:
            for _, log_weights in factors.tiles():
                unnormalised, total, _ = weigh(log_weights - log_weights.max(1, keepdims=True))
                yield unnormalised / total[:, None]

        def evidence() -> Array:
            """The product leaves out a constant, so p(y) = p(y | ψⱼ) / (M wⱼ) at the best draw."""
            best = []
            best_weight = []
            for tile in weights():
                best.append(tile.argmax(1))
                best_weight.append(tile.max(1))
            at_best = data.log_likelihood(select_draws(self.parameters, np.concatenate(best)))
            return at_best - np.log(self.count * np.concatenate(best_weight))

        return Posteriors(
            data=data,
            parameters=self.parameters,
            inner=self.count,
            is_shared=True,
            weights=weights,
            evidence=evidence,
            log_weight_at=lambda z: data.log_likelihood(self.experiment.draw(z)),
        )
