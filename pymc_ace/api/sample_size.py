"""Find the fewest runs that reach a target."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.designs import as_mapping
from pymc_ace.api.specification import read_model, specify
from pymc_ace.arguments import as_count, as_seed, by_name, warn_of
from pymc_ace.arrays import Design
from pymc_ace.losses.base import Loss
from pymc_ace.model.design_model import MOST_RUNS, DesignModel, check_run_count
from pymc_ace.model.priors.posterior import opened
from pymc_ace.model.read.alignment import has_dates
from pymc_ace.model.read.given import by_label, count_runs
from pymc_ace.processes import single_blas_thread
from pymc_ace.progress import bar_if_wanted
from pymc_ace.results.files import check_writable
from pymc_ace.results.result import Result
from pymc_ace.search.controls import Controls
from pymc_ace.search.method import ACE
from pymc_ace.studies.runs import RunTrials
from pymc_ace.studies.sample_size import smallest_design
from pymc_ace.studies.sizes import Sizes
from pymc_ace.studies.specification import Specification


def _fixed_runs(fixed: Any) -> int:
    if fixed is None or isinstance(fixed, pd.DataFrame):
        return 0 if fixed is None else len(fixed)
    design = fixed.design if isinstance(fixed, Result) else by_name(fixed, "`fixed`")
    return max((len(values) for values in design.values() if np.ndim(values)), default=0)


def _first_size(model: DesignModel, n_runs: int | None, start: Any, sizes: Sizes) -> int:
    if n_runs is None and isinstance(start, pd.DataFrame):
        n_runs = len(start)
    elif n_runs is None and start is not None:
        n_runs = count_runs(model.inputs, as_mapping(start, "`start`"), "`start`")
    return int(np.clip(n_runs or model.runs.count, sizes.fewest, sizes.most))


def _repeated(model: DesignModel, name: str, values: Any, size: int) -> Any:
    """Per-run data repeat as a pattern, unless they are given by date."""
    if name not in model.runs.axes or (model.inputs.dates and has_dates(values)):
        return values
    values = by_label(model.inputs, name, values, "`data`")
    if np.ndim(values) < len(model.dag.shapes[name]):
        return values
    return np.take(values, np.arange(size), model.runs.axes[name], mode="wrap")


def sample_size(
    space: Mapping[str, Any],
    loss: Loss | str = "sil",
    *,
    target: float,
    max_runs: int = 1000,
    n_runs: int | None = None,
    data: Mapping[str, Any] | None = None,
    posterior: Any = None,
    start: Any = None,
    fixed: Any = None,
    constraints: Sequence[Callable[[Design], Any]] = (),
    method: ACE | None = None,
    starts: int | None = None,
    max_time: float | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    model: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
    max_distinct: int | None = None,
) -> Result:
    """Find the design with the fewest runs whose expected loss is at most `target`.

    A size counts as enough if its loss is below the target by 1.645 standard errors. The loss must
    fall as runs are added. The arguments that are not listed here are those of `optimize`.

    Parameters
    ----------
    target
        In the unit of the loss: for a standard deviation under `SEL`, its square.
    max_runs
        If so many runs fall short, a ValueError gives the best loss seen. Its ``result`` is that
        design.
    n_runs
        The first size to try. Default: that of `start`, or else what the model holds now.
    data
        An array with one value for each run is repeated as a pattern, to any number of runs.
    max_time
        Seconds for all the sizes together. It is exceeded while no size is known to be enough.
    checkpoint
        Each size's search has a file of this name, with the size added.

    Returns
    -------
    Result
        Its ``sizes`` is the table of the sizes that were tried.

    Examples
    --------
    >>> import numpy as np, pymc as pm
    >>> with pm.Model():
    ...     x = pm.Data("x", np.zeros(2))
    ...     y = pm.Normal("y", pm.Normal("slope") * x, 1.0, observed=np.zeros(2))
    ...     result = sample_size({"x": (0, 1)}, "a", target=0.3**2, cores=1, progressbar=False)
    >>> len(result.design["x"])  # the variance is 1 / n
    12
    """
    seed = as_seed(random_seed) if random_seed is not None or checkpoint is None else 0
    controls = Controls(method, starts, max_time, cores, executor, checkpoint, seed, progressbar)
    if isinstance(target, bool) or not isinstance(target, Real) or not np.isfinite(float(target)):
        raise ValueError(
            f"`target` must be one finite number, in the unit of the loss; got {target!r}."
        )
    sizes = Sizes(float(target), _fixed_runs(fixed) + 1, as_count(max_runs, "max_runs", MOST_RUNS))
    if sizes.fewest > sizes.most:
        raise ValueError(f"`fixed` leaves none of the {max_runs} runs to choose. Raise `max_runs`.")
    check_run_count(1 if n_runs is None else n_runs)
    if checkpoint is not None:
        check_writable(checkpoint)
    posterior = opened(posterior)
    design_model = read_model(space, loss, data, posterior, model, designs=(start, fixed))
    pattern = by_name(data, "`data`")
    first = _first_size(design_model, n_runs, start, sizes)

    def specify_at(size: int) -> Specification:
        return specify(
            space,
            loss,
            n_runs=size,
            data={name: _repeated(design_model, name, pattern[name], size) for name in pattern},
            posterior=posterior,
            start=start if size == first else None,
            fixed=fixed,
            constraints=constraints,
            model=model,
            max_distinct=max_distinct,
        )

    trials = RunTrials(specify_at, design_model.dag, controls)
    with single_blas_thread(), np.errstate(all="ignore"), bar_if_wanted(progressbar) as draw:
        result = smallest_design(trials, sizes, first, controls.after(0.95), draw)
    warn_of(result.warnings)
    return result
