"""ρ and γ on ever finer meshes, until two agree."""

import math
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import jax
import numpy as np

from ...systems.problem import Problem
from .chain import Chain, field_values
from .eigenpair import (
    Eigenpair,
    chain_on,
    evolved,
    leading_pair,
    least_resolved,
    needs_power_steps,
    pair_of_wells,
    polished,
)
from .hopping import LEAST
from .kick import REFINEMENT, Kick, divide_kick
from .leading import MOST_RUNS
from .mesh import Mesh, TooLarge, make_mesh, survey
from .wells import View, Wells, find_wells

NEGLIGIBLE = 1e-15
"""A γ that could not be resolved is reported as zero only if it is known to be below this."""

# Each half kick is cut off at one of these many σ. A rare event may be a single kick, and needs a wide one.
_RADII = {1: (11.0, 30.0), 2: (6.3, 10.0, 13.5, 20.0, 30.0)}
# Where a narrower cut saw no escape at all, the widest ones are tried only on this many entries.
_ENTRIES_ON_SPEC = 1.5e8
# A γ below this with the narrowest cut is negligible with any. With a blur it cannot be resolved.
_BEYOND_DOUBT, _LEAST_BLURRED = 1e-19, 1e-30
# The share of a well must be this exact, in proportion or else absolutely.
_SHARE_TOL, _LEAST_SHARE = 1e-3, {1: 1e-200, 2: 1e-30}
# Wells are sought down to these shares of the peak: in the eigenvector, and on a line also after some steps.
_DEPTH, _EVOLVED_DEPTH, _EVOLVED_STEPS = 1e-17, 1e-40, 48
# The ratio of the levels at which they are sought: at first, and after this many runs of steps have not settled.
_DEEP, _SHALLOW, _PATIENCE = 100.0, 3.0, 40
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
        "the domain holds separate attractors, with no hopping between them or too little to resolve, so their "
        "shares are not determined. Give each its own domain, or use stronger noise"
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
    wells: Wells | None
    negligible: float
    """A γ up to this is reported as zero; negative if none is."""


def rate_and_error(coarse: Eigenpair, fine: Eigenpair, tol: Any, negligible: Any) -> tuple[Any, Any]:
    """γ and its error bar, from two meshes; in NumPy or JAX."""
    margin, rate = _BLUR_MARGIN if any(fine.fields.kick.windowing.blurred) else 1.0, abs(fine.escape_rate)
    error = margin * abs(fine.escape_rate - coarse.escape_rate) + fine.flaw + _LUCK * tol * rate
    zero, unseen = rate <= negligible, (rate == 0) & (negligible < 0)
    return rate * ~zero, error + zero * negligible + unseen * 4 * NEGLIGIBLE


def meets(rate: Any, error: Any, tol: float) -> Any:
    return (error <= tol * rate) | ((rate == 0) & (error <= 3 * NEGLIGIBLE))


def shares_known(pair: Eigenpair, other: Eigenpair | None = None) -> Any:
    """Whether the share of each well is determined, and agrees with that on another mesh."""
    errors = pair.share_errors + abs((other or pair).shares - pair.shares)
    return (errors <= _SHARE_TOL * pair.shares + _LEAST_SHARE[len(pair.fields.kick.second)]).all()


