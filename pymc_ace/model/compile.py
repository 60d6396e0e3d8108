"""The way in: from a model with known design inputs to its samplers and log-densities.

1. Say which variables are drawn before the design is known, which in each run, and which are seen.
2. Build the prior, and a sampler or a density for each of the rest.
3. Check them against PyMC, and against the package that built the model.
4. Look for what saves work: independent runs, groups of random effects, and linear ones.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.agreement import CHECKED_CALLS, checking, is_checking
from pymc_ace.graph.quantiles import SHAPE_PARAMETERS
from pymc_ace.graph.random_rules import standard_name
from pymc_ace.model.blueprint import Blueprint
from pymc_ace.model.checks import package_check
from pymc_ace.model.checks.response_check import checked_experiment
from pymc_ace.model.design_model import MOST_EFFECTS_IN_ALL, MOST_UNKNOWNS, DesignModel
from pymc_ace.model.experiment import WORTH_COUNTING, Conditions, Experiment
from pymc_ace.model.priors.prior import Prior
from pymc_ace.model.priors.transforms import may_restrict, refuse_restricted, restriction_error
from pymc_ace.model.structure.groups import MOST_POPULATION, find_groups
from pymc_ace.model.structure.independence import refuse_correlated_runs, with_independent_runs
from pymc_ace.model.structure.linear import Linear, find_linear

_DESIGNS_FOR_GROUPS = 3  # at one design, a setting of zero could hide an effect's reach
_MANY_UNKNOWNS = 20  # from which it pays to look for linear ones, even without groups


@dataclass(frozen=True)
class Request:
    """How a loss wants the model's variables treated, where that is not as declared.

    Attributes
    ----------
    first
        For each parameter, the elements that a fitted distribution draws before the others.
    also_observed
        Free variables that count as responses.
    with_responses
        Whether the model's own responses are seen too.
    point
        Parameters that are held at a value.
    integrated
        Random effects, which are drawn afresh and with the per-run variables make up the groups.
        If None, the groups are looked for among all the variables.
    has_truth
        The data come from a truth. Priors are then often vague, and posteriors curved, so even a
        small model is worth searching for linear parameters.
    """

    first: Mapping[str, Array] = field(default_factory=dict)
    also_observed: Collection[str] = ()
    with_responses: bool = True
    point: Design = field(default_factory=dict)
    integrated: Collection[str] | None = None
    has_truth: bool = False


@dataclass(frozen=True)
class _Roles:
    """`steps` are worked out after the prior, in order. Those `observed` are responses."""

    steps: list[str]
    observed: set[str]
    outside_prior: set[str]


@dataclass
class Compiler:
    """Builds experiments at the `base` conditions, and tries them at the designs `examples`.

    What it finds out for one experiment is kept for the next.
    """

    model: DesignModel
    data: Design
    base: Conditions
    examples: Sequence[Design]
    searching: bool
    _is_checked: bool = False
    _keeps_precision: bool = True
    _has_independent_runs: dict[tuple[str, ...], bool] = field(default_factory=dict)

    def __call__(self, request: Request) -> Experiment:
        roles = self._roles(request)
        experiment = self._built(request, roles)
        if experiment.size > MOST_EFFECTS_IN_ALL:
            raise self._size_error(experiment, f"{MOST_EFFECTS_IN_ALL:,}")
        if not experiment.has_likelihood:  # so there is nothing to check it against, or to speed up
            return experiment
        experiment = self._checked(experiment, request, roles)
        experiment = self._with_independent_runs(experiment, (*roles.steps, *request.also_observed))
        experiment = self._with_groups(experiment, request)
        if request.also_observed or request.point or request.integrated is not None:
            self._refuse_too_many_jointly(experiment)
            return experiment
        linear = self._linear(experiment, request)
        return replace(experiment, linear=linear, blueprint=Blueprint(self.model))

    def _roles(self, request: Request) -> _Roles:
        model = self.model
        dag = model.dag
        observed = set(request.also_observed)
        if request.with_responses:
            observed.update(model.responses)
        # What is drawn from a variable that has left the prior must leave it too.
        removed = {*request.also_observed, *(request.integrated or ())}
        downstream = [
            name
            for name in model.parameters
            if name not in request.also_observed and {name, *dag.sources([name])} & removed
        ]
        self._refuse_restricted(request.also_observed, downstream)
        drawn = {*downstream, *model.latents}
        if not request.with_responses:
            drawn &= dag.sources(request.also_observed)
        steps = [name for name in dag.order if name in observed | drawn]
        return _Roles(steps, observed, outside_prior={*request.also_observed, *downstream})

    def _refuse_restricted(self, observed: Collection[str], drawn: Collection[str]) -> None:
        """Outside the prior, nothing would keep a variable within its transform's range."""
        model = self.model
        for name in observed:
            refuse_restricted(model.dag, name)
        for name in drawn:
            if not may_restrict(model.dag, name):
                continue
            if model.posterior is not None or name in model.prior(self.data).restricted:
                raise restriction_error(name)

    def _on(self, prior: Prior, roles: _Roles) -> Experiment:
        model = self.model
        steps = [
            model.response(name) if name in roles.observed else model.sampler(name)
            for name in roles.steps
        ]
        sources = model.dag.sources(roles.steps)
        return Experiment(
            prior,
            steps,
            model.runs,
            self.base,
            model.design_names,
            responses_feed_others=not sources.isdisjoint(roles.observed),
            n_slow=sum(math.prod(model.dag.shapes[n]) for n in model.dag.free if self._is_slow(n)),
            unused=sorted(set(model.dag.data) - sources),
        )

    def _is_slow(self, name: str) -> bool:
        """Whether it is drawn from its own prior, with a shape that is itself unknown."""
        model = self.model
        if model.posterior is not None and name in model.parameters:
            return False
        node = model.dag.graphs[name].owner
        n_shapes = SHAPE_PARAMETERS.get(standard_name(node.op), 0)
        return not model.dag.parents(node.inputs[2 : 2 + n_shapes]) <= set(model.dag.data)

    def _built(self, request: Request, roles: _Roles) -> Experiment:
        def group_of_each_coordinate(prior: Prior) -> Array | None:
            with checking(False):
                groups = find_groups(self._on(prior, roles), self.examples[:_DESIGNS_FOR_GROUPS])
            return groups.labels(len(prior.kinds)) if groups else None

        is_whole_prior = not (request.point or request.also_observed or request.integrated)
        try:
            prior = self.model.prior(
                self.data,
                first=request.first,
                without=roles.outside_prior,
                point=request.point,
                grouping=group_of_each_coordinate if is_whole_prior else None,
            )
            return self._on(prior, roles)
        except NotImplementedError as error:
            raise UnsupportedModelError(
                f"One of {quoted(roles.steps)} has no sampler. Give its pm.CustomDist `random=` or "
                "`dist=`."
            ) from error
        except IndexError as error:
            raise ValueError(
                f"An index in {quoted(sorted(self.model.inputs.indices))} does not fit what it "
                f"indexes ({error}). Use only the groups or categories that the model has."
            ) from error

    def _checked(self, experiment: Experiment, request: Request, roles: _Roles) -> Experiment:
        if self._is_checked or request.also_observed or not is_checking():
            if self._keeps_precision:
                return experiment
            return replace(experiment, keeps_precision=False)

        model = self.model
        prior = experiment.prior
        self._is_checked = True
        checked = checked_experiment(
            model, lambda: self._on(prior, roles), self.examples[:CHECKED_CALLS]
        )
        self._keeps_precision = checked.keeps_precision
        if model.dag.check_new_runs and request.with_responses:
            model.dag.check_new_runs(self._new_runs(checked))
        if model.posterior is not None:
            refuse_correlated_runs(checked, self.examples[0], model.new_runs.conditioned)
        return checked

    def _new_runs(self, experiment: Experiment) -> package_check.NewRuns:
        model = self.model
        dag = model.dag
        conditions = experiment.conditions(self.examples[0])
        parameters, observed = experiment.probe(conditions, package_check.DRAWS)
        state = experiment.state(parameters, conditions, observed)

        def for_each_draw(values: Array) -> Array:
            return np.broadcast_to(values, (*values.shape[:-1], package_check.DRAWS))

        def deterministic(name: str) -> Array:
            return for_each_draw(model.program([dag.graphs[name]])(state)[0])

        def log_likelihood(name: str) -> Array:
            return for_each_draw(model.response(name, general=True).logp(state))

        return package_check.NewRuns(
            n_runs=experiment.n_runs,
            data={name: state[name][..., 0] for name in dag.data},
            given=[*self.examples[0], *self.data],
            dates=model.inputs.new_dates(experiment.n_runs),
            parameters={name: for_each_draw(state[name]) for name in dag.free if name in state},
            responses={name: state[name] for name in model.responses},
            deterministic=deterministic,
            log_likelihood=log_likelihood,
        )

    def _has_replicates_to_pool(self, experiment: Experiment) -> bool:
        if experiment.n_runs < WORTH_COUNTING or not self.model.runs.resizable:
            return False
        return replace(experiment, by_run=True).replicates(self.base) is not None

    def _with_independent_runs(self, experiment: Experiment, key: tuple[str, ...]) -> Experiment:
        """The trial takes time, so it is made only where the answer can save some."""
        if not (self.searching or self._has_replicates_to_pool(experiment)):
            return experiment
        known = self._has_independent_runs
        if key not in known:
            known[key] = with_independent_runs(experiment, self.examples).by_run
        return replace(experiment, by_run=True) if known[key] else experiment

    def _with_groups(self, experiment: Experiment, request: Request) -> Experiment:
        among = None
        if request.integrated is not None:
            among = [step.name for step in experiment.latents]
        if among == [] or experiment.own_draws:
            return experiment
        with checking(False):
            groups = find_groups(experiment, self.examples[:_DESIGNS_FOR_GROUPS], among)
            if groups and self.model.inputs.indices.isdisjoint(self.model.design_names):
                groups = groups.settled(experiment, self.examples)
        return replace(experiment, groups=groups) if groups else experiment

    def _linear(self, experiment: Experiment, request: Request) -> Linear | None:
        is_large = experiment.groups or experiment.size >= _MANY_UNKNOWNS
        if experiment.own_draws or not (is_large or request.has_truth):
            return None
        designs = self.examples[:_DESIGNS_FOR_GROUPS]
        with checking(False):
            return find_linear(self.model, experiment, list(map(experiment.conditions, designs)))

    def _refuse_too_many_jointly(self, experiment: Experiment) -> None:
        """Any other experiment is refused only if no method of inference applies to it."""
        groups = experiment.groups
        falls_apart = groups and groups.is_smooth and 0 < len(groups.population) <= MOST_POPULATION
        if experiment.size > MOST_UNKNOWNS and not falls_apart:
            limit = (
                f"{MOST_UNKNOWNS:,}, unless all but {MOST_POPULATION} fall into independent groups"
            )
            raise self._size_error(experiment, limit)

    def _size_error(self, experiment: Experiment, limit: str) -> ValueError:
        latents = self.model.latents
        counted = f", with its per-run variables {quoted(latents)}" if latents else ""
        return ValueError(
            f"The experiment has {experiment.size:,} unknowns{counted}; the limit is {limit}. Use "
            "fewer runs, or drop the parameters that the new runs do not involve."
        )
