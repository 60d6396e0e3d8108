"""The numbers by which a checkpoint knows its model and its loss.

They are PyMC's log-densities, and the values of the user's functions, at a few probes that the file
keeps. No sampler or estimator enters them, so any of those may change between releases.
"""

import dataclasses
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array, Design, flatten
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.draws import Values
from pymc_ace.graph.program import Program
from pymc_ace.losses.base import Loss
from pymc_ace.model.binding import Binding
from pymc_ace.model.priors.posterior import posterior_group, read_posterior
from pymc_ace.model.responses.response import density_graphs
from pymc_ace.results.result import Result

_PROBES = 8  # enough that a function of discrete draws seldom hides a change


def _is_set(argument: Any) -> bool:
    """An argument that a later release adds, and that is left alone, must change nothing."""
    return argument is not None and argument is not False


def _spelt_out(value: Any) -> Iterator[str]:
    """A loss's arguments, spelt out. Its functions are known by their values instead."""
    if isinstance(value, Result):
        value = value.design
    elif dataclasses.is_dataclass(value) and not callable(value):
        value = {name: own for name, own in vars(value).items() if _is_set(own)}
    if isinstance(value, Mapping | pd.DataFrame):
        for name in sorted(value, key=str):
            yield str(name)
            yield from _spelt_out(value[name])
    elif isinstance(value, list | tuple | range):
        for item in value:
            yield from _spelt_out(item)
    elif np.ndim(value):
        yield from _spelt_out(np.asarray(value).tolist())
    elif isinstance(value, int | float | np.number):
        yield f"{value:.6g}"
    elif not callable(value):
        yield str(value)


class ModelFingerprint:
    """`loss` is as the user wrote it, and `prepared` the same loss in the model's terms."""

    def __init__(self, binding: Binding, loss: Loss, prepared: Loss) -> None:
        self._binding = binding
        self._loss = loss
        self._prepared = prepared
        self._densities: dict[str, Program] = {}

    def probes(self, design: Design) -> Design:
        """A few simulated experiments: a value for every parameter and response."""
        experiment = self._binding.built[0]
        conditions = experiment.conditions(design)
        parameters, observed = experiment.probe(conditions, _PROBES)
        state = experiment.state(parameters, conditions, observed)
        return {
            name: np.array(np.broadcast_to(state[name], (*state[name].shape[:-1], _PROBES)))
            for name in self._binding.dag.order
            if name in state
        }

    def _log_density(self, name: str, values: Values) -> Array:
        model = self._binding.model
        with suppress(UnsupportedModelError):  # a prior may have a sampler and no density
            if name not in self._densities:
                graphs, value = density_graphs(model.dag, model.keys, name, None)
                self._densities[name] = Program({**model.keys, value: name}, graphs)
            [logp] = self._densities[name](values)
            return flatten(logp, _PROBES).sum(0)
        return np.zeros(0)

    def _of_parameters(self, probes: Design) -> Iterator[Array]:
        model = self._binding.model
        if model.posterior is None:
            values = self._binding.old_conditions().values | probes
            yield from (self._log_density(name, values) for name in model.parameters)
            return
        for draws in read_posterior(model.posterior, model.parameters, model.dag).values():
            yield flatten(draws).mean(1)
            yield flatten(draws).std(1)

    def __call__(self, designs: list[Design], probes: Design) -> Array:
        binding = self._binding
        model = binding.model
        # A checksum's digits go one by one, as the comparison allows for rounding.
        checksum = zlib.crc32(" ".join(_spelt_out(self._loss)).encode())
        parts = [np.array(list(checksum.to_bytes(4))), *self._of_parameters(probes)]
        if scenario := binding.scenario:
            parts.append(np.array(list(zlib.crc32(str(scenario).encode()).to_bytes(4))))
            if scenario.pilot is not None:
                pilot = posterior_group(scenario.pilot)
                parts += [
                    pilot[name].to_numpy().mean() for name in model.parameters if name in pilot
                ]
        for design in designs:
            state = binding.built[0].conditions(design).values | probes
            parts += [self._log_density(name, state) for name in model.latents + model.responses]
            parts.append(self._prepared._function_values(binding, design, state, _PROBES))
        return np.concatenate([np.ravel(part) for part in parts])
