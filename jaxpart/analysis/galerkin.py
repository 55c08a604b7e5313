"""L as a matrix on the Gaussians of a solution, each times the polynomials of degree up to two."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import count
from .._numerics.batches import in_batches
from ..fit.pieces.growth import halves
from ..gaussians.mixture import TILE, Mixture, parameters_per_gaussian, whitened, whiteners
from ..gaussians.reshaping import polynomials
from ..operator.pieces.sample import draw_sample
from ..operator.pieces.shapes import Sizes
from ..operator.pieces.splitting_rule import make_rule
from ..operator.pieces.terms import Operator, Terms, make_terms
from ..solution.solution import Solution
from ..systems.map import Map
from ..systems.noise import as_noise

_POINTS_PER_FUNCTION, _LEAST_POINTS = 12, 16_384
# Combinations of basis functions with a smaller squared norm than this are dropped as redundant.
_REDUNDANT = 1e-9


class Galerkin(NamedTuple):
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
def basis_functions(mixture: Mixture, x: Array) -> Array:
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


def _galerkin(mixture: Mixture, operator: Operator, features: int) -> Galerkin:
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
    return Galerkin(mixture, features, frame, frame.T @ action @ frame, x, volume, weight)


def growing_bases(solution: Solution, system: Map, noise: Any, max_functions: int) -> Iterator[Galerkin]:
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


def combination_at(basis: Galerkin, coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    return in_batches(
        lambda x: np.asarray(basis_functions(basis.mixture, x))[:, : len(coefficients)] @ coefficients,
        8 * TILE,
        x,
    )
