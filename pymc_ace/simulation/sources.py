"""Where each variable's true value comes from, and the distribution that those sources make up.

As with `pm.do`, a variable that the truth names is set, and those below it are drawn afresh. The
others come from a pilot's fit, or else from `posterior=`, or else from their priors.
"""

from enum import Enum

import numpy as np

from pymc_ace.arrays import flatten
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.draws import Values
from pymc_ace.graph.program import Program
from pymc_ace.model.binding import Binding
from pymc_ace.model.priors.fitted import draws_as_prior
from pymc_ace.model.priors.posterior import holds, read_posterior
from pymc_ace.model.priors.prior import FittedSampler, Prior
from pymc_ace.model.priors.transforms import (
    may_restrict,
    own_transform,
    transform_programs,
)
from pymc_ace.model.responses.response import density_graphs
from pymc_ace.model.scenario import Scenario
from pymc_ace.model.structure.random_effects import likely_random_effects
from pymc_ace.simulation.settings import sampler_for

_TRIAL_DRAWS = 256  # which show whether the true values are possible
_ROUNDING = 1e-6  # by which a true value may miss a constraint


class Source(Enum):
    TRUTH = "truth"
    PILOT = "pilot"
    POSTERIOR = "posterior"
    PRIOR = "prior"
    AFRESH = "its prior, given the truth"


def _random_effects(binding: Binding) -> set[str]:
    model = binding.model
    likely = likely_random_effects(binding, binding.built[0], model.parameters, wanted=())
    return {*likely, *model.latents, *model.dag.of_new_groups}


def remarks_on_effects(binding: Binding, scenario: Scenario) -> tuple[str, ...]:
    """One number for every group's effect was probably meant for their spread."""
    dag = binding.dag
    remarks = []
    for setting in scenario.settings:
        is_filled = setting.value.owner is None and setting.value.data.size > 1
        if not is_filled or np.ptp(setting.value.data) or not setting.value.data.any():
            continue
        if setting.variable in _random_effects(binding):
            above = dag.sources([setting.through or setting.variable]) - {setting.variable}
            names = quoted(dag.shown(name) for name in dag.free if name in above)
            remarks.append(
                f"`truth` gives every group the same {setting.label!r}, so the groups do not "
                f"differ. To set their spread, name that instead{f': {names}' if names else ''}."
            )
    return tuple(remarks)


def sources_of(binding: Binding, scenario: Scenario) -> dict[str, Source]:
    """For each free variable."""
    model = binding.model
    dag = binding.dag
    has_pilot = scenario.pilot is not None
    is_set = {setting.variable for setting in scenario.settings}
    effects = _random_effects(binding)
    sources: dict[str, Source] = {}
    for name in dag.free:
        above = set() if name in dag.uncentred else dag.sources([name])
        follows = any(sources.get(other) is Source.AFRESH or other in is_set for other in above)
        is_new_group = name in effects and (has_pilot or model.posterior is None)
        if name in scenario.named:
            sources[name] = Source.TRUTH
        elif follows or is_new_group or name in model.latents:
            sources[name] = Source.AFRESH
        elif has_pilot:
            sources[name] = Source.PILOT
        else:
            sources[name] = Source.PRIOR if model.posterior is None else Source.POSTERIOR
    return sources


def _add_fit(prior: Prior, binding: Binding, scenario: Scenario, names: list[str]) -> None:
    """The variables that are picked together, from the draws of a pilot or of `posterior=`."""
    dag = binding.dag
    if scenario.pilot is None:
        draws = read_posterior(binding.model.posterior, names, dag)
    else:
        lacking = [dag.shown(name) for name in names if not holds(scenario.pilot, name)]
        if lacking:
            raise ValueError(
                f"`pilot` has no draws of {quoted(lacking)}. Give values in `truth`, or pass a fit "
                "of this model."
            )
        try:
            draws = read_posterior(scenario.pilot, names, dag)
        except ValueError as error:
            raise ValueError(f"`pilot` does not fit the model. {error}") from None
    prior.add(draws_as_prior(prior.data, draws).samplers[0])


def _add_fitted_priors(prior: Prior, declared: Prior, sources: dict[str, Source]) -> None:
    """Those that are no plain samplers, as a transform restricts them or they have a generator."""
    for sampler in declared.samplers:
        if isinstance(sampler, FittedSampler):
            own = [sources[part.name] for part in sampler.parts]
            if Source.PRIOR in own and Source.AFRESH not in own:
                prior.add(sampler)


def true_prior(binding: Binding, scenario: Scenario, sources: dict[str, Source]) -> Prior:
    """The distribution of the true parameters."""
    model = binding.model
    dag = binding.dag
    prior = Prior(binding.old_conditions().values)
    checked = {}
    fitted = [n for n in model.parameters if sources[n] in (Source.PILOT, Source.POSTERIOR)]
    if fitted:
        _add_fit(prior, binding, scenario, fitted)
    elif Source.PRIOR in sources.values():
        declared = model.prior(binding.data)
        _add_fitted_priors(prior, declared, sources)
        checked = {getattr(sampler, "name", None): sampler for sampler in declared.samplers}

    settings = [each for each in scenario.settings if each.variable in model.parameters]
    for setting in settings:
        if setting.element is None:
            prior.add(sampler_for(model, setting))
    for name in model.parameters:
        if name not in prior.coordinates:
            if may_restrict(dag, name):
                raise UnsupportedModelError(
                    f"{dag.shown(name)!r} cannot be drawn afresh given the truth, as a transform "
                    "restricts its prior. Name it in `truth` too."
                )
            prior.add(checked.get(name) or model.sampler(name))
        for setting in settings:
            if setting.variable == name and setting.element is not None:
                prior.add(sampler_for(model, setting))

    sample = prior.data | prior.sample(_TRIAL_DRAWS)
    for setting in settings:
        if _is_ruled_out(binding, setting.variable, sample):
            raise ValueError(
                f"`truth` has {setting.text}, which its prior rules out. Give {setting.label!r} "
                "only values within its range."
            )
    return prior


def _is_ruled_out(binding: Binding, name: str, sample: Values) -> bool:
    """A bound itself has an infinite transform, and is a fair truth: a spread of 0, say."""
    dag = binding.dag
    keys = binding.model.keys
    if dag.is_discrete(name) and (sample[name] % 1).any():
        return True
    # Limits that depend on other parameters may differ between the truth and the analysis.
    if not dag.parents([dag.graphs[name]]).isdisjoint(dag.free):
        return False
    with np.errstate(all="ignore"):
        if transform := own_transform(dag, name):
            forward, backward = transform_programs(dag, keys, name, transform)
            [unconstrained] = forward(sample)
            if not np.isfinite(unconstrained).all():
                return bool(np.isnan(unconstrained).any())
            # Some densities take it on trust that the values sum to one, say.
            [restored] = backward(sample | {name: unconstrained})
            if not np.allclose(restored, sample[name], atol=_ROUNDING):
                return True
        try:
            graphs, value = density_graphs(dag, keys, name, family=None)
        except UnsupportedModelError:  # it has a sampler and no density
            return False
        [logp] = Program({**keys, value: name}, graphs)(sample)
    return not np.isfinite(flatten(logp)).all()
