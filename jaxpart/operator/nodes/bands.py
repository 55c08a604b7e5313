"""Many problems on the same two meshes, solved in one program and judged one by one."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.batches import on_ladder, scan_chunks
from ..._numerics.budget import Budget
from ..._numerics.compiling import kernel
from ..._numerics.grids import ORDER
from ..._numerics.krylov import BASIS
from ...systems.map import Map
from ...systems.problem import Problem
from ..stationary import Stationary
from ..status import Status, judge
from .accuracy import PATIENCE, aims_for, bound_from, first_number, radii_of, sees_escape, weigh, wider_radii
from .chain import Nodes, make_chain
from .cost import node_bytes, padded_length
from .density import Density, Field
from .eigenpair import Eigenpair, evolved
from .levels import Meshes
from .mesh import Others, TooLarge
from .plan import NodePlan, Padded, Shapes, lasting, make_plan, mean_variances, pad_plan
from .rebuilding import Effort, both_nodes, both_pairs, moving_pair
from .survey import survey
from .wells import DEEP, DEPTH, EVOLVED_DEPTH, EVOLVED_STEPS, View, find_wells

# A band's panels are refined at most this often.
_REFINEMENTS = 2
# A problem with more entries than this gains nothing from company.
_MOST_ENTRIES = 2.5e8

Slopes = Callable[[Callable[[Problem], Array], Problem], Array]
"""Differentiates a function at a problem."""


class Attempt(NamedTuple):
    """How fine a band's meshes are, and how long its kicks."""

    level: int
    radius: float


def first_attempt(tol: float, dim: int) -> Attempt:
    # On a line the widest kicks cost less than compiling a second program.
    return Attempt(first_number(tol, dim), radii_of(dim)[-1 if dim == 1 else 0])


class Solved(NamedTuple):
    coarse: Eigenpair
    fine: Eigenpair
    nodes: Nodes
    """Of the finer mesh."""
    distance: Array
    """The d between the two meshes."""
    evolved: tuple[Field, Array] | None
    """On a line, a second density in which to seek wells."""
    slopes: Float[Array, " k"] | None


def _point(
    problem: Problem, plan: Padded, effort: Effort, shapes: Shapes, slopes: Slopes | None, vmapped: bool
) -> Solved:
    nodes, fits = both_nodes(problem, plan.panels, shapes=shapes)
    if vmapped:
        # Loops that end together need no masks.
        nodes = nodes._replace(used=jax.lax.pmax(nodes.used, "points"))
    diagonal, later = problem.noise.diagonal, None
    coarse, fine, distance = both_pairs(plan, (nodes, fits), effort, shapes=shapes, diagonal=diagonal)
    nodes = jax.tree.map(lambda x: x[1], nodes)
    if problem.dim == 1:
        later = evolved(
            make_chain(nodes, fine.field.kick, fine.field.lattice, shapes.lattice, diagonal), EVOLVED_STEPS
        )
    gradient = slopes and slopes(
        lambda moved: moving_pair(moved, fine, plan, 1, shapes=shapes).escape_rate, problem
    )
    # Only the coarse mesh's numbers and its kick are wanted on the host.
    coarse = coarse._replace(parts=None, field=coarse.field._replace(masses=None))
    return Solved(coarse, fine, nodes, distance, later, gradient)


@kernel(static_argnames=("shapes", "slopes", "vmapped"))
def solve_chunk(
    problems: Problem,
    count: int,
    plan: Padded,
    effort: Effort,
    shapes: Shapes,
    slopes: Slopes | None,
    vmapped: bool,
) -> Solved:
    """The first `count` of the stacked problems: all at once if `vmapped`, and otherwise in a loop on the device."""
    point = partial(_point, plan=plan, effort=effort, shapes=shapes, slopes=slopes, vmapped=vmapped)
    if vmapped:
        return jax.vmap(point, axis_name="points")(problems)

    def turn(_: None, problems: Problem) -> tuple[None, Solved]:
        return None, jax.tree.map(
            lambda x: jnp.asarray(x)[None], point(jax.tree.map(lambda x: x[0], problems))
        )

    return scan_chunks(turn, None, problems, 1, count)[1]


def _has_wells(solved: Solved) -> bool:
    views = [View(solved.fine.field, solved.fine.masses, DEPTH, DEEP)]
    if solved.evolved is not None:
        views.append(View(*solved.evolved, EVOLVED_DEPTH, DEEP))
    return find_wells(solved.nodes, views) is not None


