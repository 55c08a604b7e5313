"""ρ and γ on ever finer meshes, until two in a row agree.

Each mesh has its own edges, and at first its own start for the eigensolver, so agreement also shows that ρ is unique.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.budget import Budget
from ...systems.problem import Problem
from ..stationary import Stationary
from ..status import Evidence, Status, judge
from .accuracy import (
    COARSE_SLACK,
    bound_from,
    first_number,
    gap,
    radii_of,
    sees_escape,
    shares_known,
    weigh,
    wider_radii,
)
from .cost import step_work
from .density import Density
from .economies import ways_to_mesh
from .kick import NEGLIGIBLE
from .levels import Level, Meshes
from .mesh import Mesh, TooLarge
from .plan import make_plan

_COARSEST, _FINEST = -1, 8
# In three dimensions a γ below the first number needs this level. A mesh with so few entries there starts at it.
_RARE_IN_SPACE, _TAILS_LEVEL, _EASY_IN_SPACE = 1e-5, 4, 2e7
# Where each node of a plane follows a flow, only this many levels are tried after the first.
_FLOW_LEVELS = 2
# A γ that is negligible with narrow kicks is pursued with wider ones on this many entries: up to the radius that
# resolves 1e-50 with even noise, and otherwise. All the steps together may take the last number.
_WORTHWHILE_RADIUS, _ENTRIES_ON_SPEC, _WORK_ON_SPEC = 13.5, (5e8, 5e7), 2e10
# After this much work a mesh is dear, and widened noise may leave a γ below the second number unresolved.
_DEAR, _NEGLIGIBLE_IF_DEAR = 1e10, 1e-10
# With a blur a γ below this cannot be resolved.
_LEAST_BLURRED = 1e-30
# A γ that is known to this share is worth giving, even if it misses a tighter `tol`.
_RESOLVED = 1e-3
# Densities that stay this far apart in L¹, though γ agrees, are not determined: with the noise as it is, and widened.
_UNDETERMINED = 1e-2, 0.1
# Where ρ jumps or is infinite, d falls by less than this factor from mesh to mesh. ρ then counts as resolved if it
# is this close in L¹, and its first two moments are within this share of `tol`.
_SLOW_FALL, _NEAR, _MOMENTS = 2.5, 0.05, 0.25


class Comparison(NamedTuple):
    coarse: Level
    fine: Level
    apart: float
    distance: float
    """Between the two densities: in L¹, and as d."""
    evidence: Evidence
    status: Status


def _first_level(meshes: Meshes, tol: float) -> Level:
    # Where the noise is widened, that limits ρ whatever the `tol`, and each level costs several of the last.
    dim = meshes.problem.dim
    first = first_number(tol, dim) if meshes.known.even else 0
    if (
        dim > 2
        and meshes.known.even
        and first < _TAILS_LEVEL
        and meshes.is_easy(_EASY_IN_SPACE, _TAILS_LEVEL)
    ):
        first = _TAILS_LEVEL
    for number in range(first, _COARSEST - 1 if dim <= 2 else first - 2, -1):
        try:
            mesh = meshes.mesh(number, radii_of(meshes.problem.dim)[0])
        except TooLarge:
            continue
        if dim > 2:
            return meshes.solve_two(number, mesh, tol)
        return meshes.solve(number, mesh, COARSE_SLACK * tol, look=True)
    raise TooLarge


def _escape_is_known(meshes: Meshes, level: Level, tol: float) -> bool:
    return meshes.problem.region.closed or meshes.bound > 0 or sees_escape(level.pair, tol)


def _wider_mesh(meshes: Meshes, level: Level, for_escape: bool) -> Mesh | None:
    """The same level with longer kicks, for a rare escape or else for rare hops; None if none can be afforded."""
    wider, sufficient = wider_radii(level.pair)
    candidates = sufficient[:1] + wider[:1] if for_escape else wider[:1]
    optional = for_escape and bound_from(level.pair) > 0 and meshes.problem.dim > 1
    if optional:
        # γ could be reported as zero, so it is not worth every price. If none surely suffices, the widest is first.
        candidates = [radius for radius in wider[::-1] if radius <= min(sufficient, default=math.inf)]
    for radius in candidates:
        try:
            entries = _ENTRIES_ON_SPEC[radius > _WORTHWHILE_RADIUS or not meshes.known.even]
            entries = min(entries, _WORK_ON_SPEC / (level.steps + 1))
            return meshes.mesh(level.number, radius, entries if optional else math.inf)
        except TooLarge:
            continue
    return None


def _with_wide_enough_kicks(meshes: Meshes, narrow: Level, tol: float) -> Level:
    """A rare escape or hop may take one long kick. So the kicks are cut off further out until those are all seen."""
    kick, level = narrow.mesh.kick, narrow
    if kick.signed and abs(narrow.pair.escape_rate) < (
        kick.negligible if kick.windowing.smoothed else _LEAST_BLURRED
    ):
        meshes.bound = kick.negligible
    while not meshes.budget.over and level.pair.settled | (meshes.wells is not None):
        escape_known = _escape_is_known(meshes, level, tol)
        if escape_known and shares_known(level.pair):
            return level
        if (mesh := _wider_mesh(meshes, level, not escape_known)) is None:
            break
        level = meshes.solve(level.number, mesh, tol * (COARSE_SLACK if meshes.problem.dim <= 2 else 1))
    if _escape_is_known(meshes, level, tol) or not level.pair.settled:
        return level
    # Even the longest kicks saw too little escape. That bounds γ, and the short ones will do for ρ.
    meshes.bound = bound_from(level.pair)
    return narrow if meshes.bound and shares_known(narrow.pair) else level


def _moments_agree(coarse: Level, fine: Level, tol: float) -> bool:
    mean = fine.pair.masses @ fine.mesh.nodes.points
    width = abs(fine.pair.masses @ (fine.mesh.nodes.points - mean) ** 2) ** 0.5
    first, second = (
        [level.pair.masses @ ((level.mesh.nodes.points - mean) / width) ** power for power in (1, 2)]
        for level in (coarse, fine)
    )
    return bool(np.abs(np.subtract(first, second)).max() < _MOMENTS * max(tol, 1e-3))


def _too_coarse_for_tails(level: Level) -> bool:
    """The first levels in three dimensions err by percents in a rare γ, and two of them could agree by chance."""
    rare = NEGLIGIBLE < level.pair.escape_rate < _RARE_IN_SPACE
    return (
        rare
        and level.mesh.nodes.region.dim > 2
        and level.number < _TAILS_LEVEL
        and not level.mesh.kick.widened
    )


def _compare(
    meshes: Meshes, coarse: Level, fine: Level, tol: float, earlier: Comparison | None = None
) -> Comparison:
    nodes, kick = coarse.mesh.nodes, fine.mesh.kick
    apart, distance = gap(nodes, coarse.pair.masses, fine.pair.field.values(nodes.points))
    resolved = distance < kick.allowed_distance(tol)
    resolved &= not _too_coarse_for_tails(coarse)
    if kick.widened and earlier and not resolved and distance > earlier.distance / _SLOW_FALL:
        resolved = apart < _NEAR and _moments_agree(coarse, fine, tol)
    # A negligible γ that is this sensitive to a blur would not be resolved by any mesh within reach.
    least, most = sorted(abs(level.pair.escape_rate) for level in (coarse, fine))
    if kick.signed and 2 * least < most < kick.negligible / 10:
        meshes.bound = max(meshes.bound, kick.negligible)
    evidence = weigh(coarse.pair, fine.pair, resolved, tol, meshes.bound, meshes.problem.region.closed)
    return Comparison(
        coarse, fine, apart, distance, evidence, Status(judge(evidence, tol, Status.QUADRATURE))
    )


def _alone(level: Level) -> Comparison:
    """One mesh has nothing to check it, so its γ is doubted whole."""
    rate = abs(level.pair.escape_rate)
    error = rate + level.pair.flaw + NEGLIGIBLE if level.pair.settled else math.inf
    return Comparison(level, level, math.inf, math.inf, Evidence(rate, error, False), Status.QUADRATURE)


def _next_level(meshes: Meshes, last: Level, number: int, tol: float, doubtful: bool) -> Level | None:
    """None if the budget does not allow it. A `doubtful` density gets a search for wells, to full precision."""
    ready, meshes.following = meshes.following, None
    if (
        ready
        and (ready.number, ready.radius) == (number, last.radius)
        and meshes.wells is None
        and ready.pair.settled
    ):
        return ready
    try:
        mesh = meshes.mesh(number, last.radius)
    except TooLarge:
        return None
    if meshes.budget.over or last.steps * step_work(mesh) > meshes.budget.work:
        return None
    level = meshes.solve(number, mesh, tol, look=doubtful, careful=doubtful)
    return None if meshes.budget.over and not level.pair.settled else level


def _beside_coarser(meshes: Meshes, level: Level, tol: float) -> Comparison | None:
    coarser = _next_level(meshes, level, level.number - 1, tol, False) if level.number > _COARSEST else None
    alike = coarser and len(coarser.pair.shares) == len(level.pair.shares)
    return _compare(meshes, coarser, level, tol) if coarser and alike else None


def _refined(meshes: Meshes, tol: float) -> Comparison:
    last, result = _with_wide_enough_kicks(meshes, _first_level(meshes, tol), tol), None
    # A coarser check costs a quarter as much as a finer one. It is enough where ρ is smooth, as after slow mixing.
    if (
        meshes.known.even
        and last.number == 0
        and meshes.problem.dim <= 2
        and last.steps * step_work(last.mesh) > _DEAR
    ):
        checked = _beside_coarser(meshes, last, tol)
        if checked and checked.status == Status.CONVERGED:
            return checked
    if _too_coarse_for_tails(last):
        last = _next_level(meshes, last, _TAILS_LEVEL, tol, False) or last
    flow = meshes.problem.system._expense.from_flow and meshes.problem.dim > 1
    finest = max(last.number + 1, first_number(tol, meshes.problem.dim) + _FLOW_LEVELS) if flow else _FINEST
    # Under the wide blur of a slow axis, coarse densities may differ by any amount.
    far = math.inf if meshes.known.smoothed else _UNDETERMINED[last.mesh.kick.widened]
    while last.number < finest:
        doubtful = result is not None and result.apart > far
        if (level := _next_level(meshes, last, last.number + 1, tol, doubtful)) is None:
            break
        if len(level.pair.shares) > len(last.pair.shares):
            last, result = _with_wide_enough_kicks(meshes, level, tol), None
            continue
        result = _compare(meshes, last, level, tol, result)
        rate, error = result.evidence[:2]
        if doubtful and result.apart > far and error < _UNDETERMINED[0] * rate + 1e-10:
            return result._replace(status=Status.SLOW_MIXING)
        # An eigensolver that has reached its cap gets one more mesh.
        if result.status != Status.QUADRATURE and (level.pair.settled or not last.pair.settled):
            return result
        if level.mesh.kick.widened and result.evidence.resolved and meshes.budget.spent > _DEAR:
            result = _bounded(meshes, result, tol, _NEGLIGIBLE_IF_DEAR)
            if result.status == Status.CONVERGED:
                return result
        last = level
    if result is None:
        # No finer mesh can be had, but a coarser one may serve as the check.
        meshes.sought = True
        return _beside_coarser(meshes, last, tol) or _alone(last)
    return _bounded(meshes, result, tol, result.fine.mesh.kick.negligible)


def _bounded(meshes: Meshes, result: Comparison, tol: float, negligible: float) -> Comparison:
    """In place of a finer mesh, a `negligible` γ that is not resolved becomes a bound, if ρ itself is sound."""
    rate, error = result.evidence[:2]
    if result.status != Status.QUADRATURE or error <= _RESOLVED * rate:
        return result
    if not rate + 3 * error < negligible:
        return result
    meshes.bound = max(meshes.bound, float(rate + 3 * error))
    other = _compare(meshes, result.coarse, result.fine, tol)
    return other if other.status == Status.CONVERGED else result


def find_stationary(
    problem: Problem, tol: float, budget: Budget, max_entries: float = math.inf
) -> Stationary:
    """Raises `TooLarge` if no mesh fits in memory, or there is only one and it is the coarsest."""
    best: tuple[Comparison, Meshes] | None = None
    for meshes in ways_to_mesh(problem, budget, max_entries):
        try:
            result = _refined(meshes, tol)
        except TooLarge:
            continue
        if best is None or result.status == Status.CONVERGED or result.distance < best[0].distance:
            best = result, meshes
        if result.status != Status.QUADRATURE or budget.over:
            break
    if best is None or (best[0].fine.number == _COARSEST and not budget.over):
        raise TooLarge
    (coarse, fine, _, distance, evidence, status), meshes = best
    plan = make_plan(coarse.mesh, fine.mesh, fine.number, meshes, distance)
    density = Density(fine.pair.field, fine.mesh.panels)
    return Stationary(
        float(evidence.escape_rate), float(evidence.error), status, float(distance), plan, density
    )
