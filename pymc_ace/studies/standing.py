"""A study that has nothing to choose, at each of several sizes."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_ace.arrays import Design
from pymc_ace.batches import Effort
from pymc_ace.categories import as_shown
from pymc_ace.estimate import Estimate
from pymc_ace.losses.base import ModelLoss
from pymc_ace.losses.success import SuccessLoss
from pymc_ace.model.binding import Binding
from pymc_ace.results.result import Result
from pymc_ace.search.controls import Controls
from pymc_ace.studies.sample_size import ROUGH
from pymc_ace.studies.specification import study_settings
from pymc_ace.tables.write import sheet_maker
from pymc_ace.versions import versions


def estimated(
    loss: ModelLoss, design: Design, controls: Controls, thoroughness: float, number: int
) -> Estimate:
    """Estimates of a power are pooled, so each `number` has its own draws. Others share theirs."""
    effort = Effort(
        cores=controls.cores,
        seed=controls.random_seed + 3 + (number if isinstance(loss, SuccessLoss) else 0),
        deadline=max(controls.after(1.0), time.time() + 1),
        executor=controls.executor,
        is_after_search=True,
        thoroughness=thoroughness,
    )
    return loss.batch_means(design, effort).estimate(loss.name, loss.unit)


class StandingTrials:
    """`Trials` of the model's own inputs. `bound_at` gives the study and its loss at a size."""

    loss: ModelLoss

    def __init__(
        self, bound_at: Callable[[int], tuple[Binding, ModelLoss]], controls: Controls
    ) -> None:
        self._bound_at = bound_at
        self._controls = controls
        self._losses: dict[int, ModelLoss] = {}
        self._n_estimates = 0
        self.results: dict[int, Result] = {}

    def _estimate(self, size: int, thoroughness: float) -> Estimate:
        self._n_estimates += 1
        return estimated(self._losses[size], {}, self._controls, thoroughness, self._n_estimates)

    def attempt(self, size: int) -> None:
        binding, self.loss = self._bound_at(size)
        self._losses[size] = self.loss
        estimate = self._estimate(size, ROUGH)
        self.results[size] = Result(
            design={},
            loss=estimate,
            trace=xr.Dataset(
                {"loss": (("chain", "draw"), [[estimate.value]])}, {"chain": [0], "draw": [0]}
            ),
            gain=np.nan,
            converged=True,
            interrupted=False,
            warnings=estimate.warnings,
            data=as_shown(binding.data, binding.dag.categories),
            settings={
                **study_settings(binding, self.loss, sizes={}),
                "random_seed": self._controls.random_seed,
                "versions": dict(versions()),
            },
            _sheet=sheet_maker(binding, self.loss.experiment, 0, binding.dag.is_frame)({}),
        )

    def estimate_again(self, size: int, thoroughness: float) -> None:
        estimate = self._estimate(size, thoroughness)
        self.results[size] = replace(self.results[size], loss=estimate, warnings=estimate.warnings)
