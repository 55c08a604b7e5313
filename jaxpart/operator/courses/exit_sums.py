"""The mean time to leave and the chance of each exit, on any operator. It is pure.

Each solves u = g + L†u, which is nearly singular if escape is rare. So mass is taken away as it reaches the core of a
well, and put back as that well's part p of ρ. This makes A = 1 − L† + Σ core pᵀ, which mixing keeps far from singular,
and u = A⁻¹(g + Σ core p·u). The few numbers p·u obey a small chain, which is solved without subtracting. So a time of
1e20 keeps its digits. That holds for any p, so p needs no derivative.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.compiling import kernel
from ..._numerics.krylov import SOLVED, gmres
from ..flows.standards import MARGIN
from ..leading import Parts, faint_mass, hopping_rates
from ..transfer import TransferOperator

PROBES = 256
"""The error is taken at so many points."""

SHORT = 1e-2
"""A time counts in proportion down to this share of the typical one."""

Product = Callable[[TransferOperator, Array], Array]


def small_chain(hops: Array, losses: Array, gains: Array) -> Array:
    """The U with U = gains + hops U, where each row of `hops` falls short of 1 by its loss. No diagonal is read."""
    size = len(losses)
    table = jnp.concatenate([hops, losses[:, None], gains], 1)
    for p in range(size):
        row = table[p] * (np.arange(table.shape[1]) > p)
        row = row / (row[: size + 1].sum() + 1e-300)
        table = jnp.where(np.arange(size)[:, None] == p, row, table + table[:, p, None] * row)
    return table[:, size + 1 :]


def _units(operator: TransferOperator, parts: Parts, cores: Parts) -> Parts:
    """About the mass that each well sends to each node. Solving in these units keeps the precision of the tails."""
    hopping = hopping_rates(operator, parts, cores).fluxes.sum(0)
    in_wells = (jnp.abs(parts) + cores / cores.sum(1, keepdims=True)).sum(0)
    return jnp.abs(parts) + jnp.outer(hopping, in_wells) + faint_mass(operator, parts)


def exit_sums(
    operator: TransferOperator,
    frozen: TransferOperator,
    gains: Float[Array, "1+exits n"],
    parts: Parts,
    cores: Parts,
    tol: float = SOLVED,
) -> Float[Array, "1+exits n"]:
    """The time and the chances from each node, where `gains` are those of one step.

    `frozen` is the same operator with no derivatives. Unless it is the `operator` itself, the sums have derivatives.
    """
    cores = cores * (frozen.volumes > 0)

    def solved(matrix: Product, transpose: Product, right: Array) -> Array:
        if operator is frozen:
            return gmres(partial(matrix, frozen), right, tol=tol)
        return jax.lax.custom_linear_solve(
            partial(matrix, operator),
            right,
            lambda _, b: gmres(partial(matrix, frozen), b, tol=tol),
            lambda _, b: gmres(partial(transpose, frozen), b, tol=tol),
        )

    def back(operator: TransferOperator, values: Array) -> Array:
        return values - operator.step_back(values) + (parts @ values) @ cores

    def forward(operator: TransferOperator, masses: Array) -> Array:
        return masses - operator.step(masses) + (cores @ masses) @ parts

    def visits_from(well: tuple[Array, Array]) -> Array:
        part, unit = well
        return unit * solved(
            lambda operator, x: forward(operator, unit * x) / unit,
            lambda operator, x: unit * back(operator, x / unit),
            part / unit,
        )

    visits = jax.lax.map(visits_from, (parts, _units(frozen, parts, cores)))
    from_wells = small_chain(visits @ cores.T, visits @ operator._leaves, visits @ gains.T)
    return jax.lax.map(partial(solved, back, forward), gains + from_wells.T @ cores)


@kernel(static_argnames="dim", brief=True)
def usual_error(fine: Float[Array, "1+exits m"], check: Float[Array, "1+exits m"], dim: int) -> Array:
    """Among some points: of the time in proportion, or of the chances."""
    gaps = jnp.abs(fine - check)
    times = jnp.abs(fine[0])
    endless = jnp.isinf(fine[0]) & jnp.isinf(check[0])
    relative = jnp.where(endless, 0.0, gaps[0] / (times + SHORT * jnp.median(times)))
    # In space no grid resolves the edges between two exits.
    usual = jnp.mean if dim < 3 else jnp.median
    return MARGIN * jnp.maximum(usual(relative), usual(gaps[1:].sum(0)))
