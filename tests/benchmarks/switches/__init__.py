"""The special paths, each with the edit that switches it off and the work that it speeds up."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Switch:
    """In `file`, under pymc_ace/, replacing `old` by `new` leaves only the general path."""

    name: str
    file: str
    old: str
    new: str
    workloads: tuple[str, ...]
