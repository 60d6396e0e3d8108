"""Find out whether a model is latent Gaussian (Rue, Martino and Chopin 2009).

    log p(y | z) = Σᵢ log p(yᵢ | ηᵢ, θ),    η = a(θ) + A(θ) u

The base normals z fall into effects u, in which each response's predictor η is linear, and the
rest, θ. Those are mostly scales. The effects may be nested, crossed or fixed, and the likelihood of
any kind. All this is found by trying the model, so it makes no difference how that is written.
"""

import copy
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pytensor.tensor as pt

from pymc_ace.arrays import Array, flatten
from pymc_ace.graph.draws import Values, tile_draws
from pymc_ace.graph.nodes import (
    Variable,
    descendants,
    holds_noise,
    is_array,
    is_discrete,
    substituted,
    value_sources,
)
from pymc_ace.graph.program import Program
from pymc_ace.model.design_model import DesignModel
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.responses.response import Response, compile_response
from pymc_ace.model.structure.groups import label_cells

_DRAWS = 3  # at which each property is tried
_MOST_CANDIDATES = 12  # for the predictor, going back from the response
_STEP = 0.01  # of a finite difference in η, as a share of what one observation leaves unknown


@dataclass(frozen=True, eq=False)
class Predictor:
    """η for one response, and the `response` as a function of it. `step` is for its derivatives."""

    program: Program
    response: Response
    step: float = 1.0

    @property
    def key(self) -> Hashable:
        return _key(self.response.name)

    def logp(self, state: Values, eta: Array) -> Array:
        """(cells, draws), for η (cells, draws)."""
        shape = state[self.response.name].shape[:-1]
        return flatten(self.response.logp(state | {self.key: eta.reshape(*shape, -1)}))


@dataclass(frozen=True, eq=False)
class Linear:
    """The latent Gaussian form of an experiment.

    Attributes
    ----------
    colours
        Sets of effects, such that a cell depends on at most one effect of each. The intercepts of
        all subjects are one, and a fixed effect is one by itself. So A is known from one evaluation
        of the model for each colour.
    is_normal
        Whether η is the mean of a normal response, so that u is exactly normal given θ and y.
    """

    predictors: Sequence[Predictor]
    colours: Sequence[Array]
    is_normal: bool

    @property
    def effects(self) -> Array:
        return np.sort(np.concatenate(self.colours))

    def eta(self, experiment: Experiment, conditions: Conditions, z: Array) -> Array:
        """(cells, draws), one response after another."""
        return _eta(
            experiment, conditions, {p.response.name: p.program for p in self.predictors}, z
        )


def _key(name: str) -> Hashable:
    return (name, "predictor")


def _eta(
    experiment: Experiment, conditions: Conditions, programs: dict[str, Program], z: Array
) -> Array:
    state = experiment.state(experiment.draw(z), conditions)
    parts = [
        flatten(np.broadcast_to(program(state)[0], (*experiment.shapes[name], z.shape[1])))
        for name, program in programs.items()
    ]
    return parts[0] if len(parts) == 1 else np.vstack(parts)


