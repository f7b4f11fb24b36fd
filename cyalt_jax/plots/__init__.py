"""Matplotlib figures. Each function draws on `ax`, or on new axes, and returns them."""

from cyalt_jax.plots.designs import inspections, stress
from cyalt_jax.plots.fits import counts
from cyalt_jax.plots.forecasts import forecast
from cyalt_jax.plots.life_and_stress import life_stress
from cyalt_jax.plots.posteriors import posterior
from cyalt_jax.plots.probability_paper import probability
from cyalt_jax.plots.records import lifetimes
from cyalt_jax.plots.residual_plot import residuals
from cyalt_jax.plots.robustness import along_beta, beta_selection, influence
from cyalt_jax.plots.studies import by_beta, coverage, rates, width

__all__ = [
    "along_beta",
    "beta_selection",
    "by_beta",
    "counts",
    "coverage",
    "forecast",
    "influence",
    "inspections",
    "life_stress",
    "lifetimes",
    "posterior",
    "probability",
    "rates",
    "residuals",
    "stress",
    "width",
]
