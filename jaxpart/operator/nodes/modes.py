"""The subleading eigenpairs of L on one mesh, and the decay of correlations."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from ..._numerics.batches import pad_rows
from ..._numerics.compiling import kernel
from ...systems.problem import Problem
from .chain import Chain, Field
from .eigenpair import chain_on
from .leading import arnoldi
from .mesh import Mesh

# The eigensolver keeps at least this many vectors, which tells apart eigenvalues of nearly one modulus.
_LEAST_BASIS = 40
_TOL = 1e-9


@kernel
def _step(chain: Chain, masses: Array) -> tuple[Array, Array]:
    return chain.step(masses), chain.halfway(masses)


@kernel
def _leading(chain: Chain, start: Array) -> Array:
    return arnoldi(chain, start, _TOL)[0]


def by_size(eigenvalues: np.ndarray) -> np.ndarray:
    """The order of decreasing modulus; of a complex pair, the upper one first, and of a cycle the real one."""
    return np.lexsort((-eigenvalues.imag, -eigenvalues.real.round(9), -np.abs(eigenvalues).round(9)))


def basis_for(k: int) -> int:
    return max(2 * k + 3, _LEAST_BASIS)


class Modes:
    def __init__(self, problem: Problem, mesh: Mesh):
        self.problem, self.mesh, self.size = problem, mesh, len(mesh.nodes.points)
        self.chain = chain_on(mesh, problem.noise.diagonal)[0]

    def _apply(self, masses: np.ndarray) -> tuple[Array, Array]:
        return _step(self.chain, pad_rows(masses, len(self.chain.volumes), blank=True))

    def step(self, masses: np.ndarray) -> np.ndarray:
        return np.asarray(self._apply(masses)[0])[: self.size]

    def image(self, masses: np.ndarray) -> Field:
        """L of the masses, as a density in unit coordinates."""
        return Field(self.chain.lattice, self.mesh.kick, self._apply(masses)[1])

    def leading(self, start: np.ndarray) -> np.ndarray:
        """The masses of ρ."""
        return np.asarray(_leading(self.chain, pad_rows(start, len(self.chain.volumes), blank=True)))[
            : self.size
        ]

    def eigenpairs(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The `k` eigenvalues of largest modulus, the upper one of a pair first, and their masses in columns."""
        if basis_for(k) > self.size:
            raise ValueError(f"k must be at most {(self.size - 3) // 2} for this map and noise, not {k}.")
        operator = LinearOperator((self.size,) * 2, self.step, dtype=float)
        start = np.random.default_rng(0).uniform(size=self.size) * self.mesh.nodes.volumes
        try:
            values, vectors = eigs(operator, k + 1, v0=start, ncv=basis_for(k), tol=_TOL, maxiter=300)
        except ArpackNoConvergence as error:
            raise RuntimeError(
                "The eigensolver reached its cap, as many eigenvalues have one modulus. Change k."
            ) from error
        order = by_size(values)[:k]
        return values[order], vectors[:, order]

    def autocorrelation(
        self, density: np.ndarray, observable: Callable[[Array], Any], lags: int
    ) -> np.ndarray:
        values = np.asarray(jax.vmap(observable)(self.problem.point(self.mesh.nodes.points))).reshape(
            self.size
        )
        values = np.where(self.mesh.nodes.volumes > 0, values, 0.0)
        values = values - values @ density
        growth = 1 / self.step(density).sum()
        masses, result = values * density, np.zeros(lags)
        for lag in range(lags):
            result[lag] = values @ masses
            masses = self.step(masses) * growth
        return result