@dataclass(frozen=True)
class _Trial:
    """A few points z, and the responses that they give under one design."""

    experiment: Experiment
    conditions: Conditions
    z: Array
    observed: Values

    @classmethod
    def at(cls, experiment: Experiment, conditions: Conditions) -> "_Trial":
        rng = np.random.default_rng(0)
        z = 0.5 * rng.standard_normal((experiment.size, _DRAWS))
        noise = 0.5 * rng.standard_normal((experiment.noise_size, _DRAWS))
        observed = experiment.simulate(experiment.draw(z), conditions, noise)
        return cls(experiment, conditions, z, observed)

    def moved(self, coordinates: Array, distance: float) -> Array:
        direction = np.random.default_rng(1).standard_normal((len(coordinates), _DRAWS))
        z = self.z.copy()
        z[coordinates] += distance * direction
        return z

    def state(self, z: Array) -> Values:
        return self.experiment.state(self.experiment.draw(z), self.conditions, self.observed)

    def eta(self, name: str, program: Program, z: Array) -> Array:
        return _eta(self.experiment, self.conditions, {name: program}, z)

    def is_linear(self, name: str, program: Program, coordinates: Array) -> bool:
        """Far out too, where a clipped or a fitted function would bend."""
        here, ahead, far = (self.eta(name, program, self.moved(coordinates, t)) for t in (0, 1, -3))
        bend = np.abs(far - here + 3 * (ahead - here))
        return bool((bend <= 1e-10 * np.abs([here, ahead, far]).max((0, 1))).all())

    def acts_through(self, predictor: Predictor, coordinates: Array) -> bool:
        """Whether the `coordinates` have no other way to the likelihood than by η."""
        eta = self.eta(predictor.response.name, predictor.program, self.z)
        before = predictor.logp(self.state(self.z), eta)
        after = predictor.logp(self.state(self.moved(coordinates, 1)), eta)
        return np.array_equal(before, after, equal_nan=True)

    def is_by_cell(self, predictor: Predictor) -> bool:
        """Whether each cell's density depends on its own η alone."""
        eta = self.eta(predictor.response.name, predictor.program, self.z)
        state = self.state(self.z)
        is_moved = np.random.default_rng(2).random(eta.shape) < 0.5
        before = predictor.logp(state, eta)
        after = predictor.logp(state, eta + 0.1 * is_moved)
        if before.shape != eta.shape:
            return False
        return np.array_equal(before[~is_moved], after[~is_moved], equal_nan=True)


def _candidates(model: DesignModel, response: Response) -> Iterator[Variable]:
    """What might be η: the variables behind a response that have an entry for each cell."""
    rv = model.dag.graphs[response.name]
    parameters = {model.dag.placeholders[name] for name in model.dag.free}
    uncertain = descendants(rv, parameters.__contains__)
    found = [
        variable
        for variable in value_sources(rv.owner.inputs)
        if variable in uncertain
        and is_array(variable)
        and not is_discrete(variable)
        and variable.type.ndim == rv.type.ndim
        and not holds_noise([variable])
    ]
    yield from found[:_MOST_CANDIDATES]


def _given(model: DesignModel, response: Response, eta: Variable) -> Response:
    """The response, with η for an input."""
    placeholder = pt.tensor(dtype=eta.type.dtype, shape=eta.type.shape)
    key = {placeholder: _key(response.name)}
    dag = copy.copy(model.dag)
    dag.keys = dag.keys | key
    dag.graphs = {response.name: substituted(dag.graphs[response.name], {eta: placeholder})}
    general = response.family is None
    return compile_response(dag, {**model.keys, **key}, response.name, (), general)


def _find_predictor(
    model: DesignModel, response: Response, trial: _Trial, variables: Sequence[Array]
) -> Predictor | None:
    """The nearest to the response that is linear in the largest of the variables that it uses."""
    name = response.name
    shape = trial.experiment.shapes[name]
    if response.cell_ndim < len(shape):
        return None
    densities = response.logp(trial.state(trial.z))
    for coordinates in variables:
        moved = response.logp(trial.state(trial.moved(coordinates, 1)))
        if np.array_equal(moved, densities, equal_nan=True):
            continue
        for eta in _candidates(model, response):
            program = model.program([eta])
            [value] = program(trial.state(trial.z))
            if value.shape[:-1] != shape or not trial.is_linear(name, program, coordinates):
                continue
            predictor = Predictor(program, _given(model, response, eta))
            if trial.acts_through(predictor, coordinates) and trial.is_by_cell(predictor):
                return predictor
    return None


def _is_normal(predictor: Predictor, trial: _Trial) -> bool:
    response = predictor.response
    if response.family not in ("normal", "lognormal"):
        return False
    eta = trial.eta(response.name, predictor.program, trial.z)
    eta = eta.reshape(*trial.experiment.shapes[response.name], -1)
    state = trial.state(trial.z)
    mean, sd = response.density(state | {predictor.key: eta})
    _, moved_sd = response.density(state | {predictor.key: eta + 1})
    return np.array_equal(mean, eta) and np.array_equal(sd, moved_sd)


