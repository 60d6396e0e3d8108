"""Find the optimal design for a model."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from pymc_ace.api.specification import specify
from pymc_ace.arrays import Design
from pymc_ace.losses.base import Loss
from pymc_ace.processes import single_blas_thread
from pymc_ace.progress import bar_if_slow
from pymc_ace.results.result import Result
from pymc_ace.search.controls import Controls
from pymc_ace.search.method import ACE, Annealing
from pymc_ace.studies.driver import announced, run


def optimize(
    space: Mapping[str, Any],
    loss: Loss | str = "sil",
    *,
    n_runs: int | None = None,
    data: Mapping[str, Any] | None = None,
    posterior: Any = None,
    start: Any = None,
    fixed: Any = None,
    constraints: Sequence[Callable[[Design], Any]] = (),
    method: ACE | Annealing | None = None,
    starts: int | None = None,
    max_time: float | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    model: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
    max_distinct: int | None = None,
    sizes: Mapping[str, int] | None = None,
    truth: Mapping[str, Any] | None = None,
    pilot: Any = None,
) -> Result:
    """Find the design with the least expected loss, by approximate coordinate exchange.

    Parameters
    ----------
    space
        Maps `pm.Data` names to where their elements may lie: ``(lower, upper)``, broadcast to the
        array; `Levels`; `Integers`; `Simplex`; or a dict from the label or index of each column,
        on the last axis, to its bounds, levels or integers.
    loss
        A loss object, or ``"sil"``, ``"sel"``, ``"d"``, ``"a"``, ``"e"`` or ``"v"``.
    n_runs
        The number of runs. Default: that of `start`, or else what the model holds now.
    data
        Values of the other `pm.Data` during the experiment. Scalars broadcast.
    posterior
        What `pm.sample` returned. It takes the place of the prior, for a follow-up experiment.
    start
        A design for the first start.
    fixed
        Runs that stay as they are, as the first rows. They count in `n_runs`.
    constraints
        Functions of the design dict. A design is feasible where all their values are at least 0.
    method
        The search and its tuning: an `ACE`, which is the default, or an `Annealing`.
    starts
        The number of independent starts. Default: from 2 to 32, more for cheaper problems.
    max_time
        A budget in seconds. Unless `starts` is given, all of it is used to look for better designs.
    cores
        Local processes. Default: all cores. The design does not depend on it.
    executor
        A `concurrent.futures.Executor` to run the starts on instead.
    checkpoint
        A file that the search keeps current, and resumes from if it exists.
    model
        Default: the model in context. It is never changed.
    random_seed
        An integer or a NumPy Generator.
    progressbar
        Whether to show one.
    max_distinct
        The most different runs. By default there are as few as lose less than the tolerance.
    sizes, truth, pilot
        As in `evaluate`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np, pymc as pm
    >>> with pm.Model():
    ...     x = pm.Data("x", np.zeros(2))
    ...     mean = pm.Normal("a") + pm.Normal("b") * x
    ...     y = pm.Normal("y", mean, 1.0, observed=np.zeros(2))
    ...     result = optimize({"x": (-1, 1)}, starts=1, random_seed=1, progressbar=False)
    >>> sorted(result.design["x"].tolist())
    [-1.0, 1.0]
    """
    controls = Controls(
        method, starts, max_time, cores, executor, checkpoint, random_seed, progressbar
    )
    with single_blas_thread(), np.errstate(all="ignore"), bar_if_slow(progressbar) as report:
        spec = specify(
            space,
            loss,
            n_runs=n_runs,
            data=data,
            posterior=posterior,
            start=start,
            fixed=fixed,
            constraints=constraints,
            model=model,
            max_distinct=max_distinct,
            sizes=sizes,
            truth=truth,
            pilot=pilot,
        )
        problem = spec.problem(controls.method)
        describe = spec.describer(problem)
        report(1, "Compiled the model")
    return announced(run(problem, controls, describe, spec.fingerprint))
