"""A progress bar, for a terminal or a notebook."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Protocol

Draw = Callable[[float, str], None]  # the share that is done, and a status


class Report(Protocol):
    """Told the share that is done, a status, and if that is known the seconds that are left."""

    def __call__(self, done: float, status: str, seconds_left: float | None = None) -> None: ...


def no_report(done: float, status: str, seconds_left: float | None = None) -> None:
    """A `Report` that shows nothing."""


def with_time_left(status: str, seconds: float | None) -> str:
    if seconds is None:
        return status
    seconds = max(seconds, 1)
    left = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
    return f"{status}, about {left} left"


_PATIENCE = 2.0  # seconds before `bar_if_slow` shows, so that quick calls print nothing
_TICK = 0.25  # seconds between its updates
_SECONDS_BETWEEN_LINES = 5.0


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def _notebook_bar() -> Iterator[Draw]:
    """Plain HTML, which needs no widgets and stays in the saved notebook."""
    display = sys.modules["IPython.display"]
    handle = display.display(display.Pretty(""), display_id=True)
    began = time.time()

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
        written = time.time()

        def draw(done: float, text: str) -> None:
            nonlocal written
            bar.update(task, description=text, completed=done, refresh=True)
            # A pipe or a file is shown only the bar's last state, so it gets a line now and then.
            if not bar.console.is_interactive and time.time() > written + _SECONDS_BETWEEN_LINES:
                print(text, file=sys.stderr, flush=True)
                written = time.time()

        yield draw


def bar() -> AbstractContextManager[Draw]:
    return _notebook_bar() if _in_notebook() else _terminal_bar()


def bar_if_wanted(enabled: bool) -> AbstractContextManager[Draw]:
    return bar() if enabled else nullcontext(lambda done, status: None)


@contextmanager
def bar_if_slow(enabled: bool, first_status: str = "Compiling the model") -> Iterator[Report]:
    """A bar that shows only once the work has taken a while, even if it has yet to report."""
    latest: tuple[float, str, float | None] = (0.0, first_status, None)
    finished = threading.Event()

    def record(done: float, status: str, seconds_left: float | None = None) -> None:
        nonlocal latest
        latest = (done, status, None if seconds_left is None else time.time() + seconds_left)

    def show(draw: Draw) -> None:
        done, status, end = latest
        draw(done, with_time_left(status, None if end is None else end - time.time()))

    def watch() -> None:
        if finished.wait(_PATIENCE):
            return
        with bar() as draw:
            while not finished.is_set():
                show(draw)
                finished.wait(_TICK)
            show(draw)

    watcher = threading.Thread(target=watch if enabled else None, daemon=True)
    watcher.start()
    try:
        yield record
    finally:
        finished.set()
        watcher.join()
