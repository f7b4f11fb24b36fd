"""A progress bar for replications."""

import sys

from tqdm import tqdm


def progress_bar(total: int, shown: bool | None = None, delay: float = 0) -> tqdm:
    """By default it shows on a terminal or in a notebook, once `delay` seconds have passed."""
    if shown is None:
        shown = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    # With no least step, `update(0)` keeps the clock going while nothing finishes.
    style = {"unit": " replications", "unit_scale": True, "leave": False, "miniters": 0}
    return tqdm(total=total, disable=not shown, delay=delay, **style)
