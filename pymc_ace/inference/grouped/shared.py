"""Nested Monte Carlo for groups of a few discrete responses, which tell little by themselves.

    p(y | ψⱼ) ≈ Π_g meanₖ p(y_g | ψⱼ, u_gk)

The population parameters ψⱼ and each group's nodes u_gk are prior draws that all simulated
experiments share. The weights and the loss are then those of `inference.nested`. This is the
estimator of Overstall and Woods (2017), with the mean over the effects taken group by group.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from pymc_ace.arrays import Array, Design
from pymc_ace.expected_loss import Linearisation
from pymc_ace.inference.base import Assessment, Estimator, Method
from pymc_ace.inference.grouped import Grouped
from pymc_ace.inference.grouped.shared_nodes import SharedNodes, Table, log_likelihoods
from pymc_ace.inference.nested.experiments import extrapolated, self_information
from pymc_ace.inference.nested.kernel import LARGEST, NEGLIGIBLE
from pymc_ace.inference.pilot import Pilot
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.scoring.scores import ScoredSample, Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.data import DataSets
from pymc_ace.simulation.simulate import Simulation
from pymc_ace.simulation.smoothness import follows_the_design

_MOST_VALUES = 256  # responses, each of which is held for every node of every inner draw
_MOST_NODE_WEIGHT = 0.3  # on a group's true node; more calls for nodes around the mode

_NODES_IN_SEARCH = 16
_NODES_IN_ESTIMATE = 32
_INNER_IN_SEARCH = (512, 1024)
_INNER_IN_ESTIMATE = 4096
_POOLED = 16  # experiments cost little here, so each one in an estimate is the mean of so many

_PER_GROUP = 1.5e-9  # seconds for a group's likelihood at one inner draw
_PER_VALUE = 3e-8  # seconds for a response at one node
_TYPICAL_OUTER = 512  # experiments in a sample, which share the work on the nodes


class SharedGroupsSample(ScoredSample):
    """The fused form: an exact experiment on a prior that is confined to the draws and nodes."""

    def __init__(self, term: Term, *, outer: int, inner: int, nodes: int, seed: int) -> None:
        experiment = term.experiment
        rng = np.random.default_rng(seed)
        self.term = term
        self.experiment = experiment
        self.outer = outer
        self.inner = inner
        self.shared = SharedNodes(experiment, inner=inner, nodes=nodes, rng=rng)

        by_group = self.shared.groups.by_group
        self._true_draw = np.arange(outer) % inner
        self._true_node = rng.integers(nodes, size=(by_group.shape[1], outer))
        padded = self.shared.z[:, 0, self._true_draw]
        padded[by_group] = self.shared.z[by_group[..., None], self._true_node, 0]
        truth = padded[:-1]
        self.simulation = Simulation(
            experiment=experiment,
            truth=truth,
            parameters=experiment.draw(truth),
            noise=special.ndtri(rng.uniform(1e-12, 1, (experiment.noise_size, outer))),
        )

    def _tables(self, design: Design) -> list[Table]:
        conditions = self.experiment.conditions(design)
        return self.shared.tables(self.simulation.data(conditions, self.term.free))

    def _log_weights(self, tables: list[Table]) -> Array:
        """(experiments, inner draws), measured from the generating draw's."""
        log_weights = log_likelihoods(tables)
        return log_weights - log_weights[np.arange(self.outer), self._true_draw][:, None]

    def scores(self, design: Design) -> Scores:
        weighed = self_information(self._log_weights(self._tables(design)), self.inner)
        return Scores.from_truth_weight(
            weighed.losses, np.minimum(1 / weighed.total, 1), self.inner
        )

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
        weighed = self_information(log_weights, self.inner)
        centre = (weighed.means + weighed.losses - weighed.losses.mean()).astype(np.float32)
        influence = (centre[:, None] - log_weights.clip(NEGLIGIBLE, LARGEST)) * weighed.weights
        normaliser = (1 / (weighed.total * self.outer)).astype(np.float32)

        # The mean loss's derivative in each natural parameter, at each node of each inner draw.
        n_terms = sum(len(table.terms) for table in tables)
        slopes = np.zeros((n_terms, self.shared.nodes * self.inner), np.float32)
        for table in tables:
            members = sparse.csr_array((normaliser, (table.outcome_of, np.arange(self.outer))))
            by_node = table.likelihoods
            by_node *= (members @ influence / by_node.sum(1))[:, None]
            slopes[table.terms] = table.statistics.T @ by_node.reshape(len(by_node), -1)
        units = self.experiment.n_runs if self.experiment.by_run else 1

        def linear(moved: Design) -> Array:
            by_unit = np.zeros(units)
            start = 0
            for natural in self.shared.natural(self.experiment.conditions(moved)):
                stop = start + natural.shape[0] * natural.shape[1]
                own_slopes = slopes[start:stop].reshape(units, -1)
                by_unit = by_unit + np.vecdot(natural.reshape(units, -1), own_slopes)
                start = stop
            return np.nan_to_num(by_unit)

        return weighed.losses, linear


