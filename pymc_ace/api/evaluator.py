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
from pymc_ace.results.result import Result
from pymc_ace.search.workers import available_cores, single_blas_thread


class Evaluator:
    """What `evaluate`, `compare` and `summary` share. `designs` are all that will be read."""

    def __init__(
        self,
        designs: Sequence[Any],
        loss: Any,
        *,
        data: Any,
        posterior: Any,
        draws: Any,
        model: Any,
        random_seed: Any,
        thoroughness: float = 1.0,
    ) -> None:
        self._reader = DesignReader(model, data, posterior, loss, designs)
        self._loss = loss
        threads = min(available_cores(), 4)
        self._effort = Effort(
            as_seed(random_seed), as_draws(draws), threads=threads, thoroughness=thoroughness
        )
        # By default a loss predicts where it did in the search that gave the first such result.
        points = (design._prediction_points for design in designs if isinstance(design, Result))
        self._points = next(filter(None, points), ())

    def read(self, design: Any, role: str, depth: int = 4) -> Binding:
        """`depth` counts the calls from a warning up to the user's own line."""
        binding = self._reader.read(design, role, self._points)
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
