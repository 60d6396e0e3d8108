"""A criterion φ of the Fisher information M, averaged over the prior.

    loss(ξ) ≈ 1/B Σₖ φ( M(ψₖ; ξ) )

The ψₖ are B scrambled Sobol points, and the error comes from scrambling them afresh.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_ace import arrays, sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.batches import BATCHES, BatchMeans, Effort, run_batches, valid_mean
from pymc_ace.doubts import MOST_RELATIVE_ERROR, doubts_beyond, has_heavy_tail, invalid_note
from pymc_ace.errors import quoted
from pymc_ace.expected_loss import SMALL_STEP, Scheme
from pymc_ace.graph.draws import Values
from pymc_ace.inference.grouped.integrals import BASE_NORMALS
from pymc_ace.inference.pilot import power_of_two
from pymc_ace.losses.base import ModelLoss, usable_rows
from pymc_ace.losses.fisher.criteria import (
    Criterion,
    FisherSample,
    Kind,
    fewer_targets,
    total_information,
)
from pymc_ace.losses.fisher.marginal import DIFFERENCE_STEP, MarginalInformation
from pymc_ace.losses.identifiability import RANK_TOLERANCE, rank, refuse_unidentified
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.fisher.fisher_model import FisherModel
from pymc_ace.model.fisher.outcomes import SIMULATED_PER_NODE, must_simulate, simulates_smoothly
from pymc_ace.simulation.smoothness import moves_smoothly

_SEARCH_RIDGE = 1e-10  # lets a search see its way out of a singular design
_ROUNDING_RIDGE = 1e-14
_SIMULATED_DRAWS = 4  # from the prior, in a sample whose groups are simulated
_MOST_LOG_ERROR = 0.1  # a tenth of the determinant; its log's own size depends on the units
_MOST_RIDGE_EFFECT = 0.2  # on a loss, of a ridge 30 times larger; beyond it, rounding decides
_PROBE_DRAWS = 8  # from the prior, for the checks at set-up

# A search's cost for one coordinate, by formula so that it is repeatable.
_OVERHEAD = 2.5e-3  # seconds for the calls
_QUADRATURE_OVERHEAD = 3e-2  # placing the nodes, and a density's much longer derivative
_SECONDS = 1e-8  # for a unit of work, which is a step of a factorisation
_SLOPE_WORK = 20  # units for a fast family's slope
_GENERAL_WORK = 40  # how many of those any other family's costs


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


def _marginal_cost(experiment: Experiment, size: int, draws: int) -> float:
    each = experiment.n_values / experiment.groups.by_group.shape[1]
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

    def _probe(self) -> FisherSample:
        return self._sample(_PROBE_DRAWS, 0, _PROBE)

    def exercise(self, design: Design) -> None:
        self._probe().information(design)

    def _sample(self, draws: int, seed: int, accuracy: Accuracy) -> FisherSample:
        """A sample without a ridge yet, on a posterior's own draws if it has any."""
        model = self.model
        experiment = self.experiment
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
        context: Values = {name: parameters[name] for name in experiment.prior.coordinates}
        context[BASE_NORMALS] = np.zeros((experiment.size, draws))
        stepped = partial(model.stepped, step=DIFFERENCE_STEP, lengths=lengths)
        # The best normal for sampling a squared score in d effects has a variance near 1 + 2 / d.
        widening = np.sqrt(1 + 1.5 / len(experiment.groups.by_group))
        marginal = MarginalInformation(
            experiment,
            experiment.groups,
            context,
            stepped,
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
        independent = np.linalg.matrix_rank(scaled, rtol=RANK_TOLERANCE)
        if independent < len(rows):
            basis = np.linalg.svd(rows, full_matrices=False)[0][:, :independent]
            targets = np.einsum("pfn,fk->pkn", targets, basis)
        if not 0 < independent <= len(targets):
            raise ValueError(
                "The quantities in `var_names` determine one another, so their covariance has no "
                "determinant. Name fewer, or use ace.AOptimal."
            )
        return targets

    def _default_draws(self, most: int) -> int:
        experiment = self.experiment
        size = len(self.model.owners)
        if self.model.is_simulated:
            return _SIMULATED_DRAWS
        each = size * (size + experiment.n_values * (1 if experiment.is_fast else 64))
        if self.model.random:  # a covariance matrix for each group
            each *= 1 + experiment.n_values // experiment.groups.by_group.shape[1]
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
        return np.stack([losses, change > _MOST_RIDGE_EFFECT])

    def _final_accuracy(self, draws: int) -> Accuracy:
        """At a single point, `draws` can only mean experiments to simulate, so it raises those."""
        if not self._is_constant:
            return _ESTIMATE
        least = _LOCAL_ESTIMATE
        groups = self.experiment.groups
        return replace(
            least,
            nodes=max(least.nodes, draws // SIMULATED_PER_NODE),
            groups=max(least.groups, draws * groups.by_group.shape[1] if groups else 0),
        )

    def _batch_means(self, design: Design, effort: Effort) -> BatchMeans:
        if isinstance(effort.draws, tuple):
            raise ValueError(f"The {self.name} loss has no inner loop: give `draws` as one number.")
        if effort.draws:
            draws = max(effort.draws // BATCHES, 1)
        else:
            draws = self._default_draws(most=512 if effort.thoroughness < 0.5 else 2048)
        count = 1 if self._is_constant and self.model.has_formula else BATCHES
        accuracy = self._final_accuracy(draws if effort.draws else 0)

        def work(seed: int) -> Array:
            sample = self._sample(draws, seed, accuracy)
            return self._checked_losses(sample, design)

        losses, singular = np.stack(run_batches(work, effort, range(count)), axis=1)
        remarks = invalid_note(float(np.isnan(losses).mean()))
        values = np.array([valid_mean(row) for row in losses])
        doubts = []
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
        return BatchMeans(values, "quadrature", losses.size, None, tuple(doubts), remarks)

    def prepare_search(self, examples: Sequence[Design]) -> None:
        """Refuse a search in which every design would be singular."""
        self.references = examples[:2]
        experiment = self.experiment
        sample = self._probe()
        targets = sample.criterion.targets
        roots = [sample.roots(experiment.conditions(design)) for design in examples]
        varying = roots if targets is None else [*roots, targets]
        self.is_linear = all(np.allclose(a, a[..., :1], rtol=1e-12, atol=0) for a in varying)
        self.simulates_responses = not self.model.random and any(
            must_simulate(experiment, experiment.conditions(design), self._search_accuracy(0).nodes)
            for design in examples
        )
        if any(np.isnan(part).mean() > 0.01 for part in roots):  # which hides their rank
            return
        if np.ndim(self.prior_precision) or max(map(rank, roots)) == len(self.model.owners):
            return
        if targets is not None and not self._is_singular(sample, examples):
            return  # what is to be estimated can be, though not every parameter can
        refuse_unidentified(roots, experiment, self.model.names, self.name)

    def _is_singular(self, sample: FisherSample, designs: Sequence[Design]) -> bool:
        return all(self._checked_losses(sample, design)[1].all() for design in designs)

    def check_identified(self, designs: Sequence[Design], settings: int) -> None:
        sample = self._probe()
        size = len(self.model.owners)
        # With as many settings as parameters, a singular design may be down to bad luck.
        if settings < size and self._is_singular(sample, designs):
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
        experiment = self.experiment
        draws = choices.get("outer") or self._default_draws(256 if experiment.is_fast else 32)
        return Scheme(
            "quadrature",
            partial(self._search_sample, draws),
            cost=self._cost(1 if self._is_constant else draws),
            by_run=experiment.by_run,
            exact=True,
            smooth=True,
            step=self._derivative_step(),
            noiseless=self._is_noiseless,
            by_counts=experiment.by_run,
        )

    def _cost(self, draws: int) -> float:
        experiment = self.experiment
        size = len(self.model.owners)
        if self.model.random:
            return _marginal_cost(experiment, size, draws)
        overhead = _OVERHEAD
        slope_work = _SLOPE_WORK
        if not experiment.is_fast:
            overhead = _QUADRATURE_OVERHEAD
            slope_work *= _GENERAL_WORK
        work = size * (size**2 / 3 + slope_work)
        runs = 1 if experiment.by_run else experiment.n_runs
        return overhead + draws * work * runs * _SECONDS

    def _derivative_step(self) -> float:
        """The more rounding the information has in it, the longer. 0 where it moves in jumps."""
        experiment = self.experiment
        if self.model.random:
            return 1e-3 if moves_smoothly(experiment) else 0.0
        if self.simulates_responses and not simulates_smoothly(experiment):
            return 0.0
        return SMALL_STEP if experiment.is_fast else 1e-4

    @property
    def is_convex(self) -> bool:
        return self.experiment.by_run and self.kind != "largest" and not self.costs

    def efficiency(self, value: float, least: float) -> float:
        if self.kind == "trace":
            return max(least, 0) / value
        targets = self._probe().criterion.targets
        size = len(self.model.owners) if targets is None else targets.shape[1]
        return float(np.exp((least - value) / size))
