"""The long simulations behind the claims: `python benchmarks/accuracy.py [SECTION ...]`."""

import itertools
import warnings
from pathlib import Path
from typing import Any

import catalogue
import hard_cases
import numpy as np
import pandas as pd
from verdicts import report, run_sections

import cyalt_jax as cy

PAPER = cy.datasets.paper_study()
REFERENCE = Path(__file__).parents[1] / "tests" / "reference" / "rejection_rates.csv"
MANY = 20_000


def early(epsilon: Any, cells: Any = (0, 1, 2)) -> cy.Contamination:
    return cy.Contamination(epsilon, group=0, cells=cells)


def study(truth: Any = PAPER.truth, replications: int = MANY, **options: Any) -> cy.Study:
    return cy.simulate(PAPER.design, truth, replications=replications, **options)


def report_range(
    name: str, values: Any, least: float | None = None, most: float | None = None
) -> None:
    report(f"{name}, lowest", np.min(values), least=least)
    report(f"{name}, highest", np.max(values), most=most)


def against_reference(rates: pd.DataFrame, replications: int) -> pd.Series:
    """Each rate's distance from the reference, in standard errors of their difference."""
    keys = ["hypothesis", "quantity", "epsilon", "beta"]
    reference = pd.read_csv(REFERENCE).melt([*keys, "replications"], var_name="test")
    both = reference.astype({"beta": float}).merge(rates, on=[*keys, "test"], validate="1:1")
    if len(both) != len(reference):
        raise ValueError("Some reference rates were not simulated.")
    variance = both["value"] * (1 - both["value"]) * (1 / both["replications"] + 1 / replications)
    return (both["rate"] - both["value"]).abs() / np.sqrt(variance)


def paper_rates(replications: int) -> pd.DataFrame:
    options = {"replications": replications, "betas": [0, 1], "contamination": early([0, 0.1])}
    tables = [study(hypotheses=PAPER.hypotheses, **options).rates.assign(quantity="level")]
    for name, null in PAPER.hypotheses.items():
        rates = study(PAPER.alternatives[name], hypotheses={name: null}, **options).rates
        tables.append(rates.assign(quantity="power"))
    return pd.concat(tables)


def paper() -> None:
    rates = paper_rates(MANY)
    report("standard errors from the reference rates", against_reference(rates, MANY).max(), most=4)
    report("share of failed replications", rates["failed"].max() / MANY, most=0.001)
    same = []
    for units, epsilon in ((100, 0), (200, 0), (200, 0.1)):
        options = {"units": units, "contamination": early(epsilon), "raw": True}
        raw = study(replications=2000, betas=[0, 0.4, 1], **options).raw
        datasets = [cy.Data(PAPER.design.with_total(units), counts) for counts in raw.counts[0, 0]]
        for beta, rows in raw.estimates.groupby("beta"):
            single = np.array([list(cy.fit(data, beta=beta).params.values()) for data in datasets])
            same += list(
                np.abs(rows["estimate"].to_numpy().reshape(3, -1).T - single).max(1) < 1e-6
            )
    report("share of a study's estimates equal to fit's", np.mean(same), least=0.999)


def search() -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The estimate is on a bound")
        gaps = np.array([hard_cases.shortfall(*hard_cases.generated(seed)) for seed in range(500)])
    report("of 500 awkward experiments, fits above SciPy's lowest", np.sum(gaps > 1e-9), most=0)
    report("fits below it", np.sum(gaps < -1e-9))


def planning() -> None:
    powers = []
    for name, beta in itertools.product(("H1", "H3", "H4a"), (0, 0.4, 1)):
        truth, null = PAPER.alternatives[name], PAPER.hypotheses[name]
        units = cy.sample_size(PAPER.design, truth, null, beta=beta)
        powers += list(
            study(truth, hypotheses=null, tests="wald", betas=beta, units=units).rates["rate"]
        )
    report_range("Wald power at the sample size for 0.8", powers, 0.77, 0.84)
    rates = study(hypotheses=PAPER.hypotheses, betas=[0, 1], contamination=early(0.1)).rates
    errors = [
        row.rate
        - cy.predicted_level(
            PAPER.design,
            PAPER.truth,
            PAPER.hypotheses[row.hypothesis],
            beta=row.beta,
            test=row.test,
            contamination=early(0.1),
        )
        for row in rates.itertuples()
    ]
    report("largest error of the predicted level at epsilon = 0.1", np.abs(errors).max())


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


