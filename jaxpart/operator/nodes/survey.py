"""The map and the noise at any points, and what a first look at them tells every mesh."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.batches import in_batches
from ..._numerics.compiling import kernel
from ..._numerics.linalg import least_eigenvalue
from ...systems.jumps import jumps_anywhere
from ...systems.problem import Problem
from ...systems.structure import thread_safe
from .cells import all_crossed

POINTS_PER_CALL = 2**12

FAINTEST = 1e-3, 0.05
"""An even lattice resolves uneven noise down to this share of the typical variance, on a line and otherwise."""

# Two steps of noise that are correlated to within this leave a direction out.
_UNREACHED = 1e-12
# The blur's σ, as a share of the σ that the map mixes into its axis.
_BLUR = 0.35
# An axis whose own variance is below these shares of what is mixed into it needs a blur, and has no noise at all.
_NOISELESS, _NIL = 0.01, 1e-8
# An axis is graded if its variances span this ratio.
_UNEVEN = 16.0
# An axis is slow if nine steps in ten move less than this share of it.
_SLOW = 0.02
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


def local_values(problem: Problem, points: Float[Array, "n d"]) -> tuple[Array, Array]:
    """The images, and the covariances: only one, if the noise is constant."""
    return jax.vmap(problem.image)(points), jax.vmap(problem.covariance)(
        points if problem.noise.function else points[:1]
    )


@kernel
def _local(problem: Problem, points: Array) -> tuple[Array, Array]:
    images, noises = local_values(problem, points)
    return images, jnp.broadcast_to(noises, (len(points), *noises.shape[1:]))


def probe(problem: Problem, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """f and Δ at any number of unit points."""
    expense = problem.system._expense
    size = POINTS_PER_CALL // 4 // expense.batch_divisor if expense.solver else POINTS_PER_CALL
    return in_batches(
        partial(_local, problem), size, points, threads=expense.solver and thread_safe(*problem)
    )


class Survey(NamedTuple):
    """What the meshes of one problem share. Variances are in unit coordinates, and those of level 0."""

    noises: Float[np.ndarray, "n d d"]
    """A sample of Δ, at points whose image stays in the domain."""
    blur: Float[np.ndarray, " d"]
    faintest: Float[np.ndarray, " d"]
    """The least variance that is worth an even lattice."""
    floor: Float[np.ndarray, " d"]
    typical: Float[np.ndarray, " d"]
    """A variance that few kicks fall below."""
    moves: Float[np.ndarray, " d"]
    """A distance that few steps exceed."""
    box: Float[np.ndarray, "2 d"]
    """No nodes are needed outside it."""
    periodic: tuple[bool, ...]
    sealed: tuple[tuple[bool, bool], ...]
    graded: tuple[bool, ...]
    unseen: bool
    """Whether the map or the noise has jumps that its program does not show."""
    smoothed: bool = False
    """Whether the blur is that of a slow axis."""
    least_blur: Any = 0.0
    """A blur that is only an economy has nothing left to save below this."""
    support: Any = None
    """If given, no nodes are needed away from these points."""

    @property
    def variances(self) -> Float[np.ndarray, "n d"]:
        return np.einsum("nii->ni", self.noises)

    @property
    def floored(self) -> bool:
        return bool(((self.variances + self.blur).min(0) < self.floor).any())

    @property
    def slow(self) -> np.ndarray:
        """Which axes are. On a line it does not matter."""
        return (self.moves < _SLOW) & (len(self.moves) > 1)

    @property
    def splined(self) -> bool:
        """Whether splines can serve: above the plane, for noise that is constant and has no correlations."""
        [noise, *others], dim = self.noises, len(self.blur)
        return dim > 2 and not (others or self.smoothed or (noise * (1 - np.eye(dim))).any())

    @property
    def even(self) -> bool:
        """Whether the kicks are as they are given, on an even lattice."""
        return not (self.blur.any() or any(self.graded) or self.floored)


def _blur_for(typical: np.ndarray, mixed: np.ndarray) -> np.ndarray:
    """Noise whose density is a thin line or a point in some direction cannot be put on a lattice."""
    own = np.diag(typical)
    # A steep map mixes far more than the noise into every axis, but that makes none of them noiseless.
    mixed = np.minimum(mixed, own.max())
    thin = _BLUR**2 * np.where(own > _NOISELESS * mixed, own, mixed)
    if not thin.all():
        raise Unreached
    if least_eigenvalue(typical / np.sqrt(np.outer(thin, thin))) >= 0.5:
        return 0 * thin
    return thin * (own < thin if (own < thin).any() else 1)


def _mixed_in(problem: Problem, points: np.ndarray, images: np.ndarray, noises: np.ndarray) -> np.ndarray:
    """The variance that one step carries from the noise into each axis."""
    variances, axes = np.linalg.eigh(np.median(noises, 0))
    # Differences over a thousandth of σ stand for the Jacobian, which the map need not have.
    nudges = 1e-3 * (axes * np.sqrt(np.maximum(variances, 0))).T
    changes = np.stack([probe(problem, points + nudge)[0] - images for nudge in nudges])
    slopes = np.nan_to_num(problem.region.shortest(changes) / 1e-3)
    reach = slopes[..., None] * slopes[..., None, :]
    reached, dim = noises.mean(0) + reach.sum(0).mean(0), problem.dim
    # Above two dimensions the noise may take further steps to arrive, which the nodes cannot follow.
    if not np.linalg.det(reached) > _UNREACHED * np.diag(reached).prod():
        moves = problem.region.shortest(images - points) @ np.linalg.eigh(reached)[1][:, 0]
        raise Unreached(bool(np.abs(moves).max() < 1e-6), dim > 2)
    return np.median((slopes**2).sum(0).reshape(-1, dim), 0)


def check_reached(problem: Problem) -> None:
    """Raises `Unreached` unless two steps carry the noise into every direction."""
    points = np.random.default_rng(0).uniform(size=(POINTS_PER_CALL, problem.dim))
    _mixed_in(problem, points, *probe(problem, points))


def has_unseen_jumps(problem: Problem) -> bool:
    if (expense := problem.system._expense).from_flow:
        return False
    boxes = np.sort(jumps_anywhere(problem, partial(probe, problem), _CHORDS[expense.solver]), 1)
    return len(boxes) > 0 and not all_crossed(problem, boxes, False).any(1).all()


def survey(problem: Problem) -> Survey:
    """From points all over the domain."""
    dim, region = problem.dim, jax.device_get(problem.region)
    points = np.random.default_rng(0).uniform(size=(POINTS_PER_CALL, dim))
    everywhere, noises = probe(problem, points)
    staying = region.in_box(everywhere)
    staying = staying if staying.any() else ~staying
    points, images, noises = points[staying], everywhere[staying], noises[staying]
    mixed, variances = _mixed_in(problem, points, images, noises), np.einsum("nii->ni", noises)
    blur = _blur_for(np.median(noises, 0), mixed)
    faintest = FAINTEST[dim > 1] * (np.median(variances, 0) + blur)
    plain = ~np.array(region.periodic) & (not problem.system._expense.from_flow)
    graded = plain & (blur == 0) & (variances.max(0) > _UNEVEN * variances.min(0))
    silent = plain & (variances.max(0) <= _NIL * mixed) & (not region.has_holes)
    sealed = silent & ~np.stack([(everywhere < -1e-9).any(0), (everywhere > 1 + 1e-9).any(0)])
    return Survey(
        noises=noises if problem.noise.function else noises[:1],
        blur=blur,
        faintest=faintest,
        floor=faintest,
        typical=np.quantile(variances, 0.05, 0),
        moves=np.quantile(np.abs(np.nan_to_num(region.shortest(images - points))), 0.9, 0),
        box=np.array([np.zeros(dim), np.ones(dim)]),
        periodic=region.periodic,
        sealed=tuple(map(tuple, sealed.T.tolist())),
        graded=tuple(graded.tolist()),
        unseen=has_unseen_jumps(problem),
    )
