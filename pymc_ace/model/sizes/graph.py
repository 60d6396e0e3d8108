"""Resize a PyMC model.

A first study is declared again at its new size. A follow-up must go on holding its old runs, so
only its groups are added to the model, and the new runs come as values of its data.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, as_rows
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.nodes import Variable, stored, value_sources
from pymc_ace.model.followup.dates import as_dates
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.read.runs import find_runs
from pymc_ace.model.sizes.dimensions import Dimension, Dimensions, cannot_resize
from pymc_ace.model.sizes.layout import Layout, Link, new_labels
from pymc_ace.model.sizes.new_groups import with_new_groups
from pymc_ace.model.sizes.rebuild import rebuilt_model
from pymc_ace.model.sizes.request import (
    Resized,
    describe_sizes,
    remarks_on_times,
    sizes_that_hold,
    trend_error,
    with_sizes,
)


class _Study:
    """A model's dimensions as a `Layout`. The inputs in `given` get their values elsewhere."""

    def __init__(self, dag: DAG, sizes: Mapping[str, int], given: Mapping[str, Any]) -> None:
        self.dag = dag
        self.given = given
        self._dimensions = Dimensions(dag)
        targets = {name: self._target(name) for name in sizes}
        self.indices = list(self._dimensions.indices())
        self.names: dict[Hashable, str] = {own: self._name(own) for own in self._dimensions.found}
        self.names |= {own: repr(name) for name, own in targets.items()}
        self.sizes, self.overruled = sizes_that_hold(sizes, targets, self._given_length)
        self.linked = list({i.values: i for i in self.indices if i.child is not None}.values())

    def _target(self, name: str) -> Dimension:
        dag = self._dimensions.dag
        if name in dag.model.dim_lengths:
            return self._dimensions.named(name)
        if not dag.shapes.get(name):
            known = [*dag.model.dim_lengths, *(n for n, shape in dag.shapes.items() if shape)]
            raise ValueError(
                f"{name!r} is neither a dimension of the model nor a variable with an axis, so it "
                f"has no size. Those are: {quoted(known)}."
            )
        variable = {**dag.graphs, **dag.placeholders, **dag.data}[name]
        return self._dimensions.of(variable, axis=0)

    def _name(self, dimension: Dimension) -> str:
        variables = [*self.dag.responses, *self.dag.free, *dimension.axes]
        name = dimension.dim or next((n for n in variables if n in dimension.axes), None)
        return "a table that is indexed" if name is None else repr(name)

    def _given_length(self, dimension: Dimension) -> int | None:
        for name, axis in dimension.axes.items():
            if name in self.given and np.ndim(self.given[name]) == len(self.dag.shapes[name]):
                return np.shape(self.given[name])[axis]
        return None

    def described(self, variable: Variable) -> str:
        dag = self.dag
        if variable in dag.keys:
            return repr(dag.keys[variable])
        graphs = {name: dag.graphs[name] for name in dag.order + dag.deterministics}
        users = (name for name, graph in graphs.items() if variable in value_sources([graph]))
        return f"A NumPy array in {next(users, dag.responses[0])!r}"

    def layout(self) -> Layout:
        dag = self.dag
        used = set(value_sources(dag.graphs[name] for name in dag.order))
        used -= {index.values for index in self.linked}
        used -= {dag.data[name] for name in self.given if name in dag.data}
        columns: dict[Hashable, dict[str, Array]] = {}
        for dimension in self._dimensions.found:
            own = columns[dimension] = {}
            arrays = (item for item in dimension.inputs if item.key in used and not item.is_shape)
            for item in sorted(arrays, key=lambda item: stored(item.key).tobytes()):
                name = self.described(item.key)
                rows = as_rows(stored(item.key), item.axis)
                own[name] = np.column_stack([own[name], rows]) if name in own else rows
        links = [
            Link(
                self.described(index.values),
                index.child,
                index.parent,
                stored(index.values).ravel().astype(int) % index.parent.length,
            )
            for index in self.linked
        ]
        # One index for several variables makes their dimensions one.
        for index in self.indices:
            first = next((i for i in self.linked if i.values is index.values), index)
            if first.parent is not index.parent:
                links.append(replace(links[self.linked.index(first)], parent=index.parent))
        sources: dict[Hashable, Array] = {d: np.arange(d.length) for d in self._dimensions.found}
        within_groups = [
            dimension
            for dimension in self._dimensions.found
            if any(dimension.axes.get(name, 0) > 0 for name in dag.responses)
        ]
        return Layout(sources, links, columns, within_groups)

    def changed(self, layout: Layout) -> dict[Dimension, Array]:
        """The dimensions that are not as they were, with their sources."""
        changed = {
            dimension: layout.sources[dimension]
            for dimension in self._dimensions.found
            if not np.array_equal(layout.sources[dimension], np.arange(dimension.length))
        }
        for dimension in changed:
            name = self.names[dimension]
            if not dimension.inputs:
                raise cannot_resize(name, "the model's shapes fit no other length")
            if any(index.parent is dimension and not index.child for index in self.indices):
                raise cannot_resize(name, "its index is worked out in the model, or is a matrix")
        if changed and not any(name in own.axes for own in changed for name in self.dag.responses):
            raise cannot_resize(self.names[next(iter(changed))], "no runs belong to it")
        return changed

    def is_dated(self, dimension: Any) -> bool:
        return as_dates(self.dag.model.coords.get(dimension.dim) or ()) is not None

    def coords(self, changed: Mapping[Dimension, Array], layout: Layout) -> dict[str, Any]:
        coords: dict[str, Any] = {}
        for dimension, source in changed.items():
            labels = self.dag.model.coords.get(dimension.dim)
            if self.is_dated(dimension):
                labels = None
                for name, values in layout.columns[dimension].items():
                    if np.ptp(values, axis=0).any():
                        raise trend_error(name)
            if dimension.dim is not None:
                coords[dimension.dim] = new_labels(labels, source) if labels else len(source)
        return coords

    def values(self, changed: Mapping[Dimension, Array], indices: list[Array]) -> dict[Any, Array]:
        """The new value of each stored variable. `indices` are those of the `linked` ones."""
        values: dict[Any, Array] = {}
        for dimension, source in changed.items():
            for item in dimension.inputs:
                values[item.key] = item.select(values.get(item.key, stored(item.key)), source)
        for index, numbers in zip(self.linked, indices, strict=False):
            if index.child in changed:
                values[index.values] = numbers.reshape(values[index.values].shape)
        return values


