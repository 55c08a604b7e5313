"""Faces that a flow cannot cross, because its noise vanishes there. They act as walls.

By Feller's test no trajectory reaches such a face if the drift inwards is at least half the slope of the variance, or
if the drift vanishes too and the variance does so as the square of the distance. Left open, it would leak through
rounding and time steps. Under a weaker drift inwards the face is reached. It then reflects, unless the user has named
the walls.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._numerics.compiling import kernel
from .flow import Flow, ito_drift
from .noise import Noise
from .region import as_walls, wall_names
from .system import altered, region_of

_PROBES = 64
# Distances from the face, as shares of the domain.
_DEPTHS = np.array([1e-14, 1e-10, 1e-6])
# A value has vanished at the first of them if it is below this share of that at the last.
_VANISHED = 1e-3


class QuietFaces(NamedTuple):
    """Only noise that depends on x makes any. A coordinate that has none is held by its drift alone."""

    seals: Bool[Array, "2 d"]
    reached: Bool[Array, "2 d"]
    """Those at which the noise vanishes, and which trajectories reach all the same."""
    poles: Bool[Array, "2 d"]
    """Those of them at which the drift points inwards."""


@kernel
def quiet_faces(flow: Flow, noise: Noise) -> QuietFaces:
    (lower, upper), dim = flow.domain, flow.dim
    probes = np.random.default_rng(0).uniform(size=(_PROBES, dim + 1))

    def at(side: Array, axis: Array, depth: Array, probe: Array) -> tuple[Array, Array]:
        x = lower + (upper - lower) * probe[1:].at[axis].set(jnp.abs(side - depth))
        t = probe[0] * (0 if flow._period is None else flow.period)
        return (1 - 2 * side) * ito_drift(flow, noise, x, t)[axis], noise.variances(x)[axis]

    def judged(face: Array) -> QuietFaces:
        each = jax.vmap(jax.vmap(at, (None, None, None, 0)), (None, None, 0, None))
        inwards, variances = each(face // dim, face % dim, _DEPTHS, probes)
        slight = _VANISHED * jnp.abs(inwards[2])
        square = variances[1] / _DEPTHS[1] ** 2 <= 2 * variances[2] / _DEPTHS[2] ** 2
        quiet = (variances[0] < _VANISHED * variances[2]).all()
        pushed = inwards[0] > slight
        held = pushed | ((inwards[0] >= -slight) & square)
        slope = variances[2] / (_DEPTHS[2] * (upper - lower)[face % dim])
        reached = ~square & (inwards[0] < (1 - _VANISHED) * slope / 2)
        sealed = held & ~reached if flow._walls_given else held
        return QuietFaces(quiet & sealed.all(), quiet & reached.any(), quiet & (reached & pushed).any())

    found = jax.lax.map(judged, np.arange(2 * dim))
    return QuietFaces(*(each.reshape(2, dim) & ~np.array(flow.periodic) for each in found))


def seals(flow: Flow, noise: Noise) -> Bool[Array, "2 d"]:
    return quiet_faces(flow, noise).seals


def with_seals(flow: Flow, noise: Noise) -> Flow:
    """The same flow with a wall at each."""
    if noise.function is None or not (found := np.asarray(seals(flow, noise))).any():
        return flow
    return altered(flow, walls=wall_names(as_walls((found | region_of(flow).reflecting).T)))
