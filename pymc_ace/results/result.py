"""The result of a search."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ace.arrays import Design
from pymc_ace.estimate import Estimate
from pymc_ace.results import storage, summary
from pymc_ace.tables.sheet import Sheet


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The best design that a search found.

    Attributes
    ----------
    design
        A dict from `pm.Data` name to array, ready for `pm.set_data`. For a Bambi model, it holds
        the columns of the new rows.
    loss
        Its expected loss, from draws that the search never saw.
    trace
        The loss that the search monitored. ``chain`` counts the starts and ``draw`` the sweeps;
        it is NaN after a start has ended.
    gain
        How much lower the monitored loss is than that of the median starting design.
    converged
        Whether sweeps no longer improved the design and an independent start came as low, or else
        `efficiency_bound` is at least 0.995.
    interrupted
        Whether the search was stopped from outside before its end.
    warnings
        Every caveat that was raised.
    data
        The values of the other `pm.Data` that the design was made for.
    settings
        The tuning, the seed and the package versions; and any ``sizes``, ``truth`` and ``sources``
        of true values that it was made for.
    efficiency_bound
        Under D, A or V with independent runs, a lower bound on the design's efficiency against the
        best approximate design. Otherwise None.
    sizes
        From `sample_size`, the table of the sizes that were tried. Otherwise None.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_ace as ace
    >>> with pm.Model():
    ...     mean = pm.Normal("slope") * pm.Data("x", np.zeros(2))
    ...     y = pm.Normal("y", mean, 1.0, observed=np.zeros(2))
    ...     result = ace.optimize({"x": (0, 1)}, "d", starts=1, progressbar=False)
    >>> result.design["x"].tolist()
    [1.0, 1.0]
    """

    design: Design
    loss: Estimate
    trace: xr.Dataset
    gain: float
    converged: bool
    interrupted: bool
    warnings: tuple[str, ...]
    data: Design
    settings: dict[str, Any]
    _sheet: Sheet
    _prediction_points: tuple[Design, ...] = field(default=())
    efficiency_bound: float | None = None
    _derivative: Design = field(default_factory=dict)
    sizes: pd.DataFrame | None = None

    @property
    def size(self) -> int | None:
        """The answer of `sample_size`: the least size that is enough. Otherwise None."""
        if self.sizes is None or not self.sizes["enough"].any():
            return None
        return int(self.sizes.index[self.sizes["enough"]].min())

    def to_dataframe(self, *, randomize: bool = False, random_seed: Any = None) -> pd.DataFrame:
        """The run sheet: one row for each run, under the model's own names.

        Parameters
        ----------
        randomize
            Shuffle the runs within their blocks. Fixed runs stay first, and the index keeps each
            run's label.
        random_seed
            For the shuffle.

        Examples
        --------
        >>> import numpy as np, pymc as pm, pymc_ace as ace
        >>> with pm.Model():
        ...     mean = pm.Normal("slope") * pm.Data("x", np.zeros(2))
        ...     y = pm.Normal("y", mean, 1.0, observed=np.zeros(2))
        ...     result = ace.optimize({"x": (0, 1)}, "d", starts=1, progressbar=False)
        >>> result.to_dataframe(randomize=True, random_seed=1)["x"].tolist()
        [1.0, 1.0]
        """
        sheet = self._sheet
        if not randomize:
            return sheet.labelled()
        if sheet.order_matters:
            raise ValueError(
                "The order of these runs is part of the design: a setting carries over to other "
                "runs, or the model gives each run its own place. Leave `randomize` off."
            )
        if isinstance(random_seed, np.random.RandomState):
            random_seed = random_seed.randint(2**31)
        order = sheet.random_order(np.random.default_rng(random_seed))
        return sheet.labelled().iloc[order].copy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `ace.load` reads. An older file is replaced only on success."""
        storage.write(path, vars(self))

    def _efficiency(self) -> str:
        """Rounded down, apart from what is within the precision of the sums."""
        tenths_of_percent = np.floor(1000 * (self.efficiency_bound or 0) + 0.01)
        return f"at least {tenths_of_percent / 10:g}% efficient"

    def __repr__(self) -> str:
        return summary.as_text(_lines(self), self._sheet)

    def _repr_html_(self) -> str:
        return summary.as_html(_lines(self), self._sheet)


def _lines(result: Result) -> list[str]:
    """What is printed above the runs."""
    lines = [f"Design of {summary.counted(len(result._sheet.table), 'run')}: {result.loss}"]
    if np.isfinite(result.gain):
        gain = f"{result.gain:.3g} {result.loss.unit}".rstrip()
        lines.append(f"Gain over the median starting design: {gain}")
    if result.sizes is not None and result.size is not None:
        lines.append(_answer(result, result.sizes))
    if result.efficiency_bound is not None:
        lines.append(f"It is {result._efficiency()}, by {result.settings['bound_method']}")
    if result.design:
        lines.append(_how_the_search_ended(result))
    lines += [f"Note: {text}" for text in result.loss.notes]
    lines += [f"Warning: {text}" for text in result.warnings]
    return [summary.printable(line) for line in lines]


def _answer(result: Result, sizes: pd.DataFrame) -> str:
    along = sizes.index.name
    least = "fewest runs" if along == "n_runs" else f"least size of {along!r}"
    if "power" in sizes.attrs:
        power = f"{1 - result.loss.value:.3f} ± {result.loss.mcse:.3f}"
        return f"The {least} for a power of {sizes.attrs['power']:g}: {result.size:,}, with {power}"
    line = f"The {least} found to reach the target of {sizes.attrs['target']:.5g}"
    return line if along == "n_runs" else f"{line}: {result.size:,}"


def _how_the_search_ended(result: Result) -> str:
    if result.interrupted:
        status = "interrupted"
    elif result.converged:
        status = "converged"
    else:
        status = "not converged"

    n_starts = int(result.trace["loss"].notnull().any("draw").sum())
    starts = summary.counted(n_starts, "start")
    if n_starts > 1:
        starts = f"best of {starts}"
    n_agreeing = result.settings.get("agreeing_starts", 0)
    if n_agreeing > 1:
        starts += f", of which {n_agreeing} agree"

    line = f"Search: {status}, {starts}"
    if result.converged or result.interrupted or not np.isfinite(result.loss.value):
        return line
    traces = (row[np.isfinite(row)] for row in result.trace["loss"].to_numpy())
    ends = sorted(trace[-1] for trace in traces if len(trace))
    if len(ends) > 1 and n_agreeing <= 1:
        line += f", and the next is worse by about {ends[1] - ends[0]:.2g}"
    budget = "a larger `max_time`" if result.settings.get("max_time") else "a `max_time`"
    return f"{line}. More time may help: give it {budget}, without `starts`"


def load(path: str | os.PathLike[str]) -> Result:
    """Read a saved result, or the best design so far from a checkpoint. No model is needed.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_ace as ace
    >>> with pm.Model():
    ...     mean = pm.Normal("slope") * pm.Data("x", np.zeros(2))
    ...     y = pm.Normal("y", mean, 1.0, observed=np.zeros(2))
    ...     result = ace.optimize({"x": (0, 1)}, "d", starts=1, progressbar=False)
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/design.nc")
    ...     loaded = load(f"{folder}/design.nc")
    >>> loaded.loss == result.loss
    True
    """
    fields, _ = storage.read(path)
    return Result(**fields)