def _declared(
    study: _Study,
    values: Mapping[Variable, Array],
    coords: Mapping[str, Any],
    as_data: Mapping[Variable, str],
) -> DAG:
    old = study.dag
    try:
        dag = DAG(rebuilt_model(old, values, coords, as_data))
    except (ValueError, TypeError, AssertionError, NotImplementedError) as error:
        cause = f"the model cannot be declared again ({error})"
        raise cannot_resize(study.names[next(iter(study.sizes))], cause) from error
    dag.of_new_groups = {name for name in dag.free if dag.shapes[name] != old.shapes[name]}
    return dag


def _follow_up(study: _Study, layout: Layout, posterior: Any) -> Resized:
    dag = study.dag
    design = [name for name in dag.data if name in study.given]
    runs, _ = find_runs(dag, design, dag.driven_by(design), None, posterior is not None)
    changed = study.changed(layout)
    of_runs = {}
    grown = {}
    for dimension, source in changed.items():
        measured = set(dag.responses).intersection(dimension.axes)
        if any(dimension.axes[name] == runs.axes.get(name) for name in measured):
            of_runs[dimension] = source
        elif np.array_equal(source[: dimension.length], range(dimension.length)) and not measured:
            grown[dimension] = source
        elif measured or len(np.unique(source)) < len(source):
            raise UnsupportedModelError(
                f"{study.names[dimension]} cannot be resized beside `posterior=`, where only the "
                "runs and their groups can. Use `pilot=`, or give the new runs in `data=`."
            )
    n_runs = len(next(iter(of_runs.values()))) if of_runs else None
    if any(map(study.is_dated, of_runs)):  # the dates say how the inputs go on
        return Resized(dag, posterior, n_runs=n_runs)

    # Groups that are left out stay in the model, so the others keep their numbers.
    indices = [
        link.index if link.parent in grown else layout.sources[link.parent][link.index]
        for link in layout.links
    ]
    used = set(value_sources(dag.graphs[name] for name in dag.order))
    arrays = {item.key for own in of_runs for item in own.inputs if not item.is_shape} & used
    new = {v: values for v, values in study.values(of_runs, indices).items() if v in arrays}
    constants = sorted((v for v in new if v not in dag.keys), key=lambda v: stored(v).tobytes())
    as_data = {variable: f"input {k + 1}" for k, variable in enumerate(constants)}
    data = {str(dag.keys.get(v) or as_data[v]): values for v, values in new.items()}
    if grown or as_data:
        has_gaps = any(dag.model[name] not in dag.model.rvs_to_values for name in dag.responses)
        if dag.check_new_runs or has_gaps:
            raise cannot_resize(study.names[next(iter(changed))], "the old runs would be lost")
        dag = _declared(study, study.values(grown, indices), study.coords(grown, layout), as_data)
    if grown and posterior is not None:
        posterior = with_new_groups(posterior, study.dag, dag)
    return Resized(dag, posterior, data, n_runs)


def resized_graph(
    dag: DAG, posterior: Any, sizes: Mapping[str, int], given: Mapping[str, Any]
) -> Resized:
    study = _Study(dag, sizes, given)
    before = study.layout()
    keeps_old_runs = posterior is not None or dag.check_new_runs is not None
    if keeps_old_runs:  # inputs then follow the dates, and are not repeated
        undated = {key: own for key, own in before.columns.items() if not study.is_dated(key)}
        before = replace(before, columns=undated)
    layout = with_sizes(before, study.sizes)
    resized = Resized(dag, None)
    if keeps_old_runs:
        resized = _follow_up(study, layout, posterior)
    elif changed := study.changed(layout):
        values = study.values(changed, [link.index for link in layout.links])
        resized = Resized(_declared(study, values, study.coords(changed, layout), {}), None)
    return replace(
        resized,
        note=describe_sizes(before, layout, study.names),
        overruled=study.overruled,
        remarks=remarks_on_times(before, study.sizes),
    )
