"""Masses at the nodes of a grid's cells, from one point or from a density. All of it is pure."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.batches import map_batched
from ..._numerics.compiling import kernel
from ...systems.problem import Problem
from ...systems.region import Region
from ..cells import in_use
from .axes import strip_factors, unfolding
from .grid import MapGrid
from .kicks import Kicks, fates, kicks_from
from .operator import row_scales, rules_of, shifts_of
from .rules import tensor_product

_kicks = kernel(kicks_from, static_argnames="shifts")


def _landed(
    grid: MapGrid, region: Region, kicks: Kicks, check: bool
) -> tuple[Float[Array, "cells nodes"], Float[Array, " exits"]]:
    """The masses after the kicks from one point, before the holes take theirs; and the chance of each exit."""
    turns = grid._layout.turns
    factors = []
    for axis, rule in enumerate(rules_of(grid, check)):
        copies = unfolding(region, axis)
        by_strip = strip_factors(
            grid._edges[axis], kicks.means[:, axis], kicks.sigmas[axis], rule, copies, turns
        )
        factors.append(by_strip[:, grid._cells[:, axis]])
    masses = tensor_product(jnp.outer(kicks.weights, in_use(grid) & kicks.defined), factors).sum(0)
    leaks = fates(region, kicks, turns)[1]
    in_box = fates(dataclasses.replace(region, holes=region.holes[:0]), kicks, turns)[0]
    return masses * row_scales(masses.sum(), in_box), leaks


_launched = kernel(_landed, static_argnames="check", brief=True)


def launched(
    grid: MapGrid, problem: Problem, u: Float[Array, " d"], check: bool
) -> Float[Array, "cells nodes"]:
    """The masses one step after a point, before the holes take theirs."""
    return _launched(grid, problem.region, _kicks(problem, u, shifts=shifts_of(grid, check)), check=check)[0]


@kernel(static_argnames="check", brief=True)
def _extended(grid: MapGrid, region: Region, kicks: Kicks, sums: Array, check: bool) -> Array:
    def at(point: Kicks) -> Array:
        masses, leaks = _landed(grid, region, point._replace(weights=kicks.weights), check)
        return jnp.append(1.0, leaks) + jnp.tensordot(sums, masses, 2)

    by_point = kicks._replace(means=kicks.means.swapaxes(0, 1), weights=None)  # type: ignore[arg-type]
    return map_batched(at, by_point, sums[0].size * len(kicks.weights)).T


def extended(
    grid: MapGrid,
    problem: Problem,
    sums: Float[Array, "1+exits cells nodes"],
    u: Float[Array, "m d"],
    check: bool,
) -> Float[Array, "1+exits m"]:
    """The time to leave and the chance of each exit from any points: one step, and then the `sums` at the nodes."""
    return _extended(
        grid, problem.region, _kicks(problem, u, shifts=shifts_of(grid, check)), sums, check=check
    )
