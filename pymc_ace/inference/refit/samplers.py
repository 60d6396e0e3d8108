"""Fit one model to many data sets, compiling it once: by nutpie, or else by PyMC's step methods."""

import importlib.util
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers

from pymc_ace.arrays import Array
from pymc_ace.graph.nodes import is_discrete
from pymc_ace.model.blueprint import Refittable

CHAINS = 2
USUAL_ACCEPTANCE = 0.85
_POLL_SECONDS = 0.1
_JITTER_TRIES = 10  # for a start with a finite density, as in `pm.sample`


class Settings(NamedTuple):
    """For each chain."""

    tune: int
    draws: int
    target_accept: float


class Chains(NamedTuple):
    draws: dict[str, Array]  # each (chains, draws, ...)
    divergences: float  # as a share of the draws


# From the values of the model's `pm.Data`, the settings and a seed.
Run = Callable[[Mapping[str, Array], Settings, int], Chains]


def has_nutpie() -> bool:
    return importlib.util.find_spec("nutpie") is not None


@dataclass
class Sampler:
    """It is compiled where it is first used, and pickles without that."""

    refittable: Refittable

    def __reduce__(self) -> tuple[Any, ...]:
        return Sampler, (self.refittable,)

    @property
    def is_continuous(self) -> bool:
        return not any(map(is_discrete, self.refittable.model.free_RVs))

    def compile(self) -> None:
        if isinstance(self.run, _StepMethods):
            self.run.step_for(USUAL_ACCEPTANCE)

    @cached_property
    def run(self) -> Run:
        with warnings.catch_warnings(action="ignore"):
            if has_nutpie() and self.is_continuous:
                try:
                    return _Nutpie(self.refittable)
                except NotImplementedError:  # some operation has no gradient
                    pass
            return _StepMethods(self.refittable)


class _Nutpie:
    def __init__(self, refittable: Refittable) -> None:
        import nutpie

        self._names = refittable.names
        self._compiled = nutpie.compile_pymc_model(refittable.model)

    def __call__(self, data: Mapping[str, Array], settings: Settings, seed: int) -> Chains:
        import nutpie

        # Left to block, nutpie would swallow Ctrl-C and return what it has.
        running = nutpie.sample(
            self._compiled.with_data(**data),
            **settings._asdict(),
            chains=CHAINS,
            cores=1,
            seed=seed,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
        )
        trace = None
        try:
            while trace is None:
                try:
                    trace = running.wait(timeout=_POLL_SECONDS)
                except TimeoutError:
                    continue
        finally:
            if trace is None:
                running.cancel()
        draws = {name: trace.posterior[own].to_numpy() for name, own in self._names.items()}
        return Chains(draws, float(trace.sample_stats["diverging"].mean()))


class _StepMethods:
    """Those that `pm.sample` would pick. It would also compile them again for every data set."""

    def __init__(self, refittable: Refittable) -> None:
        model = refittable.model
        self._model = model
        self._names = list(refittable.names)
        self._start = model.initial_point(random_seed=0)
        graphs = model.replace_rvs_by_values([model[own] for own in refittable.names.values()])
        self._constrain = model.compile_fn(
            graphs, inputs=model.value_vars, on_unused_input="ignore"
        )
        self._logp = model.compile_logp()
        self._steps: dict[float, tuple[Any, Any]] = {}

    def step_for(self, target_accept: float) -> tuple[Any, Any]:
        """A step method, and its state before any tuning."""
        if target_accept not in self._steps:
            steps, selected = assign_step_methods(self._model, None)
            options = {"nuts": {"target_accept": target_accept}} if pm.NUTS in selected else {}
            step = instantiate_steppers(
                self._model, steps, selected, step_kwargs=options, initial_point=self._start
            )
            self._steps[target_accept] = step, step.sampling_state
        return self._steps[target_accept]

    def _jittered_start(self, rng: np.random.Generator) -> dict[str, Array]:
        """As in `pm.sample`. Chains that start apart let R-hat see a second mode."""
        for _ in range(_JITTER_TRIES):
            point = dict(self._start)
            for name, value in point.items():
                if value.dtype.kind == "f":
                    point[name] = np.asarray(value + rng.uniform(-1, 1, value.shape), value.dtype)
            if np.isfinite(self._logp(point)):
                return point
        return dict(self._start)

    def __call__(self, data: Mapping[str, Array], settings: Settings, seed: int) -> Chains:
        for name, values in data.items():
            self._model[name].set_value(values)
        step, untuned = self.step_for(settings.target_accept)
        rng = np.random.default_rng(seed)
        kept = []
        divergences = 0
        for _ in range(CHAINS):
            step.sampling_state = untuned
            if hasattr(step, "setup_chain"):  # PyMC 6
                step.setup_chain(rng.spawn(1)[0], settings.tune, settings.draws)
            else:
                step.set_rng(rng.spawn(1)[0])
            point = self._jittered_start(rng)
            for _ in range(settings.tune):
                point, _ = step.step(point)
            step.stop_tuning()
            for _ in range(settings.draws):
                point, statistics = step.step(point)
                kept.append([np.array(value) for value in self._constrain(point)])
                divergences += any(each.get("diverging", False) for each in statistics)

        draws = {
            name: np.reshape(values, (CHAINS, settings.draws, *values[0].shape))
            for name, values in zip(self._names, zip(*kept, strict=True), strict=True)
        }
        return Chains(draws, divergences / len(kept))
