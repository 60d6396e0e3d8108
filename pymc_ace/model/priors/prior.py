"""The parameters' distribution before the experiment, as a function of standard normal noise."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.graph.draws import Values
from pymc_ace.graph.noise import Kind, Noise
from pymc_ace.graph.program import Program
from pymc_ace.model.priors.gaps import Gaps
from pymc_ace.model.priors.transport import Transport

PICKED = ("the label of the draw",)

_MOST_MISFIT = 0.2  # a correlation that the fit leaves unexplained


@dataclass(frozen=True)
class Sampler:
    """Draws one variable from its own graph."""

    name: str
    program: Program

    def __call__(self, values: Values, noise: Noise) -> None:
        [values[self.name]] = self.program(values, noise)


@dataclass(frozen=True)
class Held:
    """Holds a variable at one value."""

    name: str
    value: Array

    def __call__(self, values: Values, noise: Noise) -> None:
        values[self.name] = self.value[..., None]


@dataclass(frozen=True)
class FittedPart:
    name: str
    shape: tuple[int, ...]
    rows: Array
    constrain: Program | None
    gaps: Gaps | None = None


@dataclass(frozen=True)
class FittedSampler:
    """Draws variables jointly, from a distribution fitted to their unconstrained draws."""

    transport: Callable[[Array], Array]
    parts: tuple[FittedPart, ...]
    kinds: tuple[Kind, ...]

    def __call__(self, values: Values, noise: Noise) -> None:
        free = self.transport(np.vstack([noise.take((1,), kind) for kind in self.kinds]))
        for part in self.parts:
            values[part.name] = free[part.rows].reshape(*part.shape, -1)
            if part.gaps:
                values[part.name] = part.gaps.to_logs(values[part.name])
            if part.constrain:
                [values[part.name]] = part.constrain(values)


@dataclass(frozen=True)
class Resampler:
    """Picks one of a posterior's own draws. Repeats of a draw have the same one of `labels`."""

    draws: dict[str, Array]
    labels: Array

    @property
    def distinct(self) -> int:
        """The number of different draws that they are worth."""
        return round(len(self.labels) ** 2 / float(np.square(np.bincount(self.labels)).sum()))

    @property
    def even_count(self) -> int:
        """A number of Sobol points that picks each draw about equally often."""
        return min(2 ** (int(4.2 * len(self.labels)).bit_length() - 1), 32768)

    def __call__(self, values: Values, noise: Noise) -> None:
        picked = (special.ndtr(noise.take((), "stepped")) * len(self.labels)).astype(int)
        picked = np.minimum(picked, len(self.labels) - 1)
        values |= {name: draws[..., picked] for name, draws in self.draws.items()}
        values[PICKED] = self.labels[picked]


@dataclass
class Prior:
    """`rows` says which rows of the noise each variable takes.

    For a distribution that was fitted to a posterior, `on_draws` is the posterior's own draws, and
    `misfit` names the variables whose dependence the fit misses. The variables that a transform
    has `restricted` are fitted too, along with their hyperparameters.
    """

    data: Values
    samplers: list[Any] = field(default_factory=list)
    rows: dict[str, Array] = field(default_factory=dict)
    kinds: list[Kind] = field(default_factory=list)
    uniform: list[bool] = field(default_factory=list)
    misfit: list[str] = field(default_factory=list)
    restricted: list[str] = field(default_factory=list)
    fits_groups: bool = False
    on_draws: "Prior | None" = None

    def __call__(self, z: Array | None, flat: bool = False) -> Values:
        values, noise = dict(self.data), Noise(z, flat)
        for sampler in self.samplers:
            sampler(values, noise)
        return {name: values[name] for name in (*self.rows, PICKED) if name in values}

    @property
    def resampler(self) -> Resampler | None:
        """If this prior is a posterior's own draws."""
        return next((s for s in self.samplers if isinstance(s, Resampler)), None)

    def sample(self, count: int) -> Values:
        """A fixed sample, for checks and summaries."""
        return self(sobol.normals(len(self.kinds), count, np.random.default_rng(0)))

    def add(self, sampler: Sampler | Held | FittedSampler | Resampler) -> None:
        noise, first = Noise(), len(self.kinds)
        sampler(self.data | self(None), noise)
        self.samplers.append(sampler)
        self.kinds += noise.kinds
        self.uniform += [r.is_uniform for r in noise.requests for _ in range(r.size)]
        if isinstance(sampler, FittedSampler):
            self.rows |= {part.name: first + part.rows for part in sampler.parts}
            if isinstance(fit := sampler.transport, Transport):
                missed = fit.misfit > _MOST_MISFIT
                self.misfit += [part.name for part in sampler.parts if missed[part.rows].any()]
                self.fits_groups |= fit.has_groups
        else:
            names = list(sampler.draws) if isinstance(sampler, Resampler) else [sampler.name]
            self.rows |= dict.fromkeys(names, np.arange(first, len(self.kinds)))
        if self.on_draws:
            self.on_draws.add(sampler)
