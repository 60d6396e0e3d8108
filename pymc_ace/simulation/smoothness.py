"""Whether simulated responses move smoothly with the design, which decides how to differentiate."""

from pymc_ace.expected_loss import SMALL_STEP
from pymc_ace.model.experiment import Experiment

FEW_OUTCOMES = 6  # of a response; so few can be summed over, and move only in large jumps

_STEP_FOR_COUNTS = 0.01  # counts move in whole numbers, which a small step would miss


def follows_the_design(experiment: Experiment) -> bool:
    """Whether a derivative may move the simulated responses along with the design.

    That is the pathwise gradient. Otherwise they are held and reweighted by their score, which
    suits responses that jump.
    """
    if experiment.supports is not None and min(experiment.supports) <= FEW_OUTCOMES:
        return False
    for response in experiment.responses:
        if response.family in ("bernoulli", "categorical"):
            return False
        is_usual = response.is_plain or response.family == "multinomial"
        if not (is_usual or _is_multivariate_normal(experiment, response.name)):
            return False
    return experiment.has_common_noise


def _is_multivariate_normal(experiment: Experiment, name: str) -> bool:
    response = next(response for response in experiment.responses if response.name == name)
    is_multivariate = response.cell_ndim < len(experiment.shapes[name])
    return is_multivariate and all(each.kind == "smooth" for each in experiment.requests[name])


def _has_counts(experiment: Experiment) -> bool:
    return any(response.is_discrete for response in experiment.responses)


def moves_smoothly(experiment: Experiment) -> bool:
    """Whether the simulated responses have a derivative along the design."""
    return follows_the_design(experiment) and not _has_counts(experiment)


def derivative_step(experiment: Experiment) -> float:
    """As a fraction of a design coordinate's range."""
    if _has_counts(experiment) and follows_the_design(experiment):
        return _STEP_FOR_COUNTS
    return SMALL_STEP
