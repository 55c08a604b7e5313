"""Subleading eigenpairs of L, and autocorrelations, by Galerkin's method on a solution's Gaussians.

Each Gaussian is multiplied by the polynomials of degree up to two, whose images the fit already knows how
to compute. The basis then grows by splitting until two bases in a row agree.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import count, fraction, points, warn
from .._display import Tabulated, with_progress
from ..gaussians.mixture import TILE
from ..solution.solution import Solution, check_solution
from ..systems.map import Map, check_observable, check_system, inside
from .galerkin import Galerkin, basis_functions, combination_at, growing_bases


@dataclass(frozen=True, repr=False, eq=False)
class Spectrum(Tabulated):
    """The leading eigenvalues of L, with their eigenfunctions."""

    eigenvalues: np.ndarray
    """By decreasing modulus; of a complex pair, the upper one first. The first is e^(−γ)."""
    eigenvalue_errors: np.ndarray
    """How far each moved when the basis last grew."""
    converged: bool
    """Whether that was within `tol` for all of them."""
    _basis: Galerkin
    _coefficients: np.ndarray
    _domain: Any

    def eigenfunctions(self, x: Any) -> np.ndarray:
        """The right eigenfunctions at points of shape (..., d), as a complex array of shape (..., k).

        Each has ∫|g| = 1 over the domain, and is real and positive where its modulus is largest.
        """
        x = np.asarray(points(x, len(self._domain[0])))
        values = combination_at(self._basis, self._coefficients, x.reshape(-1, x.shape[-1]))
        return (
            values.reshape(*x.shape[:-1], len(self.eigenvalues))
            * np.asarray(inside(x, self._domain))[..., None]
        )

    def _rows(self) -> list[tuple[str, str]]:
        pairs = enumerate(zip(self.eigenvalues, self.eigenvalue_errors, strict=True))
        rows = [(f"eigenvalue {i}", f"{value:.5f} ± {error:.0e}") for i, (value, error) in pairs]
        return [*rows, ("converged", "yes" if self.converged else "no")]


def spectrum(
    solution: Solution,
    system: Map,
    noise: Any,
    k: int = 3,
    tol: float = 3e-3,
    *,
    max_functions: int = 4000,
    progress: bool | None = None,
) -> Spectrum:
    """The `k` eigenvalues of L of largest modulus, and their eigenfunctions.

    Args:
        solution: A result of `solve`, whose Gaussians are the basis.
        system: The map that it was solved for.
        noise: The noise that it was solved for.
        k: How many eigenvalues, counting the leading one.
        tol: The relative error wanted in each.
        max_functions: The largest basis. If `tol` is not met by then, a `ConvergenceWarning` says so.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.

    Examples:
        >>> result = jp.spectrum(jp.solve(jp.lozi(), 0.1), jp.lozi(), 0.1)
        >>> f"{result.eigenvalues[0].real:.3f}", result.eigenfunctions([0.0, 0.5]).shape
        ('0.937', (3,))
    """
    check_solution(solution, check_system(system))
    k, tol, previous = count("k", k), fraction("tol", tol), np.array([np.inf])
    for basis in with_progress(
        growing_bases(solution, system, noise, max_functions), progress, "bases", "basis"
    ):
        values, vectors = np.linalg.eig(basis.matrix)
        order = np.lexsort((-values.imag, -np.abs(values).round(9)))[:k]
        errors, previous = np.abs(values[order, None] - previous).min(1), values
        if converged := len(order) == k and bool((errors <= tol * np.abs(values[order])).all()):
            break
    else:
        warn(
            f"The eigenvalues still moved by {errors.max():.0e} at max_functions. Raise it or tol, or lower k."
        )
    coefficients = basis.frame @ vectors[:, order].astype(complex)
    samples = combination_at(basis, coefficients, basis.x) * (basis.volume > 0)[:, None]
    peaks = samples[np.abs(samples).argmax(0), np.arange(len(order))]
    coefficients = coefficients * np.abs(peaks) / peaks / (basis.volume @ np.abs(samples))
    return Spectrum(values[order].astype(complex), errors, converged, basis, coefficients, system.domain)


def autocorrelation(
    solution: Solution,
    system: Map,
    noise: Any,
    observable: Callable[[Array], Any],
    max_lag: int = 20,
    tol: float = 3e-3,
    *,
    max_functions: int = 4000,
    progress: bool | None = None,
) -> np.ndarray:
    """C(t) = ∫ δa (e^γ L)^t (δa ρ) for t = 0 … `max_lag`, where δa = a − ⟨a⟩.

    This is the covariance of a(x) with its value t steps later, over the trajectories that start from ρ and
    survive that long. C(0) is the variance; divide by it for the normalised form.

    Args:
        solution: A result of `solve`.
        system: The map that it was solved for.
        noise: The noise that it was solved for.
        observable: a, from one point to one number.
        max_lag: The last t.
        tol: The error wanted, relative to C(0).
        max_functions: The largest basis. If `tol` is not met by then, a `ConvergenceWarning` says so.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.
    """
    check_solution(solution, check_system(system))
    lags, tol = count("max_lag", max_lag, 0) + 1, fraction("tol", tol)
    previous = np.full(lags, np.inf)
    checked = check_observable(observable, system.dim)
    mean = solution.average(checked)
    if not isinstance(mean, jax.Array) or mean.size != 1 or jnp.iscomplexobj(mean):
        raise ValueError("observable must return one real number; take one component at a time.")
    variance = float(solution.average(lambda x: ((checked(x) - mean) ** 2).sum()))
    for basis in with_progress(
        growing_bases(solution, system, noise, max_functions), progress, "bases", "basis"
    ):
        x = np.clip(basis.x, *map(np.asarray, system.domain))
        centred = np.asarray(jax.vmap(checked)(x) - mean).reshape(len(x))
        rows = np.stack([basis.weight * centred * np.asarray(solution.density(x)), basis.volume * centred], 1)
        blocks = zip(*(np.split(array, len(x) // (8 * TILE)) for array in (x, rows)), strict=True)
        sums = sum(np.asarray(basis_functions(basis.mixture, block)).T @ part for block, part in blocks)
        state, reading = np.asarray(sums)[: len(basis.frame)].T @ basis.frame
        result = np.full(lags, variance)
        for lag in range(1, lags):
            state = basis.matrix @ state * np.exp(float(solution.escape_rate))
            result[lag] = reading @ state
        change, previous = np.abs(result - previous).max(), result
        if change <= tol * variance:
            return result
    warn(
        f"The autocorrelation still moved by {change / variance:.0e} of C(0) at max_functions. Raise it or tol."
    )
    return result
