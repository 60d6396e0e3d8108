"""The package's own error and warning."""

from collections.abc import Iterable


class UnsupportedModelError(ValueError):
    """The model holds something that no design could be scored on correctly.

    Examples
    --------
    >>> import pymc as pm, pymc_ace as ace
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Flat("level"), 1.0, observed=0.0)
    ...     ace.evaluate({})  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    pymc_ace.errors.UnsupportedModelError: ...improper...
    """


class TooFewRunsError(ValueError):
    """More runs would cure it."""


class DesignWarning(UserWarning):
    """A result stands, but with a caveat that is also recorded on it.

    Examples
    --------
    To make every caveat an error:

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=DesignWarning):
    ...     warnings.warn("A caveat.", DesignWarning)
    Traceback (most recent call last):
    pymc_ace.errors.DesignWarning: A caveat.
    """


def quoted(names: Iterable[object]) -> str:
    return ", ".join(repr(str(name)) for name in names) or "none"