class _FinalSample(SharedGroupsSample):
    """As in `Extrapolated`, a quarter of the inner draws shows the bias's leading term."""

    def scores(self, design: Design) -> Scores:
        log_weights = self._log_weights(self._tables(design))
        fine = self_information(log_weights, self.inner)
        quarters = log_weights.reshape(self.outer, 4, -1)
        true_quarter = quarters[np.arange(self.outer), 4 * self._true_draw // self.inner]
        coarse = self_information(true_quarter, self.inner // 4)
        losses = extrapolated(fine.losses, coarse.losses, ratio=4)
        each = Scores.from_truth_weight(losses, np.minimum(1 / fine.total, 1), self.inner)

        def pooled(values: Array) -> Array:
            return values.reshape(-1, _POOLED).mean(1)

        return Scores(pooled(each.losses), pooled(each.truth_weight), pooled(each.gap))


@dataclass(frozen=True)
class SharedGroups(Method):
    """After Overstall and Woods (2017), Technometrics 59, 458-470."""

    nodes: int = _NODES_IN_SEARCH

    name = "grouped"
    patience = 10.0
    precision = 0.006
    shares_draws = True
    has_gradient = True
    may_be_searched_alone = True

    @classmethod
    def applies(cls, term: Term) -> bool:
        experiment = term.experiment
        return (
            term.hides_groups
            and Grouped.suits(term)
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

    def infer(self, data: DataSets, seed: int) -> Posteriors:
        rng = np.random.default_rng(seed)
        return SharedNodes(data.experiment, inner=self.inner, nodes=self.nodes, rng=rng).infer(data)

    def fused(self, outer: int, seed: int, final: bool) -> SharedGroupsSample:
        sizes = {"inner": self.inner, "nodes": self.nodes}
        if final:
            return _FinalSample(self.term, outer=outer * _POOLED, seed=seed, **sizes)
        return SharedGroupsSample(self.term, outer=outer, seed=seed, **sizes)

    def bias(self, scores: Scores) -> float:
        return scores.mean_gap / 2  # extrapolation takes up more than half the gap

    @classmethod
    def assess(cls, term: Term, pilot: Pilot) -> Assessment | None:
        trial = cls(term, inner=64)
        sample = trial.fused(256, pilot.seed, final=False)
        if sample.true_node_weight(pilot.design) > _MOST_NODE_WEIGHT:
            return None
        if not pilot.for_search:
            return pilot.first_adequate([trial.enlarged()])
        sizes = (pilot.inner,) if pilot.inner else _INNER_IN_SEARCH
        return pilot.first_adequate(cls(term, inner) for inner in sizes)

    def enlarged(self) -> Estimator:
        return replace(self, inner=_INNER_IN_ESTIMATE, nodes=_NODES_IN_ESTIMATE)

    def at_level(self, level: int) -> Estimator:
        return replace(self, inner=self.inner * 2**level)
