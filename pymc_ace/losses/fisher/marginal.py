"""The Fisher information about population parameters ψ, with the random effects integrated out.

    M(ψ) = Σ_g E[ s_g s_gᵀ ],    s_g = ∇ log p(y_g | ψ)

Normal responses that are linear in the effects have a formula. Otherwise the mean is over simulated
groups, and each score is a finite difference of the group's integral.

The formula also serves a search on normal responses that are not linear: the model is then expanded
to first order in the effects, as in the FO method of Mentré, Mallet and Baccar (1997).
"""

from collections.abc import Callable

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array, flatten
from pymc_ace.graph.draws import Values, tile_draws
from pymc_ace.inference.grouped.integrals import (
    BASE_NORMALS,
    DifferenceSteps,
    Integrals,
    Modes,
    Nodes,
)
from pymc_ace.inference.grouped.marginals import EFFECT_STEPS
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.fisher.information import by_direction
from pymc_ace.model.responses.families import FAMILIES
from pymc_ace.model.structure.groups import Groups

DIFFERENCE_STEP = 1e-5  # in ψ
# A mode is found by differences, and is then differenced itself. Short steps would magnify rounding
# by 1e11, and give a wild score to any group near a removable pole, such as 1 / (ka - ke).
_LONG_STEPS = DifferenceSteps(first=1e-2, second=1e-2)
_SECANT = 20  # times `DIFFERENCE_STEP`: the move from which a mode's motion is read
_TANGENT_STEP = 0.05  # in an effect, to linearise the model
_SLIGHT_WEIGHT = 0.05  # of a simulated group, against one that is drawn from the model itself
_NODES_IF_DISCRETE = 512  # on the prior, for effects that have no mode


def can_linearise(experiment: Experiment) -> bool:
    """Whether its groups have to be simulated, but have a first-order approximation."""
    groups = experiment.groups
    if groups is None or groups.is_linear or not groups.is_smooth:
        return False
    return all(response.family in ("normal", "lognormal") for response in experiment.responses)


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
    there = integrals.modes(far, np.tile(modes.effects, blocks), steps=1)
    parts = (there.effects, there.factor, there.log_density)
    return Modes(*(_stretched(part, blocks, 1 / _SECANT) for part in parts))


