"""ρ and γ on a grid, with their error and their derivatives of every order. All of it is pure.

The eigenproblem Lρ = e^(−γ) ρ is solved at two orders, from different starts. Their difference gives the error, and
their agreement also shows that ρ is unique.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.batches import in_turn
from ..._numerics.compiling import kernel
from ..._numerics.derivatives import held
from ..._numerics.grids import module_of
from ..._numerics.krylov import begin_search
from ...systems.problem import Problem
from ...systems.region import Region
from ..cells import at_both_orders
from ..hopping import share_errors, shares_of
from ..leading import (
    Parts,
    arnoldi,
    begin_steps,
    each,
    escape_rate,
    hopping_rates,
    implicit,
    needs_power_steps,
    power_steps,
    without_rounding,
)
from ..status import Evidence, Status, judge
from .density import at_gauss_nodes, distances, smoothed
from .grid import LARGE, MapGrid, neglected
from .memory import bytes_for
from .operator import (
    OnGrid,
    arrivals_from,
    frozen_operator,
    is_check,
    moving_operator,
    rules_of,
)

MARGIN = 3.0
"""An error is this many times the change between the two orders."""

# As shares of tol: the eigensolver's residual over γ, the least that is asked of it, and the power steps' drift.
_RESIDUAL, _LEAST_RESIDUAL, _DRIFT = 1e-3, 1e-7, 1e-2
# Two orders can agree by chance, so the error bar is never below this share of the one asked for.
_CHANCE_AGREEMENT = 0.01
# The loosest tol that the solvers and the shares of wells are held to.
_STRICT = 1e-3
# Along a thin axis the weights have both signs, and the far tails come slowly. A γ that is not resolved there is only
# bounded, once that bound is below this share of tol; or the second, if the eigensolver took so many steps.
_NEGLIGIBLE, _SLOW_STEPS = (1e-7, 1e-5), 200
# There ρ may also jump or be infinite, so that d hardly falls. The two orders must be this near in L¹ instead.
_NEAR_IF_THIN = 0.05
# A cell shows about so many features along an axis.
_FEATURES = 4.0


class Eigenstate(NamedTuple):
    """All that has derivatives."""

    escape_rate: Float[Array, ""]
    densities: Float[Array, "wells cells nodes"]
    """The masses of each well at Gauss's nodes. Outside the holes each sums to 1."""
    shares: Float[Array, " wells"]

    @property
    def masses(self) -> Float[Array, "cells nodes"]:
        return (self.shares[:, None, None] * self.densities).sum(0)


class Solved(NamedTuple):
    """At one order."""

    state: Eigenstate
    parts: Parts
    """At the operator's nodes, each of sum 1."""
    share_errors: Float[Array, " wells"]
    rarest: Float[Array, ""]
    """The least flux that matters: out of the domain, into a well, or of the survivors."""
    missing: Float[Array, ""]
    """The flux into cells that are not active."""
    flaw: Float[Array, ""]
    """The error of γ that shows without a second order."""
    moments: Float[Array, "2 marks"]
    """The means and the spreads of the `marks`."""
    resolution: Float[Array, " d"]
    """The width of the narrowest features that carry much of ρ."""
    steps: Int[Array, ""]
    settled: Bool[Array, ""]
    fits: Bool[Array, ""]
    arrivals: Float[Array, "..."] | None
    """The table of the mass that lands in each cell, unless all are active."""


class Eigenpair(NamedTuple):
    fine: Solved
    check: Solved
    escape_rate: Float[Array, ""]
    error: Float[Array, ""]
    status: Int[Array, ""]
    distance: Float[Array, ""]
    """The d between the two orders."""
    smooth: Bool[Array, ""]
    """Whether they agree better once `smoothed`."""
    excess: Float[Array, " 3"]
    """The change between the orders over what is allowed: in γ, in the density, and in its moments and shares."""

    @property
    def rare(self) -> Array:
        """Whether γ depends on the far tails of ρ."""
        return (self.escape_rate > 0) & needs_power_steps(self.escape_rate)

    def parts(self, check: bool) -> Parts:
        return self.check.parts if check else self.fine.parts


def marks(points: Float[Array, "n d"]) -> Float[Array, "n marks"]:
    """Smooth functions whose averages two densities must share."""
    return jnp.concatenate([points, points**2, jnp.sin(2 * np.pi * points)], 1)


def cores_of(grid: MapGrid, operator: OnGrid) -> Parts:
    if grid._wells is None:
        return jnp.ones((1, len(operator.volumes)))
    return grid._wells.cores(jax.lax.stop_gradient(operator.points))


