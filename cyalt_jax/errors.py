"""Every error and warning that the package raises on purpose."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType

# Python's own `catch_warnings` acts on the whole process, so two threads would swap their warnings.
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class CyaltError(Exception):
    """Bad input. The message names the cause and the remedy."""


class EstimationError(CyaltError):
    """The input is valid, but it determines no estimate or statistic."""


class CyaltWarning(UserWarning):
    """A result that is valid but needs care, such as an estimate on a bound."""


def warn(message: str) -> None:
    """Issue a `CyaltWarning` that points at the first line outside the package."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    inside = os.path.dirname(__file__) + os.sep, contextlib.__file__
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, CyaltWarning, stacklevel=depth)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Within the block, `warn` adds to this list instead: on this thread and on its workers."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def not_defined(owner: object, method: str) -> NotImplementedError:
    """For a method that a subclass can define, and this one does not."""
    return NotImplementedError(
        f"{type(owner).__name__} does not define `{method}`. Define it in your subclass, or use "
        "the methods that the class has."
    )