class Band:
    """Two meshes for a problem, for the same map at other parameters, and for noise up to `stronger` times its own.

    Raises `TooLarge` if there can be none.
    """

    def __init__(
        self,
        problem: Problem,
        systems: Map | None,
        stronger: float,
        attempt: Attempt,
        tol: float,
        budget: Budget,
    ):
        if not (known := survey(problem)).even or known.slow.any():
            raise TooLarge
        meshes, dim = Meshes(problem, known, budget, _MOST_ENTRIES, Others(systems, stronger)), problem.dim
        coarse, fine = (meshes.mesh(attempt.level + k, attempt.radius) for k in (0, 1))
        self.attempt, self.tol, self._plan = attempt, tol, make_plan(coarse, fine, attempt.level + 1, meshes)
        # Few shapes, so that bands share their program. Breaks and holes have room to move.
        cells, cut = self._plan.cells, self._plan.cut
        self.size = padded_length((cells + 2 * cut + 8) * ORDER**dim, dim)
        """The nodes of one point, with their padding."""
        self.bytes = self.size * node_bytes(fine.kick, 2 * BASIS, problem.noise.diagonal)
        """What one point takes while it is being solved."""
        self.shapes = Shapes(
            self.size // ORDER**dim,
            on_ladder(2 * cut + 4, 8**dim, 4),
            on_ladder(self._plan.lattice, self.size, 4),
            unseen=known.unseen,
        )
        self._padded = pad_plan(self._plan, self.shapes.cells)

    def solve(
        self, problems: Problem, count: int, slopes: Slopes | None, vmapped: bool
    ) -> list[tuple[Stationary, np.ndarray | None] | Attempt | None]:
        """For each of the first `count` stacked problems: its state with its slopes, another attempt, or None."""
        effort = Effort(*aims_for(self.tol, 2), PATIENCE)
        arguments = {"shapes": self.shapes, "slopes": slopes, "vmapped": vmapped}
        solved = jax.device_get(solve_chunk(problems, count, self._padded, effort, **arguments))
        return [self._conclude(jax.tree.map(lambda x, k=k: x[k], solved)) for k in range(count)]

    def _conclude(self, solved: Solved) -> tuple[Stationary, np.ndarray | None] | Attempt | None:
        """The steps of `solve`, for one point. Whatever a band cannot do gives None, and is left to `solve` itself."""
        fine, closed, tol, bound = solved.fine, solved.nodes.region.closed, self.tol, 0.0

        # Slow mixing and wells need steps of their own.
        if not (fine.settled and fine.drift <= aims_for(tol, 2)[1]) or _has_wells(solved):
            return None

        # A rare escape needs longer kicks. If there are none longer, it is bounded.
        if not (closed or sees_escape(fine, tol)):
            wider, sufficient = wider_radii(fine)
            if wider:
                return self.attempt._replace(radius=sufficient[0]) if sufficient else None
            bound = bound_from(fine)

        # If the two meshes disagree, finer ones are tried.
        resolved = solved.distance < fine.field.kick.allowed_distance(tol)
        evidence = weigh(solved.coarse, fine, resolved, tol, bound, closed)
        if (status := Status(judge(evidence, tol, Status.QUADRATURE))) != Status.CONVERGED:
            again = status == Status.QUADRATURE and self.attempt.level < first_number(tol, 2) + _REFINEMENTS
            return self.attempt._replace(level=self.attempt.level + 1) if again else None
        rate, error = float(evidence.escape_rate), float(evidence.error)
        # Copies, so that the rest of the chunk can be let go.
        field = jax.tree.map(np.copy, fine.field)
        state = Stationary(
            rate,
            error,
            status,
            float(solved.distance),
            self._own_plan(solved, bound),
            Density(field, self._plan.panels[1]),
        )
        return state, None if solved.slopes is None else np.where(rate > 0, solved.slopes, 0.0)

    def _own_plan(self, solved: Solved, bound: float) -> NodePlan:
        return dataclasses.replace(
            self._plan,
            kicks=jax.tree.map(np.copy, (solved.coarse.field.kick, solved.fine.field.kick)),
            variances=np.copy(mean_variances(solved.nodes)),
            bound=lasting(bound),
            distance=np.copy(solved.distance),
            lattice=math.prod(solved.fine.field.lattice.shape.tolist()),
        )
