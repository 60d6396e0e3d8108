"""The parameters' distribution before the experiment, as a function of base normals."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.graph.base_normals import BaseNormals, Kind
from pymc_ace.graph.draws import Values
from pymc_ace.graph.program import Program
from pymc_ace.model.priors.gaps import Gaps
from pymc_ace.model.priors.transport import Transport

PICKED = ("the label of the draw",)  # the key under which a `Resampler` says what it picked

_MOST_MISFIT = 0.2  # a correlation that the fit leaves unexplained


@dataclass(frozen=True)
class Sampler:
    """Draws one variable from its own graph."""

    name: str
    program: Program

    def __call__(self, values: Values, normals: BaseNormals) -> None:
        [values[self.name]] = self.program(values, normals)


@dataclass(frozen=True)
class Held:
    """Holds a variable at one value."""

    name: str
    value: Array

    def __call__(self, values: Values, normals: BaseNormals) -> None:
        values[self.name] = self.value[..., None]


@dataclass(frozen=True)
class FittedPart:
    """One variable of a fitted distribution, and the way back to its own scale.

    `shape` is that of its unconstrained value, and `positions` are its coordinates in the map.
    """

    name: str
    shape: tuple[int, ...]
    positions: Array
    constrain: Program | None
    gaps: Gaps | None = None


@dataclass(frozen=True)
class FittedSampler:
    """Draws variables jointly, from a distribution fitted to their unconstrained draws."""

    transport: Callable[[Array], Array]
    parts: tuple[FittedPart, ...]
    kinds: tuple[Kind, ...]

    def __call__(self, values: Values, normals: BaseNormals) -> None:
        z = np.vstack([normals.take((1,), kind) for kind in self.kinds])
        unconstrained = self.transport(z)
        for part in self.parts:
            values[part.name] = unconstrained[part.positions].reshape(*part.shape, -1)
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
        """Their effective sample size as far as repeats go: (Σ n)² / Σ n², for n copies of each."""
        copies = np.bincount(self.labels)
        return round(len(self.labels) ** 2 / float(np.square(copies).sum()))

    @property
    def even_count(self) -> int:
        """A number of Sobol points that picks each draw about equally often.

        It is a power of two, about two to four times the number of draws, within a limit of cost.
        """
        exponent = int(4.2 * len(self.labels)).bit_length() - 1
        return min(2**exponent, 32768)

    def __call__(self, values: Values, normals: BaseNormals) -> None:
        n_draws = len(self.labels)
        u = special.ndtr(normals.take((), "stepped"))
        picked = np.minimum((u * n_draws).astype(int), n_draws - 1)
        values |= {name: draws[..., picked] for name, draws in self.draws.items()}
        values[PICKED] = self.labels[picked]


@dataclass
class Prior:
    """The samplers of all parameters, in an order in which each follows those that it depends on.

    Attributes
    ----------
    data
        The values of the inputs that the samplers may read.
    coordinates
        The coordinates of the base normals that each variable takes.
    kinds, uniform
        For each coordinate, how its variable follows it, and whether that variable is uniform.
    misfit
        The variables whose dependence a fitted distribution misses.
    restricted
        The variables that are fitted because a transform restricts them, and their hyperparameters.
    fits_groups
        Whether a fitted distribution keeps random effects independent between their groups.
    on_draws
        Where the distribution was fitted to a posterior, the posterior's own draws.
    """

    data: Values
    samplers: list[Any] = field(default_factory=list)
    coordinates: dict[str, Array] = field(default_factory=dict)
    kinds: list[Kind] = field(default_factory=list)
    uniform: list[bool] = field(default_factory=list)
    misfit: list[str] = field(default_factory=list)
    restricted: list[str] = field(default_factory=list)
    fits_groups: bool = False
    on_draws: "Prior | None" = None

    def __call__(self, z: Array | None, flat: bool = False) -> Values:
        """The parameters at the base normals `z` (coordinates, draws). `BaseNormals` has `flat`."""
        values = dict(self.data)
        normals = BaseNormals(z, flat)
        for sampler in self.samplers:
            sampler(values, normals)
        return {name: values[name] for name in (*self.coordinates, PICKED) if name in values}

    @property
    def resampler(self) -> Resampler | None:
        """If this prior is a posterior's own draws."""
        return next((s for s in self.samplers if isinstance(s, Resampler)), None)

    def sample(self, count: int) -> Values:
        """A fixed sample, for checks and summaries."""
        return self(sobol.normals(len(self.kinds), count, np.random.default_rng(0)))

    def add(self, sampler: Sampler | Held | FittedSampler | Resampler) -> None:
        """Append a sampler, which takes the next coordinates."""
        layout = BaseNormals()
        sampler(self.data | self(None), layout)
        first = len(self.kinds)
        self.samplers.append(sampler)
        self.kinds += layout.kinds
        for request in layout.requests:
            self.uniform += [request.is_uniform] * request.size

        coordinates = np.arange(first, len(self.kinds))
        if isinstance(sampler, FittedSampler):
            self.coordinates |= {part.name: coordinates[part.positions] for part in sampler.parts}
            self._record_fit(sampler)
        elif isinstance(sampler, Resampler):
            self.coordinates |= dict.fromkeys(sampler.draws, coordinates)
        else:
            earlier = self.coordinates.get(sampler.name, coordinates[:0])  # a truth may amend it
            self.coordinates[sampler.name] = np.r_[earlier, coordinates]
        if self.on_draws:
            self.on_draws.add(sampler)

    def _record_fit(self, sampler: FittedSampler) -> None:
        if isinstance(sampler.transport, Transport):
            is_missed = sampler.transport.misfit > _MOST_MISFIT
            self.misfit += [part.name for part in sampler.parts if is_missed[part.positions].any()]
            self.fits_groups |= sampler.transport.has_groups
