"""A progress bar, for a terminal or a notebook."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

Draw = Callable[[float, str], None]  # the share that is done, and a status

_PATIENCE = 2.0  # seconds before `bar_if_slow` shows, so that quick calls print nothing
_TICK = 0.25  # seconds between its updates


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
        yield lambda done, text: bar.update(task, description=text, completed=done, refresh=True)


def bar() -> AbstractContextManager[Draw]:
    return _notebook_bar() if _in_notebook() else _terminal_bar()


def bar_if_wanted(enabled: bool) -> AbstractContextManager[Draw]:
    return bar() if enabled else nullcontext(lambda done, status: None)


@contextmanager
def bar_if_slow(enabled: bool) -> Iterator[Draw]:
    """A bar that shows only once the work has taken a while, even if it has yet to report."""
    latest = (0.0, "Preparing")
    finished = threading.Event()

    def record(done: float, status: str) -> None:
        nonlocal latest
        latest = (done, status)

    def watch() -> None:
        if finished.wait(_PATIENCE):
            return
        with bar() as draw:
            while not finished.is_set():
                draw(*latest)
                finished.wait(_TICK)
            draw(*latest)

    watcher = threading.Thread(target=watch if enabled else None, daemon=True)
    watcher.start()
    try:
        yield record
    finally:
        finished.set()
        watcher.join()
