"""A loss l that the user writes (equation 1 of Woods et al.).

    loss(ξ) = E[ l(ξ, y, ψ) ]

The mean is over parameters ψ from the prior and responses y under the design ξ.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_ace.arrays import Array, Design
from pymc_ace.graph.draws import Values
from pymc_ace.inference.importance import Importance
from pymc_ace.losses.base import Loss, ModelLoss
from pymc_ace.losses.monte_carlo import MonteCarloLoss
from pymc_ace.losses.variables import Reader, Variables
from pymc_ace.model.binding import Binding
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.scoring.scorer import Scorer
from pymc_ace.scoring.scores import Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.data import DataSets
from pymc_ace.simulation.simulate import Simulated, Simulation

Quantity = Callable[[Mapping[str, Array]], Any] | str

_SHAPE_SECONDS = 1.5e-8  # for one inner draw


class Draws(Variables):
    """Simulated experiments. ``draws[name]`` is a variable, with one row for each experiment.

    The `f` of its methods takes the parameters by name, with one row for each draw, and returns one
    row for each draw. A name stands for that variable.
    """

    def __init__(
        self, reader: Reader, state: Values, count: int, posterior: Callable[[], Posteriors]
    ) -> None:
        super().__init__(reader, state, count)
        self._posterior = posterior
        self._reads_shapes = False

    def _features(self, f: Quantity) -> tuple[Array, tuple[int, ...]]:
        """(features, inner draws), and the shape of an answer."""
        inner = self._posterior()
        parameters = Variables(self._reader, inner.state, inner.count)
        values = np.asarray(parameters[f] if isinstance(f, str) else f(parameters), dtype=float)
        if values.shape[:1] != (inner.count,):
            raise ValueError(
                f"A function of the parameters in ace.Custom must return one row for each of the "
                f"{inner.count} draws, but returned shape {values.shape}."
            )
        return values.reshape(inner.count, -1).T, (self._count, *values.shape[1:])

    def posterior_mean(self, f: Quantity) -> Array:
        """E[f(parameters) | y] for each experiment."""
        features, shape = self._features(f)
        return self._posterior().average(features).reshape(shape)

    def posterior_sd(self, f: Quantity) -> Array:
        """The standard deviation of f(parameters) given y, for each experiment."""
        self._reads_shapes = True
        features, shape = self._features(f)
        return np.sqrt(self._posterior().variances(features)[0]).reshape(shape)

    def posterior_quantile(self, f: Quantity, q: ArrayLike) -> Array:
        """The `q` quantile of f(parameters) given y. Several `q` come first, as in NumPy."""
        levels = np.asarray(q, dtype=float)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"`q` in posterior_quantile must lie between 0 and 1; got {q!r}.")
        self._reads_shapes = True
        features, shape = self._features(f)
        found = np.array([self._posterior().quantiles(row, levels.ravel()) for row in features])
        return found.T.reshape(*levels.shape, *shape)


@dataclass(frozen=True)
class _UserScorer(Scorer):
    fn: Callable[..., Any]
    reader: Reader
    reads_shapes: bool = False  # of the posteriors, and not just their means

    @property
    def shape_seconds(self) -> float:
        return _SHAPE_SECONDS if self.reads_shapes else 0.0

    def score(self, simulated: Simulated, infer: Callable[[], Posteriors]) -> Scores:
        draws = self._draws(simulated, infer)
        return Scores.without_weights(self._losses(simulated, draws))

    def tried_on(self, simulated: Simulated, posteriors: Posteriors) -> "_UserScorer":
        """The same, having seen what the function asks of the posteriors."""
        draws = self._draws(simulated, lambda: posteriors)
        self._losses(simulated, draws)
        return replace(self, reads_shapes=draws._reads_shapes)

    def _draws(self, simulated: Simulated, infer: Callable[[], Posteriors]) -> Draws:
        data = simulated.data
        return Draws(self.reader, data.state(simulated.parameters), len(data), infer)

    def _losses(self, simulated: Simulated, draws: Draws) -> Array:
        count = len(simulated.data)
        design = {name: values.copy() for name, values in simulated.design.items()}
        losses = np.asarray(self.fn(design, draws), dtype=float)
        if losses.shape != (count,):
            raise ValueError(
                f"The function in ace.Custom must return one loss for each of the "
                f"{count} simulated experiments, but returned shape {losses.shape}."
            )
        return losses


@dataclass(frozen=True)
class Custom(Loss):
    """The mean of your own loss over simulated experiments.

    Parameters
    ----------
    fn
        ``fn(design, draws)`` returns one loss for each simulated experiment. ``draws[name]`` is a
        simulated variable, with the experiments on its first axis. ``draws.posterior_mean(f)`` is
        E[f(parameters) | y] for each experiment, and there are ``draws.posterior_sd(f)`` and
        ``draws.posterior_quantile(f, q)`` too.

    Examples
    --------
    >>> def wrong_model(design, draws):
    ...     chosen = draws.posterior_mean(lambda p: p["curved"]) > 0.5
    ...     return chosen != draws["curved"]
    >>> loss = Custom(wrong_model)
    """

    fn: Callable[[Design, Draws], Any]

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"ace.Custom takes a function fn(design, draws), got {self.fn!r}.")

    def _function_values(
        self, binding: Binding, design: Design, state: Values, draws: int
    ) -> Array:
        # Any fixed weights will do for a posterior. These favour each experiment's own truth.
        weights = (np.eye(draws) + 1 / draws) / 2
        experiment = binding.built[0]
        data = DataSets(
            experiment=experiment,
            conditions=experiment.conditions(design),
            responses={},
            unknown=np.arange(experiment.size),
            known=np.zeros((experiment.size, draws)),
        )
        posteriors = Posteriors(
            data=data,
            parameters=state,
            inner=draws,
            is_shared=True,
            weights=lambda: iter([weights]),
        )
        reader = Reader.of(binding, experiment)
        return np.asarray(self.fn(design, Draws(reader, state, draws, lambda: posteriors)), float)

    def _bind(self, binding: Binding) -> ModelLoss:
        experiment = binding.experiment()
        term = Term.whole(experiment)
        simulated = Simulation.from_prior(experiment, 16, seed=0).run(
            binding.examples[0], term.free
        )
        posteriors = Importance.from_prior(term, inner=8).infer(simulated.data, seed=1)
        scorer = _UserScorer(self.fn, Reader.of(binding, experiment)).tried_on(
            simulated, posteriors
        )
        terms = [replace(term, scorer=scorer)]
        return MonteCarloLoss(name="custom loss", experiment=experiment, terms=terms)
