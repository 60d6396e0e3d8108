"""Rank given designs."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate

from pymc_ace.api.scorer import Scorer
from pymc_ace.arguments import warn_of
from pymc_ace.arrays import Array
from pymc_ace.doubts import InvalidDesignError
from pymc_ace.estimate import Estimate
from pymc_ace.losses.base import Loss
from pymc_ace.model.binding import Binding
from pymc_ace.model.design_model import MOST_RUNS
from pymc_ace.progress import Draw, bar_if_slow
from pymc_ace.replicates import standard_error
from pymc_ace.results.result import Result

_MOST_COPIES = 64


def _difference_error(a: Array, b: Array) -> float:
    """Replicates are paired as far as both estimates have them."""
    common = min(len(a), len(b))
    if a is b:
        return 0.0
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        return np.nan
    if common < 2:  # one of them is exact
        return float(np.hypot(standard_error(a), standard_error(b)))
    if len(a) == len(b):
        return standard_error(a - b)
    longer = a if len(a) > len(b) else b
    # The longer one's mean is partly paired and partly not.
    share = common / len(longer)
    shorter = b if longer is a else a
    paired = standard_error(share * longer[:common] - shorter)
    return float(np.hypot(paired, longer.std(ddof=1) * np.sqrt(len(longer) - common) / len(longer)))


def _scored(
    scorer: Scorer, designs: Mapping[Any, Any], draw: Draw
) -> tuple[dict[Any, Binding], dict[Any, Estimate], dict[Any, Array]]:
    """All the designs are read before any is scored, so that a faulty one fails quickly."""

    def report(position: int, done: float) -> None:
        draw((position + done) / len(designs), f"Design {position + 1} of {len(designs)}")

    bindings, bound = {}, {}
    for name, design in designs.items():
        role = f"the design {name!r}"
        try:
            bindings[name] = scorer.read(design, role)
            bound[name] = scorer.loss_on(bindings[name])
        except ValueError as error:
            if role not in str(error):
                error.add_note(f"This arose with {role}.")
            raise
    estimates, replicates = {}, {}
    for position, (name, (loss, design)) in enumerate(bound.items()):
        try:
            found = scorer.replicates(loss, design, partial(report, position))
        except InvalidDesignError as error:
            raise ValueError(f"The design {name!r} cannot be scored. {error}") from None
        estimates[name], replicates[name] = found.estimate(loss.name, loss.unit), found.values
    return bindings, estimates, replicates


def _runs_to_match(
    scorer: Scorer, binding: Binding, own: Estimate, best: float, report: Callable[[float], None]
) -> tuple[float, list[str]]:
    """By interpolation between the losses of whole copies of the design; and any doubts."""
    if not best < own.value < np.inf:
        return (binding.n_runs if np.isfinite(own.value) else np.inf), []
    losses, doubts, copies = {1: own.value}, [], 2
    # A third point shows the curve's bend.
    while (
        (min(losses.values()) > best or len(losses) < 3)
        and copies <= _MOST_COPIES
        and copies * binding.n_runs <= MOST_RUNS
    ):
        loss, design = scorer.loss_on(binding.repeated(copies))
        found = scorer.replicates(loss, design, report)
        losses[copies] = float(found.values.mean())
        doubts += [f"With {copies} copies of it: {doubt}" for doubt in found.doubts[:1]]
        copies *= 2
    if not min(losses.values()) <= best:
        return np.inf, doubts[:1]
    scale = np.log if min(losses.values()) > 0 and not loss.is_logarithmic else np.asarray
    curve = interpolate.PchipInterpolator(np.log([*losses]), scale([*losses.values()]))
    crossing = min(curve.solve(scale(best), extrapolate=False), default=np.log(max(losses)))
    return float(np.ceil(binding.n_runs * np.exp(crossing) - 1e-4)), doubts[:1]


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
        bindings, estimates, replicates = _scored(scorer, designs, draw)
        order = sorted(estimates, key=lambda name: estimates[name].value)
        best, notes = estimates[order[0]], {name: estimates[name].warnings for name in order}
        matching = {}
        for name in order if efficiency else ():
            matching[name], doubts = _runs_to_match(
                scorer,
                bindings[name],
                estimates[name],
                best.value,
                lambda done: draw(done, "Adding runs"),
            )
            notes[name] += tuple(doubts)
        draw(1, "Done")
    table = pd.DataFrame(
        {
            "rank": range(len(order)),
            "loss": [estimates[name].value for name in order],
            "mcse": [estimates[name].mcse for name in order],
            "diff": [0.0, *(estimates[n].value - best.value for n in order[1:])],
            "dse": [_difference_error(replicates[name], replicates[order[0]]) for name in order],
        },
        index=pd.Index(order, tupleize_cols=False),
    )
    if efficiency:
        table["runs_to_match"] = list(matching.values())
    table.columns.name = best.name + (f" ({best.unit})" if best.unit else "")
    table.attrs = {
        "loss": best.name,
        "unit": best.unit,
        "replicates": {name: tuple(replicates[name].tolist()) for name in order},
        "warnings": notes,
        "notes": {name: estimates[name].notes for name in order},
    }
    warn_of(f"{name!r}: {message}" for name in order for message in notes[name])
    return table
