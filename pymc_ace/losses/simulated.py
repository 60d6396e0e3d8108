"""What the estimators that simulate responses have in common."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.losses.base import Surface
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.program import Values

_FEW_OUTCOMES = 6


@dataclass(frozen=True)
class Report:
    """Each simulated experiment's loss, and two diagnostics of its inner weights.

    The parameters that generated an experiment count among its inner draws. Their `share` of the
    weight is on average one over the effective sample size. `gap` is what leaving them out would
    add to the estimated gain; on average, the two estimates enclose the true gain.
    """

    losses: Array
    share: Array
    gap: Array


@dataclass(frozen=True)
class InnerDraws:
    """`average` turns features of the draws (features, count) into posterior means."""

    values: Values
    count: int
    average: Callable[[Array], Array]


class SimulatedSurface(Surface):
    """Simulated experiments: their true `parameters` and the `noise` of their responses."""

    experiment: Experiment
    parameters: Values
    noise: Array

    @abstractmethod
    def report(self, design: Design) -> Report: ...

    @abstractmethod
    def posterior(self, design: Design) -> InnerDraws:
        """Weighted draws for each experiment, without the parameters that generated it."""

    def losses(self, design: Design) -> Array:
        return self.report(design).losses


def follows_the_design(experiment: Experiment) -> bool:
    """Whether a derivative may move the simulated responses along with the design.

    Otherwise they are held, and reweighted by their score, which suits responses that jump.
    """
    few = experiment.supports is not None and min(experiment.supports) <= _FEW_OUTCOMES
    regular = all(
        (r.is_plain or r.family == "multinomial" or _is_multivariate_normal(experiment, r.name))
        and r.family not in ("bernoulli", "categorical")
        for r in experiment.responses
    )
    return regular and experiment.has_common_noise and not few


def _is_multivariate_normal(experiment: Experiment, name: str) -> bool:
    requests = experiment.requests[name]
    response = next(r for r in experiment.responses if r.name == name)
    multivariate = response.cell_ndim < len(experiment.shapes[name])
    return multivariate and all(request.kind == "smooth" for request in requests)


def derivative_step(experiment: Experiment) -> float:
    """Counts move in whole numbers, which a small step would miss."""
    counts = any(response.is_discrete for response in experiment.responses)
    return 0.01 if counts and follows_the_design(experiment) else 1e-6


def gap_from_share(share: Array, inner: int) -> Array:
    return -np.log1p(-np.minimum(share, 1 - 1e-9)) - np.log1p(1 / inner)
