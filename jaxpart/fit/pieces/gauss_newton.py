"""Levenberg-Marquardt on the residual Lρ/λ − ρ, over all weights, centres, factors and λ = e^(−γ)."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.batches import in_turn
from ..._numerics.compiling import kernel
from ...gaussians.mixture import Mixture, parameters_per_gaussian
from ...gaussians.reshaping import move
from ...operator.pieces.sample import Sample
from ...operator.pieces.terms import (
    Operator,
    Terms,
    Tiles,
    density_and_image,
    make_terms,
    over_tiles,
    sum_over_tiles,
)

DIRECT_PARAMETERS = 2400
"""Up to this many unknowns the normal equations are factored; above, conjugate gradients solve them."""

# The least damping stays above the rounding of the normal equations in single precision.
FIRST_DAMPING, LEAST_DAMPING = 2e-4, 1e-6
# Small problems gain no speed from single precision, and in double they hardly depend on rounding.
_DOUBLE_PARAMETERS = 400
_CG_STEPS = 80
# Narrower bands of the Gram matrix would save arithmetic, but multiply less efficiently.
_GRAM_BAND = 300
# A fit converges as fast with the derivatives of only this share of each tile's neighbours, the nearest.
_STEERING_SHARE = 0.6
# After the Gauss-Newton step, this many more with the same matrix correct for the curvature of the model.
# They cost a tenth of a step each and save about half the steps.
_CORRECTIONS = 2


class Fit(NamedTuple):
    mixture: Mixture
    terms: Terms
    eigenvalue: Array
    damping: Array


class Linear(NamedTuple):
    """The residual near a fit. A step is a vector: all the Gaussians' parameters, then log λ."""

    residual: Float[Array, "tiles T"]
    mass: Array
    apply: Callable[[Array], Array]
    """The change of the residual in a step."""
    solve: Callable[[Array], Array]
    """The damped least-squares step that cancels a residual and keeps the mass."""


