"""Approximate coordinate exchange on any noisy function."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_ace.arrays import Array, Design
from pymc_ace.categories import in_users_terms, with_integers
from pymc_ace.losses.function import FunctionFingerprint, FunctionLoss
from pymc_ace.model.read.dag import finite_array
from pymc_ace.results.result import Result
from pymc_ace.search.controls import Controls
from pymc_ace.search.method import ACE, Annealing
from pymc_ace.search.problem import Problem
from pymc_ace.search.valid import usable
from pymc_ace.space.constraints import checked_constraints
from pymc_ace.space.domains import Integers
from pymc_ace.space.feasible import checked_start, continuous
from pymc_ace.space.indexing import Layout
from pymc_ace.space.parse import read_space
from pymc_ace.space.ties import with_ties
from pymc_ace.studies.driver import INVALID_REGION, announced, run
from pymc_ace.tables.sheet import Sheet


def _described(design: Design, warnings: list[str]) -> dict[str, Any]:
    rows = np.atleast_1d(design["x"])
    names = [f"x{list(at) or ''}" for at in np.ndindex(rows.shape[1:])]
    table = pd.DataFrame(rows.reshape(len(rows), -1), columns=names).rename_axis("run")
    sheet = Sheet(table, {"x": tuple(names)}, (0,) * len(rows), order_matters=True)
    return {"design": design, "data": {}, "_sheet": sheet, "warnings": warnings}


def _on_design(constraint: Callable[[Any], Any]) -> Callable[[Design], Any]:
    return wraps(constraint)(lambda design: constraint(design["x"]))


def minimize(
    fn: Callable[[Array, int, np.random.Generator], Any],
    start: ArrayLike,
    bounds: Any,
    *,
    constraints: Sequence[Callable[[Array], Any]] = (),
    method: ACE | Annealing | None = None,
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
    whole = ["x"] if isinstance(bounds, Integers) else []
    rules = [in_users_terms(_on_design(c), {}, whole) for c in checked_constraints(constraints)]
    space = with_ties(read_space({"x": bounds}, {"x": layout}, rules))
    initial = checked_start(space, {"x": first})
    rng = np.random.default_rng(0)
    tries = [initial, *(space.random(rng) for _ in range(4))]
    examples = [space.unpack(x) for x in tries]
    draws = controls.method.draws or 1000
    loss = FunctionLoss(name="loss", fn=fn, draws=draws, examples=examples, whole=whole)
    with np.errstate(all="ignore"):
        found = (usable(lambda c: loss.invalidity(space.unpack(c)), space, x, rng) for x in tries)
        fallback = next((x for x in found if x is not None), None)
        if fallback is None:
            raise ValueError(
                "`fn` gave NaN or infinity wherever it was tried. Pass a valid `start`."
            )
        inwards = np.where(tries[-1] < space.upper - 1e-4 * space.width, space.width, -space.width)
        units = (np.arange(space.size) == i for i in continuous(space)[:4])
        loss.examine([(inwards * unit).reshape(first.shape) for unit in units])
    problem = Problem(loss, space, loss.scheme(), controls.method, fallback, fallback)
    warnings = space.notes + [INVALID_REGION] * (fallback is not initial)

    def describe(x: Array) -> dict[str, Any]:
        return _described(with_integers(space.unpack(x), whole), warnings)

    return announced(run(problem, controls, describe, FunctionFingerprint(loss)))
