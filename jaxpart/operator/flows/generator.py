"""The generator G of ∂ρ/∂t = −∇·(v ρ − ∇·(D ρ)), with D = Δ/2, on each cell of a mesh. It is pure.

What leaves a cell enters the next, so mass is conserved to rounding. No derivative of v or Δ is taken.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.compiling import kernel
from ...systems.flow import ito_drift
from ...systems.problem import Problem
from ...systems.structure import over_points
from .element import Element, element, pairs
from .mesh import WALL, FlowMesh
from .singular import induced_leaps, with_poles_lumped

# A face is looked at from this share of its cell's width within, so that each side of a jump has its own value.
_WITHIN = 1e-11
# Beside upwinding, a face damps a jump of ρ at this share of the cell's speed. It then has an equation where v is nil.
_DAMPING = 0.05


def coefficients(problem: Problem, u: Float[Array, "n d"]) -> tuple[Array, Array]:
    """v and D at unit points."""
    flow, noise = problem

    def at(u: Array) -> tuple[Array, Array]:
        forced = len(u) - flow.dim
        here = u[forced:]
        t = (1 - u[0]) * flow.period if forced else 0.0
        drift = ito_drift(flow, noise, problem.point(here), t) / problem.widths
        spread = problem.covariance(here)
        drift = jnp.append(-1 / flow.period, drift) if forced else drift
        return drift, jnp.pad(spread + spread.T, (forced, 0)) / 4

    return over_points(at, u, alone=False)


def points_in(boxes: Float[Array, "... 2 d"], order: int) -> Float[Array, "... all d"]:
    lower = boxes[..., :1, :]
    upper = boxes[..., 1:, :]
    margin = _WITHIN * (upper - lower) + 4 * np.finfo(float).eps * upper
    return jnp.clip(
        lower + (upper - lower) * element(order, boxes.shape[-1]).points, lower + margin, upper - margin
    )


class Coefficients(NamedTuple):
    """All that G needs of the user's functions. What is built from it is compiled once for all flows."""

    drifts: Float[Array, "n points d"]
    spreads: Float[Array, "n points d d"]
    leaps: Any = 0.0
    """The log of ρ within each node of each face, over what the scheme would have there; see `singular`."""
    power: Any = 1.0
    """Where D jumps at a face, ρ times this power of it is continuous."""

    @property
    def variances(self) -> Float[Array, "n points d"]:
        return self.spreads.diagonal(axis1=2, axis2=3)

    def at_nodes(self, order: int) -> "Coefficients":
        """Without the points on the faces."""
        nodes = order ** self.drifts.shape[2]
        return Coefficients(self.drifts[:, :nodes], self.spreads[:, :nodes])


@kernel(static_argnames="order")
def sample_flow_on(mesh: FlowMesh, problem: Problem, order: int) -> Coefficients:
    points = points_in(mesh.boxes, order)
    flat = points.reshape(-1, mesh.dim)
    drifts, spreads = (
        each.reshape(*points.shape[:2], *each.shape[1:]) for each in coefficients(problem, flat)
    )
    leaps = jnp.zeros((len(points), 2 * mesh.dim, order ** (mesh.dim - 1)))
    if problem.noise.function is None:
        return Coefficients(drifts, spreads, leaps, np.ones(()))
    if problem.system.stratonovich:

        def slopes_at(u: Array) -> Array:
            return jax.jacfwd(lambda u: coefficients(problem, u[None])[1][0].diagonal())(u).diagonal()

        slopes = over_points(slopes_at, flat, alone=False).reshape(drifts.shape)
        leaps = induced_leaps(mesh, order, spreads.diagonal(axis1=2, axis2=3), slopes)
    power = 0.5 if problem.system.stratonovich else 1.0
    drifts, spreads, of_poles = with_poles_lumped(mesh, order, power, drifts, spreads)
    return Coefficients(drifts, spreads, leaps + of_poles, np.asarray(power))


