"""A flow's stationary state at other parameters, on the grid of a plan. Pure, at fixed shapes.

The factors live on the host, behind callbacks. Derivatives come from the generator, which JAX has, and more solves.
"""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.batches import pad_rows
from ..._numerics.compiling import kernel
from ...systems.problem import Problem
from ...systems.region import Region
from ...systems.seals import seals
from ...systems.switches import drift_switches
from ...systems.system import region_of
from ..hopping import rates_of, shares_of
from ..leading import each, implicit
from ..stationary import Stationary
from ..status import Evidence, Status, judge
from ..transfer import TransferOperator
from .accuracy import STANDARDS, Comparison
from .generator import Generator, at_nodes, coefficients, make_generator, points_of
from .grid import EXIT, Grid, breaks_of, space_of
from .patchwork import make_patchwork
from .plan import FlowPlan
from .resolvent import Resolvent
from .settling import settle

# Differences of values need steadier parts than the values themselves.
_STEADY = 1e-11
# The last two resolvents are kept for the solves that follow, and earlier ones while their generators have so many
# numbers in all.
_KEPT_NUMBERS = 2**20
_recent: list[Resolvent] = []


def _resolvent(grid: Grid, generator: Generator, wait: Any) -> Resolvent:
    """On the host, without the padding."""
    grid = Grid(*map(np.asarray, grid)).trimmed()
    generator = Generator(*(np.array(field)[: grid.count] for field in generator))
    for known in list(_recent):
        if known.wait == wait and all(map(np.array_equal, known.generator, generator)):
            return known
    totals = np.cumsum([known.generator.fields.size for known in _recent])
    del _recent[max(int(np.searchsorted(totals, _KEPT_NUMBERS)), 1) :]
    _recent.insert(0, made := Resolvent(grid, generator, float(wait)))
    return made


def _on_host(function: Any, like: Any, *arguments: Any) -> Any:
    """A call that gives NaN where its arguments have any, or its matrix is singular."""

    def guarded(*arguments: Any) -> Any:
        arguments = jax.tree.map(np.asarray, arguments)
        try:
            if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(arguments)):
                with np.errstate(all="ignore"):
                    return function(*arguments)
        except (np.linalg.LinAlgError, RuntimeError):
            pass
        return jax.tree.map(lambda shape: np.full(shape.shape, np.nan), shapes)

    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), float), like)
    return jax.pure_callback(guarded, shapes, *jax.lax.stop_gradient(arguments), vmap_method="sequential")


def _solved(back: bool, grid: Grid, generator: Generator, wait: Any, rows: np.ndarray) -> np.ndarray:
    resolvent, nodes = _resolvent(grid, generator, wait), generator.volumes.shape[1]
    places, real = resolvent.generator.places, rows[: grid.count, :, None]
    owned = (places == np.arange(places.size).reshape(places.shape))[..., None]
    inner, outer = resolvent.solve(real[:, :nodes], owned * real[:, nodes:], back)
    return pad_rows(
        np.concatenate([inner, np.where(owned, outer, real[:, nodes:])], 1)[..., 0], len(rows), blank=True
    )


class _Waiting(TransferOperator):
    """The resolvent, with derivatives in the generator."""

    points: Any
    volumes: Float[Array, " all"]
    leaks: Float[Array, "all 1"]
    grid: Grid
    generator: Generator
    wait: Any

    def __init__(self, grid: Grid, generator: Generator, wait: Any):
        self.points, self.grid, self.generator, self.wait = None, grid, generator, wait
        self.volumes = (generator.volumes * (np.arange(len(grid.cells)) < grid.count)[:, None]).ravel()
        self.leaks = _back(grid, generator, wait, generator.outflow(1.0 * (generator.places <= EXIT)))[
            :, None
        ]

    @property
    def _signed(self) -> bool:
        return True

    def step(self, masses: Array) -> Array:
        nodes = self.generator.volumes.shape[1]
        z = _solve(self.grid, self.generator, self.wait, _as_rows(self.generator, masses / self.wait))
        return self.volumes * z[:, :nodes].ravel()

    def step_back(self, values: Array) -> Array:
        return _back(
            self.grid, self.generator, self.wait, _as_rows(self.generator, self.volumes * values / self.wait)
        )


def _as_rows(generator: Generator, vector: Array) -> Array:
    return jnp.pad(vector.reshape(generator.volumes.shape), ((0, 0), (0, generator.places.shape[1])))


def _solve(grid: Grid, generator: Generator, wait: Any, rows: Float[Array, "n all"]) -> Float[Array, "n all"]:
    """As `Resolvent.solve`. In the unknowns each node of a face stands once, and the other places are idle."""
    nodes, places = generator.volumes.shape[1], generator.places
    idle = jnp.pad(places != np.arange(places.size).reshape(places.shape), ((0, 0), (nodes, 0)))

    def spread(y: Array) -> Array:
        return jnp.concatenate(
            [y[:, :nodes], (places >= 0) * y[:, nodes:].ravel()[jnp.maximum(places, 0)]], 1
        )

    def gather(rows: Array) -> Array:
        return jax.linear_transpose(spread, rows)(rows)[0]

    def product(y: Array) -> Array:
        stored = _as_rows(generator, generator.volumes * y[:, :nodes] / wait)
        return gather(stored - generator.rows(spread(y))) + idle * y

    def solver(back: bool) -> Any:
        return lambda _, rows: _on_host(partial(_solved, back), rows, grid, generator, wait, rows)

    return spread(jax.lax.custom_linear_solve(product, gather(rows), solver(False), solver(True)))


