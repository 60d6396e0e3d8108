"""Find a model's run dimension, and everything that must change with the number of runs.

Dimension names settle it where there are any. Otherwise a length that equals the number of runs may
be a coincidence, so the model is tried at another length, to see what has to follow.
"""

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations, islice
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph import nodes
from pymc_ace.graph.draws import Values, shared_by_all
from pymc_ace.graph.nodes import Variable, is_a, is_array
from pymc_ace.model.followup.dates import as_dates
from pymc_ace.model.read.dag import DAG

_MOST_ATTEMPTS = 500  # subsets of the candidates: all of them, for up to eight
_TIME_SERIES = ("RandomWalkRV", "AutoRegressiveRV", "GARCH11RV", "EulerMaruyamaRV")


@dataclass(frozen=True)
class RunInput:
    """An array with one entry for each run along `axis`, or a shape with the run count there.

    A time series' number of steps is such a shape, `short` of the count by its initial values.
    """

    key: Hashable
    axis: int
    is_shape: bool = False
    short: int = 0

    def select(self, value: Array, runs: Array) -> Array:
        if not self.is_shape:
            return value.take(runs, self.axis)
        resized = value.copy()
        resized.flat[self.axis] = max(len(runs) - self.short, 0)
        return resized


@dataclass(frozen=True)
class Runs:
    """What follows the number of runs. `axes` covers data, responses and latent variables."""

    count: int
    dim: str | None
    inputs: tuple[RunInput, ...]
    axes: dict[str, int]
    constants: Values
    users: dict[Hashable, str]
    resizable: bool
    assumed: tuple[str, ...] = ()  # responses that follow the runs on the evidence of length alone
    kept: tuple[str, ...] = ()  # parameters with one element for each run, which fix their number


def _axis_of_length(shape: Sequence[int], count: int) -> int | None:
    return list(shape).index(count) if count in shape else None


def _dim(dag: DAG, name: str, axis: int) -> str | None:
    dims = dag.dims.get(name, ())
    return dims[axis] if axis < len(dims) else None


def _is_process_over(dag: DAG, response: str, axis: int, design: Collection[str]) -> bool:
    """Whether an axis within one draw of a distribution runs over times or sites."""
    op = dag.graphs[response].owner.op
    if is_a(op, *_TIME_SERIES):
        return axis == len(dag.shapes[response]) - op.ndim_supp
    if any(kind in (getattr(op, "name", None) or "") for kind in ("multinomial", "dirichlet")):
        return False  # its parts share one total
    length = dag.shapes[response][axis]
    sites = set(design)
    if is_a(op, "MvNormalRV", "MvStudentTRV"):
        sites |= dag.parents(dag.graphs[response].owner.inputs[-1:]) & set(dag.data)
    return any(dag.shapes[name].count(length) == 1 for name in sites)


def _axes_of_runs(dag: DAG, response: str, design: Collection[str]) -> list[int]:
    """Those that may count runs. The categories of a Multinomial, say, make up one run."""
    ndim = len(dag.shapes[response])
    own = getattr(dag.graphs[response].owner.op, "ndim_supp", 0) or 0
    return [
        axis
        for axis in range(ndim)
        if axis < ndim - own or _is_process_over(dag, response, axis, design)
    ]


def _follow_up_axis(dag: DAG, shared: list[tuple[int, Any]]) -> tuple[int, Any]:
    """Named units, such as shops, go on at later dates. Numbered ones give way to new units."""
    first = dag.model.coords.get(shared[0][1])
    if not first or pd.api.types.infer_dtype(first) == "integer":
        return shared[0]
    dated = (own for own in shared if as_dates(dag.model.coords.get(own[1]) or ()) is not None)
    return next(dated, shared[0])


def run_dimension(
    dag: DAG, design: Collection[str], responses: Sequence[str], is_follow_up: bool
) -> tuple[int, str | None]:
    """The number of runs that the model holds, and the name of their dimension."""

    def described(axes: list[tuple[str, int]]) -> list[tuple[int, str | None]]:
        first_axes_first = sorted(axes, key=lambda pair: pair[1])
        return [(dag.shapes[name][axis], _dim(dag, name, axis)) for name, axis in first_axes_first]

    measured = described([(r, axis) for r in responses for axis in _axes_of_runs(dag, r, design)])
    chosen = described([(name, axis) for name in design for axis in range(len(dag.shapes[name]))])
    if named := [(n, dim) for n, dim in measured if dim is not None and (n, dim) in chosen]:
        return _follow_up_axis(dag, named) if is_follow_up else named[0]
    for length, dim in measured:
        matches = [other for n, other in chosen if n == length]
        if matches:
            return length, dim or matches[0]
    if measured:
        return measured[0]
    is_one_vector = any(dag.shapes[name] for name in responses)
    return (1, None) if is_one_vector or not chosen else chosen[0]


