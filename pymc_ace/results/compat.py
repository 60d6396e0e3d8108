"""All that is known of the files that earlier releases wrote.

The `upgrade_` functions fill in what an older file lacks, so that the rest of the package reads the
current form only. They go by the keys that are there, since keys have been added within a format.

An older checkpoint also needs another test of whether it belongs to a problem. Its signature begins
with losses on one estimator's random numbers, which no later release can be held to. It ends with
the space, in this order:

    lower, upper, the sum of sin(levels) for each list, the user's start,
    a random design, and the constraints' values at that design and at three more.

So its problem is recognised by the space, and by scoring the saved design again.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ace.arrays import Array
from pymc_ace.batches import Effort
from pymc_ace.estimate import Estimate
from pymc_ace.search.problem import Problem

Json = dict[str, Any]

_CONSTRAINED_DESIGNS = 4  # at which an older signature holds the constraints' values

# How far the two scores may differ, in nats or as a share, beyond their Monte Carlo errors. A later
# release may have corrected the loss, and a search's own rough figure may be an approximation's.
_ALLOWED_IF_FINAL = 0.15
_ALLOWED_IF_ROUGH = 0.4
_STANDARD_ERRORS = 4  # so that chance alone next to never refuses a file
_THOROUGHNESS = 0.1  # of a default estimate's work, which is ample for such a margin


def upgrade_attributes(attributes: Mapping[str, Any]) -> Json:
    """Format 1 held results only, and so did not name its kind."""
    return {"kind": "result", **attributes}


def upgrade_result(header: Json, dataset: xr.Dataset) -> tuple[Json, xr.Dataset]:
    """The header and the arrays of a result or a checkpoint, in the current form."""
    header = {"efficiency_bound": None, "derivative": {}, "notes": [], **header}
    header["sheet"] = {"categories": {}, **header["sheet"]}
    header["index"] = upgrade_index(header["index"])
    if "sizes" in header:
        header["sizes"] = {"along": "n_runs", **header["sizes"]}
    if "checkpoint" not in header:
        return header, dataset

    checkpoint = dict(header["checkpoint"])
    checkpoint["description"] = {
        "revision": 1,
        "max_distinct": None,
        "whole numbers": None,
        "replace": None,
        "totals": None,
        **checkpoint["description"],
    }
    starts = [{"obstacle": "", **start} for start in checkpoint["search"]["starts"]]
    checkpoint["search"] = checkpoint["search"] | {"starts": starts}
    if "signed_points" not in checkpoint:
        checkpoint |= {"signed_points": "signed_points", "probes": {}}
        dataset = dataset.assign(signed_points=("no_points", np.zeros(0)))
    return header | {"checkpoint": checkpoint}, dataset


def upgrade_index(index: Json) -> Json:
    """A run sheet's index. Format 1 had no dates, and format 2 at first only their text."""
    index = {"dates": False, **index}
    if not index["dates"] or "unit" in index:
        return index
    times = pd.to_datetime([pd.Timestamp(text) for text in index["labels"]], utc=True)
    return {"zone": None, "unit": times.unit, "step": None, **index}


def has_same_space(signature: Array, problem: Problem, outline: Array) -> bool:
    """Whether an older signature ends with this problem's space and constraints.

    `outline` holds the problem's bounds, levels and start.
    """
    space = problem.space
    n_constraints = len(space.slack(problem.fallback))
    length = len(outline) + space.size + _CONSTRAINED_DESIGNS * n_constraints
    if len(signature) <= length:
        return False
    ends = np.cumsum([len(outline), space.size, n_constraints])
    saved_outline, x, saved_slack, _ = np.split(signature[-length:], ends)
    if not np.allclose(saved_outline, outline, rtol=1e-5, atol=1e-12):
        return False
    return bool(np.allclose(saved_slack, space.slack(x), rtol=1e-5, atol=1e-12, equal_nan=True))


def scores_as_saved(problem: Problem, x: Array, saved: Estimate) -> bool:
    """Whether this problem gives the design `x` about the loss that the file holds for it."""
    if not np.isfinite(saved.value):  # nothing was found that a search could build on
        return True
    effort = Effort(seed=0, thoroughness=_THOROUGHNESS)
    try:
        repetitions = problem.loss.batch_means(problem.space.unpack(x), effort)
    except ValueError:  # this model is not valid at that design
        return False
    again = repetitions.estimate(saved.name, saved.unit)
    if np.isfinite(saved.mcse):
        allowed = _ALLOWED_IF_FINAL
        error = np.hypot(saved.mcse, again.mcse)
    else:
        allowed = _ALLOWED_IF_ROUGH
        error = repetitions.values.std()
    margin = allowed * problem.scale(saved.value) + _STANDARD_ERRORS * error
    return bool(abs(again.value - saved.value) <= margin)