def _back(grid: Grid, generator: Generator, wait: Any, rows: Array) -> Array:
    values = jax.linear_transpose(partial(_solve, grid, generator, wait), rows)(rows)[0]
    return values[:, : generator.volumes.shape[1]].ravel()


def _settled(closed: bool, plan: FlowPlan, generators: list[Generator], tol: float) -> Any:
    grid = plan.grid.trimmed()
    wells, faint = (
        (plan.labels[: grid.count], plan.lingering[: grid.count]),
        STANDARDS[grid.dim].least_hop * plan.pace,
    )
    both = [settle(_resolvent(plan.grid, each, plan.wait), *wells, _STEADY, faint) for each in generators]
    seen = Comparison(grid, both[0], both[1], float(plan.pace))
    parts = [
        pad_rows(one.parts.T, each.volumes.size, blank=True).T
        for one, each in zip(both, generators, strict=True)
    ]
    return parts, np.array([*seen.evidence(plan.wait, tol, closed)[:5], seen.residual], float)


def _moved(plan: FlowPlan, space: Region) -> tuple[Grid, Array]:
    """The grid, stretched so that it still ends on every hole; and whether it could be."""
    if not space.has_holes:
        return plan.grid, jnp.ones((), bool)
    order, breaks = jnp.argsort(plan.breaks, 0), breaks_of(space)
    old, new = (jnp.take_along_axis(each, order, 0).T for each in (plan.breaks, breaks))
    edges = jax.vmap(jnp.interp)(plan.grid.edges, old, new)
    holds = ((jnp.diff(new) > 1e-12) == (jnp.diff(old) > 1e-12)) & (jnp.diff(new) > -1e-12)
    return plan.grid._replace(edges=jnp.where(plan.grid.edges < 1, edges, 1.0)), holds.all()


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


def _moving_jumps(problem: Problem, grid: Grid) -> Array:
    """The grid does not follow a jump of v or Δ, so it would miss a part of the derivative."""
    flow, corners = problem.system, grid.boxes.reshape(-1, grid.dim)
    times = (1 - corners[:, :1]) * (0.0 if flow._period is None else flow.period)
    states = jnp.concatenate([problem.point(corners[:, -flow.dim :]), times], 1)
    levels = jax.vmap(lambda z: drift_switches(flow, z, problem.noise))(states)
    return _no_slope(levels, (levels > 0).any(0) & (levels < 0).any(0)) if levels.size else jnp.zeros(())


@kernel(static_argnames="finer")
def rebuild_flow(plan: FlowPlan, problem: Problem, tol: float, finer: bool = True) -> Stationary:
    """γ and ρ are of the higher order, or if not `finer`, of the lower."""
    flow, noise = problem
    space = space_of(problem, plan.walls)
    grid, fits = _moved(plan, space)
    walls = region_of(flow).reflecting | (seals(flow, noise) if noise.function else False)
    fits &= (walls == space.reflecting[:, -flow.dim :]).all()
    orders = STANDARDS[grid.dim].orders
    values = [coefficients(problem, points_of(grid, order).reshape(-1, grid.dim)) for order in orders]
    generators = [make_generator(grid, order, *each) for order, each in zip(orders, values, strict=True)]
    like = [jnp.zeros((plan.wells, each.volumes.size)) for each in generators], jnp.zeros(6)
    plan = dataclasses.replace(plan, grid=grid, breaks=breaks_of(space))
    both, (rate, error, resolved, nil, mixes, residual) = _on_host(
        partial(_settled, space.closed), like, plan, generators, tol
    )

    order, generator, parts = orders[not finer], generators[not finer], both[not finer]
    operator = _Waiting(grid, generator, plan.wait)
    cores = jnp.repeat(1.0 * (plan.labels == np.arange(plan.wells)[:, None]), order**grid.dim, 1)
    parts = implicit(operator, operator, parts, cores)
    images = each(operator.step, parts)
    shares = shares_of(rates_of(images, parts @ operator._leaves, cores))
    masses = shares @ parts * (1 + _moving_jumps(problem, grid))
    rate = jnp.where(rate == 0, 0.0, masses @ operator._leaves / (shares @ images.sum(1)) / plan.wait)
    evidence = Evidence(jax.lax.stop_gradient(rate), error, (resolved > 0) & fits, nil > 0, ~(mixes <= 0))
    density = make_patchwork(
        grid, order, masses, at_nodes(grid, order, *values[not finer]), flow._period is not None
    )
    plan = dataclasses.replace(jax.lax.stop_gradient(plan), distance=residual)
    return Stationary(rate, error, judge(evidence, tol, Status.TOO_FAR), residual, plan, density)
