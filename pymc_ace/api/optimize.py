"""Find the optimal design for a model."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from pymc_ace.api.driver import Controls, Job, run
from pymc_ace.api.evaluate import check_valid, score
from pymc_ace.api.setup import Setup, set_up
from pymc_ace.api.sheet import sheet_maker
from pymc_ace.arrays import Array, Design
from pymc_ace.estimate import Estimate
from pymc_ace.losses.base import Loss, Request, Sizes
from pymc_ace.losses.objective import ModelObjective, invalidity
from pymc_ace.model.graphs import uses
from pymc_ace.results.result import Result
from pymc_ace.search.method import ACE
from pymc_ace.search.start import usable
from pymc_ace.search.workers import single_blas_thread


def _valid_design(setup: Setup) -> Array:
    space, rng = setup.space, np.random.default_rng(0)
    for x in (setup.feasible, space.random(rng)):
        valid = usable(lambda c: invalidity(setup.loss.experiment, space, c), space, x, rng)
        if valid is not None:
            return valid
    try:
        check_valid(setup.loss, space.unpack(setup.feasible))
        detail = (
            "For over 0.25% of the prior draws, a rate overflows or a parameter is out of range."
        )
    except ValueError as error:
        detail = f"For example: {error}"
    raise ValueError(
        f"No design was found at which the model is valid. {detail} Check the bounds and the "
        "priors."
    )


def _forgotten_inputs(setup: Setup) -> list[str]:
    study, inputs = setup.study, setup.study.model.inputs
    given = {*setup.space.layouts, *study.data, *inputs.indices}
    return [
        f"{name!r} is in neither `space` nor `data`, so it was held at its placeholder, 0 in every "
        "run. Add it to `space` to design it, or to `data` to confirm its values."
        for name in inputs.needed
        if name in study.model.runs.axes and name not in given and not study.base.values[name].any()
    ]


def _signature_moved(setup: Setup) -> bool:
    """Whether the first release simulated this model otherwise, as its checkpoints record."""
    experiment, structure = setup.loss.experiment, setup.study.structure
    observed = experiment.probe(experiment.setting(setup.study.examples[0]), 4096)[1]
    return len(observed) > len(experiment.responses) or uses(
        structure.graphs.values(), "CustomDistRV", "CensoredRV", "CARRV"
    )


def _job(setup: Setup, method: ACE) -> Job:
    space, loss, study = setup.space, setup.loss, setup.study
    fallback = _valid_design(setup)
    design = space.unpack(fallback)
    loss.cost(design)  # a faulty cost function fails here, before the search
    sizes = Sizes(method.estimator, method.draws, method.inner_draws, method.guide)
    plan = (loss.guide() if method.guide else None) or loss.plan(design, sizes, 0)

    def estimate(x: Array, request: Request) -> Estimate:
        return score(loss, space.unpack(x), request, study).estimate

    return Job(
        objective=ModelObjective(loss, space, sizes, plan),
        space=space,
        fallback=fallback,
        initial=None if setup.start is None else fallback,
        loss=Estimate(np.nan, np.nan, loss.name, loss.unit),
        estimate=estimate,
        signature=lambda: np.r_[loss.signature(design), loss.cost(design)],
        design=setup.design,
        sheet=sheet_maker(study, loss.experiment, setup.fixed_runs),
        data=study.data,
        prediction_points=study.default_points if study.used_default_points else (),
        follow_up=study.model.posterior is not None,
        signature_moved=lambda: _signature_moved(setup),
        notes=[*space.notes, *_forgotten_inputs(setup)],
        saw_invalid=fallback is not setup.feasible,
    )


def optimize(
    space: Mapping[str, Any],
    loss: Loss | str = "sil",
    *,
    n_runs: int | None = None,
    data: Mapping[str, Any] | None = None,
    posterior: Any = None,
    start: Any = None,
    fixed: Any = None,
    constraints: Sequence[Callable[[Design], Any]] = (),
    method: ACE | None = None,
    starts: int | None = None,
    max_time: float | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    model: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Result:
    """Find the design with the least expected loss, by approximate coordinate exchange.

    Parameters
    ----------
    space
        Maps `pm.Data` names to where their elements may lie: ``(lower, upper)``, broadcast to the
        array; `Levels`; `Simplex`; or, for a matrix, a dict from column label or index to bounds
        or levels.
    loss
        A loss object, or ``"sil"``, ``"sel"``, ``"d"``, ``"a"``, ``"e"`` or ``"v"``.
    n_runs
        The number of runs. Default: that of `start`, or else what the model holds now.
    data
        Values of the other `pm.Data` during the experiment. Scalars broadcast.
    posterior
        What `pm.sample` returned. It takes the place of the prior, for a follow-up experiment.
    start
        A design for the first start.
    fixed
        Runs that stay as they are, as the first rows. They count in `n_runs`.
    constraints
        Functions of the design dict. A design is feasible where all their values are at least 0.
    method
        The tuning, an `ACE`.
    starts
        The number of independent starts. Default: from 2 to 32, more for cheaper problems.
    max_time
        A budget in seconds. Unless `starts` is given, all of it is used to look for better designs.
    cores
        Local processes. Default: all cores. The design does not depend on it.
    executor
        A `concurrent.futures.Executor` to run the starts on instead.
    checkpoint
        A file that the search keeps current, and resumes from if it exists.
    model
        Default: the model in context. It is never changed.
    random_seed
        An integer or a NumPy Generator.
    progressbar
        Whether to show one.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np, pymc as pm
    >>> with pm.Model():
    ...     x = pm.Data("x", np.zeros(2))
    ...     mean = pm.Normal("a") + pm.Normal("b") * x
    ...     y = pm.Normal("y", mean, 1.0, observed=np.zeros(2))
    ...     result = optimize({"x": (-1, 1)}, starts=1, random_seed=1, progressbar=False)
    >>> sorted(result.design["x"].tolist())
    [-1.0, 1.0]
    """
    controls = Controls(
        method, starts, max_time, cores, executor, checkpoint, random_seed, progressbar
    )
    with single_blas_thread(), np.errstate(all="ignore"):
        setup = set_up(
            space,
            loss,
            n_runs=n_runs,
            data=data,
            posterior=posterior,
            start=start,
            fixed=fixed,
            constraints=constraints,
            model=model,
        )
        job = _job(setup, controls.method)
    return run(job, controls)
