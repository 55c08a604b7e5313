"""The generator G of ∂ρ/∂t = −∇·(v ρ − ∇·(D ρ)), with D = Δ/2, on each cell of a grid. In NumPy or JAX.

What leaves a cell enters the next, so mass is conserved to rounding. No derivative of v or Δ is taken.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.batches import in_batches
from ..._numerics.compiling import kernel
from ..._numerics.grids import module_of
from ...systems.flow import ito_drift
from ...systems.problem import Problem
from .element import Element, element, pairs
from .grid import LOST, WALL, Grid

POINTS_PER_CALL = 2**12
# A face is looked at from this share of its cell's width within, so that each side of a jump has its own value.
_WITHIN = 1e-11
# Beside upwinding, a face damps a jump of ρ at this share of the cell's speed. It then has an equation where v is nil.
_DAMPING = 0.05


def coefficients(problem: Problem, u: Float[Array, "n d"]) -> tuple[Array, Array]:
    """v and D at unit points."""
    flow, noise = problem

    def at(u: Array) -> tuple[Array, Array]:
        forced, here = len(u) - flow.dim, u[-flow.dim :]
        t = (1 - u[0]) * flow.period if forced else 0.0
        drift, spread = (
            ito_drift(flow, noise, problem.point(here), t) / problem.widths,
            problem.covariance(here),
        )
        return jnp.append(-1 / flow.period, drift) if forced else drift, jnp.pad(
            spread + spread.T, (forced, 0)
        ) / 4

    return jax.vmap(at)(u)


compiled_coefficients = kernel(coefficients)


def points_of(grid: Grid, order: int) -> Float[Array, "n all d"]:
    lower, upper = grid.boxes.swapaxes(0, 1)[:, :, None]
    margin = _WITHIN * (upper - lower) + 4 * np.finfo(float).eps * upper
    return module_of(grid).clip(
        lower + (upper - lower) * element(order, grid.dim).points, lower + margin, upper - margin
    )


class Generator(NamedTuple):
    fields: Float[Array, "n terms all"]
    """What multiplies ρ before each matrix of `Element.transport`."""
    damping: Float[Array, "n faces"]
    gains: Float[Array, "n all"]
    """Where the noise jumps it is D ρ that is continuous. So each side has its own multiple of the face's value."""
    volumes: Float[Array, "n nodes"]
    places: Int[Array, "n faces"]
    """Two cells share each node of a face, which has the first of their two flat indices. Below zero is a way out."""

    @property
    def element(self) -> Element:
        dim = {2: 1, 5: 2, 9: 3}[self.fields.shape[1]]
        return element(round(self.volumes.shape[1] ** (1 / dim)), dim)

    def rows(self, z: Float[Array, "n all"]) -> Float[Array, "n all"]:
        cell, z = self.element, z * self.gains
        moved = module_of(self, z).tensordot(self.fields * z[:, None], cell.transport, ((1, 2), (0, 2)))
        return moved - (z @ cell.jumps.T * self.damping) @ cell.jumps

    def outflow(self, faces: Float[Array, "n faces"]) -> Float[Array, "n all"]:
        """Its product with any z is the flux through the nodes of the faces, with these weights."""
        cell, nodes = self.element, self.volumes.shape[1]
        moved = (module_of(self).tensordot(faces, cell.transport[:, nodes:], (1, 1)) * self.fields).sum(1)
        return (moved + (faces * self.damping) @ cell.jumps) * self.gains


def _largest(values: Array) -> Array:
    """Along axis 1. JAX differentiates `max` by finding what equals it, which gives NaN if XLA computes the values
    twice and rounds them differently."""
    return module_of(values).take_along_axis(values, values.argmax(1)[:, None], 1)[:, 0]


def make_generator(grid: Grid, order: int, drifts: Array, spreads: Array) -> Generator:
    """From the `coefficients` at the `points_of` the grid."""
    xp, dim, cell, widths = module_of(grid, drifts), grid.dim, element(order, grid.dim), grid.widths
    (size, faces), nodes = (len(widths), len(cell.face_weights)), len(cell.weights)
    drifts, spreads, volume = (
        drifts.reshape(size, -1, dim),
        spreads.reshape(size, -1, dim, dim),
        widths.prod(1),
    )
    fields = [drifts[..., i] * (volume / widths[:, i])[:, None] for i in range(dim)]
    fields += [spreads[..., i, j] * (volume / widths[:, i] / widths[:, j])[:, None] for i, j in pairs(dim)]

    face, node = np.divmod(np.arange(faces), faces // (2 * dim))
    links, axes, own = grid.links[:, face], face // 2, np.arange(size * faces).reshape(size, faces)
    facing = xp.where(links >= 0, links * faces + (face ^ 1) * (faces // (2 * dim)) + node, own)
    on_faces = nodes + np.arange(faces)
    outwards, across = (2 * (face % 2) - 1) * drifts[:, on_faces, axes], spreads[:, on_faces, axes, axes]
    variances = spreads[:, :nodes, np.arange(dim), np.arange(dim)]
    speeds = _largest(xp.abs(drifts[:, :nodes])) + _largest(variances) / widths
    least = _DAMPING * (speeds + 1e-9 * widths * _largest(speeds / widths)[:, None])
    damping = xp.maximum(outwards, 0) + across / widths[:, axes] + (links >= WALL) * least[:, axes]
    both = (across > 0) & ((beyond := across.ravel()[facing]) > 0)
    gains = xp.clip(xp.where(both, beyond, 1.0) / xp.where(both, across, 1.0), 1e-12, 1e12) ** 0.5
    return Generator(
        xp.stack(fields, 1),
        damping * (volume[:, None] / widths[:, axes]) * cell.face_weights,
        xp.pad(gains, ((0, 0), (nodes, 0)), constant_values=1.0),
        volume[:, None] * cell.weights,
        xp.where(links <= LOST, links, xp.minimum(own, facing)),
    )


class Sampled(NamedTuple):
    """The coefficients at the nodes alone."""

    drifts: Float[np.ndarray, "n nodes d"]
    spreads: Float[np.ndarray, "n nodes d d"]

    @property
    def variances(self) -> Float[np.ndarray, "n nodes d"]:
        return self.spreads.diagonal(axis1=2, axis2=3)


def at_nodes(grid: Grid, order: int, *values: Any) -> Sampled:
    return Sampled(*(x.reshape(len(grid.cells), -1, *x.shape[1:])[:, : order**grid.dim] for x in values))


def not_finite(cause: str, problem: Problem, u: np.ndarray) -> ValueError:
    x = [float(f"{value:.4g}") for value in problem.point(u[-problem.dim :].round(9))]
    return ValueError(
        f"{cause} at x = {x}, inside the domain. Mend it, or give a domain or holes that leave that place out."
    )


def generator_on(problem: Problem, grid: Grid, order: int) -> tuple[Generator, Sampled]:
    """On the host, with the coefficients checked."""
    points = points_of(grid, order).reshape(-1, grid.dim)
    drifts, spreads = in_batches(partial(compiled_coefficients, problem), POINTS_PER_CALL, points)
    negative = (spreads.diagonal(axis1=1, axis2=2) < 0).any(1)
    faults = {
        "noise is not a finite covariance": ~np.isfinite(spreads).all((1, 2)) | negative,
        "v is not finite": ~np.isfinite(drifts).all(1),
    }
    for cause, wrong in faults.items():
        if wrong.any():
            raise not_finite(cause, problem, points[np.argmax(wrong)])
    return make_generator(grid, order, drifts, spreads), at_nodes(grid, order, drifts, spreads)
