"""What `sizes=` asks for, and what comes of it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from pymc_ace.model.read.dag import DAG
from pymc_ace.model.sizes.layout import Layout

Dimension = TypeVar("Dimension", bound=Hashable)


@dataclass(frozen=True)
class Resized:
    """A study at its new size.

    Attributes
    ----------
    data, n_runs
        The new runs, where the model has to go on holding the old ones.
    note
        What was resized, in words.
    overruled
        The entries of `sizes` that a design or `data` contradicts, with the size that holds.
    remarks
        Warnings about what was repeated.
    """

    dag: DAG
    posterior: Any
    data: Mapping[str, Any] = field(default_factory=dict)
    n_runs: int | None = None
    note: str = ""
    overruled: Mapping[str, int] = field(default_factory=dict)
    remarks: Sequence[str] = ()


def sizes_that_hold(
    asked: Mapping[str, int],
    targets: Mapping[str, Dimension],
    given_size: Callable[[Dimension], int | None],
) -> tuple[dict[Hashable, int], dict[str, int]]:
    """Each target dimension's size, and the entries that a design or `data` has overruled."""
    sizes: dict[Hashable, int] = {}
    overruled = {}
    for name, target in targets.items():
        size = given_size(target) or asked[name]
        if size != asked[name]:
            overruled[name] = size
        if sizes.setdefault(target, size) != size:
            raise ValueError(f"`sizes` gives the dimension of {name!r} two lengths. Keep one.")
    return sizes, overruled


def with_sizes(layout: Layout, sizes: Mapping[Hashable, int]) -> Layout:
    """Groups are resized before the runs in them, so that every size holds in the end."""
    for target in sorted(sizes, key=lambda key: len(layout.sources[key])):
        if sizes[target] == len(layout.sources[target]):
            continue
        if trend := next(layout.trends(target), None):
            raise trend_error(trend)
        layout = layout.resized(target, sizes[target])
    if any(len(layout.sources[target]) != size for target, size in sizes.items()):
        raise ValueError("The entries of `sizes` contradict each other. Leave one of them out.")
    return layout


def trend_error(name: str) -> ValueError:
    return ValueError(
        f"{name} is a trend or a date, or runs in even steps as they do, so it cannot be repeated "
        "for another size. Pass its new values in `data=`. If it is a plain array, make it a "
        "pm.Data first."
    )


def remarks_on_times(layout: Layout, sizes: Mapping[Hashable, int]) -> list[str]:
    resized = (key for key, size in sizes.items() if size != len(layout.sources[key]))
    return [
        f"{name} runs in even steps within each group. Its values were taken for the levels of a "
        "factor, so the new size repeats or drops some. If they are times, give the new ones in "
        "`data=` or as the design."
        for target in resized
        for name in layout.possible_times(target)
    ]


def describe_sizes(before: Layout, after: Layout, names: Mapping[Hashable, str]) -> str:
    changes = [
        f"{name} from {len(before.sources[key]):,} to {len(after.sources[key]):,}"
        for key, name in names.items()
        if len(before.sources[key]) != len(after.sources[key])
    ]
    return f"The study is resized: {', '.join(changes)}." if changes else ""
