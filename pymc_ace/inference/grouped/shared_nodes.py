"""Prior draws of ψ and of each group's effects, and the groups' likelihoods at all of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.inference.nested.kernel import weigh
from pymc_ace.inference.nested.product import stacked
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.responses.families import FAMILIES
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.simulation.data import DataSets

_BATCH = 2048  # draws in one evaluation of the model, so that its arrays stay in the cache


class Table(NamedTuple):
    """One group's likelihoods, for each distinct outcome that the data sets had in it."""

    group: int
    terms: Array  # the group's positions among all the terms of the log-likelihood
    statistics: Array  # (outcomes, terms)
    outcome_of: Array  # (data sets,)
    likelihoods: Array  # (outcomes, nodes, inner draws), each outcome's up to a factor


def log_likelihoods(tables: list[Table]) -> Array:
    """log p(y | ψⱼ), as (data sets, inner draws), up to a constant for each data set."""
    total = np.zeros((len(tables[0].outcome_of), tables[0].likelihoods.shape[2]), np.float32)
    for table in tables:
        total += np.log(table.likelihoods.sum(1))[table.outcome_of]
    return total


class SharedNodes:
    """`inner` draws of ψ, with `nodes` possible effects in each group.

    Their base normals `z` are (coordinates + 1, nodes, inner).
    """

    def __init__(
        self, experiment: Experiment, *, inner: int, nodes: int, rng: np.random.Generator
    ) -> None:
        groups = experiment.groups
        assert groups is not None
        self.experiment = experiment
        self.groups = groups
        self.inner = inner
        self.nodes = nodes

        z = np.empty((experiment.size + 1, nodes, inner))  # the last coordinate is for padding
        z[groups.population] = sobol.normals(len(groups.population), inner, rng)[:, None]
        for effects in groups.by_group.T:
            # Mirrored and scaled, the nodes have the prior's mean and variance exactly.
            half = sobol.normals(len(effects), nodes // 2, rng)
            half /= np.sqrt(np.mean(half**2, axis=1, keepdims=True))
            z[effects] = np.hstack([half, -half])[..., None]
        columns = z[:-1].reshape(experiment.size, -1)
        parts = np.array_split(columns, max(columns.shape[1] // _BATCH, 1), axis=1)
        self._batches = [(experiment.draw(part), part.shape[1]) for part in parts]
        self.z = z

    def _by_cell(self, terms: list[list[Array]], conditions: Conditions, draws: int) -> list[Array]:
        """Each response's terms as one array (cells, terms, draws)."""
        experiment = self.experiment
        blocks = []
        for response, own_terms in zip(experiment.responses, terms, strict=True):
            n_cells = int(np.prod(experiment.cell_shape(response, conditions)))
            parts = (experiment.by_unit(term, response, conditions, draws) for term in own_terms)
            blocks.append(np.concatenate([part.reshape(n_cells, -1, draws) for part in parts], 1))
        return blocks

    def natural(self, conditions: Conditions, dtype: type = float) -> list[Array]:
        """The natural parameters and then the log partition, at every node of every inner draw."""
        batches: list[list[Array]] = []
        for parameters, count in self._batches:
            state = self.experiment.state(parameters, conditions)
            terms = [
                FAMILIES[response.family].natural(*response.parameters(state))
                for response in self.experiment.responses
            ]
            batches.append([part.astype(dtype) for part in self._by_cell(terms, conditions, count)])
        return [np.concatenate(parts, -1) for parts in zip(*batches, strict=True)]

    def _statistics(self, data: DataSets) -> list[Array]:
        """The responses' statistics, and then −1 for the log partition."""
        some_parameters, _ = self._batches[0]  # the statistics depend on none of them
        state = self.experiment.state(some_parameters, data.conditions, data.responses)
        terms = [
            [*response.statistics(state), np.full((1,) * (response.cell_ndim + 1), -1.0)]
            for response in self.experiment.responses
        ]
        return self._by_cell(terms, data.conditions, len(data))

    def tables(self, data: DataSets) -> list[Table]:
        conditions = data.conditions
        blocks = self._statistics(data)
        statistics = np.nan_to_num(np.vstack([stacked(each) for each in blocks])).astype(np.float32)
        natural = np.vstack([stacked(each) for each in self.natural(conditions, np.float32)])
        if not np.isfinite(natural.sum()):
            natural = np.nan_to_num(natural)
        terms_in_cell = np.concatenate([np.full(len(block), block.shape[1]) for block in blocks])
        group_of_term = np.repeat(self.groups.of_cells(self.experiment, conditions), terms_in_cell)

        tables = []
        for group in np.unique(group_of_term):
            terms = np.flatnonzero(group_of_term == group)
            outcomes, outcome_of = np.unique(statistics[terms].T, axis=0, return_inverse=True)
            table = outcomes @ natural[terms]
            for row in table:  # from logs to likelihoods, one row at a time to stay in the cache
                likelihoods, _, _ = weigh(row[None] - row.max())
                row[:] = likelihoods[0]
            table = table.reshape(len(outcomes), self.nodes, self.inner)
            tables.append(Table(group, terms, outcomes, outcome_of.ravel(), table))
        return tables

    def infer(self, data: DataSets) -> Posteriors:
        """The posteriors are those of ψ alone: the effects in the draws mean nothing."""

        def weights() -> Iterator[Array]:
            yield special.softmax(log_likelihoods(self.tables(data)), axis=1)

        parameters = self.experiment.draw(self.z[:-1, 0])
        return Posteriors(
            data=data, parameters=parameters, inner=self.inner, is_shared=True, weights=weights
        )
