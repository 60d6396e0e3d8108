"""Find out, by trying it, how the runs of an experiment relate to one another.

Runs are independent if, for the settings xᵢ of run i,

    log p(y | θ, design) = Σᵢ log p(yᵢ | θ, xᵢ)

A search may then work out one run at a time. Carry-over breaks that by way of the settings, and a
time series by way of random numbers that several runs share.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymc_ace import arrays, sobol
from pymc_ace.arrays import Array, Design
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.draws import Values
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.responses.response import Response

_DRAWS = 8  # at which each property is tried
_MOST_COORDINATES = 24  # that are moved in turn, each at the cost of a simulation
_SHIFT = 2.0  # of a base normal; a smaller one is more likely to leave a count as it is


def _runs_stand_alone(
    experiment: Experiment, design: Design, rng: np.random.Generator
) -> bool | None:
    """Whether runs give the same answers alone, or in other company, as in the whole design.

    None if the model is invalid there, as NaN would match NaN.
    """
    conditions = experiment.conditions(design)
    parameters = experiment.draw(sobol.normals(experiment.size, _DRAWS, rng))
    z = rng.standard_normal((experiment.noise_size, _DRAWS))
    observed = experiment.simulate(parameters, conditions, z)
    state = experiment.state(parameters, conditions, observed)
    logp_in_whole = experiment.log_likelihood(state, conditions, _DRAWS)  # (runs, draws)

    n = experiment.n_runs
    last_alone = np.array([n - 1])
    resampled = rng.integers(n, size=n + 2)
    backwards = np.arange(n)[::-1]
    for runs in (last_alone, resampled, backwards):
        part = experiment.select(conditions, runs)
        given = {name: y[runs] for name, y in observed.items()}
        state = experiment.state(parameters, part, given)
        pairs = [(experiment.log_likelihood(state, part, _DRAWS), logp_in_whole[runs])]
        if experiment.has_common_noise:
            again = experiment.simulate(parameters, part, z)
            pairs += [(again[r.name], given[r.name]) for r in experiment.responses]
        if not all(np.allclose(a, b, rtol=1e-7, atol=1e-7, equal_nan=True) for a, b in pairs):
            return False
    return True if np.isfinite(logp_in_whole).any() else None


def _is_laid_out_by_run(experiment: Experiment) -> bool:
    """Whether the runs are the first axis of each response, of its density and of its normals."""
    runs = experiment.runs
    if not runs.resizable or experiment.latents:
        return False
    if any(runs.axes.get(r.name) != 0 or r.cell_ndim == 0 for r in experiment.responses):
        return False
    requests = [request for group in experiment.requests.values() for request in group]
    return all(request.shape[:1] == (experiment.n_runs,) for request in requests)


def with_independent_runs(experiment: Experiment, designs: Sequence[Design]) -> Experiment:
    """The experiment with `by_run` set, if that holds at each of `designs`."""
    if not _is_laid_out_by_run(experiment):
        return experiment
    candidate = replace(experiment, by_run=True)
    rng = np.random.default_rng(0)
    with suppress(ValueError, IndexError):  # some part of the model holds the number of runs
        verdicts = [_runs_stand_alone(candidate, design, rng) for design in designs]
        if True in verdicts and False not in verdicts:
            return candidate
    return experiment


def _coordinates_to_move(experiment: Experiment, apart: Collection[str]) -> list[int]:
    """Some base normals of the latent variables and the responses, evenly spread over them."""
    kinds = list(experiment.kinds)
    skipped: set[int] = set()
    for name in apart:
        skipped.update(np.ravel(experiment.coordinates.get(name, ())).tolist())
    for response in experiment.responses:
        first = len(kinds)
        for request in experiment.requests[response.name]:
            kinds += [request.kind] * request.size
        if response.name in apart:
            skipped.update(range(first, len(kinds)))
    coordinates = [
        coordinate
        for coordinate in range(len(experiment.prior.kinds), len(kinds))
        if kinds[coordinate] != "opaque" and coordinate not in skipped
    ]
    return coordinates[:: len(coordinates) // _MOST_COORDINATES + 1]


def _several_runs_differ(before: Array, after: Array, run_axis: int) -> bool:
    differs = ~np.isclose(before, after, rtol=1e-9, atol=0, equal_nan=True)
    return np.unique(np.nonzero(differs)[run_axis]).size > 1


def correlated_response(
    experiment: Experiment, conditions: Conditions, apart: Collection[str]
) -> str | None:
    """A response in which, given the parameters, one random number moves several runs.

    The base normals of the variables `apart` are not tried.
    """
    axes = experiment.runs.axes
    responses = [response for response in experiment.responses if response.name in axes]
    for response in responses:
        # Its own generator cannot be probed, so a joint density is taken at its word.
        is_joint = axes[response.name] >= response.cell_ndim
        requests = experiment.requests[response.name]
        if is_joint and any(request.kind == "opaque" for request in requests):
            return response.name

    def simulate(z: Array) -> tuple[Values, Values]:
        parameters = experiment.draw(z[: experiment.size])
        return parameters, experiment.simulate(parameters, conditions, z[experiment.size :])

    def densities(parameters: Values, observed: Values) -> dict[str, Array]:
        state = experiment.state(parameters, conditions, observed)
        return {r.name: r.logp(state) for r in responses if axes[r.name] < r.cell_ndim}

    size = experiment.size + experiment.noise_size
    z = np.random.default_rng(0).standard_normal((size, _DRAWS))
    parameters, observed = simulate(z)
    logp = densities(parameters, observed)
    for coordinate in _coordinates_to_move(experiment, apart):
        moved_z = z.copy()
        moved_z[coordinate] += _SHIFT
        moved_parameters, moved_observed = simulate(moved_z)
        # A count may not move with a latent variable, but its density does.
        moved_logp = densities(moved_parameters, observed)
        for response in responses:
            name = response.name
            if name in logp and _several_runs_differ(logp[name], moved_logp[name], axes[name]):
                return name
            if _several_runs_differ(observed[name], moved_observed[name], axes[name]):
                return name
    return None


def refuse_correlated_runs(
    experiment: Experiment, design: Design, conditioned: Collection[str]
) -> None:
    """If new runs are correlated with each other, then they are with the old ones too."""
    conditions = experiment.conditions(design)
    if experiment.runs.resizable:  # replicates show a correlation most clearly, and cost little
        conditions = Conditions(experiment.select(conditions, np.zeros(3, int)).values, 3)
        experiment = replace(experiment, base=conditions)
    name = correlated_response(experiment, conditions, conditioned)
    if not name:
        return
    latents = [latent.name for latent in experiment.latents]
    through = f", through {quoted(latents)}" if latents else ""
    raise UnsupportedModelError(
        f"The runs of {name!r} are correlated given the parameters{through} (a random walk or a "
        "time series, perhaps), so new runs depend on the old ones in a way that `posterior=` does "
        "not carry. Leave it out and pass the old runs as `fixed=`, or write the process with "
        "pm.gp.Marginal, Latent or HSGP."
    )


def _fingerprint(response: Response, state: Values, experiment: Experiment) -> Array:
    """What changes with a run: its density, or among jointly normal runs its mean and variance."""
    if experiment.runs.axes[response.name] < response.cell_ndim:
        return response.logp(state)
    mean, covariance = response.density(state)
    value = mean + np.pi * arrays.diagonal(covariance)  # irrational, so that no changes cancel
    return np.broadcast_to(value, (*experiment.shapes[response.name], _DRAWS))


def reached_runs(experiment: Experiment, designs: Sequence[Design], name: str) -> Array | None:
    """Which runs change with each entry of the input `name`, as a mask (entries, runs).

    Each entry of the first design takes its values in the others, in turn. None if no response has
    a density for each run.
    """
    conditions = experiment.conditions(designs[0])
    parameters, observed = experiment.probe(conditions, _DRAWS)
    axes = experiment.runs.axes
    responses = []
    for response in experiment.responses:
        if response.name not in axes:
            continue
        has_cell_per_run = axes[response.name] < response.cell_ndim
        is_normal_over_runs = (
            response.family == "multivariate_normal" and axes[response.name] == response.cell_ndim
        )
        if has_cell_per_run or is_normal_over_runs:
            responses.append(response)
    if not responses:
        return None

    def fingerprints(values: Array) -> Array:
        """(runs, numbers)"""
        moved = experiment.conditions(designs[0] | {name: values})
        state = experiment.state(parameters, moved, observed)
        parts = [
            np.moveaxis(_fingerprint(r, state, experiment), axes[r.name], 0) for r in responses
        ]
        return np.hstack([part.reshape(experiment.n_runs, -1) for part in parts])

    start = designs[0][name]
    axis = axes.get(name, 0)
    before = fingerprints(start)
    reached = np.zeros((start.shape[axis], experiment.n_runs), bool)
    for entry in range(len(reached)):
        for other in designs[1:]:
            values = start.copy()
            values.swapaxes(0, axis)[entry] = other[name].swapaxes(0, axis)[entry]
            same = np.isclose(fingerprints(values), before, rtol=1e-9, atol=1e-12, equal_nan=True)
            reached[entry] |= ~same.all(1)
    return reached
