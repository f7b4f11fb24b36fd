"""How long a first answer takes: `python benchmarks/waiting.py [SECTION ...]`.

*Alone* is the processor time to compile and run a model's cell probabilities and their Jacobian.
"""

import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import own_models
from numpyro.distributions import LogNormal, Normal
from own_speed import KHAMIS, Setting, two_causes
from speed import in_new_process, seconds
from verdicts import report, run_sections

import cyalt_jax as cy

STRESSES = [cy.Steps([0.2, 0.8], [45]), cy.Steps([0.5, 1], [25])]
TABLE = cy.Design(STRESSES, [10, 20, 30, 40, 50, 60, 75, 90], [80, 80])
TRUTH = {"alpha0": 4.8, "alpha1": -1.5, "shape": 1.6, "power": 1.3}


def edited() -> cy.Model:
    """A model that no cache has seen."""
    nudge = 1 + time.time() % 1 * 1e-6

    class ExponentiatedWeibull(cy.Distribution):
        parameters = {"shape": cy.POSITIVE, "power": cy.POSITIVE}

        def cdf(self, z, p):
            return (-jnp.expm1(-jnp.exp(nudge * p["shape"] * z))) ** p["power"]

    return cy.Model(ExponentiatedWeibull())


def cpu_seconds(job: Callable[[], Any]) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


def alone() -> float:
    def run(model: cy.Model) -> None:
        def cells(theta: Any) -> Any:
            return model.cell_probabilities(dict(zip(TRUTH, theta, strict=True)), TABLE)

        thetas = jnp.tile(jnp.array(list(TRUTH.values())), (64, 1))
        jax.jit(jax.vmap(jax.jacfwd(cells)))(thetas).block_until_ready()

    return float(np.median([cpu_seconds(partial(run, edited())) for _ in range(5)]))


def after_an_edit(design: Any, data: Any, limit: float) -> None:
    null = cy.Hypothesis({"power": 1.0})

    def work(model: cy.Model) -> None:
        cy.fit(data, beta=0.4, model=model).quantile(0.1, at=0)
        cy.rao_test(data, null, beta=0.4, model=model)
        cy.simulate(design, TRUTH, model=model, hypotheses=null, betas=[0, 0.4], replications=200)

    work(edited())
    taken = cpu_seconds(partial(work, model := edited()))
    report("seconds for a fit, B10, a Rao test and a study, after an edit", taken)
    report("that / alone", taken / alone(), most=limit)
    report("seconds for the same again", cpu_seconds(partial(work, model)))


def counts() -> cy.Data:
    return cy.Data(TABLE, cy.draw_counts(TABLE, TRUTH, model=edited(), replications=1)[0])


def edit_on_counts() -> None:
    after_an_edit(TABLE, counts(), 10)


def edit_on_exact_times() -> None:
    plan = cy.Monitoring(STRESSES, [60, 60], until=90)
    after_an_edit(plan, cy.draw_lifetimes(plan, TRUTH, model=edited(), replications=1)[0], 30)


def priors() -> None:
    posterior = partial(cy.posterior, counts(), beta=0.4, model=edited())
    posterior(prior={"shape": LogNormal(0.5, 0.3)})
    for name, mean in (("another prior", -1.5), ("the same with other numbers", -1.2)):
        taken = cpu_seconds(partial(posterior, prior={"alpha1": Normal(mean, 0.5)}))
        report(f"a posterior under {name} / alone", taken / alone(), most=10)


def periodic_hazard() -> None:
    cycles = [cy.Cyclic(0, top, 0.4, period=7) for top in (0.3, 1)]
    model, shock = own_models.KhamisHiggins(), {"a0": -6, "a1": 1, "shape": 0.9}
    table = cy.Design(cycles, np.linspace(20, 160, 8), [100] * 2)
    settings = {
        "exact times": Setting(model, KHAMIS, cy.Monitoring(cycles, [50, 50], until=160)),
        "two causes": two_causes(model, KHAMIS, shock, table),
    }
    for name, setting in settings.items():
        data = setting.draw(1)[0]
        data = data if name == "exact times" else cy.Data(table, data, causes=setting.model.causes)
        taken = cpu_seconds(partial(cy.fit, data, beta=0.4, model=setting.model))
        report(f"a first fit of a hazard on {name} / alone", taken / alone(), most=30)


def in_turn(runs: dict[str, tuple], rounds: int) -> None:
    """New processes that share a cache, which is empty at first. Each has its limit."""

    def one_round() -> list[float]:
        commands = 3 * [("-c", "import jax, pandas")] + [command for _, *command in runs.values()]
        with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, CYALT_CACHE=folder):
            return [seconds(partial(in_new_process, *command)) for command in commands]

    times = np.median([one_round() for _ in range(rounds)], axis=0)
    report("seconds to import jax and pandas", imports := np.median(times[:3]))
    for (name, (limit, *_)), taken in zip(runs.items(), times[3:], strict=True):
        report(f"{name} / imports", taken / imports, most=limit)


def start_up() -> None:
    """With an empty cache of compiled code, with a full one, and on a file of another size."""
    examples = Path(__file__).parents[1] / "examples"
    analyze = "-m", "cyalt_jax", "analyze"
    other_size = *analyze, str(examples / "temperature.csv")
    fit = "-c", "import cyalt_jax as cy; cy.fit(cy.datasets.evaporator(), beta=0.4)"
    runs = {
        "cyalt analyze, the first time": (4.5, *analyze, str(examples / "evaporator.csv")),
        "cyalt analyze, the second time": (2, *analyze, str(examples / "evaporator.csv")),
        "cyalt analyze, a file of another size": (2.5, *other_size, "--link", "loglinear"),
        "cyalt analyze, that file with another link": (None, *other_size),
    }
    in_turn(runs, rounds=1)
    runs = {
        "a script's fit, the first time": (4.5, *fit),
        "a script's fit, the second time": (2, *fit),
    }
    in_turn(runs, rounds=1)


def html_report() -> None:
    truth, weibull = {"alpha0": 4.5, "alpha1": -1.5, "sigma": 0.5}, cy.Model(cy.Weibull())
    with tempfile.TemporaryDirectory() as folder:
        runs = {}
        for units, limit in ((30, 15), (22, 8)):
            plan, path = cy.Monitoring([0, 0.5, 1], [units] * 3, until=110), f"{folder}/{units}.csv"
            cy.write(cy.draw_lifetimes(plan, truth, model=weibull, replications=1)[0], path)
            command = "-m", "cyalt_jax", "analyze", path, "--use", "0", "--html", f"{path}.html"
            runs[f"an HTML report on {3 * units} exact times"] = limit, *command
        in_turn(runs, rounds=1)


if __name__ == "__main__":
    os.environ["CYALT_CACHE"] = "off"
    warnings.simplefilter("ignore", cy.CyaltWarning)
    print(f"JAX {jax.__version__}, Python {sys.version.split()[0]}")
    run_sections(
        edit_on_counts, edit_on_exact_times, priors, periodic_hazard, start_up, html_report
    )
