"""The scheme of a design with inspections, and the arrangements of its table."""

from dataclasses import dataclass

import jax
import numpy as np

from cyalt_jax.data.layout import Layout
from cyalt_jax.errors import CyaltError
from cyalt_jax.losses.density_power import DPD
from cyalt_jax.losses.loss import Loss
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.model import Model
from cyalt_jax.runtime.memory import require_memory
from cyalt_jax.schemes.counts.banded import banded, bands_of
from cyalt_jax.schemes.counts.padded import padded
from cyalt_jax.schemes.counts.table import TO_SHRINK, CountTable
from cyalt_jax.schemes.scheme import Problem, Scheme

# Groups, inspections and stress nodes. Two nodes hold a cyclic stress as well as a constant one.
_COMMON_SIZE = 6, 12, 2
# Each band adds to the compiling, which pays if the table is large and mostly padding.
_LEAST_TO_BAND, _LEAST_SAVING = 10_000, 3
_MOST_BYTES_OF_PADDING = 2e9


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InspectedCounts(CountTable):
    """The table as it is given, in which every group has as many cells as the longest schedule."""

    def arranged(self, data: np.ndarray, pads: bool) -> tuple[Scheme, np.ndarray]:
        groups, inspections = self.inspected.shape
        # A model that reads the profiles integrates along them, which is too dear to do in vain.
        if (
            pads
            and not self.profiles
            and groups <= _COMMON_SIZE[0]
            and inspections <= _COMMON_SIZE[1]
        ):
            return padded(self, data, *_COMMON_SIZE)
        in_bands = sum(len(members) * longest for members, longest in bands_of(self))
        if groups * inspections > max(_LEAST_TO_BAND, _LEAST_SAVING * in_bands):
            return banded(self, data)
        return self, data

    def check_memory(self, needed: int) -> None:
        groups, longest = self.inspected.shape
        usual = np.sum(self.inspected) / groups
        if needed > _MOST_BYTES_OF_PADDING and usual < longest / 10:
            most = int(longest * _MOST_BYTES_OF_PADDING / needed)
            raise CyaltError(
                f"One group has {longest:,} inspections, where the {groups:,} groups have "
                f"{usual:,.0f} on average. Batches, plans, `tolerate`, the gamma loss and a loss "
                "of your own pad every group to the longest schedule, which would take about "
                f"{needed / 1e9:,.1f} GB of memory. A single fit or test without them does not. Or "
                "join neighbouring intervals in the longest schedules, to leave at most "
                f"{most:,} in each."
            )
        what = f"A fit of {groups:,} groups with up to {longest:,} inspections"
        require_memory(needed, what, TO_SHRINK)


def table_problem(model: LifetimeModel, layout: Layout, loss: Loss = DPD) -> Problem:
    # Without the profiles, every kind of stress shares one compiled program.
    profiles = () if isinstance(model, Model) else layout.profiles
    return Problem(model, InspectedCounts.on(layout, profiles=profiles), loss)
