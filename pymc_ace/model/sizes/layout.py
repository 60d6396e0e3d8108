"""Which runs and groups make up a study of another size.

Every new element copies an old one. The old ones are sorted by what tells them apart, and picked at
even steps, so each kind keeps its share to within one. A group's copy gets a copy of all that is
nested in it, and shares whatever is crossed with it.
"""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from pymc_ace.arrays import Array, label_rows, ranks_among_equals
from pymc_ace.errors import UnsupportedModelError

_SHORTEST_TREND = 6  # fewer evenly spaced values are taken for the levels of a factor
_FEWEST_VISITS = 3  # from which such values within each group might be times
_UNEVEN_STEPS = 1.15  # the longest step over the shortest, as in the days of the months


@dataclass(frozen=True)
class Link:
    """An input that gives each element of `child` its `index` along `parent`."""

    name: str
    child: Hashable
    parent: Hashable
    index: Array


@dataclass(frozen=True)
class Layout:
    """A study's dimensions. Each is known by any key.

    Attributes
    ----------
    sources
        For each dimension, the element of the user's study that each of its own is a copy of.
    columns
        For each dimension, the inputs along it by their names, each (old elements, values).
    within_groups
        The dimensions that every group goes through, as along the second axis of a response.
    """

    sources: Mapping[Hashable, Array]
    links: Sequence[Link]
    columns: Mapping[Hashable, Mapping[str, Array]]
    within_groups: Collection[Hashable] = ()

    def _inputs(self, dimension: Hashable) -> dict[str, Array]:
        own = self.columns.get(dimension, {})
        return {name: values[self.sources[dimension]] for name, values in own.items()}

    def _owners(self, target: Hashable) -> dict[Hashable, Array]:
        """The dimensions within `target`, with the element of it that each of theirs belongs to."""
        count = len(self.sources[target])
        owners = {target: np.arange(count)}
        for _ in self.links:
            for link in self.links:
                if link.parent in owners and link.child not in owners:
                    owners[link.child] = owners[link.parent][link.index]
                elif link.child in owners and link.parent not in owners:
                    owner = np.full(len(self.sources[link.parent]), -1)
                    owner[link.index] = owners[link.child]
                    if (owner[link.index] == owners[link.child]).all():
                        owners[link.parent] = owner
        for link in (link for link in self.links if link.parent in owners):
            if (owners[link.parent][link.index] != owners[link.child]).any():
                raise UnsupportedModelError(
                    f"Through {link.name} and another index, one run belongs to several of the "
                    "groups to be resized, so it is not clear what a new group would bring. Build "
                    "the model at the size that you want."
                )
        return owners

    def _traits(self, dimension: Hashable, within: Mapping[Hashable, Array]) -> Array:
        """(elements, traits): the inputs, and the indices that lead outside `within`."""
        indices = [
            link.index
            for link in self.links
            if link.child == dimension and link.parent not in within
        ]
        nothing = np.zeros((len(self.sources[dimension]), 0))
        return np.column_stack([nothing, *self._inputs(dimension).values(), *indices])

    def _order(self, target: Hashable, owners: Mapping[Hashable, Array]) -> Array:
        """Of the target's elements. The traits with the fewest values, such as arms, come first."""
        count = len(self.sources[target])
        keys = []
        for dimension, owner in owners.items():
            traits = self._traits(dimension, owners)[owner >= 0]
            owner = owner[owner >= 0]
            members = np.bincount(owner, minlength=count)
            _, kinds = label_rows(traits)
            tags = np.random.default_rng(0).integers(2**20, size=len(kinds))[kinds]
            means = (
                np.bincount(owner, trait, count) / np.maximum(members, 1) for trait in traits.T
            )
            keys += [*means, members, np.bincount(owner, tags, count)]
        # Single precision hides the rounding in the means.
        keys = sorted((key.astype(np.float32) for key in keys), key=lambda key: len(np.unique(key)))
        return np.lexsort(keys[::-1])

    def _groupings(self, target: Hashable) -> list[Array]:
        groupings = [link.index for link in self.links if link.child == target]
        if target in self.within_groups:
            groupings.append(np.zeros(len(self.sources[target]), int))
        return groupings

    def _rising(self, dimension: Hashable, groupings: list[Array], fewest: int) -> Iterator[str]:
        for name, values in self._inputs(dimension).items():
            pairs = product(values.T, groupings)
            if any(_is_trend(column, groups, fewest) for column, groups in pairs):
                yield name

    def trends(self, target: Hashable) -> Iterator[str]:
        """The inputs that count up in even steps, and that resizing `target` would repeat."""
        for dimension in self._owners(target):
            groupings = [np.zeros(len(self.sources[dimension]), int)]
            if dimension == target:
                groupings += self._groupings(target)
            yield from self._rising(dimension, groupings, _SHORTEST_TREND)

    def possible_times(self, target: Hashable) -> Iterator[str]:
        """The inputs that count up within each group, if too briefly to be surely a trend."""
        return self._rising(target, self._groupings(target), _FEWEST_VISITS)

    def resized(self, target: Hashable, size: int) -> "Layout":
        owners = self._owners(target)
        count = len(owners[target])
        copies = np.empty(count, int)
        copies[self._order(target, owners)] = np.diff(
            (np.arange(count + 1) * size + count // 2) // count
        )

        rounds = np.arange(copies.max())[:, None]
        is_kept = {key: (rounds < copies[owner]) & (owner >= 0) for key, owner in owners.items()}
        # First copies come first, so a study that grows keeps its old elements in their places.
        places = {key: np.nonzero(kept) for key, kept in is_kept.items()}
        # But runs in blocks must stay so, or values given for them would go to other groups.
        if len(owners) == 1 and any(map(_is_in_blocks, self._traits(target, owners).T)):
            old, copy = np.nonzero(is_kept[target].T)
            places[target] = (copy, old)

        sources = dict(self.sources)
        for key, (_, old) in places.items():
            sources[key] = sources[key][old]
        links = []
        for link in self.links:
            index = link.index
            if link.child in owners:
                copy, old = places[link.child]
                index = index[old]
                if link.parent in owners:
                    kept = is_kept[link.parent]
                    index = (kept.cumsum().reshape(kept.shape) - 1)[copy, index]
            links.append(replace(link, index=index))
        return replace(self, sources=sources, links=links)


def _is_in_blocks(values: Array) -> bool:
    """Whether equal values come together, as in a, a, b, b."""
    n_blocks = 1 + int(np.count_nonzero(values[1:] != values[:-1]))
    return 1 < n_blocks == len(np.unique(values)) < len(values)


def _is_trend(values: Array, groups: Array, fewest: int) -> bool:
    """Whether they rise, or fall, in even steps within every group."""
    order = np.argsort(groups, kind="stable")
    steps = np.diff(values[order].astype(float))[np.diff(groups[order]) == 0]
    if np.bincount(groups).max() < fewest or abs(np.sign(steps).sum()) < len(steps):
        return False
    return bool(np.abs(steps).max() < _UNEVEN_STEPS * np.abs(steps).min())


def new_labels(labels: Sequence[object], source: Array) -> list[object]:
    """The first copy keeps its label. Numbers count on, and text gets the copy's number."""
    numbers = ranks_among_equals(source)
    fresh: Sequence[object]
    if all(isinstance(label, int | float | np.number) for label in labels):
        fresh = (int(np.max(np.array(labels))) + (numbers > 0).cumsum()).tolist()
    else:
        fresh = [
            f"{labels[old]} ({number + 1})" for old, number in zip(source, numbers, strict=True)
        ]
    return [fresh[k] if numbers[k] else labels[source[k]] for k in range(len(source))]
