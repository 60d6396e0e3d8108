"""A criterion φ of the Fisher information M, averaged over the prior.

    loss(ξ) ≈ 1/B Σₖ φ( M(ψₖ; ξ) )

The ψₖ are B scrambled Sobol points, and the error comes from scrambling them afresh in each
batch. φ is in `criteria.py`, and the sizes of the sums and integrals are in `workload.py`.
"""

from collections.abc import Callable, Sequence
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
from pymc_ace.losses.base import ModelLoss, usable_rows
from pymc_ace.losses.fisher import workload
from pymc_ace.losses.fisher.criteria import (
    Criterion,
    FisherSample,
    Kind,
    fewer_targets,
    total_information,
)
from pymc_ace.losses.fisher.marginal import DIFFERENCE_STEP, MarginalInformation, can_linearise
from pymc_ace.losses.identifiability import independent_targets, rank, refuse_unidentified
from pymc_ace.model.experiment import Conditions
from pymc_ace.model.fisher.fisher_model import FisherModel
from pymc_ace.model.fisher.outcomes import must_simulate, simulates_smoothly
from pymc_ace.simulation.smoothness import moves_smoothly

# Ridges are relative to the diagonal of M.
_SEARCH_RIDGE = 1e-10  # lets a search see its way out of a singular design
_ROUNDING_RIDGE = 1e-14  # about the rounding error in M
_MOST_RIDGE_EFFECT = 0.2  # on a loss, of a ridge 30 times larger; beyond it, rounding decides

_LINEARISED_DRAWS = 8  # from the prior
_MOST_LOG_ERROR = 0.1  # a tenth of the determinant; its log's own size depends on the units


def _marginal_roots(
    model: FisherModel, parameters: Values, draws: int, accuracy: workload.Accuracy, seed: int
) -> Callable[[Conditions], Array]:
    """As `FisherModel.roots`, with the random effects integrated out."""
    experiment = model.experiment
    context: Values = {name: parameters[name] for name in experiment.prior.coordinates}
    context[BASE_NORMALS] = np.zeros((experiment.size, draws))
    scales = model.scales(parameters, draws)
    n_effects = len(experiment.groups.by_group)
    marginal = MarginalInformation(
        experiment,
        experiment.groups,
        context,
        with_steps=partial(model.stepped, step=DIFFERENCE_STEP, scales=scales),
        simulated=accuracy.groups,
        nodes=accuracy.effect_nodes,
        seed=seed,
        # The best normal for sampling a squared score in d effects has a variance near 1 + 2 / d.
        widening=np.sqrt(1 + 1.5 / n_effects),
    )
    return lambda conditions: marginal.roots(conditions) / scales[:, None]


