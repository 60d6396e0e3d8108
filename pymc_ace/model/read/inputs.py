"""What part each of a model's pm.Data plays in its runs.

`given.py` reads the values that users give for them, and `filled.py` supplies the rest.
"""

from collections.abc import Collection, Hashable, Sequence
from typing import Any

import pandas as pd

from pymc_ace.arrays import Design
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.model.followup.joint import NewRunsModel


class Inputs:
    """The data of a model, some of which have one entry for each run.

    Attributes
    ----------
    needed
        The data that the runs depend on.
    continued, dated
        The arrays that follow from the new runs' dates, unless they are given; the pm.Data among
        them.
    spanning
        Those that set how the old runs act on the new ones.
    counts, indices
        Those that serve as numbers of trials, and as indices.
    whole
        The counts that can take whole numbers only.
    """

    def __init__(self, model: NewRunsModel, used: Collection[str], design: Collection[str]) -> None:
        self.dag = dag = model.dag
        self.runs = model.runs
        self.is_follow_up = model.is_follow_up
        self.spanning = model.spanning
        self.needed = [name for name in dag.data if name in used]
        rules = model.dates.rules if model.dates else {}
        self.continued = [key for key in rules if key in used or key in model.runs.constants]
        self.continued = [key for key in self.continued if key not in design]
        self.dated = set(self.continued).intersection(dag.data)
        self.dates = model.dates if model.carries_over or self.continued else None
        self.counts, self.indices = dag.counts_and_indices()
        self.whole = dag.plain_counts() | set(filter(self.is_integer, self.counts - self.indices))
        if spanning := self.spanning.intersection(design):
            raise spanning_error(spanning.pop())

    def shape(self, name: str, n_runs: int) -> tuple[int, ...]:
        shape = list(self.dag.shapes[name])
        if name in self.runs.axes:
            shape[self.runs.axes[name]] = n_runs
        return tuple(shape)

    def is_integer(self, name: str) -> bool:
        """Whether the model holds it as whole numbers."""
        return self.dag.old_value(name).dtype.kind in "iub"

    def whole_in(self, designs: Sequence[Design]) -> set[str]:
        """The inputs that the model holds as whole numbers, and that stay so in all `designs`."""
        declared = (name for name in designs[0] if name in self.whole or self.is_integer(name))
        return {name for name in declared if not any((d[name] % 1).any() for d in designs)}

    def new_dates(self, n_runs: int) -> pd.DatetimeIndex | None:
        return self.dates.following(n_runs) if self.dates else None

    def run_labels(self, n_runs: int) -> Sequence[Any] | None:
        """The new runs' dates, or the model's own labels unless those belong to other runs."""
        if self.is_follow_up and not self.runs.kept:
            return self.new_dates(n_runs)
        labels = self.dag.model.coords.get(self.runs.dim)
        return labels if labels and len(labels) == n_runs else None

    def follows_dates(self, given: Collection[str]) -> bool:
        return any(key not in given for key in self.continued)


def spanning_error(name: Hashable) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"{name!r} sets how the old runs act on the new ones, so it cannot have another value in "
        "the new runs alone. Leave it as it is, or give it an entry for each run."
    )
