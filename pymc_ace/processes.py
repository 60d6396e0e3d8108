"""Local worker processes, which end with their parent and leave Ctrl-C to it."""

import multiprocessing
import os
import signal
import sys
import threading
import time
import types
import warnings
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import cloudpickle
from threadpoolctl import ThreadpoolController

from pymc_ace.arrays import keep_freed_memory

_START_METHOD = "fork" if sys.platform == "linux" else "spawn"

_inherited: list[Any] = []  # in one of our own workers, what it was started with
_received = threading.local()  # in an executor's worker, the latest payload and what it held


@lru_cache(maxsize=1)
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_blas_thread() -> Any:
    """BLAS threads would fight the workers, and make rounding depend on their number."""
    keep_freed_memory()
    return _controller().limit(limits=1, user_api="blas")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def may_start_workers() -> bool:
    return not multiprocessing.current_process().daemon


def can_fork() -> bool:
    """Then a worker starts at once, and nothing that it needs has to be pickled."""
    return _START_METHOD == "fork" and may_start_workers()


def refuse_rerun_script() -> None:
    """A spawned worker imports the user's script, which must not do its work all over again."""
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise RuntimeError(
            "A worker of your process pool is running the whole script again. Put the search "
            'under `if __name__ == "__main__":`.'
        )


def pickled(work: Any) -> bytes:
    try:
        return bytes(cloudpickle.dumps(work))
    except Exception as error:
        raise TypeError(
            f"The problem cannot be sent to other processes ({error}): a loss, cost or constraint "
            "refers to something like an open file or a lock. Create that inside the function, or "
            "use `cores=1` and no `executor`."
        ) from error


def call_unpickled(function: Callable[..., Any], payload: bytes, *arguments: Any) -> Any:
    """For an executor. Each of its workers unpickles the first argument only when it changes."""
    if getattr(_received, "payload", None) != payload:
        _received.work = cloudpickle.loads(payload)
        _received.payload = payload
    return function(_received.work, *arguments)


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


def _watch_parent(pid: int) -> None:
    # Forked siblings hold the parent's pipe open, and Windows never changes a process's parent.
    parent = multiprocessing.parent_process()
    while parent and parent.is_alive() and (os.name == "nt" or os.getppid() == pid):
        time.sleep(0.3)
    os._exit(1)


def _begin_worker(work: Any, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_watch_parent, args=(parent,), daemon=True).start()
    _inherited[:] = [cloudpickle.loads(work) if isinstance(work, bytes) else work]


def _call_inherited(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(_inherited[0], *arguments)


class LocalPool:
    """Processes that each hold `work`, and pass it as the first argument of every call."""

    def __init__(self, work: Any, cores: int) -> None:
        self._pool = futures.ProcessPoolExecutor(
            cores,
            multiprocessing.get_context(_START_METHOD),
            initializer=_begin_worker,
            initargs=(work if _START_METHOD == "fork" else pickled(work), os.getpid()),
        )

    def submit(self, function: Callable[..., Any], *arguments: Any) -> futures.Future[Any]:
        with warnings.catch_warnings(), _script_hidden():
            warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
            return self._pool.submit(_call_inherited, function, *arguments)

    def close(self) -> None:
        """At once, whatever they are doing."""
        processes = list((self._pool._processes or {}).values())
        for process in processes:
            process.kill()
        self._pool.shutdown(cancel_futures=True)
        for process in processes:
            process.join()
