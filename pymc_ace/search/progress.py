"""The progress bar."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from pymc_ace.search.multistart import Search


def _share_done(search: Search, began: float, deadline: float) -> float:
    if np.isfinite(deadline):
        return (time.time() - began) / max(deadline - began, 1e-9)
    sweeps = sum(max(len(start.trace) - 1, 0) for start in search.starts)
    return sweeps / (sweeps + len(search.due) + sum(start.active for start in search.starts) + 1)


@contextmanager
def progress_bar(enabled: bool, deadline: float) -> Iterator[Callable[[Search], None]]:
    if not enabled:
        yield lambda search: None
        return
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    began = time.time()
    columns = (BarColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn())
    # No refresh thread: workers are forked while the bar is shown.
    with Progress(
        *columns, auto_refresh=False, redirect_stdout=False, redirect_stderr=False
    ) as bar:
        task = bar.add_task("Choosing an estimator", total=1.0)
        bar.refresh()

        def show(search: Search) -> None:
            ranked = search.ranked()
            sweeps = sum(len(start.trace) - 1 for start in ranked)
            best = f"{ranked[0].value:.4g}" if ranked else "none yet"
            text = f"{len(search.starts)} starts, {sweeps} sweeps, best loss {best}"
            done = max(min(_share_done(search, began, deadline), 0.99), bar.tasks[0].completed)
            bar.update(task, description=text, completed=done, refresh=True)

        yield show
        bar.update(task, completed=1.0, refresh=True)