class Meshes:
    """Solves one problem on the mesh of any level, and keeps what the levels have shown of it."""

    def __init__(self, problem: Problem, max_entries: float):
        self.problem, self.max_entries, self.known = problem, max_entries, survey(problem)
        self.wells: Wells | None = None
        self.sought = False
        """Whether a close look has found no more wells."""
        self.negligible = 0.0 if problem.region.closed else -1.0

    def mesh(self, number: int, radius: float, most_entries: float = math.inf) -> Mesh:
        def most_nodes(kick: Kick) -> float:
            reached = math.prod(kick.windowing.first[:-1]) * kick.windowing.sheared
            return min(min(self.max_entries, most_entries) / reached, _MOST_NODES)

        return make_mesh(self.problem, self.known, number, radius, most_nodes)

    def _seek_wells(self, pair: Eigenpair, chain: Chain, mesh: Mesh, closely: bool) -> bool:
        """Whether there are more than were known."""
        density, masses = (rows.sum(0) for rows in jax.device_get((pair.fields.masses, pair.parts)))
        densities: list[tuple[Any, ...]] = [(density, masses, LEAST if closely else _DEPTH)]
        if closely or self.problem.dim == 1:
            densities.append((*jax.device_get(evolved(chain, _EVOLVED_STEPS)), _EVOLVED_DEPTH))
        # A core that was drawn at one ratio can hide those of the other, so both orders are tried.
        orders = [[_DEEP, _SHALLOW], [_SHALLOW, _DEEP]] if closely else [[_DEEP]]
        views = [
            [View(seen[0], seen[1], seen[2], ratio) for ratio in order for seen in densities]
            for order in orders
        ]
        tries = (find_wells(jax.device_get(chain.lattice), mesh.kick, mesh.nodes, each) for each in views)
        found = max(filter(None, tries), key=lambda wells: len(wells.names), default=None)
        if found is None or len(found.names) <= len(pair.shares):
            return False
        self.wells = found
        return True

    def solve(self, number: int, mesh: Mesh, tol: float, look: bool = False, careful: bool = False) -> Level:
        """If asked to `look`, it seeks wells. To be `careful` is to solve to rounding."""
        chain, nodes = chain_on(mesh, self.problem.noise.diagonal)
        steady, most = min(tol, 5e-3) / 100, MOST_RUNS[self.problem.dim]
        if self.wells is None:
            pair = leading_pair(chain, nodes, mesh.kick, number, 0.0 if careful else _INNER * tol)
            if look:
                self._seek_wells(pair, chain, mesh, False)

        def stepped(runs: int) -> Eigenpair:
            if self.wells is not None:
                return pair_of_wells(chain, nodes, mesh.kick, self.wells, number, steady, runs)
            return polished(chain, pair, steady, runs)

        if self.wells is not None or (
            self.negligible < 0 and needs_power_steps(np.asarray(pair.escape_rate))
        ):
            # Steps that are slow to settle may be filling a shallow or a faint well.
            pair = stepped(most if self.sought else _PATIENCE)
            while pair.drift > steady and not self.sought:
                self.sought = not self._seek_wells(pair, chain, mesh, True)
                pair = stepped(most if self.sought else _PATIENCE)
        pair = jax.device_get(pair)
        return Level(
            number, mesh.kick.windowing.radius, mesh, pair._replace(parts=pair.parts[:, : mesh.nodes.used])
        )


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
    if divide_kick(*meshes.known, 0, _RADII[dim][0]).blur.any():
        # It is the blur that limits ρ, whatever the `tol`, and each level of it costs several times the last.
        number = 0
    while True:
        try:
            return meshes.solve(number, meshes.mesh(number, _RADII[dim][0]), _COARSE_SLACK * tol, look=True)
        except TooLarge:
            if (number := number - 1) <= _COARSEST:
                raise


def _sees_escape(meshes: Meshes, level: Level, tol: float) -> bool:
    return meshes.negligible >= 0 or (
        level.pair.escape_rate > 0 and level.pair.truncation < min(tol, 1e-3) / 10
    )


def _wider(meshes: Meshes, level: Level, tol: float) -> Mesh | None:
    """The mesh with the next cut-off to try. The γ that the last one saw is a lower bound, and says what suffices."""
    radii, rate = [r for r in _RADII[meshes.problem.dim] if r > level.radius], level.pair.escape_rate
    choices = [(radius, math.inf) for radius in radii[:1]]
    if not _sees_escape(meshes, level, tol):
        if rate > 0:
            choices = [(r, math.inf) for r in radii if least_resolved(r) < min(rate, np.exp(-rate))][
                :1
            ] + choices
        elif meshes.problem.dim > 1:
            choices = [(r, _ENTRIES_ON_SPEC) for r in radii[::-1]] + choices * (level.radius < _RADII[2][1])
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
        level = meshes.solve(level.number, mesh, _COARSE_SLACK * tol)
    if not _sees_escape(meshes, level, tol) and level.pair.escape_rate < _BEYOND_DOUBT:
        meshes.negligible = min(least_resolved(level.radius), NEGLIGIBLE)
        return narrow if shares_known(narrow.pair) else level
    return level


def allowed_distance(tol: float, blurred: bool) -> float:
    """Between two meshes. The finer one is nearer the truth: threefold or more if blurred, and far more if not."""
    return max(tol / 10, 2.5e-4) if blurred else max(tol, 1e-5) / 100


def _compare(meshes: Meshes, coarse: Level, fine: Level, tol: float) -> tuple[Stationary, float]:
    rate, error = rate_and_error(coarse.pair, fine.pair, tol, meshes.negligible)
    apart, distance = _gap(coarse, fine)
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


def _lost_in_blur(coarse: Level, fine: Level) -> bool:
    """Whether γ is negligible, and so sensitive to the blur that no mesh within reach would resolve it."""
    rates = np.abs([coarse.pair.escape_rate, fine.pair.escape_rate])
    return (
        any(fine.mesh.kick.windowing.blurred)
        and rates.max() < NEGLIGIBLE / 10
        and rates.max() > 2 * rates.min()
    )


def find_stationary(
    problem: Problem, tol: float, max_entries: float, report: Callable[[], Any]
) -> Stationary:
    """Raises `TooLarge` if not even two meshes fit. Each starts elsewhere, so that agreement shows uniqueness."""
    meshes = Meshes(problem, max_entries)
    last, result, was_apart = _widened(meshes, _first_level(meshes, tol), tol, report), None, False
    for number in range(last.number + 1, _FINEST + 1):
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
