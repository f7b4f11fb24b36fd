"""A study's posteriors against NumPyro's NUTS: `python benchmarks/posterior_speed.py`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro.infer.hmc import hmc
from speed import PAPER, alternating
from verdicts import report, run_sections

import cyalt_jax as cy
from cyalt_jax.inference.posteriors.density import log_density_of_theta
from cyalt_jax.inference.posteriors.rows import mixing_of
from cyalt_jax.model.coordinates import to_theta
from cyalt_jax.schemes.counts.scheme import table_problem

BETA, ESS, ROWS, RIVAL_ROWS = 0.4, 400, 1000, 40
# One chain, and a short warm-up that begins at the estimate, are the cheapest for NUTS.
WARM_UP = 300


def nuts(bayesian: Any, draws: int, dense_mass: bool) -> Callable[..., Any]:
    """A whole chain as one compiled function of the data, so that Python costs it nothing."""

    def potential_for(weighted: Any) -> Callable[..., Any]:
        def potential(x: Any) -> Any:
            return -log_density_of_theta(bayesian, weighted, to_theta(bayesian.model, x)) - x[2]

        return potential

    begin, step = hmc(potential_fn_gen=potential_for, algo="NUTS")

    @jax.jit
    def chain(weighted: Any, key: Any) -> Any:
        options = {"dense_mass": dense_mass, "model_args": (weighted,), "rng_key": key}
        first = begin(weighted.centre, WARM_UP, **options)

        def draw(state: Any, _: None) -> Any:
            return (state := step(state, model_args=(weighted,))), state.z

        return jax.lax.scan(draw, first, length=WARM_UP + draws)[1][WARM_UP:]

    return chain


def posteriors() -> None:
    ours = partial(
        cy.simulate, PAPER.design, PAPER.truth, betas=BETA, prior="default", replications=ROWS
    )
    report("our mean effective sample size", ours().posteriors["ess"].item(), least=ESS)
    counts = cy.draw_counts(PAPER.design, PAPER.truth, replications=RIVAL_ROWS)
    singles = [cy.posterior(cy.Data(PAPER.design, table), beta=BETA) for table in counts]
    # A single posterior pads its table, which would only slow the rival.
    bayesian = singles[0]._bayesian._replace(problem=table_problem(cy.Model(), PAPER.design.layout))
    data = [
        jax.device_put(post._weighted._replace(data=table.astype(float)))
        for post, table in zip(singles, counts, strict=True)
    ]

    def run(chain: Callable[..., Any]) -> np.ndarray:
        return np.array([chain(each, jax.random.key(row)) for row, each in enumerate(data)])

    for name, dense_mass, most in (("its default", False, 0.1), ("a dense", True, 0.1)):
        trial = run(nuts(bayesian, 2000, dense_mass))
        gap = np.median(trial, 1)[:, :2] - [list(post.params.values())[:2] for post in singles]
        report("largest gap between medians, in deviations", abs(gap / trial.std(1)[:, :2]).max())
        draws = round(2000 * ESS / mixing_of(trial[:, None]).ess.min(1).mean())
        run(chain := nuts(bayesian, draws, dense_mass))
        fast, slow = alternating(ours, partial(run, chain), rounds=3)
        report(f"NUTS with {name} mass matrix, {draws} draws: ms", 1e3 * slow / RIVAL_ROWS)
        report("ours, ms", 1e3 * fast / ROWS)
        report("ours / NUTS", (fast / ROWS) / (slow / RIVAL_ROWS), most=most)


if __name__ == "__main__":
    run_sections(posteriors)
