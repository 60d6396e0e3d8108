"""The table of each variable's standard deviation, now and after the experiment."""

import numpy as np
import pandas as pd

from pymc_ace.batches import BatchMeans
from pymc_ace.errors import quoted
from pymc_ace.losses.spreads import SpreadLoss


def precision_table(loss: SpreadLoss, found: BatchMeans) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        table = pd.DataFrame(loss.columns(found), index=loss.labels)
    doubts = list(found.doubts)
    if wild := table.index[loss.is_heavy_tailed].tolist():
        doubts.append(
            f"The figures for {quoted(wild[:8])} are not reliable: a few draws make up much of the "
            "variance, which may be infinite (a ratio whose denominator can be near 0, say). Use "
            "narrower priors, or a bounded quantity."
        )
    table.attrs = {
        "reliable": not doubts,
        "warnings": (*doubts, *found.remarks),
        "notes": found.notes,
    }
    return table