def _with_step(predictor: Predictor, trial: _Trial, is_normal: bool) -> Predictor:
    """The scale of η is 1 / √curvature, at the priors' medians. Differences find it by turns."""
    experiment = trial.experiment
    name = predictor.response.name
    z = np.zeros((experiment.size, 1))
    noise = np.random.default_rng(0).standard_normal((experiment.noise_size, _DRAWS))
    observed = experiment.simulate(experiment.draw(z), trial.conditions, noise)
    state = experiment.state(experiment.draw(z), trial.conditions, tile_draws(observed, 3))
    eta = np.tile(trial.eta(name, predictor.program, z), 3 * _DRAWS)
    sides = np.repeat([-1, 0, 1], _DRAWS)

    scale = 1.0
    for _ in range(4):
        step = _STEP * scale
        behind, here, ahead = np.split(predictor.logp(state, eta + step * sides), 3, axis=1)
        curvature = np.nan_to_num(np.abs(behind - 2 * here + ahead), posinf=0).mean() / step**2
        scale = min(curvature**-0.5, 1000 * scale) if curvature else 1000 * scale
    # Differences of a quadratic are exact, and a long step spares them rounding.
    return replace(predictor, step=scale if is_normal else _STEP * scale)


def _colours(linear: Linear, trials: Sequence[_Trial], coordinates: Array) -> list[Array]:
    """Those of one variable: all of it, or its slices along an axis, or else each element."""
    tables = [coordinates.reshape(1, -1)]
    if coordinates.ndim > 1:
        for axis in np.argsort(coordinates.shape)[::-1]:
            tables.append(np.moveaxis(coordinates, axis, -1).reshape(-1, coordinates.shape[axis]))

    def separates(table: Array, trial: _Trial) -> bool:
        eta = partial(linear.eta, trial.experiment, trial.conditions)
        levels = np.tile(np.arange(table.shape[1]), len(table))
        return label_cells(eta, trial.experiment.size, table.ravel(), levels) is not None

    for table in tables if coordinates.size > 1 else ():
        if all(separates(table, trial) for trial in trials):
            return list(table)
    return list(coordinates.reshape(-1, 1))


def find_linear(
    model: DesignModel, experiment: Experiment, conditions: Sequence[Conditions]
) -> Linear | None:
    """The form that holds under all of `conditions`, with as many effects as it can have."""
    if experiment.responses_feed_others or "opaque" in experiment.kinds:
        return None
    variables = [
        own
        for own in sorted(experiment.coordinates.values(), key=np.size, reverse=True)
        if own.size and len(experiment.smooth_coordinates(own.ravel())) == own.size
    ]
    trials = [_Trial.at(experiment, each) for each in conditions]
    predictors = []
    for response in experiment.responses:
        found = _find_predictor(model, response, trials[0], [own.ravel() for own in variables])
        if found is None:
            return None
        predictors.append(found)

    def are_effects(coordinates: Array) -> bool:
        return all(
            trial.is_linear(predictor.response.name, predictor.program, coordinates)
            and trial.acts_through(predictor, coordinates)
            for trial in trials
            for predictor in predictors
        )

    # In a product such as σ u, either factor could be the effect. The larger one comes first.
    effects: list[Array] = []
    for own in variables:
        if are_effects(np.concatenate([each.ravel() for each in (*effects, own)])):
            effects.append(own)
    if not effects:
        return None

    is_normal = all(_is_normal(each, trial) for each in predictors for trial in trials)
    predictors = [_with_step(each, trials[0], is_normal) for each in predictors]
    linear = Linear(predictors, colours=(), is_normal=is_normal)
    colours = [colour for own in effects for colour in _colours(linear, trials, own)]
    return replace(linear, colours=colours)
