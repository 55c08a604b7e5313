"""Even noise in three dimensions, where a Gaussian window of thousands of lattice points would cost too much.

A point meets the lattice through a B-spline, which reaches only a few points along each axis. The rest of the kick is
a filter on the lattice, one axis at a time, made so that the splines and the filter together are the Gaussian. This is
the device of the non-uniform FFT. All the weights are positive, and far tails keep their relative precision.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .kick import Kick
from .lattice import Lattice
from .windows import Windows, frames

# Gauss-Hermite nodes of the integral that gives a filter. More would come near the poles of its integrand.
_NODES = 8
# Round a circle, a kick is summed over so many turns each way.
_TURNS = 3
# A Gaussian is nil this many σ away.
_FAR = 37.0
# A filter whose variance is below this many squared steps lies within the second number of them.
_WIDE, _NEAR = 1.5, 10


def _spline(fraction: Float[Array, "n 1"], order: int) -> Float[Array, "n order"]:
    """By the recursion of Cox and de Boor."""
    weights: list[Any] = [1.0]
    for degree in range(1, order):
        pairs = enumerate(zip([0.0, *weights], [*weights, 0.0], strict=True))
        weights = [
            ((fraction + degree - j) * low + (j + 1 - fraction) * high) / degree for j, (low, high) in pairs
        ]
    return jnp.concatenate(weights, 1)


def spline_windows(lattice: Lattice, kick: Kick, points: Array, order: int, densities: bool) -> Windows:
    """For spreading masses, or for reading `densities`. A point that is off the lattice has no weights."""
    starts, factors = 0, []
    for axis, frame in enumerate(frames(lattice, kick, points)):
        first, gap = frame.begin(order)
        fraction = 1 - order // 2 - gap
        within = (fraction >= 0) & (fraction <= 1)
        starts += first * lattice.strides[axis]
        factors.append(
            within * _spline(jnp.where(within, fraction, 0.0), order) / (frame.spacing if densities else 1)
        )
    return Windows(jnp.asarray(starts, jnp.int32), tuple(factors), None)


def _sharpened(gaps: Array, variance: Array, order: int) -> Array:
    """What a spline of this order smooths into a Gaussian, in steps of the lattice.

    It is the inverse Laplace transform of their quotient, taken through the saddle point.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    z = jnp.clip(gaps / variance**0.5, -_FAR, _FAR)
    half = (z[:, None] + 1j * nodes) / (2 * variance**0.5)
    correction = ((half / jnp.sinh(half)) ** order).real @ weights / weights.sum()
    return jnp.exp(-z * z / 2) / jnp.sqrt(2 * np.pi * variance) * jnp.maximum(correction, 0) * (abs(z) < _FAR)


def _filter(gaps: Array, variance: Array, order: int) -> Array:
    """Where the spline is much of the Gaussian, that integral is rough, and a polynomial mends its first moments."""
    near, powers, own = np.arange(-_NEAR, _NEAR + 1.0), np.arange(0, 6, 2), variance - order / 12
    moments = (near ** (powers[:, None] + powers)[..., None]) @ _sharpened(
        near, jnp.minimum(variance, _WIDE), order
    )
    # By Cramer's rule, which compiles faster than a factorisation.
    cofactors = jnp.cross(jnp.roll(moments, -1, 0), jnp.roll(moments, -2, 0))
    factors = (
        jnp.stack([jnp.ones(()), own, 3 * own**2 + order / 120]) @ cofactors / (moments[0] @ cofactors[0])
    )
    mending = jnp.maximum(gaps[:, None] ** powers @ factors, 0)
    return _sharpened(gaps, variance, order) * jnp.where(variance < _WIDE, mending, 1.0)


def make_filters(
    lattice: Lattice, kick: Kick, variances: Array, order: int, first: bool
) -> tuple[Array, ...]:
    """A matrix for each axis, for a kick of these variances that passes through splines of this `order` in all.

    If it holds the `first` half, it goes round circles, is mirrored in sealed faces, and extrapolates a blur away.
    """
    shape, terms = kick.windowing, []
    for axis, size in enumerate(shape.extent):
        spacing = lattice.spacing[axis]
        # Each copy of the source is known by the least of its gaps to the other points, and whether it is a mirror's.
        turns = range(-_TURNS, _TURNS + 1) if first and shape.periodic[axis] else [0]
        copies = [(1 - size + turn / spacing, False) for turn in turns]
        faces = [face for face in (0, 1) if first and shape.sealed[axis][face]]
        copies += [(2 * (lattice.origin[axis] - face) / spacing, True) for face in faces]
        for k, share in enumerate(shape.extrapolation if first and shape.blur[axis] else [1.0]):
            variance = (variances[axis] + k * kick.blur[axis]) / spacing**2
            terms += [((axis, mirrored), share, offset, variance) for offset, mirrored in copies]
    kinds, shares, offsets, widths = zip(*terms, strict=True)
    # All in one call, which compiles several times faster.
    gaps = jnp.stack(offsets)[:, None] + np.arange(2 * max(shape.extent) - 1)
    lines = jax.vmap(partial(_filter, order=order))(gaps, jnp.stack(widths))

    def matrix(axis: int, mirrored: bool) -> Any:
        index, chosen = np.arange(shape.extent[axis]), [kind == (axis, mirrored) for kind in kinds]
        places = index[:, None] + (index if mirrored else index[::-1])
        return (np.multiply(shares, chosen) @ lines)[places] if any(chosen) else 0.0

    return tuple(matrix(axis, False) + matrix(axis, True) for axis in range(len(shape.extent)))


def filtered(filters: tuple[Array, ...], values: Float[Array, " length"], back: bool = False) -> Array:
    """Going `back` is the transpose."""
    size = np.prod([len(matrix) for matrix in filters])
    grid = values[:size]
    # Each product moves its axis from the back to the front, so that none needs a transposition.
    for matrix in filters[::-1]:
        grid = jnp.einsum("ki,ji->kj", matrix.T if back else matrix, grid.reshape(-1, len(matrix)))
    return jnp.pad(grid.ravel(), (0, len(values) - size))
