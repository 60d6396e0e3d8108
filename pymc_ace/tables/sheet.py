"""A run sheet as a result keeps it."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Sheet:
    """The run sheet, and what limits the order of its runs.

    `inputs` names the columns of each design input. The first `fixed` runs stay where they are, and
    the others may change places only with runs that have the same `blocks` entry.
    """

    table: pd.DataFrame
    inputs: dict[str, tuple[str, ...]]
    blocks: tuple[int, ...]
    fixed: int = 0
    order_matters: bool = False
