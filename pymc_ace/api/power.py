"""The chance that a study succeeds, in each of some scenarios."""

from collections.abc import Mapping
from concurrent.futures import Executor
from numbers import Real
from typing import Any

import pandas as pd

from pymc_ace.api.evaluator import Evaluator, one_of
from pymc_ace.api.truth import as_scenarios, read_truth
from pymc_ace.arguments import warn_of
from pymc_ace.losses.rules import Rule
from pymc_ace.losses.success import SuccessLoss
from pymc_ace.progress import bar_if_slow
from pymc_ace.studies.power import forgotten_variables, power_row, sources, watched_variables


def _numbers(scenarios: Mapping[Any, Mapping[str, Any]]) -> dict[str, list[float]]:
    """The variables that are one number in every scenario."""
    first, *_ = scenarios.values()
    columns = {name: [each.get(name) for each in scenarios.values()] for name in first}
    return {
        name: [float(value) for value in column if value is not None]
        for name, column in columns.items()
        if all(isinstance(value, Real) for value in column)
    }


def power(
    success: Rule,
    *,
    design: Any = None,
    truth: Any = None,
    draws: int | None = None,
    estimator: str | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
    data: Mapping[str, Any] | None = None,
    posterior: Any = None,
    model: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """The chance that a study meets a rule, if it is analysed with the model's own priors.

    Parameters
    ----------
    success
        A rule: a `Probability` or a `Width` compared with a number, or several joined.
    design
        Default: the model's own inputs, as they stand.
    truth
        A dict from a parameter's name to a value or a ``.dist()``, which the data are simulated
        from. The other parameters come from `posterior`, or else from their priors. For several
        scenarios, give a list of such dicts, a dict of them, or a DataFrame.
    draws
        The number of simulated studies. By default, enough for an `mcse` of at most 0.01, and of a
        tenth of the power or its complement down to 0.002. The other arguments are those of
        `evaluate`.

    Returns
    -------
    pandas.DataFrame
        A row for each scenario, with its ``power`` and ``mcse``. For the rule's first quantity,
        ``bias`` and ``rmse`` are those of the posterior mean, and ``coverage`` and ``width`` those
        of the 95% interval. ``attrs["sources"]`` says where each variable's true value came from.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_ace as ace
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("effect", 0, 10), 1.0, observed=np.zeros(8))
    ...     works = ace.Probability("effect", above=0) > 0.975
    ...     table = power(works, truth={"effect": 1.0}, random_seed=1)
    >>> table["power"].round(1).tolist()
    [0.8]
    """
    if not isinstance(success, Rule):
        raise TypeError(
            '`success` must be a rule, such as ace.Probability("effect", above=0) > 0.975; got '
            f"{success!s}."
        )
    if isinstance(draws, tuple):
        raise ValueError("`draws` counts the simulated studies. Give it as one number.")
    scenarios = as_scenarios(truth)
    design = {} if design is None else design
    evaluator = Evaluator(
        [design],
        success,
        data=data,
        posterior=posterior,
        draws=draws,
        model=model,
        random_seed=random_seed,
        estimator=estimator,
        cores=cores,
        executor=executor,
    )
    rows = {}
    warnings: dict[Any, tuple[str, ...]] = {}
    with bar_if_slow(progressbar) as report:
        binding = evaluator.read(design, "the design")
        loss, arrays = evaluator.loss_on(binding)
        assert isinstance(loss, SuccessLoss)
        # All are read before any is simulated, so that a faulty one fails quickly.
        truths = {label: read_truth(binding, each) for label, each in scenarios.items()}
        source = "its prior" if posterior is None else "the posterior"
        for position, (label, own) in enumerate(truths.items()):
            watched = watched_variables(binding, own) if own.programs else {}
            under_truth = loss.under(own, list(watched)) if own.programs else loss
            part = one_of(report, "Scenario", position, len(truths))
            found = evaluator.batch_means(under_truth, arrays, part)
            rows[label] = power_row(found)
            labels = [each for elements in watched.values() for each in elements]
            forgotten = forgotten_variables(found, labels, source)
            warnings[label] = (*found.doubts, *found.remarks, *forgotten)
        report(1, "Done")

    table = pd.DataFrame.from_dict(rows, "index").rename_axis("scenario")
    table.attrs = {
        "rule": str(success),
        "truth": _numbers(scenarios),
        "sources": {label: sources(binding, own) for label, own in truths.items()},
        "warnings": warnings,
    }
    prefix = "Scenario {!r}: " if len(rows) > 1 else ""
    warn_of(prefix.format(label) + text for label in warnings for text in warnings[label])
    return table
