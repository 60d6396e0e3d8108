"""Run steps in this process, on local cores, or on any executor. The results are the same."""

import hashlib
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent import futures
from dataclasses import replace
from functools import lru_cache
from typing import Any

import cloudpickle
import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_ace.arrays import keep_freed_memory
from pymc_ace.search.start import Problem, Start, step

_inherited: list[Problem] = []
_received = threading.local()


@lru_cache(maxsize=1)
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_blas_thread() -> Any:
    """BLAS threads would fight the workers, and make rounding depend on their number."""
    keep_freed_memory()
    return _controller().limit(limits=1, user_api="blas")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _guarded_step(problem: Problem, start: Start, deadline: float) -> Start:
    try:
        with single_blas_thread(), np.errstate(all="ignore"):
            return step(problem, start, deadline)
    except Exception as error:
        return _failed(start, f"{type(error).__name__}: {error}")


def _failed(start: Start, reason: str) -> Start:
    return replace(start, active=False, failure=reason)


def _watch_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.3)
    os._exit(1)


def _begin_worker(problem: Problem | bytes) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_watch_parent, args=(os.getppid(),), daemon=True).start()
    _inherited[:] = [cloudpickle.loads(problem) if isinstance(problem, bytes) else problem]


def _local_step(start: Start, deadline: float) -> Start:
    return _guarded_step(_inherited[0], start, deadline)


def _remote_step(payload: bytes, start: Start, deadline: float) -> Start:
    key = hashlib.sha256(payload).digest()
    if getattr(_received, "key", None) != key:
        _received.problem, _received.key = cloudpickle.loads(payload), key
    return _guarded_step(_received.problem, start, deadline)


class Workers:
    """`notes` collects what went wrong with them."""

    def __init__(self, problem: Problem, cores: int, executor: futures.Executor | None) -> None:
        self._problem, self._cores, self._executor = problem, cores, executor
        self._in_process = cores == 1 and executor is None
        self._payload = cloudpickle.dumps(problem) if executor else b""
        self._pool: futures.ProcessPoolExecutor | None = None
        self._pending: dict[futures.Future[Start], Start] = {}
        self.notes: list[str] = []

    def _submit(self, start: Start, deadline: float) -> futures.Future[Start]:
        if self._executor is not None:
            return self._executor.submit(_remote_step, self._payload, start, deadline)
        if self._pool is None:
            forks = sys.platform == "linux"
            self._pool = futures.ProcessPoolExecutor(
                self._cores,
                multiprocessing.get_context("fork" if forks else "spawn"),
                _begin_worker,
                (self._problem if forks else cloudpickle.dumps(self._problem),),
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
            return self._pool.submit(_local_step, start, deadline)

    def _attempt(
        self, starts: Sequence[Start], deadline: float, lost: list[tuple[Start, str]]
    ) -> Iterator[Start]:
        for start in starts:
            try:
                self._pending[self._submit(start, deadline)] = start
            except RuntimeError as error:
                lost.append((start, type(error).__name__))
        while self._pending:
            done, _ = futures.wait(self._pending, 0.2, futures.FIRST_COMPLETED)
            for future in done:
                start = self._pending.pop(future)
                try:
                    finished = future.result()
                except (Exception, futures.CancelledError) as error:
                    lost.append((start, type(error).__name__))
                else:
                    yield finished
            if time.time() > deadline + 0.7:  # a step that cannot stop in time is abandoned
                self.close()

    def advance(self, starts: Sequence[Start], deadline: float) -> Iterator[Start]:
        """Step each start once, and yield them as they finish."""
        if self._in_process or (
            self._executor is None and multiprocessing.current_process().daemon
        ):
            yield from (_guarded_step(self._problem, start, deadline) for start in starts)
            return
        lost: list[tuple[Start, str]] = []
        yield from self._attempt(starts, deadline, lost)
        if lost:
            where = " on local cores" if self._executor else ""
            self.notes.append(f"A worker died ({lost[0][1]}); its starts were run again{where}.")
            self.close()
            self._executor = None
        # One at a time, so that a start that kills its worker takes no other start with it.
        for start, _ in sorted(lost, key=lambda item: item[0].index):
            again: list[tuple[Start, str]] = []
            yield from self._attempt([start], deadline, again)
            if again:
                self.close()
                yield _failed(start, "its worker process died")

    def close(self) -> None:
        for future in self._pending:
            future.cancel()
        self._pending.clear()
        if self._pool is not None:
            pool, self._pool = self._pool, None
            processes = list((pool._processes or {}).values())
            for process in processes:
                process.kill()
            pool.shutdown(cancel_futures=True)
            for process in processes:
                process.join()
