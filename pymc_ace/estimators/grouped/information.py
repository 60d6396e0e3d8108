"""The Fisher information on shared parameters, with the groups' effects integrated out."""

from collections.abc import Callable

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array, flatten
from pymc_ace.estimators.grouped.integrals import NOISE, DifferenceSteps, Integrals, Modes, Nodes
from pymc_ace.estimators.grouped.marginals import EFFECT_STEPS
from pymc_ace.graph.draws import Values, tile_draws
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.fisher.information import by_direction
from pymc_ace.model.responses.families import FAMILIES
from pymc_ace.model.structure.groups import Groups

NUDGE = 1e-5
# A mode is found by differences, and is then differenced itself. Short steps would magnify rounding
# by 1e11, and give a wild score to any group near a removable pole, such as 1 / (ka - ke).
_LONG_STEPS = DifferenceSteps(first=1e-2, second=1e-2)
_SECANT = 20  # nudges
_SLIGHT_WEIGHT = 0.05
_STEPPED_NODES = 512  # on the prior, for effects that have no mode


def _stretched(array: Array, blocks: int, factor: float) -> Array:
    """With each block of columns `factor` times as far from the first."""
    first = np.tile(array[..., : array.shape[-1] // blocks], blocks)
    return first + factor * (array - first)


def _moved_modes(integrals: Integrals, moved: Values, modes: Modes, blocks: int) -> Modes:
    """Nodes that follow the mode take most of the noise out of the score.

    Any motion gives the same integral, so it is read off a longer move, which rounding spares.
    """
    far = {
        key: _stretched(value, blocks, _SECANT) if value.shape[-1] > 1 else value
        for key, value in moved.items()
    }
    there = integrals.modes(far, np.tile(modes.effects, blocks), 1)
    parts = there.effects, there.factor, there.log_density
    return Modes(*(_stretched(part, blocks, 1 / _SECANT) for part in parts))


class MarginalInformation:
    """At the draws in `context`, along the directions that `nudged` moves in.

    `nudged` turns a context into one block of columns as it is and one for each direction, moved by
    `NUDGE`. Linear, normal groups have a formula. Otherwise the information is the variance of the
    score, over about `simulated` groups for each draw. Their effects are drawn `widening` times as
    widely as the model has them, and weighted back: rare groups may hold much of the information.
    """

    def __init__(
        self,
        experiment: Experiment,
        groups: Groups,
        context: Values,
        nudged: Callable[[Values], Values],
        simulated: int,
        nodes: int,
        seed: int,
        widening: float = 1.0,
    ) -> None:
        self.experiment, self.groups, self._nudged = experiment, groups, nudged
        self._draws = context[NOISE].shape[1]
        self._repeats = 1 if groups.is_linear else -(-simulated // groups.rows.shape[1])
        self._context = tile_draws(context, self._repeats)
        if groups.is_linear:
            return
        rng, (size, n_groups) = np.random.default_rng([seed, 3]), groups.rows.shape
        # All groups share one even spread of effects, and alternate ones are even by themselves.
        count = n_groups * self._repeats
        order = np.arange(count) // 2 + np.arange(count) % 2 * -(-count // 2)
        effects, noise = (
            np.stack([sobol.normals(height, width, rng) for _ in range(self._draws)], -1)
            for height, width in ((size, count), (experiment.noise_size, self._repeats))
        )
        rows, real = np.tile(context[NOISE], self._repeats), groups.rows < groups.size
        effects = widening * effects[:, order].reshape(size, n_groups, -1)
        rows[groups.rows[real]] = effects[real]
        log_ratios = np.log(widening) - 0.5 * effects**2 * (1 - widening**-2)
        self._weights = np.exp((real[..., None] * log_ratios).sum(0))
        self._context[NOISE], self._noise = rows, noise.reshape(len(noise), -1)
        self._nodes = Nodes.of(groups, nodes if groups.is_smooth else _STEPPED_NODES, seed)

    def roots(self, conditions: Conditions) -> Array:
        """(1, directions, terms, draws)"""
        return self.with_groups(conditions)[0]

    def with_groups(self, conditions: Conditions) -> tuple[Array, Array]:
        """The roots, and the gain about the groups given the shared parameters, for each draw."""
        integrals = Integrals(self.experiment, self.groups, conditions, _LONG_STEPS)
        roots, gain = (self._by_formula if self.groups.is_linear else self._by_scores)(integrals)
        return roots.reshape(1, len(roots), -1, self._draws), gain

    def _by_scores(self, integrals: Integrals) -> tuple[Array, Array]:
        z = self._context[NOISE]
        parameters = self.experiment.draw(z) | self._context
        context = self._context | self.experiment.simulate(
            parameters, integrals.conditions, self._noise
        )
        modes = integrals.modes(context, integrals.effects_of(z), EFFECT_STEPS)
        moved = self._nudged(context)
        blocks = moved[NOISE].shape[1] // z.shape[1]
        there = _moved_modes(integrals, moved, modes, blocks)
        values = integrals.integrate(moved, there, self._nodes).log_likelihood
        values = by_direction(np.where(values > -1e29, values, np.nan), blocks)
        scores = (values[1:] - values[0]) / NUDGE
        # Only the widening reaches such far groups, so they do not make the model invalid.
        scores[np.isnan(scores) & (self._weights < _SLIGHT_WEIGHT)] = 0
        gain = (self._weights * modes.log_determinant).sum(0).reshape(-1, self._draws).mean(0)
        return scores * np.sqrt(self._weights / self._repeats), gain

    def _by_formula(self, integrals: Integrals) -> tuple[Array, Array]:
        """Each group's responses are jointly normal, with covariance Z Zᵀ + diag(sd²)."""
        experiment, (size, n_groups) = self.experiment, self.groups.rows.shape
        moved = self._nudged(self._context)
        count = moved[NOISE].shape[1]
        points = np.broadcast_to(
            np.eye(size, size + 1, 1)[:, None, :, None], (size, n_groups, size + 1, count)
        )
        state, total = integrals.state(moved, points), (size + 1) * count
        mean, sd = (
            np.vstack(
                [
                    flatten(experiment.by_unit(p, r, integrals.conditions, total))
                    for p, r in zip(column, experiment.responses, strict=True)
                ]
            ).reshape(-1, size + 1, count)
            for column in zip(*(r.parameters(state) for r in experiment.responses), strict=True)
        )
        sizes = np.bincount(integrals.group_of_cell, minlength=n_groups)
        real = np.arange(sizes.max()) < sizes[:, None]
        cells = np.zeros(real.shape, int)
        cells[real] = np.argsort(integrals.group_of_cell, kind="stable")
        mean, sd = mean[cells] * real[..., None, None], np.where(real[..., None], sd[cells, 0], 1)
        loadings = mean[:, :, 1:] - mean[:, :, :1]
        covariance = np.einsum("gikn,gjkn->gijn", loadings, loadings)
        covariance[:, range(real.shape[1]), range(real.shape[1])] += sd**2
        blocks = [by_direction(x, count // self._draws) for x in (mean[:, :, 0], covariance)]
        slopes = [(x[1:] - x[0]) / NUDGE for x in blocks]
        scores = FAMILIES["multivariate_normal"].scores(slopes, *(x[0] for x in blocks))
        roots = np.concatenate([score.reshape(len(score), -1, self._draws) for score in scores], 1)
        determinants = np.linalg.slogdet(np.moveaxis(blocks[1][0], -1, 0))[1].sum(1)
        return roots, 0.5 * determinants - np.log(sd[..., : self._draws]).sum((0, 1))