def _start(operator: OnGrid, check: bool) -> Array:
    """The check starts unevenly, so that any attractors which exchange no mass get other shares of it."""
    if not check:
        return operator.volumes
    heights = operator.points @ 0.618 ** np.arange(operator.points.shape[1])
    waves = np.array([2.3, 7.1, 29.0, 113.0])
    return operator.volumes * jnp.exp(jnp.sin((heights[:, None] + 1) * waves).sum(1))


def _settle(grid: MapGrid, operator: OnGrid, start: Array, closed: bool) -> tuple[Parts, Array, Array, Array]:
    """The parts, the steps taken, whether they sufficed, and the error that they left in γ."""
    tol = jnp.minimum(grid._tol, _STRICT)
    cores = cores_of(grid, operator)
    if grid._wells is None:
        search = arnoldi(
            operator, begin_search(start), _RESIDUAL * tol, _LEAST_RESIDUAL * tol, grid._most_steps
        )
        parts = search.vector[None] / search.vector.sum()
        steps, settled = search.applied, search.excess <= 1
        if closed or grid._layout.split:
            return parts, steps, settled, jnp.zeros(())
        needed = needs_power_steps(escape_rate(operator, parts[0])) & settled
        parts = jnp.where(needed, without_rounding(operator, parts), parts)
    else:
        # What starts outside the cores finds any well that has none.
        parts = cores * start / (cores @ start)[:, None] + start / start.sum()
        parts = parts / parts.sum(1, keepdims=True)
        steps, settled, needed = 0, True, True
    state = power_steps(operator, begin_steps(parts), cores, _DRIFT * tol, needed * grid._most_steps)
    steady = state.drift <= _DRIFT * tol
    left = jnp.where(needed & ~steady, state.unsteady, 0.0)
    return state.parts, steps + state.steps, settled & (steady | (grid._wells is None)), left


def _read(grid: MapGrid, operator: OnGrid, parts: Parts, check: bool) -> Eigenstate:
    shares = shares_of(hopping_rates(operator, parts, cores_of(grid, operator)))

    def density(part: Array) -> Array:
        landed = operator.landed(part)
        return at_gauss_nodes(landed / operator.sources.from_cells(landed).sum(), rules_of(grid, check))

    return Eigenstate(escape_rate(operator, shares @ parts), each(density, parts), shares)


def _resolution(operator: OnGrid, masses: Array) -> Float[Array, " d"]:
    """A feature is no narrower than the noise, nor than its cell can show."""
    points = operator.sources.points[: operator.sources.cells]
    widths = jnp.maximum(operator.sigmas[: len(points)], (points[:, -1] - points[:, 0]) / _FEATURES)
    weights = jnp.abs(masses).sum(1)
    return (weights @ widths**-2 / weights.sum()) ** -0.5


def _solve(grid: MapGrid, operator: OnGrid, closed: bool) -> Solved:
    check = is_check(grid, operator.sources)
    parts, steps, settled, unsettled = _settle(grid, operator, _start(operator, check), closed)
    state = _read(grid, operator, parts, check)
    rates = hopping_rates(operator, parts, cores_of(grid, operator))
    shares = state.shares
    masses = shares @ parts
    kept = operator.stays @ masses

    arrivals, missing = arrivals_from(grid, operator, jnp.abs(parts).sum(0))
    unseen = MARGIN * missing + neglected(grid)
    errors = share_errors(rates, unseen)
    fluxes = [kept]
    if not closed:
        fluxes.append(shares @ rates.leaks)
    if len(parts) > 1:
        fluxes.append((rates.losses * (shares + jnp.sqrt(grid._floor))).min())

    values = marks(operator.points)
    means = masses @ values
    return Solved(
        state=state,
        parts=parts,
        share_errors=errors,
        rarest=jnp.stack(fluxes).min(),
        missing=missing,
        flaw=unseen / kept + unsettled + errors @ rates.leaks,
        moments=jnp.stack([means, jnp.sqrt(jnp.abs(masses @ (values - means) ** 2))]),
        resolution=_resolution(operator, state.masses),
        steps=steps,
        settled=jnp.asarray(settled),
        fits=operator.fits,
        arrivals=arrivals,
    )


# The split form's scatter is several times slower without the compiler's own settings, and a thin axis is often a
# slow one, which takes many steps. Blocks gain little from those settings.
_solve_thin = kernel(_solve, static_argnames="closed", hot=True)
_solve_split = kernel(_solve, static_argnames="closed", hot=LARGE)
_solve_blocks = kernel(_solve, static_argnames="closed")


