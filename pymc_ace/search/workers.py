"""Run steps in this process, on local cores, or on any executor. The results are the same."""

import hashlib
import multiprocessing
import os
import signal
import sys
import threading
import time
import types
import warnings
from collections.abc import Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from typing import Any

import cloudpickle
import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_ace.arrays import keep_freed_memory
from pymc_ace.search.plan import Plan
from pymc_ace.search.start import Start, step

_START_METHOD = "fork" if sys.platform == "linux" else "spawn"

_POLL_SECONDS = 0.2
_GRACE_SECONDS = 0.7  # after the deadline, before a step that cannot stop is abandoned

_inherited: list[Plan] = []  # in one of our own workers, the plan that it was started with
_received = threading.local()  # in an executor's worker, the latest plan and its hash


@lru_cache(maxsize=1)
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_blas_thread() -> Any:
    """BLAS threads would fight the workers, and make rounding depend on their number."""
    keep_freed_memory()
    return _controller().limit(limits=1, user_api="blas")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def refuse_rerun_script() -> None:
    """A spawned worker imports the user's script, which must not search all over again."""
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise RuntimeError(
            "A worker of your process pool is running the whole script again. Put the search "
            'under `if __name__ == "__main__":`.'
        )


@contextmanager
def _script_hidden() -> Iterator[None]:
    """Keep our own spawned workers from importing the script, which then needs no guard."""
    script = sys.modules["__main__"]
    if _START_METHOD != "fork":
        sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


def _pickled(plan: Plan) -> bytes:
    try:
        return bytes(cloudpickle.dumps(plan))
    except Exception as error:
        raise TypeError(
            f"The problem cannot be sent to other processes ({error}): a loss, cost or constraint "
            "refers to something like an open file or a lock. Create that inside the function, or "
            "use `cores=1` and no `executor`."
        ) from error


def _guarded_step(plan: Plan, start: Start, deadline: float) -> Start:
    try:
        with single_blas_thread(), np.errstate(all="ignore"):
            return step(plan, start, deadline)
    except Exception as error:
        return _failed(start, f"{type(error).__name__}: {error}")


def _failed(start: Start, reason: str) -> Start:
    return replace(start, active=False, failure=reason)


def _watch_parent(pid: int) -> None:
    # Forked siblings hold the parent's pipe open, and Windows never changes a process's parent.
    parent = multiprocessing.parent_process()
    while parent and parent.is_alive() and (os.name == "nt" or os.getppid() == pid):
        time.sleep(0.3)
    os._exit(1)


def _begin_worker(plan: Plan | bytes, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_watch_parent, args=(parent,), daemon=True).start()
    _inherited[:] = [cloudpickle.loads(plan) if isinstance(plan, bytes) else plan]


def _local_step(start: Start, deadline: float) -> Start:
    return _guarded_step(_inherited[0], start, deadline)


def _remote_step(payload: bytes, start: Start, deadline: float) -> Start:
    key = hashlib.sha256(payload).digest()
    if getattr(_received, "key", None) != key:
        _received.plan = cloudpickle.loads(payload)
        _received.key = key
    return _guarded_step(_received.plan, start, deadline)


def _reason(error: BaseException) -> str:
    first_line = str(error).partition("\n")[0][:200].rstrip(".")
    return f"{type(error).__name__}: {first_line}".removesuffix(": ")


class Workers:
    """`notes` collects what went wrong with them."""

    def __init__(self, plan: Plan, cores: int, executor: futures.Executor | None) -> None:
        self._plan = plan
        self._cores = cores
        self._executor = executor
        self._in_process = cores == 1 and executor is None
        self._payload = b"" if executor is None else _pickled(plan)
        self._pool: futures.ProcessPoolExecutor | None = None
        self._pending: dict[futures.Future[Start], Start] = {}
        self.notes: list[str] = []

    def _submit(self, start: Start, deadline: float, remote: bool) -> futures.Future[Start]:
        if remote and self._executor is not None:
            return self._executor.submit(_remote_step, self._payload, start, deadline)
        if self._pool is None:
            plan = self._plan if _START_METHOD == "fork" else _pickled(self._plan)
            context = multiprocessing.get_context(_START_METHOD)
            self._pool = futures.ProcessPoolExecutor(
                self._cores, context, initializer=_begin_worker, initargs=(plan, os.getpid())
            )
        with warnings.catch_warnings(), _script_hidden():
            warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
            return self._pool.submit(_local_step, start, deadline)

    def _attempt(
        self, starts: Sequence[Start], deadline: float, lost: list[tuple[Start, str]], remote: bool
    ) -> Iterator[Start]:
        """Yield the starts that finish their step, and add the others to `lost`, with why."""
        # An executor may fail in any way that it likes; our own pool only by breaking.
        refusals = Exception if remote else RuntimeError
        for start in starts:
            try:
                self._pending[self._submit(start, deadline, remote)] = start
            except refusals as error:
                lost.append((start, _reason(error)))
        while self._pending:
            futures.wait(self._pending, _POLL_SECONDS, futures.FIRST_COMPLETED)
            # `wait` overlooks the futures that an executor cancels as it shuts down.
            for future in [future for future in self._pending if future.done()]:
                start = self._pending.pop(future)
                try:
                    finished = future.result()
                except (Exception, SystemExit) as error:
                    lost.append((start, _reason(error)))
                else:
                    yield finished
            if self._pending and time.time() > deadline + _GRACE_SECONDS:
                self.close()

    def advance(self, starts: Sequence[Start], deadline: float) -> Iterator[Start]:
        """Step each start once, and yield them as they finish."""
        remote = self._executor is not None
        may_fork = not multiprocessing.current_process().daemon
        if self._in_process or not (remote or may_fork):
            yield from (_guarded_step(self._plan, start, deadline) for start in starts)
            return
        lost: list[tuple[Start, str]] = []
        yield from self._attempt(starts, deadline, lost, remote)
        if lost:
            where = " on local cores" if remote else ""
            note = f"A worker died or failed ({lost[0][1]}); its starts were run again{where}."
            if note not in self.notes:
                self.notes.append(note)
            self.close()
        if len(lost) == len(starts):  # an executor that still gets some work done is kept
            self._executor = None
        # One at a time, so that a start that kills its worker takes no other start with it.
        for start, _ in sorted(lost, key=lambda item: item[0].index):
            if not may_fork:
                yield _guarded_step(self._plan, start, deadline)
                continue
            again: list[tuple[Start, str]] = []
            yield from self._attempt([start], deadline, again, remote=False)
            if again:
                self.close()
                yield _failed(start, "its worker process died")

    def close(self) -> None:
        for future in self._pending:
            future.cancel()
        self._pending.clear()
        if self._pool is not None:
            pool = self._pool
            self._pool = None
            processes = list((pool._processes or {}).values())
            for process in processes:
                process.kill()
            pool.shutdown(cancel_futures=True)
            for process in processes:
                process.join()
