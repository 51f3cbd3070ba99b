"""Telling the user where time goes: the log, a progress bar, and warnings about loops that waste it."""

from __future__ import annotations

import logging
import os
import sys
import textwrap
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress

from sparseauto.errors import PerformanceWarning

logger = logging.getLogger("sparseauto")

_MOST_COUNTED = 1024
_WORTH_A_WARNING = 1000  # entries
_bars: list[object] = []  # those asked for; only the outermost is drawn


@contextmanager
def logged(message: Callable[[], str]) -> Iterator[None]:
    """Log, at level INFO, what the block did and how long it took."""
    start = time.perf_counter()
    yield
    if logger.isEnabledFor(logging.INFO):
        elapsed = time.perf_counter() - start
        logger.info("%s in %.1f ms", message(), 1e3 * elapsed)


def headline(text: str) -> str:
    """Return the start of a program's text, on one line."""
    return textwrap.shorten(text.replace("\n", "; "), 160, placeholder=" ...")


class Repeats:
    """Counts costly steps by their cause, and warns once when one cause has come up `limit` times."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._counts = Counter[Hashable]()

    def count(self, cause: Hashable, message: Callable[[], str]) -> None:
        if len(self._counts) > _MOST_COUNTED:
            self._counts.clear()
        self._counts[cause] += 1
        if self._counts[cause] == self.limit:
            warnings.warn(message(), PerformanceWarning, stacklevel=_callers_level())


_conversions = Repeats(20)


def count_conversion(name: str, shape: tuple[int, ...], entries: int, format: object) -> None:
    """Warn if calls keep converting what seems to be the same sparse operand."""
    if entries >= _WORTH_A_WARNING:
        _conversions.count(
            (shape, entries),
            lambda: (
                f"sparseauto has now converted {name}, of shape {shape}, to sorted {format} "
                f"{_conversions.limit} times. Pass it to sparseauto.tensor once before the loop: "
                "a Tensor keeps the layouts that calls ask of it"
            ),
        )


def _callers_level() -> int:
    """Return the `stacklevel` of the nearest frame outside this package."""
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(1), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return level


@contextmanager
def progress(activity: str, delay: float = 0.0) -> Iterator[None]:
    """Show a bar and a clock from `delay` seconds on, if standard error is a terminal. They then vanish."""
    if _bars or not _is_terminal():
        yield
        return
    done = threading.Event()
    painter = threading.Thread(target=_paint, args=(activity, delay, done), daemon=True)
    try:
        _bars.append(done)
        with suppress(RuntimeError):  # There is no room for a thread.
            painter.start()
        yield
    finally:
        done.set()
        _bars.remove(done)
        if painter.is_alive():
            painter.join()


def _is_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # It is missing or closed.
        return False


def _paint(activity: str, delay: float, done: threading.Event) -> None:
    if done.wait(delay):
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    parts = TextColumn("{task.description}", markup=False), BarColumn(20), TimeElapsedColumn()
    with Progress(
        *parts, console=console, transient=True, refresh_per_second=5, redirect_stdout=False
    ) as bar:
        console.show_cursor()  # It would stay hidden if a signal ended the process.
        bar.add_task(activity, total=None)
        bar.refresh()
        done.wait()
