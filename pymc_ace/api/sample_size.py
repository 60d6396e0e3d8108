"""Find the smallest study that reaches a target, or a power."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.along import Along, read_along
from pymc_ace.api.designs import DesignReader, as_mapping, prepared_loss
from pymc_ace.api.specification import read_model, specify
from pymc_ace.api.study import Study, is_count
from pymc_ace.arguments import as_count, as_seed, by_name, warn_of
from pymc_ace.arrays import Design
from pymc_ace.losses.base import Loss, ModelLoss, bind
from pymc_ace.losses.rules import Rule
from pymc_ace.model.binding import Binding
from pymc_ace.model.design_model import DesignModel, check_run_count
from pymc_ace.model.priors.posterior import opened
from pymc_ace.model.read.given import count_runs
from pymc_ace.processes import single_blas_thread
from pymc_ace.progress import bar_if_wanted
from pymc_ace.results.files import check_writable
from pymc_ace.results.result import Result
from pymc_ace.search.controls import Controls
from pymc_ace.search.method import ACE, Annealing
from pymc_ace.studies.power_curve import Curve, PowerSearch
from pymc_ace.studies.runs import RunTrials
from pymc_ace.studies.sample_size import smallest_design
from pymc_ace.studies.sizes import Sizes
from pymc_ace.studies.specification import Specification
from pymc_ace.studies.standing import StandingTrials
from pymc_ace.studies.trials import Estimates, Trials

_SHARE_OF_TIME = 0.95  # of `max_time`, after which no other size is tried


def sample_size(
    space: Mapping[str, Any],
    loss: Loss | str = "sil",
    *,
    target: float | None = None,
    max_runs: int = 1000,
    n_runs: int | None = None,
    data: Mapping[str, Any] | None = None,
    posterior: Any = None,
    start: Any = None,
    fixed: Any = None,
    constraints: Sequence[Callable[[Design], Any]] = (),
    method: ACE | Annealing | None = None,
    starts: int | None = None,
    max_time: float | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    model: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
    max_distinct: int | None = None,
    power: float | None = None,
    along: str | None = None,
    sizes: Mapping[str, int] | None = None,
    truth: Mapping[str, Any] | None = None,
    pilot: Any = None,
) -> Result:
    """Find the smallest study whose expected loss is at most `target`, or that has this `power`.

    The loss must fall as the study grows. The arguments that are not listed here are those of
    `optimize`.

    Parameters
    ----------
    space
        As in `optimize`. With an empty dict, the model's own inputs are resized as by `sizes`.
    target
        In the unit of the loss: for a standard deviation under `SEL`, its square. A size is enough
        if its loss is below that by 1.645 standard errors.
    power
        With a rule as the loss, in place of `target`. The answer is the least size whose power
        reaches it, with no margin. That power is estimated to 0.005.
    along
        The size to vary, as `sizes` names it, or a whole-number `pm.Data` such as a binomial's
        trials. Default: the runs.
    max_runs
        The largest size. If it falls short, a ValueError gives the best loss seen. Its ``result``
        is that design.
    n_runs
        The first size to try. Default: that of `start`, or else what the model holds now. With
        both a space and `along`, it is rather the design's number of runs.
    data
        An array with one value for each run is repeated as a pattern, to any number of runs.
    max_time
        Seconds for all the sizes together. It is exceeded while no size is known to be enough.
    checkpoint
        Each size's search has a file of this name, with the size added.

    Returns
    -------
    Result
        Its ``size`` is the answer, and ``sizes`` the table of the sizes that were tried.

    Examples
    --------
    >>> import numpy as np, pymc as pm
    >>> with pm.Model():
    ...     x = pm.Data("x", np.zeros(2))
    ...     y = pm.Normal("y", pm.Normal("slope") * x, 1.0, observed=np.zeros(2))
    ...     result = sample_size({"x": (0, 1)}, "a", target=0.3**2, cores=1, progressbar=False)
    >>> len(result.design["x"])  # the variance is 1 / n
    12
    """
    seed = as_seed(random_seed) if random_seed is not None or checkpoint is None else 0
    controls = Controls(method, starts, max_time, cores, executor, checkpoint, seed, progressbar)
    if isinstance(space, Loss):
        raise TypeError(
            "ace.sample_size takes a space first, and then the loss. With no settings to choose, "
            "write ace.sample_size({}, loss, ...)."
        )
    _check_goal(loss, target, power)
    if n_runs is not None:
        check_run_count(n_runs)
    if checkpoint is not None:
        check_writable(checkpoint)
    study = Study(
        model=model,
        data=data,
        posterior=opened(posterior),
        sizes=sizes,
        truth=truth,
        pilot=pilot,
        others=[space, loss, start, fixed],
    )
    domains, varied = _read_question(study, space, loss, getattr(along, "name", along))
    fewest, first, most = _range_of_sizes(varied, max_runs, n_runs, start, fixed)

    def specify_at(size: int) -> Specification:
        resized = varied.study_at(size)
        return specify(
            domains,
            loss,
            n_runs=size if varied.is_default else n_runs,
            data=resized.data,
            posterior=study.posterior,
            start=start if size == first else None,
            fixed=fixed,
            constraints=constraints,
            model=model,
            max_distinct=max_distinct,
            sizes=resized.sizes,
            truth=truth,
            pilot=pilot,
        )

    estimates = Estimates(controls, independent=power is not None)
    trials: Trials
    if domains:
        trials = RunTrials(specify_at, estimates, counts_runs=varied.name is None)
    else:
        trials = StandingTrials(partial(_as_it_stands, varied, loss), estimates)
    deadline = controls.after(_SHARE_OF_TIME)
    with single_blas_thread(), np.errstate(all="ignore"), bar_if_wanted(progressbar) as draw:
        if power is None:
            goal = Sizes(float(target or 0), fewest, most)
            result = smallest_design(trials, goal, first, deadline, draw, varied.unit)
        else:
            search = PowerSearch(trials, Curve(float(power)), fewest, most, varied.unit, draw)
            result = search.smallest(first, deadline)
    result = replace(varied.labelled(result), warnings=(*result.warnings, *_warnings(varied)))
    warn_of(result.warnings)
    return result


def _check_goal(loss: Any, target: Any, power: Any) -> None:
    if (target is None) == (power is None):
        raise TypeError("ace.sample_size needs either a `target` for the loss, or a `power`.")
    if power is None:
        is_number = isinstance(target, Real) and not isinstance(target, bool)
        if not (is_number and np.isfinite(float(target))):
            raise ValueError(
                f"`target` must be one finite number, in the unit of the loss; got {target!r}."
            )
    elif not isinstance(loss, Rule):
        raise TypeError(
            'With `power`, the loss must be a rule, such as ace.Probability("effect", above=0) > '
            f"0.975; got {loss!s}."
        )
    elif not (isinstance(power, Real) and 0 < float(power) < 1):
        raise ValueError(f"`power` must lie between 0 and 1, as 0.8 does; got {power!r}.")


def _read_question(
    study: Study, space: Any, loss: Any, along: str | None
) -> tuple[dict[str, Any], Along]:
    """The part of the space that is searched at each size, and the size that is varied."""
    own = study.as_it_stands
    domains = by_name(space, "`space`")
    if along is not None and is_count(own.dag, along):
        domains.pop(along, None)
    if along in {*by_name(study.sizes, "`sizes`"), *by_name(study.data, "`data`")}:
        raise ValueError(f"{along!r} is `along`, so leave it out of `sizes` and `data`.")
    if domains:
        model = read_model(own, domains, loss, study.data)
    else:
        model = DesignModel(own.dag, [], own.posterior)
    return domains, read_along(along, study, model)


def _range_of_sizes(
    varied: Along, max_runs: Any, n_runs: int | None, start: Any, fixed: Any
) -> tuple[int, int, int]:
    """The smallest size, the first to try, and the largest."""
    fewest = _fixed_runs(fixed) + 1 if varied.is_default else 1
    most = as_count(max_runs, "max_runs", varied.limit)
    if fewest > most:
        raise ValueError(f"`fixed` leaves none of the {max_runs} runs to choose. Raise `max_runs`.")
    if varied.is_default:
        first = n_runs or _stated_runs(varied.model, start) or varied.model.runs.count
    elif n_runs and not varied.model.design_names:
        first = n_runs
    else:
        first = varied.own_size()
    return fewest, int(np.clip(first, fewest, most)), most


def _fixed_runs(fixed: Any) -> int:
    if fixed is None:
        return 0
    if isinstance(fixed, pd.DataFrame):
        return len(fixed)
    design = fixed.design if isinstance(fixed, Result) else by_name(fixed, "`fixed`")
    return max((len(values) for values in design.values() if np.ndim(values)), default=0)


def _stated_runs(model: DesignModel, start: Any) -> int | None:
    if start is None:
        return None
    if isinstance(start, pd.DataFrame):
        return len(start)
    return count_runs(model.inputs, as_mapping(start, "`start`"), "`start`")


def _as_it_stands(varied: Along, loss: Any, size: int) -> tuple[Binding, ModelLoss]:
    """The study with the model's own inputs, resized, and its loss."""
    study = varied.study_at(size)
    binding = study.simulating(DesignReader(study, loss).read({}, "the design"))
    return binding, bind(prepared_loss(loss, binding), binding)


def _warnings(varied: Along) -> list[str]:
    """Where the runs were varied by default, but the user may have meant their trials."""
    searched = varied.model.design_names
    counts, _ = varied.study.as_it_stands.dag.counts_and_indices()
    meant = [name for name in counts if name in searched or not searched]
    if not (varied.is_default and meant):
        return []
    return [
        f"The number of runs was varied, and each has its own {meant[0]!r} trials. For the "
        f'fewest trials, give along="{meant[0]}".'
    ]
