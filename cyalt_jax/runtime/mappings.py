"""Room for more compiled programs.

Each takes hundreds of memory mappings. Linux allows a process about 65,000, and XLA aborts when
they run out, which a loop over a hundred or so models or sizes would bring about.
"""

import gc
from dataclasses import dataclass
from pathlib import Path

import jax

_USABLE_SHARE = 7 / 8


def mappings_and_limit() -> tuple[int, int] | None:
    """None on a system that does not tell."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n"), limit
    except (OSError, ValueError):
        return None


@dataclass
class MappingBudget:
    """`held` mappings outlasted the last clearing, so another would not free them."""

    held: int = 0
    has_grown: bool = False

    def free_mappings(self) -> None:
        """Drop every compiled program if the mappings are about to run out."""
        has_grown, self.has_grown = self.has_grown, False
        if not has_grown or (found := mappings_and_limit()) is None:
            return
        used, limit = found
        if used - self.held > _USABLE_SHARE * (limit - self.held):
            jax.clear_caches()
            gc.collect()
            self.held = (mappings_and_limit() or found)[0]
