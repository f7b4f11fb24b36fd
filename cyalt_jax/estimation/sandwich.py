"""Covariances and influence functions of the estimator, restricted or not."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax.arrays import array_module
from cyalt_jax.errors import CyaltError
from cyalt_jax.estimation.equations import (
    Sums,
    cells_at,
    observed_sensitivity,
    score,
    sensitivity,
    sums_of,
)
from cyalt_jax.losses.loss import PerParameterAndCell
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.runtime.trees import with_rows
from cyalt_jax.schemes.scheme import Cells, DataSet, Problem, Sample
from cyalt_jax.solver.linalg import SINGULAR, Matrix, diagonal, inverse, solve_kkt
from cyalt_jax.status import Status, succeeded


def inverse_in(region: Region, theta: Theta, curvature: Matrix) -> Matrix:
    """The inverse of `curvature` along the directions in which `region` lets theta move."""
    if region.constraint is None:
        return inverse(curvature, region.free)
    normals = value_and_slopes(region.constraint, theta)[1].T
    identity = jnp.asarray(np.eye(len(theta)))
    result, _, pivots = solve_kkt(curvature, identity, region.free, normals, normals * 0)
    definite = jnp.all(~region.free | (pivots > SINGULAR * jnp.abs(diagonal(curvature))))
    return jnp.where(definite, result, jnp.nan)


def hessian_of(theta: Theta, sample: Sample) -> Matrix:
    """The observed counterpart of J."""
    try:
        return observed_sensitivity(theta, sample)
    except NotImplementedError as error:
        raise CyaltError(
            f"This needs the model's second derivative, which JAX lacks: {error}. Keep to the "
            "expected covariance, or in place of gammainc use cy.Gamma or cy.GeneralizedGamma."
        ) from error


def read_hessian(problem: Problem, _: None, data: DataSet, beta: Array, theta: Theta) -> Matrix:
    return hessian_of(theta, problem.sample(data, beta))


def hessian_in(region: Region, theta: Theta, sample: Sample) -> Matrix:
    return _bent(region, cells_at(theta, sample), sample, theta, hessian_of(theta, sample))


def _bent(region: Region, cells: Cells, sample: Sample, theta: Theta, hessian: Matrix) -> Matrix:
    """A curved constraint adds its own curvature."""
    if (constraint := region.constraint) is None:
        return hessian
    normals = value_and_slopes(constraint, theta)[1].T
    gradient, curvature = score(cells, sample)[:, None], sensitivity(cells, sample)
    multipliers = solve_kkt(curvature, -gradient, region.free, normals, normals[:, :1] * 0)[1][:, 0]
    bend = value_and_slopes(lambda t: value_and_slopes(constraint, t)[1] @ multipliers, theta)[1]
    return hessian + bend


def sandwich(region: Region, theta: Theta, sums: Sums) -> tuple[Matrix, Matrix]:
    """J⁻¹, and the covariance J⁻¹·K·J⁻¹ / n."""
    bread = inverse_in(region, theta, sums.sensitivity)
    return bread, bread @ sums.variability @ bread / sums.units


def covariance_of(region: Region, theta: Theta, sums: Sums) -> Matrix:
    return sandwich(region, theta, sums)[1]


def expected_covariance(
    problem: Problem, region: Region, data: DataSet, beta: Array, theta: Theta
) -> Matrix:
    """The paper's sandwich, with J and K as the model expects them."""
    sample = problem.sample(data, beta)
    return covariance_of(region, theta, sums_of(cells_at(theta, sample), sample))


def observed_covariance(
    region: Region, cells: Cells, sample: Sample, theta: Theta, hessian: Matrix
) -> Matrix:
    """H⁻¹·K·J⁻¹ / n with H the observed Hessian, made symmetric: H⁻¹ / n at beta = 0."""
    observed = inverse_in(region, theta, _bent(region, cells, sample, theta, hessian))
    if not sample.layout.has_expected_information(sample.loss):
        return observed / sample.units
    expected = inverse_in(region, theta, sensitivity(cells, sample))
    product = observed @ sample.variability(cells) @ expected / sample.units
    return (product + product.T) / 2


def empirical_covariance(
    region: Region, cells: Cells, sample: Sample, theta: Theta, hessian: Matrix
) -> Matrix:
    """The observed Hessian around the observed spread of the scores: valid for a wrong model."""
    bread = inverse_in(region, theta, _bent(region, cells, sample, theta, hessian))
    return bread @ sample.observed_variability(cells) @ bread / sample.units


def usual_covariance(
    problem: Problem, region: Region, data: DataSet, beta: Array, theta: Theta
) -> Matrix:
    """The expected one, or the observed one where a scheme has no other."""
    if problem.has_expected_information:
        return expected_covariance(problem, region, data, beta, theta)
    sample = problem.sample(data, beta)
    hessian = hessian_of(theta, sample)
    return observed_covariance(region, cells_at(theta, sample), sample, theta, hessian)


# These take the model's second derivative, and so a program of their own.
BY_HESSIAN: dict[str, Callable[..., Matrix]] = {
    "observed": observed_covariance,
    "empirical": empirical_covariance,
}
COVARIANCES = ("expected", *BY_HESSIAN)


def score_influence(cells: Cells, sample: Sample) -> PerParameterAndCell:
    """dU/dε as a share ε of one group moves into one cell."""
    return -sample.weights * sample.scores_of_units(cells)[0]


def estimator_influence(
    region: Region, theta: Theta, cells: Cells, sample: Sample
) -> PerParameterAndCell:
    """dθ/dε likewise."""
    bread = inverse_in(region, theta, sensitivity(cells, sample))
    return -jnp.tensordot(bread, score_influence(cells, sample), 1)


def standard_errors(cov: Any) -> Any:
    """Of covariances [..., parameter, parameter]. NaN marks a variance that is truly negative."""
    xp = array_module(cov)
    variances = xp.diagonal(cov, axis1=-2, axis2=-1)
    # Rounding can leave a parameter that a constraint fixes with a tiny negative variance.
    rounding = 1e-10 * xp.max(variances, -1, keepdims=True) + 1e-20
    return xp.sqrt(xp.where(variances >= -rounding, xp.maximum(variances, 0), np.nan))


def with_singular(status: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """The statuses of some rows, with those marked whose estimates have no standard errors."""
    # Reducing over a short last axis is slow, so only the rows in question are judged.
    suspect = np.flatnonzero(~(np.einsum("rii->ir", cov) >= 0).all(0) & succeeded(status))
    singular = suspect[np.isnan(standard_errors(cov[suspect])).any(1)]
    return with_rows(status, singular, Status.SINGULAR)
