"""A flow's stationary state on a grid, in the form that every method gives, and with derivatives of every order."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.batches import in_turn
from ..._numerics.budget import Budget
from ..._numerics.compiling import kernel
from ..._numerics.derivatives import held
from ...systems.problem import Problem
from ...systems.switches import drift_switches
from ..cells import at_both_orders
from ..hopping import rates_of, shares_of
from ..leading import Parts, each, implicit
from ..stationary import Stationary
from ..status import Status, judge
from .density import density_of
from .eigenpair import Comparison, Iterate, compare, cores_of, hides_a_well, inverse_iteration
from .features import sees_all
from .grid import FlowGrid, FlowPlan, closed_on, flow_bytes, placed
from .making import find_flow_grid, shared_grid, with_their_seals
from .resolvent import Resolvent, resolvent_on

# Differences of values need steadier parts than the values themselves.
_STEADY = 1e-11
# Jumps are sought between so many points.
_PROBES = 1024


class FlowPair(NamedTuple):
    seen: Comparison
    fits: Bool[Array, ""]
    """Whether the grid has the problem's holes, walls and wells, and its nodes see all of v and Δ."""

    def parts(self, check: bool) -> Parts:
        return self.seen.at_order(check).parts


def _solved_pair(grid: FlowGrid, problem: Problem) -> FlowPair:
    grid, fits = placed(grid, problem)

    def at_order(check: bool) -> tuple[Any, Any]:
        resolvent = resolvent_on(grid, problem, check)
        found = inverse_iteration(grid, resolvent, _STEADY)
        return found, check and hides_a_well(resolvent, grid._wells, found.parts)

    (fine, _), (check, hidden) = at_both_orders(at_order, problem)
    return FlowPair(
        compare(grid._mesh, fine, check, grid._pace), fits & ~hidden & sees_all(grid._mesh, problem)
    )


def held_flow_pair(grid: FlowGrid, problem: Problem) -> FlowPair:
    """With no derivatives. The problem's functions must close over no traced value."""
    return held(in_turn(_solved_pair, flow_bytes(grid)), grid, problem)


@jax.custom_jvp
def _no_slope(levels: Array, crossed: Array) -> Array:
    """Zero, whose derivative is NaN in anything that moves one of the `crossed` levels."""
    return jnp.zeros(())


@partial(_no_slope.defjvp, symbolic_zeros=True)
def _no_slope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    if isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
        return jnp.zeros(()), jnp.zeros(())
    return jnp.zeros(()), (tangents[0] * jnp.where(primals[1], jnp.nan, 0.0)).sum()


def moving_jumps(problem: Problem) -> Array:
    """Zero. A grid follows no jump of a flow, so the derivative of this is NaN in whatever moves one."""
    flow, noise = problem
    u = np.random.default_rng(0).uniform(size=(_PROBES, problem.dim + 1))
    times = u[:, :1] * (0.0 if flow._period is None else flow.period)
    states = jnp.concatenate([problem.point(u[:, 1:]), times], 1)
    levels = jax.vmap(lambda z: drift_switches(flow, z, noise))(states)
    return _no_slope(levels, (levels > 0).any(0) & (levels < 0).any(0)) if levels.size else jnp.zeros(())


def moving_parts(grid: FlowGrid, resolvent: Resolvent, parts: Parts) -> Parts:
    """The settled `parts`, with derivatives if the resolvent has any."""
    assert grid._wells is not None
    if not resolvent.differentiable:
        return parts
    return implicit(resolvent, resolvent.frozen(), parts, cores_of(grid._wells, resolvent))


