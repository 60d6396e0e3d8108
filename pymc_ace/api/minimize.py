"""Approximate coordinate exchange on any noisy function."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_ace.api.driver import Controls, Job, run
from pymc_ace.arrays import Array, Design
from pymc_ace.estimate import Estimate
from pymc_ace.losses.base import Replicates, Request
from pymc_ace.losses.replicates import REPLICATES, run_replicates
from pymc_ace.model.structure import finite_array
from pymc_ace.results.result import Result, Sheet
from pymc_ace.search.function import FunctionObjective
from pymc_ace.search.method import ACE
from pymc_ace.search.start import usable
from pymc_ace.space.feasible import checked_start
from pymc_ace.space.parse import Layout
from pymc_ace.space.space import Space, checked_constraints


def _sheet(design: Design) -> Sheet:
    rows = np.atleast_1d(design["x"])
    names = [f"x{list(at) or ''}" for at in np.ndindex(rows.shape[1:])]
    table = pd.DataFrame(rows.reshape(len(rows), -1), columns=names).rename_axis("run")
    return Sheet(table, {"x": tuple(names)}, (0,) * len(rows), order_matters=True)


def _on_design(constraint: Callable[[Any], Any]) -> Callable[[Design], Any]:
    return wraps(constraint)(lambda design: constraint(design["x"]))


def minimize(
    fn: Callable[[Array, int, np.random.Generator], Any],
    start: ArrayLike,
    bounds: Any,
    *,
    constraints: Sequence[Callable[[Array], Any]] = (),
    method: ACE | None = None,
    starts: int | None = None,
    max_time: float | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Result:
    """Minimise the expectation of a noisy function, without a model.

    Parameters
    ----------
    fn
        ``fn(x, draws, rng)`` returns `draws` simulated losses at `x`, or their mean. Taking all
        random numbers from `rng` lets the search compare points on common draws.
    start
        An array with runs on its first axis. It gives `x` its shape, and begins the first start.
    bounds
        ``(lower, upper)``, broadcast to `x`, or any other entry of `optimize`'s `space`.
    constraints
        Functions of `x`, feasible where all their values are at least 0. The other arguments are
        those of `optimize`.

    Returns
    -------
    Result
        The minimiser is ``result.design["x"]``.

    Examples
    --------
    >>> def loss(x, draws, rng):
    ...     return ((x - rng.normal(0.5, 0.1, (draws, 2))) ** 2).sum(1)
    >>> result = minimize(loss, [0, 0], (-1, 1), starts=1, random_seed=1, progressbar=False)
    >>> result.design["x"].round(1)
    array([0.5, 0.5])
    """
    controls = Controls(
        method, starts, max_time, cores, executor, checkpoint, random_seed, progressbar
    )
    if not callable(fn):
        raise TypeError(f"`fn` must be a function fn(x, draws, rng); got {fn!r}.")
    first = finite_array(start, "x", "`start`")
    if not first.size:
        raise ValueError("`start` is empty. Give it one value for each coordinate.")
    layout = Layout(first.shape, 0 if first.ndim else None)
    space = Space(
        {"x": bounds}, {"x": layout}, [*map(_on_design, checked_constraints(constraints))]
    )
    initial, rng = checked_start(space, {"x": first}), np.random.default_rng(0)

    def flat(x: Array, draws: int, rng: np.random.Generator) -> Any:
        losses = fn(x.reshape(first.shape).copy(), draws, rng)
        if isinstance(losses, str | dict):
            raise TypeError(f"`fn` must return numbers; got {losses!r}.")
        return losses

    with np.errstate(all="ignore"):
        objective = FunctionObjective(flat, space, controls.method.draws or 1000)
        tries = [initial, *(space.random(rng) for _ in range(4))]
        found = (usable(objective.invalidity, space, x, rng) for x in tries)
        fallback = next((x for x in found if x is not None), None)
        if fallback is None:
            raise ValueError(
                "`fn` gave NaN or infinity wherever it was tried. Pass a valid `start`."
            )
        objective = objective.examined(tries)

    def estimate(x: Array, request: Request) -> Estimate:
        count = 1 if objective.exact else REPLICATES
        alone = Request(request.seed, deadline=request.deadline)  # `fn` need not be thread-safe
        means = run_replicates(
            lambda s: objective.sample(s, 1).losses(x).mean(), alone, range(count)
        )
        return Replicates(
            np.array(means), objective.name, 4 * objective.draws * len(means)
        ).estimate("loss", "")

    job = Job(
        objective=objective,
        space=space,
        fallback=fallback,
        initial=fallback,
        loss=Estimate(np.nan, np.nan),
        estimate=estimate,
        signature=lambda: np.array([objective.sample(0, 0).losses(x).mean() for x in tries]),
        design=space.unpack,
        sheet=_sheet,
        saw_invalid=fallback is not initial,
        notes=space.notes,
    )
    return run(job, controls)
