"""Find out, by trying it, how the runs of an experiment relate to one another."""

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

_DRAWS = 8
_MOST_ROWS = 24


def _runs_stand_alone(
    experiment: Experiment, design: Design, rng: np.random.Generator
) -> bool | None:
    """Whether runs give the same answers alone, or in other company, as in the whole design.

    None if the model is invalid there, as NaN would match NaN.
    """
    conditions, n = experiment.conditions(design), experiment.n_runs
    parameters = experiment.draw(sobol.normals(experiment.size, _DRAWS, rng))
    z = rng.standard_normal((experiment.noise_size, _DRAWS))
    observed = experiment.simulate(parameters, conditions, z)
    whole = experiment.log_likelihood(
        experiment.state(parameters, conditions, observed), conditions, _DRAWS
    )
    for runs in (np.array([n - 1]), rng.integers(n, size=n + 2), np.arange(n)[::-1]):
        part = experiment.select(conditions, runs)
        given = {name: y[runs] for name, y in observed.items()}
        state = experiment.state(parameters, part, given)
        pairs = [(experiment.log_likelihood(state, part, _DRAWS), whole[runs])]
        if experiment.has_common_noise:
            again = experiment.simulate(parameters, part, z)
            pairs += [(again[r.name], given[r.name]) for r in experiment.responses]
        if not all(np.allclose(a, b, rtol=1e-7, atol=1e-7, equal_nan=True) for a, b in pairs):
            return False
    return True if np.isfinite(whole).any() else None


def with_independent_runs(experiment: Experiment, designs: Sequence[Design]) -> Experiment:
    """The experiment with `by_run` set, if that holds at each of `designs`."""
    runs, n = experiment.runs, experiment.n_runs
    requests = [request for group in experiment.requests.values() for request in group]
    if (
        not runs.resizable
        or experiment.latents
        or any(runs.axes.get(r.name) != 0 or r.cell_ndim == 0 for r in experiment.responses)
        or any(request.shape[:1] != (n,) for request in requests)
    ):
        return experiment
    candidate, rng = replace(experiment, by_run=True), np.random.default_rng(0)
    with suppress(ValueError, IndexError):
        verdicts = [_runs_stand_alone(candidate, design, rng) for design in designs]
        if True in verdicts and False not in verdicts:
            return candidate
    return experiment


def shared_noise(
    experiment: Experiment, conditions: Conditions, apart: Collection[str]
) -> str | None:
    """A response in which, given the parameters, one random number moves several runs.

    The noise of the variables `apart` is not tried.
    """
    axes, first = experiment.runs.axes, len(experiment.prior.kinds)
    responses = [r for r in experiment.responses if r.name in axes]
    kinds = list(experiment.kinds)
    for response in experiment.responses:
        requests = experiment.requests[response.name]
        skipped = response.name in apart
        kinds += ["opaque" if skipped else r.kind for r in requests for _ in range(r.size)]
        joint = axes.get(response.name, -1) >= response.cell_ndim
        if joint and any(request.kind == "opaque" for request in requests):
            return response.name
    z = np.random.default_rng(0).standard_normal((len(kinds), _DRAWS))

    def outcomes(z: Array, held: Values | None = None) -> tuple[Values, list[Array | int]]:
        parameters = experiment.draw(z[: experiment.size])
        observed = experiment.simulate(parameters, conditions, z[experiment.size :])
        state = experiment.state(parameters, conditions, held or observed)
        # A count may not move with a latent variable, but its density does.
        by_run = [r.logp(state) if axes[r.name] < r.cell_ndim else 0 for r in responses]
        return observed, by_run

    observed, densities = outcomes(z)
    rows = [row for row in range(first, len(kinds)) if kinds[row] != "opaque"]
    rows = [row for row in rows if not any(row in experiment.rows.get(name, ()) for name in apart)]
    for row in rows[:: len(rows) // _MOST_ROWS + 1]:
        moved, after = outcomes(z + 2.0 * (np.arange(len(z)) == row)[:, None], observed)
        for r, *pair in zip(responses, densities, after, strict=True):
            for a, b in (pair, (observed[r.name], moved[r.name])):
                differs = ~np.isclose(a, b, rtol=1e-9, atol=0, equal_nan=True)
                if differs.ndim and np.unique(np.nonzero(differs)[axes[r.name]]).size > 1:
                    return r.name
    return None


def refuse_correlated_runs(
    experiment: Experiment, design: Design, conditioned: Collection[str]
) -> None:
    """If new runs are correlated with each other, then they are with the old ones too."""
    conditions = experiment.conditions(design)
    if experiment.runs.resizable:  # replicates show a correlation most clearly, and cost little
        conditions = Conditions(experiment.select(conditions, np.zeros(3, int)).values, 3)
        experiment = replace(experiment, base=conditions)
    if name := shared_noise(experiment, conditions, conditioned):
        through = [latent.name for latent in experiment.latents]
        raise UnsupportedModelError(
            f"The runs of {name!r} are correlated given the parameters"
            + (f", through {quoted(through)}" if through else "")
            + " (a random walk or a time series, perhaps), so new runs depend on the old "
            "ones in a way that `posterior=` does not carry. Leave it out and pass the old runs as "
            "`fixed=`, or write the process with pm.gp.Marginal, Latent or HSGP."
        )


def _by_value(response: Response, state: Values, experiment: Experiment) -> Array:
    """What changes with a run: its density, or among jointly normal runs its mean and variance."""
    if experiment.runs.axes[response.name] < response.cell_ndim:
        return response.logp(state)
    mean, covariance = response.density(state)
    value = mean + np.pi * arrays.diagonal(covariance)
    return np.broadcast_to(value, (*experiment.shapes[response.name], _DRAWS))


def reached_runs(experiment: Experiment, designs: Sequence[Design], name: str) -> Array | None:
    """Which runs (columns) change with each entry (rows) along the first axis of an input.

    Returns None if no response has a density for each run.
    """
    conditions = experiment.conditions(designs[0])
    parameters, observed = experiment.probe(conditions, _DRAWS)
    axes = experiment.runs.axes
    joint = [
        r
        for r in experiment.responses
        if r.family == "multivariate_normal" and axes.get(r.name) == r.cell_ndim
    ]
    responses = [
        r for r in experiment.responses if axes.get(r.name, r.cell_ndim) < r.cell_ndim
    ] + joint
    if not responses:
        return None

    def densities(values: Array) -> Array:
        moved = experiment.conditions(designs[0] | {name: values})
        state = experiment.state(parameters, moved, observed)
        parts = [np.moveaxis(_by_value(r, state, experiment), axes[r.name], 0) for r in responses]
        return np.hstack([part.reshape(experiment.n_runs, -1) for part in parts])

    start, axis = designs[0][name], axes.get(name, 0)
    before = densities(start)
    reached = np.zeros((start.shape[axis], experiment.n_runs), bool)
    for entry in range(len(reached)):
        for other in designs[1:]:
            values = start.copy()
            values.swapaxes(0, axis)[entry] = other[name].swapaxes(0, axis)[entry]
            same = np.isclose(densities(values), before, rtol=1e-9, atol=1e-12, equal_nan=True)
            reached[entry] |= ~same.all(1)
    return reached
