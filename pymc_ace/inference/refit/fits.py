"""Fit data sets on local cores or an executor, and judge each fit. The results are the same."""

import threading
import warnings
from collections.abc import Mapping, Sequence
from concurrent import futures
from typing import NamedTuple

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.inference.refit.samplers import CHAINS, USUAL_ACCEPTANCE, Chains, Sampler, Settings
from pymc_ace.processes import (
    LocalPool,
    call_unpickled,
    may_start_workers,
    pickled,
    single_blas_thread,
)

_TUNE = 300
_CAREFUL_ACCEPTANCE = 0.97
_CAREFUL_LENGTH = 3  # times as many iterations, thinned to the usual number of draws

_MOST_R_HAT = 1.05
_MOST_DIVERGENCES = 0.01  # as a share of the draws
_POLL_SECONDS = 0.1


class Fit(NamedTuple):
    """`draws` are (..., draws), alternately of each chain. They are empty after an `error`."""

    draws: dict[str, Array]
    has_failed: bool
    error: str = ""


def r_hat(draws: Array) -> float:
    """The largest of a variable's elements, on split chains and ranks (Vehtari et al. 2021).

        R̂ = √(1 − 1/n + B/W)

    W is the variance of the normal scores within a half-chain of n draws, and B that of its mean.
    """
    from scipy import special, stats

    length = draws.shape[1] // 2
    halves = draws[:, : 2 * length].reshape(2 * len(draws), length, -1)
    ranks = stats.rankdata(halves.reshape(-1, halves.shape[-1]), axis=0)
    levels = (ranks - 0.375) / (len(ranks) + 0.25)  # Blom's
    scores = special.ndtri(levels).reshape(halves.shape)
    within = scores.var(1, ddof=1).mean(0)
    between = scores.mean(1).var(0, ddof=1)
    return float(np.sqrt(1 - 1 / length + between / (within + 1e-12)).max(initial=1))


def _has_failed(chains: Chains) -> bool:
    has_mixed = all(r_hat(draws) <= _MOST_R_HAT for draws in chains.draws.values())
    return chains.divergences > _MOST_DIVERGENCES or not has_mixed


def _interleaved(draws: Array) -> Array:
    """From (chains, draws, ...) to (..., draws × chains)."""
    return np.moveaxis(draws, (0, 1), (-1, -2)).reshape(*draws.shape[2:], -1)


def fit(sampler: Sampler, data: Mapping[str, Array], count: int, seed: int) -> Fit:
    """`count` draws. A fit that fails is tried once more, with longer chains and shorter steps."""
    found = Fit({}, has_failed=True)
    for length, acceptance in ((1, USUAL_ACCEPTANCE), (_CAREFUL_LENGTH, _CAREFUL_ACCEPTANCE)):
        settings = Settings(length * _TUNE, length * count // CHAINS, acceptance)
        try:
            with single_blas_thread(), warnings.catch_warnings(action="ignore"):
                chains = sampler.run(data, settings, seed + length)
        except Exception as error:  # whatever a sampler raises is counted, and reported
            found = found._replace(error=f"{type(error).__name__}: {error}".partition("\n")[0])
            continue
        draws = {name: _interleaved(values[:, ::length]) for name, values in chains.draws.items()}
        found = Fit(draws, _has_failed(chains))
        if not found.has_failed:
            break
    return found


class Fitting:
    """Several threads may ask for fits at once. `close` ends them all, wherever they are."""

    def __init__(self, sampler: Sampler, cores: int, executor: futures.Executor | None) -> None:
        self._sampler = sampler
        self._executor = executor
        self._payload = b"" if executor is None else pickled(sampler)
        self._pool = None
        self._lock = threading.Lock()
        self._is_closed = False
        self._submitted: list[futures.Future[Fit]] = []
        if executor is None:
            sampler.compile()  # once, for all the processes that are forked
            if cores > 1 and may_start_workers():
                self._pool = LocalPool(sampler, cores)

    @property
    def is_in_process(self) -> bool:
        return self._executor is None and self._pool is None

    def _submit(self, data: Mapping[str, Array], count: int, seed: int) -> futures.Future[Fit]:
        with self._lock:
            if self._is_closed:
                raise futures.CancelledError
            if self._executor is not None:
                future = self._executor.submit(
                    call_unpickled, fit, self._payload, data, count, seed
                )
            else:
                assert self._pool is not None
                future = self._pool.submit(fit, data, count, seed)
            self._submitted = [*(each for each in self._submitted if not each.done()), future]
        return future

    def fits(self, data_sets: Sequence[Mapping[str, Array]], count: int, seed: int) -> list[Fit]:
        seeds = np.random.default_rng(seed).integers(2**31, size=len(data_sets)).tolist()
        jobs = list(zip(data_sets, seeds, strict=True))
        if self.is_in_process:
            return [fit(self._sampler, data, count, own) for data, own in jobs]
        pending = [self._submit(data, count, own) for data, own in jobs]
        # `wait` overlooks the futures that an executor cancels as it shuts down.
        while not all(future.done() for future in pending):
            if self._is_closed:
                raise futures.CancelledError
            futures.wait(pending, _POLL_SECONDS)
        try:
            return [future.result() for future in pending]
        except Exception as error:
            raise RuntimeError(
                f"A worker failed while refitting ({type(error).__name__}: {error}). Try again "
                "with `cores=1` and no `executor`."
            ) from error

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            if self._pool is not None:
                self._pool.close()
            for future in self._submitted:
                future.cancel()
