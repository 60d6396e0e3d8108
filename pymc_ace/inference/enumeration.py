"""The information in a small discrete experiment, summed over all of its outcomes (Lindley 1956).

    SIL(ξ) = E H(y | ψ) − H(y),    p(y) ≈ 1/M Σⱼ p(y | ψⱼ, ξ)

H is the entropy, and ψⱼ are M prior draws. No responses are simulated. A cell is one response of
one run, and cells are independent given ψ. So with the cells split into two halves, p(y) for every
joint outcome is one product of the halves' tables (outcomes, draws).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.batches import BATCHES, BatchMeans, Effort, run_batches, valid_mean
from pymc_ace.doubts import invalid_note
from pymc_ace.expected_loss import SMALL_STEP, Candidates, Linearisation
from pymc_ace.inference.base import Assessment, Estimator
from pymc_ace.inference.pilot import Pilot
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.scoring.scores import ScoredSample, Scores
from pymc_ace.scoring.term import Term

# The log₂ of the most joint outcomes: for memory, and then for time unless a user insists.
_MOST_BITS = 22
_MOST_BITS_IN_ESTIMATE = 20
_MOST_BITS_IN_SEARCH = 17
_MOST_CELL_OUTCOMES = 512
_SECONDS_PER_OUTCOME = 5e-11  # for one prior draw

_SEARCH_DRAWS = 512  # from the prior, in a search's smallest sample
_MOST_OUTCOMES_PER_DRAW = 0.02  # exp(gain) over the prior draws, which cap it
_OUTCOMES_SAMPLED = 512  # of the other runs, when one run's candidates are scored
_FLOOR = 1e-18  # products of two such probabilities are still normal in single precision


def log2_outcomes(experiment: Experiment) -> float:
    """Of all the responses together. Infinite unless the outcomes can be listed."""
    if experiment.supports is None or max(experiment.supports) > _MOST_CELL_OUTCOMES:
        return math.inf
    cells = (math.prod(shape) for shape in experiment.shapes.values())
    return sum(n * math.log2(count) for n, count in zip(cells, experiment.supports, strict=True))


def _halves(cells: list[Array]) -> tuple[list[Array], list[Array]]:
    """The cells, cut where both parts have most nearly the same number of joint outcomes."""
    log_outcomes = np.cumsum([0, *(np.log(len(cell)) for cell in cells)])
    cut = int(np.abs(log_outcomes - log_outcomes[-1] / 2).argmin())
    return cells[:cut], cells[cut:]


def _tables(cells: list[Array], draws: int) -> list[Array]:
    """The probabilities (outcomes, draws) of the joint outcomes of the first 0, 1, ... cells."""
    tables = [np.ones((1, draws), np.float32)]
    for cell in cells:
        joint = (cell[:, None] * tables[-1]).reshape(-1, draws)
        tables.append(np.maximum(joint, _FLOOR))
    return tables


def _half_tables(cells: list[Array], draws: int) -> tuple[Array, Array]:
    first, second = _halves(cells)
    return _tables(first, draws)[-1], _tables(second, draws)[-1]


def _backpropagate(cells: list[Array], tables: list[Array], slope: Array) -> list[Array]:
    """From a derivative in the last of the `tables`, to those in each cell's probabilities."""
    slopes = []
    for cell, table in zip(reversed(cells), reversed(tables[:-1]), strict=True):
        slope = slope.reshape(len(cell), len(table), -1)
        slopes.append(np.einsum("kom,om->km", slope, table))
        slope = np.einsum("kom,km->om", slope, cell)
    return slopes[::-1]


def entropy(probabilities: Array) -> float:
    return -float((probabilities * np.log(probabilities)).sum(dtype=float))


def added_information(weights: Array, probabilities: Array) -> Array:
    """(settings, posteriors): H(y) − E H(y | ψ) for the outcome y of one more run.

    `weights` is (posteriors, draws), unnormalised. `probabilities` is (outcomes, settings, draws).
    """
    outcomes, settings, draws = probabilities.shape
    p = np.maximum(np.nan_to_num(probabilities, nan=1 / outcomes), 1e-10).astype(np.float32)
    entropy_given_draw = -(p * np.log(p)).sum(0)

    # One product gives every posterior mean. The first outcome's follows from the others'.
    rows = [p[1:].reshape(-1, draws), entropy_given_draw, np.ones(draws, np.float32)]
    sums = np.vstack(rows) @ weights.T
    means = sums[:-1] / sums[-1]
    conditional_entropy = means[-settings:]
    predicted = means[:-settings].reshape(outcomes - 1, settings, -1)
    predicted = np.maximum(np.concatenate([predicted, 1 - predicted.sum(0)[None]]), 1e-10)
    marginal_entropy = -(predicted * np.log(predicted)).sum(0)
    return (marginal_entropy - conditional_entropy).astype(float)


