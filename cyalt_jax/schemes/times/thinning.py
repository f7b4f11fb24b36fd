"""A few records that stand for many, for a search that would be too slow on all of them."""

from typing import TypeVar

import numpy as np

from cyalt_jax.data.design import apportion
from cyalt_jax.schemes.times.records import RecordLayout, fields_of

Kind = TypeVar("Kind", bound=RecordLayout)


def thinned(layout: Kind, records: np.ndarray, size: int) -> tuple[Kind, np.ndarray]:
    """`size` records at evenly spaced ranks, counted so that they stand for all of the data.

    Rare kinds of record, such as a few failures among many survivors, get more than their share.
    """
    lower, upper, counts, cause, *_ = map(np.asarray, fields_of(records))
    group, kind = np.asarray(layout.group), np.where(np.isinf(upper), 0, cause + 2).astype(int)
    few_groups = layout.groups * (layout.causes + 2) <= size / 2
    stratum = kind * layout.groups + group * few_groups
    order = np.argsort(lower if few_groups else group)
    order = order[np.argsort(stratum[order], kind="stable")]
    units = np.bincount(stratum, counts)
    units = units[units > 0]
    quotas = apportion(np.sqrt(units), size)
    weights = np.repeat(units / quotas, quotas)
    picks = order[np.searchsorted(np.cumsum(counts[order]), np.cumsum(weights) - weights / 2)]
    if few_groups:
        return layout.picked(records, picks, weights)
    # A group for each pick keeps the shapes, and so the compiled code, the same for any data.
    layout, records = layout.picked(records, picks, weights / weights.max())
    return layout.of_records(layout.rows, np.arange(size), **layout.settings), records
