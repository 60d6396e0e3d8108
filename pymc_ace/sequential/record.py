"""The runs that have been made, and the likelihood of their outcomes.

    log p(y | ψ, ξ) = Σᵢ nᵢ log p(yᵢ | ψ, xᵢ)

The sum is over the distinct pairs of a setting xᵢ and its outcome yᵢ, each seen nᵢ times.
Where the runs cannot be taken apart, it is over whole batches.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_ace.arrays import Array, Design, as_rows, label_rows
from pymc_ace.graph.draws import Values
from pymc_ace.model.design_model import DesignModel
from pymc_ace.model.read.filled import filled_in

_RUNS_AT_ONCE = 32  # so that their arrays stay in the processor's cache


@dataclass(frozen=True)
class Batch:
    """Runs that were observed together: the data that they depend on, and their responses."""

    n_runs: int
    values: Design


class _Block(NamedTuple):
    """Runs whose log-densities are worked out in one call."""

    values: Values  # their data and their outcomes
    counts: Array | None  # (runs,): how often each was seen, or None for a whole batch


class Likelihood:
    """That of some batches, by PyMC's own log-density. Zero where the model is invalid.

    If the runs stand alone (`by_run`), those of different batches are worked out together, and
    runs with the same settings and outcomes only once.
    """

    def __init__(self, model: DesignModel, batches: Sequence[Batch], by_run: bool) -> None:
        self._model = model
        self._responses = [model.response(name, general=True) for name in model.responses]
        if by_run:
            self._blocks = [b for group in self._alike(batches) for b in self._pooled(group)]
        else:
            self._blocks = [_Block(self._values(batch), counts=None) for batch in batches]

    def _values(self, batch: Batch) -> Values:
        return filled_in(self._model.inputs, batch.values, batch.n_runs).values

    def _alike(self, batches: Sequence[Batch]) -> list[list[Batch]]:
        """Groups of batches that agree in all the data that are set once for a batch."""
        axes = self._model.runs.axes
        groups: dict[tuple[bytes, ...], list[Batch]] = {}
        for batch in batches:
            key = tuple(value.tobytes() for name, value in batch.values.items() if name not in axes)
            groups.setdefault(key, []).append(batch)
        return list(groups.values())

    def _pooled(self, batches: list[Batch]) -> list[_Block]:
        """The distinct runs of batches that are alike."""
        axes = self._model.runs.axes
        all_runs = {
            name: np.concatenate([batch.values[name] for batch in batches], axes[name])
            for name in batches[0].values
            if name in axes
        }
        table = np.hstack([as_rows(value, axes[name]) for name, value in all_runs.items()])
        distinct, labels = label_rows(table)
        counts = np.bincount(labels).astype(float)
        n_blocks = math.ceil(len(distinct) / _RUNS_AT_ONCE)
        blocks = []
        for part in np.array_split(np.arange(len(distinct)), n_blocks):
            runs = {name: all_runs[name].take(distinct[part], axes[name]) for name in all_runs}
            batch = Batch(n_runs=len(part), values=batches[0].values | runs)
            blocks.append(_Block(self._values(batch), counts[part]))
        return blocks

    def of_response(self, index: int, parameters: dict[Any, Array]) -> Array:
        """One response's log-likelihood: (draws,), or (1,) if no parameter reaches it."""
        total = np.zeros(1)
        for values, counts in self._blocks:
            logp = self._responses[index].logp(values | parameters)
            n_terms = 1 if counts is None else len(counts)
            logp = logp.reshape(n_terms, -1, logp.shape[-1])  # (terms, elements, draws)
            terms = logp[:, 0] if logp.shape[1] == 1 else logp.sum(1)  # the first saves a copy
            total = total + (terms[0] if counts is None else counts @ terms)
        return np.where(np.isfinite(total), total, -np.inf)

    def __call__(self, parameters: Design, draws: int) -> Array:
        """The log-likelihood (draws,) of `parameters`, whose last axis counts the draws."""
        total = np.zeros(draws)
        for index in range(len(self._responses)):
            total = total + self.of_response(index, parameters)
        return total
