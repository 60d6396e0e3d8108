"""Rank given designs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from pymc_ace.api.scorer import Scorer
from pymc_ace.arguments import warn_of
from pymc_ace.arrays import Array
from pymc_ace.batches import BatchMeans
from pymc_ace.doubts import InvalidDesignError
from pymc_ace.estimate import Estimate
from pymc_ace.losses.base import Loss, ModelLoss
from pymc_ace.model.binding import Binding
from pymc_ace.progress import Draw, bar_if_slow
from pymc_ace.results.result import Result
from pymc_ace.studies.ranking import difference_error, runs_to_match


@dataclass(frozen=True)
class _Entry:
    """One design and its score. `repetitions` are the independent estimates behind that."""

    binding: Binding
    estimate: Estimate
    repetitions: Array
    is_logarithmic: bool


def _bound(scorer: Scorer, name: Any, design: Any) -> tuple[Binding, ModelLoss]:
    role = f"the design {name!r}"
    try:
        binding = scorer.read(design, role, depth=6)
        return binding, scorer.loss_on(binding)[0]
    except ValueError as error:
        if role not in str(error):
            error.add_note(f"This arose with {role}.")
        raise


def _scored(scorer: Scorer, designs: Mapping[Any, Any], draw: Draw) -> dict[Any, _Entry]:
    """All the designs are read before any is scored, so that a faulty one fails quickly."""

    def report(position: int, done: float) -> None:
        draw((position + done) / len(designs), f"Design {position + 1} of {len(designs)}")

    bound = {}
    for name, design in designs.items():
        bound[name] = _bound(scorer, name, design)
    entries = {}
    for position, (name, (binding, loss)) in enumerate(bound.items()):
        try:
            found = scorer.batch_means(loss, binding.examples[0], partial(report, position))
        except InvalidDesignError as error:
            raise ValueError(f"The design {name!r} cannot be scored. {error}") from None
        estimate = found.estimate(loss.name, loss.unit)
        entries[name] = _Entry(binding, estimate, found.values, loss.is_logarithmic)
    return entries


def _runs_to_match(
    scorer: Scorer, entry: _Entry, target: float, draw: Draw
) -> tuple[float, list[str]]:
    def score_copies(copies: int) -> BatchMeans:
        loss, design = scorer.loss_on(entry.binding.repeated(copies))
        return scorer.batch_means(loss, design, lambda done: draw(done, "Adding runs"))

    return runs_to_match(
        score_copies, entry.binding.n_runs, entry.estimate.value, target, entry.is_logarithmic
    )


def _as_table(ranked: dict[Any, _Entry]) -> pd.DataFrame:
    best, *others = ranked.values()
    loss = best.estimate
    table = pd.DataFrame(
        {
            "rank": range(len(ranked)),
            "loss": [entry.estimate.value for entry in ranked.values()],
            "mcse": [entry.estimate.mcse for entry in ranked.values()],
            "diff": [0.0, *(entry.estimate.value - loss.value for entry in others)],
            "dse": [difference_error(e.repetitions, best.repetitions) for e in ranked.values()],
        },
        index=pd.Index(list(ranked), tupleize_cols=False),
    )
    table.columns.name = f"{loss.name} ({loss.unit})" if loss.unit else loss.name
    table.attrs = {
        "loss": loss.name,
        "unit": loss.unit,
        "replicates": {name: tuple(entry.repetitions.tolist()) for name, entry in ranked.items()},
        "warnings": {name: entry.estimate.warnings for name, entry in ranked.items()},
        "notes": {name: entry.estimate.notes for name, entry in ranked.items()},
    }
    return table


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
    scorer = Scorer([*designs.values()], loss, data, posterior, draws, model, random_seed)
    results = [design for design in designs.values() if isinstance(design, Result)]
    scorer.points = next((r._prediction_points for r in results if r._prediction_points), ())
    with bar_if_slow(progressbar) as draw:
        entries = _scored(scorer, designs, draw)
        ranked = dict(sorted(entries.items(), key=lambda item: item[1].estimate.value))
        table = _as_table(ranked)
        if efficiency:
            best = table["loss"].iloc[0]
            needed = []
            for name, entry in ranked.items():
                runs, doubts = _runs_to_match(scorer, entry, best, draw)
                needed.append(runs)
                table.attrs["warnings"][name] += tuple(doubts)
            table["runs_to_match"] = needed
        draw(1, "Done")
    warnings = table.attrs["warnings"]
    warn_of(f"{name!r}: {message}" for name in ranked for message in warnings[name])
    return table
