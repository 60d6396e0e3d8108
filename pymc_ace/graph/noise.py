"""The standard normal numbers that random variables are made from.

Every variable is a function of such numbers. That gives common random numbers and Sobol points for
any model, and makes every prior a standard normal one in the coordinates that samplers work in.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pymc_ace.arrays import Array

# How a variable follows its noise: smoothly, in steps, or not at all (it has its own generator).
Kind = Literal["smooth", "stepped", "opaque"]
UNIFORM_WIDTH = math.sqrt(12)  # of a uniform variable with unit variance


@dataclass(frozen=True)
class NoiseRows:
    shape: tuple[int, ...]
    kind: Kind
    is_uniform: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Noise:
    """Hands out the rows of `z` in order, or zeros if there is no `z`, and notes each request.

    With `flat`, the rows of uniform variables are their standardised values instead. A likelihood
    that is close to normal in such a variable then stays so in its row.
    With `shapes_only`, a variable that has no sampler gives placeholders and no error.
    """

    def __init__(
        self, z: Array | None = None, flat: bool = False, shapes_only: bool = False
    ) -> None:
        self._z, self.flat, self.shapes_only = z, flat, shapes_only
        self.used, self.is_blank, self.draws = 0, z is None, 1 if z is None else z.shape[1]
        self.requests: list[NoiseRows] = []

    @property
    def kinds(self) -> list[Kind]:
        """One for each row that has been handed out."""
        return [request.kind for request in self.requests for _ in range(request.size)]

    def fork(self, draws: Array) -> "Noise":
        """The same source at the same row, for some of the draws."""
        z = None if self._z is None else self._z[:, draws % self._z.shape[1]]
        forked = Noise(z, self.flat, self.shapes_only)
        forked.used, forked.requests = self.used, list(self.requests)
        return forked

    def latest(self) -> Array:
        """The numbers that were handed out last."""
        request = self.requests.pop()
        self.used -= request.size
        return self.take(request.shape, request.kind, request.is_uniform)

    def take(self, shape: tuple[int, ...], kind: Kind, is_uniform: bool = False) -> Array:
        request = NoiseRows(shape, kind, is_uniform)
        self.requests.append(request)
        first, self.used = self.used, self.used + request.size
        if self._z is None:
            return np.zeros((*shape, 1))
        return self._z[first : self.used].reshape(*shape, self._z.shape[1])
