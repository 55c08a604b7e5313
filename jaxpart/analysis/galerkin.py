"""L as a matrix on the Gaussians of a solution, each times the polynomials of degree up to two.

The fit already knows how to compute the images of these. The basis grows by splitting.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.batches import in_batches
from .._numerics.compiling import kernel
from ..fit.pieces.growth import halves
from ..gaussians.mixture import TILE, Mixture, parameters_per_gaussian, whitened, whiteners
from ..gaussians.reshaping import polynomials
from ..gaussians.wrapping import Wrapping
from ..operator.modes import by_size
from ..operator.pieces.sample import draw_sample
from ..operator.pieces.shapes import Numerics, Sizes
from ..operator.pieces.splitting_rule import make_rule
from ..operator.pieces.terms import Operator, Terms, Turns, make_terms
from ..solution.solution import Solution
from ..systems.problem import Problem

_POINTS_PER_FUNCTION, _LEAST_POINTS = 12, 16_384
# Combinations of basis functions with a smaller squared norm than this are dropped as redundant.
_REDUNDANT = 1e-9


class Galerkin(NamedTuple):
    mixture: Mixture
    wrapping: Wrapping
    features: int
    frame: np.ndarray
    """Its columns are orthonormal combinations of the basis functions."""
    matrix: np.ndarray
    """L in that frame."""
    x: np.ndarray
    volume: np.ndarray
    weight: np.ndarray
    """The inner product is Σ weight · g · h at the points x."""

    def eigenpairs(self, k: int) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        values, vectors = np.linalg.eig(self.matrix)
        order = by_size(values)
        return values[order], partial(_values, self, self.frame @ vectors[:, order[:k]].astype(complex))

    def autocorrelation(
        self, solution: Solution, observable: Callable[[Array], Any], lags: int
    ) -> np.ndarray:
        mean, x = solution.average(observable), np.clip(self.x, *map(np.asarray, solution.domain))
        centred = np.asarray(jax.vmap(observable)(x) - mean).reshape(len(x))
        rows = np.stack([self.weight * centred * np.asarray(solution.density(x)), self.volume * centred], 1)
        blocks = zip(*(np.split(array, len(x) // (8 * TILE)) for array in (x, rows)), strict=True)
        sums = sum(
            np.asarray(_functions(self.mixture, self.wrapping, block)).T @ part for block, part in blocks
        )
        state, reading = np.asarray(sums)[: len(self.frame)].T @ self.frame
        result = np.full(lags, float(solution.average(lambda x: ((observable(x) - mean) ** 2).sum())))
        for lag in range(1, lags):
            state = self.matrix @ state * np.exp(float(solution.escape_rate))
            result[lag] = reading @ state
        return result


@kernel(hot=True)
def _functions(mixture: Mixture, wrapping: Wrapping, x: Array) -> Array:
    """The basis at the points, of shape (n, F · N)."""
    whiten, log_peak = whiteners(jnp.moveaxis(mixture.factors, 0, -1))

    def at(y: Array) -> Array:
        z = whitened(whiten, mixture.centers.T, y, wrapping)
        own = jnp.exp(log_peak[:, None] - (z * z).sum(0) / 2)
        return polynomials(own, own * z, own * z[:, None] * z)

    return wrapping.total(at, x.T).reshape(-1, len(x)).T


@kernel(hot=True)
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
    return Galerkin(mixture, operator.wrapping, features, frame, frame.T @ action @ frame, x, volume, weight)


def growing_bases(
    solution: Solution, numerics: Numerics, problem: Problem, max_functions: int
) -> Iterator[Galerkin]:
    """Ever larger bases, at least two of them."""
    structure, mixture = solution.partition.structure, solution._mixture
    rule = make_rule(structure, numerics.cut, numerics.level).finer()
    operator, features = (
        Operator(*problem, structure, rule, Turns(numerics.turns)),
        parameters_per_gaussian(problem.dim),
    )
    if (functions := features * len(mixture.weights)) > max_functions:
        raise ValueError(
            f"solution needs {functions} basis functions, above the limit max_functions={max_functions}. Raise it."
        )
    if 2 * functions > max_functions:
        yield _galerkin(mixture, operator, 1 + problem.dim)
    while features * len(mixture.weights) <= max_functions:
        yield _galerkin(mixture, operator, features)
        mixture = jax.tree.map(lambda *parts: jnp.concatenate(parts), *halves(mixture, operator))


def _values(basis: Galerkin, coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    return in_batches(
        lambda x: (
            np.asarray(_functions(basis.mixture, basis.wrapping, x))[:, : len(coefficients)] @ coefficients
        ),
        8 * TILE,
        x,
    )