def _shape_constants(graph: Variable, count: int) -> Iterator[Variable]:
    for variable in ancestors([graph]):
        node = variable.owner
        if node is None:
            continue
        slots = []
        if nodes.is_random(node.op):
            slots = [nodes.size_input(node)]
            if is_a(node.op, *_TIME_SERIES, "ZeroSumNormalRV"):
                slots = [x for x in node.inputs if is_array(x) and nodes.is_discrete(x)]
        elif count > 1 and is_a(node.op, "Alloc", "Reshape"):
            slots = node.inputs[1:]
        elif count > 1 and is_a(node.op, "AllocEmpty", "ARange", "Eye"):
            slots = node.inputs
        elif count > 1 and is_a(node.op, "Scan"):
            slots = node.inputs[:1]
        for source in nodes.value_sources([slot for slot in slots if slot is not None]):
            if nodes.is_stored(source) and nodes.is_discrete(source) and source.type.ndim <= 1:
                yield source


class _Candidates:
    """Inputs that surely follow the runs, and groups of inputs that might."""

    def __init__(self, dag: DAG, design: Collection[str], count: int, dim: Any) -> None:
        self.count = count
        self.keys = dict(dag.keys)
        self.values = dict(dag.old_values)
        self.users: dict[Hashable, str] = {}
        self.certain: list[RunInput] = []
        self.groups: list[list[RunInput]] = []
        self.of_priors: list[list[RunInput]] = []
        for name in dag.data:
            dims = list(dag.dims.get(name, ()))
            shape = dag.shapes[name]
            if dim is not None and dim in dims:
                self.certain.append(RunInput(name, dims.index(dim)))
            elif (axis := _axis_of_length(shape, count)) is not None:
                sure = name in design and not (dims and dims[axis] and dim)
                if sure:
                    self.certain.append(RunInput(name, axis))
                else:
                    self.groups.append([RunInput(name, axis)])
        length = dag.model.dim_lengths.get(dim)
        if length is not None and length.owner is None:
            self.certain.append(self._register(length, str(dim), 0, True))
        for name in dag.order:
            found = self._constants_of(dag.graphs[name], name, count)
            # A prior's arguments and its shape change together or not at all.
            if name not in dag.free:
                self.groups += [[item] for item in found]
            elif found:
                self.groups.append(found)
                self.of_priors.append(found)
        self.programs = dag.programs(self.keys)

    def _register(
        self, variable: Variable, user: str, axis: int, is_shape: bool, short: int = 0
    ) -> RunInput:
        key = ("constant", len(self.keys))
        self.keys[variable] = key
        self.values[key] = shared_by_all(nodes.stored(variable))
        self.users[key] = user
        return RunInput(key, axis, is_shape, short)

    def _constants_of(self, graph: Variable, user: str, count: int) -> list[RunInput]:
        found = []
        op = graph.owner.op
        initial = getattr(op, "ar_order", 1) if is_a(op, *_TIME_SERIES) else 0
        for variable in _shape_constants(graph, count):
            entries = nodes.stored(variable).ravel().tolist()
            # Steps of 1 or 2 could not be told from the constants in a formula for the shape.
            for short in (0, initial) if count - initial > initial + 1 else (0,):
                if variable not in self.keys and count - short in entries:
                    place = entries.index(count - short)
                    found.append(self._register(variable, user, place, True, short))
        for variable in ancestors([graph]) if count > 1 else ():
            if isinstance(variable, Constant) and is_array(variable) and variable not in self.keys:
                axis = _axis_of_length(np.shape(variable.data), count)
                if axis is not None:
                    found.append(self._register(variable, user, axis, False))
        return found


Shapes = dict[str, tuple[int, ...]]
Groups = list[list[RunInput]]


