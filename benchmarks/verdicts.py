"""Prints each measurement beside its target. A missed target makes the exit status 1."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

_missed: list[str] = []


def report(name: str, value: float, least: float | None = None, most: float | None = None) -> None:
    met = (least is None or value >= least) and (most is None or value <= most)
    limits = [f"at {word} {x:g}" for word, x in (("least", least), ("most", most)) if x is not None]
    target = f"  ({', '.join(limits)}){'' if met else '  MISSED'}" if limits else ""
    print(f"  {name:<66} {value:>9.4g}{target}", flush=True)
    if not met:
        _missed.append(name)


def report_range(
    name: str, values: Any, least: float | None = None, most: float | None = None
) -> None:
    report(f"{name}, lowest", np.min(values), least=least)
    report(f"{name}, highest", np.max(values), most=most)


def run_sections(*sections: Callable[[], None]) -> None:
    """Run the sections named on the command line, or all of them."""
    by_name = {section.__name__: section for section in sections}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"Unknown section {sorted(unknown)}. Choose from: {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        print(name, flush=True)
        by_name[name]()
    if _missed:
        sys.exit(f"Missed: {'; '.join(_missed)}")
