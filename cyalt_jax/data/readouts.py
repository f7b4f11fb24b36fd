"""Failures that were found at readouts, but typed as if their times were exact."""

from typing import NamedTuple

import numpy as np

# The failures that are many: if groups share a time, if survivors share one, and with no such sign.
_MANY_IN_GROUPS, _MANY_WITH_SURVIVORS, _MANY = 12, 15, 20
# Nobody rounds to fewer times than this, with steps of this share of the typical life.
_FEW_TIMES, _COARSE_STEP = 12, 0.25
# A lone failure beside this many at one time may have been timed between two readouts.
_CROWD = 5


class Readouts(NamedTuple):
    """`evidence` tells of the ties, and `certain` whether `times` are plainly one schedule."""

    times: list[float]
    evidence: str
    certain: bool

    def advice(self, if_exact: str, if_readouts: str = "") -> str:
        """What was done or must be decided, given the option that says that times are exact."""
        schedule = f"schedule=[{', '.join(f'{time:.15g}' for time in self.times)}]"
        exact = f"If the times are exact, pass {if_exact}."
        if self.certain:
            return (
                f"{self.evidence}, so these are read as readouts: each unit failed since the one "
                f"before. Confirm that with {schedule}, adding any readout at which nothing "
                f"failed. {exact}"
            )
        remedy = if_readouts or f"pass {schedule}, corrected to the times of all readouts"
        return (
            f"{self.evidence}, which may be readouts or exact times, and the life depends on "
            f"which. If the units were found failed at readouts, {remedy}. {exact}"
        )


def readouts_in(
    lower: np.ndarray, upper: np.ndarray, counts: np.ndarray, group: np.ndarray
) -> Readouts | None:
    """The readouts that these records' exact times suggest, or None if they are no such."""
    exact, survived = (lower == upper) & (counts > 0), np.isinf(upper) & (counts > 0)
    # Whoever gives some failures as intervals means the others to be exact.
    if not exact.any() or ((lower > 0) & (lower < upper) & ~survived & (counts > 0)).any():
        return None
    times, at = np.unique(upper[exact], return_inverse=True)
    failures, ends = np.bincount(at, counts[exact]), np.unique(lower[survived])
    if failures.sum() < _MANY_IN_GROUPS or (failures > 1).sum() < 2:
        return None
    # A cell is one group's failures at one time. They are sorted by group, and then by time.
    keys, cell = np.unique(group[exact] * len(times) + at, return_inverse=True)
    cell_failures, (owners, positions) = np.bincount(cell, counts[exact]), divmod(keys, len(times))
    groups = np.split(np.arange(len(keys)), np.flatnonzero(np.diff(owners)) + 1)
    shared = np.bincount(positions) > 1
    if not shared.any() and len(groups) == len(keys):
        # One time for each group is a fault of its own, which the fit names.
        return None
    is_pooled = _are_few_and_far(times, failures, ends, bool(shared.any()))
    on_own_schedules = sum(
        cell_failures[own].sum()
        for own in groups
        if len(own) > 1
        and not shared[positions[own]].all()
        and _are_few_and_far(times[positions[own]], cell_failures[own], ends, False)
    )
    if not is_pooled and 2 * on_own_schedules <= failures.sum():
        return _among_exact_times(times, failures, ends)
    certain = (
        is_pooled
        and failures.sum() >= 3 * len(times)
        and not _may_be_rounded(times, failures)
        and not ((failures[1:-1] == 1) & (failures[2:] >= _CROWD)).any()
        and np.isin(ends[ends < times[-1]], times).all()
        and (ends > times[-1]).sum() <= len(groups)
        and _share_one_schedule([positions[own] for own in groups], shared)
    )
    schedule = np.union1d(times, ends) if certain or len(ends) <= len(groups) else times
    return Readouts(schedule.tolist(), _evidence(failures), bool(certain))


def _among_exact_times(
    times: np.ndarray, failures: np.ndarray, ends: np.ndarray
) -> Readouts | None:
    """Most failures may crowd on readouts, while many lone ones were timed between them."""
    crowded = failures >= max(_CROWD, failures.sum() / 50)
    if 3 * failures[crowded].sum() < 2 * failures.sum():
        return None
    are_apart = np.flatnonzero(crowded)[-1] >= 2 * crowded.sum()
    if are_apart and _are_few_and_far(times[crowded], failures[crowded], ends, False):
        return Readouts(times[crowded].tolist(), _evidence(failures[crowded]), False)
    return None


def _evidence(failures: np.ndarray) -> str:
    return f"{int(failures.sum()):,} failures lie on only {len(failures):,} times"


def _are_few_and_far(
    times: np.ndarray, failures: np.ndarray, ends: np.ndarray, across_groups: bool
) -> bool:
    """Whether the ties are more than rounding, or resampling with replacement, would give."""
    many = _MANY_WITH_SURVIVORS if np.isin(times, ends).any() else _MANY
    return bool(
        (failures > 1).sum() > 1
        and failures.sum() >= (2 if across_groups else 2.5) * len(times)
        and failures.sum() >= (_MANY_IN_GROUPS if across_groups else many)
        # The more times there are, the likelier is rounding: 10 need steps of 10%, and 25 of 25%.
        and _typical_step(times, failures) > len(times) / 100
    )


def _typical_step(times: np.ndarray, failures: np.ndarray) -> float:
    """The median, over the failures, of the gap before their time as a share of that time."""
    steps = np.diff(times, prepend=0) / times
    order = np.argsort(steps)
    return steps[order][np.searchsorted(np.cumsum(failures[order]), failures.sum() / 2)]


def _may_be_rounded(times: np.ndarray, failures: np.ndarray) -> bool:
    """Evenly spaced times could be the middles of intervals as well as their ends."""
    gaps = np.diff(times, prepend=0)
    is_even = 4 * failures[:-1][np.isclose(gaps[:-1], gaps[1:])].sum() > failures.sum()
    return is_even and (len(times) > _FEW_TIMES or _typical_step(times, failures) < _COARSE_STEP)


def _share_one_schedule(positions: list[np.ndarray], shared: np.ndarray) -> bool:
    """Whether each group meets another at some time, and they skip few of each other's times."""
    several = [own for own in positions if len(own) > 1]
    spanned = sum(own[-1] - own[0] + 1 for own in several)
    meet = len(several) < 2 or all(shared[own].any() for own in several)
    return meet and 3 * sum(map(len, several)) >= 2 * spanned
