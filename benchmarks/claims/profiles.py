"""Profile limits invert the divergence test."""

import warnings
from itertools import product

import numpy as np
from panel import PANEL, Case
from verdicts import report

import cyalt_jax as cy
from claims.intervals import log_b10_of


def profile_inversion() -> None:
    """The test, with its full search, has the p-value 0.05 at each limit, with outliers too."""
    for name, case in PANEL.items():
        pvalues = []
        kinds = None, case.outliers(0.1, "early"), case.outliers(0.2, "late")
        # In the small samples, the restricted fit is often on a bound.
        for (sized, samples), outliers in product([(case, 10), (case.with_total(30), 3)], kinds):
            for counts in sized.draw(samples, seed=2, contamination=outliers):
                for beta in (0.0, 0.4, 1.0):
                    pvalues += _pvalues_at_limits(sized, cy.Data(sized.design, counts), beta)
        gaps = np.array(pvalues) - 0.05
        report(f"{name}: limits", len(gaps))
        report(f"{name}: share that are open", np.isnan(gaps).mean())
        report(f"{name}: share at which the test differs", (np.abs(gaps) > 1e-4).mean(), most=0.02)


def _pvalues_at_limits(case: Case, data: cy.Data, beta: float) -> list[float]:
    """NaN for an open limit. A sample with no estimate, or no restricted one, is left out."""
    log_b10, pvalues, options = log_b10_of(case), [], {"beta": beta, "model": case.model}
    with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
        try:
            found = cy.fit(data, **options).interval(log_b10, method="profile")
            for limit in (found.lower, found.upper):
                if np.isinf(limit):
                    pvalues.append(np.nan)
                else:
                    null = cy.Hypothesis(log_b10, equals=limit)
                    pvalues.append(cy.divergence_test(data, null, bootstrap=None, **options).pvalue)
        except cy.EstimationError:
            pass
    return pvalues
