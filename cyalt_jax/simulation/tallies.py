"""The sums that a study keeps of its estimates and intervals, and the figures that follow.

Monte Carlo standard errors are those of Morris, White and Crowther (2019), Table 6.
"""

import numpy as np
from jaxtyping import Float

from cyalt_jax.inference.limits.methods import RowLimits

Figures = dict[str, np.ndarray]
Targets = Float[np.ndarray, " value"]

# A median is no sum. So that memory stays flat, it is that of the first so many replications.
WIDTHS_KEPT = 5000


def estimate_sums(found: RowLimits, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
    """The "moments" and the "spreads", [sum, value]. With no target, errors are taken from 0."""
    value, stderr = np.array([found.value.T, found.stderr.T])
    lower, upper = np.array(found.limits["transformed"].transpose(1, 2, 0), order="C")
    usable, targets = np.isfinite(value) & np.isfinite(stderr), targets[:, None]
    error, variance = np.where(usable, [value - np.nan_to_num(targets), stderr**2], 0.0)
    covered, squared = usable & (lower <= targets) & (targets <= upper), error**2
    with np.errstate(over="ignore"):
        moments, spreads = (
            (usable, error, squared, covered),
            (usable, squared**2, variance, variance**2),
        )
    return np.array([x.sum(1) for x in moments]), np.array([x.sum(1) for x in spreads])


def interval_sums(found: RowLimits, method: str, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
    """The "intervals" [sum, value], and the widths [row, value], which are NaN for a failure.

    Each row can have its own `targets`. A value that then has none is not tallied.
    """
    lower, upper = np.array(found.limits[method].transpose(1, 2, 0), order="C")
    with np.errstate(invalid="ignore", over="ignore"):
        usable = np.isfinite(found.value.T) & (upper - lower >= 0)
        width, is_tallied = np.where(usable, upper - lower, 0.0), np.ones_like(usable)
        is_tallied &= targets.ndim == 1 or ~np.isnan(targets.T)
        targets = np.atleast_2d(targets).T
        above, below = usable & (lower > targets), usable & (upper < targets)
        terms = is_tallied, usable, above, below, width, width**2
    return np.array([x.sum(1) for x in terms]), np.where(usable, width, np.nan).T


def estimate_figures(moments: np.ndarray, spreads: np.ndarray, truth: np.ndarray) -> Figures:
    """The sums come first in both arrays. Each counts its own replications."""
    n, has_truth = _positive(moments[0]), np.where(np.isnan(truth), np.nan, 1.0)
    error, mse = moments[1:3] / n
    fourth, variance, variance_squared = spreads[1:] / (spread_n := _positive(spreads[0]))
    coverage, coverage_stderr = proportion(moments[3] * has_truth, n)
    spread = np.maximum(mse - error**2, 0)
    empirical = np.sqrt(spread * n / _positive(n - 1))
    return {
        "truth": truth,
        "mean": np.nan_to_num(truth) + error,
        "bias": error * has_truth,
        "bias_stderr": np.sqrt(spread / n) * has_truth,
        "rmse": np.sqrt(mse) * has_truth,
        "coverage": coverage,
        "coverage_stderr": coverage_stderr,
        "mean_stderr": np.sqrt(spread / n),
        "rmse_stderr": _of_root(mse, fourth, spread_n) * has_truth,
        "empirical_se": empirical,
        "empirical_se_stderr": empirical / np.sqrt(2 * _positive(n - 1)),
        "model_se": np.sqrt(variance),
        "model_se_stderr": _of_root(variance, variance_squared, spread_n),
    }


def interval_figures(sums: np.ndarray, widths: np.ndarray, truth: np.ndarray) -> Figures:
    """The first axis of `widths` is the replications."""
    tallied, usable, above, below, width, squared = sums
    n, has_truth, figures = _positive(usable), np.where(np.isnan(truth), np.nan, 1.0), {}
    for name, count in [("coverage", usable - above - below), ("above", above), ("below", below)]:
        figures[name], figures[f"{name}_stderr"] = proportion(count * has_truth, n)
    figures |= {"width": width / n, "width_stderr": _of_mean(width / n, squared / n, n)}
    figures["median_width"], figures["median_width_stderr"] = _median(widths)
    return figures | {"failed": (tallied - usable).astype(int)}


def proportion(successes: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    share = successes / _positive(trials)
    return share, np.sqrt(share * (1 - share) / _positive(trials))


def _of_mean(mean: np.ndarray, mean_square: np.ndarray, n: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.sqrt(np.maximum(mean_square - mean**2, 0) / _positive(n - 1))


def _of_root(mean: np.ndarray, mean_square: np.ndarray, n: np.ndarray) -> np.ndarray:
    """The standard error of the root of a mean, by the delta method."""
    return _of_mean(mean, mean_square, n) / (2 * np.sqrt(_positive(mean)))


def _median(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its standard error is a quarter of the distance between the ranks of its 95% limits."""
    n = np.sum(~np.isnan(values), 0)
    ordered = np.sort(np.concatenate([values, np.full((1, *n.shape), np.nan)]), 0)
    middle, reach = (n - 1) / 2, np.sqrt(n)
    ranks = np.floor(middle), np.ceil(middle), np.rint(middle - reach), np.rint(middle + reach)
    picks = np.clip(ranks, 0, np.maximum(n - 1, 0)).astype(int)
    left, right, lower, upper = np.take_along_axis(ordered, picks, 0)
    with np.errstate(invalid="ignore"):
        return (left + right) / 2, (upper - lower) / 4


def _positive(count: np.ndarray) -> np.ndarray:
    return np.where(count > 0, count, np.nan)
