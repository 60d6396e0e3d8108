"""Refuse a response whose range moves with the parameters.

The score then has no mean of zero, and the inverse Fisher information is no asymptotic covariance.
"""

from collections.abc import Sequence

import numpy as np

from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.nodes import Variable, is_a, value_sources
from pymc_ace.model.binding import Binding
from pymc_ace.model.checks.support_check import moving_support
from pymc_ace.model.experiment import Experiment

_DRAWS = 2048  # among which to look for a response that another draw rules out


def _support_bounds(rv: Variable) -> list[Variable]:
    """The arguments of a distribution, and of those it is made from, that bound its values."""
    bounds = []
    for variable in value_sources([rv]):
        node = variable.owner
        if node and is_a(node.op, "TruncatedRV", "TruncatedNormalRV", "CensoredRV", "UniformRV"):
            bounds += node.inputs[-2:]
        elif node and is_a(node.op, "ParetoRV", "WaldRV"):
            bounds.append(node.inputs[-1])
        elif node and is_a(node.op, "TriangularRV"):
            bounds += [node.inputs[-3], node.inputs[-1]]
    return bounds


def _range_error(response: str, names: Sequence[str]) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"The range of {response!r} moves with {quoted(names)}, so the Fisher information does not "
        "describe what the data tell. Use the SIL or SEL loss."
    )


def check_declared_range(binding: Binding, names: Sequence[str]) -> None:
    """No bound of a response's distribution may depend on the parameters `names`."""
    dag = binding.dag
    for response in binding.model.responses:
        bounds = _support_bounds(dag.graphs[response])
        if moving := dag.parents(bounds).intersection(names):
            raise _range_error(response, sorted(moving))


def check_range_by_trial(
    binding: Binding, names: Sequence[str], experiment: Experiment, unheld: Experiment | None
) -> None:
    """A custom density does not declare its range, so it is tried at many draws.

    They come from `unheld`, which holds no parameter at a point, if its prior is proper.
    """
    draws = (unheld or experiment).prior.sample(_DRAWS)
    if unheld is None:  # they are all at the point, so move them by about a tenth
        jitter = np.exp(0.1 * np.random.default_rng(0).standard_normal(_DRAWS))
        draws |= {name: draws[name] * jitter + jitter - 1 for name in names}
    for design in binding.examples[:2]:
        if found := moving_support(experiment, experiment.conditions(design), draws, names):
            response, *moving = found
            raise _range_error(response, moving)
