"""The speed of a researcher's own models, data and questions: `python benchmarks/own_speed.py`.

A *unit* is one batch fit of the built-in Weibull to a clean table of 3 groups and 6 inspections.
"""

import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import own_models
import rivals
from speed import (
    MANY,
    PAPER,
    alternating,
    in_new_process,
    printed_time_and_peak,
    proportions_and_counts,
    seconds,
)
from verdicts import report, run_sections

import cyalt_jax as cy

BETA, ROWS = 0.4, 10_000
TABLE = cy.Design([0, 0.5, 1], [5, 10, 20, 40, 70, 110], [100] * 3)
WATCHED = cy.Monitoring([0, 0.5, 1], [30] * 3, until=110)
STEPS = cy.Monitoring(
    [cy.Steps([0.3, 0.7], [50]), cy.Steps([0.6, 1], [30])], [50, 50], until=[100, 60]
)
WEIBULL, SCALE = cy.Model(cy.Weibull()), {"alpha0": 4.5, "alpha1": -1.5}
KHAMIS = {"a0": -10, "a1": 3, "shape": 2}


class ClosedKhamisHiggins(cy.LifetimeModel):
    """`own_models.KhamisHiggins` under a constant stress or `Steps`, with no integral."""

    parameters = own_models.KhamisHiggins.parameters

    def cumulative_hazard(self, t, profile, p):
        rates = jnp.exp(p["a0"] + p["a1"] * jnp.asarray(getattr(profile, "levels", 0)))
        if not isinstance(profile, cy.Steps):
            return jnp.exp(p["a0"] + p["a1"] * profile.stress(t)) * t ** p["shape"]
        ends = jnp.minimum(jnp.array([*profile.changes, jnp.inf]), t)
        return rates @ jnp.diff(ends ** p["shape"], prepend=0)


class Setting(NamedTuple):
    model: cy.LifetimeModel
    truth: dict[str, float]
    design: cy.Design = TABLE
    loss: Any = "dpd"

    def draw(self, rows: int, **options: Any) -> Any:
        draw = cy.draw_lifetimes if isinstance(self.design, cy.Monitoring) else cy.draw_counts
        return draw(self.design, self.truth, replications=rows, model=self.model, **options)

    def outliers(self, share: float, shift: float) -> cy.Contamination:
        """Units whose log life is longer by `shift`."""
        moved = {name: x + shift for name, x in self.truth.items() if name in _INTERCEPTS}
        return cy.Contamination(share, params=self.truth | moved)

    def with_total(self, units: int) -> "Setting":
        return self._replace(design=self.design.with_total(units))

    def fit_many(self, data: Any, beta: float = BETA, **options: Any) -> cy.Fits:
        with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
            return cy.fit_many(
                self.design, data, beta=beta, model=self.model, loss=self.loss, **options
            )

    def batch(self, rows: int = ROWS, **options: Any) -> Callable[[], Any]:
        return warmed(partial(self.fit_many, self.draw(rows, **options)))

    def single(self) -> Callable[[], Any]:
        data = self.draw(1)[0]
        if not isinstance(data, cy.Lifetimes):
            data = cy.Data(self.design, data, causes=self.model.causes)
        return warmed(partial(cy.fit, data, beta=BETA, model=self.model, loss=self.loss))


def warmed(job: Callable[[], Any]) -> Callable[[], Any]:
    job()
    return job


def two_causes(model: cy.LifetimeModel, wear: dict, shock: dict, design: cy.Design) -> Setting:
    parts = {"wear": wear, "shock": shock}
    truth = {f"{cause}_{k}": v for cause, params in parts.items() for k, v in params.items()}
    return Setting(cy.CompetingRisks(dict.fromkeys(parts, model)), truth, design)


_INTERCEPTS = ("alpha0", "wear_alpha0", "shock_alpha0")
UNIT = Setting(WEIBULL, SCALE | {"sigma": 0.5})
# Each with its limit in units.
LARGER = {
    "a varying sigma": (
        Setting(
            cy.Model(cy.Weibull(), varying={"sigma": cy.LogLinear(slopes=cy.REAL)}),
            SCALE | {"sigma_alpha0": -0.5, "sigma_alpha1": -0.4},
        ),
        25,
    ),
    "an exponentiated Weibull": (
        Setting(cy.Model(own_models.ExponentiatedWeibull()), SCALE | {"sigma": 0.7, "power": 1.5}),
        25,
    ),
    "a loss of one's own": (UNIT._replace(loss=own_models.paper_loss), 25),
    "two Weibull causes": (
        two_causes(WEIBULL, UNIT.truth, {"alpha0": 5, "alpha1": -1, "sigma": 1}, TABLE),
        80,
    ),
}


