"""Where the data fall on a probability plot: group by group, or pooled by way of the model."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Array
from scipy.special import logit

from cyalt_jax.data.design import cell_table
from cyalt_jax.data.layout import Layout, along_profiles, failed_shares
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.data.regrouping import of_groups
from cyalt_jax.errors import warn
from cyalt_jax.estimation.arranging import as_given
from cyalt_jax.inference.fits.fit_result import Fit
from cyalt_jax.inference.observations import Observations, has_intervals
from cyalt_jax.model.incidence import hazard_of
from cyalt_jax.model.life import log_quantile
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta, named
from cyalt_jax.plots.nonparametric import Spans, stretches, survival_steps
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.stress.profile_base import Profile

# Times, and the share failed by each.
Points = tuple[np.ndarray, np.ndarray]

_MOST_POINTS = 200
# Beyond these, a share rounds to 0 or 1, and has no time.
_HAZARDS = 1e-300, 35.0
_log_quantile = compiled_quickly(log_quantile)


def why_not_by_cause(fit: Fit) -> str | None:
    """One cause is estimated by taking the others' failures for censored, which needs this."""
    data = fit.data
    if not isinstance(data, Lifetimes) or has_intervals(data):
        return "exact times, as an interval hides how long a unit was at risk of it"
    if sum(map(np.sum, data.causes.values())) < data.counts[np.isfinite(data.upper)].sum():
        return "the cause of every failure"
    return "a model of each cause's hazard" if fit.model._form == "cdf" else None


def own_points(fit: Fit, cause: str | None, groups: Sequence[int]) -> Points:
    """Of `groups` that share one stress."""
    design = fit.data.design
    if not isinstance(fit.data, Lifetimes):
        table = as_given(fit._runner)
        failed = np.asarray(failed_shares(table.scheme, table.data)).round(12)
        shares = np.where(design.layout.inspected & (failed > 0) & (failed < 1), failed, np.nan)
        return np.exp(design.layout.log_times[groups]).ravel(), shares[groups].ravel()

    def surviving(entry: float) -> float:
        model, profile = fit._life_from(cause), design.stresses[groups[0]]
        return 1 - float(failed_by(model, fit._theta, profile, np.array([entry]))[0])

    spans, group = spans_of(fit.data, cause)
    return _points(spans.picked(np.isin(group, groups)), surviving)


def pooled_points(fit: Fit, cause: str | None, reference: Profile) -> Points:
    """Of all units, each at the time under `reference` with the same fitted share failed."""
    model, (spans, group) = fit._life_from(cause), spans_of(fit.data, cause)
    times = np.column_stack([spans.lower, spans.upper, spans.entry])
    is_time = (times > 0) & np.isfinite(times)
    rows = of_groups(fit.data.design.layout, group)
    read = _hazards_at(model, fit._theta, rows, np.where(is_time, times, times[is_time].min()))
    # Rounding keeps equal times tied.
    hazards = np.exp(np.log(np.clip(read, *_HAZARDS)).round(10))
    lower, upper, entry = np.where(is_time, hazards, times).T
    entry = np.where(entry < upper, entry, np.nextafter(entry, 0))
    residuals = Spans(lower, upper, spans.counts, entry)
    hazards, shares = _points(residuals, lambda hazard: np.exp(-hazard))

    # Padding keeps the compiled code the same for any data.
    fitted = np.pad(-np.expm1(-hazards), (0, _MOST_POINTS - len(shares)), constant_values=0.5)
    equivalent = np.exp(_log_quantile(model, fit._theta, reference, fitted))[: len(shares)]
    if not (reached := (equivalent > 0) & np.isfinite(equivalent)).all():
        warn("Some failures have no equivalent time under the plotted stress, and are left out.")
    return equivalent[reached], shares[reached]


@compiled_quickly
def failed_by(model: LifetimeModel, theta: Theta, profile: Profile, times: Array) -> Array:
    return model._tails(named(model, theta), profile, times)[0]


@compiled_quickly
def _hazards_at(model: LifetimeModel, theta: Theta, rows: Layout, times: Array) -> Array:
    """The cumulative hazard at each record's own times, under its own stress."""
    p = named(model, theta)
    return along_profiles(
        lambda profile, _, t: hazard_of(*model._tails(p, profile, t)), rows, times
    )


def spans_of(data: Observations, cause: str | None) -> tuple[Spans, np.ndarray]:
    """The data as records, and the group of each."""
    if isinstance(data, Lifetimes):
        upper = data.upper if cause is None else np.where(data.causes[cause], data.upper, np.inf)
        return Spans(data.lower, upper, data.counts, data.entry), data.group
    cells = cell_table(data.design)
    counts = data.counts[cells["group"], cells["cell"]]
    spans = Spans(cells["lower"], cells["upper"], counts, np.zeros(len(counts)))
    return spans.picked(counts > 0), cells["group"][counts > 0]


def _points(spans: Spans, surviving: Callable[[float], float]) -> Points:
    """An exact time stands at the middle of its step, and an interval's end at the top.

    The model's share `surviving` stands in for what happened before any unit was watched.
    """
    parts = []
    for stretch in stretches(spans):
        steps, entry = survival_steps(stretch), stretch.entry.min()
        left = np.where(steps.lower == steps.upper, (steps.before + steps.after) / 2, steps.after)
        parts.append([steps.upper, 1 - left * (surviving(entry) if entry else 1)])
    times, shares = np.hstack(parts)
    drawn = np.flatnonzero((shares > 0) & (shares < 1))
    if len(drawn) > _MOST_POINTS:
        # One from each band of height, which keeps every point in the sparse tails.
        height = logit(shares[drawn])
        bands = np.round((height - height.min()) / np.ptp(height) * (_MOST_POINTS - 1))
        drawn = drawn[np.unique(bands, return_index=True)[1]]
    return times[drawn], shares[drawn]
