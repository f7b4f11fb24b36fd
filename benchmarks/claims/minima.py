"""Fits reach the lowest minimum, and batches reach the same one."""

import itertools
import warnings
from functools import partial

import hard_cases
import jax
import jax.numpy as jnp
import numpy as np
import own_models
from panel import OUTLIER_SHARES, PANEL, Case
from verdicts import report

import cyalt_jax as cy
from cyalt_jax.estimation.readings import samples_of
from cyalt_jax.estimation.search.descent import FINAL_STEPS, SCORING, TOLERANCE, box_of, descend
from cyalt_jax.estimation.starts.start import axes_of, metrics_at
from cyalt_jax.inference.arguments import problem_for
from cyalt_jax.model.coordinates import to_point
from cyalt_jax.model.hypothesis import region_of

_GAP = 1e-7
_WIDE_STARTS = 128
# Units, the share of outliers, and by how much their log life is longer.
_HARD_SETTINGS = [
    (300, 0, 0),
    (300, 0.2, -3),
    (300, 0.2, 2),
    (90, 0, 0),
    (90, 0.1, -3),
    (90, 0.2, -3),
]


class TwoWeibulls(cy.Distribution):
    """A weak share of the units, whose log life is shorter by `gap`."""

    parameters = {"weak": cy.Domain(0, 1)} | dict.fromkeys(["gap", "s1", "s2"], cy.POSITIVE)

    def survival(self, z, p):
        logs = jnp.minimum(jnp.array([(z + p["gap"]) / p["s1"], z / p["s2"]]), 50)
        return jnp.array([p["weak"], 1 - p["weak"]]) @ jnp.exp(-jnp.exp(logs))


# Tight lives: with 20% early failures, the lowest minimum is usually far from the truth.
STEEP = PANEL["four ovens"]._replace(
    truth={"alpha0": -5.149, "activation_energy": 0.4, "sigma": 0.3}
)
MIXTURE = Case(
    cy.Model(TwoWeibulls(), cy.Arrhenius(unit="celsius")),
    cy.Design([80, 100, 120], np.geomspace(10, 3000, 12), [100] * 3),
    {"alpha0": -8, "activation_energy": 0.5, "weak": 0.25, "gap": 2, "s1": 0.6, "s2": 0.35},
    cy.Constant(30),
)


def widest(case: Case, counts: np.ndarray, beta: float) -> float:
    """The lowest divergence from the truth, which `fit` does not know, and from all around it."""
    rng, truth = np.random.default_rng(0), np.array(list(case.truth.values()), float)
    steps = np.exp(rng.uniform(-1.5, 1, (_WIDE_STARTS, 1))) * rng.normal(
        size=(_WIDE_STARTS, len(truth))
    )
    steps[0] = 0
    problem, region = problem_for(case.model, case.design, None, [beta]), region_of(case.model)
    data, x = np.tile(counts.astype(float), (_WIDE_STARTS, 1, 1)), to_point(case.model, truth)
    metrics = metrics_at(problem, data, np.tile(x, (_WIDE_STARTS, 1)))
    box = box_of(case.model, region, metrics)
    points = np.clip(x + steps @ axes_of(metrics[0], region.free), box.lower, box.upper)
    samples = samples_of(problem, data, beta)
    found = descend(problem, SCORING, region, samples, points, metrics, TOLERANCE, FINAL_STEPS)
    return float(found.estimate.divergence.min())


def disagreements(case: Case, beta: float, replications: int, **options) -> np.ndarray:
    """Which rows of a study differ from `fit`: in having an estimate, or in their divergence."""
    with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
        raw = case.simulate(betas=beta, replications=replications, raw=True, **options).raw
    thetas = raw.estimates["estimate"].to_numpy().reshape(-1, replications).T
    differs = []
    for counts, theta in zip(case.draw(replications, **options), thetas, strict=True):
        found = jax.device_get(cy.kernels.estimate(case.model, case.design, counts, beta))
        if np.isnan(theta).any() or found.status > cy.Status.ON_BOUND:
            differs.append(np.isnan(theta).any() != (found.status > cy.Status.ON_BOUND))
        else:
            reached = _divergence(case.model, case.design, counts, beta, theta)
            differs.append(abs(reached - found.divergence) > _GAP)
    return np.array(differs)


