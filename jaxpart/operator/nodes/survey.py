"""The map and the noise at any points, and what a first look at them tells every mesh."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.batches import in_batches
from ..._numerics.compiling import kernel
from ...systems.problem import Problem
from ...systems.structure import thread_safe
from .chain import local_values
from .kick import Unreached

POINTS_PER_CALL = 2**12

# A batch of ODE solves takes as many steps as its hardest one.
_SOLVES_PER_CALL = 2**7
# Two steps of noise that are correlated to within this leave a direction out.
_UNREACHED = 1e-12


@kernel
def _local(problem: Problem, points: Array) -> tuple[Array, Array]:
    images, noises = local_values(problem, points)
    return images, jnp.broadcast_to(noises, (len(points), *noises.shape[1:]))


def probe(problem: Problem, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """f and Δ at any number of unit points."""
    if problem.system._expense.solver:
        return in_batches(partial(_local, problem), _SOLVES_PER_CALL, points, threads=thread_safe(*problem))
    return in_batches(partial(_local, problem), POINTS_PER_CALL, points)


class Survey(NamedTuple):
    """What the meshes of one problem share. Both are taken at points whose image stays in the domain."""

    noises: np.ndarray
    mixed: np.ndarray
    """The variance that one step carries from the noise into each axis."""
    periodic: tuple[bool, ...]


def survey(problem: Problem) -> Survey:
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(POINTS_PER_CALL, problem.dim))
    images, noises = probe(problem, points)
    staying = problem.region.in_box(images)
    staying = staying if staying.any() else ~staying
    variances, axes = np.linalg.eigh(np.median(noises[staying], 0))
    # Differences over a thousandth of σ stand for the Jacobian, which the map need not have.
    nudges = 1e-3 * (axes * np.sqrt(np.maximum(variances, 0))).T
    slopes = problem.region.shortest(
        np.stack([probe(problem, points + nudge)[0] - images for nudge in nudges])
    )
    slopes = slopes[:, staying] / 1e-3
    mixed = np.median(np.nan_to_num(slopes**2).sum(0), 0)
    slopes = np.nan_to_num(slopes)
    reached = noises[staying].mean(0) + np.einsum("kni,knj->ij", slopes, slopes) / staying.sum()
    if not np.linalg.det(reached) > _UNREACHED * np.diag(reached).prod():
        moves = problem.region.shortest(images - points)[staying] @ np.linalg.eigh(reached)[1][:, 0]
        raise Unreached(bool(np.abs(moves).max() < 1e-6))
    return Survey(noises[staying] if problem.noise.function else noises[:1], mixed, problem.system.periodic)