def larger_models() -> None:
    unit, three = UNIT.batch(), UNIT.single()
    for name, (setting, limit) in LARGER.items():
        runs = {
            "clean": (setting.batch(), ROWS, limit),
            "1,000 rows": (setting.batch(1000), 1000, 3 * limit),
            "20% early": (setting.batch(contamination=setting.outliers(0.2, -3)), ROWS, 8 * limit),
            "30 units a group": (setting.with_total(90).batch(), ROWS, 8 * limit),
        }
        for what, (run, rows, most) in runs.items():
            slow, fast = seconds(run), alternating(unit)[0]
            report(f"{name}, {what}, in units", (slow / rows) / (fast / ROWS), most=most)
        report_one_fit(name, setting, three)


def report_one_fit(name: str, setting: Setting, plain_fit: Callable[[], Any]) -> None:
    (one, plain), batch = alternating(setting.single(), plain_fit), seconds(setting.batch())
    allowed = max(300 * batch / ROWS, 10 * plain)
    report(f"{name}: one fit / 300 batch fits or 10 plain fits", one / allowed, most=1)


def hazards() -> None:
    """A model given as a `hazard`, over its closed form."""
    pair = own_models.KhamisHiggins(), ClosedKhamisHiggins()
    eight = cy.Design([0, 1], np.linspace(20, 160, 8), [100] * 2)
    shock = {"a0": -6, "a1": 1, "shape": 0.9}
    cases = {
        "counts": [Setting(model, KHAMIS) for model in pair],
        "exact times under step stress": [Setting(model, KHAMIS, STEPS) for model in pair],
        "two causes": [two_causes(model, KHAMIS, shock, eight) for model in pair],
    }
    for name, settings in cases.items():
        singles = [setting.single() for setting in settings]
        gap = np.subtract(*(list(single().params.values()) for single in singles))
        report(f"{name}: largest difference in estimates", np.abs(gap).max(), most=1e-7)
        report(f"{name}: one fit", np.divide(*alternating(*singles, rounds=3)), most=10)
        batches = [setting.batch(1000) for setting in settings]
        report(f"{name}: a batch", np.divide(*map(seconds, batches)), most=10)


def memory() -> None:
    script = (
        f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r})\n"
        "from own_speed import *; warnings.simplefilter('ignore')\n"
        "design = cy.Design({}, np.linspace(20, 160, 8), [100] * 2)\n"
        "model, shock = own_models.KhamisHiggins(), dict(a0=-6, a1=1, shape=0.9)\n"
        "{}.single(); print(0)"
    )
    cycles = "[cy.Cyclic(0, top, 0.4, period=7) for top in (0.3, 1)]"
    cases = {
        "two competing hazards": ("[0, 1]", "two_causes(model, KHAMIS, shock, design)"),
        "them under a cycle with a period": (cycles, "two_causes(model, KHAMIS, shock, design)"),
    }
    for name, parts in cases.items():
        report(f"GB for {name}", printed_time_and_peak(script.format(*parts))[1], most=1)


def exact_times() -> None:
    """In a process that is held to one core before JAX starts its threads."""
    script = (
        "import os, sys\n"
        "if hasattr(os, 'sched_setaffinity'):\n"
        "    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])\n"
        f"sys.path.insert(0, {str(Path(__file__).parent)!r})\n"
        "import own_speed; print(*own_speed.over_times_baseline())"
    )
    gap, clean, dirty = map(float, in_new_process("-c", script).split())
    report("largest difference from times_baseline.c", gap, most=1e-4)
    report("90 exact times / times_baseline.c, on one core", clean, most=4)
    report("the same with 20% early outliers / times_baseline.c on clean data", dirty)
    report_one_fit("90 exact times", UNIT._replace(design=WATCHED), UNIT.single())


def over_times_baseline() -> tuple[float, float, float]:
    setting, baseline = UNIT._replace(design=WATCHED), rivals.c_baseline(BETA, "times_baseline.c")
    drawn = setting.draw(ROWS)
    # The baseline takes a group with no survivor to have had no end.
    log_times = np.log([each.lower for each in drawn])
    is_censored = (log_times.reshape(ROWS, 3, -1).max(2) >= np.log(110))[:, :2].all(1)
    mine = np.column_stack(list(setting.fit_many(drawn).params.values()))
    gap = np.median(np.abs(baseline(log_times) - mine)[is_censored].max(1))
    dirty = setting.batch(contamination=setting.outliers(0.2, -3))
    c, *ours = alternating(
        partial(baseline, log_times), partial(setting.fit_many, drawn), dirty, rounds=3
    )
    return gap, ours[0] / c, ours[1] / c


