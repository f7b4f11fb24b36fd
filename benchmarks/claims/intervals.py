"""Intervals cover."""

import numpy as np
from verdicts import report_range

import cyalt_jax as cy
from claims.paper_study import PAPER, study


def coverage() -> None:
    report_range("parameters", study(betas=PAPER.betas).estimates["coverage"], 0.935, 0.965)
    covered = life_covered(4000)
    report_range("median, B10, mean, reliability and acceleration factor", covered, 0.935, 0.965)


def life_covered(replications: int) -> np.ndarray:
    """The coverage of each default interval at the use condition, against formulas by hand."""
    from scipy.stats import norm

    alpha0, alpha1, sigma = PAPER.truth.values()
    median = np.exp(alpha0) / (0.4 * np.exp(-alpha1 * 0.2) + 0.6)
    truths = [median, median * np.exp(sigma * norm.ppf(0.1)), median * np.exp(sigma**2 / 2)]
    truths += [norm.sf(np.log(80 / median) / sigma), median / np.exp(alpha0 + alpha1)]
    hits = []
    for counts in cy.draw_counts(PAPER.design, PAPER.truth, replications=replications, seed=1):
        fit, use = cy.fit(cy.Data(PAPER.design, counts), beta=0.4), PAPER.use
        intervals = [fit.quantile(0.5, at=use), fit.quantile(0.1, at=use), fit.mean(at=use)]
        intervals += [fit.reliability(80, at=use), fit.acceleration_factor(1, at=use)]
        hits.append(
            [i.lower <= truth <= i.upper for i, truth in zip(intervals, truths, strict=True)]
        )
    return np.mean(hits, axis=0)
