"""The self-information loss (equation 2 of Woods et al.).

    SIL(ξ) = E[ log p(ψ) − log p(ψ | y, ξ) ] = E[ log p(y | ξ) − log p(y | ψ, ξ) ] = −I(ψ; y)

The mean is over parameters ψ from the prior and responses y under the design ξ. The second form, by
Bayes' rule, needs the likelihood alone, and is the one that the estimators work out. It is
`SelfInformation` in `scoring/scorer.py`, which a `Term` has unless it is given another scorer, and
`monte_carlo.py` takes its mean. Methods of inference may have quicker, fused forms, such as
`NestedSample.scores` in `inference/nested/fused.py`.

For a part θ of the parameters, with nuisance parameters η, the chain rule gives two such terms:

    I(θ; y) = I(θ, η; y) − I(η; y | θ)
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.losses.base import Loss, ModelLoss, as_names
from pymc_ace.losses.derived import DerivedQuantity
from pymc_ace.losses.monte_carlo import MonteCarloLoss
from pymc_ace.model.binding import Binding
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.priors.transforms import may_restrict
from pymc_ace.scoring.bound import InformationBound
from pymc_ace.scoring.means import ClassInformation
from pymc_ace.scoring.term import Term

_MOST_CLASSES = 32  # of a discrete θ, for each of which a posterior probability is worked out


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
        names = self.var_names or binding.model.parameters
        binding.parameter_graphs(names)  # refuses what changes from design to design
        if flat := set(binding.model.flat) & {*names, *binding.dag.sources(names)}:
            raise UnsupportedModelError(
                f"The prior of {quoted(sorted(flat))} is improper, so any data would gain infinite "
                "information. Give it a proper prior, or use ace.SEL, ace.summary or a rule."
            )
        experiment = self._experiment(binding)
        if not experiment.has_likelihood:
            return _bound(binding, experiment, names)
        if self.var_names and (classes := _few_classes(binding, experiment, names)):
            return _as_loss([Term.whole(experiment, classes)])
        if binding.scenario is not None:
            return _under_truth(binding, experiment, names)
        if set(names) <= set(binding.model.parameters):
            return _as_loss(_terms_for_parameters(binding, experiment, names))
        quantity = DerivedQuantity(binding, experiment, names)
        if (coordinates := quantity.equivalent_coordinates()) is not None:
            return _as_loss(_chain_rule(experiment, coordinates))
        return quantity.information()

    def _experiment(self, binding: Binding) -> Experiment:
        """A fitted distribution must draw θ first, so that η can be drawn given θ."""
        model = binding.model
        is_restricted = any(may_restrict(model.dag, name) for name in model.parameters)
        if self.var_names and (model.posterior is not None or is_restricted):
            return binding.experiment(first=binding.elements_used(self.var_names))
        return binding.experiment()


def _as_loss(terms: list[Term]) -> MonteCarloLoss:
    experiment = terms[0].experiment
    return MonteCarloLoss(
        name="SIL", unit="nats", is_logarithmic=True, experiment=experiment, terms=terms
    )


def _few_classes(
    binding: Binding, experiment: Experiment, names: Sequence[str]
) -> ClassInformation | None:
    """A discrete θ with few values, such as which model is true, needs no chain rule."""
    if not all(map(binding.dag.is_discrete, names)):
        return None
    classes = ClassInformation.of(binding.named(names), experiment.prior)
    return classes if len(classes.prior) <= _MOST_CLASSES else None


def _bound(binding: Binding, experiment: Experiment, names: Sequence[str]) -> ModelLoss:
    """For a model that can only be simulated."""
    discrete = [name for name in names if binding.dag.is_discrete(name)]
    others = [name for name in names if name not in discrete]
    classes = _few_classes(binding, experiment, discrete) if discrete else None
    if discrete and not classes:
        raise UnsupportedModelError(
            f"Without a likelihood, {quoted(discrete)} may take at most {_MOST_CLASSES} values for "
            "SIL. Leave it out of `var_names`, or use ace.SEL."
        )
    continuous = DerivedQuantity(binding, experiment, others).standardised() if others else None
    binding.notes.append(
        "The model has no likelihood, so this SIL is a bound: the experiment teaches at least as "
        "much. It was scored on simulations that the fit had not seen."
    )
    return _as_loss([Term.whole(experiment, InformationBound(continuous, classes))])


def _chain_rule(experiment: Experiment, theta: Array) -> list[Term]:
    """−I(θ, η; y) + I(η; y | θ), where θ is a function of its own base normals and of no others."""
    eta = np.setdiff1d(np.arange(experiment.size), theta)
    if not len(eta):
        return [Term.whole(experiment)]
    return [Term.whole(experiment), Term(experiment, eta, sign=-1.0)]


def _has_parents_in_eta(binding: Binding, experiment: Experiment, names: Sequence[str]) -> bool:
    dag = binding.dag
    # In a fitted distribution θ comes first, whatever its parents are.
    drawn_from_parents = set(names).difference(experiment.prior.restricted)
    parents = dag.parents(dag.graphs[name] for name in drawn_from_parents) - set(dag.data)
    return not parents <= set(names)


def _terms_for_parameters(
    binding: Binding, experiment: Experiment, names: Sequence[str]
) -> list[Term]:
    model = binding.model
    prior = experiment.prior
    has_own_generator = "opaque" in experiment.kinds  # so holding its base normals holds nothing
    if set(names) == set(model.parameters) and not (has_own_generator and model.latents):
        return _chain_rule(experiment, np.arange(len(prior.kinds)))

    has_parents_in_eta = _has_parents_in_eta(binding, experiment, names)
    if model.posterior is not None or not (has_parents_in_eta or has_own_generator):
        return _chain_rule(experiment, np.concatenate([prior.coordinates[name] for name in names]))

    return _as_observation(binding, experiment, names)


def _as_observation(binding: Binding, experiment: Experiment, names: Sequence[str]) -> list[Term]:
    """θ is treated as one more observation: I(η; y | θ) = I(η; y, θ) − I(η; θ)."""
    seeing_both = binding.experiment(also_observed=names)
    terms = [Term.whole(experiment), Term.whole(seeing_both, sign=-1.0)]
    if _has_parents_in_eta(binding, experiment, names):
        seeing_theta = binding.experiment(also_observed=names, with_responses=False)
        terms.append(Term.whole(seeing_theta))
    return terms


def _under_truth(binding: Binding, experiment: Experiment, names: Sequence[str]) -> ModelLoss:
    """A true θ has no base normals to hold, so the chain rule is of no use."""
    model = binding.model
    if set(names) == set(binding.dag.free):
        return _as_loss([Term.whole(experiment)])
    has_densities = model.posterior is None and not experiment.prior.restricted
    if has_densities and set(names) <= set(model.parameters):
        return _as_loss(_as_observation(binding, experiment, names))
    return DerivedQuantity(binding, experiment, names).information()