def _lower_gram(rows: Array) -> Array:
    """rows · rowsᵀ, leaving out most of what lies above the diagonal."""
    edges = np.linspace(0, len(rows), max(1, len(rows) // _GRAM_BAND) + 1).astype(int)
    bands = [
        jnp.einsum("ip,jp->ij", rows[start:end], rows[:end], precision="highest")
        for start, end in itertools.pairwise(edges)
    ]
    return jnp.concatenate([jnp.pad(band, ((0, 0), (0, len(rows) - band.shape[1]))) for band in bands])


def _tiled_gram(blocks: Float[Array, "tiles FB T"], neighbours: Array, size: int) -> Array:
    """The Gram matrix of a Jacobian that is held as one block for each tile."""
    met = neighbours.shape[1]
    features = blocks.shape[1] // met

    def add(gram: Array, tile: tuple[Array, Array]) -> tuple[Array, None]:
        block, near = tile
        products = jnp.matmul(block, block.T, precision="highest").reshape(features, met, features, met)
        return gram.at[near[:, None], near].add(
            products.transpose(1, 3, 0, 2), mode="promise_in_bounds"
        ), None

    blank = jnp.zeros((size, size, features, features), blocks.dtype)
    gram, _ = jax.lax.scan(add, blank, (blocks, neighbours))
    return gram.transpose(2, 0, 3, 1).reshape(features * size, -1)


def linearize(fit: Fit, sample: Sample, dtype: type, in_fit: bool = False) -> Linear:
    """The Jacobian is held in `dtype`. With `in_fit` it only steers a step, so it may be rough."""
    size, tiles, weights = len(fit.mixture.weights), sample.tiles, sample.fit_weights
    farther = None
    if (lists := tiles.neighbours) is not None and in_fit:
        tiles, farther = (
            Tiles(tiles.points, part) for part in jnp.split(lists, [int(lists.shape[1] * _STEERING_SHARE)], 1)
        )

    def tile(near: Terms, y: Array, weights: Array, volume: Array) -> tuple[Array, ...]:
        own, image = near.derivatives(y)
        block = ((image / fit.eigenvalue - own) * near.weights[:, None] * weights).astype(dtype)
        sums = jnp.concatenate([own @ volume * near.weights, (own[:1] ** 2 @ weights**2) * near.weights**2])
        return block.reshape(-1, y.shape[1]), near.weights @ own[0], near.weights @ image[0], sums

    blocks, density, image, sums = over_tiles(tile, fit.terms, tiles, weights, sample.volume)
    if farther is not None:
        density, image = map(jnp.add, (density, image), density_and_image(fit.terms, farther))
    sums = sum_over_tiles(sums, tiles, size)
    mass_slope, norms, features = sums[:-1], sums[-1], len(sums) - 1
    mass, rate_slope = mass_slope[0].sum(), -image / fit.eigenvalue * weights
    residual = -rate_slope - density * weights
    # Light Gaussians are damped like average ones, or they would fly about. The fit's weights give ρ norm 1.
    damping = fit.damping * jnp.append(
        jnp.tile(norms + norms.sum() / fit.mixture.active.sum(), features), 0.01
    )
    # The residual scales with ρ, so a stiff extra equation stops the step from shrinking ρ.
    gauge = jnp.append(mass_slope.ravel(), 0.0) * 3 / mass

    def product(subscripts: str, left: Array, right: Array) -> Array:
        return jnp.einsum(subscripts, left.astype(dtype), right.astype(dtype), precision="highest").astype(
            float
        )

    def apply(step: Array) -> Array:
        change = step[:-1].reshape(features, size)
        if tiles.neighbours is None:
            near = jnp.broadcast_to(change.ravel(), blocks.shape[:2])
        else:
            near = jnp.moveaxis(change[:, tiles.neighbours], 0, 1).reshape(len(blocks), -1)
        return product("ik,ikt->it", near, blocks) + step[-1] * rate_slope

    def per_parameter(values: Array) -> Array:
        return sum_over_tiles(values.reshape(len(blocks), features, -1), tiles, size).ravel()

    def transposed(values: Array) -> Array:
        return jnp.append(per_parameter(product("ikt,it->ik", blocks, values)), (rate_slope * values).sum())

    if features * size <= DIRECT_PARAMETERS:
        if tiles.neighbours is None:
            gram = _lower_gram(jnp.moveaxis(blocks, 0, 1).reshape(features * size, -1))
        else:
            gram = _tiled_gram(blocks, tiles.neighbours, size)
        normal = jnp.pad(gram.astype(float), (0, 1)).at[-1].set(transposed(rate_slope))
        normal += jnp.diag(damping) + jnp.outer(gauge, gauge)
        # A sweep's devices factor at the same time, so its batches must not go to LAPACK whole; see `linalg`.
        each = in_turn if in_fit else lambda f: f
        factor = each(lambda matrix: jax.lax.linalg.cholesky(matrix, symmetrize_input=False))(normal)
        substitute = each(lambda factor, right: jax.scipy.linalg.cho_solve((factor, True), right))
        return Linear(residual, mass, apply, lambda values: -substitute(factor, transposed(values)))

    diagonal = jnp.append(per_parameter(product("ikt,ikt->ik", blocks, blocks)), 1.0) + damping

    def solve(values: Array) -> Array:
        return -jax.scipy.sparse.linalg.cg(
            lambda step: transposed(apply(step)) + damping * step + gauge * (gauge @ step),
            transposed(values),
            tol=1e-4,
            maxiter=_CG_STEPS,
            M=lambda step: step / diagonal,
        )[0]

    return Linear(residual, mass, apply, solve)


def stepped(fit: Fit, operator: Operator, step: Array) -> Fit:
    mixture = move(fit.mixture, step[:-1].reshape(-1, len(fit.mixture.weights)))
    mixture = mixture._replace(factors=operator.wrapping.narrowed(mixture.factors))
    return Fit(mixture, make_terms(mixture, operator), fit.eigenvalue * jnp.exp(step[-1]), fit.damping)


def residual_of(fit: Fit, sample: Sample, mass: Array) -> Float[Array, "tiles T"]:
    """The weighted residual, with ρ scaled to the given mass."""
    density, image = density_and_image(fit.terms, sample.tiles)
    return (image / fit.eigenvalue - density) * sample.fit_weights * mass / (density * sample.volume).sum()


@kernel
def descend(fit: Fit, operator: Operator, sample: Sample) -> Fit:
    """One step. If it does not lower the residual, only the damping changes."""
    unknowns = parameters_per_gaussian(operator.system.dim) * len(fit.mixture.weights)
    linear = linearize(fit, sample, jnp.float64 if unknowns <= _DOUBLE_PARAMETERS else jnp.float32, True)
    cost = (linear.residual**2).sum()

    def attempt(carry: tuple[Fit, Array, Array], _: None) -> tuple[tuple[Fit, Array, Array], Array]:
        best, least, target = carry
        step = linear.solve(target)
        trial, expected = stepped(fit, operator, step), linear.residual + linear.apply(step)
        residual = residual_of(trial, sample, linear.mass)
        better = (residual**2).sum() < least
        best, least = jax.tree.map(
            lambda a, b: jnp.where(better, a, b), (trial, (residual**2).sum()), (best, least)
        )
        # The next step also cancels what the linear model missed in this one.
        return (best, least, linear.residual + residual - expected), (expected**2).sum()

    start = fit, cost, linear.residual
    corrections = _CORRECTIONS if unknowns <= DIRECT_PARAMETERS else 0
    (best, least, _), expected = jax.lax.scan(attempt, start, length=1 + corrections)
    gain = (cost - least) / (cost - expected[0])
    # Nielsen's rule for the damping.
    change = jnp.where(least < cost, jnp.maximum(0.15, 1 - (2 * gain - 1) ** 3), 6.0)
    return best._replace(damping=jnp.clip(fit.damping * change, LEAST_DAMPING, 1e3))
