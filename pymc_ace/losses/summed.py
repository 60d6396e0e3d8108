"""The information in a small discrete experiment, summed over all of its outcomes.

The responses are split in two halves. The probability of every joint outcome, averaged over the
prior, is then one product of the halves' tables.
"""

import math

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.losses.base import Candidates, Linearisation, Replicates, Request, Surface
from pymc_ace.losses.other_runs import added_information
from pymc_ace.losses.replicates import REPLICATES, invalid_note, run_replicates
from pymc_ace.model.experiment import Experiment, Setting

_FLOOR = 1e-18  # products of two such numbers are still normal in single precision
_CONDITIONS = 512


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


class Summed(Surface):
    """Minus the information about a prior that is spread evenly over `draws` Sobol points."""

    def __init__(self, experiment: Experiment, draws: int, seed: int) -> None:
        self.experiment, self.draws = experiment, draws
        rng = np.random.default_rng(seed)
        self._parameters = experiment.draw(sobol.normals(experiment.size, draws, rng))
        self._offset = rng.random()
        self._conditioned: tuple[Setting, int, Array] | None = None

    def _probabilities(self, setting: Setting) -> list[Array]:
        state = self.experiment.state(self._parameters, setting)
        return self.experiment.probabilities(state, setting, self.draws)

    def _cells(self, setting: Setting) -> tuple[list[Array], Array]:
        """Each cell's probabilities (outcomes, valid draws), and which draws are valid."""
        blocks = [p.reshape(len(p), -1, self.draws) for p in self._probabilities(setting)]
        valid = np.all([np.isfinite(block[0]).all(0) for block in blocks], axis=0)
        if not valid.all():
            blocks = [block[..., valid] for block in blocks]
        singles = [np.maximum(block, _FLOOR).astype(np.float32) for block in blocks]
        return [cell for block in singles for cell in block.swapaxes(0, 1)], valid

    def evidence(self, design: Design) -> tuple[Array, float, Array]:
        """The probability of each outcome, the mean entropy given the parameters, and validity."""
        cells, valid = self._cells(self.experiment.setting(design))
        count = int(valid.sum())
        if not count:
            return np.ones(1), np.nan, valid
        left, right = (_tables(half, count)[-1] for half in _halves(cells))
        return left @ right.T / count, entropy(np.vstack(cells)) / count, valid

    def losses(self, design: Design) -> Array:
        evidence, noise, valid = self.evidence(design)
        return np.where(valid, noise - entropy(evidence), np.nan)

    def run_losses(self, design: Design, run: int, versions: Candidates) -> Array | None:
        """Approximate: it averages over a systematic sample of the other runs' outcomes."""
        experiment, setting = self.experiment, self.experiment.setting(design)
        if not experiment.by_run or experiment.n_values != experiment.n_runs:
            return None
        last = self._conditioned
        changed = experiment.changed_runs(last[0], setting) if last and last[1] == run else None
        if last is None or changed is None or (changed != run).any():
            last = self._conditioned = (setting, run, self._posteriors(setting, run))
        [p] = self._probabilities(experiment.select(setting, *versions))
        gain = added_information(last[2], p[:, :, 0]).mean(1, keepdims=True)
        return np.where(np.isnan(p[0, :, 0]), np.nan, -gain)

    def _posteriors(self, setting: Setting, run: int) -> Array:
        cells, valid = self._cells(setting)
        others = cells[:run] + cells[run + 1 :]
        left, right = (_tables(half, int(valid.sum()))[-1] for half in _halves(others))
        cumulative = np.cumsum(left @ right.T, dtype=float)
        positions = (np.arange(_CONDITIONS) + self._offset) / _CONDITIONS * cumulative[-1]
        rows, columns = np.divmod(np.searchsorted(cumulative, positions), len(right))
        if valid.all():
            return left[rows] * right[columns]
        weights = np.zeros((_CONDITIONS, self.draws), np.float32)
        weights[:, valid] = left[rows] * right[columns]
        return weights

    def linearise(self, design: Design) -> tuple[Array, Linearisation]:
        cells, valid = self._cells(self.experiment.setting(design))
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
            for p in self._probabilities(self.experiment.setting(moved)):
                outcomes, units, each, _ = p.shape
                part = slope[first : (first := first + outcomes * units * each)]
                p = p if count == self.draws else p[..., valid]
                total = total + np.einsum(
                    "uekm,kuem->u", part.reshape(units, each, outcomes, -1), p
                )
            return total

        return np.where(valid, loss, np.nan), linear


def summed_replicates(experiment: Experiment, design: Design, request: Request) -> Replicates:
    """Jackknife pseudo-values: the replicates pool their evidence, which leaves the least bias."""
    draws = max(request.draws // REPLICATES, 1) if isinstance(request.draws, int) else 4096
    if request.draws is None and log2_outcomes(experiment) > 17:
        draws = 2048
    results = run_replicates(
        lambda seed: Summed(experiment, draws, seed).evidence(design), request, range(REPLICATES)
    )
    tables, noises, valid = zip(*results, strict=True)
    notes, count = invalid_note(1 - float(np.mean(valid))), len(results)
    total = np.sum(tables, axis=0, dtype=float)
    pooled = entropy(total / count)
    left_out = np.array([entropy(np.maximum(total - t, 1e-300) / (count - 1)) for t in tables])
    values = np.array(noises) - (count * pooled - (count - 1) * left_out)
    return Replicates(values, "summed", count * draws, notes=notes)
