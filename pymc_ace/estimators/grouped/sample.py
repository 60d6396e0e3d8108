"""Simulated experiments whose shared parameters are sampled, with the groups integrated out."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple
from zlib import crc32

import numpy as np
from scipy import special

from pymc_ace import arrays, sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.estimators.grouped.integrals import NOISE, Integrals, Modes, Nodes
from pymc_ace.estimators.importance.laplace import Fit, Posteriors, find_modes, secants
from pymc_ace.estimators.importance.mixture import degrees_of_freedom, log_student
from pymc_ace.estimators.posteriors import InnerDraws
from pymc_ace.estimators.simulated import Report, SimulatedSample, Term
from pymc_ace.graph.draws import Values, repeat_draws
from pymc_ace.model.structure.groups import Groups

_REACH = 1.5  # standard deviations from the mode, at which a fit is checked
STEPS_FROM_TRUTH = 4  # of Newton's method for a group's effects
SHARED_STEPS = 3  # and for the shared parameters

_NUDGE = 1e-3
_TRUST = (0.3, 3.0)  # one group with a hard integral must not decide the curvature
_WIDENING = 1.1  # a few groups' noise in the curvature should leave the proposal too wide
_MOST_SHARE = 0.99  # so that one poor fit in hundreds does not condemn an estimate
_ELEMENTS = 2**20  # effects in the inner draws of one batch of experiments


class Rule(NamedTuple):
    """For one group's integral: the points around its mode, and the Newton steps towards that."""

    nodes: int
    steps: int


def has_many_groups(groups: Groups, shared: int) -> bool:
    return groups.rows.shape[1] >= 4 * shared


@dataclass(frozen=True, kw_only=True)
class _Marginals(Posteriors):
    """Posteriors of the shared `rows`, by Laplace's approximation in each group.

    At `anchor`, the effects have their `modes`, which move with each shared row by `slopes`.
    """

    integrals: Integrals
    anchor: Array
    modes: Array
    slopes: Array

    def columns(self, which: Array | slice) -> "_Marginals":
        parts = {name: getattr(self, name)[..., which] for name in ("anchor", "modes", "slopes")}
        return replace(self, observed={k: y[..., which] for k, y in self.observed.items()}, **parts)

    def _started(self, z: Array, times: int) -> tuple[Values, Array]:
        """For `times` values of the shared rows for each posterior: where the modes should be."""
        offsets = z[self.rows].reshape(len(self.rows), -1, times) - self.anchor[self.rows, :, None]
        shift = np.clip(np.einsum("igsb,sbt->igbt", self.slopes, offsets, optimize=True), -4, 4)
        start = (self.modes[..., None] + shift).reshape(*shift.shape[:2], -1)
        return repeat_draws(self.observed, times) | {NOISE: z}, start

    def given(self, z: Array, times: int, steps: int) -> tuple[Values, Modes]:
        context, start = self._started(z, times)
        return context, self.integrals.modes(context, start, steps)

    def _by_group(self, z: Array, times: int) -> Array:
        return self.integrals.laplace(*self._started(z, times))

    def log_density(self, z: Array, times: int = 1) -> Array:
        value = self._by_group(z, times).sum(0) - 0.5 * np.square(z[self.rows]).sum(0)
        return np.where(value > -1e29, value, -np.inf)

    def _nudged(self, z: Array) -> Array:
        """Each column as it is, and then moved in each shared row."""
        moved = np.repeat(z[:, :, None], len(self.rows) + 1, axis=2)
        moved[self.rows, :, 1 + np.arange(len(self.rows))] += _NUDGE
        return moved.reshape(len(z), -1)

    def by_scores(self, z: Array, _factor: Array | None) -> tuple[Array, Array]:
        """With many groups, the scatter of their scores is near the curvature, and far cheaper."""
        size = len(self.rows)
        values = self._by_group(self._nudged(z), size + 1).reshape(-1, z.shape[1], size + 1)
        scores = np.clip((values[..., 1:] - values[..., :1]) / _NUDGE, -1e6, 1e6).transpose(2, 0, 1)
        precision = arrays.gram(scores - scores.mean(1, keepdims=True)) + arrays.identity(size)
        return scores.sum(1) - z[self.rows], arrays.cholesky(precision, np.ones((size, 1)))

    def anchored(self, z: Array, steps: int) -> "_Marginals":
        if self.integrals.groups.is_linear:  # one Newton step arrives from anywhere
            return self
        here = replace(
            self, anchor=z, modes=self.given(z, 1, steps)[1].effects, slopes=0 * self.slopes
        )
        effects = here.given(self._nudged(z), len(self.rows) + 1, 1)[1].effects
        effects = effects.reshape(*self.modes.shape, -1)
        slopes = (effects[..., 1:] - effects[..., :1]).swapaxes(2, 3) / _NUDGE
        return replace(self, anchor=z, modes=effects[..., 0], slopes=slopes)


