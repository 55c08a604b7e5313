"""Linear algebra on many small matrices at once.

A matrix is an array of shape (rows, columns, *batch). With the batch last, each step is one vector
operation over the batch, whereas LAPACK pays a call for every 2 × 2 block. Everything here is
differentiable and lowers for any device.

Only the QR of larger matrices goes to LAPACK. Two batched LAPACK calls that do not depend on each other can
each wait for the other's thread, which hangs a CPU with two cores (jaxlib 0.10.2), so keep them in sequence.
A caller cannot see a batch that `vmap` adds, so its items go to LAPACK in turn.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .batches import in_turn
from .grids import module_of

# Above this size, unrolled loops cost more to compile than they save.
UNROLLED = 4
_LONGEST_SUM = 32


def _loop(size: int, body: Callable[[Array | int, Array], Array], value: Array) -> Array:
    if size > UNROLLED:
        return jax.lax.fori_loop(0, size, body, value)
    for index in range(size):
        value = body(index, value)
    return value


def _column(vector: Array, ndim: int) -> Array:
    return vector.reshape(vector.shape + (1,) * (ndim - vector.ndim))


def total(terms: Array) -> Array:
    """The sum over the first axis; written out when short, so that it fuses with its neighbours."""
    if not 0 < len(terms) <= _LONGEST_SUM:
        return terms.sum(0)
    return sum(list(terms[1:]), terms[0])


def identity_like(matrix: Array) -> Array:
    size = len(matrix)
    return jnp.broadcast_to(_column(jnp.eye(size), matrix.ndim), (size, size, *matrix.shape[2:]))


def transpose(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, 0, 1)


def matmul(left: Array, right: Array) -> Array:
    if len(right) > UNROLLED:
        return jnp.einsum("ij...,jk...->ik...", left, right)
    return total(transpose(left)[:, :, None] * right[:, None])


def matvec(matrix: Array, vector: Array) -> Array:
    if len(vector) > UNROLLED:
        return jnp.einsum("ij...,j...->i...", matrix, vector)
    return total(transpose(matrix) * vector[:, None])


def sandwich(outer: Array, inner: Array) -> Array:
    """outer · inner · outerᵀ."""
    return matmul(matmul(outer, inner), transpose(outer))


def diagonal(matrix: Array) -> Array:
    return jnp.stack([matrix[i, i] for i in range(len(matrix))])


def triangularize(matrix: Array, columns: int, rolled: bool = False) -> Array:
    """An orthogonal mix of the rows that clears at least the first `columns` columns below the diagonal.

    A loop that is `rolled` compiles in about half the time, and may take twice as long to run.
    """
    if columns <= UNROLLED or matrix.shape[0] > matrix.shape[1]:
        return _householder(matrix, columns, rolled)
    return _lapack_qr(matrix, columns)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _lapack_qr(matrix: Array, columns: int) -> Array:
    upper = in_turn(partial(jnp.linalg.qr, mode="r"))(jnp.moveaxis(matrix, (0, 1), (-2, -1)))
    return jnp.moveaxis(upper, (-2, -1), (0, 1))


@_lapack_qr.defjvp
def _lapack_qr_jvp(columns: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX's own derivative of QR needs every column to be independent, not just the first few.
    return jax.jvp(lambda matrix: _householder(matrix, columns), primals, tangents)


def _householder(matrix: Array, columns: int, rolled: bool = False) -> Array:
    rows = _column(jnp.arange(len(matrix)), matrix.ndim - 1)

    def reflect(j: Array | int, matrix: Array) -> Array:
        column = jnp.where(rows >= j, matrix[:, j], 0.0)
        square = total(column**2)
        empty = square == 0
        norm = jnp.sqrt(jnp.where(empty, 1.0, square)) * jnp.where(matrix[j, j] < 0, -1.0, 1.0)
        normal = jnp.where(rows == j, column + norm, column)
        scale = jnp.where(empty, 0.0, 1 / (norm * (norm + matrix[j, j])))
        return matrix - normal[:, None] * (scale * total(normal[:, None] * matrix))

    return jax.lax.fori_loop(0, columns, reflect, matrix) if rolled else _loop(columns, reflect, matrix)


def solve_upper(upper: Array, right: Array) -> Array:
    """Back substitution. An unknown whose pivot is zero is set to zero."""
    size = len(upper)
    rows = _column(jnp.arange(size), right.ndim)

    def substitute(step: Array | int, right: Array) -> Array:
        j = size - 1 - step
        zero = upper[j, j] == 0
        value = jnp.where(zero, 0.0, right[j] / jnp.where(zero, 1.0, upper[j, j]))
        return jnp.where(rows == j, value, jnp.where(rows < j, right - upper[:, j, None] * value, right))

    return _loop(size, substitute, right)


def least_squares(matrix: Array, right: Array) -> Array:
    size = matrix.shape[1]
    reduced = triangularize(jnp.concatenate([matrix, right], 1), size, rolled=True)[:size]
    return solve_upper(reduced[:, :size], reduced[:, size:])


def cholesky(matrix: Array) -> Array:
    """The lower factor; NaN where the matrix is not positive definite."""
    size = len(matrix)
    if size > UNROLLED:
        rows = _column(jnp.arange(size), matrix.ndim - 1)

        def eliminate(j: Array | int, work: Array) -> Array:
            # Finished columns hold the factor, and the others what is left of the matrix.
            column = jnp.where(rows >= j, work[:, j] / jnp.sqrt(work[j, j]), 0.0)
            return jnp.where(rows == j, column[:, None], work - column[:, None] * column)

        return _loop(size, eliminate, matrix)
    factor = [[jnp.zeros_like(matrix[0, 0])] * size for _ in range(size)]
    for j in range(size):
        for i in range(j, size):
            rest = matrix[i, j] - sum(factor[i][k] * factor[j][k] for k in range(j))
            factor[i][j] = jnp.sqrt(rest) if i == j else rest / factor[j][j]
    return jnp.stack([jnp.stack(row) for row in factor])


def invert_lower(lower: Array) -> Array:
    return transpose(solve_upper(transpose(lower), identity_like(lower)))


def least_eigenvalue(matrices: Any) -> Any:
    """Of symmetric matrices, with the batch first; in NumPy or JAX. Keep it off differentiated paths."""
    if matrices.shape[-1] > 2:
        return module_of(matrices).linalg.eigvalsh(matrices)[..., 0]
    first, last = matrices[..., 0, 0], matrices[..., -1, -1]
    mixed = matrices[..., 0, -1] * (matrices.shape[-1] - 1)
    return (first + last) / 2 - ((first - last) ** 2 / 4 + mixed**2) ** 0.5