class _LeftOut(NamedTuple):
    """Posteriors (sampled outcomes, draws), given all the runs but one."""

    conditions: Conditions
    run: int
    weights: Array


class SummedSample(ScoredSample):
    """Minus the information about a prior that is spread evenly over `draws` Sobol points."""

    def __init__(self, experiment: Experiment, draws: int, seed: int) -> None:
        self.experiment = experiment
        self.draws = draws
        rng = np.random.default_rng(seed)
        self._parameters = experiment.draw(sobol.normals(experiment.size, draws, rng))
        self._offset = rng.random()  # of the systematic sample of outcomes
        self._left_out: _LeftOut | None = None

    def _probabilities(self, conditions: Conditions) -> list[Array]:
        """For each response, (outcomes, units, cells in a unit, draws)."""
        state = self.experiment.state(self._parameters, conditions)
        return self.experiment.probabilities(state, conditions, self.draws)

    def _cells(self, conditions: Conditions) -> tuple[list[Array], Array]:
        """Each cell's probabilities (outcomes, valid draws), and which draws are valid."""
        blocks = [p.reshape(len(p), -1, self.draws) for p in self._probabilities(conditions)]
        valid = np.all([np.isfinite(block[0]).all(0) for block in blocks], axis=0)
        if not valid.all():
            blocks = [block[..., valid] for block in blocks]
        blocks = [np.maximum(block, _FLOOR).astype(np.float32) for block in blocks]
        return [cell for block in blocks for cell in block.swapaxes(0, 1)], valid

    def evidence(self, design: Design) -> tuple[Array, float, Array]:
        """p(y) for each outcome, E H(y | ψ), and which draws are valid."""
        cells, valid = self._cells(self.experiment.conditions(design))
        n_valid = int(valid.sum())
        if not n_valid:
            return np.ones(1), np.nan, valid
        left, right = _half_tables(cells, n_valid)
        return left @ right.T / n_valid, entropy(np.vstack(cells)) / n_valid, valid

    def scores(self, design: Design) -> Scores:
        evidence, conditional_entropy, valid = self.evidence(design)
        loss = conditional_entropy - entropy(evidence)
        return Scores.without_weights(np.where(valid, loss, np.nan))

    def run_losses(self, design: Design, run: int, versions: Candidates) -> Array | None:
        """Approximate: it averages over a systematic sample of the other runs' outcomes."""
        experiment = self.experiment
        if not experiment.by_run or experiment.n_values != experiment.n_runs:
            return None
        conditions = experiment.conditions(design)
        weights = self._leave_out(conditions, run).weights
        [by_cell] = self._probabilities(experiment.select(conditions, *versions))
        probabilities = by_cell[:, :, 0]
        gain = added_information(weights, probabilities).mean(1, keepdims=True)
        return np.where(np.isnan(probabilities[0]), np.nan, -gain)

    def _leave_out(self, conditions: Conditions, run: int) -> _LeftOut:
        last = self._left_out
        if last is not None and last.run == run:
            changed = self.experiment.changed_runs(last.conditions, conditions)
            if changed is not None and (changed == run).all():
                return last
        self._left_out = _LeftOut(conditions, run, self._posteriors(conditions, run))
        return self._left_out

    def _posteriors(self, conditions: Conditions, run: int) -> Array:
        cells, valid = self._cells(conditions)
        others = cells[:run] + cells[run + 1 :]
        if not others:
            return valid[None].astype(np.float32)

        left, right = _half_tables(others, int(valid.sum()))
        cumulative = np.cumsum(left @ right.T, dtype=float)
        levels = (np.arange(_OUTCOMES_SAMPLED) + self._offset) / _OUTCOMES_SAMPLED
        outcomes = np.searchsorted(cumulative, levels * cumulative[-1])
        in_left, in_right = np.divmod(outcomes, len(right))
        likelihoods = left[in_left] * right[in_right]
        if valid.all():
            return likelihoods
        weights = np.zeros((_OUTCOMES_SAMPLED, self.draws), np.float32)
        weights[:, valid] = likelihoods
        return weights

    def linearise(self, design: Design) -> tuple[Array, Linearisation]:
        """By the chain rule, back through the tables to each cell's probabilities."""
        cells, valid = self._cells(self.experiment.conditions(design))
        n_valid = int(valid.sum())
        if not n_valid:
            return np.full(self.draws, np.nan), lambda moved: np.zeros(1)

        first, second = _halves(cells)
        left = _tables(first, n_valid)
        right = _tables(second, n_valid)
        evidence = left[-1] @ right[-1].T / n_valid
        log_evidence = np.log(evidence)
        all_cells = np.vstack(cells)
        marginal_entropy = -float((evidence * log_evidence).sum(dtype=float))
        loss = entropy(all_cells) / n_valid - marginal_entropy

        through_evidence = [
            *_backpropagate(first, left, log_evidence @ right[-1]),
            *_backpropagate(second, right, log_evidence.T @ left[-1]),
        ]
        slopes = (np.vstack(through_evidence) - np.log(all_cells)).astype(float) / n_valid

        def linear(moved: Design) -> Array:
            by_unit = np.zeros(1)
            start = 0
            for p in self._probabilities(self.experiment.conditions(moved)):
                outcomes, units, per_unit, _ = p.shape
                stop = start + outcomes * units * per_unit
                own_slopes = slopes[start:stop].reshape(units, per_unit, outcomes, n_valid)
                if n_valid < self.draws:
                    p = p[..., valid]
                by_unit = by_unit + np.einsum("uekm,kuem->u", own_slopes, p)
                start = stop
            return by_unit

        return np.where(valid, loss, np.nan), linear


