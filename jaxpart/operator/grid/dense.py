"""One step of a map from every source to every cell, as one matrix product.

It costs the square of the nodes, so it suits only a small grid. But it follows a kick however far, and needs no room
that depends on the map or the noise.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.batches import map_batched
from ...systems.region import Region
from ..cells import in_use
from .axes import strip_factors, unfolding
from .blocks import by_cell
from .grid import MapGrid
from .kicks import Kicks
from .rules import Rule, tensor_product


class Dense(eqx.Module):
    weights: Float[Array, "shifts sources nodes"]
    factors: list[Float[Array, "rows strips order"]]
    """With a row for each of the weights."""
    cells: Int[Array, "cells d"]
    in_use: Bool[Array, " cells"]
    differentiable: bool = eqx.field(static=True)

    def land(self, masses: Array) -> Float[Array, "cells nodes"]:
        strips = tuple(each.shape[1] for each in self.factors)
        first, *others = (each.reshape(len(each), -1) for each in self.factors)
        landed = jnp.einsum("ri,rj->ij", first, tensor_product((self.weights * masses).ravel(), others))
        table = by_cell(landed[None], strips, order=self.factors[0].shape[2]).reshape(*strips, -1)
        return table[tuple(self.cells.T)] * self.in_use[:, None]

    def expect(self, values: Array, sources: int) -> Float[Array, "sources nodes"]:
        return jax.linear_transpose(self.land, jnp.zeros((sources, values.shape[1])))(values)[0]


def make_dense(
    grid: MapGrid,
    region: Region,
    kicks: Kicks,
    live: Bool[Array, "n nodes"],
    rules: list[Rule],
    differentiable: bool,
) -> Dense:
    layout = grid._layout

    def factors_from(kick: tuple[Array, Array]) -> list[Array]:
        means, sigmas = kick
        factors = []
        for axis, (strips, rule) in enumerate(zip(layout.strips, rules, strict=True)):
            edges = grid._edges[axis, : strips + 1]
            factors.append(
                strip_factors(edges, means[axis], sigmas[axis], rule, unfolding(region, axis), layout.turns)
            )
        return factors

    means = kicks.means.reshape(-1, grid.dim)
    sigmas = jnp.broadcast_to(kicks.sigmas, kicks.means.shape).reshape(-1, grid.dim)
    factors = map_batched(factors_from, (means, sigmas), sum(layout.strips) * (2 * layout.turns + 1))
    return Dense(kicks.weights[:, None, None] * live, factors, grid._cells, in_use(grid), differentiable)
