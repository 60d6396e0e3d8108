"""The power table, which has a row for the simulated studies of each scenario at each size."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.batches import BatchMeans, standard_error
from pymc_ace.losses.base import ModelLoss
from pymc_ace.losses.success import Studies, SuccessLoss

_NO_POWER = 0.002  # far below any usual rate of false positives

Key = tuple[Any, ...]  # a scenario's label, and then the sizes


def _row(found: BatchMeans) -> dict[str, float | bool]:
    studies = Studies.of(found)
    error = studies.mean - studies.true
    return {
        "power": np.clip(1 - found.values.mean(), 0, 1),
        "mcse": max(standard_error(found.values), 1 / found.draws),  # if none met it, or all did
        "bias": np.mean(error),
        "rmse": np.sqrt(np.mean(error**2)),
        "coverage": np.mean((studies.low <= studies.true) & (studies.true <= studies.high)),
        "width": np.mean(studies.high - studies.low),
        "reliable": not found.doubts,
    }


def _warnings(found: Mapping[Key, BatchMeans], levels: list[str]) -> tuple[str, ...]:
    """One that does not hold for all the rows names its own."""
    by_row = {key: (*each.doubts, *each.remarks) for key, each in found.items()}
    first, *others = by_row.values()
    common = [text for text in first if all(text in own for own in others)]
    particular = []
    for key, own in by_row.items():
        row = ", ".join(f"{level} {value!r}" for level, value in zip(levels, key, strict=True))
        particular += [f"In {row}: {text}" for text in own if text not in common]
    return (*common, *particular)


def power_table(found: Mapping[Key, BatchMeans], levels: list[str]) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples(list(found), names=levels)
    if len(levels) == 1:
        index = index.get_level_values(0)
    table = pd.DataFrame(map(_row, found.values()), index)
    table.attrs = {
        "warnings": _warnings(found, levels),
        "estimator": tuple(each.estimator for each in found.values()),
        "draws": tuple(each.draws for each in found.values()),
    }
    return table


def remarks_on_direction(table: pd.DataFrame, losses: Iterable[ModelLoss]) -> tuple[str, ...]:
    """Where no scenario favours the rule, the effect may have been given the wrong sign."""
    if table["power"].max() >= _NO_POWER:
        return ()
    if any(loss.greatest_power for loss in losses if isinstance(loss, SuccessLoss)):
        return ()
    return (
        "The rule does not hold for the true values, and is hardly ever met. If you meant an "
        "effect in its favour, check the sign, and which level is the reference.",
    )
