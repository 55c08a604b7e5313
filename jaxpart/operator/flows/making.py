"""A grid on which two orders agree about ρ and γ of some flows. It runs on the host."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ..._numerics.budget import Budget
from ...systems.problem import Problem
from ...systems.region import Region
from ...systems.seals import with_seals
from ..status import Status, judge
from .eigenpair import MOST_WELLS, Comparison
from .grid import FlowGrid, placed
from .indicators import Blame, blame
from .mesh import WALL, FlowMesh, refined, space_of
from .poles import check_poles
from .refinement import (
    UNRESOLVED,
    Draft,
    FlowTrial,
    first_draft,
    level_of,
    parts_for,
    refine_flow,
    sampled_on,
)
from .standards import STANDARDS
from .wells import LINGERS


class Finding(NamedTuple):
    """For one problem."""

    grid: FlowGrid
    """With the wait and the wells of that problem."""
    seen: Comparison
    status: Status
    blame: Blame
    retuned: Draft
    solves: float
    hopeless: bool
    """Whether there are too many wells, or mass piles up on a wall that no noise takes it away from."""


def with_their_seals(problems: list[Problem]) -> list[Problem]:
    """Raises an error if a drift has a pole."""
    sealed = [problem._replace(system=with_seals(*problem)) for problem in problems]
    for problem in sealed:
        check_poles(problem, jax.device_get(space_of(problem)))
    return sealed


def _finding(draft: Draft, grid: FlowGrid, problem: Problem, tol: float, closed: bool) -> Finding:
    mesh = draft.mesh
    aim = STANDARDS[mesh.dim].aim_for(tol)
    level = level_of(sampled_on(grid, draft, problem, tol), problem, aim)
    grid, resolvents, seen, sampled = level
    assert grid._wells is not None
    across = np.repeat(sampled.variances.max(1), 2, 1)
    outwards = np.stack([-sampled.drifts.min(1), sampled.drifts.max(1)], 2).reshape(across.shape)
    stuck = ((mesh.links == WALL) & (across == 0) & (outwards > 0)).any(1)
    piles_up = grid._wells.lingering[: mesh.count] @ stuck > UNRESOLVED**2 and seen.distance > UNRESOLVED
    return Finding(
        grid=grid,
        seen=seen,
        status=Status(judge(jax.device_get(seen.evidence(grid, tol, closed)), tol, Status.GRID_LIMIT)),
        blame=blame(grid, seen, resolvents[0], sampled, aim, closed),
        retuned=level.retuned(draft),
        solves=level.solves,
        hopeless=len(seen.fine.shares) > MOST_WELLS or bool(piles_up),
    )


def _following(mesh: FlowMesh, space: Region, findings: list[Finding], whole: bool) -> Iterator[Draft]:
    errors = np.max([each.blame.errors for each in findings], 0)
    tails = np.max([each.blame.tails for each in findings], 0)
    if tails.max() <= 1 and all(
        each.blame.excess <= 1 and each.status != Status.GRID_LIMIT for each in findings
    ):
        return
    if not np.isfinite(errors).all():
        return
    kept: tuple[np.ndarray, ...] = ()
    if not whole:
        importance = np.max([each.blame.importance for each in findings], 0)
        for each in findings:
            assert each.grid._wells is not None
            importance = np.maximum(importance, each.grid._wells.lingering[: mesh.count] / LINGERS)
        kept = importance > 1, importance > STANDARDS[mesh.dim].margin
    # The problems share the longest wait that any of them asks for.
    tuned = max((each.retuned for each in findings), key=lambda draft: draft.pace / (draft.rate or 1))
    tuned = tuned._replace(shifted=any(each.retuned.shifted for each in findings))
    parts = parts_for(mesh, errors, np.nan_to_num(tails))
    for power in (1, 1 / 2):
        yield tuned._replace(mesh=refined(mesh, space, [each**power for each in parts], *kept))


def find_flow_grid(
    problems: list[Problem], tol: float, whole: bool, budget: Budget, hasty: bool = False
) -> list[Finding]:
    """On one mesh, whose holes are those of the first problem. The flows must have their seals.

    If it is `hasty`, a second grid that resolves nothing is the last. It raises `TooLarge` if not even the first fits.
    """
    space = jax.device_get(space_of(problems[0]))

    def attempt(draft: Draft, grid: FlowGrid, _: float) -> FlowTrial:
        findings = [_finding(draft, _moved(grid, each), each, tol, space.closed) for each in problems]
        distance = np.max([each.seen.distance for each in findings])
        errors = [
            (each.blame.excess, each.seen.error / each.grid._wait, each.blame.tails.max())
            for each in findings
        ]
        futile = any(each.hopeless for each in findings) or (hasty and not distance < 5 * UNRESOLVED)
        unconverged = sum(each.status != Status.CONVERGED for each in findings)
        ends = futile and draft.rate is not None
        return FlowTrial(
            outcome=findings,
            met=all(each.status != Status.GRID_LIMIT for each in findings),
            # Once rounding prevails, finer cells only add to it.
            rank=(unconverged, 1.0 if unconverged else max(1.0, *(each.blame.excess for each in findings))),
            errors=np.ravel(errors),
            resolved=not distance > UNRESOLVED,
            solves=sum(each.solves for each in findings),
            following=() if ends else _following(draft.mesh, space, findings, whole or space.dim == 1),
        )

    return refine_flow(problems, first_draft(problems), attempt, budget)


def _moved(grid: FlowGrid, problem: Problem) -> FlowGrid:
    moved, fits = jax.device_get(placed(grid, problem))
    if not fits:
        raise ValueError(
            "params or noise change the order of the holes' sides, or the faces at which the noise vanishes, so no one "
            "grid serves them all. Make one for each."
        )
    return moved


def shared_grid(findings: list[Finding]) -> FlowGrid:
    """With the wells of the problem that has most, and the longest wait."""
    grid = max(findings, key=lambda each: len(each.seen.fine.shares)).grid
    return dataclasses.replace(
        grid,
        _wait=max(each.grid._wait for each in findings),
        _shifted=any(each.grid._shifted for each in findings),
    )
