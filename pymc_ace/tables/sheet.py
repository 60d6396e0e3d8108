"""A run sheet as a result keeps it."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array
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

    @property
    def design_columns(self) -> list[str]:
        """The headers of the design's inputs, without those of the blocks and the other data."""
        return [header for headers in self.inputs.values() for header in headers]

    def labelled(self) -> pd.DataFrame:
        """A copy of the table, with labels in place of the numbers that stand for them."""
        table = self.table.copy()
        for name, categories in self.categories.items():
            labels = categories.decoded(table[name].to_numpy())
            # A column must keep its type when it is appended, or a refit would be another model.
            if categories.is_ordered:
                table[name] = pd.Categorical(labels, categories.labels, ordered=True)
            elif categories.declared:
                table[name] = pd.Categorical(labels, categories.declared)
            else:
                table[name] = labels
        if self.categories:
            table.attrs["labelled"] = list(self.categories)
        return table

    def random_order(self, rng: np.random.Generator) -> Array:
        """A permutation of the runs in which each block keeps its rows, and no fixed run moves."""
        blocks = np.array(self.blocks[self.fixed :])
        by_block = np.argsort(blocks, kind="stable")
        by_block_then_chance = np.lexsort((rng.random(len(blocks)), blocks))
        order = np.arange(len(self.table))
        order[self.fixed + by_block] = self.fixed + by_block_then_chance
        return order