@dataclass(frozen=True)
class Summed(Estimator):
    """The definition of Lindley (1956), Ann. Math. Stat. 27, 986-1005. It has no inner draws."""

    name = "summed"
    requirement = (
        "The summed estimator needs the SIL of all parameters, and discrete responses with "
        f"at most 2**{_MOST_BITS} outcomes in all"
    )
    is_exact = True
    shares_draws = True

    @classmethod
    def applies(cls, term: Term) -> bool:
        can_be_listed = log2_outcomes(term.experiment) <= _MOST_BITS
        return can_be_listed and term.is_information and term.is_whole and not term.truth

    @property
    def cost(self) -> float:
        return 2 ** log2_outcomes(self.term.experiment) * _SECONDS_PER_OUTCOME

    def sample(self, outer: int, seed: int, final: bool = False) -> SummedSample:
        return SummedSample(self.term.experiment, outer, seed)

    @classmethod
    def assess(cls, term: Term, pilot: Pilot) -> Assessment | None:
        summed = cls(term, inner=0)
        if not pilot.alone or summed in pilot.failed:
            return None
        if pilot.forced:
            return Assessment.trusted(summed)

        most_bits = _MOST_BITS_IN_SEARCH if pilot.for_search else _MOST_BITS_IN_ESTIMATE
        if log2_outcomes(term.experiment) > most_bits:
            return None
        if pilot.for_search:
            # The estimated gain cannot exceed the log of the number of prior draws.
            gain = -valid_mean(summed.sample(2048, pilot.seed).losses(pilot.design))
            if gain > np.log((pilot.outer or _SEARCH_DRAWS) / 4):
                return None
        return Assessment.trusted(summed)

    @property
    def step(self) -> float:
        return SMALL_STEP

    def pooled(self, design: Design, effort: Effort) -> BatchMeans:
        """Jackknife pseudo-values: pooling the batches' evidence leaves the least bias."""
        if isinstance(effort.draws, int):
            draws = max(effort.draws // BATCHES, 1)
        elif log2_outcomes(self.term.experiment) > _MOST_BITS_IN_SEARCH:
            draws = 2048
        else:
            draws = 4096
        batches = run_batches(
            lambda seed: self.sample(draws, seed).evidence(design), effort, range(BATCHES)
        )
        evidences, conditional_entropies, valid = zip(*batches, strict=True)
        remarks = invalid_note(1 - float(np.mean(valid)))

        count = len(batches)
        total = np.sum(evidences, axis=0, dtype=float)
        with_all = entropy(total / count)
        without_each = np.array(
            [entropy(np.maximum(total - each, 1e-300) / (count - 1)) for each in evidences]
        )
        marginal_entropies = count * with_all - (count - 1) * without_each
        values = np.array(conditional_entropies) - marginal_entropies

        has_enough_draws = np.exp(-values.mean()) < _MOST_OUTCOMES_PER_DRAW * count * draws
        doubt = "The estimate is not reliable: it needs a larger `draws`."
        return BatchMeans(
            values=values,
            estimator=self.name,
            draws=count * draws,
            doubts=() if has_enough_draws else (doubt,),
            remarks=remarks,
        )
