"""Where a robust loss rests on something that these data may not give it."""

from typing import Any, cast

import numpy as np

from cyalt_jax.arrays import EitherArray
from cyalt_jax.data.lifetimes import LARGE_GROUP
from cyalt_jax.errors import warn
from cyalt_jax.estimation.arranging import as_given
from cyalt_jax.estimation.readings import checked_readings
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.estimation.sandwich import covariance_of
from cyalt_jax.model.coordinates import to_point
from cyalt_jax.model.hypothesis import region_of
from cyalt_jax.model.model import on_probability_paper
from cyalt_jax.runtime.component import is_built_in
from cyalt_jax.schemes.times.records import RecordLayout, fields_of
from cyalt_jax.stress.profile_base import Profile
from cyalt_jax.stress.profiles import Constant, Steps, is_plain

_TINY, _MANY = 5, 0.2
_INTEGRATION_ERROR = 1e-5


def loss_notes(runner: Runner, beta: float, theta: EitherArray) -> list[str]:
    """Those that point to a wrong number are also issued as warnings."""
    if beta == 0 and runner.problem.loss.is_likelihood_at_zero:
        return []
    if isinstance(layout := runner.scheme, RecordLayout):
        serious = _quadrature_notes(runner, beta, theta)
        mild = _shared_censoring_notes(layout, runner.data)
        mild += _swinging_stress_notes(runner, beta, theta)
    else:
        serious, mild = _tiny_group_notes(as_given(runner)), []
    for note in serious:
        warn(note)
    return serious + mild


def _tiny_group_notes(runner: Runner) -> list[str]:
    units = runner.data.sum(1)
    if not runner.scheme.withdraws or units[units < _TINY].sum() < _MANY * units.sum():
        return []
    return [
        f"Many units are in groups of fewer than {_TINY}, which cannot show their own shares of "
        "withdrawals, and that biases a robust fit. Use beta = 0."
    ]


def _shared_censoring_notes(layout: RecordLayout, data: np.ndarray) -> list[str]:
    records = fields_of(data)
    units, survivors = (np.bincount(layout.group, records.count * k) for k in (1, records.survived))
    borrowing = units[(survivors == 0) & (units < LARGE_GROUP)].sum()
    withdrawn = records.lower[records.survived & (records.lower < records.until)]
    if borrowing < _MANY * units.sum() or len(np.unique(withdrawn)) < 2:
        return []
    return [
        "Small groups with no survivors do not show how long they would have been watched, so the "
        "robust fit takes that from the other groups. If the length of the test depended on the "
        "stress, it is somewhat biased: state it with `until`."
    ]


def _swinging_stress_notes(runner: Runner, beta: float, theta: EitherArray) -> list[str]:
    if not any(_swings(alike.profile) for alike in runner.scheme.profiles):
        return []
    region = region_of(runner.model)
    # An array, unlike a plain 0, keeps the robust loss and so its compiled code.
    sums = (runner.sums(cast(Any, np.asarray(b, float)), theta) for b in (beta, 0))
    robust, classical = (
        np.diag(runner.map(covariance_of, (region,), theta, each)) for each in sums
    )
    ratio = np.sqrt(np.max(robust / classical))
    cost = f": standard errors are up to {ratio:.3g} times those at beta = 0" if ratio > 0 else ""
    return [
        "The stress goes up and down, so failures at its low levels are rare and a robust fit "
        f"gives them little weight. It stays consistent, but that costs precision{cost}."
    ]


def _swings(profiles: Profile) -> bool:
    """Whether any of these stacked profiles both rises and falls."""
    if not is_plain(profiles, Steps):
        return profiles.period is not None
    changes = np.diff(np.asarray(profiles.levels), axis=0)
    return bool(((changes > 0).any(0) & (changes < 0).any(0)).any())


def _quadrature_notes(runner: Runner, beta: float, theta: EitherArray) -> list[str]:
    is_smooth = is_built_in(runner.model) and on_probability_paper(runner.model)
    if is_smooth and all(is_plain(alike.profile, Constant) for alike in runner.scheme.profiles):
        return []
    x = to_point(runner.model, np.asarray(theta))[None]
    error = abs(checked_readings(runner.problem, x, runner.samples(beta))[1].probability[0] - 1)
    if not error > _INTEGRATION_ERROR:
        return []
    return [
        f"The integral of the model's density is accurate only to {error:.0g}, and the robust "
        "estimates may be off by more. The density has a jump or a spike of its own. Use beta = 0, "
        "or count the failures on a schedule."
    ]
