"""Score given designs on one model, sharing what can be shared between them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_ace.api.designs import DesignReader, prepared_loss
from pymc_ace.arguments import as_draws, as_seed, warn_of
from pymc_ace.arrays import Design
from pymc_ace.batches import BatchMeans, Effort
from pymc_ace.losses.base import ModelLoss, bind
from pymc_ace.model.binding import Binding
from pymc_ace.search.workers import available_cores, single_blas_thread


class Scorer:
    """`points` are the settings that a loss predicts at by default."""

    def __init__(
        self,
        designs: Sequence[Any],
        loss: Any,
        data: Any,
        posterior: Any,
        draws: Any,
        model: Any,
        seed: Any,
        thoroughness: float = 1.0,
    ) -> None:
        self._reader = DesignReader(model, data, posterior, loss, designs)
        self._loss = loss
        threads = min(available_cores(), 4)
        self._effort = Effort(
            as_seed(seed), as_draws(draws), threads=threads, thoroughness=thoroughness
        )
        self.points: tuple[Design, ...] = ()

    def read(self, design: Any, role: str, depth: int = 4) -> Binding:
        """`depth` counts the calls from a warning up to the user's own line."""
        binding = self._reader.read(design, role, self.points)
        warn_of(self._reader.warnings_about(design, role), depth=depth)
        return binding

    def loss_on(self, binding: Binding) -> tuple[ModelLoss, Design]:
        with np.errstate(all="ignore"):
            loss = prepared_loss(self._loss, binding)
        return bind(loss, binding), binding.examples[0]

    def batch_means(
        self, loss: ModelLoss, design: Design, report: Callable[[float], None]
    ) -> BatchMeans:
        with single_blas_thread():
            return loss.batch_means(design, replace(self._effort, report=report))