class Generator(NamedTuple):
    fields: Float[Array, "n terms all"]
    """What multiplies ρ before each matrix of `Element.transport`."""
    damping: Float[Array, "n faces"]
    gains: Float[Array, "n all"]
    """Where the noise jumps, ρ does too. So each side has its own multiple of the face's value."""
    volumes: Float[Array, "n nodes"]
    """They are zero on the padding."""
    beyond: Int[Array, "n faces"]
    """The link of each node of a face."""
    boxes: Float[Array, "n 2 d"]

    @property
    def element(self) -> Element:
        dim = self.boxes.shape[-1]
        return element(round(self.volumes.shape[1] ** (1 / dim)), dim)

    def rows(self, z: Float[Array, "n all"]) -> Float[Array, "n all"]:
        cell = self.element
        z = z * self.gains
        moved = jnp.tensordot(self.fields * z[:, None], cell.transport, ((1, 2), (0, 2)))
        return moved - (z @ cell.jumps.T * self.damping) @ cell.jumps

    def matrices(self) -> Float[Array, "n all all"]:
        """Of `rows`."""
        cell = self.element
        moved = sum(term * self.fields[:, None, k] for k, term in enumerate(cell.transport))
        damped = (cell.jumps.T * self.damping[:, None]) @ cell.jumps
        return (moved - damped) * self.gains[:, None]

    def outflow(self, faces: Float[Array, "n faces"]) -> Float[Array, "n all"]:
        """Its product with any z is the flux through the nodes of the faces, with these weights."""
        cell = self.element
        moved = (jnp.tensordot(faces, cell.transport[:, len(cell.weights) :], (1, 1)) * self.fields).sum(1)
        return (moved + (faces * self.damping) @ cell.jumps) * self.gains


def _largest(values: Array) -> Array:
    """Along axis 1. JAX differentiates `max` by finding what equals it, which gives NaN if XLA computes the values
    twice and rounds them differently."""
    return jnp.take_along_axis(values, values.argmax(1)[:, None], 1)[:, 0]


@kernel(static_argnames="order", brief=10**5)
def make_generator(mesh: FlowMesh, sampled: Coefficients, order: int) -> Generator:
    dim = mesh.dim
    cell = element(order, dim)
    nodes = len(cell.weights)
    drifts, spreads, leaps, power = sampled
    widths = mesh.widths
    volume = widths.prod(1, keepdims=True)
    fields = [drifts[..., i] * volume / widths[:, i, None] for i in range(dim)]
    fields += [spreads[..., i, j] * volume / (widths[:, i] * widths[:, j])[:, None] for i, j in pairs(dim)]

    def on_faces(values: Float[Array, "n all d"]) -> Float[Array, "n 2d per_face"]:
        """The component along each face's own axis."""
        by_face = values[:, nodes:].reshape(len(values), dim, 2, -1, dim)
        return jnp.concatenate([by_face[:, axis, ..., axis] for axis in range(dim)], 1)

    def by_face(values: Float[Array, "n d"]) -> Float[Array, "n 2d 1"]:
        return jnp.repeat(values, 2, 1)[..., None]

    links = mesh.links[..., None]
    outwards = on_faces(drifts) * np.tile([-1, 1], dim)[:, None]
    across = on_faces(sampled.variances)
    speeds = _largest(jnp.abs(drifts[:, :nodes])) + _largest(sampled.variances[:, :nodes]) / widths
    least = _DAMPING * (speeds + 1e-9 * widths * _largest(speeds / widths)[:, None])
    damping = (
        jnp.maximum(outwards, 0) + across / by_face(widths) + jnp.where(links >= WALL, by_face(least), 0.0)
    )
    damping = (damping * by_face(volume / widths)).reshape(len(widths), -1) * cell.face_weights

    facing = across[jnp.maximum(mesh.links, 0), np.arange(2 * dim) ^ 1]
    both = (links >= 0) & (across > 0) & (facing > 0)
    ratios = jnp.clip(jnp.where(both, facing, 1.0) / jnp.where(both, across, 1.0), 1e-12, 1e12)
    gains = jnp.exp(leaps + power / 2 * jnp.log(ratios))
    return Generator(
        fields=jnp.stack(fields, 1),
        damping=damping,
        gains=jnp.pad(gains.reshape(damping.shape), ((0, 0), (nodes, 0)), constant_values=1.0),
        volumes=jnp.where(np.arange(len(widths))[:, None] < mesh.count, volume * cell.weights, 0.0),
        beyond=jnp.broadcast_to(links, across.shape).reshape(damping.shape),
        boxes=mesh.boxes,
    )


def generator_on(mesh: FlowMesh, problem: Problem, order: int) -> Generator:
    return make_generator(mesh, sample_flow_on(mesh, problem, order=order), order=order)
