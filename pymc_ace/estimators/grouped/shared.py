"""Nested Monte Carlo for groups of a few discrete responses, which tell little by themselves."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse, special

from pymc_ace import sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.estimators.base import Estimator
from pymc_ace.estimators.nested.kernel import NEGLIGIBLE, weigh
from pymc_ace.estimators.pilot import Assessment, Pilot
from pymc_ace.estimators.simulated import Report, SimulatedSample, Term, follows_the_design
from pymc_ace.expected_loss import Linearisation
from pymc_ace.graph.draws import Values
from pymc_ace.model.experiment import Conditions
from pymc_ace.model.responses.families import FAMILIES

_POOLED = 16
_BATCH = 2048  # draws in one evaluation of the model, so that its arrays stay in the cache
_MOST_VALUES = 256
_MOST_NODE_SHARE = 0.3  # of a group's weight on its true node; more calls for nodes around the mode
_PER_PAIR, _PER_VALUE = 1.5e-9, 3e-8  # seconds: a group's likelihood; a response at one node
_OUTER = 512  # experiments in a typical sample, which share the work on the nodes


class SharedGroupsSample(SimulatedSample):
    """An exact experiment on `inner` shared draws, with `nodes` possible effects in each group."""

    def __init__(self, term: Term, outer: int, inner: int, nodes: int, seed: int) -> None:
        self.nodes = nodes
        experiment, groups, rng = (
            term.experiment,
            term.experiment.groups,
            np.random.default_rng(seed),
        )
        assert groups is not None
        self.experiment, self.groups, self.outer, self.inner = experiment, groups, outer, inner
        z = np.empty((experiment.size + 1, self.nodes, inner))
        z[groups.shared] = sobol.normals(len(groups.shared), inner, rng)[:, None]
        for rows in groups.rows.T:
            half = sobol.normals(len(rows), self.nodes // 2, rng)
            half /= np.sqrt(np.mean(half**2, axis=1, keepdims=True))
            z[rows] = np.hstack([half, -half])[..., None]
        columns = z[:-1].reshape(experiment.size, -1)
        self._batches = [
            (experiment.draw(part), part.shape[1])
            for part in np.array_split(columns, max(columns.shape[1] // _BATCH, 1), axis=1)
        ]
        self._owner, self._node = (
            np.arange(outer) % inner,
            rng.integers(self.nodes, size=(groups.rows.shape[1], outer)),
        )
        truth = z[:, 0, self._owner]
        truth[groups.rows] = z[groups.rows[..., None], self._node, 0]
        self.parameters = experiment.draw(truth[:-1])
        self.noise = special.ndtri(rng.uniform(1e-12, 1, (experiment.noise_size, outer)))

    def _by_cell(
        self, arrays: list[list[Array]], conditions: Conditions, draws: int
    ) -> list[Array]:
        """For each response, (cells, terms, draws)."""
        experiment, result = self.experiment, []
        for response, terms in zip(experiment.responses, arrays, strict=True):
            cells = int(np.prod(experiment.cell_shape(response, conditions)))
            parts = (experiment.by_unit(a, response, conditions, draws) for a in terms)
            result.append(np.concatenate([part.reshape(cells, -1, draws) for part in parts], 1))
        return result

    def _natural(self, conditions: Conditions, dtype: type = float) -> list[Array]:
        """The last term of a cell is its log partition."""
        experiment = self.experiment
        parts: list[list[Array]] = []
        for parameters, count in self._batches:
            state = experiment.state(parameters, conditions)
            natural = [
                FAMILIES[r.family].natural(*r.parameters(state)) for r in experiment.responses
            ]
            parts.append([a.astype(dtype) for a in self._by_cell(natural, conditions, count)])
        return [np.concatenate(column, -1) for column in zip(*parts, strict=True)]

    def _tables(self, conditions: Conditions) -> tuple[Array, list[tuple[Any, ...]]]:
        """For each group: its rows, its distinct outcomes, which each experiment had, and their
        likelihoods (outcomes, nodes, draws). Before that, the cell of each row."""
        experiment = self.experiment
        observed: Values = experiment.simulate(self.parameters, conditions, self.noise)
        state = experiment.state(self.parameters, conditions, observed)
        minus_one = [np.full((*[1] * r.cell_ndim, 1), -1.0) for r in experiment.responses]
        terms = [
            [*r.statistics(state), last]
            for r, last in zip(experiment.responses, minus_one, strict=True)
        ]
        blocks = self._by_cell(terms, conditions, self.outer)
        widths = np.concatenate([np.full(len(block), block.shape[1]) for block in blocks])
        cell_of = np.repeat(np.arange(len(widths)), widths)
        statistics = np.nan_to_num(_rows(blocks)).astype(np.float32)
        natural = _rows(self._natural(conditions, np.float32))
        natural = natural if np.isfinite(natural.sum()) else np.nan_to_num(natural)
        group_of, tables = self.groups.of_cells(experiment, conditions)[cell_of], []
        for group in np.unique(group_of):
            rows = np.flatnonzero(group_of == group)
            outcomes, which = np.unique(statistics[rows].T, axis=0, return_inverse=True)
            table = outcomes @ natural[rows]
            for row in table:  # one at a time, which stays in the cache
                row[:] = weigh(row[None] - row.max())[0][0]
            tables.append(
                (group, rows, outcomes, which.ravel(), table.reshape(len(table), self.nodes, -1))
            )
        return cell_of, tables

    def _log_weights(self, tables: list[tuple[Any, ...]]) -> Array:
        log_weights = np.zeros((self.outer, self.inner), np.float32)
        for *_, which, table in tables:
            log_weights += np.log(table.sum(1))[which]
        return log_weights - log_weights[np.arange(self.outer), self._owner][:, None]

    def _weighed(self, log_weights: Array) -> tuple[Array, ...]:
        weights, total, moment = weigh(log_weights)
        return (
            np.log(total / log_weights.shape[1]) - moment / total,
            log_weights,
            weights,
            total,
            moment / total,
        )

    def report(self, design: Design) -> Report:
        losses, _, _, total, _ = self._weighed(
            self._log_weights(self._tables(self.experiment.conditions(design))[1])
        )
        return Report.from_truth_weight(losses, np.minimum(1 / total, 1), self.inner)

    def node_share(self, design: Design) -> float:
        shares = [
            table[which, self._node[group], self._owner] / table[which, :, self._owner].sum(1)
            for group, _, _, which, table in self._tables(self.experiment.conditions(design))[1]
        ]
        return float(np.mean(shares))

    def linearise(self, design: Design) -> tuple[Array, Linearisation]:
        """The responses are held, and reweighted by their score."""
        cell_of, tables = self._tables(self.experiment.conditions(design))
        losses, log_weights, weights, total, mean = self._weighed(self._log_weights(tables))
        offset = (mean + losses - losses.mean()).astype(np.float32)[:, None]
        influence = (offset - log_weights.clip(NEGLIGIBLE, 70)) * weights
        on_natural = np.zeros((len(cell_of), self.nodes * self.inner), np.float32)
        for _, rows, outcomes, which, table in tables:
            scale = (1 / (total * self.outer)).astype(np.float32)
            by_outcome = sparse.csr_array((scale, (which, np.arange(self.outer)))) @ influence
            table *= (by_outcome / table.sum(1))[:, None]
            on_natural[rows] = outcomes.T @ table.reshape(len(table), -1)
        experiment = self.experiment
        units = experiment.n_runs if experiment.by_run else 1

        def linear(moved: Design) -> Array:
            blocks = self._natural(experiment.conditions(moved))
            parts = np.split(on_natural, np.cumsum([b.shape[0] * b.shape[1] for b in blocks])[:-1])
            changes = (
                np.vecdot(b.reshape(units, -1), p.reshape(units, -1))
                for b, p in zip(blocks, parts, strict=True)
            )
            return np.nan_to_num(sum(changes, np.zeros(units)))

        return losses, linear


class _FinalSample(SharedGroupsSample):
    """Experiments cost little here, so each one reported is the mean of `_POOLED`.

    As in `Extrapolated`, a quarter of the inner draws shows the shortfall's leading term.
    """

    def report(self, design: Design) -> Report:
        log_weights = self._log_weights(self._tables(self.experiment.conditions(design))[1])
        fine, _, _, total, _ = self._weighed(log_weights)
        quarters = log_weights.reshape(self.outer, 4, -1)
        coarse = self._weighed(quarters[np.arange(self.outer), 4 * self._owner // self.inner])[0]
        each = Report.from_truth_weight(
            fine + (fine - coarse) / 3, np.minimum(1 / total, 1), self.inner
        )
        return Report(
            *(a.reshape(-1, _POOLED).mean(1) for a in (each.losses, each.truth_weight, each.gap))
        )


def _rows(blocks: list[Array]) -> Array:
    return np.vstack([block.reshape(-1, block.shape[-1]) for block in blocks])


@dataclass(frozen=True)
class SharedGroups(Estimator):
    """`Nested` on p(y | s) = Π_g mean_k p(y_g | s, u_k), with the same prior nodes u_k for all s.

    It is the nested estimator of Overstall and Woods (2017), Technometrics 59, 458-470, with the
    mean taken group by group.
    """

    nodes: int = 16

    name = "grouped"
    patience = 10.0
    precision = 0.006
    shares_draws = True
    differentiates_jumps = True
    may_be_searched_alone = True

    @classmethod
    def applies(cls, term: Term) -> bool:
        experiment = term.experiment
        small = experiment.factorises and experiment.n_values <= _MOST_VALUES
        whole = len(term.free) == experiment.size
        return (
            term.hides_groups
            and whole
            and small
            and not follows_the_design(experiment)
            and all(r.is_discrete for r in experiment.responses)
        )

    @property
    def cost(self) -> float:
        experiment = self.term.experiment
        assert experiment.groups is not None
        pairs = _PER_PAIR * experiment.groups.rows.shape[1]
        each = self.inner * (pairs + self.nodes * _PER_VALUE * experiment.n_values / _OUTER)
        return each * (_POOLED if self.nodes > SharedGroups.nodes else 1)

    def sample(self, outer: int, seed: int, final: bool = False) -> SharedGroupsSample:
        if final:
            return _FinalSample(self.term, outer * _POOLED, self.inner, self.nodes, seed)
        return SharedGroupsSample(self.term, outer, self.inner, self.nodes, seed)

    def bias(self, report: Report) -> float:
        return report.mean_gap / 2  # extrapolation takes up more than half the gap

    @classmethod
    def assess(cls, term: Term, pilot: Pilot) -> Assessment | None:
        if cls(term, 64).sample(256, pilot.seed).node_share(pilot.design) > _MOST_NODE_SHARE:
            return None
        if not pilot.for_search:
            return pilot.first_adequate([cls(term, 0).enlarged()])
        return pilot.first_adequate(
            cls(term, n) for n in ([pilot.inner] if pilot.inner else (512, 1024))
        )

    def enlarged(self) -> Estimator:
        return replace(self, inner=4096, nodes=32)

    @property
    def favours_normal_approximation(self) -> bool:
        return True

    def at_level(self, level: int) -> Estimator:
        return replace(self, inner=self.inner * 2**level)
