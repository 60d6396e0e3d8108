"""The table of each variable's standard deviation, now and after the experiment."""

import numpy as np
import pandas as pd

from pymc_ace.batches import BatchMeans
from pymc_ace.errors import quoted
from pymc_ace.losses.spreads import SpreadLoss

_MOST_NAMED = 8  # rows in one warning


def precision_table(loss: SpreadLoss, found: BatchMeans) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        table = pd.DataFrame(loss.columns(found), index=loss.labels)
        by_row = loss.doubts_by_row(found)
    table["reliable"] = float(not found.doubts)  # so that `to_numpy` still gives numbers
    doubts = list(found.doubts)
    for reason, rows in by_row.items():
        if rows.any():
            table.loc[rows, "reliable"] = 0.0
            names = table.index[rows].tolist()
            others = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
            doubts.append(
                f"The figures for {quoted(names[:_MOST_NAMED])}{others} are not reliable: {reason}"
            )
    table.attrs = {
        "reliable": not doubts,
        "warnings": (*doubts, *found.remarks),
        "notes": found.notes,
        "estimator": found.estimator,
        "draws": found.draws,
        "ess": found.ess,
    }
    return table
