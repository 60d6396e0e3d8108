"""Find the fewest runs that reach a target."""

import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.designs import as_mapping
from pymc_ace.api.driver import run
from pymc_ace.api.specification import Specification, read_model, specify
from pymc_ace.arguments import as_count, as_seed, by_name, warn_of
from pymc_ace.arrays import Design
from pymc_ace.batches import Effort
from pymc_ace.errors import TooFewRunsError, UnsupportedModelError
from pymc_ace.estimate import Estimate
from pymc_ace.losses.base import Loss
from pymc_ace.model.design_model import MOST_RUNS, check_run_count
from pymc_ace.model.priors.posterior import opened
from pymc_ace.model.read.alignment import has_dates
from pymc_ace.model.read.given import by_label, count_runs
from pymc_ace.progress import Draw, bar_if_wanted
from pymc_ace.results.files import check_writable
from pymc_ace.results.result import Result
from pymc_ace.search.controls import Controls
from pymc_ace.search.method import ACE
from pymc_ace.search.sizes import Sizes, resized_runs
from pymc_ace.search.workers import single_blas_thread
from pymc_ace.space.feasible import make_feasible

# Shares of a default estimate's work: for a first look at a size, and for a close verdict.
_ROUGH = 0.1
_THOROUGH = (0.5, 1.0)
# A close verdict aims at a standard error of this many runs, or if more this share of them.
_ERROR_IN_RUNS = 0.3
_ERROR_AS_SHARE = 0.003
_NEARBY = 1.5  # a ratio of sizes within which many runs are just shared out as before
_MOST_SIZES = 30  # bisection needs 14 for the largest size allowed


def _nearest(sizes: Iterable[int], size: int) -> int:
    return min(sizes, key=lambda other: abs(np.log(other / size)))


