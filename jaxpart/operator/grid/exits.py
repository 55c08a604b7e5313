"""The mean time to leave and the chance of each exit, on a map's grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.budget import Budget
from ..._numerics.compiling import kernel
from ...systems.problem import Problem
from ..cells import at_both_orders
from ..courses.exit_sums import PROBES, exit_sums, usual_error
from ..leading import Parts
from .eigenpair import Eigenpair, cores_of, held_pair
from .grid import SMALL, MapGrid, neglected
from .operator import OnGrid, operator_at
from .refinement import Task, Trial, refine_evenly
from .sources import fitted_to
from .starts import extended

# The linear solves leave this relative error.
_SOLVED = 1e-7
# A finer grid may find a time as long as this power of the present one.
_LONGER = 1.15


class GridLeaving(NamedTuple):
    grid: MapGrid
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
        return usual_error(fine, check, dim=self.grid.dim) + held.drift


@kernel(brief=SMALL)
def _at_cells(grid: MapGrid, operator: OnGrid, parts: Parts) -> tuple[Array, Array]:
    """The sums at the cells, and the relative error from what the grid neglects."""
    frozen = operator.frozen() if operator.landing.differentiable else operator
    gains = jnp.concatenate([frozen.volumes[None] > 0, operator.leaks.T])
    sums = exit_sums(operator, frozen, gains, parts, cores_of(grid, operator))
    longest = jax.lax.stop_gradient(jnp.abs(sums[0]).max())
    drift = jnp.where(operator.fits, (neglected(grid) + grid._floor) * longest, jnp.inf)
    return jax.vmap(operator.sources.to_cells)(sums.reshape(-1, *operator.sources.volumes.shape)), drift


def leave_grid(grid: MapGrid, problem: Problem, pair: Eigenpair | None = None) -> GridLeaving:
    """The problem's functions must close over no traced value."""
    fitted = fitted_to(grid, problem)
    pair = pair or held_pair(fitted, problem)

    def at_order(check: bool) -> tuple[Array, Array]:
        return _at_cells(fitted, operator_at(fitted, problem, check), pair.parts(check))

    (fine, drift), (check, other_drift) = at_both_orders(at_order, problem)
    return GridLeaving(grid, problem, [fine, check], _SOLVED + jnp.maximum(drift, other_drift))


def refined_exits(problem: Problem, tol: float, budget: Budget) -> tuple[GridLeaving, float]:
    """On a grid of their own, with the error."""

    def attempt(grid: MapGrid, pairs: list[Eigenpair]) -> Trial:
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
