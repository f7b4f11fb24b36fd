"""The same work on the GPU and on the CPU: `python benchmarks/gpu.py [SECTION ...]`.

It checks that they agree, and prints the fits a second of each. With no GPU it compares two CPU
devices, which shows only that the work follows the device that is named.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from verdicts import report, run_sections

import cyalt_jax as cy

# This must come before JAX looks for its devices.
jax.config.update("jax_num_cpu_devices", 2)
HAS_GPU = jax.default_backend() != "cpu"
DEVICES = jax.devices()[0 if HAS_GPU else 1], jax.devices("cpu")[0]
# A GPU shows its rate only on a batch that fills it.
SCALE = 10 if HAS_GPU else 1
PAPER, BETA = cy.datasets.paper_study(), 0.4
WATCHED = cy.Monitoring([0, 0.5, 1], [30] * 3, until=110)
WEIBULL, TRUTH = cy.Model(cy.Weibull()), {"alpha0": 4.5, "alpha1": -1.5, "sigma": 0.5}


def compare(name: str, fits: int, job: Callable[[], Any], within: float = 1e-6) -> None:
    """`job` does so many `fits`, and returns numbers. It is timed once it is compiled."""
    results, rates = [], []
    for device in DEVICES:
        with jax.default_device(device):
            job()
            start = time.perf_counter()
            results.append(np.asarray(job(), float))
            rates.append(fits / (time.perf_counter() - start))
        report(f"{name}: fits a second on {device} ({device.device_kind})", rates[-1])
    gaps = np.where(np.isnan(results).all(0), 0, np.abs(np.subtract(*results)))
    report(f"{name}: largest difference", gaps.max(), most=within)
    report(f"{name}: the first device's rate / the second's", rates[0] / rates[1])


def everything(design: Any, truth: dict, model: Any, many: Any, one: Any) -> None:
    null = cy.Hypothesis({"alpha1": truth["alpha1"]})
    options = {"beta": BETA, "model": model}
    compare("a fit", 1, lambda: list(cy.fit(one, **options).params.values()))
    tests = cy.wald_test, cy.rao_test, cy.divergence_test
    compare(
        "three tests",
        4,
        lambda: [test(one, null, bootstrap=None, **options).pvalue for test in tests],
    )
    compare(
        "a batch", len(many), lambda: list(cy.fit_many(design, many, **options).params.values())
    )

    def study() -> np.ndarray:
        done = cy.simulate(
            design, truth, model=model, hypotheses=null, betas=BETA, replications=len(many)
        )
        return np.append(done.rates["rate"], done.estimates["mean"])

    # A test's rate moves by one replication if a p-value is at the level to within rounding.
    compare("a study", 2 * len(many), study, within=1.5 / len(many))
    # Rounding sends the chains apart, so that the medians agree only to Monte Carlo error.
    spreads = np.array(list(cy.fit(one, **options).stderr.values()))
    compare(
        "a posterior, in standard errors",
        1,
        lambda: list(cy.posterior(one, **options).params.values()) / spreads,
        within=0.2,
    )


def counts() -> None:
    many = cy.draw_counts(PAPER.design, PAPER.truth, replications=100_000 * SCALE)
    everything(PAPER.design, PAPER.truth, cy.Model(), many, cy.Data(PAPER.design, many[0]))


def exact_times() -> None:
    many = cy.draw_lifetimes(WATCHED, TRUTH, model=WEIBULL, replications=2000 * SCALE)
    everything(WATCHED, TRUTH, WEIBULL, many, many[0])


if __name__ == "__main__":
    warnings.simplefilter("ignore", cy.CyaltWarning)
    print(
        f"JAX {jax.__version__}.", "" if HAS_GPU else "No GPU was found: comparing two CPU devices."
    )
    run_sections(counts, exact_times)
