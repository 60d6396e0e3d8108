"""The self-information loss."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.estimators.scorers import ClassInformation
from pymc_ace.estimators.simulated import Term
from pymc_ace.losses.base import Loss, ModelLoss, as_names
from pymc_ace.losses.derived import derived_information
from pymc_ace.losses.monte_carlo import MonteCarloLoss
from pymc_ace.model.binding import Binding
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.fisher.information import differences, nudged
from pymc_ace.model.priors.transforms import may_restrict

_MOST_CLASSES = 32
_TRIAL_DRAWS = 512


@dataclass(frozen=True)
class SIL(Loss):
    """Expected self-information loss: minus the expected information gain, in nats.

    Parameters
    ----------
    var_names
        The variables to learn about; by default all. The others, and always those that are drawn
        afresh in each run, are integrated out. A Deterministic may be named if it is discrete, or
        is a one-to-one function of some of the parameters, or has up to three continuous elements.

    Examples
    --------
    >>> loss = SIL(var_names=["slope"])
    """

    var_names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "var_names", as_names(self.var_names))

    def _bind(self, binding: Binding) -> ModelLoss:
        terms = _terms(binding, self.var_names or binding.model.parameters, bool(self.var_names))
        if isinstance(terms, ModelLoss):
            return terms
        return MonteCarloLoss(
            name="SIL",
            unit="nats",
            is_logarithmic=True,
            experiment=terms[0].experiment,
            terms=terms,
        )


def _terms(binding: Binding, names: Sequence[str], chosen: bool) -> list[Term] | ModelLoss:
    """By the chain rule, the gain about some variables is the whole gain less that given them."""
    dag, model = binding.dag, binding.model
    binding.parameter_graphs(names)
    is_fitted = model.posterior is not None or any(may_restrict(dag, n) for n in model.parameters)
    reorders = chosen and is_fitted
    experiment = binding.experiment(first=binding.elements_used(names) if reorders else None)
    if chosen and all(map(dag.is_discrete, names)):
        classes = ClassInformation.of(binding.named(names), experiment.prior)
        if len(classes.prior) <= _MOST_CLASSES:
            return [Term.whole(experiment, classes)]

    declared = set(names) <= set(model.parameters)
    # In a fitted distribution the named variables come first, whatever their parents are.
    drawn_from_parents = set(names).difference(experiment.prior.restricted)
    parents = dag.parents(dag.graphs[name] for name in drawn_from_parents)
    closed = parents - set(dag.data) <= set(names)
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
        jacobian = _jacobian(binding, experiment, names)
        if (behind := _rows_behind(binding, experiment, names, jacobian)) is None:
            return derived_information(binding, experiment, names, jacobian)
        rows = behind
    rest = np.setdiff1d(np.arange(experiment.size), rows)
    return [Term.whole(experiment), *([Term(experiment, rest, sign=-1.0)] if len(rest) else [])]


def _trial_noise(experiment: Experiment) -> Array:
    size = len(experiment.prior.kinds)
    count = int(np.clip(2**25 // size**2, 32, _TRIAL_DRAWS))  # each row is nudged in every draw
    return sobol.normals(size, count, np.random.default_rng(0))


def _jacobian(binding: Binding, experiment: Experiment, names: Sequence[str]) -> Array:
    """(draws, elements, rows of the noise)"""
    quantities, prior, z = binding.named(names), experiment.prior, _trial_noise(experiment)
    moved = quantities(prior(nudged(z, np.arange(len(z)))), z.size)
    return differences(quantities(prior(z), z.shape[1]), moved, len(z)).T


def _rows_behind(
    binding: Binding, experiment: Experiment, names: Sequence[str], jacobian: Array
) -> Array | None:
    """The rows of the noise of which the named variables are a one-to-one function, if any."""
    quantities, prior, z = binding.named(names), experiment.prior, _trial_noise(experiment)
    rows, count = np.flatnonzero((jacobian != 0).any((0, 1))), z.shape[1]
    if len(rows) != jacobian.shape[1] or "opaque" in prior.kinds:
        return None
    # The map must keep its orientation, and no other row may matter, even in steps.
    signs = np.linalg.slogdet(jacobian[..., rows])[0]
    shuffled = z[:, ::-1].copy()
    shuffled[rows] = z[rows]
    same = np.allclose(quantities(prior(shuffled), count), quantities(prior(z), count))
    return rows if abs(signs.sum()) == count and same else None
