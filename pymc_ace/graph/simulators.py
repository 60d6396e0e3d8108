"""Call a user's simulator: a sampler without a density, which takes one draw at a time.

Each draw has a generator of its own, seeded by its base normal. So a draw is the same in any batch
and on any worker, and two designs share its random numbers.
"""

import hashlib
from collections import OrderedDict
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from pymc.logprob.abstract import _logprob

from pymc_ace.arrays import Array
from pymc_ace.graph.by_draw import exclusively
from pymc_ace.graph.nodes import Node, is_a
from pymc_ace.processes import call_unpickled, pickled

_MIXER = 0x9E3779B97F4A7C15F39CC0605CEDC835  # odd, so that different seeds give different states
_DRAWS_IN_JOB = 16  # for an executor
_OVERHEAD = 1000  # values counted for each kept call besides its draws, so small calls add up too
_MOST_KEPT = 2**22  # values of earlier calls. A path that no design changes is then simulated once.

_executor: ContextVar[Executor | None] = ContextVar("executor", default=None)


class SimulatorError(ValueError):
    """It failed in the `draw` of a batch."""

    def __init__(self, message: str, draw: int = 0) -> None:
        super().__init__(message, draw)
        self.draw = draw

    def __str__(self) -> str:
        return str(self.args[0])


def is_simulator(node: Node) -> bool:
    """A `pm.Simulator`, or a `pm.CustomDist` with `random=` and no `logp=`."""
    if not is_a(node.op, "CustomDistRV"):
        return is_a(node.op, "SimulatorRV")
    rv = node.default_output()
    try:
        _logprob(node.op, [rv.type()], *node.inputs)
    except NotImplementedError:
        return True
    return False


@contextmanager
def simulating_on(executor: Executor | None) -> Iterator[None]:
    token = _executor.set(executor)
    try:
        yield
    finally:
        _executor.reset(token)


def _draws(op: Any, seeds: Array, arguments: list[Array], shape: Any, first: int = 0) -> Array:
    """(draws, ...). The draws lead in `arguments` too."""
    rng = np.random.default_rng(0)
    state = rng.bit_generator.state
    values = []
    for draw, seed in enumerate(seeds.tolist()):
        state["state"]["state"] = seed * _MIXER % 2**128
        rng.bit_generator.state = state
        try:
            # An argument that all the draws share has one row.
            own = [np.array(x[draw % len(x)]) for x in arguments]
            values.append(np.array(op.rng_fn(rng, *own, shape)))
        except NotImplementedError:
            raise
        except Exception as error:
            raise SimulatorError(f"raised {type(error).__name__}: {error}", first + draw) from error
    return np.stack(values)


def _on_executor(
    executor: Executor, op: Any, seeds: Array, arguments: list[Array], shape: Any
) -> Array:
    payload = pickled(op)
    jobs = []
    for first in range(0, len(seeds), _DRAWS_IN_JOB):
        part = slice(first, first + _DRAWS_IN_JOB)
        own = [x if len(x) == 1 else x[part] for x in arguments]
        jobs.append(
            executor.submit(call_unpickled, _draws, payload, seeds[part], own, shape, first)
        )
    try:
        return np.concatenate([job.result() for job in jobs])
    finally:
        for job in jobs:
            job.cancel()


class Simulator:
    """That of `op`, with a memory of its latest calls."""

    def __init__(self, op: Any) -> None:
        self._op = op
        self._kept: OrderedDict[bytes, Array] = OrderedDict()

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulator, (self._op,)

    def __call__(self, z: Array, arguments: list[Array], size: tuple[int, ...]) -> Array:
        """(..., draws), where `size` begins with the number of draws."""
        count, *shape = size
        seeds = np.broadcast_to(z, count).copy().view(np.uint64)
        if len(z) < count:  # draws that share a base normal must still differ
            seeds += np.arange(count, dtype=np.uint64)
        parts = [seeds.tobytes(), str(size).encode(), *(x.tobytes() for x in arguments)]
        key = hashlib.sha1(b"".join(parts), usedforsecurity=False).digest()
        draws = exclusively(self._remembered, key, seeds, arguments, tuple(shape))
        return np.moveaxis(draws, 0, -1)

    def _remembered(self, key: bytes, seeds: Array, arguments: list[Array], shape: Any) -> Array:
        kept = self._kept
        if key not in kept:
            executor = _executor.get()
            if executor is None:
                kept[key] = _draws(self._op, seeds, arguments, shape)
            else:
                kept[key] = _on_executor(executor, self._op, seeds, arguments, shape)
        kept.move_to_end(key)
        while len(kept) > 1 and sum(draws.size + _OVERHEAD for draws in kept.values()) > _MOST_KEPT:
            kept.popitem(last=False)
        return kept[key].copy()