class MarginalInformation:
    """M at each of the draws of ψ in a `context`.

    Parameters
    ----------
    with_steps
        Turns a context into one block of columns as it is, and one for each direction of ψ, moved
        by `DIFFERENCE_STEP`.
    simulated
        About so many groups are simulated for each draw. With None, the formula is used: a model
        that is not linear in its effects is then linearised.
    widening
        Their effects are drawn so many times as widely as the model has them, and weighted back:
        rare groups may hold much of the information.
    """

    def __init__(
        self,
        experiment: Experiment,
        groups: Groups,
        context: Values,
        with_steps: Callable[[Values], Values],
        simulated: int | None,
        nodes: int,
        seed: int,
        widening: float = 1.0,
    ) -> None:
        self.experiment = experiment
        self.groups = groups
        self._with_steps = with_steps
        self._draws = context[BASE_NORMALS].shape[1]
        self._has_formula = groups.is_linear or simulated is None
        self._repeats = 1
        if simulated is not None and not groups.is_linear:
            self._repeats = -(-simulated // groups.by_group.shape[1])
        self._context = tile_draws(context, self._repeats)
        if not self._has_formula:
            self._draw_groups(context[BASE_NORMALS], widening, np.random.default_rng([seed, 3]))
            self._nodes = Nodes.of(groups, nodes if groups.is_smooth else _NODES_IF_DISCRETE, seed)

    def _draw_groups(self, z: Array, widening: float, rng: np.random.Generator) -> None:
        """The simulated groups' effects and weights, and their responses' base normals."""

        def for_each_draw(dimensions: int, points: int) -> Array:
            return np.stack(
                [sobol.normals(dimensions, points, rng) for _ in range(self._draws)], -1
            )

        groups = self.groups
        size, n_groups = groups.by_group.shape
        count = n_groups * self._repeats
        effects = for_each_draw(size, count)
        noise = for_each_draw(self.experiment.noise_size, self._repeats)
        self._noise = noise.reshape(len(noise), -1)

        # All groups share one even spread of effects, and alternate ones are even by themselves.
        place, is_odd = np.divmod(np.arange(count), 2)
        order = np.where(is_odd, place + (count + 1) // 2, place)
        effects = widening * effects[:, order].reshape(size, n_groups, -1)
        is_real = groups.by_group < groups.size  # the rest are padding
        z = np.tile(z, self._repeats)
        z[groups.by_group[is_real]] = effects[is_real]
        self._context[BASE_NORMALS] = z

        log_ratios = np.log(widening) - 0.5 * effects**2 * (1 - widening**-2)
        self._weights = np.exp(np.where(is_real[..., None], log_ratios, 0).sum(0))

    def roots(self, conditions: Conditions) -> Array:
        """(1, directions, terms, draws), whose outer products sum to M."""
        roots, _ = self.with_groups(conditions)
        return roots

    def with_groups(self, conditions: Conditions) -> tuple[Array, Array]:
        """The roots, and for each draw the gain about the random effects given ψ."""
        integrals = Integrals(self.experiment, self.groups, conditions, _LONG_STEPS)
        method = self._by_formula if self._has_formula else self._by_scores
        roots, gain = method(integrals)
        return roots.reshape(1, len(roots), -1, self._draws), gain

    def _by_scores(self, integrals: Integrals) -> tuple[Array, Array]:
        z = self._context[BASE_NORMALS]
        parameters = self.experiment.draw(z) | self._context
        observed = self.experiment.simulate(parameters, integrals.conditions, self._noise)
        context = self._context | observed
        modes = integrals.modes(context, integrals.effects_of(z), EFFECT_STEPS)

        moved = self._with_steps(context)
        blocks = moved[BASE_NORMALS].shape[1] // z.shape[1]
        moved_modes = _moved_modes(integrals, moved, modes, blocks)
        values = integrals.integrate(moved, moved_modes, self._nodes).log_likelihood
        values = by_direction(np.where(values > -1e29, values, np.nan), blocks)
        scores = (values[1:] - values[0]) / DIFFERENCE_STEP
        # Only the widening reaches such far groups, so they do not make the model invalid.
        scores[np.isnan(scores) & (self._weights < _SLIGHT_WEIGHT)] = 0

        gain = (self._weights * modes.log_determinant).sum(0).reshape(-1, self._draws).mean(0)
        return scores * np.sqrt(self._weights / self._repeats), gain

    def _by_formula(self, integrals: Integrals) -> tuple[Array, Array]:
        """Each group's responses are jointly normal, with covariance Z Zᵀ + diag(sd²)."""
        moved = self._with_steps(self._context)
        blocks = moved[BASE_NORMALS].shape[1] // self._draws
        step = 1.0 if self.groups.is_linear else _TANGENT_STEP
        means, sd = self._normal_parameters(integrals, moved, step)
        loadings = (means[:, :, 1:] - means[:, :, :1]) / step  # Z
        covariance = np.einsum("gikn,gjkn->gijn", loadings, loadings)
        diagonal = range(sd.shape[1])
        covariance[:, diagonal, diagonal] += sd**2

        mean = by_direction(means[:, :, 0], blocks)
        covariance = by_direction(covariance, blocks)
        slopes = [(each[1:] - each[0]) / DIFFERENCE_STEP for each in (mean, covariance)]
        if not self.groups.is_linear:
            # The linearised covariance would credit a typical value with far too much information.
            # So, as is usual, a parameter that moves the mean is judged by the mean alone.
            moves_mean = slopes[0].any((1, 2), keepdims=True)[..., None, :]
            slopes[1] = np.where(moves_mean, 0, slopes[1])
        scores = FAMILIES["multivariate_normal"].scores(slopes, mean[0], covariance[0])
        roots = np.concatenate([score.reshape(len(score), -1, self._draws) for score in scores], 1)

        log_determinant = np.linalg.slogdet(np.moveaxis(covariance[0], -1, 0)).logabsdet.sum(1)
        gain = 0.5 * log_determinant - np.log(sd[..., : self._draws]).sum((0, 1))
        return roots, gain

    def _normal_parameters(
        self, integrals: Integrals, context: Values, step: float
    ) -> tuple[Array, Array]:
        """Means (groups, cells, 1 + effects, columns) and sds (groups, cells, columns).

        The means are at no effects, and then a `step` along each. Smaller groups are padded with
        standard normal cells.
        """
        experiment = self.experiment
        size, n_groups = self.groups.by_group.shape
        count = context[BASE_NORMALS].shape[1]
        points = step * np.eye(size, size + 1, 1)[:, None, :, None]
        state = integrals.state(context, np.broadcast_to(points, (size, n_groups, size + 1, count)))

        means = []
        sds = []
        for response in experiment.responses:
            mean, sd = (
                flatten(
                    experiment.by_unit(value, response, integrals.conditions, (size + 1) * count)
                )
                for value in response.parameters(state)
            )
            means.append(mean.reshape(-1, size + 1, count))
            sds.append(sd.reshape(-1, size + 1, count)[:, 0])

        sizes = np.bincount(integrals.group_of_cell, minlength=n_groups)
        is_real = np.arange(sizes.max()) < sizes[:, None]
        cells = np.zeros(is_real.shape, int)
        cells[is_real] = np.argsort(integrals.group_of_cell, kind="stable")
        return (
            np.where(is_real[..., None, None], np.vstack(means)[cells], 0),
            np.where(is_real[..., None], np.vstack(sds)[cells], 1),
        )
