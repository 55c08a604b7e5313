"""Subleading eigenpairs of L, and autocorrelations, by Galerkin's method on a solution's Gaussians.

Each Gaussian is multiplied by the polynomials of degree up to two, whose images the fit already knows how
to compute. The basis then grows by splitting until two bases in a row agree.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._batches import in_batches
from .._checks import count, fraction, points, warn
from .._display import Tabulated, with_progress
from ..systems.map import Map, check_observable, check_system, inside
from ..systems.noise import as_noise
from .image import polynomials
from .mixture import Mixture, whitened, whiteners
from .moves import halves
from .points import draw_sample
from .residual import Operator, Terms, make_terms
from .rule import make_rule
from .sizes import TILE, Sizes, parameters_per_gaussian
from .solution import Solution, check_solution

_POINTS_PER_FUNCTION, _LEAST_POINTS = 12, 16_384
# Combinations of basis functions with a smaller squared norm than this are dropped as redundant.
_REDUNDANT = 1e-9


class _Galerkin(NamedTuple):
    mixture: Mixture
    features: int
    frame: np.ndarray
    """Its columns are orthonormal combinations of the basis functions."""
    matrix: np.ndarray
    """L in that frame."""
    x: np.ndarray
    volume: np.ndarray
    weight: np.ndarray
    """The inner product is Σ weight · g · h at the points x."""


@jax.jit
def _functions(mixture: Mixture, x: Array) -> Array:
    """The basis at the points, of shape (n, F · N)."""
    whiten, log_peak = whiteners(jnp.moveaxis(mixture.factors, 0, -1))
    z = whitened(whiten, mixture.centers.T, x.T)
    own = jnp.exp(log_peak[:, None] - (z * z).sum(0) / 2)
    return polynomials(own, own * z, own * z[:, None] * z).reshape(-1, len(x)).T


@jax.jit
def _products(terms: Terms, points: Array, weight: Array) -> tuple[Array, Array]:
    def add(sums: tuple[Array, Array], tile: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        own, image = (part.reshape(-1, len(tile[1])) for part in terms.derivatives(tile[0]))
        return (sums[0] + (own * tile[1]) @ own.T, sums[1] + (own * tile[1]) @ image.T), None

    size = parameters_per_gaussian(points.shape[1]) * len(terms.weights)
    return jax.lax.scan(add, (jnp.zeros((size, size)),) * 2, (points, weight))[0]


def _galerkin(mixture: Mixture, operator: Operator, features: int) -> _Galerkin:
    size, dim = mixture.centers.shape
    block = 8 * TILE
    number = (
        -(-max(_POINTS_PER_FUNCTION * parameters_per_gaussian(dim) * size, _LEAST_POINTS) // block) * block
    )
    terms = make_terms(mixture, operator)
    sample = draw_sample(mixture, operator, terms, features, Sizes(number, size))
    x, volume = np.asarray(sample.tiles.points).mT.reshape(-1, dim), np.asarray(sample.volume).ravel()
    # Dividing by the density of points makes the test functions nearly flat, like the left eigenfunctions.
    weight = volume**2
    gram, action = _products(terms, x.reshape(-1, block, dim).mT, weight.reshape(-1, block))
    gram, action = (np.asarray(matrix)[: features * size, : features * size] for matrix in (gram, action))
    scale = 1 / np.sqrt(np.maximum(np.diag(gram), _REDUNDANT * np.median(np.diag(gram))))
    norms, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    frame = scale[:, None] * vectors[:, norms > _REDUNDANT] / np.sqrt(norms[norms > _REDUNDANT])
    return _Galerkin(mixture, features, frame, frame.T @ action @ frame, x, volume, weight)


def _bases(solution: Solution, system: Map, noise: Any, max_functions: int) -> Iterator[_Galerkin]:
    """Ever larger bases, at least two of them."""
    structure, numerics, mixture = solution.partition.structure, solution._numerics, solution._mixture
    rule = make_rule(structure, numerics.cut, numerics.level).finer()
    operator, features = (
        Operator(system, as_noise(noise, system), structure, rule),
        parameters_per_gaussian(system.dim),
    )
    if (functions := features * len(mixture.weights)) > count("max_functions", max_functions):
        raise ValueError(
            f"solution needs {functions} basis functions, above the limit max_functions={max_functions}. Raise it."
        )
    if 2 * functions > max_functions:
        yield _galerkin(mixture, operator, 1 + system.dim)
    while features * len(mixture.weights) <= max_functions:
        yield _galerkin(mixture, operator, features)
        mixture = jax.tree.map(lambda *parts: jnp.concatenate(parts), *jax.jit(halves)(mixture, operator))


def _values(basis: _Galerkin, coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    return in_batches(
        lambda x: np.asarray(_functions(basis.mixture, x))[:, : len(coefficients)] @ coefficients, 8 * TILE, x
    )


@dataclass(frozen=True, repr=False, eq=False)
class Spectrum(Tabulated):
    """The leading eigenvalues of L, with their eigenfunctions."""

    eigenvalues: np.ndarray
    """By decreasing modulus; of a complex pair, the upper one first. The first is e^(−γ)."""
    eigenvalue_errors: np.ndarray
    """How far each moved when the basis last grew."""
    converged: bool
    """Whether that was within `tol` for all of them."""
    _basis: _Galerkin
    _coefficients: np.ndarray
    _domain: Any

    def eigenfunctions(self, x: Any) -> np.ndarray:
        """The right eigenfunctions at points of shape (..., d), as a complex array of shape (..., k).

        Each has ∫|g| = 1 over the domain, and is real and positive where its modulus is largest.
        """
        x = np.asarray(points(x, len(self._domain[0])))
        values = _values(self._basis, self._coefficients, x.reshape(-1, x.shape[-1]))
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
    for basis in with_progress(_bases(solution, system, noise, max_functions), progress, "bases", "basis"):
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
    samples = _values(basis, coefficients, basis.x) * (basis.volume > 0)[:, None]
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
    for basis in with_progress(_bases(solution, system, noise, max_functions), progress, "bases", "basis"):
        x = np.clip(basis.x, *map(np.asarray, system.domain))
        centred = np.asarray(jax.vmap(checked)(x) - mean).reshape(len(x))
        rows = np.stack([basis.weight * centred * np.asarray(solution.density(x)), basis.volume * centred], 1)
        blocks = zip(*(np.split(array, len(x) // (8 * TILE)) for array in (x, rows)), strict=True)
        sums = sum(np.asarray(_functions(basis.mixture, block)).T @ part for block, part in blocks)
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
