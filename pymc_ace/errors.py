"""The package's own error and warning."""

from collections.abc import Iterable


class UnsupportedModelError(ValueError):
    """The model holds something that no design could be scored on correctly."""


class TooFewRunsError(ValueError):
    """More runs would cure it."""


class DesignWarning(UserWarning):
    """A result stands, but with a caveat that is also recorded on it."""


def quoted(names: Iterable[object]) -> str:
    return ", ".join(repr(str(name)) for name in names) or "none"
