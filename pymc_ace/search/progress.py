"""A search's progress, on a bar."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from pymc_ace.progress import bar, with_time_left
from pymc_ace.search.multistart import Search

_SECONDS_BETWEEN_DRAWS = 0.1


def _share_done(search: Search, began: float, deadline: float) -> float:
    if np.isfinite(deadline):
        return (time.time() - began) / max(deadline - began, 1e-9)
    sweeps = sum(max(len(start.trace) - 1, 0) for start in search.starts)
    return sweeps / (sweeps + len(search.due) + sum(start.active for start in search.starts) + 1)


def _status(search: Search) -> str:
    ranked = search.ranked()
    sweeps = sum(len(start.trace) - 1 for start in ranked)
    best = f"{ranked[0].value:.4g}" if ranked else "none yet"
    return f"Starts: {len(search.starts)}, sweeps: {sweeps}, best loss so far, roughly: {best}"


@contextmanager
def progress_bar(
    enabled: bool, deadline: float, expected_seconds: float
) -> Iterator[Callable[[Search], None]]:
    if not enabled:
        yield lambda search: None
        return
    began = time.time()
    drawn = 0.0  # when the bar last was
    done = 0.0
    latest: Search | None = None

    with bar() as draw:

        def show(search: Search) -> None:
            nonlocal drawn, done, latest
            latest = search
            if time.time() > drawn + _SECONDS_BETWEEN_DRAWS:
                done = max(done, min(_share_done(search, began, deadline), 0.99))
                elapsed = time.time() - began
                seconds_left = elapsed * (1 / done - 1) if done else expected_seconds
                draw(done, with_time_left(_status(search), seconds_left))
                drawn = time.time()

        first_guess = deadline - began if np.isfinite(deadline) else expected_seconds
        draw(0.0, with_time_left("Preparing the search", first_guess))
        try:
            yield show
            done = 1.0
        finally:
            draw(done, "No new sweeps" if latest is None else _status(latest))
