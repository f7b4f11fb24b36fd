"""Published life tests, each through one command: `python benchmarks/published.py [FOLDER]`.

FOLDER holds the files as their authors published them. The estimates are compared with those in
tests/reference/published_fits.json, and the exit status is 1 if any misses.
"""

import contextlib
import io
import json
import shlex
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cyalt_jax.cli import main

ROOT = Path(__file__).parents[1]
REFERENCE = json.loads((ROOT / "tests" / "reference" / "published_fits.json").read_text())
# Relative errors. The robust references have six digits, or four decimals.
TOLERANCES = {"estimates": 1e-5, "loglik": 1e-6, "stderr": 1e-3, "robust": 1e-4}


class Case(NamedTuple):
    """`references` name the published fits, one for each cause if the model has several."""

    file: str
    options: str
    references: tuple[str, ...] = ()


_BATTERY = " + ".join(REFERENCE["maximum_likelihood"]["nicdbattery"]["terms"])
CASES = [
    Case("aprel72", ""),
    Case("cirpack6", "--link none"),
    Case("devicea", ""),
    Case("electromech", ""),
    Case("heater", ""),
    Case("ifluid", "--link 'log(voltage)'"),
    Case("imotor", "--unit celsius"),
    Case("largeball", ""),
    Case("mylarpoly", "--link 'log(ratio)'"),
    Case("newspring", "--link 'log(centimeters) + fahrenheit + (method == New)'"),
    Case("nicdbattery", f"--link '{_BATTERY}'"),
    Case("shockabsorber", "--columns ignore=mode"),
    Case("shockabsorber", "", ("shockabsorber:Mode1", "shockabsorber:Mode2")),
    Case("superalloy", "--link 'log(pstress)'"),
    Case("superalloy", "--link 'log(pstress) + log(pstress)^2'", ("superalloy:quadratic",)),
    Case("tantalum", "--link 'arrhenius(celsius) + log(volts)'"),
    Case("turbine", ""),
]


def published_fits(case: Case) -> list[dict]:
    return [REFERENCE["maximum_likelihood"][name] for name in case.references or [case.file]]


def command(case: Case, folder: Path) -> list[str]:
    beta = REFERENCE["log_time_dpd"].get(case.file, {}).get("beta")
    return [
        *("analyze", str(folder / f"{case.file}.csv"), *shlex.split(case.options)),
        *("--distribution", published_fits(case)[0]["distribution"]),
        *("--beta", f"0,{beta}" if beta else "0", "--covariance", "observed"),
        *("--goodness", "0", "--json", "-"),
    ]


def errors(case: Case, analysis: dict) -> dict[str, float]:
    """The worst relative error of each kind that has a reference."""

    def found(column: str, beta: float) -> list[float]:
        return [row[column] for row in analysis["estimates"] if row["beta"] == beta]

    fits = published_fits(case)
    pairs = {
        "estimates": (found("estimate", 0), [x for fit in fits for x in fit["estimates"]]),
        "loglik": (analysis["fits"][0]["loglik"], sum(fit["loglik"] for fit in fits)),
    }
    if "stderr" in fits[0]:
        pairs["stderr"] = found("stderr", 0), [x for fit in fits for x in fit["stderr"]]
    if robust := REFERENCE["log_time_dpd"].get(case.file):
        pairs["robust"] = found("estimate", robust["beta"]), robust["estimates"]
    return {kind: float(np.abs(np.divide(*pair) - 1).max()) for kind, pair in pairs.items()}


def misses(worst: dict[str, float]) -> list[str]:
    return [kind for kind, error in worst.items() if not error <= TOLERANCES[kind]]


def matches(case: Case, folder: Path) -> bool:
    arguments, printed, started = command(case, folder), io.StringIO(), time.perf_counter()
    print("cyalt", shlex.join(arguments), flush=True)
    with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        main(arguments)
    if not printed.getvalue():
        print("    MISS: the command failed")
        return False
    worst = errors(case, json.loads(printed.getvalue()))
    listed = ", ".join(f"{kind} {error:.0e}" for kind, error in worst.items())
    verdict = f"MISS in {', '.join(misses(worst))}" if misses(worst) else "ok"
    print(f"    {verdict}: {listed} ({time.perf_counter() - started:.0f} s)", flush=True)
    return not misses(worst)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else ROOT.parent / "shared" / "data" / "as_published"
    results = [matches(case, folder) for case in CASES]
    print(f"{sum(results)} of {len(results)} match.")
    sys.exit(0 if all(results) else 1)
