"""The map and the noise at any points, and what a first look at them shows. It runs on the host."""

from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.batches import in_batches
from ..._numerics.compiling import kernel
from ...systems.jumps import jumps_anywhere
from ...systems.problem import Problem
from ...systems.structure import thread_safe
from .cutting import all_crossed

POINTS_PER_CALL = 2**12

# Two steps of noise that are correlated to within this leave a direction out.
_UNREACHED = 1e-12
# Jumps are sought on this many chords: of a formula, and where each value solves an ODE.
_CHORDS = 1024, 64


class Unreached(ValueError):
    def __init__(self, conserved: bool = False, late: bool = False) -> None:
        self.conserved = conserved
        """Whether the map leaves that direction as it is."""
        super().__init__(
            'noise does not reach every direction within two steps, as nodes need. Use operator="particles".'
            if late
            else "noise never reaches some direction of the state, so there is no density. "
            "Add noise in that direction, or leave the coordinate out of the map."
        )


@kernel
def _local(problem: Problem, points: Float[Array, "n d"]) -> tuple[Array, Array]:
    return jax.vmap(problem.image)(points), jax.vmap(problem.covariance)(points)


def probe(problem: Problem, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """f and Δ at any number of unit points."""
    expense = problem.system._expense
    size = POINTS_PER_CALL // 4 // expense.batch_divisor if expense.solver else POINTS_PER_CALL
    return in_batches(
        partial(_local, problem), size, points, threads=expense.solver and thread_safe(*problem)
    )


def everywhere(dim: int) -> Float[np.ndarray, "n d"]:
    """Points all over the unit box."""
    return np.random.default_rng(0).uniform(size=(POINTS_PER_CALL, dim))


def check_reached(problem: Problem) -> None:
    """Raises `Unreached` unless two steps carry the noise into every direction."""
    points = everywhere(problem.dim)
    images, noises = probe(problem, points)
    defined = np.isfinite(images).all(1) & np.isfinite(noises).all((1, 2))
    if not defined.any():
        return
    points, images, noises = points[defined], images[defined], noises[defined]
    variances, axes = np.linalg.eigh(np.median(noises, 0))
    # Differences over a thousandth of σ stand for the Jacobian, which the map need not have.
    nudges = 1e-3 * (axes * np.sqrt(np.maximum(variances, 0))).T
    changes = np.stack([probe(problem, points + nudge)[0] - images for nudge in nudges])
    carried = np.nan_to_num(problem.region.shortest(changes) / 1e-3)
    reached = noises.mean(0) + np.einsum("kni,knj->ij", carried, carried) / len(points)
    if not np.linalg.det(reached) > _UNREACHED * np.diag(reached).prod():
        moves = problem.region.shortest(images - points) @ np.linalg.eigh(reached)[1][:, 0]
        raise Unreached(conserved=bool(np.abs(moves).max() < 1e-6), late=problem.dim > 2)


def has_unseen_jumps(problem: Problem) -> bool:
    if (expense := problem.system._expense).from_flow:
        return False
    boxes = np.sort(jumps_anywhere(problem, partial(probe, problem), _CHORDS[expense.solver]), 1)
    return len(boxes) > 0 and not all_crossed(problem, boxes, False).any(1).all()
