"""Choosing beta and a model, flagging cells and judging a fit."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from panel import OUTLIER_SHARES, PANEL, Case
from verdicts import report, report_range

import cyalt_jax as cy
from claims.levels import BEATS_EVERY_DRAW, FEW_DRAWS
from claims.paper_study import early

GRID = [step / 10 for step in range(11)]
SPOILINGS = list(itertools.product(OUTLIER_SHARES, ("early", "late")))


def errors_by_beta(
    case: Case, outliers: cy.Contamination | None, betas: Any, replications: int
) -> dict[Any, np.ndarray]:
    """Each replication's squared error in the Fisher information's metric; NaN if it failed."""
    theta = np.array(list(case.truth.values()))
    units = np.array(case.design.units)[:, None]
    expected = units * case.model.cell_probabilities(case.truth, case.design)
    information = units.sum() * cy.kernels.sensitivity(
        case.model, case.design, expected, 0.0, theta
    )
    study = case.simulate(betas=betas, contamination=outliers, replications=replications, raw=True)
    estimates = study.raw.estimates["estimate"].to_numpy().reshape(len(theta), len(betas), -1)
    error = estimates - theta[:, None, None]
    return dict(zip(betas, np.einsum("ibr,ij,jbr->br", error, information, error), strict=True))


def fisher_errors(epsilon: float, betas: Any, replications: int) -> dict[Any, float]:
    """The mean squared error at each beta, in the paper's design with its outliers."""
    errors = errors_by_beta(PANEL["paper"], early(epsilon), betas, replications)
    return {beta: error.mean() for beta, error in errors.items()}


def _auto_over_best(case: Case, outliers: cy.Contamination, replications: int) -> float:
    """A ratio of medians, since a few wild estimates decide the mean in small samples."""
    errors = errors_by_beta(case, outliers, [*GRID, "auto"], replications)
    medians = {beta: np.median(np.nan_to_num(e, nan=np.inf)) for beta, e in errors.items()}
    return medians.pop("auto") / min(medians.values())


def selection() -> None:
    clean = fisher_errors(0, [0, "auto"], 20_000)
    report("error of auto / maximum likelihood, clean", clean["auto"] / clean[0], most=1.15)
    dirty = fisher_errors(0.1, [*GRID, "auto"], 20_000)
    ratio = dirty.pop("auto") / min(dirty.values())
    report("error of auto / best fixed, epsilon = 0.1", ratio, most=1.15)
    for name, case in PANEL.items():
        ratio = _auto_over_best(case, cy.Contamination(0), 1000)
        report(f"{name}: median error of auto / best fixed, clean", ratio)
        for epsilon, when in SPOILINGS:
            ratio = _auto_over_best(case, case.outliers(epsilon, when), 64)
            report(f"{name}: the same, {epsilon:.0%} {when}", ratio)
        rates = case.simulate(hypotheses=case.nulls(), betas="auto", replications=1000).rates
        report_range(f"{name}: level after selection, clean", rates["rate"])


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Failures are counted and reported here, so thousands of warnings would add nothing."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cy.CyaltWarning)
        yield


def _verdicts(
    case: Case, beta: float, replications: int, outliers: cy.Contamination | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's flags, and whether goodness of fit rejects, for those with an estimate."""
    flags, rejected = [], []
    for seed, counts in enumerate(case.draw(replications, contamination=outliers)):
        with _quietly(), contextlib.suppress(cy.EstimationError):
            fit = cy.fit(cy.Data(case.design, counts), beta=beta, model=case.model)
            goodness = fit.goodness_of_fit(replications=FEW_DRAWS, seed=seed)
            rejected.append(goodness.pvalue <= BEATS_EVERY_DRAW)
            flags.append(fit.diagnose().flags)
    return np.array(flags), np.array(rejected)


def diagnostics() -> None:
    for name, case in PANEL.items():
        flags, rejected = _verdicts(case, 0.4, 400)
        report(f"{name}: clean samples with a flag", flags.any((1, 2)).mean(), most=0.06)
        # Three standard errors either side.
        report(f"{name}: level of goodness of fit", rejected.mean(), 0.017, 0.083)
        report(f"{name}: clean samples with no result", 1 - len(flags) / 400)
        for epsilon, when in SPOILINGS:
            outliers = case.outliers(epsilon, when)
            flags, rejected = _verdicts(case, 0.4, 25, outliers)
            setting = f"{name}, {epsilon:.0%} {when}"
            found = [sample[:, outliers.cells[0]].any() for sample in flags]
            report(f"{setting}: a spoiled cell is flagged", np.mean(found))
            report(f"{setting}: goodness of fit rejects", rejected.mean())
            report(f"{setting}: no result", 1 - len(flags) / 25)


def weibull_with(case: Case, sigma: float) -> Case:
    """The same design and link with Weibull lives, which are exponential at sigma = 1."""
    model = cy.Model(cy.Weibull(), case.model.link)
    return case._replace(model=model, truth={**case.truth, "sigma": sigma})


def exponential_first(
    case: Case, beta: float, replications: int, outliers: cy.Contamination | None = None
) -> float:
    """How often the exponential model ranks above the Weibull, which holds it."""
    models = {"weibull": case.model, "exponential": cy.Model(cy.Exponential(), case.model.link)}
    with _quietly():
        tables = [
            cy.compare_models(cy.Data(case.design, counts), models, beta=beta)
            for counts in case.draw(replications, contamination=outliers)
        ]
    return np.mean([table["model"][0] == "exponential" for table in tables])


def comparison() -> None:
    """Like AIC, the criterion should keep a true smaller model with chance P(χ²₁ < 2) = 0.843."""
    for name, case in PANEL.items():
        exponential, weibull = weibull_with(case, 1.0), weibull_with(case, 0.6)
        for beta in (0, 0.4, 1):
            kept = exponential_first(exponential, beta, 200)
            report(f"{name}: true exponential first, beta = {beta}", kept, 0.75, 0.93)
        report(f"{name}: true Weibull first, beta = 0.4", 1 - exponential_first(weibull, 0.4, 50))
        kept = exponential_first(exponential, 1, 50, case.outliers(0.2, "early"))
        report(f"{name}: true exponential first, beta = 1, 20% early", kept)
