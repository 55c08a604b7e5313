"""ρ and γ on ever finer meshes, until two agree."""

import math
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import jax
import numpy as np

from ...systems.problem import Problem
from .chain import field_values
from .eigenpair import Eigenpair, chain_on, leading_pair, needs_power_steps, polished
from .kick import REFINEMENT, Kick, divide_kick
from .leading import NEGLIGIBLE
from .mesh import Mesh, TooLarge, make_mesh, survey

# Each half kick is cut off at this many of its σ. A rare event may be a single kick, and needs the wider one.
_RADIUS, _WIDE_RADIUS = {1: 11.0, 2: 6.3}, {1: 11.0, 2: 10.0}
# A γ below this with the narrow cut is negligible with any.
_BEYOND_DOUBT = 1e-19
_COARSEST, _FINEST = -2, 8
# These and the longest lattice keep the memory to a few GiB.
_MOST_NODES = 2**21
# The eigensolver and the power steps aim this far below `tol`.
_INNER = 1e-3
# The first mesh only checks the second, so it may be solved this much less exactly.
_COARSE_SLACK = 30
# Densities from different starts that stay this far apart in L¹, though γ agrees, are not determined.
_UNDETERMINED = 1e-2
# Two meshes can agree by luck, so the error bar is never below this share of the one asked for.
_LUCK = 0.01
# The error from a blur can fall as slowly as its σ, and is then this multiple of the change between levels.
_BLUR_MARGIN = 1 / (REFINEMENT - 1)


class Doubt(Enum):
    NONE = ""
    LIMIT = "the nodes reached their limit"
    UNSETTLED = "the eigensolver reached its cap, as the map hardly mixes. Use simulate"
    UNDETERMINED = (
        "the domain holds separate attractors whose shares are not determined. Give each its own domain"
    )


class Level(NamedTuple):
    number: int
    radius: float
    mesh: Mesh
    pair: Eigenpair


class Stationary(NamedTuple):
    escape_rate: float
    error: float
    doubt: Doubt
    coarse: Level
    fine: Level


def rate_and_error(coarse: Eigenpair, fine: Eigenpair, tol: Any) -> tuple[Any, Any]:
    """γ and its error bar, from two meshes; in NumPy or JAX."""
    margin = _BLUR_MARGIN if any(fine.field.kick.windowing.blurred) else 1.0
    error = (
        margin * abs(fine.escape_rate - coarse.escape_rate) + fine.flaw + _LUCK * tol * abs(fine.escape_rate)
    )
    closed = fine.escape_rate < NEGLIGIBLE
    return abs(fine.escape_rate) * ~closed, error + closed * (NEGLIGIBLE + abs(fine.escape_rate))


def meets(rate: Any, error: Any, tol: float) -> Any:
    return (error <= tol * rate) | ((rate == 0) & (error <= 3 * NEGLIGIBLE))


class Meshes:
    """Solves one problem on the mesh of any level."""

    def __init__(self, problem: Problem, max_entries: float):
        self.problem, self.max_entries, self.known = problem, max_entries, survey(problem)

    def _most_nodes(self, kick: Kick) -> float:
        return min(
            self.max_entries / (math.prod(kick.windowing.first[:-1]) * kick.windowing.sheared), _MOST_NODES
        )

    def mesh(self, number: int, radius: float) -> Mesh:
        return make_mesh(self.problem, self.known, number, radius, self._most_nodes)

    def solve(self, number: int, radius: float, tol: float, careful: bool = False) -> Level:
        mesh = self.mesh(number, radius)
        chain, nodes = chain_on(mesh, self.problem.noise.diagonal)
        pair = leading_pair(chain, nodes, mesh.kick, number, 0.0 if careful else _INNER * tol)
        if careful or needs_power_steps(np.asarray(pair.escape_rate)):
            pair = polished(chain, pair, _INNER * min(tol, 1e-3))
        pair = jax.device_get(pair)
        return Level(number, radius, mesh, pair._replace(masses=pair.masses[: mesh.nodes.used]))


def _gap(coarse: Level, fine: Level) -> tuple[float, float]:
    """How far two densities are apart: in L¹, and as the distance d."""
    points, volumes = coarse.mesh.nodes[:2]
    # The coarse masses are within the error of one kick's quadrature of their own field.
    ours, theirs = (
        field_values(fine.pair.field, points),
        coarse.pair.masses / np.where(volumes > 0, volumes, 1),
    )
    return volumes @ np.abs(ours - theirs), volumes @ (ours - theirs) ** 2 / (volumes @ ours**2)


def _first_level(meshes: Meshes, tol: float) -> Level:
    """The coarser of the first two, chosen so that these usually suffice."""
    dim = meshes.problem.dim
    number = int(np.clip(math.ceil(math.log10(5e-6 / tol) / 1.5), 0, 2))
    if divide_kick(*meshes.known, 0, _RADIUS[dim]).blur.any():
        # It is the blur that limits ρ, whatever the `tol`, and each level of it costs several times the last.
        number = 0
    while True:
        try:
            level = meshes.solve(number, _RADIUS[dim], _COARSE_SLACK * tol)
            break
        except TooLarge:
            if (number := number - 1) <= _COARSEST:
                raise
    cut_too_short = level.pair.truncation > tol / 10 and level.pair.escape_rate > _BEYOND_DOUBT
    if cut_too_short and _WIDE_RADIUS[dim] > level.radius:
        return meshes.solve(number, _WIDE_RADIUS[dim], tol)
    return level


def allowed_distance(tol: float, blurred: bool) -> float:
    """Between two meshes. The finer one is nearer the truth: threefold or more if blurred, and far more if not."""
    return max(tol / 10, 2.5e-4) if blurred else max(tol, 1e-5) / 100


def _compare(coarse: Level, fine: Level, tol: float) -> tuple[Stationary, float]:
    rate, error = rate_and_error(coarse.pair, fine.pair, tol)
    apart, distance = _gap(coarse, fine)
    blurred = any(fine.mesh.kick.windowing.blurred)
    doubt = Doubt.NONE
    if not (meets(rate, error, tol) and distance < allowed_distance(tol, blurred)):
        doubt = Doubt.LIMIT
    if not fine.pair.settled:
        doubt = Doubt.UNSETTLED
    return Stationary(float(rate), float(error), doubt, coarse, fine), apart


def find_stationary(
    problem: Problem, tol: float, max_entries: float, report: Callable[[], Any]
) -> Stationary:
    """Raises `TooLarge` if not even two meshes fit. Each starts elsewhere, so that agreement shows uniqueness."""
    meshes = Meshes(problem, max_entries)
    last, result, was_apart = _first_level(meshes, tol), None, False
    for number in range(last.number + 1, _FINEST + 1):
        report()
        try:
            level = meshes.solve(number, last.radius, tol, careful=was_apart)
        except TooLarge:
            if result is None and last.number - 1 <= _COARSEST:
                raise
            return result or _compare(meshes.solve(last.number - 1, last.radius, tol), last, tol)[0]
        result, apart = _compare(last, level, tol)
        if result.doubt is Doubt.NONE or not np.isfinite(result.escape_rate):
            break
        if was_apart and apart > _UNDETERMINED and result.error < _UNDETERMINED * result.escape_rate + 1e-10:
            return result._replace(doubt=Doubt.UNDETERMINED)
        if result.doubt is Doubt.UNSETTLED and not last.pair.settled:
            break
        last, was_apart = level, apart > _UNDETERMINED
    assert result is not None
    return result
