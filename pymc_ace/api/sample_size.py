"""Find the smallest study that reaches a target, or a power."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.designs import DesignReader, as_mapping, prepared_loss
from pymc_ace.api.specification import read_model, specify
from pymc_ace.api.study import MOST_TRIALS, Study, is_count
from pymc_ace.arguments import as_count, as_seed, by_name, warn_of
from pymc_ace.arrays import Design
from pymc_ace.errors import quoted
from pymc_ace.losses.base import Loss, ModelLoss, bind
from pymc_ace.losses.rules import Rule
from pymc_ace.model.binding import Binding
from pymc_ace.model.design_model import MOST_RUNS, DesignModel, check_run_count
from pymc_ace.model.priors.posterior import opened
from pymc_ace.model.read.alignment import has_dates
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.read.filled import reused
from pymc_ace.model.read.given import by_label, count_runs
from pymc_ace.processes import single_blas_thread
from pymc_ace.progress import bar_if_wanted
from pymc_ace.results.files import check_writable
from pymc_ace.results.result import Result
from pymc_ace.search.controls import Controls
from pymc_ace.search.method import ACE
from pymc_ace.studies.power_curve import Curve, PowerSearch
from pymc_ace.studies.runs import RunTrials
from pymc_ace.studies.sample_size import Trials, smallest_design
from pymc_ace.studies.sizes import Sizes
from pymc_ace.studies.specification import Specification
from pymc_ace.studies.standing import StandingTrials


def _fixed_runs(fixed: Any) -> int:
    if fixed is None or isinstance(fixed, pd.DataFrame):
        return 0 if fixed is None else len(fixed)
    design = fixed.design if isinstance(fixed, Result) else by_name(fixed, "`fixed`")
    return max((len(values) for values in design.values() if np.ndim(values)), default=0)


def _first_size(model: DesignModel, start: Any) -> int:
    if isinstance(start, pd.DataFrame):
        return len(start)
    stated = (
        None if start is None else count_runs(model.inputs, as_mapping(start, "`start`"), "`start`")
    )
    return stated or model.runs.count


def _check_goal(loss: Any, target: Any, power: Any) -> None:
    if (target is None) == (power is None):
        raise TypeError("ace.sample_size needs either a `target` for the loss, or a `power`.")
    if power is None:
        if (
            isinstance(target, bool)
            or not isinstance(target, Real)
            or not np.isfinite(float(target))
        ):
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


def _name_of_runs(model: DesignModel) -> str:
    """The size that is varied by default."""
    dag = model.dag
    runs = model.runs
    others = [name for name in model.responses if name not in runs.axes or name in runs.assumed]
    measured = [name for name in model.responses if runs.axes.get(name) == 0]
    if not others and (runs.dim or measured):
        return runs.dim or measured[0]
    sizes = [name for name in model.responses if dag.shapes[name]]
    sizes += [name for name in dag.data if is_count(dag, name)]
    raise ValueError(
        f"{quoted(others or model.responses)} has no runs in common with the rest of the model, so "
        f"it is not clear what to vary. Give `along` one of: {quoted(sizes)}. A number of trials "
        "must be a pm.Data."
    )


def _needs_copies(model: DesignModel, given: Collection[str]) -> bool:
    """Whether the runs have inputs of their own, such as their groups, that nothing else gives."""
    arrays = (item for item in model.runs.inputs if item.key in model.runs.constants)
    in_arrays = any(
        np.ptp(model.runs.constants[a.key], axis=a.axis).any() for a in arrays if not a.is_shape
    )
    return model.inputs.dates is None and (in_arrays or bool(reused(model.inputs, given)))


@dataclass(frozen=True)
class _Along:
    """The size that is varied. Without a `name`, that is the number of a design's runs."""

    name: str | None
    is_count: bool = False

    @property
    def unit(self) -> str:
        return "runs" if self.name is None else f"along {self.name!r}"

    def arguments(self, size: int, sizes: Any, data: Any) -> dict[str, Any]:
        arguments = {"sizes": by_name(sizes, "`sizes`"), "data": by_name(data, "`data`")}
        if self.name is not None:
            arguments["data" if self.is_count else "sizes"][self.name] = size
        return arguments


def _own_size(dag: DAG, along: _Along) -> int:
    name = str(along.name)
    if along.is_count:
        if np.ptp(dag.old_value(name)):
            raise ValueError(
                f"{name!r} holds different numbers, so `along` cannot give it one. Write it as a "
                "scalar pm.Data times each one's share."
            )
        return int(dag.old_value(name).max())
    if name in dag.factors:
        return len(np.unique(dag.old_value(name)))
    if labels := dag.model.coords.get(name):
        return len(labels)
    on_dim = (
        dag.shapes[n][list(dims).index(name)]
        for n, dims in dag.dims.items()
        if name in dims and n in dag.shapes
    )
    return next(on_dim, None) or (dag.shapes.get(name) or (1,))[0]


