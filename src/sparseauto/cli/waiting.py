"""Long work: showing that it goes on, and letting Ctrl-C end it."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def progress(activity: str) -> Iterator[None]:
    """A bar and a clock on standard error, if that is a terminal. They vanish when the work is done."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    parts = TextColumn("{task.description}", markup=False), BarColumn(20), TimeElapsedColumn()
    with Progress(*parts, console=console, transient=True, refresh_per_second=5) as bar:
        console.show_cursor()  # it would stay hidden if a signal ended the process
        bar.add_task(activity, total=None)
        yield


@contextmanager
def running(activity: str) -> Iterator[None]:
    """`progress` around kernels. Python sees no Ctrl-C until one returns, so the signal ends the process."""
    is_ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    with progress(activity):
        try:
            if is_ours:
                signal.signal(signal.SIGINT, signal.SIG_DFL)
            yield
        finally:
            if is_ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
