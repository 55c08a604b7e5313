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


def with_poles_lumped(
    mesh: FlowMesh, order: int, drifts: Float[Array, "n all d"], spreads: Float[Array, "n all d d"]
) -> tuple[Array, Array, Float[Array, "n 2d lines"]]:
    """The same coefficients but in those last cells, and the log of ρ within each face over that on it."""
    dim = mesh.dim
    leaps = []
    for axis in range(dim):
        lines = _lines(order, dim, axis)
        width = mesh.widths[:, axis, None]
        places = element(order, dim).points[lines[:, 0], axis]
        drift = drifts[:, lines, axis]
        row = spreads[:, lines, axis]
        leap = []
        for side, (outer, inner) in enumerate([(0, -1), (-1, 0)]):
            depths = np.abs(places - side)[:, None]
            spread = row[:, inner, :, axis]
            linear = (jnp.abs(row[..., axis] - depths * spread[:, None]) < _LINEAR * spread[:, None]).all(1)
            exponent = (1 - 2 * side) * drift[:, outer] * width / jnp.where(linear, spread, 1.0)
            link = mesh.links[:, 2 * axis + side, None]
            is_face = (link == EXIT - 2 * axis - side) | ((link == WALL) & (exponent > _LEAST_EXPONENT))
            lumped = is_face & linear & (width < 3 * STANDARDS[dim].pole_width)
            log_ratio = jnp.log(jnp.maximum(jnp.where(link == WALL, exponent, 1 - exponent), _LEAST_EXPONENT))
            leap.insert(0, jnp.where(lumped, jnp.where(link == WALL, -log_ratio, log_ratio), 0.0))

            # A correlation shrinks, so that its product with ρ stays continuous.
            shrunk = row * jnp.exp(-jnp.maximum(leap[0], 0))[:, None, :, None]
            row = jnp.where(
                lumped[:, None, :, None], jnp.where(np.arange(dim) == axis, row[:, inner, None], shrunk), row
            )
            drift = jnp.where(lumped[:, None], 0.0, drift)
        drifts = drifts.at[:, lines, axis].set(drift)
        spreads = spreads.at[:, lines, axis].set(row).swapaxes(2, 3).at[:, lines, axis].set(row)
        leaps += leap
    return drifts, spreads, jnp.stack(leaps, 1)


def induced_leaps(
    mesh: FlowMesh, order: int, variances: Float[Array, "n all d"], slopes: Float[Array, "n all d"]
) -> Float[Array, "n 2d lines"]:
    """For the change of each variance across a cell that its `slopes` do not account for. Each face takes half."""
    leaps = []
    for axis in range(mesh.dim):
        lines = _lines(order, mesh.dim, axis)
        lower, upper = variances[:, lines[0], axis], variances[:, lines[-1], axis]
        smooth = mesh.widths[:, axis, None] * (unit_rule(order, 1)[1] @ slopes[:, lines[1:-1], axis])
        both = (lower > 0) & (upper > 0)
        share = jnp.where(both, (upper - lower - smooth) / jnp.where(both, upper + lower, 1.0), 0.0)
        # The log of the jump's ratio is twice this.
        half_log = jnp.arctanh(jnp.clip(share, -1 + 1e-12, 1 - 1e-12))
        leaps += [half_log / 2, -half_log / 2]
    return jnp.stack(leaps, 1)
