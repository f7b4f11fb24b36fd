"""Speed and memory, as ratios within one run: `python benchmarks/speed.py [SECTION ...]`.

Run it on an otherwise idle machine. It needs a C compiler, and Linux or macOS. It times a GPU if
JAX finds one; JAX_PLATFORMS=cpu times the cores instead.
"""

import itertools
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import catalogue
import jax
import numpy as np
import own_models
import rivals
from claims.minima import STEEP
from panel import OUTLIER_SHARES, PANEL, Case
from verdicts import report, run_sections

import cyalt_jax as cy

PAPER = cy.datasets.paper_study()
TRUTH = np.array(list(PAPER.truth.values()))
BETA, MANY = 0.4, 100_000
_HARD_ROWS = 16_384
_RELEASE = "175da07"
_SETUP = "import time, cyalt_jax as cy; paper = cy.datasets.paper_study()\n"


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def alternating(*functions: Callable[[], Any], rounds: int = 7) -> list[float]:
    """Median times, taken in turns so that a noisy machine treats all alike."""
    times = [[seconds(function) for function in functions] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def in_new_process(*arguments: str) -> str:
    """What Python prints, given these arguments."""
    return subprocess.check_output([sys.executable, *arguments], text=True)


def printed_time_and_peak(script: str) -> tuple[float, float]:
    """The seconds that a script prints, and its peak memory in GB."""
    # A child's peak starts at that of its parent, so a small process must be the parent.
    parent = (
        "import resource, subprocess, sys\n"
        "subprocess.run([sys.executable, '-c', sys.argv[1]], check=True)\n"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    taken, peak = map(float, in_new_process("-c", parent, script).split())
    return taken, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def ours(design: cy.Design, counts: np.ndarray, beta: float, **options: Any) -> np.ndarray:
    return np.column_stack(list(cy.fit_many(design, counts, beta=beta, **options).params.values()))


def agree(name: str, theirs: Any, mine: np.ndarray, within: float) -> None:
    gap = np.abs(np.asarray(theirs) - mine[: len(theirs)]).max()
    report(f"largest difference from {name}", gap, most=within)


def proportions_and_counts() -> tuple[np.ndarray, np.ndarray]:
    counts = cy.draw_counts(PAPER.design, PAPER.truth, replications=MANY)
    return counts / counts.sum(2, keepdims=True), counts


def throughput() -> None:
    design, baseline = PAPER.design, rivals.c_baseline(BETA)
    proportions, clean = proportions_and_counts()
    outliers = cy.Contamination(0.1, group=0, cells=[0, 1, 2])
    dirty = cy.draw_counts(design, PAPER.truth, replications=MANY, contamination=outliers)
    plain = cy.Model(catalogue.PlainLogNormal())
    first = seconds(lambda: ours(design, clean, BETA))
    mine = ours(design, clean, BETA)
    agree("the C baseline", baseline(proportions), mine, 1e-5)
    agree("a user-written log-normal", ours(design, clean, BETA, model=plain), mine, 1e-8)
    c, toolkit, contaminated, user = alternating(
        lambda: baseline(proportions),
        lambda: ours(design, clean, BETA),
        lambda: ours(design, dirty, BETA),
        lambda: ours(design, clean, BETA, model=plain),
    )
    report("microseconds per fit, C baseline", 1e6 * c / MANY)
    report("seconds to compile fit_many", first - toolkit)
    report("fit_many / C baseline", toolkit / c, most=0.75)
    report("10% contamination / clean", contaminated / toolkit, most=1.5)
    report("user-written / built-in log-normal", user / toolkit, most=1.3)

    # Batches of 256 suit it better than one of all the replications.
    lbfgs, batches = rivals.vmapped_lbfgs(design, BETA, TRUTH), np.split(clean[:5120], 20)
    report("seconds to compile vmapped jaxopt.LBFGS", seconds(lambda: lbfgs(batches[0])))
    agree("jaxopt.LBFGS", np.vstack(list(map(lbfgs, batches))), mine, 1e-3)
    (slow,) = alternating(lambda: list(map(lbfgs, batches)), rounds=3)
    report("vmapped jaxopt.LBFGS / fit_many", (slow / 5120) / (toolkit / MANY), least=20)
    simplex = rivals.nelder_mead(design, BETA, TRUTH)
    agree("Nelder-Mead", simplex(clean[:50]), mine, 1e-2)
    report(
        "SciPy Nelder-Mead / fit_many", seconds(lambda: simplex(clean[:50])) / 50 / toolkit * MANY
    )


def cores() -> None:
    """In processes that are held to one core and to two before JAX starts its threads."""
    if not hasattr(os, "sched_setaffinity"):
        print("  This system cannot hold a process to given cores")
        return
    usable = sorted(os.sched_getaffinity(0))
    for count, name, limit in [(1, "one core", 1.2), (2, "two cores", 0.75)][: len(usable)]:
        script = (
            f"import os, sys; os.sched_setaffinity(0, {usable[-count:]})\n"
            "os.environ['JAX_PLATFORMS'] = 'cpu'\n"
            f"sys.path.insert(0, {str(Path(__file__).parent)!r})\n"
            "import speed; print(speed.over_baseline())"
        )
        ratio = float(in_new_process("-c", script))
        report(f"fit_many / C baseline, on {name}", ratio, most=limit)
    alone = partial(ours, PAPER.design, proportions_and_counts()[1], BETA, workers=1)
    alone()
    before, taken = time.process_time(), sum(seconds(alone) for _ in range(5))
    report("cores in use with workers=1", (time.process_time() - before) / taken, most=1.1)


def over_baseline() -> float:
    baseline, (proportions, counts) = rivals.c_baseline(BETA), proportions_and_counts()
    toolkit, c = alternating(
        partial(ours, PAPER.design, counts, BETA), partial(baseline, proportions), rounds=15
    )
    return toolkit / c


def own_code() -> None:
    design, counts = PAPER.design, proportions_and_counts()[1]
    options = [{}, {"loss": own_models.paper_loss}, {"model": own_models.PaperModel()}]
    mine, *others = (ours(design, counts, BETA, **each) for each in options)
    # Each measures its steps in its own way, and a batch stops at a step of 1e-6.
    agree("the paper's loss as a user's", others[0], mine, 1e-6)
    agree("its model as a LifetimeModel", others[1], mine, 1e-6)
    built_in, loss, model = alternating(
        *(partial(ours, design, counts, BETA, **o) for o in options)
    )
    report("the paper's loss as a user's / built-in", loss / built_in, most=1.5)
    report("its model as a LifetimeModel / built-in", model / built_in, most=1.5)

    def study(test: Any) -> None:
        null = PAPER.hypotheses["H4b"]
        cy.simulate(design, PAPER.truth, betas=BETA, hypotheses=null, tests=test, replications=MANY)

    def rise(replication: Any) -> Any:
        return 400 * (replication.restricted.divergence - replication.full.divergence)

    own, divergence = alternating(partial(study, rise), partial(study, "divergence"))
    report(
        "a study of a user's statistic on two fits / the divergence test", own / divergence, most=1
    )
    report("that study / fit_many", own / built_in)
    few = partial(ours, design, counts[:4096], BETA)
    stock, scoring = alternating(partial(few, solver="jaxopt-lbfgs"), few, rounds=3)
    report('solver="jaxopt-lbfgs" / "scoring"', stock / scoring)


def hard_batches() -> None:
    """Per fit, each design's slowest setting over its clean one: as it stands, at beta = 0.4."""
    outliers = [(0, "early"), *itertools.product(OUTLIER_SHARES, ("early", "late"))]
    for name, case in (PANEL | {"steep ovens": STEEP}).items():
        rows = _HARD_ROWS // 8 if name == "100 inspections" else _HARD_ROWS
        clean = fits_of(case, BETA, rows)
        hard = {
            f"{units} units, {share:.0%} {when}, beta = {beta}": fits_of(
                case.with_total(units), beta, rows, contamination=case.outliers(share, when)
            )
            for units, (share, when), beta in itertools.product((30, 200), outliers, (BETA, 1))
        }
        # The slowest of many noisy times is biased up, so it is timed again.
        slowest = max(hard, key=lambda setting: min(seconds(hard[setting]) for _ in range(2)))
        slow, fast = alternating(hard[slowest], clean, rounds=5)
        report(f"{name}: {slowest} / clean", slow / fast, most=15)


def fits_of(case: Case, beta: float, replications: int, **options: Any) -> Callable[[], None]:
    counts = case.draw(replications, **options)

    def run() -> None:
        with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
            cy.fit_many(case.design, counts, beta=beta, model=case.model)

    return run


def gamma() -> None:
    # A shape of 4 has about the spread of the paper's log-normal, and this scale its median.
    truth = {"alpha0": 3.7, "alpha1": -2, "shape": 4}
    case = PANEL["paper"]._replace(model=cy.Model(cy.Gamma()), truth=truth)
    slow, fast = alternating(fits_of(case, BETA, MANY), fits_of(PANEL["paper"], BETA, MANY))
    report("fit_many, gamma / log-normal lifetimes", slow / fast, most=4)


def tolerance() -> None:
    """A study of both tests of the slope, with its draws and its small-sample check."""
    case, rows = PANEL["paper"], 2 * _HARD_ROWS
    # Only the plain tests' rejections are searched, and at this slope nearly all samples are.
    for name, slope in [("a true null", -2), ("a false null", -3)]:
        study = partial(
            case._replace(truth={**case.truth, "alpha1": slope}).simulate,
            betas=BETA,
            hypotheses=PAPER.hypotheses["H4b"],
            replications=rows,
        )
        tolerant, plain, fits = alternating(
            partial(study, tolerate=cy.Contamination(0.1)),
            study,
            fits_of(case, BETA, MANY),
            rounds=3,
        )
        name = f"tolerate in any cell, {name}"
        report(f"{name} / the plain study", tolerant / plain, most=30)
        report(f"{name} / a clean fit", (tolerant / rows) / (fits / MANY), most=30)


def release() -> None:
    """Against the first release, which is taken from the repository's history."""
    timing = _SETUP + (
        "counts = cy.draw_counts(paper.design, paper.truth, replications=100_000); times = []\n"
        "for _ in range(12):\n"
        "    start = time.perf_counter(); cy.fit_many(paper.design, counts, beta=0.4)\n"
        "    times.append(time.perf_counter() - start)\n"
        "print(sorted(times)[6])"
    )
    root = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.zip")
        subprocess.run(
            ["git", "archive", "-o", archive, _RELEASE, "cyalt_jax"], cwd=root, check=True
        )
        shutil.unpack_archive(archive, folder)
        scripts = [
            f"import sys; sys.path.insert(0, {str(at)!r})\n{timing}" for at in (root, folder)
        ]
        times = [[float(in_new_process("-c", script)) for script in scripts] for _ in range(3)]
    now, then = np.median(times, axis=0)
    report(f"fit_many / that of {_RELEASE}", now / then, most=1)


def peers() -> None:
    design = PAPER.design.replace(stresses=[0.52, 0.7])
    counts = cy.draw_counts(design, PAPER.truth, replications=MANY)
    mine, tables = ours(design, counts, 0), rivals.tables_of(design, counts[:200])
    per_fit = alternating(lambda: ours(design, counts, 0))[0] / MANY
    datasets = [cy.Data(design, each) for each in counts[:20]]
    cy.fit(datasets[0], beta=0)
    for name, fitter in rivals.peer_packages().items():
        if fitter is None:
            print(f"  {name} is not installed")
            continue
        agree(name, list(map(fitter, tables[:20])), mine, 1e-2)
        theirs, single = alternating(
            lambda fitter=fitter: list(map(fitter, tables[:20])),
            lambda: [cy.fit(data, beta=0) for data in datasets],
            rounds=3,
        )
        report(f"{name} / fit_many", theirs / 20 / per_fit, least=100)
        report(f"{name} / a single fit", theirs / single, least=10 if name == "surpyval" else None)
    if (result := rivals.survreg(tables)) is None:
        print("  R is not installed")
        return
    agree("survreg", result[1], mine, 1e-4)
    report("survreg / fit_many", result[0] / len(tables) / per_fit, least=100)


def cold_start() -> None:
    analysis = (
        "import cyalt_jax as cy\n"
        "data, null = cy.datasets.evaporator(), cy.Hypothesis({'alpha1': 0})\n"
        "cy.fit(data, beta=0.4)\n"
        "cy.wald_test(data, null, beta=0.4), cy.rao_test(data, null, beta=0.4)"
    )
    imports, first = alternating(
        lambda: in_new_process("-c", "import jax, pandas"),
        lambda: in_new_process("-c", analysis),
        rounds=3,
    )
    report("first fit and both tests / importing jax and pandas", first / imports, most=6)


def paper() -> None:
    """The whole command, figures included: with an empty cache of compiled code, and again."""
    baseline, proportions = rivals.c_baseline(BETA), proportions_and_counts()[0]

    def one_round() -> list[float]:
        with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, CYALT_CACHE=folder):
            command = "-m", "cyalt_jax", "paper", "--out", str(Path(folder, "paper"))
            first, second = (seconds(partial(in_new_process, *command)) for _ in range(2))
        return [first, second, seconds(lambda: [baseline(proportions) for _ in range(12)])]

    first, second, c = np.median([one_round() for _ in range(3)], axis=0)
    for name, taken, limit in [("first", first, 5), ("second", second, 3)]:
        report(f"seconds for cyalt paper, the {name} time", taken)
        report(
            f"cyalt paper, the {name} time / C baseline for 1.2 million fits", taken / c, most=limit
        )


def scaling() -> None:
    study = _SETUP + (
        "run = lambda n: cy.simulate(paper.design, paper.truth, hypotheses=paper.hypotheses['H4b'],"
        " betas=0.4, replications=n)\n"
        "run(10_000); start = time.perf_counter(); run({}); print(time.perf_counter() - start)"
    )
    (few, small), (many, large) = (printed_time_and_peak(study.format(n)) for n in (10**6, 10**7))
    report("time, 10 million / 1 million replications", many / few, most=11)
    report("peak memory, likewise", large / small, most=1.2)
    report("GB for 10 million replications", large, most=2)

    fits = _SETUP + (
        "import numpy as np; groups, looks = {}\n"
        "stresses = [cy.Cyclic(0.4, c, 0.4) for c in np.linspace(0.65, 1, groups)]\n"
        "design = cy.Design(stresses, np.linspace(15, 80, looks), [100] * groups)\n"
        "counts = cy.draw_counts(design, paper.truth, replications=100_000)\n"
        "start = time.perf_counter(); cy.fit_many(design, counts, beta=0.4)\n"
        "print(time.perf_counter() - start)"
    )
    base, groups, looks = (
        float(in_new_process("-c", fits.format(shape))) for shape in ((2, 6), (20, 6), (2, 60))
    )
    report("10 times the groups, with compilation", groups / base, most=12)
    report("10 times the inspections, with compilation", looks / base, most=12)


if __name__ == "__main__":
    # Times that include compiling must not depend on what an earlier run has left.
    os.environ["CYALT_CACHE"] = "off"
    print(f"JAX {jax.__version__} on {', '.join(d.device_kind for d in jax.local_devices())}")
    run_sections(
        throughput,
        cores,
        own_code,
        hard_batches,
        gamma,
        tolerance,
        release,
        peers,
        cold_start,
        paper,
        scaling,
    )
