"""The subleading eigenpairs of a transfer operator, and the decay of correlations."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from .transfer import TransferOperator

# The eigensolver keeps at least this many vectors, which tells apart eigenvalues of nearly one modulus.
_LEAST_BASIS = 40
_TOL = 1e-9


def by_size(eigenvalues: np.ndarray) -> np.ndarray:
    """The order of decreasing modulus; of a complex pair, the upper one first, and of a cycle the real one."""
    return np.lexsort((-eigenvalues.imag, -eigenvalues.real.round(9), -np.abs(eigenvalues).round(9)))


def basis_for(k: int) -> int:
    return max(2 * k + 3, _LEAST_BASIS)


def eigenpairs(operator: TransferOperator, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The `k` eigenvalues of largest modulus, the upper one of a pair first, and their masses in columns."""
    size = len(operator.volumes)
    if 2 * k + 3 > size:
        raise ValueError(f"k must be at most {(size - 3) // 2} for this map and noise, not {k}.")
    matrix = LinearOperator((size, size), lambda masses: np.asarray(operator.step(masses)), dtype=float)
    start = np.random.default_rng(0).uniform(size=size) * np.asarray(operator.volumes)
    try:
        values, vectors = eigs(matrix, k + 1, v0=start, ncv=min(basis_for(k), size), tol=_TOL, maxiter=300)
    except ArpackNoConvergence as error:
        raise RuntimeError(
            "The eigensolver reached its cap, as many eigenvalues have one modulus. Change k."
        ) from error
    order = by_size(values)[:k]
    return values[order], vectors[:, order]


def correlations(
    operator: TransferOperator, masses: np.ndarray, observable: Callable[[Array], Any], lags: int
) -> np.ndarray:
    """Of an observable with itself, among the survivors from the stationary `masses`."""
    values = np.where(operator.volumes > 0, np.ravel(jax.vmap(observable)(operator.points)), 0.0)
    values = values - values @ masses
    growth, masses, result = 1 / np.sum(np.asarray(operator.step(masses))), values * masses, np.zeros(lags)
    for lag in range(lags):
        result[lag] = values @ masses
        masses = np.asarray(operator.step(masses)) * growth
    return result
