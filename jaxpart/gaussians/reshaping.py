"""The parameters of Gaussians: steps in them, derivatives in them, and padding."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics import linalg as la
from .mixture import Mixture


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
