"""The last touch of a fit: weights that give the exact mass, mean and covariance. In unit coordinates.

A fit leaves its largest relative errors far out in the tails, which is just where averages weigh most.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._checks import is_traced
from ..._numerics import linalg as la
from ..._numerics.compiling import kernel
from ...gaussians.integrals import integrals
from ...gaussians.mixture import Mixture
from ...gaussians.wrapping import Wrapping
from ...systems.region import Region

# Moments that the weights can change only this weakly, as with very few Gaussians, are left as they are.
_RIDGE = 1e-4
# Mass counts as if within this many deviations, or a trace of it across a seam would set the variance.
_FARTHEST = 50.0
# The most mean square change of the weights. More would spoil ρ for the sake of a faint tail.
_MOST_CHANGE = 1e-5


class Moments(NamedTuple):
    mean: Float[Array, " d"]
    deviation: Float[Array, " d"]
    """These two only set the frame in which the powers are taken."""
    powers: Float[Array, " F"]


def _powers(u: Any, mean: Any, deviation: Any) -> list[Any]:
    tanh = np.tanh if isinstance(u, np.ndarray) and isinstance(mean, np.ndarray) else jnp.tanh
    z = list(_FARTHEST * tanh((u - mean) / deviation / _FARTHEST).T)
    return [0 * z[0] + 1, *z, *(z[i] * z[j] for i in range(len(z)) for j in range(i + 1))]


def moments_of(points: Any, masses: Any) -> Moments:
    """Of masses at nodes; in NumPy or JAX."""
    traced = is_traced((points, masses))
    still, weights = jax.lax.stop_gradient((points, masses)) if traced else (points, masses)
    mean = weights @ still
    deviation = abs(weights @ (still - mean) ** 2) ** 0.5
    return Moments(mean, deviation, (jnp if traced else np).stack(_powers(points, mean, deviation)) @ masses)


@kernel
def with_moments(mixture: Mixture, wanted: Moments, region: Region) -> Mixture:
    """The least relative change of the weights that gives these moments, and a mass of 1 in the domain."""
    each = integrals(
        mixture, Wrapping(region), lambda u: jnp.stack(_powers(u, wanted.mean, wanted.deviation))
    )
    weights = mixture.weights / (mixture.weights @ each[:, 0])
    gram = (each.T * weights) @ each + _RIDGE * jnp.eye(each.shape[1])
    tilt = la.least_squares(gram, (wanted.powers - weights @ each)[:, None])[:, 0]
    size = jax.lax.stop_gradient(jnp.abs(weights * each[:, 0]) @ jnp.tanh(each @ tilt) ** 2)
    weights = weights * jnp.exp(jnp.tanh(each @ tilt) / jnp.sqrt(jnp.maximum(size / _MOST_CHANGE, 1)))
    return mixture._replace(weights=weights / (weights @ each[:, 0]))