@dataclass(frozen=True)
class _Particles:
    """(experiments, draws), with the true shared parameters first. `z` holds drawn effects too."""

    z: Array
    log_weights: Array
    heights: Array  # the log of the likelihood times the prior, of all that the term is about


def _noise_in_entropy(distance: Array, size: int) -> Array:
    """The error that these draws would make in the entropy of a normal posterior."""
    log_weights = (
        size * np.log(_WIDENING) - 0.5 * _WIDENING**2 * distance - log_student(distance, size)
    )
    weights = special.softmax(log_weights, axis=1)
    evidence = special.logsumexp(log_weights, axis=1) - np.log(distance.shape[1])
    return evidence + 0.5 * (_WIDENING**2 * np.vecdot(weights, distance) - size)


class GroupedSample(SimulatedSample):
    """`inner` draws of the shared rows for each experiment, and `nodes` for each group in each."""

    def __init__(
        self, term: Term, rule: Rule, *, outer: int, inner: int, seed: int, final: bool
    ) -> None:
        experiment, groups = term.experiment, term.experiment.groups
        assert groups is not None
        self.experiment, self.term, self.groups = experiment, term, groups
        self.outer, self.inner = outer, inner
        self._steps, self._seed, self._final = rule.steps, seed, final
        self.rows = np.intersect1d(term.free, groups.shared)
        # The first Sobol dimensions are the most even, and the shared rows matter most.
        z = sobol.normals(
            experiment.size + experiment.noise_size, self.outer, np.random.default_rng(seed)
        )
        self.truth, self.noise = np.empty_like(z[: experiment.size]), z[experiment.size :]
        self.truth[np.r_[groups.shared, groups.own]] = z[: experiment.size]
        self.parameters = experiment.draw(self.truth)
        self._nodes = Nodes.of(groups, rule.nodes, seed)

    def marginals(self, design: Design) -> _Marginals:
        experiment, conditions = self.experiment, self.experiment.conditions(design)
        integrals = Integrals(experiment, self.groups, conditions)
        observed, effects = (
            experiment.simulate(self.parameters, conditions, self.noise),
            integrals.effects_of(self.truth),
        )
        slopes = np.zeros((*effects.shape[:2], len(self.rows), self.outer))
        return _Marginals(
            experiment,
            conditions,
            observed,
            self.rows,
            integrals=integrals,
            anchor=self.truth,
            modes=effects,
            slopes=slopes,
        )

    def _fit(self, marginals: _Marginals, truth: Array) -> tuple[_Marginals, Fit]:
        marginals = marginals.anchored(truth, STEPS_FROM_TRUTH)
        if not has_many_groups(self.groups, len(self.rows)):
            fit = find_modes(marginals, truth, SHARED_STEPS, secants)
            return marginals.anchored(fit.mode, 2), fit
        rough = find_modes(marginals, truth, SHARED_STEPS, _Marginals.by_scores)
        marginals = marginals.anchored(rough.mode, 2)
        return marginals, find_modes(
            marginals, rough.mode, 1, partial(secants, trust=_TRUST), rough.factor
        )

    def _corrected(self, marginals: _Marginals, truth: Array, fit: Fit) -> Fit:
        """The fit rests on rough integrals. Move and stretch it, axis by axis, to the real ones."""
        size, z = len(self.rows), np.repeat(truth[:, :, None], 2 * len(self.rows) + 1, axis=2)
        points = _REACH * np.hstack([np.zeros((size, 1)), np.eye(size), -np.eye(size)])[..., None]
        upper = arrays.transpose(fit.factor)
        moved = fit.mode[self.rows, None] + arrays.solve_upper(upper, points)
        z[self.rows] = moved.swapaxes(1, 2)
        context, modes = marginals.given(z.reshape(len(z), -1), z.shape[2], self._steps)
        found = marginals.integrals.integrate(context, modes, self._nodes).log_likelihood
        heights = found.sum(0).reshape(z.shape[1:]).T - 0.5 * np.square(moved).sum(0)
        ahead, behind = np.split(heights[1:] - heights[0], 2)
        curvature = np.clip(-(ahead + behind) / _REACH**2, 0.3, 2)
        shift = np.clip((ahead - behind) / (2 * _REACH * curvature), -_REACH, _REACH)
        mode = fit.mode.copy()
        mode[self.rows] += arrays.solve_upper(upper, shift[:, None])[:, 0]
        return replace(fit, mode=mode, factor=fit.factor * np.sqrt(curvature))

    def _proposed(
        self, marginals: _Marginals, block: slice
    ) -> tuple[_Marginals, Array, Array, Array]:
        """The posteriors in `block`, shared draws, their proposal's log-density, and its noise."""
        truth, rows, size = self.truth[:, block], self.rows, len(self.rows)
        marginals, fit = self._fit(marginals.columns(block), truth)
        if not self.groups.is_linear and self.inner > 8 * size:
            fit = self._corrected(marginals, truth, fit)
        rng, shape = np.random.default_rng([self._seed, block.start]), (self.inner, truth.shape[1])
        df, upper = degrees_of_freedom(size), arrays.transpose(fit.factor) / _WIDENING
        standard = rng.standard_normal((size, *shape)) * np.sqrt(df / rng.chisquare(df, shape))
        own = arrays.matmul(upper, (truth - fit.mode)[rows, None])
        standard = np.concatenate([own, standard], axis=1)
        z = np.repeat(truth[:, :, None], self.inner + 1, axis=2)
        z[rows] = (fit.mode[rows, None] + arrays.solve_upper(upper, standard)).swapaxes(1, 2)
        log_proposal = (
            fit.log_determinant
            - size * np.log(_WIDENING)
            + log_student(np.square(standard).sum(0), size)
        ).T
        return (
            marginals,
            z,
            log_proposal,
            _noise_in_entropy(np.square(standard[:, 1:]).sum(0).T, size),
        )

    def _particles(
        self,
        marginals: _Marginals,
        z: Array,
        log_proposal: Array,
        noise: Array,
        nodes: Nodes,
        steps: int,
    ) -> _Particles:
        size, log_prior = len(self.rows), -0.5 * np.square(z[self.rows]).sum(0)
        z, rng = (
            z.reshape(len(z), -1).copy(),
            np.random.default_rng([self._seed, crc32(z[self.rows[0]].tobytes())]),
        )
        context, modes = marginals.given(z, self.inner + 1, steps)
        pick = None if self.term.is_information else rng.random(modes.height.shape)
        found = marginals.integrals.integrate(context, modes, nodes, pick)
        real = self.groups.rows < self.groups.size
        if pick is not None:
            effects = marginals.integrals.refreshed(context, modes, found.effects, rng)
            z[self.groups.rows[real]] = effects[real]
        log_joint = found.log_likelihood.sum(0).reshape(log_prior.shape) + log_prior
        # The prior's expected log-density is known, so only the posterior's entropy is simulated.
        heights = log_joint + size / 2
        if not self.term.hides_groups:
            heights = (
                found.mean_height.sum(0).reshape(log_prior.shape)
                + log_prior
                + (size + real.size) / 2
            )
        return _Particles(z, log_joint - log_proposal, heights + noise[:, None])

    def _batches(self, marginals: _Marginals) -> Iterator[_Particles]:
        count = max(_ELEMENTS // ((self.inner + 1) * self.experiment.size), 1)
        for first in range(0, self.outer, count):
            proposed = self._proposed(marginals, slice(first, first + count))
            yield self._particles(*proposed, self._nodes, self._steps)

    def under_rules(self, design: Design, rules: Iterable[Rule]) -> Iterator[Array]:
        """The losses on the same draws, for each number of nodes and of Newton steps."""
        proposed = self._proposed(self.marginals(design), slice(0, None))
        for count, steps in rules:
            nodes = Nodes.of(self.groups, count, self._seed)
            yield self._report(self._particles(*proposed, nodes, steps)).losses

    def _report(self, particles: _Particles) -> Report:
        """The true parameters only serve the diagnostic: in a rare poor fit they would swamp it."""
        log_weights, scorer = particles.log_weights[:, 1:], self.term.scorer
        weights = special.softmax(log_weights, axis=1)
        share = np.minimum(special.softmax(particles.log_weights, axis=1)[:, 0], _MOST_SHARE)
        diagnostic = Report.from_truth_weight(share, share, self.inner)
        if scorer is None:
            evidence = special.logsumexp(log_weights, axis=1) - np.log(self.inner)
            losses = evidence - np.vecdot(
                weights, np.where(weights > 0, particles.heights[:, 1:], 0)
            )
            correction = diagnostic.gap / 2  # with and without the truth, two bounds enclose it
        else:
            features = scorer.features(self.experiment.draw(particles.z), particles.heights.size)
            losses, correction = scorer.corrected(
                features.reshape(-1, *particles.heights.shape)[..., 1:], weights
            )
        valid = np.minimum(particles.log_weights[:, 0], log_weights.max(1)) > -1e29
        return replace(
            diagnostic, losses=np.where(valid, losses + self._final * correction, np.nan)
        )

    def report(self, design: Design) -> Report:
        return Report.joined([self._report(part) for part in self._batches(self.marginals(design))])

    def posterior(self, design: Design) -> InnerDraws:
        marginals = self.marginals(design)
        parts = list(self._batches(marginals))
        z = np.hstack([part.z for part in parts])
        observed = repeat_draws(marginals.observed, self.inner + 1)
        parameters = self.experiment.draw(z)
        state = self.experiment.state(parameters, marginals.conditions, observed)
        return InnerDraws.own(parameters, state, np.vstack([part.log_weights for part in parts]))

    def missed_mass(self, design: Design) -> float:
        """The mean log ratio, over an experiment, of the mass in restarts' modes to the first's."""
        marginals, rng = self.marginals(design), np.random.default_rng(0)
        context, main = marginals.given(self.truth, 1, 8)
        restart = marginals.integrals.modes(
            context, 1.3 * rng.standard_normal(main.effects.shape), 20
        )
        offset = (restart.effects - main.effects).swapaxes(0, 1)[:, :, None]
        distance = np.minimum(
            *(
                np.square(arrays.matmul(arrays.transpose(m.factor), offset)).sum((1, 2))
                for m in (main, restart)
            )
        )
        ratio = (restart.height - restart.log_determinant) - (main.height - main.log_determinant)
        extra = np.where(distance > 9 + len(offset[0]), np.logaddexp(0, np.minimum(ratio, 3)), 0)
        # What every value of the shared rows misses alike cancels, unless the groups matter.
        return float(
            np.nan_to_num(extra.mean() * (len(self.rows) if self.term.hides_groups else len(extra)))
        )
