"""Read `along=`: which of a study's sizes `sample_size` varies, and what that means at each."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_ace.api.study import MOST_TRIALS, Study, is_count
from pymc_ace.arguments import by_name
from pymc_ace.errors import quoted
from pymc_ace.model.design_model import MOST_RUNS, DesignModel
from pymc_ace.model.read.alignment import has_dates
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.read.filled import reused
from pymc_ace.model.read.given import by_label
from pymc_ace.results.result import Result


@dataclass(frozen=True, kw_only=True)
class Along:
    """The size that is varied in the `model` of a `study`.

    Attributes
    ----------
    name
        As `sizes` or `data` knows it. None for the number of a design's runs.
    is_default
        Whether the user named none, so that it is the runs.
    is_count
        Whether it is an input's value, as a binomial's trials are, and not a length.
    """

    study: Study
    model: DesignModel
    name: str | None
    is_default: bool
    is_count: bool = False

    @property
    def unit(self) -> str:
        return "runs" if self.is_default else f"along {self.name!r}"

    @property
    def limit(self) -> int:
        return MOST_TRIALS if self.is_count else MOST_RUNS

    @property
    def _is_runs(self) -> bool:
        if self.is_default:
            return True
        runs = self.model.runs
        return not self.is_count and (self.name == runs.dim or runs.axes.get(str(self.name)) == 0)

    def _sizes_at(self, size: int) -> dict[str, int]:
        sizes = by_name(self.study.sizes, "`sizes`")
        if self.name is not None and not self.is_count:
            sizes[self.name] = size
        return sizes

    def _data_at(self, size: int) -> dict[str, Any]:
        data = by_name(self.study.data, "`data`")
        if self._is_runs:
            return {name: _repeated(self.model, name, data[name], size) for name in data}
        if self.is_count:
            data[str(self.name)] = size
        return data

    def study_at(self, size: int) -> Study:
        study = replace(self.study, sizes=self._sizes_at(size), data=self._data_at(size))
        has_arrays = any(map(np.ndim, study.data.values()))
        if has_arrays and not self._is_runs:
            chosen = dict.fromkeys(self.model.design_names)
            if self.name in study.resized(study.sizes, chosen).overruled:
                raise ValueError(
                    f"An array in `data` fixes the size of {self.name!r}, so that cannot be "
                    "varied. Put its values in the model, whose inputs are copied as it grows."
                )
        return study

    def own_size(self) -> int:
        """As the model stands. It must have a `name`."""
        dag = self.study.as_it_stands.dag
        name = str(self.name)
        if self.is_count:
            return _own_count(dag, name)
        if name in dag.factors:
            return len(np.unique(dag.old_value(name)))
        if labels := dag.model.coords.get(name):
            return len(labels)
        for variable, dims in dag.dims.items():
            if name in dims and variable in dag.shapes:
                return dag.shapes[variable][list(dims).index(name)]
        shape = dag.shapes.get(name)
        return shape[0] if shape else 1  # resizing will say what is wrong with the name

    def labelled(self, result: Result) -> Result:
        """With what was varied, and the sizes of the answer."""
        assert result.sizes is not None
        if not self.is_default:
            result = replace(result, sizes=result.sizes.rename_axis(self.name))
        if result.size and (sizes := self._sizes_at(result.size)):
            result = replace(result, settings=result.settings | {"sizes": sizes})
        return result


def read_along(name: str | None, study: Study, model: DesignModel) -> Along:
    """The `model` has the inputs of the space for its design."""
    if name is not None:
        counts = is_count(study.as_it_stands.dag, name)
        return Along(study=study, model=model, name=name, is_default=False, is_count=counts)
    given = [*model.design_names, *by_name(study.data, "`data`")]
    if not model.design_names or _needs_copies(model, given):
        name = _name_of_runs(model)
    runs = model.runs
    for other in by_name(study.sizes, "`sizes`"):
        if other == runs.dim or (other in model.responses and runs.axes.get(other) == 0):
            raise ValueError(
                f"The number of runs is what is varied, so leave {other!r} out of `sizes`, or name "
                "another size in `along`."
            )
    return Along(study=study, model=model, name=name, is_default=True)


def _name_of_runs(model: DesignModel) -> str:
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
    if model.inputs.dates is not None:
        return False
    constants = model.runs.constants
    arrays = (item for item in model.runs.inputs if item.key in constants and not item.is_shape)
    in_arrays = any(np.ptp(constants[item.key], axis=item.axis).any() for item in arrays)
    return in_arrays or bool(reused(model.inputs, given))


def _own_count(dag: DAG, name: str) -> int:
    if np.ptp(dag.old_value(name)):
        raise ValueError(
            f"{name!r} holds different numbers, so `along` cannot give it one. Write it as a "
            "scalar pm.Data times each one's share."
        )
    return int(dag.old_value(name).max())


def _repeated(model: DesignModel, name: str, values: Any, size: int) -> Any:
    """Per-run data repeat as a pattern, unless they are given by date."""
    if name not in model.runs.axes or (model.inputs.dates and has_dates(values)):
        return values
    values = by_label(model.inputs, name, values, "`data`")
    if np.ndim(values) < len(model.dag.shapes[name]):
        return values
    return np.take(values, np.arange(size), model.runs.axes[name], mode="wrap")
