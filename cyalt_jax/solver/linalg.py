"""Linear algebra for the small symmetric systems of one fit.

LAPACK's call overhead dwarfs the work on a 3 by 3 matrix, and it cannot report a near-singular
system without raising. Elimination without pivoting is stable for these matrices and is unaffected
by the units of the parameters.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Matrix = Float[Array, "parameter parameter"]
Square = Float[Array, "row row"]

# A pivot this far below its diagonal entry leaves fewer than about five digits.
SINGULAR = 1e-11


def diagonal(matrix: Square) -> Float[Array, " row"]:
    return jnp.stack([matrix[i, i] for i in range(len(matrix))])


def outer(left: Array, right: Array) -> Array:
    return left[:, None] * right[None, :]


def only(matrix: Square, kept: Bool[Array, " row"]) -> Square:
    """The submatrix on `kept`, padded with the identity so that its shape is fixed."""
    return jnp.where(kept[:, None] & kept[None, :], matrix, np.eye(len(matrix)))


def eliminate(matrix: Square, right: Float[Array, "row column"]) -> tuple[Array, Array]:
    """Solve by Gauss-Jordan elimination. Returns the solution and the pivots."""
    size = len(matrix)
    table = jnp.concatenate([matrix, right], axis=1)
    pivots = []
    for k in range(size):
        pivots.append(table[k, 0])
        row = table[k, 1:] / table[k, 0]
        is_pivot_row = (np.arange(size) == k)[:, None]
        table = jnp.where(is_pivot_row, row[None, :], table[:, 1:] - outer(table[:, 0], row))
    return table, jnp.stack(pivots)


def inverse(matrix: Square, kept: Bool[Array, " row"]) -> Square:
    """The inverse of the submatrix on `kept`, zero elsewhere; NaN unless positive definite."""
    matrix = only(matrix, kept)
    result, pivots = eliminate(matrix, jnp.asarray(np.eye(len(matrix))))
    definite = jnp.all(pivots > SINGULAR * jnp.abs(diagonal(matrix)))
    return jnp.where(definite, jnp.where(kept[:, None] & kept[None, :], result, 0.0), jnp.nan)


def whiten(
    matrix: Square, right: Float[Array, "row column"], kept: Bool[Array, " row"]
) -> Float[Array, "row column"]:
    """L⁻¹·right on the rows `kept`, where matrix = L·Lᵀ; NaN unless it is positive definite."""
    matrix = only(matrix, kept)
    table = jnp.concatenate([matrix, jnp.where(kept[:, None], right, 0.0)], axis=1)
    rows = []
    for k in range(len(matrix)):
        pivot = jnp.where(table[0, 0] > SINGULAR * jnp.abs(matrix[k, k]), table[0, 0], jnp.nan)
        rows.append(table[0, len(matrix) - k :] / jnp.sqrt(pivot))
        table = table[1:, 1:] - outer(table[1:, 0], table[0, 1:] / pivot)
    return jnp.stack(rows)


def solve_kkt(
    matrix: Square,
    right: Float[Array, "row column"],
    free: Bool[Array, " row"],
    normals: Float[Array, "constraint row"] | None = None,
    offsets: Float[Array, "constraint column"] | None = None,
) -> tuple[Array, Array, Array]:
    """Solve matrix·x + normalsᵀ·m = right with normals·x = offsets, and x = 0 off `free`.

    Returns x, the multipliers m, and each free row's pivot, which is positive where the matrix is.
    """
    size = len(matrix)
    matrix, right = only(matrix, free), jnp.where(free[:, None], right, 0.0)
    if normals is None or offsets is None:
        solution, pivots = eliminate(matrix, right)
        return solution, right[:0], pivots
    normals = jnp.where(free[None, :], normals, 0.0)
    lengths = jnp.sqrt(jnp.sum(normals**2 / (jnp.abs(diagonal(matrix)) + 1e-200), 1, keepdims=True))
    lengths = jnp.where(lengths > 0, lengths, jnp.inf)
    normals, offsets = normals / lengths, offsets / lengths
    # Adding normalsᵀ·normals changes no solution, and repairs a matrix that is singular only in
    # directions that the constraints forbid.
    system = jnp.block(
        [[matrix + normals.T @ normals, normals.T], [normals, -1e-15 * jnp.eye(len(normals))]]
    )
    solution, pivots = eliminate(system, jnp.concatenate([right + normals.T @ offsets, offsets]))
    return solution[:size], solution[size:] / lengths, pivots[:size]
