"""A progress bar for long work: shown in a terminal or a notebook, and silent in a pipe."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

QUIET_SECONDS = 0.5  # Work that ends sooner shows nothing.


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with each amount of work done."""
    in_notebook = "ipykernel" in sys.modules
    is_watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    started, done = time.monotonic(), 0
    bar: Any = None

    with ExitStack() as stack:

        def advance(amount: int) -> None:
            nonlocal bar, done
            done += amount
            if bar is None and is_watched and time.monotonic() - started > QUIET_SECONDS:
                bar = _NotebookBar(label, total) if in_notebook else _TerminalBar(label, total)
                stack.callback(bar.close)
            if bar is not None:
                bar.show(done)

        yield advance


class _TerminalBar:
    def __init__(self, label: str, total: int) -> None:
        from rich.console import Console
        from rich.progress import Progress

        self.progress = Progress(console=Console(stderr=True), transient=True)
        self.task = self.progress.add_task(label, total=total)
        self.progress.start()

    def show(self, done: int) -> None:
        self.progress.update(self.task, completed=done)

    def close(self) -> None:
        self.progress.stop()


class _NotebookBar:
    """A plain HTML element, because rich's notebook bar needs a widget extension."""

    def __init__(self, label: str, total: int) -> None:
        self.display = sys.modules["IPython.display"].display
        self.label, self.total, self.shown_at = label, total, 0.0
        self.handle = self.display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, done: int) -> None:
        if time.monotonic() - self.shown_at > 0.2:
            self.shown_at = time.monotonic()
            bar = f'{self.label} <progress value="{done}" max="{self.total}"></progress>'
            self.handle.update({"text/html": bar}, raw=True)

    def close(self) -> None:
        self.handle.update({"text/html": ""}, raw=True)