@dataclass(kw_only=True)
class PseudoBayesianLoss(ModelLoss):
    model: FisherModel
    kind: Kind
    prior_precision: Array | None = None
    # `prepare_search` sets the rest.
    references: Sequence[Design] = ()  # whose information gives the scale of the ridge
    is_linear: bool = False  # M and J do not depend on ψ
    simulates_responses: bool = False  # for want of a quadrature rule

    @property
    def _is_constant(self) -> bool:
        """Whether the criterion is the same all over the prior, so that one draw is enough."""
        coordinates = self.source.prior.coordinates
        is_fixed = not any(len(coordinates[name]) for name in self.model.in_likelihood)
        return self.model.is_local or self.is_linear or (self.truth is not None and is_fixed)

    def _sample(self, *, draws: int, seed: int, accuracy: workload.Accuracy) -> FisherSample:
        """A sample without a ridge yet, on a posterior's own draws if it has any."""
        model = self.model
        if self._is_constant:
            draws = 1
        source = self.source.on_draws or self.source
        parameters = source.draw(sobol.normals(source.size, draws, np.random.default_rng(seed)))
        if self.truth:
            parameters |= {name: value[..., None] for name, value in model.held.items()}
        criterion = Criterion(
            self.kind,
            targets=self._targets(parameters, draws),
            ridge=np.zeros((model.size, draws)),
            prior=self.prior_precision,
        )
        if model.integrated:
            roots = _marginal_roots(model, parameters, draws, accuracy, seed)
        else:
            roots = model.roots(parameters, draws, nodes=accuracy.nodes, seed=seed)
        return FisherSample(self.experiment, roots, criterion)

    def _targets(self, parameters: Values, draws: int) -> Array | None:
        """Jᵀ (parameters, targets, draws), with no more columns than the criterion needs."""
        targets = self.model.targets(parameters, draws)
        if targets is None:
            return None
        targets = targets[:, usable_rows(targets.sum(0), self.model.may_drop_targets)]
        if self.kind == "determinant":
            return independent_targets(targets)
        return fewer_targets(targets)

    def _probe(self) -> FisherSample:
        """A small sample, for the checks at set-up."""
        return self._sample(draws=8, seed=0, accuracy=workload.PROBE)

    def exercise(self, design: Design) -> None:
        self._probe().information(design)

    # The reported estimate

    def _batch_means(self, design: Design, effort: Effort) -> BatchMeans:
        if isinstance(effort.draws, tuple):
            raise ValueError(f"The {self.name} loss has no inner loop: give `draws` as one number.")
        if effort.estimator:
            raise ValueError(f"The {self.name} loss builds no posteriors. Leave `estimator` unset.")
        asked_draws = max(effort.draws // BATCHES, 1) if effort.draws else 0
        most = 512 if effort.thoroughness < 0.5 else 2048
        draws = asked_draws or workload.default_draws(self.model, most)
        accuracy = workload.estimate_accuracy(
            self.model, is_constant=self._is_constant, asked_draws=asked_draws
        )
        is_exact = self._is_constant and self.model.has_formula
        indices = range(1 if is_exact else BATCHES)

        def batch(seed: int) -> tuple[Array, Array]:
            sample = self._sample(draws=draws, seed=seed, accuracy=accuracy)
            return self._checked_losses(sample, design)

        # Both are (batches, draws).
        losses, is_singular = map(np.array, zip(*run_batches(batch, effort, indices), strict=True))
        means = np.array([valid_mean(row) for row in losses])
        remarks = invalid_note(float(np.isnan(losses).mean()))
        doubts: tuple[str, ...] = ()
        if is_singular.mean() > 0.99:
            means[:] = np.inf
            remarks += (
                "The Fisher information is singular at this design, so the loss is infinite: its "
                "runs cannot identify the parameters. Add runs at other settings.",
            )
        else:
            doubts = self._doubts(losses, is_singular, means, effort)
        return BatchMeans(
            means, estimator="quadrature", draws=losses.size, doubts=doubts, remarks=remarks
        )

    def _checked_losses(self, sample: FisherSample, design: Design) -> tuple[Array, Array]:
        """For each draw, the loss and whether M is so nearly singular that rounding decides it."""
        roots = sample.roots(self.experiment.conditions(design))
        information = total_information(roots)
        scale = arrays.diagonal(information) + 1e-200
        criterion = replace(sample.criterion, ridge=_ROUNDING_RIDGE * scale)
        losses = criterion.value(information)

        more_ridged = replace(criterion, ridge=30 * _ROUNDING_RIDGE * scale)
        ridge_effect = np.abs(losses - more_ridged.value(information))
        if not self.is_logarithmic:
            ridge_effect /= losses + 1e-300

        if self.model.simulates_groups:  # the jackknife removes the bias of a sample's covariance
            halves = (roots[:, :, ::2], roots[:, :, 1::2])
            from_halves = [criterion.value(2 * total_information(half)) for half in halves]
            losses = 2 * losses - np.mean(from_halves, axis=0)
        return losses, ridge_effect > _MOST_RIDGE_EFFECT

    def _doubts(
        self, losses: Array, is_singular: Array, means: Array, effort: Effort
    ) -> tuple[str, ...]:
        if is_singular.any():
            return (
                f"The estimate is not reliable: the Fisher information is numerically singular for "
                f"{is_singular.mean():.2%} of the prior draws. Narrow the priors, or use SIL.",
            )
        if self.is_logarithmic:
            return tuple(doubts_beyond(_MOST_LOG_ERROR, means, effort))
        if has_heavy_tail(losses[np.isfinite(losses)], means):
            return (
                "The estimate is not reliable: a few prior draws, at which the design is nearly "
                "uninformative, make up much of it. Narrow the priors, or use SEL.",
            )
        return tuple(doubts_beyond(MOST_RELATIVE_ERROR * means.mean(), means, effort))

    # Before a search

    def prepare_search(self, examples: Sequence[Design]) -> None:
        """Learn from a few designs what a search may assume, and refuse one that is hopeless."""
        experiment = self.experiment
        self.references = examples[:2]
        sample = self._probe()
        conditions = [experiment.conditions(design) for design in examples]
        roots = [sample.roots(each) for each in conditions]
        targets = sample.criterion.targets

        by_draw = roots if targets is None else [*roots, targets]
        self.is_linear = all(np.allclose(a, a[..., :1], rtol=1e-12, atol=0) for a in by_draw)
        if not self.model.integrated:
            nodes = self._search_accuracy(level=0).nodes
            self.simulates_responses = any(must_simulate(experiment, c, nodes) for c in conditions)

        if any(np.isnan(part).mean() > 0.01 for part in roots):  # which hides their rank
            return
        if self.prior_precision is not None or max(map(rank, roots)) == self.model.size:
            return
        if targets is not None and not self._are_all_singular(sample, examples):
            return  # the targets are identified, though not every parameter is
        refuse_unidentified(roots, experiment, self.model.names, loss=self.name)

    def _are_all_singular(self, sample: FisherSample, designs: Sequence[Design]) -> bool:
        checked = (self._checked_losses(sample, design) for design in designs)
        return all(is_singular.all() for _, is_singular in checked)

    def check_identified(self, designs: Sequence[Design], settings: int) -> None:
        size = self.model.size
        # With as many settings as parameters, a singular design may be down to bad luck.
        if settings < size and self._are_all_singular(self._probe(), designs):
            raise ValueError(
                f"With `max_distinct={settings}`, the runs cannot identify the {size} parameters "
                f"({quoted(self.model.names)}), so the {self.name} loss is infinite. Raise it, or "
                "use SIL."
            )

    # In a search

    def scheme(self, design: Design, seed: int, **choices: Any) -> Scheme:
        experiment = self.experiment
        most = 256 if experiment.is_fast else 32
        draws = choices.get("outer") or workload.default_draws(self.model, most)
        scheme = Scheme(
            "quadrature",
            partial(self._search_sample, draws),
            cost=workload.search_cost(self.model, 1 if self._is_constant else draws),
            by_run=experiment.by_run,
            exact=True,
            smooth=True,
            step=self._derivative_step(),
            noiseless=self._is_noiseless,
            by_counts=experiment.by_run,
        )
        has_stand_in = self.model.integrated and can_linearise(experiment)
        if not (has_stand_in and choices.get("guided", True)):
            return scheme
        draws = choices.get("outer") or _LINEARISED_DRAWS
        if self._is_constant:
            draws = 1
        return replace(
            scheme,
            sample=partial(self._linearised_sample, draws),
            cost=workload.search_cost(self.model, draws, linearised=True),
            finer=scheme,
        )

    def _linearised_sample(self, draws: int, seed: int, level: int) -> FisherSample:
        accuracy = replace(workload.PROBE, groups=None)
        return self._with_ridge(self._sample(draws=draws * 2**level, seed=seed, accuracy=accuracy))

    @property
    def _is_noiseless(self) -> bool:
        """Whether a search may use one sample throughout."""
        is_simulated = self.model.simulates_groups or self.simulates_responses
        return self._is_constant and not is_simulated

    def _search_accuracy(self, level: int) -> workload.Accuracy:
        return workload.search_accuracy(
            level, is_constant=self._is_constant, simulates_responses=self.simulates_responses
        )

    def _search_sample(self, draws: int, seed: int, level: int) -> FisherSample:
        if self._is_noiseless:
            seed = 0
        accuracy = self._search_accuracy(level)
        return self._with_ridge(self._sample(draws=draws * 4**level, seed=seed, accuracy=accuracy))

    def _with_ridge(self, sample: FisherSample) -> FisherSample:
        sample.criterion = replace(sample.criterion, ridge=self._search_ridge(sample))
        return sample

    def _search_ridge(self, sample: FisherSample) -> Array:
        """(parameters, draws). It is the same for all designs, so that their losses compare."""
        diagonals = []
        for design in self.references:
            roots = np.nan_to_num(sample.roots(self.experiment.conditions(design)))
            diagonals.append(arrays.diagonal(total_information(roots)))
        scale = np.mean(diagonals, axis=0)
        return _SEARCH_RIDGE * np.where(scale > 0, scale, max(scale.max(), 1e-100))

    def _derivative_step(self) -> float:
        """The more rounding the information has in it, the longer. 0 where it moves in jumps."""
        experiment = self.experiment
        if self.model.integrated:
            return 1e-3 if moves_smoothly(experiment) else 0.0
        if self.simulates_responses and not simulates_smoothly(experiment):
            return 0.0
        return SMALL_STEP if experiment.is_fast else 1e-4

    @property
    def is_convex(self) -> bool:
        return self.experiment.by_run and self.kind != "largest" and not self.costs

    def efficiency(self, value: float, least: float) -> float:
        """The ratio of the traces, or that of the determinants to the power 1 / targets."""
        if self.kind == "trace":
            return max(least, 0) / value
        targets = self._probe().criterion.targets
        n_targets = self.model.size if targets is None else targets.shape[1]
        return float(np.exp((least - value) / n_targets))
