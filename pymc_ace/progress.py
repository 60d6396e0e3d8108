"""A progress bar, for a terminal or a notebook."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

Draw = Callable[[float, str], None]  # the share that is done, and a status

_PATIENCE, _TICK = 2.0, 0.25  # seconds before a waiting bar shows, and between its updates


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


def bar() -> AbstractContextManager[Draw]:
    return _notebook_bar() if _in_notebook() else _terminal_bar()


def bar_if_wanted(enabled: bool) -> AbstractContextManager[Draw]:
    return bar() if enabled else nullcontext(lambda done, status: None)


@contextmanager
def bar_if_slow(enabled: bool) -> Iterator[Draw]:
    """A bar that shows only once the work has taken a while, even if it has yet to report."""
    latest, finished = [(0.0, "Preparing")], threading.Event()

    def watch() -> None:
        if finished.wait(_PATIENCE):
            return
        with bar() as draw:
            while not finished.is_set():
                draw(*latest[0])
                finished.wait(_TICK)
            draw(*latest[0])

    watcher = threading.Thread(target=watch if enabled else None, daemon=True)
    watcher.start()
    try:
        yield lambda done, status: latest.__setitem__(0, (done, status))
    finally:
        finished.set()
        watcher.join()
