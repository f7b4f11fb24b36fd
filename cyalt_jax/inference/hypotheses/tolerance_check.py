"""Whether a sample is large enough for `tolerate`, found by simulating the test under its null."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from cyalt_jax.data.layout import with_observed_shares
from cyalt_jax.errors import warn
from cyalt_jax.estimation.drawn import over_drawn
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.estimation.testing.protocol import Test
from cyalt_jax.estimation.testing.statistics import Outcome
from cyalt_jax.estimation.testing.tolerance import Tolerant
from cyalt_jax.model.lifetime import cell_probabilities
from cyalt_jax.schemes.sampling import Population
from cyalt_jax.status import succeeded

_NOMINAL, _DRAWS = 0.05, 4096
# The promise is 0.06. These limits are lower, to allow for the noise of the simulations.
_DOUBTFUL, _TOO_HIGH = 0.055, 0.058
# A plain level above this is reason enough to warn, and spares the slower simulation.
_FAR_OFF = 0.085
# A level within two standard errors of its limit is simulated again, with four times the draws.
_TOO_CLOSE = 0.007


def excess_level(runner: Runner, search: Tolerant, beta: np.float64) -> float | None:
    """The simulated level of a 5% test at the fit under the null, if it is above the promise.

    The tolerant test rests on the plain test of the regular units, so that is simulated first.
    """
    test, null, tolerance = search.test, search.null, search.tolerance
    fitted = runner.fit(null.restricted, beta)
    if not succeeded(fitted.status):
        return None
    counts, allowed = np.asarray(runner.data), tolerance.allowed
    layout = with_observed_shares(runner.scheme, runner.data)
    regular = np.asarray(cell_probabilities(runner.model, fitted.theta, layout))
    units, shares = counts.sum(1).round(), tolerance.epsilon * allowed.any(1)

    def plain(batch: Runner) -> Outcome:
        return test.run(batch, null, beta)

    def tolerant(batch: Runner) -> Outcome:
        return search.outcome(batch, beta, plain(batch), _NOMINAL)

    def level(
        run: Callable[[Runner], Outcome], n: np.ndarray, p: np.ndarray, search: str, draws: int
    ) -> float:
        source = runner.problem, Population(jnp.asarray(n[None]), jnp.asarray(p[None]))
        found = over_drawn(
            run, *source, fitted.theta, replications=draws, seed=0, search=search
        ).pvalue
        # As in a study, the level is among the samples that give a p-value.
        return float(np.sum(found <= _NOMINAL) / max(np.isfinite(found).sum(), 1))

    def level_with_outliers_in(cells: np.ndarray) -> float:
        mixed = regular + shares[:, None] * (np.eye(allowed.shape[1])[cells] - regular)
        # Outliers can make a lower minimum elsewhere, which the real test would find.
        setting = tolerant, units, mixed, "usual"
        rough = level(*setting, _DRAWS)
        return level(*setting, 4 * _DRAWS) if abs(rough - _TOO_HIGH) < _TOO_CLOSE else rough

    found = level(plain, np.maximum(units * (1 - shares), 1).round(), regular, "none", _DRAWS)
    # On a fine grid, outliers can spoil a Wald test whose plain level is sound.
    if found < _FAR_OFF and (found > _DOUBTFUL or test.needs_bootstrap):
        when = np.where(allowed, runner.scheme.intervals, np.nan)
        first, last = (np.nan_to_num(sign * when, nan=-np.inf).argmax(1) for sign in (-1, 1))
        found = max(map(level_with_outliers_in, np.unique([first, last], axis=0)))
    return found if found > _TOO_HIGH else None


def too_small_notes(test: Test, level: float | None, sample: str = "The sample") -> list[str]:
    """The warning for an `excess_level`, issued and returned."""
    if level is None:
        return []
    remedy = "the Rao test, or more units" if test.needs_bootstrap else "more units"
    note = (
        f"{sample} is too small for the promise of tolerate: simulated under the null, the "
        f"{test.name.title()} test at 5% rejects up to {level:.1%} of the time. Use {remedy}."
    )
    warn(note)
    return [note]