@kernel(static_argnames="check")
def _read(grid: FlowGrid, problem: Problem, found: Iterate, rate: Array, check: bool) -> tuple[Array, Array]:
    """γ and the masses, with their derivatives."""
    grid = placed(grid, problem)[0]
    if len(found.parts) == 1:
        # After a shift the other modes fade at once, so a small residual means a small error even far upstream.
        grid = dataclasses.replace(grid, _wait=found.wait)
    resolvent = resolvent_on(grid, problem, check, differentiable=True)
    assert grid._wells is not None
    parts = moving_parts(grid, resolvent, found.parts)
    images = each(resolvent.step, parts)
    shares = shares_of(rates_of(images, parts @ resolvent._leaves, cores_of(grid._wells, resolvent)))
    masses = shares @ parts * (1 + moving_jumps(problem))
    loss = masses @ resolvent._leaves / (shares @ images.sum(1))
    return jnp.where(rate == 0, 0.0, loss / grid._wait), masses


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(
    check: bool, problem: Problem, grid: FlowGrid, found: Iterate, values: tuple[Array, Array]
) -> tuple[Array, Float[Array, " n"]]:
    """The `values` of `_read`, which are known already."""
    return values


@_with_derivatives.defjvp
def _with_derivatives_jvp(check: bool, primals: Any, tangents: Any) -> Any:
    problem, grid, found, (rate, _) = primals
    changes = jax.jvp(
        lambda problem: _read(grid, problem, found, rate, check=check), (problem,), tangents[:1]
    )[1]
    return _with_derivatives(check, *primals), changes


@kernel(static_argnames=("closed", "shortfall", "check"), brief=True)
def _judged(
    grid: FlowGrid, pair: FlowPair, tol: Array, closed: bool, shortfall: Status, check: bool
) -> tuple[tuple[Array, Array], Array, Array]:
    """γ and the masses, the error of γ, and the status."""
    evidence = pair.seen.evidence(grid, tol, closed)
    evidence = evidence._replace(resolved=evidence.resolved & pair.fits)
    found = pair.seen.at_order(check)
    rate = jnp.where(evidence.escape_rate == 0, 0.0, found.loss / grid._wait)
    return (rate, found.masses), evidence.error, judge(evidence, tol, shortfall)


def flow_state_on(
    grid: FlowGrid, problem: Problem, tol: float | None, shortfall: Status, check: bool = False
) -> Stationary:
    """Pure. It is judged by `tol`, or else by the grid's own. For a `check`, γ and ρ are those of the lower order."""
    pair = held_flow_pair(grid, problem)
    static = {"closed": closed_on(grid, problem), "shortfall": shortfall, "check": check}
    values, error, status = _judged(grid, pair, grid._tol if tol is None else np.asarray(tol), **static)
    rate, masses = _with_derivatives(check, problem, grid, pair.seen.at_order(check), values)
    grid = placed(grid, problem)[0]
    plan = FlowPlan(jax.lax.stop_gradient(grid), pair.seen.residual)
    return Stationary(rate, error, status, pair.seen.residual, plan, density_of(grid, problem, masses, check))


def find_flow_states(
    problems: list[Problem], tol: float, budget: Budget, accepted: float = 0.0
) -> list[Stationary]:
    """On one grid that is refined for them all, and in NumPy.

    If particles could stand in, the `accepted` error is theirs. The result is then held to no more than that, and is
    given up sooner.
    """
    problems = with_their_seals(problems)
    findings = find_flow_grid(problems, tol, False, budget, hasty=accepted > 0)
    grid = shared_grid(findings)
    tol = max(tol, accepted)
    states = []
    for problem, finding in zip(problems, findings, strict=True):
        seen = finding.seen
        evidence = jax.device_get(seen.evidence(finding.grid, tol, closed_on(grid, problem)))
        density = jax.device_get(density_of(finding.grid, problem, seen.fine.masses, check=False))
        status = Status(judge(evidence, tol, Status.GRID_LIMIT))
        plan = FlowPlan(grid, seen.residual)
        states.append(Stationary(evidence.escape_rate, evidence.error, status, seen.residual, plan, density))
    return states


def whole_flow_grid(problems: list[Problem], tol: float, budget: Budget) -> tuple[FlowGrid, list[Status]]:
    """One that covers the domain, and the status of each problem on it."""
    findings = find_flow_grid(with_their_seals(problems), tol, True, budget)
    grid = shared_grid(findings)
    if len(problems) == 1:
        return grid, [findings[0].status]
    # The wells of one problem need not serve the others.
    return grid, [Status(int(flow_state_on(grid, each, tol, Status.TOO_COARSE).status)) for each in problems]