def _labelled(result: Result, along: _Along, sizes: Any, is_default: bool) -> Result:
    """With what was varied, and the answer."""
    assert result.sizes is not None
    table = result.sizes if is_default else result.sizes.rename_axis(along.name)
    result = replace(result, sizes=table)
    resized = along.arguments(result.size or 0, sizes, None)["sizes"]
    return (
        replace(result, settings=result.settings | {"sizes": resized})
        if resized and result.size
        else result
    )


def _repeated(model: DesignModel, name: str, values: Any, size: int) -> Any:
    """Per-run data repeat as a pattern, unless they are given by date."""
    if name not in model.runs.axes or (model.inputs.dates and has_dates(values)):
        return values
    values = by_label(model.inputs, name, values, "`data`")
    if np.ndim(values) < len(model.dag.shapes[name]):
        return values
    return np.take(values, np.arange(size), model.runs.axes[name], mode="wrap")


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
    method: ACE | None = None,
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
        The first size to try. Default: that of `start`, or else what the model holds now.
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
    _check_goal(loss, target, power)
    fewest = _fixed_runs(fixed) + 1 if along is None else 1
    check_run_count(1 if n_runs is None else n_runs)
    if checkpoint is not None:
        check_writable(checkpoint)
    study = Study(
        model=model,
        data=data,
        posterior=opened(posterior),
        truth=truth,
        pilot=pilot,
        others=[space, loss, start, fixed],
    )
    dag = study.as_it_stands.dag
    name = getattr(along, "name", along)
    domains = {
        key: own
        for key, own in by_name(space, "`space`").items()
        if key != name or not is_count(dag, key)
    }
    pattern = by_name(data, "`data`")
    if name in {*by_name(sizes, "`sizes`"), *pattern}:
        raise ValueError(f"{name!r} is `along`, so leave it out of `sizes` and `data`.")

    if domains:
        design_model = read_model(study.as_it_stands, domains, loss, data)
    else:
        design_model = DesignModel(dag, [], study.as_it_stands.posterior)
    if name is not None:
        varied = _Along(name, is_count(dag, name))
    elif not domains or _needs_copies(design_model, [*domains, *pattern]):
        varied = _Along(_name_of_runs(design_model))
    else:
        varied = _Along(None)
    most = as_count(max_runs, "max_runs", MOST_TRIALS if varied.is_count else MOST_RUNS)
    if fewest > most:
        raise ValueError(f"`fixed` leaves none of the {max_runs} runs to choose. Raise `max_runs`.")
    if along is None:
        first = int(np.clip(n_runs or _first_size(design_model, start), fewest, most))
    else:
        first = int(np.clip(_own_size(dag, varied), fewest, most))

    def arguments_at(size: int) -> dict[str, Any]:
        if along is not None:
            return varied.arguments(size, sizes, data)
        repeated = {key: _repeated(design_model, key, pattern[key], size) for key in pattern}
        return varied.arguments(size, sizes, repeated)

    def specify_at(size: int) -> Specification:
        return specify(
            domains,
            loss,
            n_runs=size if along is None else n_runs,
            posterior=study.posterior,
            start=start if size == first else None,
            fixed=fixed,
            constraints=constraints,
            model=model,
            max_distinct=max_distinct,
            truth=truth,
            pilot=pilot,
            **arguments_at(size),
        )

    def bound_at(size: int) -> tuple[Binding, ModelLoss]:
        resized = replace(study, **arguments_at(size))
        binding = resized.simulating(DesignReader(resized, loss).read({}, "the design"))
        return binding, bind(prepared_loss(loss, binding), binding)

    trials: Trials = StandingTrials(bound_at, controls)
    if domains:
        trials = RunTrials(specify_at, controls, counts_runs=varied.name is None)
    unit = "runs" if along is None else varied.unit
    with single_blas_thread(), np.errstate(all="ignore"), bar_if_wanted(progressbar) as draw:
        if power is None:
            goal = Sizes(float(target or 0), fewest, most)
            result = smallest_design(trials, goal, first, controls.after(0.95), draw, unit)
        else:
            search = PowerSearch(trials, Curve(float(power)), fewest, most, unit, draw)
            result = search.smallest(first, controls.after(0.95))
    result = _labelled(result, varied, sizes, is_default=along is None)
    counts = [key for key in dag.counts_and_indices()[0] if key in domains or not domains]
    if along is None and counts:
        warning = (
            f"The number of runs was varied, and each has its own {counts[0]!r} trials. For the "
            f'fewest trials, give along="{counts[0]}".'
        )
        result = replace(result, warnings=(*result.warnings, warning))
    warn_of(result.warnings)
    return result
