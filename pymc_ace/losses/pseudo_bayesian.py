"""A criterion of the Fisher information, integrated over the prior on Sobol points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_ace import arrays, sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.doubts import MOST_RELATIVE_ERROR, doubts_beyond, has_heavy_tail, invalid_note
from pymc_ace.errors import TooFewRunsError, quoted
from pymc_ace.estimators.base import power_of_two
from pymc_ace.estimators.fisher import (
    Criterion,
    FisherSample,
    Kind,
    fewer_targets,
    total_information,
)
from pymc_ace.estimators.grouped.information import NUDGE, MarginalInformation
from pymc_ace.estimators.grouped.integrals import NOISE
from pymc_ace.estimators.simulated import moves_smoothly
from pymc_ace.expected_loss import SMALL_STEP, Scheme
from pymc_ace.graph.draws import Values
from pymc_ace.losses.base import ModelLoss, usable_rows
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.fisher.fisher_model import FisherModel
from pymc_ace.model.fisher.outcomes import SIMULATED_PER_NODE, must_simulate, simulates_smoothly
from pymc_ace.replicates import REPLICATES, Effort, Replicates, run_replicates, valid_mean

_SEARCH_RIDGE = 1e-10  # lets a search see its way out of a singular design
_ROUNDING_RIDGE = 1e-14
_SIMULATED_DRAWS = 4  # from the prior, in a sample whose groups are simulated
_MOST_LOG_ERROR = 0.1  # a tenth of the determinant; its log's own size depends on the units
# Seconds for a coordinate: the calls, and each unit of work, which is a step of a factorisation.
_OVERHEAD, _SECONDS = 2.5e-3, 1e-8
_QUADRATURE_OVERHEAD = 3e-2  # placing the nodes, and a density's much longer derivative
_SLOPE_WORK, _GENERAL_WORK = 20, 40  # a fast family's slope, and how many of those any other costs


@dataclass(frozen=True)
class Accuracy:
    """The work that goes into the information, at each draw from the prior."""

    nodes: int  # of an integral over a response
    groups: int  # simulated, where their random effects enter nonlinearly
    effect_nodes: int  # of the integral over a group's effects


_PROBE = Accuracy(nodes=12, groups=96, effect_nodes=8)
_SEARCH = Accuracy(nodes=30, groups=128, effect_nodes=8)
_LATE_SEARCH = Accuracy(nodes=48, groups=256, effect_nodes=8)
_ESTIMATE = Accuracy(nodes=96, groups=768, effect_nodes=32)
# At a single point, the work that the prior's draws would take goes into the integrals.
_LOCAL_SEARCH_NODES = 96
_LOCAL_ESTIMATE = Accuracy(nodes=384, groups=1536, effect_nodes=32)


def _rank(roots: Array) -> int:
    """The highest rank, over draws, of roots (units, parameters, terms, draws)."""
    stack = np.nan_to_num(roots.transpose(3, 1, 0, 2).reshape(roots.shape[3], roots.shape[1], -1))
    for axis in (1, 2):  # neither a run's weight nor a parameter's unit affects the rank
        stack = stack / (np.linalg.norm(stack, axis=axis, keepdims=True) + 1e-300)
    return int(np.linalg.matrix_rank(stack, rtol=1e-9).max())


def _pooled(roots: Sequence[Array]) -> Array:
    """The units of several designs, padded with zeros to one number of terms."""
    terms = max(part.shape[2] for part in roots)
    return np.concatenate(
        [np.pad(part, [(0, 0), (0, 0), (0, terms - part.shape[2]), (0, 0)]) for part in roots]
    )


def _marginal_cost(experiment: Experiment, size: int, draws: int) -> float:
    each = experiment.n_values / experiment.groups.rows.shape[1]
    values = experiment.n_values * each if experiment.groups.is_linear else 2000 * each
    return 14 * (_OVERHEAD + draws * (size + 2) * values * 6 * _SECONDS)


@dataclass(kw_only=True)
class PseudoBayesianLoss(ModelLoss):
    model: FisherModel
    kind: Kind
    references: Sequence[Design] = ()
    is_linear: bool = False
    prior_precision: Array | float = 0.0
    simulates_responses: bool = False  # in a search, for want of a quadrature rule

    @property
    def _is_constant(self) -> bool:
        """Whether the criterion is the same all over the prior."""
        return self.model.is_local or self.is_linear

    @property
    def _is_noiseless(self) -> bool:
        """Whether a search may use one sample throughout."""
        return self._is_constant and not (self.model.is_simulated or self.simulates_responses)

    def exercise(self, design: Design) -> None:
        self._sample(8, 0, _PROBE).information(design)

    def _sample(self, draws: int, seed: int, accuracy: Accuracy) -> FisherSample:
        """A sample without a ridge yet, on a posterior's own draws if it has any."""
        model, experiment = self.model, self.experiment
        draws = 1 if self._is_constant else draws
        source = experiment.on_draws or experiment
        parameters = source.draw(sobol.normals(source.size, draws, np.random.default_rng(seed)))
        targets = model.targets(parameters, draws)
        if targets is not None:
            targets = self._reduced(targets[:, usable_rows(targets.sum(0), model.may_drop_targets)])
        ridge = np.zeros((len(model.owners), draws))
        criterion = Criterion(self.kind, targets, ridge, self.prior_precision)
        if not model.random:
            roots = model.roots(parameters, draws, accuracy.nodes, seed)
            return FisherSample(experiment, roots, criterion)
        lengths = model.lengths(parameters, draws)
        context: Values = {name: parameters[name] for name in experiment.prior.rows}
        context[NOISE] = np.zeros((experiment.size, draws))
        nudged = partial(model.nudged, step=NUDGE, lengths=lengths)
        # The best normal for sampling a squared score in d effects has a variance near 1 + 2 / d.
        widening = np.sqrt(1 + 1.5 / len(experiment.groups.rows))
        marginal = MarginalInformation(
            experiment,
            experiment.groups,
            context,
            nudged,
            accuracy.groups,
            accuracy.effect_nodes,
            seed,
            widening,
        )
        return FisherSample(experiment, lambda c: marginal.roots(c) / lengths[:, None], criterion)

    def _reduced(self, targets: Array) -> Array:
        if self.kind != "determinant":
            return fewer_targets(targets)
        # Targets under a linear constraint, such as a simplex, have a determinant within it only.
        rows = np.nan_to_num(targets.swapaxes(0, 1).reshape(targets.shape[1], -1))
        scaled = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
        rank = np.linalg.matrix_rank(scaled, rtol=1e-9)
        if rank < len(rows):
            basis = np.linalg.svd(rows, full_matrices=False)[0][:, :rank]
            targets = np.einsum("pfn,fk->pkn", targets, basis)
        if not 0 < rank <= len(targets):
            raise ValueError(
                "The quantities in `var_names` determine one another, so their covariance has no "
                "determinant. Name fewer, or use ace.AOptimal."
            )
        return targets

    def _default_draws(self, most: int) -> int:
        experiment, size = self.experiment, len(self.model.owners)
        if self.model.is_simulated:
            return _SIMULATED_DRAWS
        each = size * (size + experiment.n_values * (1 if experiment.is_fast else 64))
        if self.model.random:  # a covariance matrix for each group
            each *= 1 + experiment.n_values // experiment.groups.rows.shape[1]
        return power_of_two(2**20 / each, 16, most)

    def _checked_losses(self, sample: FisherSample, design: Design) -> Array:
        """Each draw's loss, and whether rounding errors decide it, as with a singular matrix."""
        roots = sample.roots(self.experiment.conditions(design))
        information = total_information(roots)
        scale = arrays.diagonal(information) + 1e-200
        ridged = [replace(sample.criterion, ridge=k * _ROUNDING_RIDGE * scale) for k in (1, 30)]
        losses, blunter = (criterion.value(information) for criterion in ridged)
        change = np.abs(losses - blunter) / (1 if self.is_logarithmic else losses + 1e-300)
        if self.model.is_simulated:  # the jackknife removes the bias of a sample's covariance
            halves = (2 * total_information(half) for half in (roots[:, :, ::2], roots[:, :, 1::2]))
            losses = 2 * losses - np.mean([ridged[0].value(half) for half in halves], axis=0)
        return np.stack([losses, change > 0.2])

    def _final_accuracy(self, draws: int) -> Accuracy:
        """At a single point, `draws` can only mean experiments to simulate, so it raises those."""
        if not self._is_constant:
            return _ESTIMATE
        least, groups = _LOCAL_ESTIMATE, self.experiment.groups
        return replace(
            least,
            nodes=max(least.nodes, draws // SIMULATED_PER_NODE),
            groups=max(least.groups, draws * groups.rows.shape[1] if groups else 0),
        )

    def _replicates(self, design: Design, effort: Effort) -> Replicates:
        if isinstance(effort.draws, tuple):
            raise ValueError(f"The {self.name} loss has no inner loop: give `draws` as one number.")
        draws = (
            max(effort.draws // REPLICATES, 1)
            if effort.draws
            else self._default_draws(512 if effort.thoroughness < 0.5 else 2048)
        )
        count = 1 if self._is_constant and self.model.has_formula else REPLICATES
        accuracy = self._final_accuracy(draws if effort.draws else 0)

        def work(seed: int) -> Array:
            sample = self._sample(draws, seed, accuracy)
            return self._checked_losses(sample, design)

        losses, singular = np.stack(run_replicates(work, effort, range(count)), axis=1)
        remarks = invalid_note(float(np.isnan(losses).mean()))
        values, doubts = np.array([valid_mean(row) for row in losses]), []
        if singular.mean() > 0.99:
            values[:] = np.inf
            remarks += (
                "The Fisher information is singular at this design, so the loss is infinite: its "
                "runs cannot identify the parameters. Add runs at other settings.",
            )
        elif singular.any():
            doubts.append(
                f"The estimate is not reliable: the Fisher information is numerically singular for "
                f"{singular.mean():.2%} of the prior draws. Narrow the priors, or use SIL."
            )
        elif not self.is_logarithmic and has_heavy_tail(losses[np.isfinite(losses)], values):
            doubts.append(
                "The estimate is not reliable: a few prior draws, at which the design is nearly "
                "uninformative, make up much of it. Narrow the priors, or use SEL."
            )
        else:
            allowed = (
                _MOST_LOG_ERROR if self.is_logarithmic else MOST_RELATIVE_ERROR * values.mean()
            )
            doubts += doubts_beyond(allowed, values, effort)
        return Replicates(values, "quadrature", losses.size, None, tuple(doubts), remarks)

    def prepare_search(self, examples: Sequence[Design]) -> None:
        """Refuse a search in which every design would be singular."""
        self.references = examples[:2]
        experiment, sample = self.experiment, self._sample(8, 0, _PROBE)
        roots = [sample.roots(experiment.conditions(design)) for design in examples]
        varying = [
            *roots,
            *([] if sample.criterion.targets is None else [sample.criterion.targets]),
        ]
        self.is_linear = all(np.allclose(a, a[..., :1], rtol=1e-12, atol=0) for a in varying)
        self.simulates_responses = not self.model.random and any(
            must_simulate(experiment, experiment.conditions(design), self._search_accuracy(0).nodes)
            for design in examples
        )
        size = len(self.model.owners)
        invalid = any(np.isnan(part).mean() > 0.01 for part in roots)  # which hides their rank
        if invalid or np.ndim(self.prior_precision) or max(map(_rank, roots)) == size:
            return
        if sample.criterion.targets is not None and not all(
            self._checked_losses(sample, design)[1].all() for design in examples
        ):
            return  # what is to be estimated can be, though not every parameter can
        pool = _pooled(roots)
        if experiment.by_run:
            chosen: list[int] = []
            reached = 0
            while reached < size:
                ranks = [_rank(pool[[*chosen, k]]) for k in range(min(len(pool), 200))]
                if max(ranks) == reached:
                    break
                chosen, reached = [*chosen, int(np.argmax(ranks))], max(ranks)
            needed = len(chosen)
        else:
            reached, each = _rank(pool), max(map(_rank, roots))
            needed = experiment.n_runs + size - each if experiment.n_values < size else 0
        names = quoted(self.model.names)
        if reached < size and (len(pool) >= 4 * size or experiment.n_values >= size):
            raise ValueError(
                f"No design in this space identifies all {size} parameters ({names}): the Fisher "
                f"information has rank {reached} at most. Remove the redundant ones, name what to "
                "estimate with `var_names=`, or use the SIL or SEL loss. If only a small part of "
                "the space is informative, narrow it or pass a `start` there."
            )
        needed += size - reached
        if needed > experiment.n_runs:
            raise TooFewRunsError(
                f"{experiment.n_runs} runs are too few for the {size} parameters ({names}): the "
                f"{self.name} loss needs at least {needed} runs. Raise `n_runs`, or use SIL."
            )

    def check_identified(self, designs: Sequence[Design], settings: int) -> None:
        sample, size = self._sample(8, 0, _PROBE), len(self.model.owners)
        # With as many settings as parameters, a singular design may be down to bad luck.
        if settings < size and all(self._checked_losses(sample, d)[1].all() for d in designs):
            raise ValueError(
                f"With `max_distinct={settings}`, the runs cannot identify the {size} parameters "
                f"({quoted(self.model.names)}), so the {self.name} loss is infinite. Raise it, or "
                "use SIL."
            )

    def _search_accuracy(self, level: int) -> Accuracy:
        accuracy = _SEARCH if level == 0 else _LATE_SEARCH
        if not self._is_constant:
            return accuracy
        growth = 4**level if self.simulates_responses else 1
        return replace(accuracy, nodes=_LOCAL_SEARCH_NODES * growth)

    def _search_sample(self, draws: int, seed: int, level: int) -> FisherSample:
        seed = 0 if self._is_noiseless else seed
        sample = self._sample(draws * 4**level, seed, self._search_accuracy(level))
        experiment = self.experiment
        roots = [sample.roots(experiment.conditions(design)) for design in self.references]
        scale = np.mean([arrays.diagonal(total_information(np.nan_to_num(r))) for r in roots], 0)
        ridge = _SEARCH_RIDGE * np.where(scale > 0, scale, max(scale.max(), 1e-100))
        sample.criterion = replace(sample.criterion, ridge=ridge)
        return sample

    def scheme(self, design: Design, seed: int, **choices: Any) -> Scheme:
        experiment, size = self.experiment, len(self.model.owners)
        draws = choices.get("outer") or self._default_draws(256 if experiment.is_fast else 32)
        work = size * (size**2 / 3 + _SLOPE_WORK * (1 if experiment.is_fast else _GENERAL_WORK))
        runs = 1 if experiment.by_run else experiment.n_runs
        overhead = _OVERHEAD if experiment.is_fast else _QUADRATURE_OVERHEAD
        cost = overhead + (1 if self._is_constant else draws) * work * runs * _SECONDS
        smooth = not self.simulates_responses or simulates_smoothly(experiment)
        step = (SMALL_STEP if experiment.is_fast else 1e-4) * smooth
        if self.model.random:
            smooth = moves_smoothly(experiment)
            cost, step = (
                _marginal_cost(experiment, size, 1 if self._is_constant else draws),
                1e-3 * smooth,
            )
        sample, by_run = partial(self._search_sample, draws), experiment.by_run
        return Scheme(
            "quadrature",
            sample,
            cost,
            by_run,
            True,
            True,
            step,
            self._is_noiseless,
            by_counts=by_run,
        )

    @property
    def is_convex(self) -> bool:
        return self.experiment.by_run and self.kind != "largest" and not self.costs

    def efficiency(self, value: float, least: float) -> float:
        if self.kind == "trace":
            return max(least, 0) / value
        targets = self._sample(8, 0, _PROBE).criterion.targets
        size = len(self.model.owners) if targets is None else targets.shape[1]
        return float(np.exp((least - value) / size))