@kernel(brief=True)
def _compare(grid: MapGrid, region: Region, fine: Solved, check: Solved) -> Eigenpair:
    tol = grid._tol
    floor = grid._floor
    rate = jnp.maximum(fine.state.escape_rate, 0)
    change = MARGIN * jnp.abs(fine.state.escape_rate - check.state.escape_rate)
    error = change + fine.flaw + _CHANCE_AGREEMENT * tol * rate + floor

    negligible = 0.0
    bounded = False
    # Only here does γ depend on the check, which is otherwise not compiled unless the error or the status is used.
    if any(grid._layout.thin):
        negligible = tol * jnp.where(fine.steps > _SLOW_STEPS, *_NEGLIGIBLE[::-1])
        bound = jnp.abs(fine.state.escape_rate) + error
        bounded = (bound < negligible) & (error > tol * rate)
        rate = jnp.where(bounded, 0.0, rate)
        error = jnp.where(bounded, bound, error)

    masses = fine.state.masses, check.state.masses
    raw = distances(grid, region, *masses)
    smooth = distances(grid, region, *(smoothed(grid, region, each) for each in masses))
    distance, in_l1 = jnp.where(smooth[0] < raw[0], smooth, raw)
    moved = MARGIN * jnp.abs(fine.moments[0] - check.moments[0]) / (tol * fine.moments[1])
    allowed_shares = jnp.maximum(tol, _STRICT) * fine.state.shares + jnp.sqrt(floor)
    shared = jnp.abs(fine.state.shares - check.state.shares) / allowed_shares
    excess = jnp.stack(
        [
            change / (tol * rate + floor + jnp.maximum(negligible - rate, 0)),
            (in_l1 / _NEAR_IF_THIN) ** 2 if any(grid._layout.thin) else distance / (tol / 10),
            jnp.maximum(moved.max(), shared.max()),
        ]
    )

    fits = fine.fits & check.fits
    evidence = Evidence(
        escape_rate=rate,
        error=jnp.where(fits, error, jnp.inf),
        resolved=(excess[1:] <= 1).all() & (fine.missing <= tol / 100),
        nil=region.closed | bounded | (error <= 3 * floor),
        mixes=~fits | (fine.settled & check.settled & (fine.share_errors <= allowed_shares).all()),
    )
    return Eigenpair(
        fine=fine,
        check=check,
        escape_rate=jnp.where(rate > floor, rate, 0.0),
        error=jnp.where(region.closed & fits, 0.0, evidence.error),
        status=judge(evidence, tol, Status.TOO_COARSE),
        distance=jnp.where(fits, distance, jnp.inf),
        smooth=smooth[0] < raw[0],
        excess=excess,
    )


def solved_pair(grid: MapGrid, problem: Problem) -> Eigenpair:
    """With no derivatives."""
    solve = _solve_blocks
    if grid._layout.split:
        solve = _solve_thin if any(grid._layout.thin) else _solve_split

    def at_order(check: bool) -> Solved:
        return solve(grid, frozen_operator(grid, problem, check), closed=problem.region.closed)

    return _compare(grid, problem.region, *at_both_orders(at_order, problem))


def moving_parts(grid: MapGrid, operator: OnGrid, parts: Parts, rare: Array | bool) -> Parts:
    """The settled `parts`, with derivatives if the operator has any.

    Those keep the precision of the tails if there are wells, or if a `rare` escape matters.
    """
    if not operator.landing.differentiable:
        return parts
    relative = (rare | (grid._wells is not None)) & (not grid._layout.split)
    return implicit(operator, operator.frozen(), parts, cores_of(grid, operator), relative=relative)


@kernel(static_argnames="check")
def _implicitly(grid: MapGrid, problem: Problem, parts: Parts, rare: Array, check: bool) -> Eigenstate:
    operator = moving_operator(grid, problem, check)
    return _read(grid, operator, moving_parts(grid, operator, parts, rare), check)


def _unless_nil(state: Eigenstate, pair: Eigenpair) -> Eigenstate:
    """A γ that is too small to resolve is zero."""
    return state._replace(
        escape_rate=module_of(state, pair).where(pair.escape_rate > 0, state.escape_rate, 0.0)
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives(check: bool, problem: Problem, grid: MapGrid, pair: Eigenpair) -> Eigenstate:
    """The state of a `held_pair`, or that of its `check`."""
    return _unless_nil(pair.check.state if check else pair.fine.state, pair)


@with_derivatives.defjvp
def _with_derivatives_jvp(check: bool, primals: Any, tangents: Any) -> Any:
    problem, grid, pair = primals

    def read(problem: Problem) -> Eigenstate:
        return _unless_nil(_implicitly(grid, problem, pair.parts(check), pair.rare, check=check), pair)

    return with_derivatives(check, *primals), jax.jvp(read, (problem,), (tangents[0],))[1]


def held_pair(grid: MapGrid, problem: Problem) -> Eigenpair:
    """`solved_pair` under any transformation. The problem's functions must close over no traced value."""
    return held(in_turn(solved_pair, bytes_for(grid, [problem])), grid, problem)