def levels_of(case: catalogue.Case, replications: int) -> pd.DataFrame:
    """Both tests, of a simple and of a composite null, at two betas."""
    model, design, truth = case
    tested = list(model.link.parameters)[-1]
    nulls = {"simple": cy.Hypothesis(truth), "composite": cy.Hypothesis({tested: truth[tested]})}
    options = {"hypotheses": nulls, "betas": [0, 0.5], "replications": replications}
    return cy.simulate(design, truth, model=model, **options).rates


def models() -> None:
    shapes, units = catalogue.SHAPES, 20_000
    families = {
        "distribution x profile": [
            catalogue.case(*pair, units=units)
            for pair in itertools.product(shapes, catalogue.PROFILES)
        ],
        "links": [catalogue.link_case(name, units=units) for name in catalogue.LINKS],
        "withdrawals": [catalogue.case(s, "steps", units=units, withdrawals=True) for s in shapes],
    }
    for name, cases in families.items():
        rates = pd.concat(levels_of(case, 10_000) for case in cases)
        report_range(f"level, {name}", rates["rate"], 0.04, 0.06)
        report(f"failed replications, {name}", rates["failed"].max())


def fisher_errors(epsilon: float, betas: Any, replications: int) -> dict[Any, float]:
    """The mean squared error at each beta, in the metric of the Fisher information."""
    theta = np.array(list(PAPER.truth.values()))
    counts = cy.draw_counts(
        PAPER.design, PAPER.truth, replications=replications, contamination=early(epsilon)
    )
    information = 200 * cy.kernels.sensitivity(cy.Model(), PAPER.design, counts[0], 0.0, theta)
    errors = {}
    for beta in betas:
        error = np.column_stack(list(cy.fit_many(PAPER.design, counts, beta=beta).params.values()))
        errors[beta] = np.einsum("ri,ij,rj->r", error - theta, information, error - theta).mean()
    return errors


def selection() -> None:
    clean = fisher_errors(0, [0, "auto"], MANY)
    report("error of auto / maximum likelihood, clean", clean["auto"] / clean[0], most=1.15)
    dirty = fisher_errors(0.1, [*np.arange(11) / 10, "auto"], MANY)
    report(
        "error of auto / best fixed, epsilon = 0.1",
        dirty.pop("auto") / min(dirty.values()),
        most=1.15,
    )
    rates = study(hypotheses=PAPER.hypotheses, betas="auto", contamination=early([0, 0.1])).rates
    for epsilon, rows in rates.groupby("epsilon"):
        report_range(f"level after selection, epsilon = {epsilon:g}", rows["rate"])


def diagnostics() -> None:
    evaporator = cy.datasets.evaporator().design, cy.datasets.evaporator_hypotheses()["A"].null
    for name, (design, truth) in {
        "paper": (PAPER.design, PAPER.truth),
        "evaporator": evaporator,
    }.items():
        datasets = [cy.Data(design, c) for c in cy.draw_counts(design, truth, replications=4000)]
        for beta in (0.4, 1):
            flagged = np.mean([cy.fit(data, beta=beta).diagnose().flags.any() for data in datasets])
            report(f"clean data sets with a flag, {name}, beta = {beta}", flagged, most=0.06)
        pvalues = [
            cy.fit(data, beta=0.4).goodness_of_fit(replications=99, seed=i).pvalue
            for i, data in enumerate(datasets)
        ]
        report(
            f"level of goodness of fit, {name}", np.mean(np.less_equal(pvalues, 0.05)), 0.04, 0.06
        )


