"""Resize a Bambi model's study: the new runs are copies of its rows, with new groups' labels."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np

from pymc_ace.categories import as_shown
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.read.front.bambi_internals import GROUPS_SUFFIX, RUNS
from pymc_ace.model.sizes.layout import Layout, Link, new_labels
from pymc_ace.model.sizes.request import (
    Resized,
    describe_sizes,
    remarks_on_times,
    sizes_that_hold,
    with_sizes,
)


def _target(dag: DAG, name: str) -> str:
    factor = name.removesuffix(GROUPS_SUFFIX).rpartition("|")[2]
    if factor in dag.factors:
        return factor
    if name == RUNS or name in dag.responses:
        return RUNS
    raise ValueError(
        f"{name!r} has no size to change. Name a grouping factor ({quoted(dag.factors)}), or "
        f"{dag.responses[0]!r} for the number of rows. For other values of a predictor, give the "
        "new rows as the design."
    )


def _given_size(dag: DAG, given: Mapping[str, Any], target: str) -> int | None:
    """The number of rows, or of a factor's groups, that a design or `data` has settled."""
    columns = {name: given[name] for name in dag.data if np.ndim(given.get(name, 0))}
    if target == RUNS:
        return next(map(len, columns.values()), None)
    return len(set(columns[target])) if target in columns else None


def resized_frame(dag: DAG, sizes: Mapping[str, int], given: Mapping[str, Any]) -> Resized:
    """The model has yet to be read again, with the new groups that its `data` mention."""
    [n_runs, *_] = dag.shapes[dag.responses[0]]
    sources: dict[Hashable, Any] = {RUNS: np.arange(n_runs)}
    links = []
    labels = {}
    for name in dag.factors:
        codes, index = np.unique(dag.old_value(name), return_inverse=True)
        labels[name] = dag.categories[name].decoded(codes).tolist()
        sources[name] = np.arange(len(codes))
        links.append(Link(repr(name), RUNS, name, index))
    others = [name for name in dag.data if name not in dag.factors]
    columns = {repr(name): dag.old_value(name)[:, None] for name in others if name not in given}
    before = Layout(sources, links, {RUNS: columns})

    targets = {name: _target(dag, name) for name in sizes}
    wanted, overruled = sizes_that_hold(sizes, targets, partial(_given_size, dag, given))
    layout = with_sizes(before, wanted)

    rows = layout.sources[RUNS]
    data = as_shown({name: dag.old_value(name)[rows] for name in others}, dag.categories)
    for name, link in zip(dag.factors, layout.links, strict=True):
        data[name] = np.array(new_labels(labels[name], layout.sources[name]), object)[link.index]
    names: dict[Hashable, str] = {**{name: repr(name) for name in dag.factors}, RUNS: "the rows"}
    note = describe_sizes(before, layout, names)
    remarks = remarks_on_times(before, wanted)
    return Resized(dag, None, data, len(rows), note=note, overruled=overruled, remarks=remarks)


def require_new_groups(dag: DAG, data: Mapping[str, Any]) -> None:
    """`dag` has been read again, and has taken in all the new labels that it can."""
    for name in dag.factors:
        if np.isnan([dag.categories[name].number(label) for label in set(data[name])]).any():
            raise UnsupportedModelError(
                f"{name!r} cannot be given new groups, as the formula also uses it as a predictor, "
                "which has no value for a new label. Build the model on a frame of the size that "
                "you want."
            )


def has_only_copies(dag: DAG, data: Mapping[str, Any]) -> bool:
    """Whether each group that `dag` knows was fitted, or is among the copies in `data`."""
    for name in dag.factors:
        categories = dag.categories[name]
        fitted = categories.decoded(dag.old_value(name))
        if not set(categories.labels) <= {*fitted, *data[name]}:
            return False
    return True
