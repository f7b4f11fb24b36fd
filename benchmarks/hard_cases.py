"""Awkward cyclic experiments, and a wide search for their lowest minimum by SciPy alone."""

from typing import Any

import by_hand
import numpy as np
from scipy.optimize import minimize

import cyalt_jax as cy


def generated(seed: int) -> tuple[cy.Data, float]:
    """Any time scale, few units, empty cells, up to 40% outliers, at times no stress effect."""
    rng = np.random.default_rng(seed)
    floor, tau, sigma = rng.uniform(0, 0.5), rng.uniform(0.1, 0.9), np.exp(rng.uniform(-2.5, 0.5))
    theta = rng.uniform(-8, 20), -rng.uniform(0, 6) * sigma * (rng.uniform() > 0.15), sigma
    stresses = [cy.Cyclic(floor, ceiling, tau) for ceiling in (rng.uniform(0.5, 0.8), 1)]
    middle = theta[0] + theta[1] * (floor + tau * (0.85 - floor)) + sigma * rng.uniform(-1, 1)
    times = np.exp(middle + sigma * rng.uniform(0.8, 2.5) * np.linspace(-1, 1, 6))
    design = cy.Design(stresses, times, rng.choice([12, 25, 60, 200], 2))
    cells = by_hand.cells_and_gradient(theta, design)[0]
    group, share = rng.integers(2), rng.choice([0, 0.1, 0.25, 0.4])
    cells[group] = (1 - share) * cells[group] + share * np.eye(7)[rng.integers(7)]
    counts = [rng.multinomial(n, p) for n, p in zip(design.units, cells, strict=True)]
    return cy.Data(design, counts), rng.choice([0, 0.1, 0.3, 0.5, 0.8, 1])


def loss_at(theta: Any, data: cy.Data, beta: float) -> float:
    return by_hand.loss(by_hand.cells_and_gradient(theta, data.design)[0], data.counts, beta)


def shortfall(data: cy.Data, beta: float, starts: int = 20) -> float:
    """How far the loss of `cy.fit` lies above the lowest that SciPy finds.

    A refusal counts as 0 if SciPy's best point runs off to where J is singular, and else as inf.
    """
    rng, logs = np.random.default_rng(0), np.log(data.design.inspections[0])
    width = np.ptp(logs)

    def theta_at(x: Any) -> Any:
        return logs.mean() + width * (x[0] - 0.7 * x[1]), width * x[1], width * np.exp(x[2])

    with np.errstate(all="ignore"):
        searches = [
            minimize(
                lambda x: np.nan_to_num(loss_at(theta_at(x), data, beta), nan=1e3, posinf=1e3),
                rng.uniform([-0.7, -3, -3], [0.7, 0, 0.5]),
                method="L-BFGS-B",
                bounds=[(None, None), (None, 0), (-8, 8)],
                options={"ftol": 1e-15, "gtol": 1e-9},
            )
            for _ in range(starts)
        ]
        best = min(searches, key=lambda search: search.fun)
        try:
            return loss_at(list(cy.fit(data, beta=beta).params.values()), data, beta) - best.fun
        except cy.EstimationError:
            j = by_hand.score_and_matrices(theta_at(best.x), data.design, data.counts, 1.0)[1]
            return 0.0 if np.linalg.eigvalsh(j * width**2)[0] < 1e-7 else np.inf
