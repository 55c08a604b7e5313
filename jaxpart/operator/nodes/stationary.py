"""ρ and γ on ever finer meshes, until two agree."""

import math
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from ...systems.problem import Problem
from .accuracy import (
    BEYOND_DOUBT,
    COARSE_SLACK,
    NEGLIGIBLE,
    RADII,
    allowed_distance,
    first_number,
    gap,
    meets,
    radii_for,
    rate_and_error,
    sees_escape,
    shares_known,
)
from .chain import field_values
from .eigenpair import least_resolved
from .kick import divide_kick
from .levels import Level, Meshes
from .mesh import Mesh, TooLarge
from .wells import Wells

# Where a narrower cut saw no escape at all, the widest ones are tried only on this many entries.
_ENTRIES_ON_SPEC = 1.5e8
# With a blur a γ below this cannot be resolved.
_LEAST_BLURRED = 1e-30
# A γ that is known to this share is worth giving, even if it misses a tighter `tol`.
_RESOLVED = 1e-3
_COARSEST, _FINEST = -2, 8
# Where each node of a plane follows a flow, only this many levels are tried after the first.
_FLOW_LEVELS = 2
# Densities from different starts that stay this far apart in L¹, though γ agrees, are not determined.
_UNDETERMINED = 1e-2


class Doubt(Enum):
    NONE = ""
    LIMIT = "the nodes reached their limit"
    UNSETTLED = "the eigensolver reached its cap, as the map hardly mixes. Use simulate"
    UNDETERMINED = (
        "the domain holds separate attractors, with no hopping between them or too little to resolve, so their "
        "shares are not determined. Give each its own domain, or use stronger noise"
    )


class Stationary(NamedTuple):
    escape_rate: float
    error: float
    doubt: Doubt
    coarse: Level
    fine: Level
    wells: Wells | None
    negligible: float
    """A γ up to this is reported as zero; negative if none is."""


def _first_level(meshes: Meshes, tol: float) -> Level:
    dim, number = meshes.problem.dim, first_number(tol)
    if divide_kick(*meshes.known, 0, RADII[dim][0]).blur.any():
        # It is the blur that limits ρ, whatever the `tol`, and each level of it costs several times the last.
        number = 0
    while True:
        try:
            return meshes.solve(number, meshes.mesh(number, RADII[dim][0]), COARSE_SLACK * tol, look=True)
        except TooLarge:
            if (number := number - 1) <= _COARSEST:
                raise


def _sees_escape(meshes: Meshes, level: Level, tol: float) -> bool:
    return meshes.negligible >= 0 or sees_escape(level.pair, tol)


def _wider(meshes: Meshes, level: Level, tol: float) -> Mesh | None:
    """The mesh with the next cut-off to try."""
    radii, rate = [r for r in RADII[meshes.problem.dim] if r > level.radius], level.pair.escape_rate
    choices = [(radius, math.inf) for radius in radii[:1]]
    if not _sees_escape(meshes, level, tol):
        if rate > 0:
            choices = [(r, math.inf) for r in radii_for(rate, radii)[:1]] + choices
        elif meshes.problem.dim > 1:
            choices = [(r, _ENTRIES_ON_SPEC) for r in radii[::-1]] + choices * (level.radius < RADII[2][1])
    for radius, most_entries in choices:
        try:
            return meshes.mesh(level.number, radius, most_entries)
        except TooLarge:
            continue
    return None


def _widened(meshes: Meshes, narrow: Level, tol: float, report: Callable[[], Any]) -> Level:
    """With a cut-off wide enough for the rarest event that matters. If none is, that bounds γ."""
    level, blurred = narrow, any(narrow.mesh.kick.windowing.blurred)
    if blurred and abs(narrow.pair.escape_rate) < _LEAST_BLURRED:
        meshes.negligible = NEGLIGIBLE
    while not (_sees_escape(meshes, level, tol) and shares_known(level.pair)):
        if (mesh := _wider(meshes, level, tol)) is None:
            break
        report()
        level = meshes.solve(level.number, mesh, COARSE_SLACK * tol)
    if not _sees_escape(meshes, level, tol) and level.pair.escape_rate < BEYOND_DOUBT:
        meshes.negligible = min(least_resolved(level.radius), NEGLIGIBLE)
        return narrow if shares_known(narrow.pair) else level
    return level


