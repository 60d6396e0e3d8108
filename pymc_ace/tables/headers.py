"""The names of a run sheet's columns, and how a table's headers are matched to them.

An input's `row_axis` is the one that runs down the table. Each position along its other axes is a
column. With a `row_axis` of None, every element is a column.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.errors import quoted
from pymc_ace.model.read.dag import DAG

_MAX_COLUMNS = 10_000  # of one input; listing the headers of a wider layout would be slow


def tidy(header: object) -> str:
    """A header without the marks and spaces that spreadsheets leave in it."""
    return " ".join(str(header).replace("\ufeff", "").replace("\u200b", "").split())


def model_inputs(dag: DAG) -> list[str]:
    """The data that a response depends on."""
    used = dag.sources(dag.responses) - dag.observed_data
    return [name for name in dag.data if name in used]


def _column_labels(dag: DAG, name: str, row_axis: int | None) -> set[str]:
    """The text labels of a matrix input's columns, unless they are the name of an input."""
    if row_axis is None or len(dag.shapes[name]) != 2:
        return set()
    labels = dag.labels(name, 1 - row_axis) or ()
    if labels == dag.labels(name, row_axis):  # a covariance matrix, say
        return set()
    return {label for label in labels if isinstance(label, str) and label not in dag.data}


def _unambiguous_labels(dag: DAG, name: str, row_axis: int | None) -> set[str]:
    """The labels that can head a column by themselves, as no other input has as good a claim."""
    labels = _column_labels(dag, name, row_axis)
    if not labels:
        return labels
    # An axis may count the runs only if some response has an axis of that length.
    run_counts = {length for response in dag.responses for length in dag.shapes[response]}
    may_be_per_run = dag.shapes[name][0] in run_counts
    for other in model_inputs(dag):
        if other == name:
            continue
        for axis, length in enumerate(dag.shapes[other]):
            if length in run_counts or not may_be_per_run:
                labels -= _column_labels(dag, other, axis)
    return labels


def column_spellings(dag: DAG, name: str, row_axis: int | None) -> list[list[str]]:
    """For each column of an input, its accepted headers: its label, ``X[label]`` and ``X[index]``.

    The first is the one that a run sheet prefers.
    """
    shape = dag.shapes[name]
    column_axes = [axis for axis in range(len(shape)) if axis != row_axis]
    if not column_axes:
        return [[name]]
    axis_labels = [dag.labels(name, axis) or range(shape[axis]) for axis in column_axes]
    positions = list(np.ndindex(*(shape[axis] for axis in column_axes)))
    labels = [
        ", ".join(str(own[k]) for own, k in zip(axis_labels, position, strict=True))
        for position in positions
    ]
    indices = [", ".join(map(str, position)) for position in positions]
    stand_alone = _unambiguous_labels(dag, name, row_axis)
    # Under the labels 1, 2, 3, X[1] is the first column, and so cannot mean the second as well.
    accepts_indices = set(labels).isdisjoint(indices)

    columns = []
    for label, index in zip(labels, indices, strict=True):
        spellings = [f"{name}[{label}]"]
        if label in stand_alone:
            spellings.insert(0, label)
        if accepts_indices:
            spellings.append(f"{name}[{index}]")
        columns.append(spellings)
    return columns


def possible_headers(dag: DAG, name: str) -> Iterator[str]:
    """Every header that may belong to an input, whichever of its axes counts the runs."""
    shape = dag.shapes[name]
    for row_axis in (None, *range(len(shape))):
        n_columns = np.prod([length for axis, length in enumerate(shape) if axis != row_axis])
        if n_columns <= _MAX_COLUMNS:
            for spellings in column_spellings(dag, name, row_axis):
                yield from map(tidy, spellings)


def headers_of_inputs(dag: DAG) -> set[str]:
    """Every header that may belong to any input."""
    return {header for name in model_inputs(dag) for header in possible_headers(dag, name)}


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` with tidy headers, and with settings that were made its index as columns again."""
    table = frame.set_axis([tidy(column) for column in frame.columns], axis=1)
    for level, name in enumerate(frame.index.names):
        if name is not None and tidy(name) not in table:
            table[tidy(name)] = frame.index.get_level_values(level)
    return table


def loosely(header: str) -> str:
    """A form in which case, spaces, dashes and quotes make no difference."""
    return "".join(c for c in header.casefold() if c not in " _-\"'")


def is_empty(cell: Any) -> bool:
    return pd.isna(cell) is True or not tidy(cell)


def cleaned(frame: Any, dag: DAG) -> Any:
    """A table without its wholly empty rows, and with the inputs' headers spelt as in the model.

    Anything but a table is returned as it is.
    """
    if not isinstance(frame, pd.DataFrame):
        return frame
    possible = headers_of_inputs(dag)
    respelt = _respellings(frame, possible, dag)
    table = frame
    if respelt:
        table = table.rename(columns=lambda header: respelt.get(header, header))
    table = table.rename_axis(index=[respelt.get(name, name) for name in table.index.names])

    # A row with a setting in its index is not empty.
    in_index = [name for name in table.index.names if tidy(name) in possible and name not in table]
    rows = table.reset_index(in_index).to_numpy(object).tolist()
    is_empty_row = np.array([all(map(is_empty, row)) for row in rows], bool)
    return table[~is_empty_row]


def _respellings(frame: pd.DataFrame, possible: set[str], dag: DAG) -> dict[Any, str]:
    """The model's spelling of each header that loosely fits one column, as no other header does."""
    headers = [*frame.columns, *(name for name in frame.index.names if name is not None)]
    n_alike = Counter(loosely(tidy(header)) for header in headers)
    fitting: dict[str, list[str]] = defaultdict(list)
    for header in possible:
        fitting[loosely(header)].append(header)

    exact = possible | set(dag.model.named_vars)
    respelt = {}
    for header in headers:
        form = loosely(tidy(header))
        if tidy(header) not in exact and len(fitting[form]) == 1 and n_alike[form] == 1:
            respelt[header] = fitting[form][0]
    return respelt


def inputs_in(frame: pd.DataFrame, dag: DAG, given: Collection[str] = ()) -> list[str]:
    """The model's inputs that have a column in `frame`. Those in `given` need none."""
    headers = set(flat(frame).columns)
    possible = {name: set(possible_headers(dag, name)) for name in model_inputs(dag)}
    found = [name for name, spellings in possible.items() if headers & spellings]

    unclaimed = headers.difference(dag.model.named_vars, *possible.values())
    for name, spellings in possible.items():
        if name not in found and name not in given:
            _refuse_near_miss(unclaimed, spellings)
    if not found:
        wanted = [spellings[0] for name in possible for spellings in column_spellings(dag, name, 0)]
        raise ValueError(
            f"The table lacks the model's inputs {quoted(wanted)}; its columns are "
            f"{quoted(frame.columns)}. Rename them; if it came from a file, check the separator "
            "and that the header is the first line."
        )
    return found


def _refuse_near_miss(unclaimed: set[str], spellings: set[str]) -> None:
    """A header too ambiguous to be respelt must not leave an input at the model's placeholder."""
    by_form = {loosely(header): header for header in sorted(unclaimed)}
    for wanted in sorted(spellings):
        if loosely(wanted) in by_form:
            raise ValueError(
                f"The table has a column {by_form[loosely(wanted)]!r}, but the model's input is "
                f"{wanted!r}. Rename the column, or drop it if it is something else."
            )
