"""ρ as weighted points in boxes, and the averages, marginals and samples that they give."""

import itertools
import math
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.batches import map_batched
from .._numerics.compiling import kernel
from .._numerics.grids import product_grid, unit_rule, whole_cells
from .flows.element import lagrange

# An observable with a jump or a pole is sampled on about this many points in all, on a line and otherwise.
_FINE_POINTS = 2**18, 2**21
# The matrix that interpolates to those of one box has at most so many entries.
_MOST_ENTRIES = 2**21
# The step of their third coordinate, which is far from any simple relation with the golden mean.
_THIRD = 2**0.5 - 1
# A polynomial stays below this many times its largest value on a fine grid. Only a broken one rejects a point so often.
_HEADROOM, _MOST_ATTEMPTS = 1.1, 10_000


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


def polynomial_at(values: Array, local: Float[Array, " d"]) -> Array:
    """From its values at the Gauss-Legendre nodes of the unit box."""
    order = round(len(values) ** (1 / len(local)))
    for basis in lagrange(order, local):
        values = (basis[:, None] * values.reshape(order, -1)).sum(0)
    return values[0]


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

    def marginal(
        self, points: Float[Array, "n k"], shown: tuple[int, ...], region: Any
    ) -> Float[Array, " n"]:
        return _marginal(self, points, shown=shown)

    def draw(self, key: Array, size: int) -> Float[Array, "size d"]:
        return _draw(jax.lax.stop_gradient(self), key, size=size)


def summed_over_others(masses: Float[Array, "n nodes"], dim: int, shown: tuple[int, ...]) -> Array:
    """The masses of each box at the nodes of the axes that are `shown`."""
    order = round(masses.shape[1] ** (1 / dim))
    masses = masses.reshape(-1, *[order] * dim)
    masses = jnp.moveaxis(masses, [1 + axis for axis in shown], range(1, 1 + len(shown)))
    return masses.reshape(len(masses), order ** len(shown), -1).sum(2)


@kernel(static_argnames="shown")
def _marginal(cloud: Cloud, points: Float[Array, "n k"], shown: tuple[int, ...]) -> Float[Array, " n"]:
    """The boxes need not line up, so each is asked about each point."""
    lower, upper = cloud.boxes[..., np.array(shown)].swapaxes(0, 1)
    widths = jnp.where(upper > lower, upper - lower, 1.0)
    volumes = jnp.outer(widths.prod(1), unit_rule(cloud.order, len(shown))[1])
    values = summed_over_others(cloud.masses, cloud.boxes.shape[-1], shown) / volumes

    def at(u: Array) -> Array:
        holds = ((lower <= u) & ((u < upper) | (upper == 1))).all(1)
        local = jnp.clip((u - lower) / widths, 0, 1)
        return (holds * jax.vmap(polynomial_at)(values, local)).sum()

    return jnp.maximum(map_batched(at, points, values.size), 0)


@kernel(static_argnames="size")
def _draw(cloud: Cloud, key: Array, size: int) -> Array:
    """By rejection within each cell."""
    dim, order, boxes = cloud.boxes.shape[-1], cloud.order, cloud.boxes
    values, chances = cloud.masses / unit_rule(order, dim)[1], jnp.maximum(cloud.masses.sum(1), 0)
    probes = product_grid([np.linspace(0, 1, 2 * order)] * dim)
    peaks = map_batched(
        lambda row: jax.vmap(partial(polynomial_at, row))(probes).max(), values, probes.size * order
    )

    def one(item: tuple[Array, Array]) -> Array:
        cell, key = item

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            u = jax.random.uniform(jax.random.fold_in(key, state[2]), (dim + 1,))
            return u[1:], u[0] * _HEADROOM * peaks[cell] < polynomial_at(values[cell], u[1:]), state[2] + 1

        local = jax.lax.while_loop(
            lambda s: ~s[1] & (s[2] < _MOST_ATTEMPTS), attempt, (jnp.zeros(dim), False, 0)
        )[0]
        return boxes[cell, 0] + (boxes[cell, 1] - boxes[cell, 0]) * local

    first, second = jax.random.split(key)
    cells = jax.random.choice(first, len(chances), (size,), p=chances / chances.sum())
    return map_batched(one, (cells, jax.random.split(second, size)), 8 * values.shape[1])
