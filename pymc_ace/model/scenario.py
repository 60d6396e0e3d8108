"""What a user takes to be true, where that is not the prior that will analyse the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pymc_ace.graph.nodes import Variable


@dataclass(frozen=True, kw_only=True)
class Setting:
    """One entry of `truth=`, which fixes the free `variable`.

    Attributes
    ----------
    value
        A constant, or a distribution to draw from in each study.
    element
        The flat position of the one element that it sets, if it does not set them all.
    through
        The Deterministic that takes the value, if the variable itself does not.
    label, text
        The user's name for it, and its value in words.
    """

    variable: str
    value: Variable
    element: int | None = None
    through: str | None = None
    label: str
    text: str


@dataclass(frozen=True)
class Scenario:
    """The `settings`, and the draws of a `pilot` study for the variables that those leave out."""

    settings: Sequence[Setting]
    pilot: Any = None

    @property
    def named(self) -> set[str]:
        """The variables that are set in full."""
        return {each.variable for each in self.settings if each.element is None}

    def __str__(self) -> str:
        return ", ".join(each.text for each in self.settings)
