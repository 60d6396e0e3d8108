"""The chance that a study succeeds, in each of some scenarios and at each of some sizes."""

from collections.abc import Mapping
from concurrent.futures import Executor
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.evaluator import Evaluator, one_of
from pymc_ace.api.study import Study
from pymc_ace.api.truth import as_scenarios
from pymc_ace.arguments import by_name, warn_of
from pymc_ace.arrays import Design
from pymc_ace.losses.base import ModelLoss
from pymc_ace.losses.rules import Rule
from pymc_ace.progress import bar_if_slow
from pymc_ace.simulation.truth import Truth
from pymc_ace.studies.power import power_table, remarks_on_direction


def _numbers(scenarios: Mapping[Any, Mapping[str, Any]]) -> dict[str, dict[Any, float]]:
    """The variables that are one number in every scenario, by the scenario's label."""
    first, *_ = scenarios.values()
    return {
        str(name): {label: float(each[name]) for label, each in scenarios.items()}
        for name in first
        if all(isinstance(each.get(name), Real) for each in scenarios.values())
    }


def _size_lists(sizes: Any) -> dict[str, list[Any]]:
    lists = {}
    for name, size in by_name(sizes, "`sizes`", keys="dimensions or variables").items():
        lists[name] = list(dict.fromkeys(size)) if np.ndim(size) == 1 else [size]
        if not lists[name]:
            raise ValueError(f"`sizes` has an empty list for {name!r}. Give at least one size.")
    return lists


def _losses(
    evaluator: Evaluator, design: Any, scenarios: Mapping[Any, Any], sizes: Mapping[str, int]
) -> dict[Any, tuple[ModelLoss, Design]]:
    """For each scenario, at one size. They share one compilation."""
    truths = list(scenarios.values())
    binding = evaluator.read(design, "the design", sizes=sizes, truths=truths)
    loss, arrays = evaluator.loss_on(binding)
    if binding.scenario is None:
        return dict.fromkeys(scenarios, (loss, arrays))
    read = {label: evaluator.study.scenario(binding, own) for label, own in scenarios.items()}
    with np.errstate(all="ignore"):
        return {label: (loss.under(Truth.of(binding, read[label])), arrays) for label in read}


def _sources(loss: ModelLoss, posterior: Any) -> dict[str, str]:
    if loss.truth:
        return loss.truth.shown_sources
    source = "prior" if posterior is None else "posterior"
    return dict.fromkeys(loss.experiment.prior.coordinates, source)


def power(
    success: Rule,
    *,
    design: Any = None,
    truth: Any = None,
    pilot: Any = None,
    sizes: Mapping[str, Any] | None = None,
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
        As in `evaluate`: a dict from `pm.Data` name to array, a `Result`, or a DataFrame of new
        rows. Default: the model's own inputs, as they stand.
    truth
        A dict from a parameter's name to a value or a ``.dist()``, which the data are simulated
        from. The other parameters come from `pilot`, or else from `posterior`, or else from their
        priors. For several scenarios, give a list of such dicts, a dict of them, or a DataFrame.
    pilot
        A fit that supplies the parameters that `truth` leaves out. The analysis does not see it.
    sizes
        From a dimension, a Bambi grouping factor or a variable to a new length, or a list of them.
    draws
        The number of simulated studies. By default, enough for an `mcse` of at most 0.01, and of a
        tenth of the power or its complement down to 0.002. The other arguments are those of
        `evaluate`.

    Returns
    -------
    pandas.DataFrame
        A row for each scenario and size, with its ``power`` and ``mcse``. For the rule's first
        quantity, ``bias`` and ``rmse`` are those of the posterior mean, and ``coverage`` and
        ``width`` those of the 95% interval. ``attrs["notes"]`` says what was resized and what was
        simulated from, and ``attrs["sources"]`` where each variable's true value came from.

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
    lists = _size_lists(sizes)
    evaluator = Evaluator(
        Study(model=model, data=data, posterior=posterior, truth=truth, pilot=pilot),
        [design],
        success,
        draws=draws,
        random_seed=random_seed,
        estimator=estimator,
        cores=cores,
        executor=executor,
    )
    found = {}
    notes: list[str] = []
    with bar_if_slow(progressbar) as report:
        # All are read before any is simulated, so that a faulty one fails quickly.
        by_size = {}
        for lengths in product(*lists.values()):
            one_size = dict(zip(lists, lengths, strict=True))
            by_size[lengths] = _losses(evaluator, design, scenarios, one_size)
        keys = [(label, *lengths) for label in scenarios for lengths in by_size]
        sources = {}
        for position, key in enumerate(keys):
            loss, arrays = by_size[key[1:]][key[0]]
            part = one_of(report, "Row", position, len(keys))
            found[key] = evaluator.batch_means(loss, arrays, part)
            sources[key[0]] = _sources(loss, posterior)
            notes += [*loss.notes, *([loss.truth.note] if loss.truth else [])]
        report(1, "Done")

    table = power_table(found, levels=["scenario", *lists])
    table.attrs |= {
        "rule": str(success),
        "truth": _numbers(scenarios),
        "sources": sources,
        "notes": tuple(dict.fromkeys(notes)),
    }
    losses = (loss for by_scenario in by_size.values() for loss, _ in by_scenario.values())
    table.attrs["warnings"] += remarks_on_direction(table, losses)
    warn_of(table.attrs["warnings"])
    return table
