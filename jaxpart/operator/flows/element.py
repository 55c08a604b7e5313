"""The matrices of one cell, on the unit box.

The scheme is the hybridised discontinuous Galerkin method. A cell holds ρ at its Gauss-Legendre nodes, and then on
each face: lower 0, upper 0, lower 1, and so on. Its rows are the rate at which each node gains mass, and then the flux
out through each node of a face.
"""

import itertools
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._numerics.grids import module_of, product_grid, unit_rule


def lagrange(order: int, x: Any) -> Any:
    """The polynomial of each node at `x`, on a new last axis. In NumPy or JAX."""
    nodes, others = unit_rule(order, 1)[0][:, 0], ~np.eye(order, dtype=bool)
    factors = (x[..., None, None] - nodes) / np.where(others, nodes[:, None] - nodes, 1.0)
    return module_of(x).where(others, factors, 1.0).prod(-1)


def along(matrix: np.ndarray, axis: int, dim: int) -> np.ndarray:
    """It acts on one axis of the nodes, and leaves the others."""
    return reduce(np.kron, [matrix if j == axis else np.eye(matrix.shape[1]) for j in range(dim)])


def pairs(dim: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(dim), 2))


class Element(NamedTuple):
    points: Float[np.ndarray, "all d"]
    weights: Float[np.ndarray, " nodes"]
    face_weights: Float[np.ndarray, " faces"]
    transport: Float[np.ndarray, "terms all all"]
    """The rows, from v ρ along each axis, and then from D ρ for each of the `pairs` of axes."""
    jumps: Float[np.ndarray, "faces all"]
    """On the faces, the cell's own ρ less the face's."""
    slopes: Float[np.ndarray, "d nodes nodes"]
    tails: Float[np.ndarray, "d lines nodes"]
    """The last two Legendre coefficients along each line of nodes."""


@cache
def element(order: int, dim: int) -> Element:
    (points, weights), line = unit_rule(order, dim), unit_rule(order, 1)[0][:, 0]
    legendre, size, per_face = np.polynomial.legendre, order**dim, order ** (dim - 1)
    modes, whole = np.linalg.inv(legendre.legvander(2 * line - 1, order - 1)), size + 2 * dim * per_face
    slope = 2 * legendre.legval(2 * line - 1, legendre.legder(modes)).T
    slopes = np.stack([along(slope, axis, dim) for axis in range(dim)])
    ends = lagrange(order, np.arange(2.0))
    traces = np.concatenate([along(end[None], axis, dim) for axis in range(dim) for end in ends])
    face_weights = np.tile(weights.reshape(order, -1).sum(0), 2 * dim)
    axes, sides = np.divmod(np.arange(whole - size) // per_face, 2)

    gradients, divergences = [], []
    for axis in range(dim):
        outwards = (axes == axis) * (2 * sides - 1) * face_weights
        weak = np.concatenate([-slopes[axis].T * weights, traces.T * outwards], 1)
        gradients.append(np.concatenate([np.eye(size), traces]) @ (weak / weights[:, None]))
        divergences.append(np.concatenate([-weak, np.pad(np.diag(outwards), ((0, 0), (size, 0)))]))
    spreading = [-sum(divergences[a] @ gradients[b] for a, b in {(i, j), (j, i)}) for i, j in pairs(dim)]
    on_faces = [
        product_grid([np.array([side]) if j == axis else line for j in range(dim)])
        for axis, side in np.ndindex(dim, 2)
    ]
    return Element(
        np.concatenate([points, *on_faces]),
        weights,
        face_weights,
        np.stack(divergences + spreading),
        np.concatenate([traces, -np.eye(whole - size)], 1),
        slopes,
        np.stack([along(modes[-2:], axis, dim) for axis in range(dim)]),
    )


@cache
def interpolation(order: int, finer: int, dim: int) -> np.ndarray:
    """From the masses at the nodes of one order to those at the nodes of another."""
    matrix = reduce(np.kron, [lagrange(order, unit_rule(finer, 1)[0][:, 0])] * dim)
    return unit_rule(finer, dim)[1][:, None] * matrix / unit_rule(order, dim)[1]
