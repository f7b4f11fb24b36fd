"""A few records padded to a common size, so that all such data sets share their compiled programs.

The added records hold no units and belong to added groups, so they change no result.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from cyalt_jax.data.regrouping import of_groups
from cyalt_jax.schemes.times.records import (
    NO_CAUSE,
    Fields,
    RecordLayout,
    fields_of,
    records_of,
)


def padded_records(
    layout: RecordLayout, records: np.ndarray, size: int, groups: int
) -> tuple[RecordLayout, np.ndarray]:
    """With `size` records, and with one group more than `groups`, so that one is always spare."""
    rows = np.arange(groups + 1)
    copies = of_groups(layout, rows % layout.groups)
    copies = replace(copies, inspected=copies.inspected & (rows < layout.groups)[:, None])
    group = np.append(layout.group, np.resize(rows[layout.groups :], size - len(records)))
    # They end before any other record, where nothing overflows and no ties are disturbed.
    lower, upper = map(np.asarray, fields_of(records)[:2])
    early = np.full(size - len(records), np.where(lower > 0, lower, upper).min() / 2)
    columns: Any = early, np.inf, 0, NO_CAUSE, 0, early
    padded = np.vstack([records, records_of(Fields(*columns))])
    return layout.of_records(copies, group, **layout.settings), padded
