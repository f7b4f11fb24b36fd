"""Long work that stops when it is interrupted, on the caller's thread and on the workers'."""

import _thread
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar

# A worker thread holds an event here, which is set once nobody waits for its result.
abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)
_RETRY_SECONDS = 0.05


def stop_if_abandoned() -> None:
    if (event := abandoned.get()) is not None and event.is_set():
        raise CancelledError


@contextmanager
def interruptible() -> Iterator[None]:
    """Python drops a Ctrl-C that lands in a garbage-collector callback. This sends it again."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = sys.unraisablehook

    def again(dropped: "sys.UnraisableHookArgs") -> None:
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            threading.Timer(_RETRY_SECONDS, _thread.interrupt_main).start()
        else:
            usual(dropped)

    sys.unraisablehook = again
    try:
        yield
    finally:
        sys.unraisablehook = usual
