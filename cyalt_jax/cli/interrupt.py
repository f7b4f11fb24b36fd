"""Ctrl-C ends the command at once, whatever it is doing.

A `KeyboardInterrupt` would not do: it waits for a compilation to end, and is lost if it is raised
in JAX's garbage-collector callback. Leaving without unwinding is safe, since files are written
atomically and the system releases locks.
"""

import os
import signal
import socket
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from cyalt_jax.atomic import discard_unfinished

_INTERRUPTED = 130
_RESUME = "To resume, run the same command again."
_AFTERWARDS = {"simulate": _RESUME, "paper": _RESUME}


@contextmanager
def stopped_by_interrupt(arguments: Sequence[str]) -> Iterator[None]:
    """It stands aside off the main thread, and where Ctrl-C is ignored or has another handler."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    advice = _AFTERWARDS.get(arguments[0] if arguments else "", "Run it again to start afresh.")
    # Python writes each signal's number here as it arrives, even while the main thread is busy.
    heard, told = socket.socketpair()
    told.setblocking(False)

    def watch() -> None:
        while number := heard.recv(1):
            if number[0] == signal.SIGINT:
                discard_unfinished()
                with suppress(OSError):
                    os.write(2, f"\nInterrupted. {advice}\n".encode())
                os._exit(_INTERRUPTED)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    before = signal.set_wakeup_fd(told.fileno())
    signal.signal(signal.SIGINT, lambda *_: None)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.set_wakeup_fd(before)
        told.close()
        watcher.join()
        heard.close()
