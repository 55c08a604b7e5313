"""The one program that solves a chunk of a band's points on their shared panels."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.batches import scan_chunks
from .._numerics.compiling import kernel
from ..fit.nodes.plan import Padded, Shapes, mean_variances
from ..fit.nodes.rebuilding import Effort, both_nodes, both_pairs, moving_pair
from ..operator.nodes.accuracy import gap
from ..operator.nodes.chain import Nodes, make_chain
from ..operator.nodes.eigenpair import Eigenpair, evolved
from ..operator.nodes.wells import EVOLVED_STEPS
from ..systems.problem import Problem
from .slopes import slopes_of


class Solved(NamedTuple):
    coarse: Eigenpair
    fine: Eigenpair
    nodes: Nodes
    """Of the finer mesh."""
    variances: Float[Array, " d"]
    distance: Array
    """The d between the two meshes."""
    evolved: tuple[Array, Array] | None
    """On a line, a second density in which to seek wells."""
    slopes: Array | None


def _point(
    problem: Problem, plan: Padded, effort: Effort, shapes: Shapes, gradient: bool, vmapped: bool
) -> Solved:
    nodes, fits = both_nodes(problem, plan.panels, shapes=shapes)
    if vmapped:
        # Loops that end together need no masks.
        nodes = nodes._replace(used=jax.lax.pmax(nodes.used, "points"))
    diagonal = problem.noise.diagonal
    coarse, fine, _ = both_pairs(plan, (nodes, fits), effort, shapes=shapes, diagonal=diagonal)
    few, many = (jax.tree.map(lambda x, i=i: x[i], nodes) for i in (0, 1))
    later, slopes = None, None
    if problem.dim == 1:
        lattice, kick, _ = fine.fields
        later = evolved(make_chain(many, kick, lattice, shapes.lattice, diagonal), EVOLVED_STEPS)
    if gradient:
        slopes = slopes_of(
            lambda moved: moving_pair(moved, fine, plan, shapes=shapes)[0].escape_rate, problem
        )
    distance = gap(few, coarse.masses, fine.field.at(few.points, few.used))[1]
    # Only the coarse mesh's numbers and its kick are wanted on the host.
    coarse = coarse._replace(parts=None, fields=coarse.fields._replace(masses=None))
    return Solved(coarse, fine, many, mean_variances(many), distance, later, slopes)


@kernel(static_argnames=("shapes", "gradient", "vmapped"))
def solve_chunk(
    problems: Problem, count: int, plan: Padded, effort: Effort, shapes: Shapes, gradient: bool, vmapped: bool
) -> Solved:
    """The first `count` of the stacked problems: all at once if `vmapped`, and otherwise in a loop on the device."""
    point = partial(_point, plan=plan, effort=effort, shapes=shapes, gradient=gradient, vmapped=vmapped)
    if vmapped:
        return jax.vmap(point, axis_name="points")(problems)

    def turn(_: None, problems: Problem) -> tuple[None, Solved]:
        return None, jax.tree.map(
            lambda x: jnp.asarray(x)[None], point(jax.tree.map(lambda x: x[0], problems))
        )

    return scan_chunks(turn, None, problems, 1, count)[1]
