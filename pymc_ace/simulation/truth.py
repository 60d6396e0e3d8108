"""Experiments that are simulated from a truth, and not from the prior that will analyse them.

ψₖ ~ truth,    yₖ ~ p(y | ψₖ, ξ)
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.errors import quoted
from pymc_ace.graph.draws import Values
from pymc_ace.model.binding import Binding
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.priors.prior import Prior
from pymc_ace.model.scenario import Scenario
from pymc_ace.simulation.data import DataSets
from pymc_ace.simulation.settings import sampler_for
from pymc_ace.simulation.simulate import Simulated, Simulation
from pymc_ace.simulation.sources import Source, remarks_on_effects, sources_of, true_prior

_IN_WORDS = {
    Source.PILOT: "from `pilot`",
    Source.POSTERIOR: "from `posterior`",
    Source.PRIOR: "from the prior",
    Source.AFRESH: "drawn afresh",
}


@dataclass(frozen=True)
class Truth:
    """The `experiment` that makes the data, where its variables come from, and that in words."""

    experiment: Experiment
    sources: dict[str, Source]
    shown_sources: dict[str, str]
    note: str
    remarks: tuple[str, ...]

    @classmethod
    def of(cls, binding: Binding, scenario: Scenario) -> "Truth":
        """The binding must have built an experiment."""
        model = binding.model
        dag = binding.dag
        sources = sources_of(binding, scenario)
        per_run = {
            setting.variable: sampler_for(model, setting)
            for setting in scenario.settings
            if setting.variable in model.latents
        }
        steps = [
            model.response(name) if name in dag.responses else model.sampler(name)
            for name in dag.order
            if name in (*model.responses, *model.latents)
        ]
        analysed = binding.built[0]
        experiment = replace(
            analysed,
            prior=true_prior(binding, scenario, sources),
            steps=[per_run.get(step.name, step) for step in steps],
            by_run=analysed.by_run and not per_run,
            groups=None,
            linear=None,
        )

        parts = [str(scenario)] if scenario.settings else []
        for source, words in _IN_WORDS.items():
            if names := [dag.shown(name) for name in sources if sources[name] is source]:
                parts.append(f"{quoted(names)} {words}")
        shown = {dag.shown(name): source.value for name, source in sources.items()}
        note = f"The data are simulated with {'; '.join(parts)}."
        return cls(experiment, sources, shown, note, remarks_on_effects(binding, scenario))

    def simulation(self, analysed: Experiment, count: int, seed: int) -> "TrueSimulation":
        return TrueSimulation(Simulation.from_prior(self.experiment, count, seed), analysed)


def prior_of_truths(binding: Binding, experiment: Experiment) -> Prior:
    """What the true parameters are drawn from."""
    if binding.scenario is None:
        return experiment.prior
    return Truth.of(binding, binding.scenario).experiment.prior


@dataclass(frozen=True)
class TrueSimulation:
    """A simulation from the truth, as the experiment that is `analysed` sees it.

    That may count some parameters among its responses, but it must infer all its unknowns.
    """

    source: Simulation
    analysed: Experiment

    def run(self, design: Design, unknown: Array) -> Simulated:
        source = self.source.experiment
        analysed = self.analysed
        assert len(unknown) == analysed.size
        count = self.source.noise.shape[1]
        conditions = source.conditions(design)
        observed = self.source.responses(conditions)
        state = source.state(self.source.parameters, conditions, observed)

        parameters: Values = {}
        for name in (*source.prior.coordinates, *(latent.name for latent in source.latents)):
            parameters[name] = np.broadcast_to(state[name], (*state[name].shape[:-1], count))
        responses = {}
        for response in analysed.responses:
            for key in (response.name, *response.exact_keys):
                if key in observed or key in parameters:
                    responses[key] = observed[key] if key in observed else parameters[key]
        data = DataSets(
            experiment=analysed,
            conditions=analysed.conditions(design),
            responses=responses,
            unknown=unknown,
            known=np.zeros((analysed.size, count)),
        )
        return Simulated(design=design, truth=None, parameters=parameters, data=data)
