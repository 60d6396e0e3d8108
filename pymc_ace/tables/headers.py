"""The names of a run sheet's columns, and how a table's headers are matched to them."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.errors import quoted
from pymc_ace.model.read.dag import DAG

_MOST_COLUMNS = 10_000


def tidy(header: object) -> str:
    """A header without the marks and spaces that spreadsheets leave in it."""
    return " ".join(str(header).replace("\ufeff", "").replace("\u200b", "").split())


def model_inputs(dag: DAG) -> list[str]:
    """The data that a response depends on."""
    used = dag.sources(dag.responses) - dag.observed_data
    return [name for name in dag.data if name in used]


def _plain_labels(dag: DAG, name: str, row_axis: int | None) -> set[str]:
    if row_axis is None or len(dag.shapes[name]) != 2:
        return set()
    labels = dag.labels(name, 1 - row_axis) or ()
    if labels == dag.labels(name, row_axis):  # a covariance matrix, say
        return set()
    return {label for label in labels if isinstance(label, str) and label not in dag.data}


def _own_labels(dag: DAG, name: str, row_axis: int | None) -> set[str]:
    """The labels that can head a column by themselves, as no other input has as good a claim."""
    labels = _plain_labels(dag, name, row_axis)
    lengths = {n for response in dag.responses for n in dag.shapes[response]}
    for other in model_inputs(dag) if labels else ():
        for axis, length in enumerate(dag.shapes[other]):
            if other != name and (length in lengths or dag.shapes[name][0] not in lengths):
                labels -= _plain_labels(dag, other, axis)
    return labels


def column_spellings(dag: DAG, name: str, row_axis: int | None) -> list[list[str]]:
    """For each column of an input, its accepted names: its label, ``X[label]`` and ``X[index]``."""
    shape = dag.shapes[name]
    axes = [axis for axis in range(len(shape)) if axis != row_axis]
    if not axes:
        return [[name]]
    labels = [dag.labels(name, axis) or range(shape[axis]) for axis in axes]
    plain = _own_labels(dag, name, row_axis)
    positions = list(np.ndindex(*(shape[axis] for axis in axes)))
    texts = [
        ", ".join(str(names[k]) for names, k in zip(labels, position, strict=True))
        for position in positions
    ]
    indices = [", ".join(map(str, position)) for position in positions]
    by_index = set(texts).isdisjoint(indices)  # under the labels 1, 2, 3, X[1] is the first column
    return [
        [text] * (text in plain) + [f"{name}[{text}]"] + [f"{name}[{index}]"] * by_index
        for text, index in zip(texts, indices, strict=True)
    ]


def possible_headers(dag: DAG, name: str) -> Iterator[str]:
    """Every header that may belong to an input, whichever of its axes counts the runs."""
    shape = dag.shapes[name]
    for axis in (None, *range(len(shape))):
        if np.prod([n for k, n in enumerate(shape) if k != axis]) <= _MOST_COLUMNS:
            for spellings in column_spellings(dag, name, axis):
                yield from map(tidy, spellings)


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` with tidy headers, and with settings that were made its index as columns again."""
    table = frame.set_axis([tidy(column) for column in frame.columns], axis=1)
    for level, name in enumerate(frame.index.names):
        if name is not None and tidy(name) not in table:
            table[tidy(name)] = frame.index.get_level_values(level)
    return table


def loosely(header: str) -> str:
    return "".join(c for c in header.casefold() if c not in " _-\"'")


def is_empty(cell: Any) -> bool:
    return pd.isna(cell) is True or not tidy(cell)


def cleaned(frame: Any, dag: DAG) -> Any:
    """A table without its wholly empty rows, and with the inputs' headers spelt as in the model.

    A header is respelt only if it fits one column of one input, which no other header does.
    """
    if not isinstance(frame, pd.DataFrame):
        return frame
    possible = {h for name in model_inputs(dag) for h in possible_headers(dag, name)}
    levels = [name for name in frame.index.names if name is not None]
    headers = [*frame.columns, *levels]
    exact = possible | set(dag.model.named_vars)
    wanted: dict[str, list[str]] = defaultdict(list)
    for header in possible:
        wanted[loosely(header)].append(header)
    counts = Counter(loosely(tidy(header)) for header in headers)
    respelt = {
        header: wanted[key][0]
        for header in headers
        if tidy(header) not in exact
        and len(wanted[key := loosely(tidy(header))]) == counts[key] == 1
    }
    table = frame.rename(columns=lambda h: respelt.get(h, h)) if respelt else frame
    table = table.rename_axis(index=[respelt.get(name, name) for name in table.index.names])
    settings = table.reset_index(
        [n for n in table.index.names if tidy(n) in possible and n not in table]
    )
    empty = [all(map(is_empty, row)) for row in settings.to_numpy(object).tolist()]
    return table[~np.array(empty, bool)]


def inputs_in(frame: pd.DataFrame, dag: DAG, given: Collection[str] = ()) -> list[str]:
    """The model's inputs that have a column in `frame`. Those in `given` need none."""
    headers = set(flat(frame).columns)
    possible = {name: set(possible_headers(dag, name)) for name in model_inputs(dag)}
    found = [name for name, spellings in possible.items() if headers & spellings]
    # A header that could belong to several inputs must not leave one at the model's placeholder.
    spare = headers.difference(dag.model.named_vars, *possible.values())
    near = {loosely(header): header for header in sorted(spare)}
    for name in (name for name in possible if name not in found and name not in given):
        for wanted in sorted(h for h in possible[name] if loosely(h) in near):
            raise ValueError(
                f"The table has a column {near[loosely(wanted)]!r}, but the model's input is "
                f"{wanted!r}. Rename the column, or drop it if it is something else."
            )
    if not found:
        wanted_all = [s[0] for name in possible for s in column_spellings(dag, name, 0)]
        raise ValueError(
            f"The table lacks the model's inputs {quoted(wanted_all)}; its columns are "
            f"{quoted(frame.columns)}. Rename them; if it came from a file, check the separator "
            "and that the header is the first line."
        )
    return found
