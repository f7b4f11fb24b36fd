"""Draws the README's picture: `python docs/site/picture.py`. The lifetimes are simulated."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import cyalt_jax as cy

USE, END, SHAPE = 50, 4000, 2


def true_scale(celsius: np.ndarray | float) -> np.ndarray:
    return np.exp(-14 + 0.7 * 11604.518 / (celsius + 273.15))


celsius = np.repeat([80, 100, 120], 30)
lives = true_scale(celsius) * np.random.default_rng(1).weibull(SHAPE, len(celsius))
lives[[0, 1, 30]] = 5, 12, 8  # three defective units
data = cy.Lifetimes(
    np.minimum(lives, END), np.where(lives > END, np.inf, lives), stresses={"celsius": celsius}
)
model = cy.Model(cy.Weibull(), cy.Arrhenius(unit="celsius"))

figure, axes = plt.subplots(1, 2, figsize=(9, 2.9), layout="constrained", sharex=True)
for ax, beta, name in zip(axes, (0, 0.4), ("Maximum likelihood", "Robust, β = 0.4"), strict=True):
    fit = cy.fit(data, beta=beta, model=model)
    cy.plots.probability(fit, at=USE, ax=ax)
    b10 = fit.quantile(0.1, at=USE).value
    ax.set_title(f"{name}: B10 = {round(b10, -2):,.0f} h", fontsize=11)
    ax.set_xlabel("Hours")
axes[0].get_legend().remove()
axes[1].set_ylabel("")
figure.savefig(Path(__file__).parents[1] / "picture.png", dpi=110)
print(f"The true B10 at {USE} °C is {true_scale(USE) * (-np.log(0.9)) ** (1 / SHAPE):,.0f} h.")