def _compare(meshes: Meshes, coarse: Level, fine: Level, tol: float) -> tuple[Stationary, float]:
    rate, error = rate_and_error(coarse.pair, fine.pair, tol, meshes.negligible)
    nodes = coarse.mesh.nodes
    apart, distance = gap(nodes, coarse.pair.masses, field_values(fine.pair.field, nodes.points))
    blurred = any(fine.mesh.kick.windowing.blurred)
    doubt = Doubt.NONE
    if not (
        meets(rate, error, tol)
        and distance < allowed_distance(tol, blurred)
        and shares_known(fine.pair, coarse.pair)
    ):
        doubt = Doubt.LIMIT if shares_known(fine.pair) else Doubt.UNDETERMINED
    if not fine.pair.settled:
        doubt = Doubt.UNSETTLED
    return Stationary(float(rate), float(error), doubt, coarse, fine, meshes.wells, meshes.negligible), apart


def _bounded(meshes: Meshes, result: Stationary, tol: float) -> Stationary:
    """With no finer mesh to be had, a negligible γ that is not resolved becomes a bound, if ρ itself is sound."""
    rate, bound = result.escape_rate, result.escape_rate + 3 * result.error
    if result.doubt is not Doubt.LIMIT or not bound < NEGLIGIBLE or result.error <= _RESOLVED * rate:
        return result
    meshes.negligible = max(meshes.negligible, bound)
    other = _compare(meshes, result.coarse, result.fine, tol)[0]
    return other if other.doubt is Doubt.NONE else result


def _lost_in_blur(coarse: Level, fine: Level) -> bool:
    """Whether γ is negligible, and so sensitive to the blur that no mesh within reach would resolve it."""
    rates = np.abs([coarse.pair.escape_rate, fine.pair.escape_rate])
    return (
        any(fine.mesh.kick.windowing.blurred)
        and rates.max() < NEGLIGIBLE / 10
        and rates.max() > 2 * rates.min()
    )


def _refined(meshes: Meshes, tol: float, report: Callable[[], Any]) -> Stationary:
    """Each mesh starts elsewhere, so that agreement shows uniqueness."""
    problem = meshes.problem
    last, result, was_apart = _widened(meshes, _first_level(meshes, tol), tol, report), None, False
    finest = (
        max(last.number + 1, first_number(tol) + _FLOW_LEVELS)
        if problem.system._expense.from_flow and problem.dim == 2
        else _FINEST
    )
    for number in range(last.number + 1, finest + 1):
        report()
        try:
            level = meshes.solve(number, meshes.mesh(number, last.radius), tol, was_apart, was_apart)
        except TooLarge:
            if result is None and last.number - 1 <= _COARSEST:
                raise
            if result is not None:
                return result
            meshes.sought = True
            coarser = meshes.solve(last.number - 1, meshes.mesh(last.number - 1, last.radius), tol)
            return _compare(meshes, coarser, last, tol)[0]
        if len(level.pair.shares) > len(last.pair.shares):
            last, was_apart = _widened(meshes, level, tol, report), False
            continue
        if _lost_in_blur(last, level):
            meshes.negligible = NEGLIGIBLE
        result, apart = _compare(meshes, last, level, tol)
        if result.doubt in (Doubt.NONE, Doubt.UNDETERMINED) or not np.isfinite(result.escape_rate):
            break
        if was_apart and apart > _UNDETERMINED and result.error < _UNDETERMINED * result.escape_rate + 1e-10:
            return result._replace(doubt=Doubt.UNDETERMINED)
        if result.doubt is Doubt.UNSETTLED and not last.pair.settled:
            break
        last, was_apart = level, apart > _UNDETERMINED
    assert result is not None
    return result


def find_stationary(
    problem: Problem, tol: float, max_entries: float, report: Callable[[], Any]
) -> Stationary:
    """Raises `TooLarge` if not even two meshes fit."""
    meshes = Meshes(problem, max_entries)
    return _bounded(meshes, _refined(meshes, tol, report), tol)
