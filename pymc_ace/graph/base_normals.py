"""The base normals: the independent standard normal numbers that random variables are made from.

Every variable is a function of such numbers, z (coordinates, draws). That gives common random
numbers and Sobol points for any model, and makes every prior standard normal in the coordinates
that samplers work in.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pymc_ace.arrays import Array

# How a variable follows its base normals: smoothly, in steps, or as the seed of its own generator.
Kind = Literal["smooth", "stepped", "opaque"]
UNIFORM_WIDTH = math.sqrt(12)  # of a uniform variable with unit variance


@dataclass(frozen=True)
class Request:
    """One variable's request for coordinates."""

    shape: tuple[int, ...]
    kind: Kind
    is_uniform: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class BaseNormals:
    """Hands out the coordinates of `z` in order, and records each request.

    Parameters
    ----------
    z
        (coordinates, draws). Without it, zeros are handed out, which serves to count a graph's
        coordinates.
    flat
        Whether the coordinates of uniform variables are their standardised values instead. A
        likelihood that is close to normal in such a variable then stays so in its coordinate.
    shapes_only
        Whether a variable that has no sampler gives placeholders, and no error.
    """

    def __init__(
        self, z: Array | None = None, flat: bool = False, shapes_only: bool = False
    ) -> None:
        self._z = z
        self.flat = flat
        self.shapes_only = shapes_only
        self.is_blank = z is None
        self.draws = 1 if z is None else z.shape[1]
        self.used = 0  # coordinates
        self.requests: list[Request] = []

    @property
    def kinds(self) -> list[Kind]:
        """One for each coordinate that has been handed out."""
        return [request.kind for request in self.requests for _ in range(request.size)]

    def take(self, shape: tuple[int, ...], kind: Kind, is_uniform: bool = False) -> Array:
        """The next coordinates, as (*shape, draws)."""
        request = Request(shape, kind, is_uniform)
        self.requests.append(request)
        first = self.used
        self.used += request.size
        if self._z is None:
            return np.zeros((*shape, 1))
        return self._z[first : self.used].reshape(*shape, self.draws)

    def rewind(self, n_requests: int) -> None:
        """Take back all but the first `n_requests`."""
        while len(self.requests) > n_requests:
            self.used -= self.requests.pop().size

    def latest(self) -> Array:
        """The numbers that were handed out last."""
        request = self.requests[-1]
        self.rewind(len(self.requests) - 1)
        return self.take(request.shape, request.kind, request.is_uniform)

    def fork(self, draws: Array) -> "BaseNormals":
        """The same source at the same coordinate, for some of the draws."""
        z = None if self._z is None else self._z[:, draws % self.draws]
        forked = BaseNormals(z, flat=self.flat, shapes_only=self.shapes_only)
        forked.catch_up(self)
        return forked

    def catch_up(self, other: "BaseNormals") -> None:
        """Go on from where `other` is."""
        self.used = other.used
        self.requests = list(other.requests)
