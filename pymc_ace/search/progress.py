"""The progress bar."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from pymc_ace.search.multistart import Search

Draw = Callable[[float, str], None]  # the share that is done, and a status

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


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def _notebook_bar() -> Iterator[Draw]:
    """Plain HTML, which needs no widgets and stays in the saved notebook."""
    display = sys.modules["IPython.display"]
    handle, began = display.display(display.Pretty(""), display_id=True), time.time()

    def draw(done: float, text: str) -> None:
        text = f"{text} ({time.time() - began:.0f} s)"
        bar = f'<progress value="{done:.3f}" max="1"></progress> {text}'
        handle.update({"text/html": bar, "text/plain": text}, raw=True)

    yield draw


@contextmanager
def _terminal_bar() -> Iterator[Draw]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (BarColumn(20), TextColumn("{task.description}", markup=False), TimeElapsedColumn())
    with Progress(
        *columns,
        console=Console(stderr=True, force_jupyter=False),  # a script's own output stays clean
        auto_refresh=False,  # no thread, as workers are forked while the bar is shown
        redirect_stdout=False,
        redirect_stderr=False,
    ) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda done, text: bar.update(task, description=text, completed=done, refresh=True)


@contextmanager
def progress_bar(enabled: bool, deadline: float) -> Iterator[Callable[[Search], None]]:
    if not enabled:
        yield lambda search: None
        return
    began, drawn, done = time.time(), 0.0, 0.0
    latest: Search | None = None

    with _notebook_bar() if _in_notebook() else _terminal_bar() as draw:

        def show(search: Search) -> None:
            nonlocal drawn, done, latest
            latest = search
            if time.time() > drawn + _SECONDS_BETWEEN_DRAWS:
                done = max(done, min(_share_done(search, began, deadline), 0.99))
                draw(done, _status(search))
                drawn = time.time()

        draw(0.0, "Preparing the search")
        try:
            yield show
            done = 1.0
        finally:
            draw(done, "No new sweeps" if latest is None else _status(latest))