class _Study:
    """One problem at several sizes. `results` holds each size's best design."""

    def __init__(self, arguments: dict[str, Any], controls: Controls, sizes: Sizes) -> None:
        self._arguments = arguments
        self._controls = controls
        self.sizes = sizes
        self._model = read_model(
            *(arguments[k] for k in ("space", "loss", "data", "posterior", "model")),
            designs=(arguments["start"], arguments["fixed"]),  # type: ignore[misc]
        )
        self.results: dict[int, Result] = {}
        self._specs: dict[int, Specification] = {}
        self._searched: list[int] = []
        self._sharpened: set[int] = set()
        self.blocked = 0  # the last size that could not be set up
        self.obstacle = ""  # and why

    def first_size(self, n_runs: int | None) -> int:
        model = self._model
        start = self._arguments["start"]
        if n_runs is None and isinstance(start, pd.DataFrame):
            n_runs = len(start)
        elif n_runs is None and start is not None:
            n_runs = count_runs(model.inputs, as_mapping(start, "`start`"), "`start`")
        return int(np.clip(n_runs or model.runs.count, self.sizes.fewest, self.sizes.most))

    def _numbers(self, result: Result) -> dict[str, Any]:
        dag = self._model.dag
        return {
            name: dag.numbers(name, values, "a design") for name, values in result.design.items()
        }

    def _at_size(self, name: str, values: Any, size: int) -> Any:
        """Per-run data repeat as a pattern, unless they are given by date."""
        model = self._model
        if name not in model.runs.axes:
            return values
        if model.inputs.dates and has_dates(values):
            return values
        values = by_label(model.inputs, name, values, "`data`")
        if np.ndim(values) < len(model.dag.shapes[name]):
            return values
        return np.take(values, np.arange(size), model.runs.axes[name], mode="wrap")

    def _specified(self, size: int) -> Specification:
        data = by_name(self._arguments["data"], "`data`")
        data = {name: self._at_size(name, values, size) for name, values in data.items()}
        start = None if self.sizes.losses else self._arguments["start"]
        changes: dict[str, Any] = {"data": data, "n_runs": size, "start": start}
        spec = specify(**self._arguments | changes)
        return self._started_from_nearest(spec, size) if self.results else spec

    def _started_from_nearest(self, spec: Specification, size: int) -> Specification:
        nearest = _nearest(self.results, size)
        old = self._specs[nearest].space
        space = spec.space
        before = old.pack(self._numbers(self.results[nearest]))
        x = spec.feasible.copy()
        x[space.run_of < 0] = before[old.run_of < 0]
        if len(space.rows):
            settings = before[old.rows]
            # Other data that differ between runs repeat as a pattern, and so must the settings.
            is_patterned = old.strata is None or len(np.unique(old.strata[spec.fixed_runs :])) > 1
            if is_patterned and size > nearest:
                runs = np.arange(size) % nearest
            else:
                runs = resized_runs(settings, size, spec.fixed_runs)
            x[space.rows] = settings[runs]
        x = make_feasible(space, space.nearest(x), np.random.default_rng(0))
        return replace(spec, feasible=x, has_start=True) if space.is_feasible(x) else spec

    def _controls_for(self, spec: Specification, size: int) -> Controls:
        controls = self._controls
        changes: dict[str, Any] = {
            "began": time.time(),
            "progressbar": False,
            "thoroughness": _ROUGH,
        }
        if controls.max_time:
            changes["max_time"] = max(controls.after(1.0) - time.time(), 1) / 4
        if controls.checkpoint is not None:
            path = Path(controls.checkpoint)
            changes["checkpoint"] = path.with_name(f"{path.stem}-{size}{path.suffix}")
        if controls.starts is None and (
            self.results or controls.max_time or spec.space.has_many_runs
        ):
            changes["starts"] = 2  # the neighbour's design, and one that is independent of it
        return replace(controls, **changes)

    def _result(self, spec: Specification, size: int) -> Result:
        problem = spec.problem(self._controls.method)
        controls = self._controls_for(spec, size)
        describe = spec.describer(problem)
        ratios = np.divide(self._searched, size)
        is_nearby = spec.has_start and bool(((ratios < _NEARBY) & (ratios > 1 / _NEARBY)).any())
        if not (is_nearby and spec.space.has_many_runs and spec.loss.needs_pilot):
            self._searched.append(size)
            result = run(problem, controls, describe, spec.fingerprint)
            return replace(result, gain=np.nan) if self.results else result  # it had a head start
        neighbour = self.results[_nearest(self._searched, size)]
        fields = describe(problem.fallback)
        shared_out = replace(neighbour, **{k: fields[k] for k in ("design", "data", "_sheet")})
        return self._estimated(spec, shared_out, _ROUGH)

    def _estimated(self, spec: Specification, result: Result, thoroughness: float) -> Result:
        controls = self._controls
        loss = spec.loss
        deadline = max(controls.after(1.0), time.time() + 1)
        effort = Effort(
            controls.random_seed + 3,
            None,
            deadline,
            min(controls.cores, 4),
            thoroughness=thoroughness,
        )
        design = spec.space.unpack(spec.space.pack(self._numbers(result)))
        estimate = loss.batch_means(design, effort).estimate(loss.name, loss.unit)
        others = (note for note in result.warnings if note not in result.loss.warnings)
        return replace(result, loss=estimate, warnings=(*estimate.warnings, *others))

    def attempt(self, size: int) -> None:
        sizes = self.sizes
        try:
            spec = self._specified(size)
        except UnsupportedModelError:
            raise
        except ValueError as error:
            if not (self.results or isinstance(error, TooFewRunsError)):
                raise
            self.blocked = size
            self.obstacle = f" With {size} runs: {error}"
            if size > max(self.results, default=np.inf):
                sizes.most = size - 1
            else:
                sizes.losses[size] = Estimate(np.inf, np.nan, reliable=False)
            return
        sizes.is_logarithmic = spec.loss.is_logarithmic
        self._specs[size] = spec
        self._record(size, self._result(spec, size))
        if self.results[size].interrupted:
            raise KeyboardInterrupt

    def _record(self, size: int, result: Result) -> None:
        self.results[size] = result
        self.sizes.losses[size] = result.loss

    def sharpen(self, size: int) -> None:
        """Estimate again with more draws, where the verdict on this size hangs on them."""
        if (
            size in self.results
            and size not in self._sharpened
            and self.sizes.losses[size].mcse > 0
        ):
            self._sharpened.add(size)
            excess = self.sizes.error_in_runs(size) / max(_ERROR_IN_RUNS, _ERROR_AS_SHARE * size)
            thoroughness = float(np.clip(_ROUGH * excess**2, *_THOROUGH))
            self._record(size, self._estimated(self._specs[size], self.results[size], thoroughness))

    def search(self, size: int | None, draw: Draw) -> None:
        sizes = self.sizes
        for count in range(_MOST_SIZES):
            if size is None and (size := sizes.enough) is not None:
                self.sharpen(size)  # the answer's own loss is never a rough one
                size = sizes.next_size()
            if size is None or (sizes.enough and time.time() > self._controls.after(0.95)):
                return
            draw(count / (count + 3), f"Trying {size} runs")
            self.attempt(size)
            if size in sizes.losses and sizes.is_close(size) and len(sizes.losses) > 1:
                self.sharpen(size)
            size = sizes.next_size()

    def table(self) -> pd.DataFrame:
        sizes = self.sizes
        best = next(iter(self.results.values())).loss
        rows = {
            size: (loss.value, loss.mcse, loss.reliable, sizes.reaches(size))
            for size, loss in sorted(sizes.losses.items())
        }
        table = pd.DataFrame.from_dict(
            rows, "index", columns=["loss", "mcse", "reliable", "enough"]
        )
        table.attrs = {"target": sizes.target, "loss": best.name, "unit": best.unit}
        return table.rename_axis("n_runs")


