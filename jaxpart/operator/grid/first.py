"""The first mesh, from a look at the map and the noise. It is in NumPy.

A cell should span a few σ, and so should its image. That is asked wherever trajectories go: all over the domain, or
where some walkers with louder noise have been. If it would take too many cells, the most finely divided axes get fewer,
and refinement finds out where they are really needed.
"""

import itertools
import math
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial import KDTree

from ..._numerics.batches import in_batches
from ..._numerics.budget import TooLarge
from ..._numerics.compiling import kernel
from ..._numerics.linalg import least_eigenvalue
from ...systems.problem import Problem
from ...systems.switches import switches
from .axes import unfolding
from .grid import orders
from .mesh import Delay, Mesh, divided, joined, widened
from .probing import POINTS_PER_CALL, everywhere, has_unseen_jumps, probe
from .sources import SLIVER

FEWEST = 4
"""Cells along an axis."""

# A cell spans so many σ at tol = 1e-3, and its width goes as this power of tol.
_SIGMAS, _POWER = 4.0, 0.08
# On a line, in the plane and above: the most cells, or twice that if only some are active; and the most on an axis.
_MOST_CELLS, _MOST_STRIPS = (4096, 1000, 1000), (4096, 256, 32)
_FEWEST_ON_A_LINE = 48
# Where an axis cannot have all the cells that it needs, they begin to widen so many cells away from the walkers.
_CLEAR = 3
# From cells that span so many σ, refinement would only spend minutes in failing.
_OUT_OF_REACH = 60
# The error of n shifts is about the nth power of the correlation. They aim at this share of tol, within these bounds.
_SHIFTED, _SHIFTS = 0.01, (6, 96)
# And they stop short of so many multiplications in a step, of which blocks take this many times the split form's.
_SHIFTED_WORK, _IN_BLOCKS = 2e8, 100
# What is asked of an axis is gathered in this many intervals.
_BINS = 64
# The walkers' steps, the first of which are left out, and their noise as a multiple of the true variance.
_STEPS, _BURN_IN, _LOUDER = 120, 40, 2.0
# Breaks are sought on so many lines, each with so many points, and then in rounds of that many more.
_LINES, _POINTS, _ROUNDS = 6, 256, 5
# However strong its correlation, the noise counts as having this share of its σ along each axis.
_LEAST_OWN = 0.4
# An axis is slow if nine steps in ten move less than this share of it. ρ is then seldom narrower than that along it.
_SLOW = 0.02
# It makes a solver take thousands of steps, so the cells go where they matter most: these factors for it and the rest.
_BESIDE_SLOW = 1.5, 0.5
# An image matters within this many σ of the domain.
_NEAR = 4.0
# At first, a flux below this share of tol is neglected.
_FAINT = 1e-4
# An axis copies another if it does so to within this.
_EXACT = 1e-6
_NUDGE = 1e-7


@kernel
def _branches(problem: Problem, points: Float[Array, "n d"]) -> Array:
    return jax.vmap(partial(switches, problem))(points) > 0


def _breaks_along(problem: Problem, axis: int) -> np.ndarray:
    """Where the map changes its branch on more than one of several lines along an axis, as it does at a break that
    lies squarely across it."""
    starts = np.random.default_rng(axis).uniform(size=(_LINES, problem.dim))
    starts[:, axis] = 0
    width = 1.0
    for _ in range(_ROUNDS + 1):
        steps = np.linspace(0, width, _POINTS + 1)[:, None] * (np.arange(problem.dim) == axis)
        points = starts[:, None] + steps
        signs = in_batches(partial(_branches, problem), POINTS_PER_CALL, points.reshape(-1, problem.dim))
        changes = np.diff(signs.reshape(*points.shape[:2], -1), axis=1).any(-1)
        if width < 1:
            changes &= changes.cumsum(1) == 1
        starts = points[:, :-1][changes]
        width /= _POINTS
        if not len(starts):
            break
    places = np.sort(starts[:, axis])
    return places[1:][np.diff(places) < SLIVER / 10] - SLIVER


