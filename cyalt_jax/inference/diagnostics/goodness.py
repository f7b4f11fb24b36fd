"""Whether the model accounts for the data as a whole."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cyalt_jax.errors import EstimationError
from cyalt_jax.estimation.arranging import arranged
from cyalt_jax.estimation.bootstrap import (
    as_extreme,
    bootstrap_pvalue,
    over_resamples,
    report_failures,
)
from cyalt_jax.estimation.cell_checks import deviance
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.inference.fitted import Fitted
from cyalt_jax.inference.observations import prepared, problem_and_counts
from cyalt_jax.status import succeeded
from cyalt_jax.summary import Summarised, Summary

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class GoodnessOfFit(Summarised):
    """What `Fit.goodness_of_fit` returns.

    Attributes:
        statistic: The deviance at the estimate.
        df: Its nominal degrees of freedom, which the p-value does not use.
        pvalue: From the bootstrap. If small, the model does not account for all of the data.
        replications: The number of bootstrap samples.
        failed: How many of those had no estimate and were left out.
    """

    statistic: float
    df: int
    pvalue: float
    replications: int
    failed: int

    def to_frame(self) -> "pd.DataFrame":
        """The attributes as one row."""
        import pandas as pd

        return pd.DataFrame([vars(self)])

    def summary(self) -> Summary:
        return Summary("Goodness of fit: deviance, with a bootstrap p-value", table=self.to_frame())


def goodness_of_fit(fit: Fitted, replications: int, seed: int) -> GoodnessOfFit:
    data = prepared(fit.data, None, [0], "The test of goodness of fit")[0]
    problem, counts = problem_and_counts(data, fit.model, fit._runner.problem.loss)
    source = Runner(problem, counts, fit._theta)
    # The deviance of records depends on how many groups there are.
    source = arranged(source) if problem.scheme.is_table else source
    df = problem.scheme.free_cells - fit.estimated
    # Exact times are binned for the deviance alone, so they never run out of freedom.
    df = df if problem.scheme.is_table else max(df, 1)
    if df < 1:
        raise EstimationError(
            "The model has a parameter for every free count, so its fit cannot be tested. "
            "That needs more inspections or groups."
        )

    def refitted(batch: Runner) -> tuple[Any, Any]:
        found = batch.fit(fit._region, np.float64(fit.beta))
        return batch.by_likelihood(deviance, found.theta), found.status

    observed = float(source.by_likelihood(deviance, fit._theta))
    drawn, status = over_resamples(refitted, source, fit._theta, replications, seed)
    drawn = drawn[0, succeeded(status[0])]
    report_failures(replications - len(drawn), replications)
    pvalue = bootstrap_pvalue(float(as_extreme(drawn, observed).sum()), len(drawn))
    return GoodnessOfFit(observed, df, pvalue, replications, replications - len(drawn))