def _fixed_runs(study_fixed: Any) -> int:
    if study_fixed is None or isinstance(study_fixed, pd.DataFrame):
        return 0 if study_fixed is None else len(study_fixed)
    design = (
        study_fixed.design if isinstance(study_fixed, Result) else by_name(study_fixed, "`fixed`")
    )
    return max((len(values) for values in design.values() if np.ndim(values)), default=0)


def sample_size(
    space: Mapping[str, Any],
    loss: Loss | str = "sil",
    *,
    target: float,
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
) -> Result:
    """Find the design with the fewest runs whose expected loss is at most `target`.

    A size counts as enough if its loss is below the target by 1.645 standard errors. The loss must
    fall as runs are added. The arguments that are not listed here are those of `optimize`.

    Parameters
    ----------
    target
        In the unit of the loss: for a standard deviation under `SEL`, its square.
    max_runs
        If so many runs fall short, a ValueError gives the best loss seen. Its ``result`` is that
        design.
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
        Its ``sizes`` is the table of the sizes that were tried.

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
    if isinstance(target, bool) or not isinstance(target, Real) or not np.isfinite(float(target)):
        raise ValueError(
            f"`target` must be one finite number, in the unit of the loss; got {target!r}."
        )
    sizes = Sizes(float(target), _fixed_runs(fixed) + 1, as_count(max_runs, "max_runs", MOST_RUNS))
    if sizes.fewest > sizes.most:
        raise ValueError(f"`fixed` leaves none of the {max_runs} runs to choose. Raise `max_runs`.")
    check_run_count(1 if n_runs is None else n_runs)
    if checkpoint is not None:
        check_writable(checkpoint)
    arguments = {
        "space": space,
        "loss": loss,
        "data": data,
        "posterior": opened(posterior),
        "start": start,
        "fixed": fixed,
        "constraints": constraints,
        "model": model,
        "max_distinct": max_distinct,
    }
    study = _Study(arguments, controls, sizes)
    interrupted = True
    with (
        suppress(KeyboardInterrupt),
        single_blas_thread(),
        np.errstate(all="ignore"),
        bar_if_wanted(progressbar) as draw,
    ):
        study.search(study.first_size(n_runs), draw)
        draw(1, "Done")
        interrupted = False
    if sizes.enough is not None:
        result = replace(study.results[sizes.enough], sizes=study.table(), interrupted=interrupted)
        if interrupted:
            warning = "The search for a size was interrupted; fewer runs may be enough."
            result = replace(result, warnings=(*result.warnings, warning))
        warn_of(result.warnings)
        return result
    if interrupted:
        raise KeyboardInterrupt
    raise _out_of_reach(study)


def _out_of_reach(study: _Study) -> ValueError:
    sizes = study.sizes
    message = (
        f"No design of up to {sizes.most:,} runs was found to reach the target of {sizes.target:g}."
    )
    if not study.results:
        return ValueError(message + study.obstacle)
    size = min(study.results, key=lambda size: study.results[size].loss.value)
    obstacle = study.obstacle if max(sizes.losses) < study.blocked else ""
    error = ValueError(
        f"{message} The best loss seen is {study.results[size].loss}, with {size:,} runs. Raise "
        f"`max_runs` or the target, or widen the space.{obstacle}"
    )
    error.result = replace(study.results[size], sizes=study.table())  # type: ignore[attr-defined]
    return error
