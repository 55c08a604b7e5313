"""Two places where no polynomial follows ρ, each mended by a factor between a cell and its face. It is pure.

- Where D vanishes linearly at a face of the domain, ρ goes as x^(α−1), with α = v / D′. For a small α nearly all the
  mass lies closer to the face than any cell can be narrow. So the last cell, of width h, gets no drift and a constant
  D. Beside a wall it then holds h ρ(h) / α, as the pole does, and beside a way out it loses (1 − α) D(h) ρ(h) / h.
- In Stratonovich's sense a jump of D induces a drift, which no derivative shows. It multiplies D ρ by the root of the
  jump's ratio.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.grids import unit_rule
from .element import element
from .mesh import EXIT, WALL, FlowMesh
from .standards import STANDARDS

# A smaller α counts as none. D is linear if it has vanished, and is halved halfway, to within the second number.
_LEAST_EXPONENT, _LINEAR = 1e-9, 1e-2


@cache
def _lines(order: int, dim: int, axis: int) -> Int[np.ndarray, "order+2 lines"]:
    """The points along an axis: on the lower face, the nodes, and on the upper face."""
    nodes = np.moveaxis(np.arange(order**dim).reshape([order] * dim), axis, 0).reshape(order, -1)
    lower, upper = order**dim + np.arange(2 * nodes.size * dim // order).reshape(dim, 2, -1)[axis]
    return np.vstack([lower, nodes, upper])


def _lumped(
    mesh: FlowMesh, order: int, axis: int, side: int, power: float, drift: Array, row: Array
) -> tuple[Float[Array, "n order+2 lines"], Float[Array, "n order+2 lines d"], Float[Array, "n lines"]]:
    """For one face of the domain: the drift along its axis, that row of D, and the leap at each cell's far face."""
    outer, inner = (-1, 0) if side else (0, -1)
    width = mesh.widths[:, axis, None]
    link = mesh.links[:, 2 * axis + side, None]
    depths = np.abs(element(order, mesh.dim).points[_lines(order, mesh.dim, axis)[:, 0], axis] - side)
    spread = row[:, inner, :, axis]
    linear = (jnp.abs(row[..., axis] - depths[:, None] * spread[:, None]) < _LINEAR * spread[:, None]).all(1)
    exponent = (1 - 2 * side) * drift[:, outer] * width / jnp.where(linear, spread, 1.0)

    last = linear & (width < 3 * STANDARDS[mesh.dim].pole_width)
    at_wall = last & (link == WALL) & (exponent > _LEAST_EXPONENT)
    at_exit = last & (link == EXIT - 2 * axis - side)
    # Beside a wall D shrinks by α, and ρ grows as much. A larger D would add to the rounding of the fluxes.
    scale = jnp.where(at_wall, exponent, 1.0)
    leap = (power - 1) * jnp.log(scale) + jnp.log(
        jnp.where(at_exit, jnp.maximum(1 - exponent, _LEAST_EXPONENT), 1.0)
    )
    own = (scale * spread)[:, None, :, None]
    correlations = row * jnp.minimum(scale, 1)[:, None, :, None]
    changed = (at_wall | at_exit)[:, None]
    row = jnp.where(changed[..., None], jnp.where(np.arange(mesh.dim) == axis, own, correlations), row)
    return jnp.where(changed, 0.0, drift), row, leap


def with_poles_lumped(
    mesh: FlowMesh,
    order: int,
    power: float,
    drifts: Float[Array, "n all d"],
    spreads: Float[Array, "n all d d"],
) -> tuple[Array, Array, Float[Array, "n 2d lines"]]:
    """The same coefficients but in those last cells, and their leaps. `power` is as in `Coefficients`."""
    leaps = []
    for axis in range(mesh.dim):
        lines = _lines(order, mesh.dim, axis)
        drift, row, at_upper = _lumped(
            mesh, order, axis, 0, power, drifts[:, lines, axis], spreads[:, lines, axis]
        )
        drift, row, at_lower = _lumped(mesh, order, axis, 1, power, drift, row)
        drifts = drifts.at[:, lines, axis].set(drift)
        spreads = spreads.at[:, lines, axis].set(row).swapaxes(2, 3).at[:, lines, axis].set(row)
        leaps += [at_lower, at_upper]
    return drifts, spreads, jnp.stack(leaps, 1)


def induced_leaps(
    mesh: FlowMesh, order: int, variances: Float[Array, "n all d"], slopes: Float[Array, "n all d"]
) -> Float[Array, "n 2d lines"]:
    """For the change of each variance across a cell that its `slopes` do not account for.

    It is shared between the cell's two faces. The check gives it all to one, so that the error of its place shows.
    """
    lower_share = 0.5 if order == STANDARDS[mesh.dim].orders[0] else 0.0
    leaps = []
    for axis in range(mesh.dim):
        lines = _lines(order, mesh.dim, axis)
        lower, upper = variances[:, lines[0], axis], variances[:, lines[-1], axis]
        smooth = mesh.widths[:, axis, None] * (unit_rule(order, 1)[1] @ slopes[:, lines[1:-1], axis])
        both = (lower > 0) & (upper > 0)
        share = jnp.where(both, (upper - lower - smooth) / jnp.where(both, upper + lower, 1.0), 0.0)
        # The log of the jump's ratio is twice this.
        half_log = jnp.arctanh(jnp.clip(share, -1 + 1e-12, 1 - 1e-12))
        leaps += [lower_share * half_log, (lower_share - 1) * half_log]
    return jnp.stack(leaps, 1)
