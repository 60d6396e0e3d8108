"""Score and compare given designs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.designs import DesignReader, prepared_loss
from pymc_ace.arguments import as_draws, as_seed, warn_of
from pymc_ace.arrays import Array, Design
from pymc_ace.doubts import InvalidDesignError
from pymc_ace.estimate import Estimate
from pymc_ace.losses.base import Loss, ModelLoss, bind
from pymc_ace.losses.penalized import as_loss
from pymc_ace.progress import Draw, bar_if_slow
from pymc_ace.replicates import Effort, standard_error
from pymc_ace.results.result import Result
from pymc_ace.search.workers import available_cores, single_blas_thread


class _Scorer:
    """Scores designs on one model, sharing what can be shared between them."""

    def __init__(
        self, loss: Any, data: Any, posterior: Any, draws: Any, model: Any, seed: Any
    ) -> None:
        self._reader, self._loss = DesignReader(model, data, posterior, as_loss(loss)._about), loss
        self._effort = Effort(as_seed(seed), as_draws(draws), threads=min(available_cores(), 4))
        self._has_posterior = posterior is not None
        self.points: tuple[Design, ...] = ()

    def bind(self, design: Any, role: str) -> tuple[ModelLoss, Design]:
        binding = self._reader.read(design, role, self.points)
        if (
            isinstance(design, Result)
            and design.settings.get("follow_up")
            and not self._has_posterior
        ):
            message = (
                f"There is no `posterior=`, but {role} was made for one, so it is scored against "
                "the prior. Pass the same posterior, and the same loss."
            )
            warn_of([message], depth=4)
        with np.errstate(all="ignore"):
            loss = prepared_loss(self._loss, binding.model, binding.data)
        return bind(loss, binding), binding.examples[0]

    def __call__(
        self, loss: ModelLoss, design: Design, report: Callable[[float], None]
    ) -> tuple[Estimate, Array]:
        """The estimate, and the replicates that it is the mean of."""
        with single_blas_thread():
            replicates = loss.replicates(design, replace(self._effort, report=report))
        return replicates.estimate(loss.name, loss.unit), replicates.values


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
) -> Estimate:
    """Estimate the expected loss of a design.

    Parameters
    ----------
    design
        A dict from `pm.Data` name to array, a run sheet, or a `Result`. Its length sets the number
        of runs.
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
    scorer = _Scorer(loss, data, posterior, draws, model, random_seed)
    scorer.points = design._prediction_points if isinstance(design, Result) else ()
    with bar_if_slow(progressbar) as draw:
        bound = scorer.bind(design, "the design")
        estimate = scorer(*bound, lambda done: draw(done, "Simulating experiments"))[0]
        draw(1, "Done")
    warn_of(estimate.warnings)
    return estimate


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
    scorer: _Scorer, designs: Mapping[Any, Any], draw: Draw
) -> tuple[dict[Any, Estimate], dict[Any, Array]]:
    """All the designs are read before any is scored, so that a faulty one fails quickly."""

    def report(position: int, done: float) -> None:
        draw((position + done) / len(designs), f"Design {position + 1} of {len(designs)}")

    bound = {}
    for name, design in designs.items():
        role = f"the design {name!r}"
        try:
            bound[name] = scorer.bind(design, role)
        except ValueError as error:
            if role not in str(error):
                error.add_note(f"This arose with {role}.")
            raise
    estimates, replicates = {}, {}
    for position, (name, arguments) in enumerate(bound.items()):
        try:
            estimates[name], replicates[name] = scorer(*arguments, partial(report, position))
        except InvalidDesignError as error:
            raise ValueError(f"The design {name!r} cannot be scored. {error}") from None
    draw(1, "Done")
    return estimates, replicates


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
) -> pd.DataFrame:
    """Rank designs on common draws. They may differ in their number of runs.

    Parameters
    ----------
    designs
        Maps a name to each design. The other arguments are those of `evaluate`.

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
    scorer = _Scorer(loss, data, posterior, draws, model, random_seed)
    results = [design for design in designs.values() if isinstance(design, Result)]
    scorer.points = next((r._prediction_points for r in results if r._prediction_points), ())
    with bar_if_slow(progressbar) as draw:
        estimates, replicates = _scored(scorer, designs, draw)
    order = sorted(estimates, key=lambda name: estimates[name].value)
    best = estimates[order[0]]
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
    table.columns.name = best.name + (f" ({best.unit})" if best.unit else "")
    table.attrs = {
        "loss": best.name,
        "unit": best.unit,
        "replicates": {name: tuple(replicates[name].tolist()) for name in order},
        "warnings": {name: estimates[name].warnings for name in order},
    }
    warn_of(f"{name!r}: {message}" for name in order for message in estimates[name].warnings)
    return table