def _delays(problem: Problem, points: Float[np.ndarray, "n d"]) -> list[Delay]:
    images, noises = probe(problem, points)
    defined = np.isfinite(images).all(1)
    if not defined.any():
        return []
    found = []
    for axis, copied in itertools.permutations(range(problem.dim), 2):
        before, after = points[defined, copied], images[defined, axis]
        offset, slope = np.linalg.lstsq(np.vander(before, 2, increasing=True), after, rcond=None)[0]
        delay = Delay(axis, copied, offset, slope)
        strays = np.abs(after - delay.image(before)) + np.sqrt(noises[defined, axis, axis])
        folds = unfolding(problem.region, axis).last > 0 or unfolding(problem.region, axis).first < 0
        if strays.max() < _EXACT < abs(slope) and not (folds and np.ptp([0, 1, *after]) > 1):
            found.append(delay)
    # Axes that only copy each other, round a ring, are left out.
    waiting = {delay.axis for delay in found}
    ordered = []
    while ready := [delay for delay in found if delay.axis in waiting and delay.copied not in waiting]:
        ordered += ready
        waiting -= {delay.axis for delay in ready}
    return ordered


def _fixed_edges(problem: Problem, delays: list[Delay]) -> list[np.ndarray]:
    region = jax.device_get(problem.region)
    sides = region.clamp(region.holes.reshape(-1, problem.dim))
    has_switches = jax.eval_shape(switches, problem, np.zeros(problem.dim)).size > 0
    fixed = []
    for axis in range(problem.dim):
        breaks = _breaks_along(problem, axis) if has_switches else np.zeros(0)
        fixed.append(joined(np.array([0.0, 1.0]), np.r_[sides[:, axis], breaks]))
    for delay in reversed(delays):
        fixed[delay.copied] = joined(fixed[delay.copied], delay.preimage(fixed[delay.axis]))
    return fixed


def _variances(noises: Float[np.ndarray, "n d d"]) -> Float[np.ndarray, "n d"]:
    """A negative one counts as zero here, and is refused once a node meets it."""
    return np.maximum(np.einsum("nii->ni", noises), 0)


def walked(
    problem: Problem, starts: np.ndarray, steps: int, louder: float, resampled: bool
) -> list[np.ndarray]:
    """Where walkers are after each step. One that leaves is dropped, or if `resampled` copies another."""
    region, rng = jax.device_get(problem.region), np.random.default_rng(0)
    visited = [starts]
    for _ in range(steps):
        images, noises = probe(problem, visited[-1])
        sigmas = np.sqrt(louder * _variances(noises))
        with np.errstate(invalid="ignore"):
            landed = region.mirrored(region.wrap(images + sigmas * rng.normal(size=images.shape)))
            alive = landed[region.inside(landed)]
        if not len(alive):
            break
        visited.append(np.resize(alive, starts.shape) if resampled else alive)
    return visited


def visited_by(problem: Problem, start: Float[np.ndarray, " d"] | None, steps: int = _STEPS) -> np.ndarray:
    """Where walkers with louder noise go from a `start`, or with none where they settle."""
    if start is not None:
        starts = np.tile(start, (POINTS_PER_CALL, 1))
        return np.concatenate(walked(problem, starts, min(max(steps, 1), _STEPS), _LOUDER, resampled=True))
    visited = walked(problem, everywhere(problem.dim), steps, _LOUDER, resampled=True)
    return np.concatenate(visited[_BURN_IN:] if len(visited) > steps else visited)


