"""Which cells are to blame for the difference between the two orders, and along which axes.

This is the method of dual weights (Becker and Rannacher, Acta Numerica 10, 2001). The importance z of a point is what
a unit of mass there adds, over all later steps, to the quantities that are in error. A cell errs by its mass times the
part of z that its polynomials cannot follow, or at most by the part of ρz that its nodes cannot integrate.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from ..._numerics.compiling import kernel
from ..._numerics.grids import whole_cells
from ...systems.problem import Problem
from ...systems.region import Region
from ..cells import cell_boxes
from .density import at_order_of, order_of, smoothed
from .eigenpair import Eigenpair, marks
from .grid import SMALL, MapGrid
from .operator import OnGrid, frozen_operator, rules_of
from .rules import Rule, along_axis, nodes_in, rule
from .sources import fitted_to

_MOST_STEPS = 300


def _errors(grid: MapGrid, region: Region, pair: Eigenpair, operator: OnGrid) -> Float[Array, " n"]:
    """The gradient in the masses of the logarithm of the excesses' root mean square."""
    fine, check = pair.fine, pair.check
    weights = pair.excess**2 / (pair.excess**2).sum()
    change = fine.state.escape_rate - check.state.escape_rate
    by_rate = operator._leaves / jnp.where(change != 0, change, np.inf)

    def density(masses: Array) -> Array:
        return jnp.where(pair.smooth, smoothed(grid, region, masses), masses)

    gaps = at_order_of(grid, density(fine.state.masses), check.state.masses) - density(check.state.masses)
    volumes = whole_cells(cell_boxes(grid), order_of(grid, gaps)).volumes
    by_density = _at_sources(grid, operator, gaps / volumes / (gaps**2 / volumes).sum())

    moves = (fine.moments[0] - check.moments[0]) / fine.moments[1]
    by_moments = marks(operator.points) @ (moves / fine.moments[1]) / (moves @ moves)
    return weights @ jnp.nan_to_num(jnp.stack([by_rate, by_density, by_moments]))


def _at_sources(grid: MapGrid, operator: OnGrid, values: Float[Array, "cells nodes"]) -> Float[Array, " n"]:
    """A polynomial on each cell, from its values at Gauss's nodes."""
    rules = rules_of(grid, check=True)
    for axis, each in enumerate(rules):
        values = along_axis(each.to_gauss.T, values, axis)
    masses = operator.sources.from_cells(values * nodes_in(cell_boxes(grid), rules).volumes).ravel()
    return masses / jnp.where(operator.volumes > 0, operator.volumes, 1.0)


def _importance(operator: OnGrid, masses: Array, errors: Array, steps: Array) -> Float[Array, " n"]:
    kept = operator.stays @ masses

    def add(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, term = state
        return total + term, operator.step_back(term) / kept

    return jax.lax.fori_loop(0, steps, add, (jnp.zeros_like(errors), errors - errors @ masses))[0]


def _tails(values: Float[Array, "n nodes"], rules: list[Rule]) -> Float[Array, "n d"]:
    """The mean size of the last two Legendre coefficients along each axis."""
    sizes = []
    for axis, each in enumerate(rules):
        to_series = np.linalg.inv(legendre.legvander(each.nodes, len(each.nodes) - 1))
        sizes.append(jnp.abs(along_axis(to_series[-2:].T, values, axis)).mean(1))
    return jnp.stack(sizes, 1)


@kernel(brief=SMALL)
def _indicators(grid: MapGrid, region: Region, operator: OnGrid, pair: Eigenpair) -> Float[Array, "cells d"]:
    """From the operator of the check."""
    sources, rules = operator.sources, rules_of(grid, check=True)
    masses = pair.check.state.shares @ pair.check.parts
    errors = _errors(grid, region, pair, operator)
    z = _importance(operator, masses, errors, jnp.minimum(pair.check.steps, _MOST_STEPS))

    z = z.reshape(sources.volumes.shape)
    masses = jnp.abs(masses).reshape(z.shape)
    totals = masses.sum(1, keepdims=True)
    # Mass is conserved exactly, so a constant importance does no harm.
    z = z - (masses * z).sum(1, keepdims=True) / jnp.where(totals > 0, totals, 1.0)
    densities = masses * sources.volumes.sum(1, keepdims=True) / jnp.where(masses > 0, sources.volumes, 1.0)

    def of(which: slice, rules: list[Rule]) -> Array:
        return jnp.minimum(totals[which] * _tails(z[which], rules), _tails((densities * z)[which], rules))

    whole = of(slice(sources.cells), rules)
    if not len(sources.parents):
        return whole
    on_pieces = [rule(len(each.nodes), thin=False) for each in rules]
    return whole.at[sources.parents].add(of(slice(sources.cells, None), on_pieces))


def error_indicators(grid: MapGrid, problem: Problem, pair: Eigenpair) -> Float[np.ndarray, "cells d"]:
    """If they fail, every cell is blamed alike."""
    grid = fitted_to(grid, problem)
    indicators = np.asarray(
        _indicators(grid, problem.region, frozen_operator(grid, problem, check=True), pair)
    )
    usable = np.isfinite(indicators).all() and indicators.any()
    return indicators if usable else np.ones_like(indicators)
