"""Score a given design."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import pandas as pd

from pymc_ace.api.evaluator import Evaluator
from pymc_ace.api.study import Study
from pymc_ace.arguments import warn_of
from pymc_ace.estimate import Estimate
from pymc_ace.losses.base import Loss
from pymc_ace.progress import bar_if_slow
from pymc_ace.results.result import Result


def evaluate(
    design: Mapping[str, Any] | pd.DataFrame | Result,
    loss: Loss | str = "sil",
    *,
    data: Mapping[str, Any] | None = None,
    posterior: Any = None,
    draws: int | tuple[int, int] | None = None,
    model: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
    estimator: str | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
    sizes: Mapping[str, int] | None = None,
    truth: Mapping[str, Any] | None = None,
    pilot: Any = None,
) -> Estimate:
    """Estimate the expected loss of a design.

    Parameters
    ----------
    design
        A dict from `pm.Data` name to array, a run sheet, or a `Result`. Its length sets the number
        of runs. An empty dict stands for the model's own inputs.
    loss
        A loss object, or ``"sil"``, ``"sel"``, ``"d"``, ``"a"``, ``"e"`` or ``"v"``.
    data
        Values of the other `pm.Data` during the experiment. Scalars broadcast. A `Result` brings
        its own.
    posterior
        What `pm.sample` returned, to take the place of the prior.
    draws
        The number of simulated experiments. By default, enough for a standard error near 0.002
        nats or 0.2%, or as many as take a few seconds. A pair ``(outer, inner)`` forces plain
        nested Monte Carlo of that size.
    model
        Default: the model in context.
    random_seed
        An integer or a NumPy Generator.
    progressbar
        Whether to show one if the estimate takes over two seconds.
    estimator
        ``"refit"`` fits each simulated data set by MCMC, which checks any faster answer. It serves
        every loss that reads the posterior's draws, but not SIL. By default it is used where no
        faster method is adequate.
    cores
        How many to use. Default: all. The estimate does not depend on it.
    executor
        A `concurrent.futures.Executor` for any refits, in place of local processes.
    sizes
        A new length for a dimension, for a Bambi grouping factor, or for the first axis of a
        variable. New runs and groups are copies of old ones, and each kind keeps its share.
    truth
        A dict from a parameter's name to a value or a ``.dist()``, which the data are simulated
        from. They are still analysed with the model's priors, or with `posterior`.
    pilot
        A fit that supplies the parameters that `truth` leaves out. The analysis does not see it,
        and random effects are drawn afresh.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> import numpy as np, pymc as pm
    >>> with pm.Model():
    ...     x = pm.Data("x", np.zeros(3))
    ...     y = pm.Normal("y", pm.Normal("slope") * x, 1.0, observed=np.zeros(3))
    ...     estimate = evaluate({"x": [1.0, 1.0, -1.0]}, random_seed=1)
    >>> round(estimate.value, 2)  # -log(1 + 3) / 2
    -0.69
    """
    study = Study(
        model=model, data=data, posterior=posterior, sizes=sizes, truth=truth, pilot=pilot
    )
    evaluator = Evaluator(
        study,
        [design],
        loss,
        draws=draws,
        random_seed=random_seed,
        estimator=estimator,
        cores=cores,
        executor=executor,
    )
    with bar_if_slow(progressbar) as report:
        bound, arrays = evaluator.loss_on(evaluator.read(design, "the design"))
        found = evaluator.batch_means(bound, arrays, report)
        report(1, "Done")
    estimate = found.estimate(bound.name, bound.unit)
    warn_of(estimate.warnings)
    return estimate
