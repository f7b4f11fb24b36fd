"""Every error and warning that the package raises on purpose."""

import contextlib
import os
import sys
import warnings
from types import FrameType


class CyaltError(Exception):
    """Bad input. The message names the cause and the remedy."""


class EstimationError(CyaltError):
    """The input is valid, but it determines no estimate or statistic."""


class CyaltWarning(UserWarning):
    """A result that is valid but needs care, such as an estimate on a bound."""


def warn(message: str) -> None:
    """Issue a `CyaltWarning` that points at the first line outside the package."""
    inside = os.path.dirname(__file__) + os.sep, contextlib.__file__
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, CyaltWarning, stacklevel=depth)


def not_defined(owner: object, method: str) -> NotImplementedError:
    """For a method that a subclass can define, and this one does not."""
    return NotImplementedError(
        f"{type(owner).__name__} does not define `{method}`. Define it in your subclass, or use "
        "the methods that the class has."
    )
