"""Simulated experiments with importance draws of their own, for any likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_ace import sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.estimators.importance.funnel import Funnel, fit_funnel
from pymc_ace.estimators.importance.laplace import Posteriors, find_modes
from pymc_ace.estimators.importance.mixture import Mixture, degrees_of_freedom, fit_mixture
from pymc_ace.estimators.posteriors import InnerDraws
from pymc_ace.estimators.simulated import (
    Report,
    SimulatedSample,
    Term,
    follows_the_design,
)
from pymc_ace.expected_loss import Candidates, Linearisation
from pymc_ace.graph.draws import Values, repeat_draws
from pymc_ace.graph.noise import UNIFORM_WIDTH
from pymc_ace.model.experiment import Conditions

_BLOCK = 2**18  # array elements at a time, in a full estimate
_GROUPS = 12
_SATURATED = 0.3  # past this share, draws from the other runs' posterior cannot rank a new run


@dataclass(frozen=True)
class Proposal:
    """How to fit an importance distribution, starting from the generating parameters.

    Attributes
    ----------
    components
        Of a mixture, for posteriors with several modes. 0 takes the prior itself.
    scales
        Rows that set the spread of the others. If there are any, the posterior is a funnel.
    steps
        The most Newton steps.
    flat
        Work with uniform variables on their own scale.
    """

    components: int = 1
    scales: tuple[int, ...] = ()
    steps: int = 25
    flat: bool = False

    @property
    def is_prior(self) -> bool:
        return self.components == 0


@dataclass(frozen=True)
class Particles:
    """Draws for several experiments, each experiment's generating parameters first.

    `log_ratio` (experiments, draws) is the log of the prior over the proposal.
    """

    parameters: Values
    log_ratio: Array
    features: Array | None


@dataclass(frozen=True)
class _Others:
    conditions: Conditions
    run: int
    particles: Particles
    outside_group: Array
    all_others: Array


@dataclass(frozen=True)
class _Weighted:
    losses: Array
    weights: Array
    centred: Array  # each draw's effect on the loss
    correction: Array


class ImportanceSample(SimulatedSample):
    """`outer` experiments with `inner` draws each. Rows outside `free` keep their true values."""

    def __init__(
        self, term: Term, proposal: Proposal, *, outer: int, inner: int, seed: int, corrected: bool
    ) -> None:
        experiment, scorer, free = term.experiment, term.scorer, term.free
        self.experiment, self.scorer, self.free, self.proposal = experiment, scorer, free, proposal
        self.outer, self.inner = outer, inner
        self._seed, self._corrected = seed, corrected
        rng = np.random.default_rng(seed)
        z = sobol.normals(experiment.size + experiment.noise_size, self.outer, rng)
        self.truth, self.noise = z[: experiment.size], z[experiment.size :]
        self.parameters = experiment.draw(self.truth)
        self._uniform = np.flatnonzero(np.logical_and(experiment.prior.uniform, proposal.flat))
        self.truth[self._uniform] = (special.ndtr(self.truth[self._uniform]) - 0.5) * UNIFORM_WIDTH
        self.fitted = experiment.smooth_rows(free) if proposal.components else free[:0]
        self._unfitted = np.setdiff1d(free, self.fitted)
        self._others: _Others | None = None
        self._saturated = False
        self._standard: dict[int, tuple[Array, ...]] = {}

    def posteriors(self, conditions: Conditions) -> Posteriors:
        observed = self.experiment.simulate(self.parameters, conditions, self.noise)
        return Posteriors(self.experiment, conditions, observed, self.fitted, self.proposal.flat)

    def _mixture(self, posteriors: Posteriors) -> Mixture | Funnel | None:
        if not len(self.fitted):
            return None
        main = find_modes(posteriors, self.truth, self.proposal.steps)
        if self.proposal.scales:
            return fit_funnel(posteriors, main, self.proposal.scales)
        return fit_mixture(posteriors, main, self.free, self.proposal.components)

    def _random_numbers(self, block: slice) -> tuple[Array, ...]:
        key = block.start or 0
        if key in self._standard and len(self._standard[key][0]) == len(self.truth[0, block]):
            return self._standard[key]
        rng, size = np.random.default_rng([self._seed, key]), len(self.fitted)
        shape = (len(self.truth[0, block]), self.inner)
        df = degrees_of_freedom(size)
        stretch = np.sqrt(df / rng.chisquare(df, shape))[:, None]
        numbers = (
            rng.standard_normal((shape[0], size, shape[1])) * stretch,
            rng.random(shape),
            rng.standard_normal((len(self._unfitted), *shape)),
        )
        if not self._corrected:
            self._standard[key] = numbers
        return numbers

    def _particles(self, mixture: Mixture | Funnel | None, block: slice) -> Particles:
        standard, choices, unfitted = self._random_numbers(block)
        z = np.repeat(self.truth[:, block, None], self.inner + 1, axis=2)
        z[self._unfitted, :, 1:] = unfitted
        log_ratio = np.zeros(z.shape[1:])
        if mixture is not None:
            own = self.truth[self.fitted, block].T[:, :, None]
            drawn, log_density = mixture.draw(block, own, standard, choices)
            log_ratio = -0.5 * np.einsum("bik,bik->bk", drawn, drawn) - log_density
            z[self.fitted] = drawn.swapaxes(0, 1)
            for row in np.intersect1d(self._uniform, self.fitted):
                inside = np.clip(z[row], -UNIFORM_WIDTH / 2, UNIFORM_WIDTH / 2)
                uniform_over_normal = 0.5 * (z[row] ** 2 + np.log(2 * np.pi / UNIFORM_WIDTH**2))
                log_ratio += np.where(inside == z[row], uniform_over_normal, -np.inf)
                z[row] = inside
        parameters = self.experiment.draw(z.reshape(len(z), -1), self.proposal.flat)
        features = None
        if self.scorer is not None:
            features = self.scorer.features(parameters, log_ratio.size).reshape(-1, *z.shape[1:])
        return Particles(parameters, log_ratio, features)

    def _log_likelihood(self, posteriors: Posteriors, particles: Particles) -> Array:
        values = posteriors.log_likelihood(particles.parameters, self.inner + 1)
        return values.reshape(particles.log_ratio.shape)

    def _weigh(self, log_likelihood: Array, particles: Particles) -> _Weighted:
        relative = log_likelihood - log_likelihood[:, :1]
        invalid = ~np.isfinite(log_likelihood[:, 0])
        relative = np.where(relative > -1e30, np.minimum(relative, 1e30), -1e30)
        log_weights = relative + particles.log_ratio
        top = log_weights.max(1, keepdims=True)
        weights = np.exp(log_weights - top)
        total = weights.sum(1, keepdims=True)
        weights /= total
        correction = np.zeros(len(weights))
        if self.scorer is None or particles.features is None:
            mean = np.vecdot(weights, relative)
            losses = (top + np.log(total / (self.inner + 1)))[:, 0] - mean
            centred = mean[:, None] - relative
            if self._corrected:
                correction = -0.5 * (np.vecdot(weights, weights) - 1 / (self.inner + 1))
        else:
            means = np.vecdot(particles.features, weights).T
            losses, offsets = self.scorer.loss(means), particles.features - means.T[..., None]
            centred = np.einsum("bf,fbk->bk", self.scorer.slope(means), offsets)
            if self._corrected:
                correction = self.scorer.corrected(particles.features, weights)[1]
        losses[invalid] = np.nan
        return _Weighted(losses, weights, centred, correction)

    def report(self, design: Design) -> Report:
        posteriors = self.posteriors(self.experiment.conditions(design))
        mixture = self._mixture(posteriors)
        width = (self.inner + 1) * (self.experiment.n_values + self.experiment.size)
        count = max(_BLOCK // width, 1)
        losses, share = np.empty(self.outer), np.empty(self.outer)
        for block in (slice(first, first + count) for first in range(0, self.outer, count)):
            particles = self._particles(mixture, block)
            log_likelihood = self._log_likelihood(posteriors.columns(block), particles)
            weighted = self._weigh(log_likelihood, particles)
            losses[block] = weighted.losses + weighted.correction
            share[block] = weighted.weights[:, 0]
        return Report.from_truth_weight(losses, share, self.inner)

    def _everything(self, conditions: Conditions) -> tuple[Posteriors, Particles, Array]:
        posteriors = self.posteriors(conditions)
        particles = self._particles(self._mixture(posteriors), slice(None))
        return posteriors, particles, self._log_likelihood(posteriors, particles)

    def posterior(self, design: Design) -> InnerDraws:
        conditions = self.experiment.conditions(design)
        posteriors, particles, log_likelihood = self._everything(conditions)
        observed = repeat_draws(posteriors.observed, self.inner + 1)
        state = self.experiment.state(particles.parameters, conditions, observed)
        return InnerDraws.own(particles.parameters, state, log_likelihood + particles.log_ratio)

    def _by_unit(
        self, conditions: Conditions, particles: Particles, observed: Values | None
    ) -> Array:
        experiment = self.experiment
        observed = observed or experiment.simulate(self.parameters, conditions, self.noise)
        repeated = repeat_draws(observed, self.inner + 1)
        state = experiment.state(particles.parameters, conditions, repeated)
        return experiment.log_likelihood(state, conditions, particles.log_ratio.size)

    def _without(self, conditions: Conditions, run: int) -> tuple[Particles, Array]:
        """Draws that do not depend on `run`, and their log-likelihood in the other runs.

        One fit leaves out a whole group of runs and serves each of them. A sweep then needs a fixed
        number of fits, and its cost grows in proportion to the number of runs.
        """
        experiment, runs = self.experiment, np.arange(self.experiment.n_runs)
        size = max(len(runs) // _GROUPS, 1)
        in_group, last = runs // size == run // size, self._others
        changed = experiment.changed_runs(last.conditions, conditions) if last else None
        if last is None or changed is None or not in_group[[last.run, *changed]].all():
            fitted = self._everything(experiment.select(conditions, runs[~in_group]))[1:]
        elif last.run == run and (changed == run).all():
            return last.particles, last.all_others
        else:
            fitted = last.particles, last.outside_group
        particles, total = fitted
        if len(companions := runs[in_group & (runs != run)]):
            added = self._by_unit(experiment.select(conditions, companions), particles, None)
            total = total + added.sum(0).reshape(total.shape)
        self._others = _Others(conditions, run, *fitted, total)
        return particles, total

    def run_losses(self, design: Design, run: int, versions: Candidates) -> Array | None:
        experiment, conditions = self.experiment, self.experiment.conditions(design)
        if not experiment.by_run or self._saturated or experiment.n_runs < 2:
            return None
        particles, base = self._without(conditions, run)
        candidates = experiment.select(conditions, *versions)
        losses = np.empty((candidates.n_runs, self.outer))
        for k, added in enumerate(self._by_unit(candidates, particles, None)):
            weighted = self._weigh(base + added.reshape(base.shape), particles)
            losses[k] = weighted.losses
            if np.isfinite(losses[k]).all() and weighted.weights[:, 0].mean() > _SATURATED:
                self._saturated = bool(len(self.fitted))
        return None if self._saturated else losses

    def linearise(self, design: Design) -> tuple[Array, Linearisation]:
        experiment = self.experiment
        posteriors, particles, log_likelihood = self._everything(experiment.conditions(design))
        weighted, moves = self._weigh(log_likelihood, particles), follows_the_design(experiment)
        effect = weighted.centred
        if not moves:
            effect = effect + (weighted.losses - np.nanmean(weighted.losses))[:, None]
        influence = np.nan_to_num(weighted.weights * effect).ravel() / self.outer
        influence[np.repeat(np.isnan(weighted.losses), self.inner + 1)] = 0

        def linear(moved: Design) -> Array:
            held = None if moves else posteriors.observed
            units = self._by_unit(experiment.conditions(moved), particles, held)
            change = units @ influence
            if np.isfinite(change).all():
                return change
            return np.where(np.isfinite(units), units, 0) @ influence

        return weighted.losses, linear
