"""The mean time to leave and the chance of each exit, on a grid. All of it is pure.

Each solves u = g + L†u, which is nearly singular if escape is rare. So mass is taken away as it reaches the core of a
well, and put back as that well's part p of ρ. This makes A = 1 − L† + Σ core pᵀ, which mixing keeps far from singular,
and u = A⁻¹(g + Σ core p·u). The few numbers p·u obey a small chain, which is solved without subtracting. So a time of
1e20 keeps its digits. That holds for any p, so p needs no derivative.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.budget import Budget
from ..._numerics.compiling import kernel
from ..._numerics.krylov import gmres
from ...systems.problem import Problem
from ..courses.leaving import PROBES, usual_error
from ..courses.passage import small_chain
from ..leading import Parts, faint_mass, hopping_rates
from .eigenpair import Eigenpair, cores_of, held_pair
from .grid import SMALL, Grid, neglected
from .operator import OnGrid, at_both_orders, operator_at
from .refinement import Task, Trial, refine_evenly
from .sources import fitted_to
from .starts import extended

# The linear solves leave this relative error.
_SOLVED = 1e-7
# A finer grid may find a time as long as this power of the present one.
_LONGER = 1.15

Matrix = Callable[[OnGrid, Array], Array]


def _solved(operator: OnGrid, matrix: Matrix, transpose: Matrix, right: Array) -> Array:
    """The x with `matrix(operator, x)` = `right`. It has derivatives if the operator has."""
    frozen = operator.frozen()
    if not operator.landing.differentiable:
        return gmres(partial(matrix, frozen), right)
    return jax.lax.custom_linear_solve(
        partial(matrix, operator),
        right,
        lambda _, b: gmres(partial(matrix, frozen), b),
        lambda _, b: gmres(partial(transpose, frozen), b),
    )


def _units(operator: OnGrid, parts: Parts, cores: Parts) -> Parts:
    """About the mass that each well sends to each node. Solving in these units keeps the precision of the tails."""
    hopping = hopping_rates(operator, parts, cores).fluxes.sum(0)
    in_wells = (jnp.abs(parts) + cores / cores.sum(1, keepdims=True)).sum(0)
    return jnp.abs(parts) + jnp.outer(hopping, in_wells) + faint_mass(operator, parts)


def _sums(operator: OnGrid, parts: Parts, cores: Parts) -> Float[Array, "1+exits n"]:
    """The time and the chances from each node."""
    frozen = operator.frozen()
    real = frozen.volumes > 0
    cores = cores * real
    gains = jnp.concatenate([real[None], operator.leaks.T])

    def back(operator: OnGrid, values: Array) -> Array:
        return values - operator.step_back(values) + (parts @ values) @ cores

    def forward(operator: OnGrid, masses: Array) -> Array:
        return masses - operator.step(masses) + (cores @ masses) @ parts

    def visits_from(well: tuple[Array, Array]) -> Array:
        part, unit = well
        return unit * _solved(
            operator,
            lambda operator, x: forward(operator, unit * x) / unit,
            lambda operator, x: unit * back(operator, x / unit),
            part / unit,
        )

    visits = jax.lax.map(visits_from, (parts, _units(frozen, parts, cores)))
    from_wells = small_chain(visits @ cores.T, visits @ operator._leaves, visits @ gains.T)
    rights = gains + from_wells.T @ cores
    return jax.lax.map(partial(_solved, operator, back, forward), rights)


class GridLeaving(NamedTuple):
    grid: Grid
    problem: Problem
    sums: list[Float[Array, "1+exits cells nodes"]]
    """At each order, as weights for the masses at the nodes of the cells."""
    drift: Array
    """The relative error that the two orders share. It is infinite if the grid had no room."""

    def at(self, u: Float[Array, "m d"], finer: bool = True) -> Float[Array, "1+exits m"]:
        return extended(self.grid, self.problem, self.sums[not finer], u, check=not finer)

    def error(self) -> Array:
        held = jax.lax.stop_gradient(self)
        probes = np.random.default_rng(0).uniform(size=(PROBES, self.grid.dim))
        fine, check = at_both_orders(lambda check: held.at(probes, finer=not check), held.problem)
        return _usual_error(fine, check, dim=self.grid.dim) + held.drift


_usual_error = kernel(usual_error, brief=True, static_argnames="dim")


@kernel(brief=SMALL)
def _at_cells(grid: Grid, operator: OnGrid, parts: Parts) -> tuple[Array, Array]:
    """The sums at the cells, and the relative error from what the grid neglects."""
    sums = _sums(operator, parts, cores_of(grid, operator))
    longest = jax.lax.stop_gradient(jnp.abs(sums[0]).max())
    drift = jnp.where(operator.fits, (neglected(grid) + grid._floor) * longest, jnp.inf)
    return jax.vmap(operator.sources.to_cells)(sums.reshape(-1, *operator.sources.volumes.shape)), drift


def leave_grid(grid: Grid, problem: Problem, pair: Eigenpair | None = None) -> GridLeaving:
    """The problem's functions must close over no traced value."""
    fitted = fitted_to(grid, problem)
    pair = pair or held_pair(fitted, problem)

    def at_order(check: bool) -> tuple[Array, Array]:
        return _at_cells(fitted, operator_at(fitted, problem, check), pair.parts(check))

    (fine, drift), (check, other_drift) = at_both_orders(at_order, problem)
    return GridLeaving(grid, problem, [fine, check], _SOLVED + jnp.maximum(drift, other_drift))


def refined_exits(problem: Problem, tol: float, budget: Budget) -> tuple[GridLeaving, float]:
    """On a grid of their own, with the error."""

    def attempt(grid: Grid, pairs: list[Eigenpair]) -> Trial:
        [pair] = pairs
        leaving = leave_grid(grid, problem, pair)
        error = float(leaving.error())
        sums = np.asarray(leaving.sums[0])
        return Trial(
            outcome=(leaving, error),
            converged=error <= tol,
            excess=(error - float(leaving.drift)) / tol,
            fits=bool(pair.fine.fits & pair.check.fits),
            rarest=np.abs(sums[0]).max(initial=1) ** -_LONGER,
            steps=len(sums) * int(pair.fine.steps),
        )

    return refine_evenly(Task([problem], tol, attempt), budget)[1]
