"""The loss that a normal posterior of the population parameters would give.

It is the formula of `normal.py`, with M the Fisher information in the marginal likelihood. If the
random effects are part of the question, the gain about them given the population parameters is
added. It leads a search, and is never reported.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.expected_loss import Sample, Scheme
from pymc_ace.graph.draws import Values, tile_draws
from pymc_ace.inference.grouped import falls_into_groups
from pymc_ace.inference.grouped.integrals import BASE_NORMALS
from pymc_ace.losses.fisher.criteria import Criterion, fewer_targets, total_information
from pymc_ace.losses.fisher.marginal import DIFFERENCE_STEP, MarginalInformation, can_linearise
from pymc_ace.model.fisher.information import differences, stepped
from pymc_ace.scoring.means import Variance
from pymc_ace.scoring.term import Term, without_gain_about_effects
from pymc_ace.simulation.smoothness import moves_smoothly

# About a thousand simulated groups in all rank designs well.
_PRIOR_DRAWS = 8
_GROUPS_PER_DRAW = 96
_NODES = 8
_MORE_DRAWS_IF_LINEAR = 4  # linear groups have a formula, and are not simulated

_DESIGN_STEP = 1e-3  # of a coordinate's range: the scores are differences of differences already
_CANDIDATES = 14  # that a sweep scores for one coordinate
_OVERHEAD_SECONDS = 2e-3
_SECONDS_PER_VALUE = 1.2e-7


def marginal_approximation(terms: Sequence[Term]) -> Scheme | None:
    """For information, and for the variance of what the population parameters determine."""
    terms = without_gain_about_effects(terms) or terms
    first = terms[0]
    experiment = first.experiment
    groups = experiment.groups
    if groups is None or not (falls_into_groups(first) and groups.are_many(experiment.size)):
        return None
    if len(terms) > 1 and not first.hides_groups:
        return None
    if not (first.is_information or _is_variance_without_effects(first)):
        return None

    if groups.is_linear:
        return _scheme(terms, simulated=None, draws=_MORE_DRAWS_IF_LINEAR * _PRIOR_DRAWS)
    simulating = _scheme(terms, simulated=_GROUPS_PER_DRAW, draws=_PRIOR_DRAWS)
    if can_linearise(experiment):
        return replace(_scheme(terms, simulated=None, draws=_PRIOR_DRAWS), finer=simulating)
    return simulating


def _scheme(terms: Sequence[Term], simulated: int | None, draws: int) -> Scheme:
    """See `MarginalInformation` for the number of `simulated` groups."""
    experiment = terms[0].experiment
    n_effects, n_groups = experiment.groups.by_group.shape
    if simulated is not None:
        per_draw = -(-simulated // n_groups) * (2 * n_effects + 1 + _NODES)
    else:
        per_draw = n_effects + 1 + experiment.n_values / n_groups
    evaluations = draws * (len(experiment.groups.population) + 2) * per_draw
    seconds = _OVERHEAD_SECONDS + evaluations * experiment.n_values * _SECONDS_PER_VALUE
    return Scheme(
        name="grouped",
        sample=partial(_sample, terms, simulated, draws),
        cost=_CANDIDATES * seconds,
        exact=True,
        smooth=True,
        step=_DESIGN_STEP if moves_smoothly(experiment) else 0.0,
    )


def _is_variance_without_effects(term: Term) -> bool:
    """Found by flipping the signs of the effects, and seeing whether the quantities change."""
    experiment = term.experiment
    if not isinstance(term.scorer, Variance) or experiment.groups is None:
        return False
    draws = 8
    z = np.random.default_rng(0).standard_normal((experiment.size, draws))
    flipped = z.copy()
    flipped[experiment.groups.effects] *= -1
    before = term.scorer.values(experiment.draw(z), draws)
    after = term.scorer.values(experiment.draw(flipped), draws)
    return np.array_equal(before, after)


@dataclass(frozen=True)
class _MarginalSample(Sample):
    information: MarginalInformation
    criterion: Criterion
    counts_effects: bool

    def losses(self, design: Design) -> Array:
        conditions = self.information.experiment.conditions(design)
        roots, gain_about_effects = self.information.with_groups(conditions)
        value = self.criterion.value(total_information(roots))
        if self.criterion.kind == "trace":
            return value
        return value / 2 - gain_about_effects if self.counts_effects else value / 2


def _with_steps(coordinates: Array, context: Values) -> Values:
    """A block of columns as they are, and one with a small step along each coordinate."""
    blocks = len(coordinates) + 1
    z = np.tile(context[BASE_NORMALS], blocks)
    z.reshape(len(z), blocks, -1)[coordinates, np.arange(1, blocks)] += DIFFERENCE_STEP
    return tile_draws(context, blocks) | {BASE_NORMALS: z}


def _sample(
    terms: Sequence[Term], simulated: int | None, draws: int, seed: int, level: int
) -> Sample:
    experiment = terms[0].experiment
    groups = experiment.groups
    assert groups is not None
    population = groups.population
    size = len(population)
    draws *= 2**level

    z = np.zeros((experiment.size, draws))
    z[population] = sobol.normals(size, draws, np.random.default_rng(seed))
    information = MarginalInformation(
        experiment,
        groups,
        context={BASE_NORMALS: z},
        with_steps=partial(_with_steps, population),
        simulated=simulated,
        nodes=_NODES,
        seed=seed,
    )

    prior_precision = np.ones((size, draws))
    scorer = terms[0].scorer
    if isinstance(scorer, Variance):
        here = scorer.values(experiment.draw(z), draws)
        moved = scorer.values(experiment.draw(stepped(z, population)), draws * size)
        targets = fewer_targets(differences(here, moved, size))
        criterion = Criterion(scorer.kind, targets, ridge=prior_precision)
        return _MarginalSample(information, criterion, counts_effects=False)

    wanted = None
    if len(terms) > 1:  # the second term is about the nuisance parameters
        wanted = np.eye(size)[:, ~np.isin(population, terms[1].free), None]
    criterion = Criterion("determinant", wanted, ridge=prior_precision)
    return _MarginalSample(information, criterion, counts_effects=not terms[0].hides_groups)
