"""Run steps in this process, on local cores, or on any executor. The results are the same."""

import time
from collections.abc import Iterator, Sequence
from concurrent import futures
from dataclasses import replace

import numpy as np

from pymc_ace.processes import (
    LocalPool,
    call_unpickled,
    may_start_workers,
    pickled,
    single_blas_thread,
)
from pymc_ace.search.plan import Plan
from pymc_ace.search.start import Start, step

_POLL_SECONDS = 0.2
_GRACE_SECONDS = 0.7  # after the deadline, before a step that cannot stop is abandoned


def _guarded_step(plan: Plan, start: Start, deadline: float) -> Start:
    try:
        with single_blas_thread(), np.errstate(all="ignore"):
            return step(plan, start, deadline)
    except Exception as error:
        return _failed(start, f"{type(error).__name__}: {error}")


def _failed(start: Start, reason: str) -> Start:
    return replace(start, active=False, failure=reason)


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
        self._payload = b"" if executor is None else pickled(plan)
        self._pool: LocalPool | None = None
        self._pending: dict[futures.Future[Start], Start] = {}
        self.notes: list[str] = []

    def _submit(self, start: Start, deadline: float, remote: bool) -> futures.Future[Start]:
        if remote and self._executor is not None:
            return self._executor.submit(
                call_unpickled, _guarded_step, self._payload, start, deadline
            )
        if self._pool is None:
            self._pool = LocalPool(self._plan, self._cores)
        return self._pool.submit(_guarded_step, start, deadline)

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
        may_fork = may_start_workers()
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
            pool.close()