def first_use() -> None:
    """In new processes with no stored programs, once the package is imported."""
    script = (
        "import time, cyalt_jax as cy, numpy as np; rng = np.random.default_rng(0)\n"
        "x = np.arange(21) % 3 / 2; t = np.exp(4.5 - 1.5 * x) * rng.weibull(2, 21)\n"
        "times = cy.Lifetimes(np.minimum(t, 110), np.where(t > 110, np.inf, t), stresses=x)\n"
        "design = cy.Design([0, 0.5, 1], [5, 10, 20, 40, 70, 110], [100] * 3)\n"
        "counts = cy.Data(design, [[1, 1, 3, 13, 27, 33, 22], [1, 4, 15, 39, 34, 7, 0],"
        " [6, 16, 41, 35, 2, 0, 0]])\n"
        "start = time.perf_counter(); {}; print(time.perf_counter() - start)"
    )
    calls = {
        "robust fit": "cy.fit({}, beta=0.4, model=cy.Model(cy.Weibull()))",
        "report": "cy.analyze({}, model=cy.Model(cy.Weibull()), at=0)",
    }
    for name, call in calls.items():
        scripts = (script.format(call.format(data)) for data in ("times", "counts"))
        times, counts = (float(in_new_process("-W", "ignore", "-c", each)) for each in scripts)
        report(f"the first {name}: exact times / counts", times / counts, most=2)


def intervals() -> None:
    """Life quantities and their limits, on the paper's design."""
    use, counts = PAPER.use, proportions_and_counts()[1]
    lives = {"median": cy.Quantile(0.5, at=use), "mttf": cy.Mean(at=use)}
    lives["r100"] = cy.Reliability(100, at=use)
    study = partial(cy.simulate, PAPER.design, PAPER.truth, betas=BETA, replications=MANY)
    fuller = partial(study, quantities=lives, intervals=["direct", "transformed"])
    fuller(), study()
    ratio = np.divide(*alternating(fuller, study))
    report("a study with three lives and two methods / without", ratio, most=1.5)

    batch = partial(cy.fit_many, PAPER.design, counts, beta=BETA)
    fits = cy.fit_many(PAPER.design, counts[:16_384], beta=BETA)
    for name, profile in {
        "sigma": partial(fits.interval, "sigma", method="profile"),
        "B10": partial(fits.quantile, 0.1, at=use, method="profile"),
    }.items():
        profile()
        slow, fast = alternating(profile, batch, rounds=3)
        report(f"profile limits of {name} / a batch fit", (slow / 16_384) / (fast / MANY), most=60)

    table = partial(
        fuller,
        betas=PAPER.betas,
        intervals=["direct", "transformed", "bca"],
        contamination=cy.Contamination([0, 0.05, 0.1, 0.2, 0.25], group=0, cells=[0, 1, 2]),
    )
    table(replications=8)
    taken = seconds(partial(table, replications=1000))
    per_fit = np.mean([alternating(partial(batch, beta=b), rounds=3) for b in PAPER.betas]) / MANY
    report("seconds for the authors' table", taken)
    report("that / 15 million fits in fit_many", taken / (15e6 * per_fit), most=2)


def own_methods() -> None:
    """A user's interval functions over the built-in ones, and a prediction over its bootstrap."""

    def direct(estimate: Any, confidence: float) -> Any:
        half = jax.scipy.special.ndtri((1 + confidence) / 2) * estimate.stderr
        return estimate.value - half, estimate.value + half

    def percentile(estimate: Any, confidence: float) -> Any:
        shares = jnp.array([1 - confidence, 1 + confidence]) / 2
        return tuple(jnp.nanquantile(estimate.resampled.value, shares))

    study = partial(cy.simulate, PAPER.design, PAPER.truth, betas=BETA)
    for own, rows in ((direct, MANY), (percentile, 200)):
        pair = (warmed(partial(study, intervals=m, replications=rows)) for m in (own, own.__name__))
        ratio = np.divide(*alternating(*pair, rounds=3))
        report(f"a study with a user's {own.__name__} limits / built in", ratio, most=1.5)

    data = cy.datasets.evaporator()
    fit = partial(cy.fit, data, beta=BETA)
    bootstrap = warmed(lambda: fit().quantile(0.1, at=0.3, method="percentile"))
    jobs = {
        "a fleet of 50": lambda: fit().predict_failures(1e4, at=0.3, units=50),
        "a fleet of 10 million": lambda: fit().predict_failures(1e4, at=0.3, units=10**7),
        "a new unit": lambda: fit().predict_life(at=0.3),
    }
    for name, job in jobs.items():
        ratio = np.divide(*alternating(warmed(job), bootstrap))
        report(f"a prediction for {name} / a percentile interval", ratio, most=1.5)


if __name__ == "__main__":
    # Times that include compiling must not depend on what an earlier run has left.
    os.environ["CYALT_CACHE"] = "off"
    print(f"JAX {jax.__version__}, Python {sys.version.split()[0]}")
    run_sections(larger_models, hazards, memory, exact_times, first_use, intervals, own_methods)
