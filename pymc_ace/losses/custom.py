"""A loss that the user writes."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.estimators.simulated import InnerDraws, Report, SimulatedSample, Term
from pymc_ace.graph.draws import Values
from pymc_ace.graph.program import Program
from pymc_ace.losses.base import Loss, ModelLoss
from pymc_ace.losses.monte_carlo import MonteCarloLoss
from pymc_ace.model.binding import Binding


@dataclass(frozen=True)
class _Reader:
    """How to work out each named variable of the model, and which ones are whole numbers."""

    programs: dict[str, Program]
    whole: set[str]


class _Variables(Mapping[str, Array]):
    """Variables by name, with the draws first."""

    def __init__(self, reader: _Reader, values: Values, count: int) -> None:
        self._reader, self._values, self._count = reader, values, count

    def __getitem__(self, name: str) -> Array:
        if name not in self._reader.programs:
            raise KeyError(f"The model has no variable {name!r}. It has: {quoted(self)}.")
        try:
            [value] = self._reader.programs[name](self._values)
        except KeyError:
            raise KeyError(
                f"{name!r} involves a response, which `posterior_mean` cannot average: it is known "
                "once the experiment is done. Read it from `draws` itself."
            ) from None
        if name in self._reader.whole:
            value = np.nan_to_num(value).astype(np.int64)
        return np.array(
            np.broadcast_to(np.moveaxis(value, -1, 0), (self._count, *value.shape[:-1]))
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self._reader.programs)

    def __len__(self) -> int:
        return len(self._reader.programs)


class Draws(_Variables):
    """Simulated experiments. ``draws[name]`` is a variable, with one row for each experiment."""

    def __init__(self, reader: _Reader, sample: SimulatedSample, design: Design) -> None:
        experiment, conditions = sample.experiment, sample.experiment.conditions(design)
        observed = experiment.simulate(sample.parameters, conditions, sample.noise)
        state = experiment.state(sample.parameters, conditions, observed)
        super().__init__(reader, state, sample.noise.shape[1])
        self._valid = np.isfinite(experiment.log_likelihood(state, conditions, self._count).sum(0))
        self._sample, self._design = sample, design
        self._inner: InnerDraws | None = None

    def posterior_mean(self, f: Callable[[Mapping[str, Array]], Any] | str) -> Array:
        """E[f(parameters) | y] for each experiment.

        `f` takes the parameters by name, with one row for each draw, and returns one row for each
        draw. A name stands for that variable.
        """
        self._inner = inner = self._inner or self._sample.posterior(self._design)
        parameters = _Variables(self._reader, inner.values, inner.count)
        values = np.asarray(parameters[f] if isinstance(f, str) else f(parameters), dtype=float)
        if values.shape[:1] != (inner.count,):
            raise ValueError(
                f"The function given to posterior_mean must return one row for each of the "
                f"{inner.count} draws, but returned shape {values.shape}."
            )
        means = inner.average(values.reshape(inner.count, -1).T)
        return means.reshape(self._count, *values.shape[1:])


class _CustomSample(SimulatedSample):
    def __init__(self, fn: Callable[..., Any], reader: _Reader, inner: SimulatedSample) -> None:
        self._fn, self._reader, self._inner = fn, reader, inner

    def _run(self, design: Design) -> tuple[Array, Draws]:
        draws = Draws(self._reader, self._inner, design)
        losses = np.asarray(self._fn({k: v.copy() for k, v in design.items()}, draws), dtype=float)
        if losses.shape != draws._valid.shape:
            raise ValueError(
                f"The function in ace.Custom must return one loss for each of the "
                f"{len(draws._valid)} simulated experiments, but returned shape {losses.shape}."
            )
        return np.where(draws._valid, losses, np.nan), draws

    def losses(self, design: Design) -> Array:
        return self._run(design)[0]

    def report(self, design: Design) -> Report:
        losses, draws = self._run(design)
        if draws._inner is None:
            return Report.without_weights(losses)
        diagnostics = self._inner.report(design)
        return Report(losses, diagnostics.share, diagnostics.gap)


@dataclass(frozen=True)
class Custom(Loss):
    """The mean of your own loss over simulated experiments.

    Parameters
    ----------
    fn
        ``fn(design, draws)`` returns one loss for each simulated experiment. ``draws[name]`` is a
        simulated variable, with the experiments on its first axis. ``draws.posterior_mean(f)`` is
        E[f(parameters) | y] for each experiment.

    Examples
    --------
    >>> def wrong_model(design, draws):
    ...     chosen = draws.posterior_mean(lambda p: p["curved"]) > 0.5
    ...     return chosen != draws["curved"]
    >>> loss = Custom(wrong_model)
    """

    fn: Callable[[Design, Draws], Any]

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"ace.Custom takes a function fn(design, draws), got {self.fn!r}.")

    def _bind(self, binding: Binding) -> ModelLoss:
        dag, experiment = binding.dag, binding.experiment()
        graphs = {n: dag.graphs[n] for n in dag.deterministics}
        programs = {}
        for name, graph in (dag.placeholders | graphs | dag.data).items():
            try:
                programs[name] = binding.model.program([graph])
            except UnsupportedModelError:
                continue  # a Deterministic that the loss may never ask for
        whole = {name for name in dag.order if dag.is_discrete(name)}
        wrap = partial(_CustomSample, self.fn, _Reader(programs, whole))
        conditions = experiment.conditions(binding.examples[0])
        parameters, observed = experiment.probe(conditions, 4)
        for program in programs.values():  # so that each is checked
            with suppress(KeyError, ValueError, IndexError):
                program(experiment.state(parameters, conditions, observed))
        term = Term(experiment, np.arange(experiment.size), custom=wrap)
        return MonteCarloLoss(name="custom loss", experiment=experiment, terms=[term])
