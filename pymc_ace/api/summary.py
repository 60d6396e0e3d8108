"""How precise an experiment will leave each variable."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import pandas as pd

from pymc_ace.api.evaluator import Evaluator
from pymc_ace.api.study import Study
from pymc_ace.arguments import warn_of
from pymc_ace.losses.base import as_names
from pymc_ace.losses.spreads import SpreadLoss, Spreads
from pymc_ace.progress import bar_if_slow
from pymc_ace.results.result import Result
from pymc_ace.studies.precision import precision_table

_THOROUGHNESS = 0.4  # a standard deviation has half the relative error of a variance


def summary(
    design: Mapping[str, Any] | pd.DataFrame | Result | None = None,
    var_names: Sequence[str] | None = None,
    *,
    draws: int | None = None,
    data: Mapping[str, Any] | None = None,
    posterior: Any = None,
    model: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
    estimator: str | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
    sizes: Mapping[str, int] | None = None,
    truth: Mapping[str, Any] | None = None,
    pilot: Any = None,
) -> pd.DataFrame:
    """Each variable's standard deviation now, and after the experiment.

    Parameters
    ----------
    design
        A dict from `pm.Data` name to array, a run sheet, or a `Result`. Default: the model's own
        inputs, as they stand.
    var_names
        Default: all the parameters, and the Deterministics of them alone. The other arguments are
        those of `evaluate`.

    Returns
    -------
    pandas.DataFrame
        A row for each element. ``sd_now`` is under the prior, or `posterior`. ``sd_after`` is the
        root of the expected posterior variance, and ``mcse`` its Monte Carlo error. Nine in ten of
        the experiments that may happen leave an sd between ``sd_after_5%`` and ``sd_after_95%``.
        ``reliable`` is 1, or else 0 with a warning that says why.

    Examples
    --------
    >>> import numpy as np, pymc as pm
    >>> with pm.Model():
    ...     x = pm.Data("x", np.zeros(3))
    ...     y = pm.Normal("y", pm.Normal("slope") * x, 1.0, observed=np.zeros(3))
    ...     table = summary({"x": [1.0, 1.0, -1.0]}, draws=512, random_seed=1)
    >>> table.loc["slope", ["sd_now", "sd_after"]].round(2).tolist()
    [1.0, 0.5]
    """
    design = {} if design is None else design
    study = Study(
        model=model, data=data, posterior=posterior, sizes=sizes, truth=truth, pilot=pilot
    )
    evaluator = Evaluator(
        study,
        [design],
        Spreads(as_names(var_names)),
        draws=draws,
        random_seed=random_seed,
        estimator=estimator,
        cores=cores,
        executor=executor,
        thoroughness=_THOROUGHNESS,
    )
    with bar_if_slow(progressbar) as report:
        loss, arrays = evaluator.loss_on(evaluator.read(design, "the design"))
        found = evaluator.batch_means(loss, arrays, report)
        report(1, "Done")
    assert isinstance(loss, SpreadLoss)
    table = precision_table(loss, found)
    warn_of(table.attrs["warnings"])
    return table
