"""A flow's stationary state at other parameters, on the grid of a plan. Pure, at fixed shapes."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.batches import pad_rows
from ..._numerics.compiling import kernel
from ...systems.problem import Problem
from ...systems.seals import seals
from ...systems.switches import drift_switches, jump_switches
from ...systems.system import region_of
from ..hopping import rates_of, shares_of
from ..leading import each, implicit
from ..stationary import Stationary
from ..status import Evidence, Status, judge
from .accuracy import STANDARDS, Comparison
from .generator import Generator, at_nodes, coefficients, make_generator, points_of
from .grid import breaks_of, space_of, stretched
from .patchwork import make_patchwork
from .plan import FlowPlan
from .settling import settle
from .waiting import Waiting, on_host, resolvent_for

# Differences of values need steadier parts than the values themselves.
_STEADY = 1e-11
# Jumps are sought between so many points.
_PROBES = 1024


def _settled(closed: bool, plan: FlowPlan, generators: list[Generator], tol: float) -> Any:
    grid = plan.grid.trimmed()
    wells, faint = (
        (plan.labels[: grid.count], plan.lingering[: grid.count]),
        STANDARDS[grid.dim].least_hop * plan.pace,
    )
    both = [settle(resolvent_for(plan.grid, each, plan.wait), *wells, _STEADY, faint) for each in generators]
    seen = Comparison(grid, both[0], both[1], float(plan.pace))
    parts = [
        pad_rows(one.parts.T, each.volumes.size, blank=True).T
        for one, each in zip(both, generators, strict=True)
    ]
    return parts, np.array([*seen.evidence(plan.wait, tol, closed)[:5], seen.residual], float)


@jax.custom_jvp
def _no_slope(levels: Array, crossed: Array) -> Array:
    """Zero, whose derivative is NaN in anything that moves one of the `crossed` levels."""
    return jnp.zeros(())


@partial(_no_slope.defjvp, symbolic_zeros=True)
def _no_slope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    still = isinstance(tangents[0], jax.custom_derivatives.SymbolicZero)
    return jnp.zeros(()), jnp.zeros(()) if still else (
        tangents[0] * jnp.where(primals[1], jnp.nan, 0.0)
    ).sum()


def moving_jumps(problem: Problem) -> Array:
    """A grid follows no jump of a flow, or of a map above the line, so it would miss a part of such a derivative."""
    system, u = problem.system, np.random.default_rng(0).uniform(size=(_PROBES, problem.dim + 1))
    if problem.continuous:
        states = jnp.concatenate(
            [problem.point(u[:, 1:]), u[:, :1] * (0.0 if system._period is None else system.period)], 1
        )
        levels = jax.vmap(lambda z: drift_switches(system, z, problem.noise))(states)
    else:
        levels = (
            jax.vmap(partial(jump_switches, problem))(problem.point(u[:, 1:]))
            if problem.dim > 1
            else jnp.zeros(0)
        )
    return _no_slope(levels, (levels > 0).any(0) & (levels < 0).any(0)) if levels.size else jnp.zeros(())


@kernel(static_argnames="finer")
def rebuild_flow(plan: FlowPlan, problem: Problem, tol: float, finer: bool = True) -> Stationary:
    """γ and ρ are of the higher order, or if not `finer`, of the lower."""
    flow, noise = problem
    space = space_of(problem, plan.walls)
    grid, fits = stretched(plan.grid, plan.breaks, space)
    walls = region_of(flow).reflecting | (seals(flow, noise) if noise.function else False)
    fits &= (walls == space.reflecting[:, -flow.dim :]).all()
    orders = STANDARDS[grid.dim].orders
    values = [coefficients(problem, points_of(grid, order).reshape(-1, grid.dim)) for order in orders]
    generators = [make_generator(grid, order, *each) for order, each in zip(orders, values, strict=True)]
    like = [jnp.zeros((plan.wells, each.volumes.size)) for each in generators], jnp.zeros(6)
    plan = dataclasses.replace(plan, grid=grid, breaks=breaks_of(space))
    both, (rate, error, resolved, nil, mixes, residual) = on_host(
        partial(_settled, space.closed), like, plan, generators, tol
    )

    order, generator, parts = orders[not finer], generators[not finer], both[not finer]
    operator = Waiting(grid, generator, plan.wait)
    cores = jnp.repeat(1.0 * (plan.labels == np.arange(plan.wells)[:, None]), order**grid.dim, 1)
    parts = implicit(operator, operator, parts, cores)
    images = each(operator.step, parts)
    shares = shares_of(rates_of(images, parts @ operator._leaves, cores))
    masses = shares @ parts * (1 + moving_jumps(problem))
    rate = jnp.where(rate == 0, 0.0, masses @ operator._leaves / (shares @ images.sum(1)) / plan.wait)
    evidence = Evidence(jax.lax.stop_gradient(rate), error, (resolved > 0) & fits, nil > 0, ~(mixes <= 0))
    density = make_patchwork(
        grid, order, masses, at_nodes(grid, order, *values[not finer]), flow._period is not None
    )
    plan = dataclasses.replace(jax.lax.stop_gradient(plan), distance=residual)
    return Stationary(rate, error, judge(evidence, tol, Status.TOO_FAR), residual, plan, density)
