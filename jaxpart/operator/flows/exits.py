"""The mean time to leave and the chance of each exit, on a flow's grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.budget import Budget
from ..._numerics.compiling import kernel, tracing
from ...systems.problem import Problem
from ...systems.region import Region
from ..cells import at_both_orders
from ..courses.exit_sums import PROBES, SHORT, exit_sums, usual_error
from ..leading import Parts
from ..patchwork import Patchwork
from .eigenpair import cores_of
from .grid import FlowGrid, FlowWells, placed
from .mesh import exit_count
from .refinement import (
    Draft,
    FlowTrial,
    aim_from_a_start,
    first_draft,
    level_of,
    refine_flow,
    sampled_on,
    trial_by_roughness,
)
from .resolvent import FEW_NUMBERS, Resolvent, resolvent_on
from .state import held_flow_pair, moving_jumps

# The linear solves leave this relative residual, and take about so many steps for each sum.
_SOLVED, _USUAL_STEPS = 1e-12, 10


class FlowLeaving(NamedTuple):
    grid: FlowGrid
    region: Region
    sums: list[Float[Array, "1+exits cells nodes"]]
    """At each order, times the volumes of the nodes."""
    drift: Array
    """Zero, or infinite if the grid lacks the problem's holes, walls or wells."""

    def at(self, u: Float[Array, "m d"], finer: bool = True) -> Float[Array, "1+exits m"]:
        grid = self.grid
        return jax.vmap(lambda each: Patchwork(grid._edges, grid._cells, grid._count, each).signed(u))(
            self.sums[not finer]
        )

    def error(self) -> Array:
        return _error(jax.lax.stop_gradient(self))


@kernel(brief=True)
def _error(leaving: FlowLeaving) -> Array:
    points = np.random.default_rng(0).uniform(size=(16 * PROBES, leaving.grid.dim))
    inside = leaving.region.inside(points)
    probes = jnp.asarray(points)[jnp.nonzero(inside, size=PROBES, fill_value=jnp.argmax(inside))]
    return (
        usual_error(leaving.at(probes), leaving.at(probes, finer=False), dim=leaving.grid.dim) + leaving.drift
    )


@kernel(static_argnames="exits", brief=FEW_NUMBERS)
def _sums(
    resolvent: Resolvent, wells: FlowWells, parts: Parts, exits: int
) -> Float[Array, "1+exits cells nodes"]:
    frozen = resolvent.frozen() if resolvent.differentiable else resolvent
    stays = resolvent.step_back(jnp.ones_like(resolvent.volumes))
    gains = jnp.concatenate([resolvent.wait * stays[None], resolvent.by_exit(exits)])
    # The rounding of a long time is spread over its core, which must therefore fade towards the exits.
    cores = cores_of(wells, resolvent) * jax.lax.stop_gradient(stays)
    sums = exit_sums(resolvent, frozen, gains, parts, cores, _SOLVED)
    return (sums * resolvent.volumes).reshape(-1, *resolvent.generator.volumes.shape)


def leave_flow(grid: FlowGrid, problem: Problem) -> FlowLeaving:
    """Pure. The problem's functions must close over no traced value."""
    pair = held_flow_pair(grid, problem)
    grid = placed(grid, problem)[0]

    def at_order(check: bool) -> Array:
        differentiable = tracing() and not check
        resolvent = resolvent_on(grid, problem, check, differentiable)
        sums = _sums(resolvent, grid._wells, pair.parts(check), exits=exit_count(problem))
        return sums * (1 + moving_jumps(problem)) if differentiable else sums

    return FlowLeaving(
        grid, problem.region, at_both_orders(at_order, problem), jnp.where(pair.fits, 0.0, jnp.inf)
    )


def refined_flow_exits(problem: Problem, tol: float, budget: Budget) -> tuple[FlowLeaving, float]:
    """On a grid of their own, with the error. The flow must have its seals."""
    exits = exit_count(problem)

    def attempt(draft: Draft, grid: FlowGrid, _: float) -> FlowTrial:
        level = level_of(sampled_on(grid, draft, problem, tol), problem, aim_from_a_start(grid.dim, tol))
        grid, resolvents, seen = level.grid, level.resolvents, level.seen
        assert grid._wells is not None
        sums = at_both_orders(
            lambda check: _sums(resolvents[check], grid._wells, seen.at_order(check).parts, exits=exits),
            problem,
        )
        leaving = FlowLeaving(grid, problem.region, sums, np.zeros(()))
        error = float(leaving.error())

        count = draft.mesh.count
        volumes = np.asarray(resolvents[0].generator.volumes)
        time, *chances = np.asarray(sums[0])[:, :count] / volumes[:count]
        # A long time is the inverse of a small leak, which must be resolved in proportion all the way in.
        leak = np.asarray(resolvents[0].leaving)[0].reshape(volumes.shape)[:count]
        floors = SHORT * np.median(np.abs(time)), np.abs(leak[grid._wells.seeds]).mean(1).min() + 1e-300
        relative = [
            each / (np.abs(each).max(1, keepdims=True) + floor)
            for each, floor in zip((time, leak), floors, strict=True)
        ]
        fields = np.array([*relative, *chances]) * volumes[:count].sum(1, keepdims=True) ** 0.5
        solves = level.solves + _USUAL_STEPS * (1 + exits + len(grid._wells.seeds))
        return trial_by_roughness(level.retuned(draft), problem, tol, (leaving, error), error, fields, solves)

    return refine_flow([problem], first_draft([problem]), attempt, budget)
