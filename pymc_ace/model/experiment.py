"""A model at a fixed number of runs, as array functions of the design.

    ψ = draw(z)        y = simulate(ψ, ξ, e)        log p(y | ψ, ξ) = log_likelihood(state(ψ, ξ, y))

The base normals z and e are standard normal, so two designs ξ can be scored on the same ones. Every
array has the draws as its last axis, of length 1 where they all share a value.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array, Design, as_rows, flatten, label_rows
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.base_normals import BaseNormals, Kind, Request
from pymc_ace.graph.draws import Values, take_draws
from pymc_ace.graph.simulators import SimulatorError
from pymc_ace.model.priors.prior import Prior, Resampler, Sampler
from pymc_ace.model.read.runs import Runs
from pymc_ace.model.responses.families import FAMILIES
from pymc_ace.model.responses.response import Response

LATENT_NORMALS = ("latent base normals",)

WORTH_COUNTING = 24  # runs, below which finding the replicates costs more than pooling them saves

_SECONDS_PER_UNKNOWN = 3e-8
_SECONDS_PER_INVERSION = 1.5e-6
_MOST_PROBED_VALUES = 2**20
_FEWEST_PROBES = 128  # draws, to tell a rare invalid one from a common one
_SIMULATOR_PROBES = 16  # as it is slow, and any failure is an error


@dataclass(frozen=True)
class Conditions:
    """All the data of one design. In a selection of runs, `runs` says whose noise each takes."""

    values: Values
    n_runs: int
    runs: Array | None = None


@dataclass
class Experiment:
    """A `prior`, and the `steps` that follow it: per-run variables and responses, in order.

    Results come by unit: one unit for each run if `by_run`, which holds where a run's responses
    depend on no other run; otherwise one unit for the whole experiment.
    """

    prior: Prior
    steps: Sequence[Sampler | Response]
    runs: Runs
    base: Conditions
    design_names: Sequence[str]
    responses_feed_others: bool
    by_run: bool = False
    keeps_precision: bool = True
    groups: Any = None  # see `find_groups`
    linear: Any = None  # see `find_linear`
    blueprint: Any = None  # a `Blueprint`, for refitting
    n_slow: int = 0  # unknowns whose quantile function has to be inverted anew for each draw
    unused: Sequence[str] = ()  # data that no response depends on, such as the old outcomes
    kinds: list[Kind] = field(init=False)

    def __post_init__(self) -> None:
        self.responses = [step for step in self.steps if isinstance(step, Response)]
        self.latents = [step for step in self.steps if isinstance(step, Sampler)]
        values = self._lay_out_base_normals()
        self.shapes = {r.name: values[r.name].shape[:-1] for r in self.responses}
        self.supports = self._supports(values)

    def _lay_out_base_normals(self) -> Values:
        """Run every sampler once, to see which base normals it takes. Returns what they drew."""
        values = self.base.values | self.prior(None)
        of_latents = BaseNormals()
        of_responses = BaseNormals()
        self.requests: dict[str, list[Request]] = {}
        coordinates = dict(self.prior.coordinates) if self.prior.resampler is None else {}
        for step in self.steps:
            if isinstance(step, Sampler):
                first = of_latents.used
                step(values, of_latents)
                coordinates[step.name] = len(self.prior.kinds) + np.arange(first, of_latents.used)
            else:
                first = len(of_responses.requests)
                [values[step.name]] = step.sampler(values, of_responses)
                self.requests[step.name] = of_responses.requests[first:]
        self.kinds = self.prior.kinds + of_latents.kinds
        self.noise_size = of_responses.used
        # A variable with one base normal for each element has them in its own shape.
        self.coordinates = {
            name: own.reshape(values[name].shape[:-1]) if len(own) == values[name].size else own
            for name, own in coordinates.items()
        }
        return values

    @property
    def size(self) -> int:
        """The number of base normals behind the parameters and the per-run variables."""
        return len(self.kinds)

    @property
    def draw_cost(self) -> float:
        """Rough seconds for one draw of all the unknowns."""
        return _SECONDS_PER_UNKNOWN * self.size + _SECONDS_PER_INVERSION * self.n_slow

    @cached_property
    def n_values(self) -> int:
        """In all the responses."""
        return sum(math.prod(shape) for shape in self.shapes.values())

    @cached_property
    def n_terms(self) -> int:
        """In the likelihood. A joint normal's has a term for each pair of its values too."""
        joint = (self.shapes[r.name] for r in self.responses if r.family == "multivariate_normal")
        return self.n_values + sum(math.prod(shape) * shape[-1] // 2 for shape in joint)

    @cached_property
    def is_fast(self) -> bool:
        """Whether every response belongs to an exponential family that we have formulas for."""
        return all(response.family for response in self.responses)

    @cached_property
    def has_likelihood(self) -> bool:
        """If not, it can only be simulated, and `log_likelihood` just shows where it is valid."""
        is_hidden = any(latent.name not in self.runs.axes for latent in self.latents)
        hides_path = is_hidden and "opaque" in self.kinds[len(self.prior.kinds) :]
        return not hides_path and all(response.summary is None for response in self.responses)

    def require_likelihood(self, subject: str) -> None:
        if not self.has_likelihood:
            simulated = [response.name for response in self.responses if response.summary]
            lacking = simulated or [latent.name for latent in self.latents]
            raise UnsupportedModelError(
                f"{quoted(lacking)} has no log-density, which {subject} needs. Give it one, as by "
                "pm.CustomDist with `logp=`; or use SIL, SEL, a Decision or a rule, with the "
                "default estimator."
            )

    @property
    def factorises(self) -> bool:
        """Whether the log-likelihood is a product of statistics with natural parameters."""
        is_product = self.is_fast and not self.responses_feed_others
        return is_product and self.keeps_precision and self.has_likelihood

    @property
    def has_common_noise(self) -> bool:
        """Whether two designs' responses come from the same base normals."""
        return all(request.kind != "opaque" for own in self.requests.values() for request in own)

    def _supports(self, values: Values) -> list[int] | None:
        """The number of outcomes of each response's cells, if all are finite and independent."""
        if self.responses_feed_others or not all(r.support for r in self.responses):
            return None
        if not self.has_likelihood:
            return None
        return [int(r.support(values)[0].max()) + 1 for r in self.responses if r.support]

    @property
    def n_runs(self) -> int:
        return self.base.n_runs

    @cached_property
    def on_draws(self) -> "Experiment | None":
        """The experiment on a posterior's own draws, not the distribution fitted to them."""
        if self.prior.on_draws is None or not self.has_likelihood:  # which would weigh them
            return None
        return replace(self, prior=self.prior.on_draws, groups=None, linear=None)

    @property
    def own_draws(self) -> Resampler | None:
        """A posterior's own draws, if they are all that an inner sample can hold."""
        return None if self.latents else self.prior.resampler

    def smooth_coordinates(self, coordinates: Array) -> Array:
        """Those of `coordinates` that their variables follow smoothly."""
        return coordinates[np.array([self.kinds[j] == "smooth" for j in coordinates], bool)]

    def conditions(self, design: Design) -> Conditions:
        arrays = {name: values[..., None] for name, values in design.items()}
        return Conditions(self.base.values | arrays, self.n_runs)

    def select(
        self, conditions: Conditions, runs: Array, changes: Design | None = None
    ) -> Conditions:
        """The given runs alone, with `changes` as their design."""
        values = dict(conditions.values)
        for item in self.runs.inputs:
            values[item.key] = item.select(values[item.key], runs)
        values |= {name: array[..., None] for name, array in (changes or {}).items()}
        return Conditions(values, len(runs), runs)

    def run_table(self, conditions: Conditions, without: Sequence[str] = ()) -> Array:
        """A row for each run, of all the data that it has to itself."""
        columns = [
            as_rows(conditions.values[item.key], item.axis)
            for item in self.runs.inputs
            if not item.is_shape and item.key not in without
        ]
        return np.column_stack([np.zeros((conditions.n_runs, 0)), *columns])

    def replicates(self, conditions: Conditions) -> tuple[Array, Array] | None:
        """If there are enough to save work: one run of each kind, and each run's kind."""
        if not self.by_run or conditions.n_runs < WORTH_COUNTING:
            return None
        first, labels = label_rows(self.run_table(conditions, self.unused))
        return (first, labels) if 2 * len(first) <= len(labels) else None

    def changed_runs(self, before: Conditions, after: Conditions) -> Array | None:
        """The runs that differ, or None if the difference is not confined to runs."""
        changed = np.zeros(self.n_runs, bool)
        for name in self.design_names:
            differs = before.values[name] != after.values[name]
            if name in self.runs.axes:
                changed |= differs.swapaxes(0, self.runs.axes[name]).reshape(self.n_runs, -1).any(1)
            elif differs.any():
                return None
        return np.flatnonzero(changed)

    def draw(self, z: Array, flat: bool = False) -> Values:
        """All that can be drawn before the design is known. See `BaseNormals` for `flat`."""
        count = len(self.prior.kinds)
        return self.prior(z[:count], flat) | ({LATENT_NORMALS: z[count:]} if self.latents else {})

    def state(
        self, parameters: Values, conditions: Conditions, observed: Values | None = None
    ) -> Values:
        """Every value that a density needs."""
        values = conditions.values | parameters | (observed or {})
        if LATENT_NORMALS in parameters:  # or else a refit has given their values
            noise = BaseNormals(parameters[LATENT_NORMALS])
            for latent in self.latents:
                latent(values, noise)
        return values

    def simulate(self, parameters: Values, conditions: Conditions, z: Array) -> Values:
        """The responses, from their noise `z`, with one column for each draw."""
        values = conditions.values | parameters
        draws = z.shape[1]
        if conditions.runs is not None:
            sizes = [request.size for requests in self.requests.values() for request in requests]
            blocks = np.split(z, np.cumsum(sizes)[:-1])
            z = np.vstack(
                [flatten(b.reshape(self.n_runs, -1, draws)[conditions.runs]) for b in blocks]
            )
        latent_noise = BaseNormals(parameters.get(LATENT_NORMALS))
        noise = BaseNormals(z)
        observed: Values = {}
        for step in self.steps:
            try:
                if isinstance(step, Sampler):
                    step(values, latent_noise)
                else:
                    for key, y in step.simulate(values, noise).items():
                        observed[key] = values[key] = np.broadcast_to(y, (*y.shape[:-1], draws))
                if not self.has_likelihood:  # whose density would show an invalid value
                    _require_finite(values[step.name])
            except SimulatorError as error:
                raise self._located(error, step.name, values) from error
        return observed

    def _located(self, error: SimulatorError, name: str, values: Values) -> SimulatorError:
        """Says at which parameters and design a user's own sampler has failed."""

        def listed(names: Iterable[str]) -> str:
            own = {key: take_draws(values[key], np.array(error.draw)) for key in names}
            texts = (np.array2string(x, precision=4, threshold=20) for x in own.values())
            return ", ".join(f"{key} = {text}" for key, text in zip(own, texts, strict=True))

        design = f", under the design {listed(self.design_names)}" if self.design_names else ""
        return SimulatorError(
            f"The sampler of {name!r} {error}, at {listed(self.prior.coordinates)}{design}. "
            "Mend it there, or narrow the priors or the space."
        )

    def cell_shape(self, response: Response, conditions: Conditions) -> tuple[int, ...]:
        shape = self.shapes[response.name][: response.cell_ndim]
        return shape if conditions.runs is None else (conditions.n_runs, *shape[1:])

    def by_unit(
        self, array: Array, response: Response, conditions: Conditions, draws: int
    ) -> Array:
        """An array over a response's cells, as (units, elements, draws)."""
        cells = self.cell_shape(response, conditions)
        shape = (*cells, *array.shape[len(cells) : -1], draws)
        full = array if array.shape == shape else np.broadcast_to(array, shape)
        return full.reshape(conditions.n_runs if self.by_run else 1, -1, draws)

    def log_likelihood(self, state: Values, conditions: Conditions, draws: int) -> Array:
        """(units, draws), NaN where the model is invalid."""
        total = None
        for response in self.responses:
            cells = self.by_unit(response.logp(state), response, conditions, draws)
            part = cells[:, 0] if cells.shape[1] == 1 else cells.sum(1)
            total = part if total is None else total + part
        assert total is not None
        return total

    def cell_densities(self, state: Values, conditions: Conditions, draws: int) -> Array:
        """(cells, draws), one response after another."""
        parts = [flatten(self.by_unit(r.logp(state), r, conditions, draws)) for r in self.responses]
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    def natural_parameters(self, state: Values, conditions: Conditions, draws: int) -> Array:
        """(units, statistics + 1, draws): the last row of a unit is minus its log partition."""
        rows = []
        partition = np.zeros(1)
        for response in self.responses:
            natural = FAMILIES[response.family].natural(*response.parameters(state))
            *weights, last = (self.by_unit(a, response, conditions, draws) for a in natural)
            rows += weights
            partition = partition - last.sum(1, keepdims=True)
        return np.concatenate([*rows, partition], axis=1)

    def statistics(self, state: Values, conditions: Conditions, draws: int) -> Array:
        """(units, statistics + 1, draws), ending in ones, to match `natural_parameters`."""
        rows = []
        for response in self.responses:
            for statistic in response.statistics(state):
                rows.append(self.by_unit(statistic, response, conditions, draws))
        return np.concatenate([*rows, np.ones((len(rows[0]), 1, draws))], axis=1)

    def probabilities(self, state: Values, conditions: Conditions, draws: int) -> list[Array]:
        """For each response, (outcomes, units, cells, draws). It needs `supports`."""
        tables = []
        for response, count in zip(self.responses, self.supports or (), strict=True):
            cells = self.cell_shape(response, conditions)
            of_outcomes = response.probabilities(state, cells, count)
            tables.append(
                np.stack([self.by_unit(p, response, conditions, draws) for p in of_outcomes])
            )
        return tables

    def probe(self, conditions: Conditions, draws: int, seed: int = 0) -> tuple[Values, Values]:
        """A small fixed sample: parameters and responses."""
        z = sobol.normals(self.size + self.noise_size, draws, np.random.default_rng(seed))
        parameters = self.draw(z[: self.size])
        return parameters, self.simulate(parameters, conditions, z[self.size :])

    def invalid_cells(self, conditions: Conditions, draws: int = 1024) -> dict[str, Array]:
        """For each response, where (cells..., draws) the model gives no finite density."""
        setting_of_run: Array | slice = slice(None)
        experiment = self
        if replicates := self.replicates(conditions):
            one_of_each, setting_of_run = replicates
            conditions = Conditions(self.select(conditions, one_of_each).values, len(one_of_each))
            experiment = replace(self, base=conditions)
        affordable = max(_MOST_PROBED_VALUES // experiment.n_values, _FEWEST_PROBES)
        if not self.has_likelihood:
            affordable = _SIMULATOR_PROBES
        parameters, observed = experiment.probe(conditions, min(draws, affordable))
        state = self.state(parameters, conditions, observed)
        return {r.name: ~np.isfinite(r.logp(state))[setting_of_run] for r in self.responses}


def _require_finite(simulated: Array) -> None:
    is_finite = np.isfinite(flatten(simulated)).all(0)
    if not is_finite.all():
        raise SimulatorError("returned NaN or infinity", int(is_finite.argmin()))
