"""The population of a simulated test of either kind, and counts drawn from a schedule's."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cyalt_jax import validation
from cyalt_jax.arrays import EitherArray
from cyalt_jax.data.design import Design, split_by_cause
from cyalt_jax.data.monitoring import Monitoring
from cyalt_jax.errors import CyaltError
from cyalt_jax.estimation.drawn import drawn_data
from cyalt_jax.model.admission import model_for
from cyalt_jax.model.contamination import (
    CLEAN,
    Contamination,
    outlier_probabilities,
    outlier_units,
    single_epsilon,
)
from cyalt_jax.model.lifetime import LifetimeModel, cell_probabilities
from cyalt_jax.model.values import parameter_vector
from cyalt_jax.schemes.sampling import AnyPopulation, Population
from cyalt_jax.simulation.monitored import monitored_population


def population_of(
    model: LifetimeModel,
    design: Design,
    theta: EitherArray,
    contamination: Contamination = CLEAN,
    epsilon: float = 0.0,
) -> AnyPopulation:
    build: Any = monitored_population if isinstance(design, Monitoring) else inspected_population
    return build(model, design, theta, contamination, epsilon)


def inspected_population(
    model: LifetimeModel,
    design: Design,
    theta: EitherArray,
    contamination: Contamination,
    epsilon: float,
) -> Population:
    """Two sources, the regular units and the outliers, even if there are none of the latter."""
    design = split_by_cause(design, model.causes)
    outliers = outlier_units(epsilon, contamination, design)
    regular = np.asarray(cell_probabilities(model, theta, design.layout))
    cells: Any = np.stack([regular, outlier_probabilities(contamination, design, model)])
    if not (cells > -1e-12).all():
        raise CyaltError(
            "The model gives NaN or negative probabilities at these parameters. Run cy.check_model."
        )
    units: Any = np.stack([np.array(design.units) - outliers, outliers])
    return Population(units, cells)


def draw_counts(
    design: Design,
    truth: Mapping[str, float],
    *,
    replications: int,
    seed: int = 0,
    model: LifetimeModel | None = None,
    contamination: Contamination | None = None,
) -> np.ndarray:
    """Draw random counts: the same as `simulate` draws with this seed.

    Args:
        design, truth, replications, seed, model: As in `simulate`.
        contamination: The outliers, as a `Contamination` with one `epsilon`.

    Returns:
        An integer array [replication, group, cell], as `fit_many` takes. The cells are those of the
        model's `cell_probabilities`, and so by cause if it has causes.

    Example:
        >>> paper = cy.datasets.paper_study()
        >>> cy.draw_counts(paper.design, paper.truth, replications=1000).shape
        (1000, 2, 7)
    """
    model, contamination = model_for(design, model), contamination or CLEAN
    design._require_cells("draw_counts", "Use cy.draw_lifetimes.")
    epsilon = single_epsilon(contamination, "contamination")
    theta = parameter_vector(model, truth, "truth")
    population = population_of(model, design, theta, contamination, epsilon)
    replications = validation.whole(replications, "replications", 1)
    return drawn_data(population, replications, validation.seed_value(seed)).astype(int)