class _Resizing:
    """Tries the model at `n_runs` runs, to find the least that must follow for `measured` to."""

    def __init__(self, dag: DAG, candidates: _Candidates, measured: list[str], n_runs: int) -> None:
        self._dag = dag
        self._candidates = candidates
        self._measured = measured
        self._rows = np.arange(n_runs) % candidates.count

    def shapes(self, groups: Groups) -> Shapes | None:
        """With `groups` resized too. None if the model then fails, or a response stays as it is."""
        dag = self._dag
        values = dict(self._candidates.values)
        for item in chain(self._candidates.certain, *groups):
            values[item.key] = item.select(values[item.key], self._rows)
        try:
            shapes = dag.shapes_under(self._candidates.programs, values)
        except (ValueError, IndexError, AssertionError):
            return None
        follows = all(shapes[name] != dag.shapes[name] for name in self._measured)
        return shapes if follows else None

    def _most_that_work(self) -> Groups | None:
        everything = self._candidates.groups
        for left_out in islice(_subsets(everything, smallest=0), _MOST_ATTEMPTS):
            groups = [group for group in everything if group not in left_out]
            if self.shapes(groups):
                return groups
        return None

    def _without_spares(self, groups: Groups) -> Groups:
        """Variables that are combined before they are indexed can only be spared together."""
        of_priors = [group for group in groups if group in self._candidates.of_priors]
        others = islice(_subsets(groups, smallest=1), _MOST_ATTEMPTS)
        for spare in chain([of_priors], others):
            fewer = [group for group in groups if group not in spare]
            if len(fewer) < len(groups) and self.shapes(fewer):
                groups = fewer
        return groups

    def _with_single_rows(self, groups: Groups) -> Groups:
        """With one placeholder run, data and sizes of one broadcast. They follow if they can."""
        dag = self._dag
        used = dag.sources(dag.responses)
        before = self.shapes(groups) or {}
        for group in self._candidates.groups:
            name = group[0].key
            is_data = name in used and not any(dag.dims.get(str(name), ()))
            if group in groups or not (is_data or group[0].is_shape):
                continue
            after = self.shapes([*groups, group])
            if after and all(after[variable] == before[variable] for variable in dag.order):
                groups = [*groups, group]
        return groups

    def followers(self) -> tuple[list[RunInput], dict[str, int]] | None:
        """The inputs that follow the runs, and each variable's axis of runs. None if none work."""
        groups = self._most_that_work()
        if groups is None:
            return None
        groups = self._without_spares(groups)
        if self._candidates.count == 1:
            groups = self._with_single_rows(groups)
        shapes = self.shapes(groups) or {}
        axes = {
            name: int(np.argmax(np.not_equal(shapes[name], old)))
            for name, old in self._dag.shapes.items()
            if shapes[name] != old
        }
        return list(chain(self._candidates.certain, *groups)), axes


def _subsets(groups: Groups, smallest: int) -> Iterator[tuple[list[RunInput], ...]]:
    for size in range(smallest, len(groups) + 1):
        yield from combinations(groups, size)


def _assumed_responses(dag: DAG, responses: Sequence[str], count: int) -> list[str]:
    """Observed values as long as the runs, without a named dimension, are likely the same rows."""
    others = (name for name in dag.responses if name not in {*responses, *dag.sources(responses)})
    return [
        name
        for name in others
        if count > 1 and dag.shapes[name][:1] == (count,) and not any(dag.dims.get(name, ())[:1])
    ]


def find_runs(
    dag: DAG,
    design: Collection[str],
    responses: Sequence[str],
    wanted: int | None,
    is_follow_up: bool,
) -> tuple[Runs, dict[Variable, Hashable]]:
    """The run layout, and the graph inputs that it sets."""
    count, dim = run_dimension(dag, design, responses, is_follow_up)
    if not count:
        raise UnsupportedModelError(
            f"{quoted(responses)} has no runs, so its shapes cannot be read. Give the pm.Data and "
            "the observed values one placeholder run, such as zeros."
        )
    candidates = _Candidates(dag, design, count, dim)
    assumed = _assumed_responses(dag, responses, count)
    measured = [name for name in responses if count in dag.shapes[name]] + assumed

    # A model in blocks may fit a whole multiple of its runs, and no other number.
    lengths = dict.fromkeys(n for n in (wanted, count + 1, 2 * count) if n and n != count)
    trials = (_Resizing(dag, candidates, measured, n_runs).followers() for n_runs in lengths)
    if found := next(filter(None, trials), None):
        inputs, axes = found
        resizable = bool(axes)
    else:
        inputs = candidates.certain
        axes = _axes_by_name(dag, inputs, measured, count, dim)
        resizable = False

    used = {item.key for item in inputs} - set(dag.data)
    constants = {key: candidates.values[key] for key in used}
    keys = {v: key for v, key in candidates.keys.items() if v in dag.keys or key in used}
    users = candidates.users
    return Runs(count, dim, tuple(inputs), axes, constants, users, resizable, tuple(assumed)), keys


def followers(
    dag: DAG, measured: list[str], count: int, dim: str | None
) -> tuple[list[RunInput], dict[str, int]]:
    """For an axis of the `measured` variables: the inputs that follow it, and each variable's axis.

    The inputs have the stored variables themselves for keys. There are none if nothing works.
    """
    candidates = _Candidates(dag, (), count, dim)
    variable_of = {key: variable for variable, key in candidates.keys.items()}
    for length in (count + 1, 2 * count):
        if found := _Resizing(dag, candidates, measured, length).followers():
            inputs, axes = found
            return [replace(item, key=variable_of[item.key]) for item in inputs], axes
    return [], {}


def _axes_by_name(
    dag: DAG, inputs: list[RunInput], measured: list[str], count: int, dim: str | None
) -> dict[str, int]:
    """For a model that works at one number of runs only."""
    axes = {str(item.key): item.axis for item in inputs if not item.is_shape}
    axes |= {name: dag.shapes[name].index(count) for name in measured}
    for name in dag.free:
        dims = list(dag.dims.get(name, ()))
        if dim is not None and dim in dims:
            axes[name] = dims.index(dim)
        elif count > 1 and count in dag.shapes[name] and not dims:
            raise UnsupportedModelError(
                f"{name!r} has {count} elements, as many as there are runs, and the model does not "
                "show whether it has one for each run. Give it and the response `dims=`."
            )
    return axes