def tolerant_evaporator(outliers: cy.Contamination, **options: Any) -> pd.DataFrame:
    """Levels of composite nulls, with all the tolerated outliers in their worst cells."""
    truth = cy.datasets.evaporator_hypotheses()["A"].null
    nulls = [cy.Hypothesis({name: truth[name]}) for name in ("alpha1", "sigma")]
    options |= {"hypotheses": nulls, "contamination": outliers, "tolerate": outliers}
    return cy.simulate(cy.datasets.evaporator().design, truth, **options).rates


def tolerance() -> None:
    options = {"betas": [0, 0.4, 1], "tolerate": early(0.1), "replications": 10_000}
    rates = pd.concat(
        study(hypotheses=PAPER.hypotheses, contamination=early([0, 0.05, 0.1], c), **options).rates
        for c in ([0, 1, 2], [0], [1], [2])
    )
    for test, rows in rates.groupby("test"):
        report(f"highest level, {test}", rows["rate"].max(), most=0.06)
    rates = pd.concat(
        tolerant_evaporator(outliers, betas=[0, 0.4, 1], units=[200, 5000], replications=10_000)
        for outliers in (early(0.1, [0]), early(0.1, [6]), cy.Contamination(0.1, cells=[0]))
    )
    report("highest level, evaporator, 200 and 5,000 units", rates["rate"].max(), most=0.06)
    cases = ("H1", "alpha0", 5.2), ("H4b", "alpha1", -3)
    for (name, moved, value), tolerate in itertools.product(cases, (None, early(0.1))):
        kind, truth = "tolerant" if tolerate else "plain", {**PAPER.truth, moved: value}
        chosen = options | {"hypotheses": PAPER.hypotheses[name], "tolerate": tolerate}
        for row in study(truth, **chosen).rates.itertuples():
            case = f"{name} at {moved} = {value}, {kind} {row.test}, beta = {row.beta:g}"
            report(f"power of {case}", row.rate)


def bootstrap() -> None:
    nulls = {name: PAPER.hypotheses[name] for name in ("H1", "H4b")}
    options = {"hypotheses": nulls, "tests": ["wald", "rao", "divergence"], "betas": [0, 0.4]}
    plain = study(units=30, replications=6000, **options).rates
    report_range("level at K = 30, large-sample p-values", plain["rate"])
    drawn = study(units=30, replications=6000, bootstrap=99, **options).rates
    report_range("level at K = 30, bootstrap p-values", drawn["rate"], 0.04, 0.06)
    report("failed replications", drawn["failed"].max())


def log_median_variance(design: cy.Design, truth: Any, beta: float, replications: int) -> float:
    """By simulation, at the evaporator's use condition."""
    counts = cy.draw_counts(design, truth, replications=replications)
    found = cy.fit_many(design, counts, beta=beta).params
    return np.var(found["alpha0"] - np.log(0.5 * np.exp(-0.27 * found["alpha1"]) + 0.5))


def design() -> None:
    start, truth = cy.datasets.evaporator().design, cy.datasets.evaporator_hypotheses()["A"].null
    limits: dict[str, Any] = {"at": cy.Cyclic(0, 0.27, 0.5), "least_units": 20, "beta": 0.4}
    report("efficiency, allocation alone", cy.optimize_design(start, truth, **limits).efficiency)
    limits |= {"stresses": [(0.4, 1), (0.4, 1)], "inspections": (10e3, 65e3), "least_gap": 2e3}
    best = cy.optimize_design(start, truth, **limits)
    report("efficiency, allocation, ceilings and inspections", best.efficiency)
    simulated = log_median_variance(best.design, truth, 0.4, MANY)
    report("simulated / predicted variance", simulated / best.value, 0.9, 1.1)


if __name__ == "__main__":
    run_sections(
        paper,
        search,
        planning,
        coverage,
        models,
        selection,
        diagnostics,
        tolerance,
        bootstrap,
        design,
    )
