"""A warning for a test that accepts a null which the data decisively contradict.

Far from the null the Wald and Rao statistics can fall again, at any beta, because they read the
loss at one point only. The rise in the loss itself cannot.
"""

import numpy as np
from scipy.special import chdtrc, chdtri

from cyalt_jax.errors import warn
from cyalt_jax.estimation.cell_checks import misplaced_share
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.estimation.testing.divergence import DIVERGENCE
from cyalt_jax.model.hypothesis import Null
from cyalt_jax.schemes.counts.table import CountTable
from cyalt_jax.status import Status, succeeded

_ACCEPTED, _DECISIVE = 0.01, 1e-4
_LIKELIHOOD = np.float64(0)


def blind_spot_notes(
    runner: Runner, null: Null, beta: np.float64, pvalue: float, plain_pvalue: float
) -> list[str]:
    """`plain_pvalue` is before `tolerate`, which may rightly lift it.

    Outliers make the likelihood reject a true null. So above beta = 0 its verdict counts only if
    the robust divergence agrees, or if most of the units would have to be outliers.
    """
    if (
        pvalue <= _ACCEPTED
        or (likelihood := _likelihood_pvalue(runner.with_dpd(), null)) >= _DECISIVE
    ):
        return []
    is_likelihood = beta == 0 and runner.problem.loss.is_likelihood_at_zero
    robust = likelihood if is_likelihood else _divergence_pvalue(runner, null, beta)
    if plain_pvalue > _ACCEPTED and robust < _DECISIVE:
        evidence = f"the divergence test at the same beta gives {_pvalue_text(robust)}"
        remedy = "cy.divergence_test"
    elif share := _misplaced_majority(runner, null, beta):
        evidence = (
            f"it misplaces {share:.0%} of the units, and the likelihood-ratio test gives "
            f"{_pvalue_text(likelihood)}"
        )
        remedy = "cy.divergence_test with beta=0"
    else:
        return []
    note = (
        f"The data contradict the null: {evidence}. So far from the data this test has no power, "
        f"and its p = {pvalue:.2g} is no support for the null. Use {remedy}."
    )
    warn(note)
    return [note]


def _likelihood_pvalue(runner: Runner, null: Null) -> float:
    """A fit that runs off still gives the lowest deviance, so its status does not matter."""
    restricted, df = runner.fit(null.restricted, _LIKELIHOOD), int(null.rows.sum())
    if restricted.status == Status.INFEASIBLE:
        return 1.0
    scale = 2 * runner.scheme.units(runner.data)
    at_null = float(runner.sums_at_fit(null.restricted, _LIKELIHOOD).divergence)
    # For counts the ratio is at most the null's deviance, which can spare a Rao test the other fit.
    if isinstance(runner.scheme, CountTable) and scale * at_null < chdtri(df, _DECISIVE):
        return 1.0
    ratio = scale * (at_null - float(runner.fit(null.full, _LIKELIHOOD).divergence))
    return float(np.nan_to_num(chdtrc(df, np.maximum(ratio, 0)), nan=1.0))


def _divergence_pvalue(runner: Runner, null: Null, beta: np.float64) -> float:
    fitted, restricted = (runner.fit(region, beta) for region in null)
    converged = np.int32(Status.CONVERGED)
    fits = fitted._replace(status=converged), restricted._replace(status=converged)
    outcome = DIVERGENCE.between(runner, null, beta, *fits)
    return float(outcome.pvalue) if succeeded(int(outcome.status)) else 1.0


def _misplaced_majority(runner: Runner, null: Null, beta: np.float64) -> float:
    """The share of units that the null misplaces, if that is over a half beyond noise; else 0."""
    theta = runner.fit(null.restricted, beta).theta
    share, by_chance = map(float, runner.by_likelihood(misplaced_share, theta))
    return share if share > 0.5 + by_chance else 0.0


def _pvalue_text(pvalue: float) -> str:
    return f"p = {pvalue:.1g}" if pvalue > 1e-300 else "p = 0"
