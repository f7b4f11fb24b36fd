"""Records of intervals as counts on a schedule, where they prove that there was one."""

import numpy as np

from cyalt_jax.data.counts import Data
from cyalt_jax.data.design import Design
from cyalt_jax.data.lifetimes import LARGE_GROUP, Lifetimes


def on_schedule(data: Lifetimes) -> Data | None:
    """The same units as counts, or None if the inspections that each would have had are unknown.

    A small group's own bounds depend on when its units failed, so they are no schedule.
    """
    if data.entry.any() or (data.lower == data.upper).any():
        return None
    survived, design = np.isinf(data.upper), data.design
    last_seen = np.where(survived, data.lower, data.upper)
    large = min(design.units) >= LARGE_GROUP
    members = _members(data.group)
    shared = _schedule_of(data, np.arange(len(data)))
    if shared is not None and (large or (data.lower[survived] == shared[-1]).all()):
        ends = [last_seen[rows].max() if survived[rows].any() else np.inf for rows in members]
        return _counted(data, members, [shared[shared <= end] for end in ends])
    if (survived | (data.lower == 0)).all():
        # Each unit was inspected once, so units inspected at different times are different groups.
        pairs = np.column_stack([data.group, last_seen])
        members = _members(np.unique(pairs, axis=0, return_inverse=True)[1].ravel())
        return _counted(data, members, [last_seen[rows[:1]] for rows in members])
    own = [times for rows in members if (times := _schedule_of(data, rows)) is not None]
    return _counted(data, members, own) if large and len(own) == len(members) else None


def _members(group: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])


def _schedule_of(data: Lifetimes, rows: np.ndarray) -> np.ndarray | None:
    """All of these records' bounds, unless one of them lies inside an interval."""
    lower, upper = data.lower[rows], data.upper[rows]
    failed = np.isfinite(upper)
    times = np.unique(np.concatenate([[0.0], lower, upper[failed]]))
    spans = np.searchsorted(times, upper[failed]) - np.searchsorted(times, lower[failed])
    return times[1:] if (spans == 1).all() else None


def _counted(data: Lifetimes, members: list[np.ndarray], schedules: list[np.ndarray]) -> Data:
    def tally(amounts: np.ndarray, times: np.ndarray) -> list[list[int]]:
        return [
            np.bincount(np.searchsorted(schedule, times[rows]), amounts[rows], len(schedule))
            .astype(int)
            .tolist()
            for rows, schedule in zip(members, schedules, strict=True)
        ]

    survived, old = np.isinf(data.upper), data.design
    last_seen = np.where(survived, data.lower, data.upper)
    groups = [data.group[rows[0]] for rows in members]
    labels = [old.labels[group] for group in groups]
    if len(groups) > len(old.units):
        labels = [f"{label} at {t[0]:g}" for label, t in zip(labels, schedules, strict=True)]
    design = Design(
        [old.stresses[group] for group in groups],
        [times.tolist() for times in schedules],
        [int(data.counts[rows].sum()) for rows in members],
        labels=labels,
        stress_names=old.stress_names,
        categories=old.categories,
    )
    return Data(
        design,
        [[*row, 0] for row in tally(data.counts * ~survived, last_seen)],
        withdrawn=tally(data.counts * survived, last_seen),
        causes={cause: tally(rows, last_seen) for cause, rows in data.causes.items()},
    )
