"""One row of a power table, from the simulated studies of one scenario."""

from collections.abc import Iterator

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.batches import BatchMeans, standard_error
from pymc_ace.model.binding import Binding
from pymc_ace.simulation.truth import Truth

_MOST_WATCHED = 12  # numbers that a truth leaves open, across which the power is compared
_PARTS = 5  # of the prior, by quantiles
_MOST_VARIATION = 0.2  # in the power between those parts


def watched_variables(binding: Binding, truth: Truth) -> dict[str, list[str]]:
    """The few parameters that a user may have forgotten, with their elements' labels."""
    groups = binding.built[0].groups
    left_out = {*truth.programs, *(groups.variables if groups else ())}
    watched: dict[str, list[str]] = {}
    for name in binding.model.parameters:
        labels = [] if name in left_out else binding.element_labels([name])
        if 0 < len(labels) <= _MOST_WATCHED - sum(map(len, watched.values())):
            watched[name] = labels
    return watched


def _studies(found: BatchMeans) -> Array:
    """(details, studies), of those in which the model is valid."""
    details = np.vstack(found.details)
    return details[np.isfinite(details).all(1)].T


def power_row(found: BatchMeans) -> dict[str, float | bool]:
    _, true, mean, low, high, *_ = _studies(found)
    return {
        "power": 1 - found.values.mean(),
        "mcse": standard_error(found.values),
        "bias": np.mean(mean - true),
        "rmse": np.sqrt(np.mean((mean - true) ** 2)),
        "coverage": np.mean((low <= true) & (true <= high)),
        "width": np.mean(high - low),
        "reliable": not found.doubts,
    }


def forgotten_variables(found: BatchMeans, labels: list[str], source: str) -> Iterator[str]:
    """A warning for each watched number on which the power depends much."""
    details = _studies(found)
    fails = details[0]
    for label, values in zip(labels, details[len(details) - len(labels) :], strict=True):
        parts = np.array_split(1 - fails[np.argsort(values, kind="stable")], _PARTS)
        powers = np.array([part.mean() for part in parts])
        noise = 2 * np.sqrt(2 * fails.var() / len(parts[0]))
        if np.ptp(powers) - noise > _MOST_VARIATION:
            yield (
                f"`truth` leaves {label!r} to {source}, across which the power runs from "
                f"{powers.min():.2f} to {powers.max():.2f}. Name it in `truth`, unless you mean "
                "the average."
            )


def sources(binding: Binding, truth: Truth) -> dict[str, str]:
    """Where each variable's true value comes from."""
    model = binding.model
    dag = binding.dag

    def source(name: str) -> str:
        if name in truth.programs:
            return "truth"
        if model.posterior is not None and name in model.parameters:
            return "posterior"
        is_below = not dag.sources([name]).isdisjoint(truth.programs)
        return "its prior, given the truth" if is_below else "prior"

    return {dag.shown(name): source(name) for name in dag.free}
