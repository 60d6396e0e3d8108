"""The runs that have been made, and the likelihood of their outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, Design, as_rows, label_rows
from pymc_ace.graph.draws import Values
from pymc_ace.model.design_model import DesignModel

_RUNS_AT_ONCE = 32  # so that their arrays stay in the processor's cache


@dataclass(frozen=True)
class Batch:
    """Runs that were observed together: the data that they depend on, and their responses."""

    n_runs: int
    values: Design


class Likelihood:
    """That of some batches, by PyMC's own log-density. Zero where the model is invalid.

    If the runs stand alone (`by_run`), those of different batches are worked out together, and
    runs with the same settings and outcomes only once.
    """

    def __init__(self, model: DesignModel, batches: Sequence[Batch], by_run: bool) -> None:
        self._model = model
        self._responses = [model.response(name, general=True) for name in model.responses]
        alike: dict[object, list[Batch]] = {}
        for k, batch in enumerate(batches):
            shared = (v.tobytes() for n, v in batch.values.items() if n not in model.runs.axes)
            alike.setdefault(tuple(shared) if by_run else k, []).append(batch)
        self._blocks: list[tuple[Values, Array | None]] = []
        for group in alike.values():
            self._blocks += self._pooled(group) if by_run else [(self._state(group[0]), None)]

    def _state(self, batch: Batch) -> Values:
        return self._model.inputs.conditions(batch.values, batch.n_runs).values

    def _pooled(self, batches: list[Batch]) -> list[tuple[Values, Array | None]]:
        axes, shared, blocks = self._model.runs.axes, batches[0].values, []
        joined = {
            n: np.concatenate([b.values[n] for b in batches], axes[n]) for n in shared if n in axes
        }
        first, labels = label_rows(np.hstack([as_rows(v, axes[n]) for n, v in joined.items()]))
        counts = np.bincount(labels).astype(float)
        for part in np.array_split(np.arange(len(first)), -(-len(first) // _RUNS_AT_ONCE)):
            values = shared | {n: v.take(first[part], axes[n]) for n, v in joined.items()}
            blocks.append((self._state(Batch(len(part), values)), counts[part]))
        return list(blocks)

    def of_response(self, index: int, parameters: dict[Any, Array]) -> Array:
        total = np.zeros(1)
        for values, counts in self._blocks:
            cells = self._responses[index].logp(values | parameters)
            cells = cells.reshape(1 if counts is None else len(counts), -1, cells.shape[-1])
            runs = cells[:, 0] if cells.shape[1] == 1 else cells.sum(1)
            total = total + (runs[0] if counts is None else counts @ runs)
        return np.where(np.isfinite(total), total, -np.inf)

    def __call__(self, parameters: Design, draws: int) -> Array:
        parts = (self.of_response(k, parameters) for k in range(len(self._responses)))
        return sum(parts, np.zeros(draws))