def seldom_leaves(problem: Problem, visited: Float[np.ndarray, "n d"]) -> bool:
    """Whether no walker with louder noise escapes from the places that were `visited`."""
    starts = visited[:: len(visited) // (16 * POINTS_PER_CALL) + 1]
    return len(np.concatenate(walked(problem, starts, 1, _LOUDER, resampled=False))) == 2 * len(starts)


def always_leaves(problem: Problem) -> bool:
    """Whether no walker from anywhere in the domain survives one step."""
    return len(walked(problem, everywhere(problem.dim), 1, 1.0, resampled=False)) == 1


def slopes_at(problem: Problem, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The images, the covariances and |∂fᵢ/∂xₖ|, by differences, since the map need have no Jacobian."""
    images, noises = probe(problem, points)
    nudges = _NUDGE * np.eye(problem.dim)
    changes = np.stack([probe(problem, points + nudge)[0] - images for nudge in nudges], -1)
    return images, noises, np.nan_to_num(np.abs(changes) / _NUDGE, posinf=0)


def correlations(noises: Float[np.ndarray, "n d d"]) -> Float[np.ndarray, " n"]:
    """One less the least eigenvalue of their matrix. In the plane that is the size of the correlation."""
    sigmas = np.sqrt(_variances(noises)) + 1e-150
    between = noises / sigmas[:, None] / sigmas[..., None] * (1 - np.eye(noises.shape[1]))
    return np.abs(least_eigenvalue(np.nan_to_num(between)))


def own_sigmas(noises: Float[np.ndarray, "n d d"]) -> Float[np.ndarray, "n d"]:
    """Of the part of the noise that is not correlated."""
    return np.sqrt(_variances(noises) * np.maximum(1 - correlations(noises), 0)[:, None])


def _sigmas_per_length(problem: Problem, points: np.ndarray) -> Float[np.ndarray, "d bins"]:
    """Along each axis, by how many σ a point or its image moves at most."""
    images, noises, slopes = slopes_at(problem, points)
    sigmas = np.maximum(own_sigmas(noises), _LEAST_OWN * np.sqrt(_variances(noises)))
    region = jax.device_get(problem.region)
    with np.errstate(invalid="ignore"):
        matters = region.in_box(region.mirrored(images), -_NEAR * sigmas)
    # Where the noise is far weaker than usual, or absent, it is the density that must be resolved and not the kick.
    usual = np.median(sigmas, 0)
    weak = usual <= usual.max() / 10
    sigmas = np.maximum(sigmas, np.where(weak, usual.max(), usual / 2) + 1e-9)
    moves = np.quantile(np.abs(np.nan_to_num(region.shortest(images - points))), 0.9, 0)
    slow = weak & (moves < _SLOW)
    sigmas = np.where(slow, np.maximum(sigmas, _SLOW), sigmas)
    needs = np.sqrt(1 / sigmas**2 + ((slopes / sigmas[..., None]) ** 2).sum(1))
    needs = np.minimum(needs, 4 * np.median(needs, 0))
    table = np.zeros((problem.dim, _BINS))
    bins = np.minimum(points * _BINS, _BINS - 1).astype(int)
    for axis in range(problem.dim):
        table[axis] = 1 / sigmas[:, axis].max()
        np.maximum.at(table[axis], bins[matters, axis], needs[matters, axis])
    return table * np.where(slow, *_BESIDE_SLOW)[:, None] if slow.any() else table


def _shifts(problems: list[Problem], correlation: float, tol: float, active: np.ndarray) -> int:
    dim = active.ndim
    in_blocks = any(problem.noise.function is not None for problem in problems)
    work = active.sum() * orders(dim)[0] ** (2 * dim) * (_IN_BLOCKS if in_blocks else 1)
    wanted = math.log(_SHIFTED * tol) / math.log(np.clip(correlation, 1e-3, 0.99))
    affordable = _SHIFTED_WORK / work
    return int(np.clip(min(wanted, affordable ** (1 / max(dim - 1, 1))), *_SHIFTS))


def _crowded(
    visited: Float[np.ndarray, " n"], needs: Float[np.ndarray, " bins"]
) -> tuple[np.ndarray, np.ndarray]:
    """Intervals of an axis and the cells in each, which double in width with the distance from the `visited` places.

    Near those there are as many cells in a unit of length as the bin `needs`.
    """
    narrowest = 1 / needs.max()
    places = np.unique((visited / narrowest).round()) * narrowest
    offsets = narrowest * 2.0 ** np.arange(math.log2(needs.max()))
    edges = np.append(places[:, None] + np.r_[offsets, -offsets], np.linspace(0, 1, len(needs) + 1))
    edges = np.unique((edges / narrowest).round()) * narrowest
    edges = np.union1d([0, 1], edges[(edges > 0) & (edges < 1)])
    middles = (edges[1:] + edges[:-1]) / 2
    distances = KDTree(places[:, None]).query(middles[:, None])[0]
    widths = np.maximum(1 / needs[(middles * len(needs)).astype(int)], distances / _CLEAR)
    return edges, np.diff(edges) / widths


def first_mesh(
    problems: list[Problem],
    tol: float,
    visited: list[np.ndarray] | None = None,
    *,
    widest: float = math.inf,
    needs: np.ndarray | None = None,
    fewest: int = FEWEST,
) -> Mesh:
    """Its cells hold the points that were `visited` in each problem, or with none all the domain.

    It has enough of them that they span at most about `widest` σ, and the `fewest` along each axis. `needs` are as in
    `Mesh`, and by default a step's.
    """
    dim = problems[0].dim
    periodic = problems[0].region.periodic
    most = float(_MOST_STRIPS[min(dim, 3) - 1])
    whole = visited is None
    visited = visited or [everywhere(dim)] * len(problems)
    all_visited = np.concatenate(visited)
    samples = [points[:: -(-len(points) // POINTS_PER_CALL)] for points in visited]
    if needs is None:
        needs = np.max(list(map(_sigmas_per_length, problems, samples)), 0)
    most_cells = max(_MOST_CELLS[min(dim, 3) - 1] * (1 if whole else 2), np.prod(needs.mean(1) / widest))
    edges = [np.linspace(0, 1, needs.shape[1] + 1)] * dim
    per_length = needs / (_SIGMAS * (tol / 1e-3) ** _POWER)
    parts = list(per_length / needs.shape[1])
    for axis in range(dim):
        if parts[axis].sum() > most and not whole:
            edges[axis], parts[axis] = _crowded(all_visited[:, axis], per_length[axis])
    wanted = np.array([each.sum() for each in parts])
    correlation = max(correlations(probe(*each)[1]).max() for each in zip(problems, samples, strict=True))

    delays = _delays(problems[0], samples[0])
    bins = Mesh(
        edges=edges,
        fixed=_fixed_edges(problems[0], delays),
        delays=delays,
        active=np.zeros(0, bool),
        needs=needs,
        faint=tol * _FAINT,
        shifts=0,
        unseen=has_unseen_jumps(problems[0]),
    )
    while True:
        counts = np.clip(wanted, fewest, most)
        scaled = [each * share for each, share in zip(parts, counts / wanted, strict=True)]
        mesh = bins._replace(edges=divided(bins, scaled))
        active = widened(mesh.holding(all_visited), 1, periodic) | whole
        if active.sum() <= most_cells or most <= fewest:
            return mesh._replace(active=active, shifts=_shifts(problems, correlation, tol, active))
        most = counts.max() / 1.1


def within_reach(mesh: Mesh, widest: float = _OUT_OF_REACH) -> Mesh:
    """Above the line, raises `TooLarge` if most cells span more than the `widest` σ along every axis."""
    if len(mesh.shape) > 1 and (np.median(mesh.spans, 0) > widest).all():
        raise TooLarge
    return mesh


def line_mesh(problems: list[Problem], tol: float) -> Mesh:
    """On all of a line, where some further cells cost far less than compiling for another round does.

    If the noise is too weak to be resolved everywhere, they crowd where the walkers settle.
    """
    needs = np.max([_sigmas_per_length(problem, everywhere(1)) for problem in problems], 0)
    visited = None
    if needs.mean() > _SIGMAS * _MOST_STRIPS[0]:
        visited = [visited_by(problem, start=None) for problem in problems]
    mesh = first_mesh(problems, tol, visited, needs=needs, fewest=_FEWEST_ON_A_LINE)
    return mesh._replace(active=np.ones(mesh.shape, bool))
