"""The plan to run: the large-sample optimum if simulation bears it out, and else a safer one."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from cyalt_jax.data.design import Design
from cyalt_jax.data.monitoring import Monitoring
from cyalt_jax.errors import warn
from cyalt_jax.planning.rejections import MOST_UNITS
from cyalt_jax.planning.trials import Analysis, Jackknifed, Trial, stderr_of

# The share of tests with no estimate that a plan may have, unless its start has more.
_TOLERATED = 0.02
# That share must be below its limit by this many standard errors.
_SURE = 1.64
# A glance has fewer replications where each is more work. A full trial has up to 8 times as many.
_GLANCE_WORK, _LEAST_GLANCE, _MOST_GLANCE, _MOST_FULL = 2**17, 256, 1024, 4096
# With fewer units, a glance misses the rare wild estimates that make much of the variance.
_UNITS_FOR_A_GLANCE = 100
# The lives of all the replications are in memory at once.
_MOST_MONITORED = 5000
# The formula holds if simulation exceeds it by no more than this share.
_SLACK = 0.2
_FINALISTS = 3
# Otherwise a plan could look precise by giving no estimate in its hardest samples.
_COST_OF_NO_ESTIMATE = 4
# Another plan must beat the large-sample optimum by this share, which noise alone seldom gives.
_HEAD_START = 0.03


class Choice(NamedTuple):
    design: Design
    trial: Trial
    start_trial: Trial


def can_be_simulated(design: Design) -> bool:
    return sum(design.units) <= (_MOST_MONITORED if isinstance(design, Monitoring) else MOST_UNITS)


def chosen(
    analysis: Analysis,
    start: Design,
    is_allowed: bool,
    optimum: Design,
    promised: float,
    alternatives: Callable[[], Iterable[Design]],
) -> Choice:
    """Only a start that `is_allowed` by the limits can be chosen, and has to be beaten."""
    work = max(map(analysis.work_in, (start, optimum)))
    glance = int(np.clip(_GLANCE_WORK // work, _LEAST_GLANCE, _MOST_GLANCE))
    full, tried = min(8 * glance, _MOST_FULL), functools.cache(analysis.tried)

    def is_no_worse(design: Design, replications: int, margin: float) -> bool:
        own, other = tried(design, replications), tried(start, replications)
        pairs = (own.value, other.value), (own.error, other.error)
        return not is_allowed or all(_is_below(*pair, margin) for pair in pairs)

    def is_safe(design: Design, replications: int, margin: float) -> bool:
        own, other = tried(design, replications), tried(start, replications)
        return _seldom_fails(own, margin) or _is_below(own.no_estimate, other.no_estimate, margin)

    def rank(design: Design, replications: int) -> tuple[float, float]:
        """The second figure tells apart tests that all have full power."""
        own = tried(design, replications)
        markup = _COST_OF_NO_ESTIMATE * own.no_estimate[0] - _HEAD_START * (design == optimum)
        return _marked_up(own.error, markup), _marked_up(own.value, markup)

    # Where the formula holds, a tie with the start goes to the optimum.
    for replications, margin in ((glance, 1), (full, -2)):
        own = tried(optimum, replications)
        if not (_seldom_fails(own, 0) and own.value[0] <= promised + _SLACK * abs(promised)):
            break
        is_enough = replications == full or sum(optimum.units) >= _UNITS_FOR_A_GLANCE
        if is_enough and _seldom_fails(own, _SURE) and is_no_worse(optimum, replications, margin):
            return Choice(optimum, own, tried(start, replications))

    others = [each for each in dict.fromkeys([optimum, *alternatives()]) if can_be_simulated(each)]
    others.sort(key=lambda each: (not is_safe(each, glance, 0), rank(each, glance)))
    # The next few get a full trial only if none of those before them passed.
    for first in range(0, 2 * _FINALISTS, _FINALISTS):
        finalists = others[first : first + _FINALISTS]
        passed = [d for d in finalists if is_safe(d, full, _SURE) and is_no_worse(d, full, 0)]
        if passed:
            break
    if passed or is_allowed:
        best = min(passed + [start] * is_allowed, key=lambda each: rank(each, full))
    else:
        best = min(others, key=lambda each: tried(each, glance).no_estimate[0])
        if not is_safe(best, full, 0):
            warn(
                f"The safest plan found within these limits gives no estimate in "
                f"{tried(best, full).no_estimate[0]:.1%} of tests. Allow more units, higher "
                "stresses or a longer test."
            )
    return Choice(best, tried(best, full), tried(start, full))


def _seldom_fails(trial: Trial, margin: float) -> bool:
    stderr = np.sqrt(_TOLERATED * (1 - _TOLERATED) / trial.replications)
    return bool(trial.no_estimate[0] + margin * stderr <= _TOLERATED)


def _is_below(figure: Jackknifed, other: Jackknifed, margin: float) -> bool:
    """By at least `margin` standard errors of their difference."""
    if not np.isfinite([figure, other]).all():
        return bool(figure[0] <= other[0])
    return bool(figure[0] + margin * stderr_of(figure - other) <= other[0])


def _marked_up(figure: Jackknifed, share: float) -> float:
    """With its standard error too, which is large where a few wild estimates may hide more."""
    marked_up = figure[0] + share * abs(figure[0]) + stderr_of(figure)
    return float(marked_up) if np.isfinite(marked_up) else np.inf
