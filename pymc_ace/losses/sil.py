"""The self-information loss."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.estimators.scorers import ClassInformation
from pymc_ace.estimators.simulated import Term
from pymc_ace.losses.base import Loss, ModelLoss, as_names
from pymc_ace.losses.monte_carlo import MonteCarloLoss
from pymc_ace.model.binding import Binding
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.information import differences, nudged

_MOST_CLASSES = 32


@dataclass(frozen=True)
class SIL(Loss):
    """Expected self-information loss: minus the expected information gain, in nats.

    Parameters
    ----------
    var_names
        The variables to learn about; by default all. The others, and always those that are drawn
        afresh in each run, are integrated out. A Deterministic may be named if it is discrete, or
        is a one-to-one function of some of the parameters, such as ``beta[0]``.

    Examples
    --------
    >>> loss = SIL(var_names=["slope"])
    """

    var_names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "var_names", as_names(self.var_names))

    def _bind(self, binding: Binding) -> ModelLoss:
        terms = _terms(binding, self.var_names or binding.model.parameters, bool(self.var_names))
        return MonteCarloLoss(
            name="SIL",
            unit="nats",
            is_logarithmic=True,
            experiment=terms[0].experiment,
            terms=terms,
        )


def _terms(binding: Binding, names: Sequence[str], chosen: bool) -> list[Term]:
    """By the chain rule, the gain about some variables is the whole gain less that given them."""
    dag, model = binding.dag, binding.model
    binding.parameter_graphs(names)
    reorders = chosen and model.posterior is not None
    experiment = binding.experiment(first=binding.elements_used(names) if reorders else None)
    if chosen and all(map(dag.is_discrete, names)):
        classes = ClassInformation.of(binding.named(names), experiment.prior)
        if len(classes.prior) <= _MOST_CLASSES:
            return [Term.whole(experiment, classes)]

    declared = set(names) <= set(model.parameters)
    closed = dag.sources(names) - set(dag.data) <= set(names)
    opaque = "opaque" in experiment.kinds
    if declared and set(names) == set(model.parameters) and not (opaque and model.latents):
        rows = np.arange(len(experiment.prior.kinds))
    elif declared and (model.posterior is not None or (closed and not opaque)):
        rows = np.concatenate([experiment.prior.rows[name] for name in names])
    elif declared:
        # Treat the variables as observed, which conditions the rest of the hierarchy on them.
        with_responses = binding.experiment(also_observed=names)
        alone = binding.experiment(also_observed=names, with_responses=False)
        terms = [Term.whole(experiment), Term.whole(with_responses, sign=-1.0)]
        return terms if closed else [*terms, Term.whole(alone)]
    else:
        rows = _rows_behind(binding, experiment, names)
    rest = np.setdiff1d(np.arange(experiment.size), rows)
    return [Term.whole(experiment), *([Term(experiment, rest, sign=-1.0)] if len(rest) else [])]


def _rows_behind(binding: Binding, experiment: Experiment, names: Sequence[str]) -> Array:
    """The rows of the noise of which the named variables are a one-to-one function."""
    quantities, prior, count = binding.named(names), experiment.prior, 512
    size = len(prior.kinds)
    z = sobol.normals(size, count, np.random.default_rng(0))
    moved = quantities(prior(nudged(z, np.arange(size))), count * size)
    jacobian = differences(quantities(prior(z), count), moved, size).T
    rows = np.flatnonzero((jacobian != 0).any((0, 1)))
    if len(rows) == jacobian.shape[1] and "opaque" not in prior.kinds:
        # The map must keep its orientation, and no other row may matter, even in steps.
        signs = np.linalg.slogdet(jacobian[..., rows])[0]
        shuffled = z[:, ::-1].copy()
        shuffled[rows] = z[rows]
        same = np.allclose(quantities(prior(shuffled), count), quantities(prior(z), count))
        if abs(signs.sum()) == count and same:
            return rows
    raise UnsupportedModelError(
        f"The information about {quoted(names)} cannot be estimated: SIL takes free variables, "
        "discrete Deterministics, and one-to-one functions of some parameters. Declare the "
        "quantity as a free variable, or use ace.SEL with the same `var_names`."
    )
