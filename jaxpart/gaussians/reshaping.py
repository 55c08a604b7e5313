"""The parameters of Gaussians: steps in them, derivatives in them, and padding."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics import linalg as la
from .mixture import Mixture

# The halves of a split Gaussian sit this many σ to either side, and their sum keeps its covariance.
SPLIT_OFFSET = 0.55
# One step of moment matching leaves a Gaussian at least this share of its weight.
_LEAST_KEPT = 0.2


def polynomials(mass: Array, first: Array, second: Array) -> Array:
    """From the moments 1, z and z zᵀ, the derivatives in log weight, centre and lower factor."""
    rows = [
        second[i, : i + 1] - mass * np.eye(i + 1)[i].reshape(-1, *[1] * mass.ndim) for i in range(len(first))
    ]
    return jnp.concatenate([mass[None], first, *rows])


def resized(mixture: Mixture, capacity: int) -> Mixture:
    """Padded with copies of weight zero."""
    size = len(mixture.weights)
    index = np.arange(capacity) % size
    weights, centers, factors = (field[index] for field in mixture)
    return Mixture(weights * (np.arange(capacity) < size), centers, factors)


def move(mixture: Mixture, step: Float[Array, "F N"]) -> Mixture:
    """Take a step in log weight, centre and factor, each in the Gaussian's own units; at most one unit."""
    dim = mixture.centers.shape[1]
    step = step / jnp.sqrt(jnp.maximum(1.0, (step**2).sum(0)))
    rows, columns = np.tril_indices(dim)
    entries = jnp.where((rows == columns)[:, None], jnp.exp(step[1 + dim :]), step[1 + dim :])
    change = jnp.zeros((dim, dim, step.shape[1])).at[rows, columns].set(entries)
    factors = jnp.moveaxis(mixture.factors, 0, -1)
    return Mixture(
        mixture.weights * jnp.exp(step[0]),
        mixture.centers + la.matvec(factors, step[1 : 1 + dim]).T,
        jnp.moveaxis(la.matmul(factors, change), -1, 0),
    )


def matched(mixture: Mixture, change: Float[Array, "F N"]) -> Mixture:
    """Gaussians whose moments have changed by the given `polynomials`, per unit of their weight."""
    dim, growth = mixture.centers.shape[1], jnp.maximum(1 + change[0], _LEAST_KEPT)
    rows, columns = np.tril_indices(dim)
    # A change of variance is twice the change of width.
    scale = np.concatenate([[0.0], np.ones(dim), np.where(rows == columns, 0.5, 1.0)])
    moved = move(mixture, change * scale[:, None] / growth * mixture.active)
    return moved._replace(weights=moved.weights * growth)
