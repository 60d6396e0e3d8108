"""The names of a run sheet's columns."""

from collections.abc import Iterator

import numpy as np

from pymc_ace.model.structure import Structure

_MOST_COLUMNS = 10_000


def tidy(header: object) -> str:
    """A header without the marks and spaces that spreadsheets leave in it."""
    return " ".join(str(header).replace("\ufeff", "").replace("\u200b", "").split())


def model_inputs(structure: Structure) -> list[str]:
    """The data that a response depends on."""
    used = structure.sources(structure.responses) - structure.observed_data
    return [name for name in structure.data if name in used]


def _plain_labels(structure: Structure, name: str, row_axis: int | None) -> set[str]:
    if row_axis is None or len(structure.shapes[name]) != 2:
        return set()
    labels = structure.labels(name, 1 - row_axis) or ()
    if labels == structure.labels(name, row_axis):  # a covariance matrix, say
        return set()
    return {label for label in labels if isinstance(label, str) and label not in structure.data}


def _own_labels(structure: Structure, name: str, row_axis: int | None) -> set[str]:
    """The labels that can head a column by themselves, as no other input has as good a claim."""
    labels = _plain_labels(structure, name, row_axis)
    lengths = {n for response in structure.responses for n in structure.shapes[response]}
    for other in model_inputs(structure) if labels else ():
        for axis, length in enumerate(structure.shapes[other]):
            if other != name and (length in lengths or structure.shapes[name][0] not in lengths):
                labels -= _plain_labels(structure, other, axis)
    return labels


def column_spellings(structure: Structure, name: str, row_axis: int | None) -> list[list[str]]:
    """For each column of an input, its accepted names: its label, ``X[label]`` and ``X[index]``."""
    shape = structure.shapes[name]
    axes = [axis for axis in range(len(shape)) if axis != row_axis]
    if not axes:
        return [[name]]
    labels = [structure.labels(name, axis) or range(shape[axis]) for axis in axes]
    plain = _own_labels(structure, name, row_axis)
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


def possible_headers(structure: Structure, name: str) -> Iterator[str]:
    """Every header that may belong to an input, whichever of its axes counts the runs."""
    shape = structure.shapes[name]
    for axis in (None, *range(len(shape))):
        if np.prod([n for k, n in enumerate(shape) if k != axis]) <= _MOST_COLUMNS:
            for spellings in column_spellings(structure, name, axis):
                yield from map(tidy, spellings)
