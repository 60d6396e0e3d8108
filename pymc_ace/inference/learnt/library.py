"""Simulations from the prior at one design, and posteriors made of the nearest of them.

    zⱼ′ = m(y) + ( zⱼ − m(yⱼ) ) s(y) / s(yⱼ)

m and s are regressions for the mean and the standard deviation of the parameters' base normals z.
The neighbours j are those whose m and s are nearest to the data's, and keep the posterior's shape
(Blum and François 2010). Discrete parameters are not moved; their draws are reweighted.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_ace.arrays import Array, flatten, label_rows
from pymc_ace.graph.draws import Values
from pymc_ace.inference.learnt.regression import Network, Ridge
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.simulation.simulate import Simulation

_HELD_OUT = 0.2  # of each part of the simulations
_MOST_CLASSES = 32  # combinations of the discrete parameters' values
_LEAST_CHANCE = 0.003  # of a class, which caps the ratios that reweight the draws
_CLASS_DISTANCE = 3.0  # of a class's chance from 0 to 1, against a prior standard deviation
_STEPS_FOR_SPREAD = 0.4  # of those for the mean
_LEAST_ROOT_RATIO = 0.2  # of √s to its usual value, as a network may predict one of 0 or less


def seen(experiment: Experiment, conditions: Conditions, responses: Values) -> Array:
    """(data sets, columns). The order statistics of a setting's replicates are columns too."""
    columns = []
    for response in experiment.responses:
        y = response.summary(responses)[0] if response.summary else responses[response.name]
        columns.append(flatten(y))
        if y.shape[:-1] == (conditions.n_runs,):
            _, setting = label_rows(experiment.run_table(conditions, experiment.unused))
            repeated = np.flatnonzero(np.bincount(setting) > 1)
            columns += [np.sort(y[setting == own], axis=0) for own in repeated]
    return np.vstack(columns).T.astype(float)


class Simulations(NamedTuple):
    """Each has a row for each simulation."""

    z: Array
    discrete: Array  # the values of the discrete parameters
    data: Array
    held_out: Array

    @classmethod
    def run(
        cls, experiment: Experiment, conditions: Conditions, count: int, seed: int
    ) -> "Simulations":
        simulation = Simulation.from_prior(experiment, count, seed)
        prior = experiment.prior
        stepped = (
            flatten(simulation.parameters[name], count)
            for name, own in prior.coordinates.items()
            if len(experiment.smooth_coordinates(own)) < len(own)
        )
        return cls(
            z=simulation.truth[: len(prior.kinds)].T,
            discrete=np.vstack([np.zeros((0, count)), *stepped]).T,
            data=seen(experiment, conditions, simulation.responses(conditions)),
            held_out=np.arange(count) < _HELD_OUT * count,
        )

    @classmethod
    def joined(cls, parts: Sequence["Simulations"]) -> "Simulations":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Prediction:
    """For each data set, m and s of the smooth coordinates, and each class's chance."""

    mean: Array
    sd: Array
    chances: Array

    @property
    def summary(self) -> Array:
        parts = [self.mean, np.log(self.sd), _CLASS_DISTANCE * self.chances]
        return np.hstack(parts).astype(np.float32)


class Library:
    """With no `steps` of training for the networks, m is a ridge regression and s is constant."""

    def __init__(self, experiment: Experiment, simulations: Simulations, steps: int) -> None:
        self.simulations = simulations
        self.smooth = experiment.smooth_coordinates(np.arange(simulations.z.shape[1]))
        _, self._classes = label_rows(simulations.discrete)
        if self._classes.max() >= _MOST_CLASSES:  # so many are much like a continuous parameter
            self.smooth = np.arange(simulations.z.shape[1])
            self._classes[:] = 0
        indicators = np.eye(self._classes.max() + 1)[self._classes]
        targets = np.hstack([simulations.z[:, self.smooth], indicators])
        held_out = simulations.held_out
        size = len(self.smooth)

        self._ridge = Ridge(simulations.data[~held_out], targets[~held_out])
        residuals = targets - self._ridge(simulations.data)
        residuals[~held_out] = targets[~held_out] - self._ridge.left_out
        by_ridge = residuals[:, :size].copy()
        self._networks = None
        if steps:
            inputs = self._ridge.inputs(simulations.data)
            of_mean = Network(inputs, residuals, held_out, steps)
            residuals -= of_mean(inputs)
            # The root of a residual's size is nearly normal, and so easier to learn than its log.
            roots = np.sqrt(np.abs(residuals) / (residuals.std(0) + 1e-12))
            self._mean_root = roots.mean(0)
            spread_steps = int(_STEPS_FOR_SPREAD * steps)
            of_spread = Network(inputs, roots - self._mean_root, held_out, spread_steps)
            self._networks = of_mean, of_spread
        self._sd = residuals[held_out, :size].std(0) + 1e-12

        self._own = self.predict(simulations.data)
        self._summaries = self._own.summary
        # A network is closer to what it has seen. Ratios to the ridge's errors show by how much.
        on_new, on_seen = (
            residuals[rows, :size].std(0) / (by_ridge[rows].std(0) + 1e-300)
            for rows in (held_out, ~held_out)
        )
        self._standard = residuals[:, :size] / self._own.sd
        self._standard[~held_out] *= np.maximum(on_new / (on_seen + 1e-300), 1)

    def predict(self, data: Array) -> Prediction:
        size = len(self.smooth)
        means = self._ridge(data)
        sd = np.tile(self._sd, (len(data), 1))
        if self._networks:
            of_mean, of_spread = self._networks
            inputs = self._ridge.inputs(data)
            means += of_mean(inputs)
            root_ratio = 1 + of_spread(inputs) / (self._mean_root + 1e-12)
            sd *= np.maximum(root_ratio[:, :size], _LEAST_ROOT_RATIO) ** 2
        return Prediction(means[:, :size], sd, np.clip(means[:, size:], _LEAST_CHANCE, 1))

    def errors(self, others: Simulations) -> Array:
        """(smooth coordinates + 1,): each log root mean squared error, and the classes' loss.

        That loss is Gini's impurity, 1 − Σ chance². `others` must have been held out of this fit.
        """
        predicted = self.predict(others.data)
        squares = np.square(others.z[:, self.smooth] - predicted.mean).mean(0)
        purity = np.square(predicted.chances / predicted.chances.sum(1, keepdims=True)).sum(1)
        return np.r_[np.log(squares + 1e-300) / 2, 1 - purity.mean()]

    def draws(self, data: Array, count: int) -> tuple[Array, Array]:
        """z (data sets, count, coordinates), and their log weights (data sets, count)."""
        predicted = self.predict(data)
        own = self._summaries
        # Squared distances, less the data's own squared length, which changes no order.
        distances = np.square(own).sum(1) - 2 * predicted.summary @ own.T
        # In the order of the simulations, so that the even and the odd ones are alike.
        nearest = np.sort(np.argpartition(distances, count - 1, axis=1)[:, :count], axis=1)

        z = self.simulations.z[nearest]
        z[..., self.smooth] = (
            predicted.mean[:, None] + predicted.sd[:, None] * self._standard[nearest]
        )
        classes = self._classes[nearest]
        here = np.take_along_axis(predicted.chances, classes, axis=1)
        return z, np.log(here / self._own.chances[nearest, classes])
