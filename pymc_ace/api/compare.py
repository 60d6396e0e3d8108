"""Rank given designs."""

from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

import pandas as pd

from pymc_ace.api.evaluator import Evaluator, one_of
from pymc_ace.api.study import Study
from pymc_ace.arguments import warn_of
from pymc_ace.batches import BatchMeans
from pymc_ace.doubts import InvalidDesignError
from pymc_ace.losses.base import Loss, ModelLoss
from pymc_ace.model.binding import Binding
from pymc_ace.progress import Report, bar_if_slow
from pymc_ace.studies.ranking import Entry, add_runs_to_match, ranking_table


def _bound(evaluator: Evaluator, name: Any, design: Any) -> tuple[Binding, ModelLoss]:
    role = f"the design {name!r}"
    try:
        binding = evaluator.read(design, role)
        return binding, evaluator.loss_on(binding)[0]
    except ValueError as error:
        error.add_note(f"This arose with {role}.")
        raise


def _scored(evaluator: Evaluator, designs: Mapping[Any, Any], report: Report) -> dict[Any, Entry]:
    """All the designs are read before any is scored, so that a faulty one fails quickly."""
    bound = {}
    for name, design in designs.items():
        bound[name] = _bound(evaluator, name, design)
    entries = {}
    for position, (name, (binding, loss)) in enumerate(bound.items()):
        try:
            found = evaluator.batch_means(
                loss, binding.examples[0], one_of(report, "Design", position, len(bound))
            )
        except InvalidDesignError as error:
            raise ValueError(f"The design {name!r} cannot be scored. {error}") from None
        estimate = found.estimate(loss.name, loss.unit)
        entries[name] = Entry(binding, estimate, found.values, loss.is_logarithmic)
    return entries


def _score(evaluator: Evaluator, report: Report, binding: Binding) -> BatchMeans:
    loss, design = evaluator.loss_on(binding)
    return evaluator.batch_means(loss, design, report)


def compare(
    designs: Mapping[Any, Any],
    loss: Loss | str = "sil",
    *,
    data: Mapping[str, Any] | None = None,
    posterior: Any = None,
    draws: int | tuple[int, int] | None = None,
    model: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
    efficiency: bool = False,
    estimator: str | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
    sizes: Mapping[str, int] | None = None,
    truth: Mapping[str, Any] | None = None,
    pilot: Any = None,
) -> pd.DataFrame:
    """Rank designs on common draws. They may differ in their number of runs.

    Parameters
    ----------
    designs
        Maps a name to each design.
    efficiency
        Add the column ``runs_to_match``: how many runs of each design, in its own proportions, do
        what the best one does. It is infinite if 64 copies fall short. The other arguments are
        those of `evaluate`.

    Returns
    -------
    pandas.DataFrame
        The best design first, with its ``rank`` from 0, its ``loss`` and standard error ``mcse``,
        and its difference ``diff`` from the best with that difference's standard error ``dse``.
        ``attrs["replicates"]`` holds the independent estimates that each loss is the mean of.

    Examples
    --------
    >>> import numpy as np, pymc as pm
    >>> with pm.Model():
    ...     x = pm.Data("x", np.zeros(3))
    ...     y = pm.Normal("y", pm.Normal("slope") * x, 1.0, observed=np.zeros(3))
    ...     table = compare({"two": {"x": np.ones(2)}, "six": {"x": np.ones(6)}}, random_seed=1)
    >>> list(table.index)
    ['six', 'two']
    """
    if not isinstance(designs, Mapping) or not designs:
        raise TypeError('`designs` must map names to designs, as in {"ours": result, "ccd": ccd}.')
    study = Study(
        model=model, data=data, posterior=posterior, sizes=sizes, truth=truth, pilot=pilot
    )
    evaluator = Evaluator(
        study,
        [*designs.values()],
        loss,
        draws=draws,
        random_seed=random_seed,
        estimator=estimator,
        cores=cores,
        executor=executor,
    )
    with bar_if_slow(progressbar) as report:
        entries = _scored(evaluator, designs, report)
        table = ranking_table(entries)
        if efficiency:
            add_runs_to_match(table, entries, partial(_score, evaluator, report))
        report(1, "Done")
    warnings = table.attrs["warnings"]
    warn_of(f"{name!r}: {message}" for name in warnings for message in warnings[name])
    return table
