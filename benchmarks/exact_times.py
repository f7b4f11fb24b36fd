"""The speed of fits to exact times, against R's survreg: `python benchmarks/exact_times.py`.

Run it on an otherwise idle machine, with R's `survival`, on Linux or macOS.
"""

import subprocess
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from speed import agree, alternating, printed_time_and_peak
from verdicts import report, run_sections

import cyalt_jax as cy

TRUTH = {"alpha0": 5.8, "alpha1": -2.0, "sigma": 0.5}
MODELS = {"weibull": cy.Model(cy.Weibull()), "lognormal": cy.Model(cy.LogNormal())}
LEVELS = [0.2, 0.45, 0.7, 1.0]

_SURVREG = """
library(survival)
rows <- read.csv(file("stdin"))
one <- function(d) {
  f <- survreg(Surv(time, failed) ~ stress, d, dist = commandArgs(TRUE))
  c(coef(f), f$scale)
}
sets <- split(rows, rows$replication)
estimates <- sapply(sets, one)
seconds <- median(replicate(5, system.time(sapply(sets, one))[["elapsed"]]))
cat(seconds, format(estimates, digits = 15))
"""


def survreg(datasets: Sequence[cy.Lifetimes], family: str) -> tuple[float, np.ndarray]:
    """Seconds per fit, as timed inside R, and the estimates."""

    def table(replication: int, data: cy.Lifetimes) -> pd.DataFrame:
        stress = np.array([profile.level for profile in data.design.stresses])[data.group]
        columns = {"time": data.lower, "failed": 1 * np.isfinite(data.upper), "stress": stress}
        return pd.DataFrame(columns | {"replication": replication})

    rows = pd.concat(table(*pair) for pair in enumerate(datasets)).to_csv(index=False)
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder, "fit.R")).write_text(_SURVREG)
        text = subprocess.check_output(["Rscript", script, family], input=rows, text=True)
    seconds, *estimates = map(float, text.split())
    return seconds / len(datasets), np.reshape(estimates, (-1, 3))


def large_sample() -> None:
    plans = {
        "4 stresses": cy.Monitoring(LEVELS, [25_000] * 4, until=100),
        "a stress each": cy.Monitoring(np.linspace(0.2, 1, 100_000), [1] * 100_000, until=100),
    }
    for family, model in MODELS.items():
        for name, plan in plans.items():
            (data,) = cy.draw_lifetimes(plan, TRUTH, replications=1, model=model)
            fit = partial(cy.fit, data, beta=0, model=model)
            theirs, estimates = survreg([data], family)
            agree("survreg", estimates, np.array([list(fit().params.values())]), 1e-5)
            report(
                f"100,000 records, {family}, {name} / survreg", alternating(fit)[0] / theirs, most=1
            )


def growth() -> None:
    script = (
        "import time, numpy as np, cyalt_jax as cy; n, rng = {}, np.random.default_rng(0)\n"
        "x = np.arange(n) % 4 / 3; t = np.exp(5 - 2 * x) * rng.weibull(2, n)\n"
        "data = cy.Lifetimes(np.minimum(t, 100), np.where(t > 100, np.inf, t), stresses=x)\n"
        "times = []\n"
        "for _ in range(6):\n"
        "    start = time.perf_counter(); cy.fit(data, beta={}, model=cy.Model(cy.Weibull()))\n"
        "    times.append(time.perf_counter() - start)\n"
        "print(np.median(times))"
    )
    for beta in (0, 0.4):
        (few, small), (many, large) = (
            printed_time_and_peak(script.format(n, beta)) for n in (10**5, 10**6)
        )
        report(f"beta = {beta}: time, a million / 100,000 records", many / few, most=12)
        report(f"beta = {beta}: peak memory, likewise", large / small, most=12)


def batch() -> None:
    plan = cy.Monitoring(LEVELS, [25] * 4, until=100)
    for family, model in MODELS.items():
        drawn = cy.draw_lifetimes(plan, TRUTH, replications=16_384, model=model)
        likelihood, robust = (
            partial(cy.fit_many, plan, drawn, beta=b, model=model) for b in (0, 0.4)
        )
        theirs, estimates = survreg([drawn[i] for i in range(300)], family)
        agree("survreg", estimates, np.column_stack(list(likelihood().params.values())), 1e-5)
        mine, slower = alternating(likelihood, robust, rounds=3)
        report(f"100 records, {family}: survreg / fit_many", theirs / mine * len(drawn), least=20)
        report(f"100 records, {family}: beta = 0.4 / beta = 0", slower / mine)


if __name__ == "__main__":
    run_sections(large_sample, growth, batch)
