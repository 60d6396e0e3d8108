"""The loss that a normal posterior of the shared parameters would give, as a search's guide."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.estimators.fisher import Criterion, fewer_targets, total_information
from pymc_ace.estimators.grouped import Grouped, with_groups_hidden
from pymc_ace.estimators.grouped.information import NUDGE, MarginalInformation
from pymc_ace.estimators.grouped.integrals import NOISE
from pymc_ace.estimators.scorers import Variance
from pymc_ace.estimators.simulated import Term, moves_smoothly
from pymc_ace.expected_loss import Sample, Scheme
from pymc_ace.graph.draws import Values, tile_draws
from pymc_ace.model.fisher.information import differences, nudged

_DRAWS, _SIMULATED, _NODES = 8, 96, 8  # about a thousand groups in all rank designs well
_STEP = 1e-3  # of a coordinate's range: the scores are differences of differences already
_CANDIDATES = 14  # that a sweep scores for one coordinate
_PER_VALUE = 1.2e-7  # seconds


def _nudged(rows: Array, context: Values) -> Values:
    moved, z = tile_draws(context, len(rows) + 1), context[NOISE]
    moved[NOISE] = np.tile(z, len(rows) + 1)
    moved[NOISE].reshape(len(z), len(rows) + 1, -1)[rows, 1 + np.arange(len(rows))] += NUDGE
    return moved


@dataclass(frozen=True)
class _MarginalSample(Sample):
    information: MarginalInformation
    criterion: Criterion
    counts_groups: bool

    def losses(self, design: Design) -> Array:
        roots, gain = self.information.with_groups(self.information.experiment.conditions(design))
        value = self.criterion.value(total_information(roots))
        return value if self.criterion.kind == "trace" else value / 2 - self.counts_groups * gain


def _sample(terms: Sequence[Term], seed: int, level: int) -> Sample:
    experiment, groups, scorer = terms[0].experiment, terms[0].experiment.groups, terms[0].scorer
    assert groups is not None
    rows, draws = groups.shared, _DRAWS * 2**level * (4 if groups.is_linear else 1)
    z = np.zeros((experiment.size, draws))
    z[rows] = sobol.normals(len(rows), draws, np.random.default_rng(seed))
    information = MarginalInformation(
        experiment, groups, {NOISE: z}, partial(_nudged, rows), _SIMULATED, _NODES, seed
    )
    prior_precision = np.ones((len(rows), draws))
    if isinstance(scorer, Variance):
        here, moved = (
            scorer.values(experiment.draw(at), at.shape[1]) for at in (z, nudged(z, rows))
        )
        targets = fewer_targets(differences(here, moved, len(rows)))
        return _MarginalSample(information, Criterion(scorer.kind, targets, prior_precision), False)
    wanted = np.eye(len(rows))[:, ~np.isin(rows, terms[1].free), None] if terms[1:] else None
    criterion = Criterion("determinant", wanted, prior_precision)
    return _MarginalSample(information, criterion, not terms[0].hides_groups)


def _ignores_groups(term: Term) -> bool:
    experiment, groups = term.experiment, term.experiment.groups
    assert groups is not None and isinstance(term.scorer, Variance)
    z = np.random.default_rng(0).standard_normal((experiment.size, 8))
    other = z.copy()
    other[groups.own] *= -1
    before, after = (term.scorer.values(experiment.draw(at), 8) for at in (z, other))
    return np.array_equal(before, after)


def marginal_approximation(terms: Sequence[Term]) -> Scheme | None:
    """For information, and for the variance of what the shared parameters determine."""
    terms, experiment, groups = (
        with_groups_hidden(terms) or terms,
        terms[0].experiment,
        terms[0].experiment.groups,
    )
    first = terms[0]
    if groups is None or not Grouped.suits(first) or (terms[1:] and not first.hides_groups):
        return None
    if not (
        first.is_information or (isinstance(first.scorer, Variance) and _ignores_groups(first))
    ):
        return None
    effects, n_groups = groups.rows.shape
    repeats = 4 if groups.is_linear else -(-_SIMULATED // n_groups)
    each = effects + 1 + (experiment.n_values / n_groups if groups.is_linear else effects + _NODES)
    evaluations = _DRAWS * repeats * (len(groups.shared) + 2) * each
    cost = _CANDIDATES * (2e-3 + evaluations * experiment.n_values * _PER_VALUE)
    smooth = moves_smoothly(experiment)
    return Scheme(
        "grouped", partial(_sample, terms), cost, exact=True, smooth=True, step=_STEP * smooth
    )
