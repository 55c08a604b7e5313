"""ρ as weighted points, and averages over them."""

import itertools
import math
from collections.abc import Callable
from functools import cache, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.batches import map_batched
from .._numerics.grids import unit_rule, whole_cells

# An observable with a jump or a pole is sampled on about this many points in all, on a line and otherwise.
_FINE_POINTS = 2**18, 2**21
# The matrix that interpolates to those of one box has at most so many entries.
_MOST_ENTRIES = 2**21
# The step of their third coordinate, which is far from any simple relation with the golden mean.
_THIRD = 2**0.5 - 1


@cache
def _fine_rule(most: int, dim: int, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points of the unit box, their weights, and the matrix from values at one axis's nodes to Chebyshev's series.

    They are a Fibonacci lattice, in which no two share a coordinate, crowded towards the faces.
    """
    step, count = 1, 2
    while step + count <= most:
        step, count = count, step + count
    third = next(k for k in itertools.count(round(count * _THIRD)) if math.gcd(k, count) == 1)
    angles = np.pi * (np.outer(np.arange(count), [1, step, third][:dim]) % count + 0.5) / count
    weights, nodes = np.sin(angles).prod(1), unit_rule(order, 1)[0][:, 0]
    to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * nodes - 1, order - 1))
    return (1 - np.cos(angles)) / 2, weights / weights.sum(), to_series


def _interpolation(points: np.ndarray, to_series: np.ndarray) -> Float[Array, "points nodes"]:
    """From the nodes of the unit box to the `points`. As a constant it would put 16 MB into each compiled average."""
    angles = jax.lax.optimization_barrier(jnp.asarray(np.arccos(2 * points.T - 1)))
    lines = jnp.cos(angles[..., None] * np.arange(len(to_series))) @ to_series
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(points), -1), lines)


class Cloud(NamedTuple):
    boxes: Float[Array, "n 2 d"]
    masses: Float[Array, "n nodes"]
    """At the Gauss-Legendre nodes of each box. They sum to 1."""

    @property
    def order(self) -> int:
        return round(self.masses.shape[-1] ** (1 / self.boxes.shape[-1]))

    @property
    def quadrature(self) -> tuple[Float[Array, "points d"], Float[Array, " points"]]:
        """The points, and their volumes."""
        points, volumes = whole_cells(self.boxes, self.order)
        return points.reshape(-1, points.shape[-1]), (volumes * self.masses.any(1, keepdims=True)).ravel()

    def average(self, observable: Callable[[Array], Any], smooth: bool) -> Any:
        """Pure. The nodes are exact for a `smooth` observable. For any other, many further points measure how far it
        departs from the polynomial through the nodes."""
        dim = self.boxes.shape[-1]
        unit, volumes = unit_rule(self.order, dim)
        if not smooth:
            fine, shares, to_series = _fine_rule(
                min(max(_FINE_POINTS[dim > 1] // len(self.boxes), 89), _MOST_ENTRIES // len(unit)),
                dim,
                self.order,
            )
            unit, interpolate = np.concatenate([unit, fine]), _interpolation(fine, to_series)

        def over(cell: tuple[Array, Array]) -> Any:
            box, weights = cell
            if not smooth:
                further = shares * (interpolate @ (weights / volumes))
                weights = jnp.concatenate([weights - further @ interpolate, further])
            values = jax.vmap(observable)(box[0] + (box[1] - box[0]) * unit)
            return jax.tree.map(lambda value: jnp.tensordot(weights, value, 1), values)

        outputs = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(jax.eval_shape(observable, unit[0])))
        sums = map_batched(over, tuple(self), len(unit) * (dim + outputs))
        return jax.tree.map(lambda value: value.sum(0), sums)
