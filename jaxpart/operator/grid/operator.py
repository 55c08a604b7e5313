"""L of a map on a grid. Each row is scaled so that its node keeps exactly what its kick leaves in the domain."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.compiling import kernel, tracing
from ...systems.problem import Problem
from ...systems.region import Region
from ..transfer import TransferOperator
from .axes import unfolding
from .blocks import Blocks, make_blocks
from .dense import Dense, make_dense
from .grid import LEAST_REACH, MapGrid, orders
from .kicks import Kicks, fates, kicks_from
from .rules import Rule, rule
from .sources import Sources, make_sources
from .split import Split, make_split

# A row whose sum is further than this share from the exact one has lost a part to missing cells, and is left alone.
_MENDABLE = 0.1
# A mass matters down to this share of the grid's floor.
_BELOW_FLOOR = 1e-3


class OnGrid(TransferOperator):
    """In unit coordinates. Its vectors run over the nodes of the sources, and are zero on the padding."""

    leaks: Float[Array, "n exits"]
    stays: Float[Array, " n"]
    scales: Float[Array, " n"]
    sigmas: Float[Array, "sources d"]
    """The mean over each cell or piece."""
    sources: Sources
    landing: Blocks | Split | Dense
    fits: Bool[Array, ""]
    """Whether the grid had room for all the pieces, blocks and turns, and the kicks were valid."""
    floor: Float[Array, ""]

    def frozen(self) -> "OnGrid":
        """With no derivatives, and so quicker."""
        held = jax.lax.stop_gradient(self)
        return dataclasses.replace(held, landing=dataclasses.replace(held.landing, differentiable=False))

    @property
    def points(self) -> Float[Array, "n d"]:  # type: ignore[override]
        return self.sources.points.reshape(len(self.stays), -1)

    @property
    def volumes(self) -> Float[Array, " n"]:  # type: ignore[override]
        return self.sources.volumes.ravel()

    @property
    def _stays(self) -> Array:
        return self.stays

    @property
    def _signed(self) -> bool:
        return True

    @property
    def _least_mass(self) -> Any:
        return _BELOW_FLOOR * self.floor

    def landed(self, masses: Float[Array, " n"]) -> Float[Array, "cells nodes"]:
        """The masses at the nodes of the cells one step later, before the holes take theirs."""
        return self.landing.land((self.scales * masses).reshape(self.sources.volumes.shape))

    def step(self, masses: Array) -> Array:
        return self.sources.from_cells(self.landed(masses)).ravel()

    def step_back(self, values: Array) -> Array:
        at_cells = self.sources.to_cells(values.reshape(self.sources.volumes.shape))
        return self.scales * self.landing.expect(at_cells, len(self.sources.volumes)).ravel()


def arrivals_from(grid: MapGrid, operator: OnGrid, masses: Float[Array, " n"]) -> tuple[Array | None, Array]:
    """The table of the mass that lands in each cell, unless all are active; and what misses the active ones."""
    if grid._whole:
        return None, jnp.zeros(())
    assert not isinstance(operator.landing, Dense)
    table = jnp.abs(operator.landing.arrivals(masses.reshape(operator.sources.volumes.shape)))
    return table, table.at[tuple(grid._cells.T)].set(0).sum()


def rules_of(grid: MapGrid, check: bool) -> list[Rule]:
    """Along each axis: for a result, or for its `check`."""
    return [rule(orders(grid.dim)[check], thin) for thin in grid._layout.thin]


def shifts_of(grid: MapGrid, check: bool) -> int:
    return 3 * grid._layout.shifts // 4 if check else grid._layout.shifts


def row_scales(sums: Array, exact: Array) -> Array:
    mendable = jnp.abs(sums - exact) < _MENDABLE * sums
    return jnp.where(mendable, exact / jnp.where(mendable, sums, 1.0), 1.0)


class Sampled(NamedTuple):
    """All that L needs of the user's functions. What is built from it is compiled once for all maps."""

    sources: Sources
    kicks: Kicks
    region: Region


@kernel(static_argnames=("check", "differentiable", "alone"))
def sample(grid: MapGrid, problem: Problem, check: bool, differentiable: bool, alone: bool) -> Sampled:
    """For a `check` it has the lower order. It runs `alone` unless it is part of a larger program."""
    sources = make_sources(grid, problem, rules_of(grid, check), movable=differentiable)
    return Sampled(
        sources, kicks_from(problem, sources.points, shifts_of(grid, check), alone), problem.region
    )


def is_check(grid: MapGrid, sources: Sources) -> bool:
    return sources.volumes.shape[1] == orders(grid.dim)[1] ** grid.dim


@kernel(static_argnames="differentiable", brief=True)
def _assembled(grid: MapGrid, sampled: Sampled, differentiable: bool) -> OnGrid:
    sources, kicks, region = sampled
    rules = rules_of(grid, is_check(grid, sources))
    real = sources.volumes > 0
    landing: Blocks | Split | Dense
    if grid._layout.split or grid._layout.dense:
        make = make_split if grid._layout.split else make_dense
        landing = make(grid, region, kicks, real & kicks.defined, rules, differentiable)
        fits = jnp.array(True)
    else:
        landing, fits = make_blocks(grid, region, kicks, real & kicks.defined, rules, differentiable)
    closed = [axis for axis in range(grid.dim) if unfolding(region, axis).closed]
    turns = LEAST_REACH * kicks.sigmas[..., closed].max(initial=0)

    stays, leaks = fates(region, kicks, grid._layout.turns)
    stays = jnp.where(real, stays, 0.0)
    sums = landing.expect(sources.to_cells(jnp.ones(real.shape)), len(real))
    return OnGrid(
        leaks=jnp.where(real[..., None], leaks, 0.0).reshape(real.size, -1),
        stays=stays.ravel(),
        scales=row_scales(sums, stays).ravel(),
        sigmas=kicks.sigmas.mean(1),
        sources=sources,
        landing=landing,
        fits=fits & sources.fits & (turns <= grid._layout.turns) & (kicks.valid | ~real).all(),
        floor=grid._floor,
    )


def frozen_operator(grid: MapGrid, problem: Problem, check: bool) -> OnGrid:
    """With no derivatives, and so quicker."""
    sampled = sample(
        grid, jax.lax.stop_gradient(problem), check=check, differentiable=False, alone=not tracing()
    )
    return _assembled(grid, sampled, differentiable=False)


def moving_operator(grid: MapGrid, problem: Problem, check: bool) -> OnGrid:
    """With derivatives."""
    sampled = sample(grid, problem, check=check, differentiable=True, alone=False)
    return _assembled(grid, sampled, differentiable=True)


def operator_at(grid: MapGrid, problem: Problem, check: bool) -> OnGrid:
    """Under a transformation it has derivatives, unless it is for a `check`."""
    build = frozen_operator if check or not tracing() else moving_operator
    return build(grid, problem, check)
