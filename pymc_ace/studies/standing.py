"""A study that has nothing to choose, at each of several sizes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_ace.categories import as_shown
from pymc_ace.losses.base import ModelLoss
from pymc_ace.model.binding import Binding
from pymc_ace.results.result import Result
from pymc_ace.studies.specification import study_settings
from pymc_ace.studies.trials import ROUGH, Estimates
from pymc_ace.tables.write import sheet_maker
from pymc_ace.versions import versions


class StandingTrials:
    """`Trials` of the model's own inputs. `bound_at` gives the study and its loss at a size."""

    loss: ModelLoss

    def __init__(
        self, bound_at: Callable[[int], tuple[Binding, ModelLoss]], estimates: Estimates
    ) -> None:
        self._bound_at = bound_at
        self._estimates = estimates
        self._losses: dict[int, ModelLoss] = {}
        self.results: dict[int, Result] = {}

    def attempt(self, size: int) -> None:
        binding, self.loss = self._bound_at(size)
        self._losses[size] = self.loss
        estimate = self._estimates(self.loss, {}, ROUGH)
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
                "random_seed": self._estimates.controls.random_seed,
                "versions": dict(versions()),
            },
            _sheet=sheet_maker(binding, self.loss.experiment, 0, binding.dag.is_frame)({}),
        )

    def estimate_again(self, size: int, thoroughness: float) -> None:
        estimate = self._estimates(self._losses[size], {}, thoroughness)
        self.results[size] = replace(self.results[size], loss=estimate, warnings=estimate.warnings)
