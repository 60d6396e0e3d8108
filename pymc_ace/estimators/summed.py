"""The information in a small discrete experiment, summed over all of its outcomes.

The responses are split in two halves. The probability of every joint outcome, averaged over the
prior, is then one product of the halves' tables.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.doubts import invalid_note
from pymc_ace.estimators.base import Estimator
from pymc_ace.estimators.pilot import Assessment, Pilot
from pymc_ace.estimators.simulated import Report, SimulatedSample, Term
from pymc_ace.expected_loss import SMALL_STEP, Candidates, Linearisation
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.replicates import REPLICATES, Effort, Replicates, run_replicates, valid_mean

# The log₂ of the most joint outcomes: for memory, and then for time unless a user insists.
_MOST_BITS = 22
_MOST_BITS_IN_ESTIMATE = 20
_MOST_BITS_IN_SEARCH = 17
_SECONDS_PER_OUTCOME = 5e-11  # for one prior draw

_SEARCH_DRAWS = 512  # from the prior, in a search's smallest sample
_MOST_OUTCOMES_PER_DRAW = 0.02  # exp(gain) over the prior draws, which cap it
_OUTCOMES_SAMPLED = 512  # of the other runs, when one run's candidates are scored
_FLOOR = 1e-18  # products of two such probabilities are still normal in single precision


def log2_outcomes(experiment: Experiment) -> float:
    """Infinite unless the outcomes can be listed."""
    if experiment.supports is None or max(experiment.supports) > 512:
        return math.inf
    cells = (math.prod(shape) for shape in experiment.shapes.values())
    return sum(n * math.log2(count) for n, count in zip(cells, experiment.supports, strict=True))


def _tables(cells: list[Array], draws: int) -> list[Array]:
    """The probabilities of the joint outcomes of the first 0, 1, ... cells."""
    tables = [np.ones((1, draws), np.float32)]
    for cell in cells:
        tables.append(np.maximum((cell[:, None] * tables[-1]).reshape(-1, draws), _FLOOR))
    return tables


def _halves(cells: list[Array]) -> tuple[list[Array], list[Array]]:
    sizes = np.cumsum([0, *(np.log(len(cell)) for cell in cells)])
    cut = int(np.abs(sizes - sizes[-1] / 2).argmin())
    return cells[:cut], cells[cut:]


def _backpropagate(cells: list[Array], tables: list[Array], slope: Array) -> list[Array]:
    slopes = []
    for cell, table in zip(cells[::-1], tables[-2::-1], strict=True):
        slope = slope.reshape(len(cell), len(table), -1)
        slopes.append(np.einsum("kom,om->km", slope, table))
        slope = np.einsum("kom,km->om", slope, cell)
    return slopes[::-1]


def entropy(probabilities: Array) -> float:
    return -float((probabilities * np.log(probabilities)).sum(dtype=float))


def added_information(weights: Array, probabilities: Array) -> Array:
    """(settings, posteriors): what one more run would tell, summed over its outcomes.

    `weights` is (posteriors, draws) and `probabilities` is (outcomes, settings, draws).
    """
    outcomes, settings, draws = probabilities.shape
    p = np.maximum(np.nan_to_num(probabilities, nan=1 / outcomes), 1e-10).astype(np.float32)
    noise = -(p * np.log(p)).sum(0)
    sums = np.vstack([p[1:].reshape(-1, draws), noise, np.ones(draws, np.float32)]) @ weights.T
    means = sums[:-1] / sums[-1]
    predicted = means[:-settings].reshape(outcomes - 1, settings, -1)
    predicted = np.maximum(np.concatenate([predicted, 1 - predicted.sum(0)[None]]), 1e-10)
    return (-(predicted * np.log(predicted)).sum(0) - means[-settings:]).astype(float)


class SummedSample(SimulatedSample):
    """Minus the information about a prior that is spread evenly over `draws` Sobol points."""

    def __init__(self, experiment: Experiment, draws: int, seed: int) -> None:
        self.experiment, self.draws = experiment, draws
        rng = np.random.default_rng(seed)
        self._parameters = experiment.draw(sobol.normals(experiment.size, draws, rng))
        self._offset = rng.random()
        self._conditioned: tuple[Conditions, int, Array] | None = None

    def _probabilities(self, conditions: Conditions) -> list[Array]:
        state = self.experiment.state(self._parameters, conditions)
        return self.experiment.probabilities(state, conditions, self.draws)

    def _cells(self, conditions: Conditions) -> tuple[list[Array], Array]:
        """Each cell's probabilities (outcomes, valid draws), and which draws are valid."""
        blocks = [p.reshape(len(p), -1, self.draws) for p in self._probabilities(conditions)]
        valid = np.all([np.isfinite(block[0]).all(0) for block in blocks], axis=0)
        if not valid.all():
            blocks = [block[..., valid] for block in blocks]
        singles = [np.maximum(block, _FLOOR).astype(np.float32) for block in blocks]
        return [cell for block in singles for cell in block.swapaxes(0, 1)], valid

    def evidence(self, design: Design) -> tuple[Array, float, Array]:
        """The probability of each outcome, the mean entropy given the parameters, and validity."""
        cells, valid = self._cells(self.experiment.conditions(design))
        count = int(valid.sum())
        if not count:
            return np.ones(1), np.nan, valid
        left, right = (_tables(half, count)[-1] for half in _halves(cells))
        return left @ right.T / count, entropy(np.vstack(cells)) / count, valid

    def report(self, design: Design) -> Report:
        evidence, noise, valid = self.evidence(design)
        return Report.without_weights(np.where(valid, noise - entropy(evidence), np.nan))

    def run_losses(self, design: Design, run: int, versions: Candidates) -> Array | None:
        """Approximate: it averages over a systematic sample of the other runs' outcomes."""
        experiment, conditions = self.experiment, self.experiment.conditions(design)
        if not experiment.by_run or experiment.n_values != experiment.n_runs:
            return None
        last = self._conditioned
        changed = experiment.changed_runs(last[0], conditions) if last and last[1] == run else None
        if last is None or changed is None or (changed != run).any():
            last = self._conditioned = (conditions, run, self._posteriors(conditions, run))
        [p] = self._probabilities(experiment.select(conditions, *versions))
        gain = added_information(last[2], p[:, :, 0]).mean(1, keepdims=True)
        return np.where(np.isnan(p[0, :, 0]), np.nan, -gain)

    def _posteriors(self, conditions: Conditions, run: int) -> Array:
        cells, valid = self._cells(conditions)
        if not (others := cells[:run] + cells[run + 1 :]):
            return valid[None].astype(np.float32)
        left, right = (_tables(half, int(valid.sum()))[-1] for half in _halves(others))
        cumulative = np.cumsum(left @ right.T, dtype=float)
        positions = (
            (np.arange(_OUTCOMES_SAMPLED) + self._offset) / _OUTCOMES_SAMPLED * cumulative[-1]
        )
        rows, columns = np.divmod(np.searchsorted(cumulative, positions), len(right))
        if valid.all():
            return left[rows] * right[columns]
        weights = np.zeros((_OUTCOMES_SAMPLED, self.draws), np.float32)
        weights[:, valid] = left[rows] * right[columns]
        return weights

    def linearise(self, design: Design) -> tuple[Array, Linearisation]:
        cells, valid = self._cells(self.experiment.conditions(design))
        count, halves = int(valid.sum()), _halves(cells)
        if not count:
            return np.full(self.draws, np.nan), lambda moved: np.zeros(1)
        left, right = (_tables(half, count) for half in halves)
        evidence = left[-1] @ right[-1].T / count
        surprise = np.log(evidence)
        stacked = np.vstack(cells)
        loss = entropy(stacked) / count + float((evidence * surprise).sum(dtype=float))
        slopes = _backpropagate(halves[0], left, surprise @ right[-1])
        slopes += _backpropagate(halves[1], right, surprise.T @ left[-1])
        slope = (np.vstack(slopes) - np.log(stacked)).astype(float) / count

        def linear(moved: Design) -> Array:
            total, first = np.zeros(1), 0
            for p in self._probabilities(self.experiment.conditions(moved)):
                outcomes, units, each, _ = p.shape
                part = slope[first : (first := first + outcomes * units * each)]
                p = p if count == self.draws else p[..., valid]
                total = total + np.einsum(
                    "uekm,kuem->u", part.reshape(units, each, outcomes, -1), p
                )
            return total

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
        return can_be_listed and term.is_information and term.is_whole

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

    def pooled(self, design: Design, effort: Effort) -> Replicates:
        """Jackknife pseudo-values: pooling the batches' evidence leaves the least bias."""
        if isinstance(effort.draws, int):
            draws = max(effort.draws // REPLICATES, 1)
        elif log2_outcomes(self.term.experiment) > _MOST_BITS_IN_SEARCH:
            draws = 2048
        else:
            draws = 4096
        batches = run_replicates(
            lambda seed: self.sample(draws, seed).evidence(design), effort, range(REPLICATES)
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
        return Replicates(
            values=values,
            estimator=self.name,
            draws=count * draws,
            doubts=() if has_enough_draws else (doubt,),
            remarks=remarks,
        )
