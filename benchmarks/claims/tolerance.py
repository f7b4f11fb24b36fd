"""Tolerant tests hold their level under outliers, or warn."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from panel import OUTLIER_SHARES, PANEL, Case
from verdicts import report

import cyalt_jax as cy
from claims.paper_study import PAPER, early, study
from cyalt_jax.estimation.runners import Batch
from cyalt_jax.estimation.testing.choice import TESTS
from cyalt_jax.estimation.testing.tolerance import Tolerant
from cyalt_jax.inference.arguments import tolerance_for
from cyalt_jax.inference.hypotheses.tolerance_check import excess_level
from cyalt_jax.model.contamination import outlier_probabilities, outlier_units
from cyalt_jax.model.hypothesis import bind
from cyalt_jax.runtime.chunks import over_chunks
from cyalt_jax.schemes.counts.scheme import table_problem
from cyalt_jax.simulation.expected import expected_data

BETAS = (0.0, 0.4, 1.0)
GLANCE, SCREENING, CONFIRMING, FINALISTS = 64, 512, 4096, 2


class Setting(NamedTuple):
    """A tolerant test of a true null. `simulate` cannot draw a random number of outliers."""

    case: Case
    null: cy.Hypothesis
    test: str
    beta: float
    outliers: cy.Contamination
    tolerate: cy.Contamination
    random_count: bool

    def draw(self, replications: int, seed: int) -> np.ndarray:
        model, design, truth, _ = self.case
        rng, (epsilon,) = np.random.default_rng(seed), self.outliers.epsilon
        fixed = outlier_units(epsilon, self.outliers, design).astype(int)
        outliers = np.tile(fixed, (replications, 1))
        if self.random_count:
            outliers = rng.binomial(design.units, epsilon * (outliers > 0))
        regular = rng.multinomial(design.units - outliers, model.cell_probabilities(truth, design))
        cells = outlier_probabilities(self.outliers, design, model)
        return regular + rng.multinomial(outliers, cells)

    def level(self, replications: int, seed: int = 0) -> float:
        model, design, *_ = self.case
        counts = self.draw(replications, seed).astype(float)
        theta, null, beta, tolerance = self._arguments()

        def pvalues(indices: np.ndarray) -> np.ndarray:
            batch = Batch(table_problem(model, design.layout), counts[indices], theta)
            plain = TESTS[self.test].run(batch, null, beta)
            return Tolerant(TESTS[self.test], null, tolerance).outcome(batch, beta, plain).pvalue

        found = over_chunks(pvalues, replications)
        return np.mean(found[np.isfinite(found)] <= 0.05)

    def warns(self) -> bool:
        """Whether a study of this setting does."""
        theta, null, beta, tolerance = self._arguments()
        model, design, *_ = self.case
        runner = expected_data(table_problem(model, design.layout), design, theta).runner
        return excess_level(runner, Tolerant(TESTS[self.test], null, tolerance), beta) is not None

    def _arguments(self) -> tuple[Any, ...]:
        model, design, truth, _ = self.case
        tolerance = tolerance_for(self.tolerate, design, [TESTS[self.test]], None, "expected")
        theta = np.array(list(truth.values()))
        return theta, bind(model, self.null), np.float64(self.beta), tolerance


def settings_of(case: Case, test: str) -> Iterator[Setting]:
    pairs = []
    for when in ("early", "late"):
        tenth = case.outliers(0.1, when)
        last_group = cy.Contamination(0.1, group=len(case.design.units) - 1, cells=tenth.cells)
        named = [last_group, *(case.outliers(share, when) for share in OUTLIER_SHARES)]
        pairs += [(each, each) for each in named] + [(tenth, cy.Contamination(0.1))]
    for null, beta, pair in itertools.product(case.nulls().values(), BETAS, pairs):
        yield from (Setting(case, null, test, beta, *pair, random) for random in (False, True))


def screened_level(setting: Setting) -> float:
    """The slowest settings hardly ever reject, and a glance rules them out."""
    level = setting.level(GLANCE)
    return setting.level(SCREENING) if level > 1.5 / GLANCE else level


def highest_levels(name: str) -> None:
    """The highest of many noisy rates is biased up, so the leaders are run again, afresh."""
    for test in TOLERANT:
        ranked = sorted(settings_of(PANEL[name], test), key=screened_level, reverse=True)
        quiet = itertools.islice((each for each in ranked if not each.warns()), FINALISTS)
        if levels := [each.level(CONFIRMING, seed=1) for each in quiet]:
            report(f"{name}: highest level with no warning, {test}", max(levels), most=0.06)
        if ranked[0].warns():
            report(f"{name}: highest level with a warning, {test}", ranked[0].level(CONFIRMING, 1))


def tolerance_panel() -> None:
    for name in PANEL:
        highest_levels(name)


def tolerant_evaporator(outliers: cy.Contamination, **options: Any) -> pd.DataFrame:
    """Levels of composite nulls, with all the tolerated outliers in their worst cells."""
    truth = cy.datasets.evaporator_hypotheses()["A"].null
    nulls = [cy.Hypothesis({name: truth[name]}) for name in ("alpha1", "sigma")]
    options |= {"hypotheses": nulls, "contamination": outliers, "tolerate": outliers}
    return cy.simulate(cy.datasets.evaporator().design, truth, **options).rates


def tolerance() -> None:
    options = {"betas": BETAS, "tolerate": early(0.1), "replications": 4000}
    rates = pd.concat(
        study(hypotheses=PAPER.hypotheses, contamination=outliers, **options).rates
        for outliers in (early(0.1), early(0.1, [0]))
    )
    for test, rows in rates.groupby("test"):
        report(f"highest level, {test}", rows["rate"].max(), most=0.06)
    rates = pd.concat(
        tolerant_evaporator(outliers, betas=BETAS, units=5000, replications=4000)
        for outliers in (early(0.1, [0]), early(0.1, [6]))
    )
    report("highest level, evaporator, 5,000 units", rates["rate"].max(), most=0.06)
    cases = ("H1", "alpha0", 5.2), ("H1", "alpha0", 4.8), ("H4b", "alpha1", -3)
    for (name, moved, value), tolerate in itertools.product(cases, (None, early(0.1))):
        kind, truth = "tolerant" if tolerate else "plain", {**PAPER.truth, moved: value}
        chosen = options | {"hypotheses": PAPER.hypotheses[name], "tolerate": tolerate}
        for row in study(truth, **chosen).rates.itertuples():
            case = f"{name} at {moved} = {value}, {kind} {row.test}, beta = {row.beta:g}"
            report(f"power of {case}", row.rate, 0.8 if (value, row.test) == (5.2, "rao") else None)
