"""Letting Ctrl-C end a long kernel."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from sparseauto.reporting import progress


@contextmanager
def running(activity: str) -> Iterator[None]:
    """Show progress while kernels run. Python sees no Ctrl-C until one returns, so that ends the process."""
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
