"""Masses at the nodes of a grid's cells, from one point or from a density. All of it is pure."""

import dataclasses
from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.batches import map_batched
from ..._numerics.grids import product_grid, unit_rule
from ...systems.problem import Problem
from .axes import strip_factors, unfolding
from .grid import Grid, cell_boxes, in_use
from .kicks import fates, kicks_from
from .operator import row_scales, rules_of, shifts_of
from .rules import polynomials, tensor_product

# By dimension, the parts of a cell's side on which a density is sampled.
_PARTS = {1: 64, 2: 4, 3: 2}


def launched(
    grid: Grid, problem: Problem, u: Float[Array, " d"], check: bool
) -> tuple[Float[Array, "cells nodes"], Float[Array, " exits"]]:
    """The masses one step after a point, before the holes take theirs; and the chance of each exit in that step."""
    region, turns = problem.region, grid._layout.turns
    kicks = kicks_from(problem, u[None], shifts_of(grid, check))
    factors = []
    for axis, rule in enumerate(rules_of(grid, check)):
        copies = unfolding(region, axis)
        by_strip = strip_factors(
            grid._edges[axis], kicks.means[:, 0, axis], kicks.sigmas[0, axis], rule, copies, turns
        )
        factors.append(by_strip[:, grid._cells[:, axis]])
    masses = tensor_product(jnp.outer(kicks.weights, in_use(grid) & kicks.defined), factors).sum(0)
    leaks = fates(region, kicks, turns)[1][0]
    in_box = fates(dataclasses.replace(region, holes=region.holes[:0]), kicks, turns)[0][0]
    return masses * row_scales(masses.sum(), in_box), leaks


def projected(grid: Grid, density: Callable[[Array], Array], check: bool) -> Float[Array, "cells nodes"]:
    """The masses that have a density's integral against every polynomial. They are NaN if it is ever negative."""
    rules, parts = rules_of(grid, check), _PARTS[grid.dim]
    nodes, weights = unit_rule(len(rules[0].nodes), 1)
    line = ((np.arange(parts)[:, None] + nodes[:, 0]) / parts).ravel()
    weights = np.tile(weights, parts)[:, None] / parts
    matrix = reduce(jnp.kron, [weights * polynomials(rule, 2 * line - 1) for rule in rules])
    local = product_grid([line] * grid.dim)

    def of_cell(box: Array) -> Array:
        widths = box[1] - box[0]
        values = jax.vmap(density)(box[0] + widths * local)
        return widths.prod() * jnp.where(values >= 0, values, jnp.nan) @ matrix

    return in_use(grid)[:, None] * map_batched(of_cell, jnp.asarray(cell_boxes(grid)), local.size)
