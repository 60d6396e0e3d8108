"""Nested Monte Carlo for groups of a few discrete responses, which tell little by themselves.

    p(y | ψⱼ) ≈ Π_g meanₖ p(y_g | ψⱼ, u_gk)

The population parameters ψⱼ and each group's nodes u_gk are prior draws that all simulated
experiments share. The weights and the loss are then those of `inference.nested`. This is the
estimator of Overstall and Woods (2017), with the mean over the effects taken group by group.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pymc_ace import sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.expected_loss import Linearisation
from pymc_ace.inference.base import Assessment, Estimator
from pymc_ace.inference.nested.kernel import LARGEST, NEGLIGIBLE, weigh
from pymc_ace.inference.nested.product import self_information, stacked
from pymc_ace.inference.pilot import Pilot
from pymc_ace.model.experiment import Conditions
from pymc_ace.model.responses.families import FAMILIES
from pymc_ace.scoring.term import Scores, SimulatedSample, Term, follows_the_design

_MOST_VALUES = 256  # responses, each of which is held for every node of every inner draw
_MOST_NODE_WEIGHT = 0.3  # on a group's true node; more calls for nodes around the mode
_BATCH = 2048  # draws in one evaluation of the model, so that its arrays stay in the cache

_NODES_IN_SEARCH = 16
_NODES_IN_ESTIMATE = 32
_INNER_IN_SEARCH = (512, 1024)
_INNER_IN_ESTIMATE = 4096
_POOLED = 16  # experiments cost little here, so each one in an estimate is the mean of so many

_PER_GROUP = 1.5e-9  # seconds for a group's likelihood at one inner draw
_PER_VALUE = 3e-8  # seconds for a response at one node
_TYPICAL_OUTER = 512  # experiments in a sample, which share the work on the nodes


class _Table(NamedTuple):
    """One group's likelihoods, for each distinct outcome that the experiments had in it."""

    group: int
    terms: Array  # the group's positions among all the terms of the log-likelihood
    statistics: Array  # (outcomes, terms)
    outcome_of: Array  # (experiments,)
    likelihoods: Array  # (outcomes, nodes, inner draws), each outcome's up to a factor


class SharedGroupsSample(SimulatedSample):
    """An exact experiment on `inner` draws of ψ, with `nodes` possible effects in each group."""

    def __init__(self, term: Term, *, outer: int, inner: int, nodes: int, seed: int) -> None:
        experiment = term.experiment
        groups = experiment.groups
        assert groups is not None
        self.experiment = experiment
        self.groups = groups
        self.outer = outer
        self.inner = inner
        self.nodes = nodes

        rng = np.random.default_rng(seed)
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

        self._true_draw = np.arange(outer) % inner
        self._true_node = rng.integers(nodes, size=(groups.by_group.shape[1], outer))
        truth = z[:, 0, self._true_draw]
        truth[groups.by_group] = z[groups.by_group[..., None], self._true_node, 0]
        self.parameters = experiment.draw(truth[:-1])
        self.noise = special.ndtri(rng.uniform(1e-12, 1, (experiment.noise_size, outer)))

    def _by_cell(self, terms: list[list[Array]], conditions: Conditions, draws: int) -> list[Array]:
        """Each response's terms as one array (cells, terms, draws)."""
        experiment = self.experiment
        blocks = []
        for response, own_terms in zip(experiment.responses, terms, strict=True):
            n_cells = int(np.prod(experiment.cell_shape(response, conditions)))
            parts = (experiment.by_unit(term, response, conditions, draws) for term in own_terms)
            blocks.append(np.concatenate([part.reshape(n_cells, -1, draws) for part in parts], 1))
        return blocks

    def _natural(self, conditions: Conditions, dtype: type = float) -> list[Array]:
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

    def _statistics(self, conditions: Conditions) -> list[Array]:
        """The simulated responses' statistics, and then −1 for the log partition."""
        observed = self.experiment.simulate(self.parameters, conditions, self.noise)
        state = self.experiment.state(self.parameters, conditions, observed)
        terms = [
            [*response.statistics(state), np.full((1,) * (response.cell_ndim + 1), -1.0)]
            for response in self.experiment.responses
        ]
        return self._by_cell(terms, conditions, self.outer)

    def _tables(self, design: Design) -> list[_Table]:
        conditions = self.experiment.conditions(design)
        blocks = self._statistics(conditions)
        statistics = np.nan_to_num(np.vstack([stacked(each) for each in blocks])).astype(np.float32)
        natural = np.vstack([stacked(each) for each in self._natural(conditions, np.float32)])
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
            tables.append(_Table(group, terms, outcomes, outcome_of.ravel(), table))
        return tables

    def _log_weights(self, tables: list[_Table]) -> Array:
        """(experiments, inner draws), measured from the generating draw's."""
        log_weights = np.zeros((self.outer, self.inner), np.float32)
        for table in tables:
            log_weights += np.log(table.likelihoods.sum(1))[table.outcome_of]
        return log_weights - log_weights[np.arange(self.outer), self._true_draw][:, None]

    def report(self, design: Design) -> Scores:
        scored = self_information(self._log_weights(self._tables(design)), self.inner)
        return Scores.from_truth_weight(scored.losses, np.minimum(1 / scored.total, 1), self.inner)

    def true_node_weight(self, design: Design) -> float:
        """One over the effective number of nodes in a group, at the true ψ."""
        weights = []
        for table in self._tables(design):
            by_node = table.likelihoods[table.outcome_of, :, self._true_draw]
            at_true_node = by_node[np.arange(self.outer), self._true_node[table.group]]
            weights.append(at_true_node / by_node.sum(1))
        return float(np.mean(weights))

    def linearise(self, design: Design) -> tuple[Array, Linearisation]:
        """The responses are held, and reweighted by their score."""
        tables = self._tables(design)
        log_weights = self._log_weights(tables)
        scored = self_information(log_weights, self.inner)
        centre = (scored.means + scored.losses - scored.losses.mean()).astype(np.float32)
        influence = (centre[:, None] - log_weights.clip(NEGLIGIBLE, LARGEST)) * scored.weights
        normaliser = (1 / (scored.total * self.outer)).astype(np.float32)

        # The mean loss's derivative in each natural parameter, at each node of each inner draw.
        n_terms = sum(len(table.terms) for table in tables)
        slopes = np.zeros((n_terms, self.nodes * self.inner), np.float32)
        for table in tables:
            members = sparse.csr_array((normaliser, (table.outcome_of, np.arange(self.outer))))
            by_node = table.likelihoods
            by_node *= (members @ influence / by_node.sum(1))[:, None]
            slopes[table.terms] = table.statistics.T @ by_node.reshape(len(by_node), -1)
        units = self.experiment.n_runs if self.experiment.by_run else 1

        def linear(moved: Design) -> Array:
            by_unit = np.zeros(units)
            start = 0
            for natural in self._natural(self.experiment.conditions(moved)):
                stop = start + natural.shape[0] * natural.shape[1]
                own_slopes = slopes[start:stop].reshape(units, -1)
                by_unit = by_unit + np.vecdot(natural.reshape(units, -1), own_slopes)
                start = stop
            return np.nan_to_num(by_unit)

        return scored.losses, linear


