"""Score given designs on one model, sharing what can be shared between them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_ace.api.designs import DesignReader, prepared_loss
from pymc_ace.api.study import Study
from pymc_ace.arguments import as_cores, as_draws, as_seed, check_estimator, check_executor, warn_of
from pymc_ace.arrays import Design
from pymc_ace.batches import BatchMeans, Effort
from pymc_ace.losses.base import ModelLoss, bind
from pymc_ace.model.binding import Binding
from pymc_ace.processes import single_blas_thread
from pymc_ace.progress import Report
from pymc_ace.results.result import Result


class Evaluator:
    """What the calls that score designs share. `designs` are all that will be read."""

    def __init__(
        self,
        study: Study,
        designs: Sequence[Any],
        loss: Any,
        *,
        draws: Any,
        random_seed: Any,
        estimator: Any,
        cores: Any,
        executor: Any,
        thoroughness: float = 1.0,
    ) -> None:
        check_estimator(estimator, as_draws(draws))
        check_executor(executor)
        self._effort = Effort(
            cores=as_cores(cores),
            seed=as_seed(random_seed),
            draws=as_draws(draws),
            executor=executor,
            thoroughness=thoroughness,
            estimator=estimator,
        )
        self.study = replace(study, others=(loss, *designs))
        self._reader = DesignReader(self.study, loss)
        self._loss = loss
        # By default a loss predicts where it did in the search that gave the first such result.
        points = (design._prediction_points for design in designs if isinstance(design, Result))
        self._points = next(filter(None, points), ())

    def read(self, design: Any, role: str, sizes: Any = None, truths: Any = None) -> Binding:
        binding = self._reader.read(design, role, self._points, sizes)
        warn_of(self._reader.warnings_about(design, role))
        return self.study.simulating(binding, truths)

    def loss_on(self, binding: Binding) -> tuple[ModelLoss, Design]:
        with np.errstate(all="ignore"):
            loss = prepared_loss(self._loss, binding)
        return bind(loss, binding), binding.examples[0]

    def batch_means(self, loss: ModelLoss, design: Design, report: Report) -> BatchMeans:
        with single_blas_thread():
            return loss.batch_means(design, replace(self._effort, report=report))


def one_of(report: Report, kind: str, position: int, count: int) -> Report:
    """Those still to come are taken to need as long as this one."""

    def part(done: float, status: str, seconds_left: float | None = None) -> None:
        if seconds_left is not None and done < 1:
            seconds_left += (count - position - 1) * seconds_left / (1 - done)
        report(
            (position + done) / count, f"{kind} {position + 1} of {count}: {status}", seconds_left
        )

    return part