def misses(case: Case, beta: float, replications: int, **options) -> np.ndarray:
    """In which samples `fit` ends above the wide search."""
    return np.array(
        [
            cy.kernels.estimate(case.model, case.design, counts, beta).divergence
            > widest(case, counts, beta) + _GAP
            for counts in case.draw(replications, **options)
        ]
    )


_divergence = jax.jit(cy.kernels.divergence)


def _over_the_panel(measure, replications: int, what: str) -> None:
    outliers = [(0, "early"), *itertools.product(OUTLIER_SHARES, ("early", "late"))]
    for name, case in (PANEL | {"steep ovens": STEEP}).items():
        rows = replications // 4 if name == "100 inspections" else replications
        settings = itertools.product((30, 200, 800), outliers, (0.4, 0.8, 1))
        flags = [
            measure(case.with_total(n), beta, rows, contamination=case.outliers(*bad), seed=seed)
            for seed, (n, bad, beta) in enumerate(settings)
        ]
        report(f"{name}: of {np.size(flags)}, share {what}", np.mean(flags), most=0.002)
    flags = [measure(MIXTURE, beta, 6 * replications, seed=1) for beta in (0, 0.4)]
    report(f"two Weibulls: of {np.size(flags)}, share {what}", np.mean(flags), most=0.002)


def batches() -> None:
    _over_the_panel(disagreements, 40, "that differ from fit")


def learnt() -> None:
    """Batches that have no atlas, against the full search of rows that no pilot has seen."""
    design = cy.Design([0, 0.5, 1], [5, 10, 20, 40, 70, 110], [100] * 3)
    watched = cy.Monitoring([0, 0.5, 1], [30] * 3, until=110)
    weibull, truth = cy.Model(cy.Weibull()), {"alpha0": 4.5, "alpha1": -1.5, "sigma": 0.5}
    varying = cy.Model(cy.Weibull(), varying={"sigma": cy.LogLinear(slopes=cy.REAL)})
    spreads = {"alpha0": 4.5, "alpha1": -1.5, "sigma_alpha0": -0.5, "sigma_alpha1": -0.4}
    causes = cy.CompetingRisks({"wear": weibull, "shock": weibull})
    by_cause = dict(zip(causes.parameters, [*truth.values(), 5, -1, 1], strict=True))
    exponentiated = cy.Model(own_models.ExponentiatedWeibull())
    cases = {
        "a varying sigma": (design, varying, spreads, "dpd"),
        "Burr": (design, cy.Model(cy.Burr()), truth | {"shape": 1.5}, "dpd"),
        "an exponentiated Weibull": (design, exponentiated, truth | {"power": 1.5}, "dpd"),
        "a loss of one's own": (design, weibull, truth, own_models.paper_loss),
        "exact times": (watched, weibull, truth, "log-time"),
        "two causes": (design, causes, by_cause, "dpd"),
    }
    for name, (plan, model, params, loss) in cases.items():
        draw = cy.draw_lifetimes if plan is watched else cy.draw_counts
        fit = partial(cy.fit_many, beta=0.5, model=model, loss=loss)
        shares = []
        for seed, (units, epsilon, shift) in enumerate(_HARD_SETTINGS):
            scales = {"alpha0", "wear_alpha0", "shock_alpha0"} & set(params)
            moved = {scale: params[scale] + shift for scale in scales}
            outliers = cy.Contamination(epsilon, params=params | moved)
            sized = plan.with_total(units)
            data = draw(
                sized, params, replications=2000, model=model, contamination=outliers, seed=seed
            )
            with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
                usual, full = fit(sized, data), fit(sized, data[1200:], search="full")
            alike = np.isclose(usual.divergence[1200:], full.divergence, 0, _GAP, equal_nan=True)
            shares.append(1 - alike.mean())
        report(
            f"{name}: of {800 * len(shares)}, share that differ from fit",
            np.mean(shares),
            most=0.005,
        )
        report(f"{name}: in the worst setting", max(shares))


def wide_search() -> None:
    _over_the_panel(misses, 20, "above the wide search")


def search() -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The estimate is on a bound")
        gaps = np.array([hard_cases.shortfall(*hard_cases.generated(seed)) for seed in range(500)])
    report("of 500 awkward experiments, fits above SciPy's lowest", np.sum(gaps > 1e-9), most=0)
    report("fits below it", np.sum(gaps < -1e-9))