class _FinalSample(SharedGroupsSample):
    """As in `Extrapolated`, a quarter of the inner draws shows the bias's leading term."""

    def report(self, design: Design) -> Scores:
        log_weights = self._log_weights(self._tables(design))
        fine = self_information(log_weights, self.inner)
        quarters = log_weights.reshape(self.outer, 4, -1)
        true_quarter = quarters[np.arange(self.outer), 4 * self._true_draw // self.inner]
        coarse = self_information(true_quarter, self.inner // 4)
        losses = fine.losses + (fine.losses - coarse.losses) / 3
        each = Scores.from_truth_weight(losses, np.minimum(1 / fine.total, 1), self.inner)

        def pooled(values: Array) -> Array:
            return values.reshape(-1, _POOLED).mean(1)

        return Scores(pooled(each.losses), pooled(each.truth_weight), pooled(each.gap))


@dataclass(frozen=True)
class SharedGroups(Estimator):
    """After Overstall and Woods (2017), Technometrics 59, 458-470."""

    nodes: int = _NODES_IN_SEARCH

    name = "grouped"
    patience = 10.0
    precision = 0.006
    shares_draws = True
    differentiates_jumps = True
    may_be_searched_alone = True

    @classmethod
    def applies(cls, term: Term) -> bool:
        experiment = term.experiment
        return (
            term.hides_groups
            and len(term.free) == experiment.size
            and experiment.factorises
            and experiment.n_values <= _MOST_VALUES
            and not follows_the_design(experiment)
            and all(response.is_discrete for response in experiment.responses)
        )

    @property
    def cost(self) -> float:
        experiment = self.term.experiment
        assert experiment.groups is not None
        weighing = _PER_GROUP * experiment.groups.by_group.shape[1]
        tabulating = self.nodes * _PER_VALUE * experiment.n_values / _TYPICAL_OUTER
        experiments = _POOLED if self.nodes == _NODES_IN_ESTIMATE else 1
        return self.inner * (weighing + tabulating) * experiments

    def sample(self, outer: int, seed: int, final: bool = False) -> SharedGroupsSample:
        sizes = {"inner": self.inner, "nodes": self.nodes}
        if final:
            return _FinalSample(self.term, outer=outer * _POOLED, seed=seed, **sizes)
        return SharedGroupsSample(self.term, outer=outer, seed=seed, **sizes)

    def bias(self, report: Scores) -> float:
        return report.mean_gap / 2  # extrapolation takes up more than half the gap

    @classmethod
    def assess(cls, term: Term, pilot: Pilot) -> Assessment | None:
        trial = cls(term, inner=64)
        if trial.sample(256, pilot.seed).true_node_weight(pilot.design) > _MOST_NODE_WEIGHT:
            return None
        if not pilot.for_search:
            return pilot.first_adequate([trial.enlarged()])
        sizes = (pilot.inner,) if pilot.inner else _INNER_IN_SEARCH
        return pilot.first_adequate(cls(term, inner) for inner in sizes)

    def enlarged(self) -> Estimator:
        return replace(self, inner=_INNER_IN_ESTIMATE, nodes=_NODES_IN_ESTIMATE)

    @property
    def favours_approximation(self) -> bool:
        return True

    def at_level(self, level: int) -> Estimator:
        return replace(self, inner=self.inner * 2**level)
