"""The result of one test, and how much contamination it would take to overturn it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, cast

import numpy as np

from cyalt_jax import validation
from cyalt_jax.data.counts import Data, observed_by_cause
from cyalt_jax.errors import CyaltError
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.estimation.testing.choice import TESTS
from cyalt_jax.estimation.testing.protocol import VectorTest
from cyalt_jax.estimation.testing.suspects import Tolerance
from cyalt_jax.estimation.testing.tolerance import Tolerant
from cyalt_jax.inference.arguments import for_tolerating, runner_for
from cyalt_jax.inference.observations import Observations, require_counts
from cyalt_jax.model.contamination import Contamination, affected_cells
from cyalt_jax.model.hypothesis import Hypothesis, Null, bind
from cyalt_jax.model.lifetime import LifetimeModel, require_unchanged
from cyalt_jax.solver.crossing import first_crossing
from cyalt_jax.summary import Summarised, Summary, counted, format_number

if TYPE_CHECKING:
    import pandas as pd

_EPSILONS = 0.5 ** np.arange(7, 0, -1)


@dataclass(frozen=True, repr=False, eq=False)
class TestResult(Summarised):
    """What `wald_test`, `rao_test` and `divergence_test` return.

    Attributes:
        test: "wald", "rao" or "divergence".
        null: The hypothesis.
        beta: The β that was used: under "auto", the one chosen.
        statistic: The test statistic.
        df: The null's number of constraints.
        pvalue: The p-value: by the bootstrap if `bootstrap` is a number, one that tolerates
            outliers if `tolerate` is given, and else the large-sample one.
        params: The estimate that the test used: under the null for Rao, else unrestricted.
        data: The data.
        model: The model.
        covariance: The kind of covariance that was used.
        tolerate: The outliers that the p-value allows for, or None.
        bootstrap: The number of bootstrap samples that were drawn, or None.
        failed: How many of those had no statistic and were left out.
        notes: Sentences that say where the result needs care.
        large_sample_pvalue: The p-value from the chi-square distribution, as in the paper.
    """

    __test__: ClassVar[bool] = False

    test: str
    null: Hypothesis
    beta: float
    statistic: float
    df: int
    pvalue: float
    params: Mapping[str, float]
    data: Observations
    model: LifetimeModel
    covariance: str
    tolerate: Contamination | None
    bootstrap: int | None
    failed: int
    notes: tuple[str, ...]
    _bound: tuple[Runner, Null] | None = None
    large_sample_pvalue: float = np.nan

    def smallest_contamination(
        self,
        *,
        level: float = 0.05,
        group: int | str | Sequence[int | str] | None = None,
        cells: Sequence[int] | None = None,
    ) -> float:
        """The least share of outliers that could explain this rejection away.

        It needs counts, and a Rao test or a Wald test with the expected covariance.

        Args:
            level: The significance level.
            group, cells: Where the outliers may be, as in `Contamination`.

        Returns:
            The least `epsilon` that, if tolerated, lifts the large-sample p-value to `level`. It is
            0 if the test does not reject, and infinite if half the units would not be enough.
        """
        data = require_counts(
            self.data, "smallest_contamination", "Compare the test at several betas"
        )
        if not self._can_tolerate:
            raise CyaltError("This needs a Rao test, or a Wald test with the expected covariance.")
        validation.significance(level)
        design = observed_by_cause(data, require_unchanged(self.model).causes)[0]
        allowed = affected_cells(Contamination(0, group=group, cells=cells), design)
        runner, null = self._bound or (
            runner_for(self.data, self.model),
            bind(self.model, self.null),
        )
        runner, beta = for_tolerating(runner), np.float64(self.beta)
        test = cast(VectorTest, TESTS[self.test])
        plain = test.run(runner, null, beta)

        def excess(epsilon: float) -> float:
            tolerance = Tolerance(np.asarray(epsilon, float), allowed)
            outcome = (
                Tolerant(test, null, tolerance).outcome(runner, beta, plain) if epsilon else plain
            )
            # With no fit under the null there is nothing to rule contamination out.
            return float(np.nan_to_num(outcome.pvalue, nan=1.0)) - level

        if excess(0) >= 0:
            return 0.0
        least = first_crossing(excess, 0.0, _EPSILONS, 1e-7)
        return np.inf if least is None else least

    def to_frame(self) -> "pd.DataFrame":
        """One row: the hypothesis, test, β, statistic, degrees of freedom and p-value."""
        import pandas as pd

        row = {name: getattr(self, name) for name in ("test", "beta", "statistic", "df", "pvalue")}
        return pd.DataFrame([{"hypothesis": str(self.null)} | row])

    def summary(self) -> Summary:
        facts = [
            ("Null", str(self.null)),
            ("Model", str(self.model)),
            ("Equation", self.model.equation or "as in its code"),
            (
                "Statistic",
                f"{format_number(self.statistic)} on {counted(self.df, 'degree')} of freedom",
            ),
            ("p-value", f"{self.pvalue:.4g} ({self._reference})"),
        ]
        if self.bootstrap is not None:
            facts.append(("In a large sample", f"{self.large_sample_pvalue:.4g}"))
        if self.pvalue < 0.05 and self._can_tolerate and self.bootstrap is None:
            facts.append(("Rejection at 5%", self._fragility))
        title = f"{TESTS[self.test].title} test, beta = {self.beta:g}"
        return Summary(title, facts, notes=self.notes)

    @property
    def _can_tolerate(self) -> bool:
        return (
            isinstance(TESTS[self.test], VectorTest)
            and self.covariance == "expected"
            and isinstance(self.data, Data)
        )

    @property
    def _reference(self) -> str:
        if self.bootstrap is not None:
            return f"{self.bootstrap} bootstrap replications, {self.failed} failed"
        if self.tolerate is not None:
            return f"tolerating {self.tolerate}"
        return TESTS[self.test].reference(self.beta)

    @cached_property
    def _fragility(self) -> str:
        if self.tolerate is None:
            epsilon, place = self.smallest_contamination(), "each group"
        else:
            epsilon = self.smallest_contamination(
                group=self.tolerate.group, cells=self.tolerate.cells
            )
            place = "the tolerated groups"
        if epsilon > _EPSILONS[-1]:
            return f"not explained even by outliers in half of {place}"
        return f"could be explained by outliers in {100 * epsilon:.2g}% of {place}, at worst"
