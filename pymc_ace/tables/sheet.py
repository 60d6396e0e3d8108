"""A run sheet as a result keeps it."""

from dataclasses import dataclass, field

import pandas as pd

from pymc_ace.categories import Categories


@dataclass(frozen=True)
class Sheet:
    """The run sheet, and what limits the order of its runs.

    `inputs` names the columns of each design input. The first `fixed` runs stay where they are, and
    the others may change places only with runs that have the same `blocks` entry. `table` holds
    numbers, which stand for labels in the columns that have `categories`.
    """

    table: pd.DataFrame
    inputs: dict[str, tuple[str, ...]]
    blocks: tuple[int, ...]
    fixed: int = 0
    order_matters: bool = False
    categories: dict[str, Categories] = field(default_factory=dict)

    def labelled(self) -> pd.DataFrame:
        table = self.table.copy()
        for name, own in self.categories.items():
            labels = own.decoded(table[name].to_numpy())
            # A column must keep its type when it is appended, or a refit would be another model.
            if own.is_ordered:
                table[name] = pd.Categorical(labels, own.labels, ordered=True)
            elif own.declared:
                table[name] = pd.Categorical(labels, own.declared)
            else:
                table[name] = labels
        if self.categories:
            table.attrs["labelled"] = list(self.categories)
        return table
