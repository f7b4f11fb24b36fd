"""Other ways to fit the same replications. Each returns estimates[replication, parameter]."""

import ctypes
import importlib.util
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import by_hand
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import minimize

import cyalt_jax as cy
from cyalt_jax.solver.jaxopt_import import LBFGS

Fitter = Callable[[np.ndarray], np.ndarray]

_SURVREG = """
library(survival)
rows <- read.csv(file("stdin"))
one <- function(d) {
  formula <- Surv(lower, upper, type = "interval2") ~ stress
  f <- survreg(formula, d, weights = count, dist = "lognormal")
  c(coef(f), f$scale)
}
sets <- split(rows, rows$replication)
invisible(one(sets[[1]]))
seconds <- system.time(estimates <- sapply(sets, one))[["elapsed"]]
cat(seconds, format(estimates, digits = 15))
"""


def c_baseline(beta: float, file: str = "scoring_baseline.c") -> Fitter:
    """A loop for one design alone: the paper's proportions, or times_baseline.c's log times."""
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name(file), f"{folder}/baseline.so"
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, source, "-o", built, "-lm"], check=True)
        fit_all = ctypes.CDLL(built).fit_all
    array = np.ctypeslib.ndpointer(float, flags="C_CONTIGUOUS")
    fit_all.argtypes = ctypes.c_int, array, ctypes.c_double, array

    def fit(data: np.ndarray) -> np.ndarray:
        estimates = np.empty((len(data), 3))
        fit_all(len(data), data, beta, estimates)
        return estimates

    return fit


def vmapped_lbfgs(design: cy.Design, beta: float, start: np.ndarray) -> Fitter:
    def loss(x: Any, counts: Any) -> Any:
        return cy.kernels.divergence(cy.Model(), design, counts, beta, x.at[2].set(jnp.exp(x[2])))

    solver = LBFGS(loss, tol=1e-7, implicit_diff=False, unroll=False)
    first = jnp.array([*start[:2], np.log(start[2])])
    run = jax.jit(jax.vmap(lambda counts: solver.run(first, counts).params))

    def fit(counts: np.ndarray) -> np.ndarray:
        x = np.asarray(run(counts))
        return np.column_stack([x[:, :2], np.exp(x[:, 2])])

    return fit


def nelder_mead(design: cy.Design, beta: float, start: np.ndarray) -> Fitter:
    def loss(theta: np.ndarray, counts: np.ndarray) -> float:
        if theta[2] <= 0:
            return np.inf
        return by_hand.loss(by_hand.cells_and_gradient(theta, design)[0], counts, beta)

    return lambda counts: np.array([minimize(loss, start, (c,), "Nelder-Mead").x for c in counts])


def peer_packages() -> dict[str, Callable[[pd.DataFrame], list[float]] | None]:
    """Fitters of one table from `tables_of`; None for a package that is not installed."""

    def with_surpyval(rows: pd.DataFrame) -> list[float]:
        import surpyval

        lower, upper = rows["lower"].to_numpy(), rows["upper"].to_numpy()
        kind = np.where(lower == 0, -1, np.where(np.isinf(upper), 1, 2))
        x = np.column_stack([np.where(kind == -1, upper, lower), np.where(kind == 1, lower, upper)])
        stress, count = rows[["stress"]].to_numpy(), rows["count"].to_numpy()
        mu, sigma, slope = surpyval.LogNormalAFT.fit(x=x, Z=stress, c=kind, n=count).params
        return [mu, -slope, sigma]

    def with_lifelines(rows: pd.DataFrame) -> list[float]:
        import lifelines

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fitter = lifelines.LogNormalAFTFitter()
            # Bounds of 0 and infinity give it a NaN gradient.
            rows = rows.replace({"lower": {0.0: 1e-2}, "upper": {np.inf: 1e6}})
            fitter.fit_interval_censoring(rows, "lower", "upper", weights_col="count")
        found = fitter.params_
        sigma = np.exp(found["sigma_", "Intercept"])
        return [found["mu_", "Intercept"], found["mu_", "stress"], sigma]

    fitters = {"surpyval": with_surpyval, "lifelines": with_lifelines}
    return {name: f if importlib.util.find_spec(name) else None for name, f in fitters.items()}


def survreg(tables: list[pd.DataFrame]) -> tuple[float, np.ndarray] | None:
    """Seconds, as timed inside R, and estimates; None without R."""
    if not shutil.which("Rscript"):
        return None
    rows = pd.concat(table.assign(replication=i) for i, table in enumerate(tables))
    rows = rows.replace({"lower": {0.0: np.nan}, "upper": {np.inf: np.nan}})
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder, "fit.R")).write_text(_SURVREG)
        text = subprocess.check_output(
            ["Rscript", script], input=rows.to_csv(index=False), text=True
        )
    seconds, *estimates = map(float, text.split())
    return seconds, np.reshape(estimates, (-1, 3))


def tables_of(design: cy.Design, counts: np.ndarray) -> list[pd.DataFrame]:
    """Each replication as rows of (lower, upper, count, stress), without the empty cells."""
    levels = dict(zip(design.labels, (vars(s)["level"] for s in design.stresses), strict=True))
    frames = (cy.Data(design, each).to_frame().query("count > 0") for each in counts)
    return [f[["lower", "upper", "count"]].assign(stress=f["group"].map(levels)) for f in frames]
