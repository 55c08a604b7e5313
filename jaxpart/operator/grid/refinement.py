"""The one loop that changes a grid. It solves, finds what limits the result, mends that, and solves again."""

import math
from collections.abc import Iterable, Iterator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..._numerics.budget import Budget
from ...systems.problem import Problem
from ..nodes.mesh import TooLarge
from ..nodes.survey import POINTS_PER_CALL
from ..status import Status
from .eigenpair import Eigenpair, solved_pair
from .first import first_mesh, walked
from .grid import Grid
from .indicators import error_indicators
from .mesh import Mesh, divided, widened, with_edges
from .operator import sample
from .packing import Packed, pack
from .sources import fitted_to
from .wells import count_of, wells_in

_MOST_ROUNDS = 16
# Finer cells do not cure slow mixing, so the loop ends when the eigensolver has reached its cap this often.
_MOST_CAPPED = 2
# The multiplications that one problem may take, in all its rounds.
_MOST_WORK = 2.5e12
# The error of a cell is taken to go as this power of its width. A round aims this far below what is allowed.
_POWER, _AIM = 7, 0.3
# In one round, a strip is divided into at most so many parts, and the cells multiply by at least this factor.
_MOST_PARTS, _LEAST_GROWTH = 5, 1.3
# They multiply by at most the first of these that the memory and the work allow.
_MOST_GROWTHS = 4, 2, 1.3
# What is neglected is at most this share of what tol allows.
_NEGLECTED = 0.03
# A flux below this depends on the far tails of ρ.
_RARE = 1e-7
# Walkers follow the mass that reaches a missing cell for so many steps.
_FOLLOWED = 20
# If what may be neglected falls by more than this factor, mass will reach cells that no kick has yet been followed to.
_DEEPER = 1e-6


def _finer(
    mesh: Mesh, indicators: Float[np.ndarray, "cells d"], excess: float, most_growth: float
) -> list[np.ndarray]:
    """The edges with the fewest further cells that should bring the excess down to the aim."""
    cells = np.argwhere(mesh.active)
    errors, costs = [], []
    for axis, count in enumerate(mesh.shape):
        errors.append(np.bincount(cells[:, axis], indicators[: len(cells), axis], count))
        costs.append(np.bincount(cells[:, axis], minlength=count) + 1)
    error, cost = np.concatenate(errors), np.concatenate(costs)
    # At the optimum, a further cell lowers the error alike in every strip that is divided.
    for price in (error / cost).max() * 0.8 ** np.arange(200):
        parts = np.clip((error / cost / price) ** (1 / (_POWER + 1)), 1, _MOST_PARTS)
        by_axis = np.split(parts, np.cumsum(mesh.shape)[:-1])
        growth = math.prod(np.average(each, weights=cost) for each, cost in zip(by_axis, costs, strict=True))
        enough = error @ parts**-_POWER <= error.sum() * _AIM / excess
        if growth >= (_LEAST_GROWTH if enough else most_growth):
            break
    return divided(mesh, by_axis)


def _reached(mesh: Mesh, problem: Problem, pair: Eigenpair, spread: int) -> np.ndarray:
    """The cells in which enough mass lands, and those that it will go on to."""
    assert pair.fine.arrivals is not None
    arrivals = pair.fine.arrivals[tuple(map(slice, mesh.shape))]
    wanted = arrivals > mesh.faint / mesh.active.sum() ** 0.5 / 10
    new = mesh._replace(active=wanted & ~mesh.active)
    if pair.fine.missing < mesh.faint or not new.active.any():
        return wanted
    boxes = np.resize(new.boxes, (max(POINTS_PER_CALL, new.active.sum()), 2, problem.dim))
    starts = np.random.default_rng(0).uniform(boxes[:, 0], boxes[:, 1])
    visited = np.concatenate(walked(problem, starts, _FOLLOWED, 1.0, resampled=False))
    return wanted | widened(mesh.holding(visited), spread, problem.region.periodic)


def _blame(grid: Grid, problem: Problem, pair: Eigenpair) -> Float[np.ndarray, "cells d"]:
    """If the indicators fail, every cell is blamed alike."""
    grid = fitted_to(grid, problem)
    sampled = sample(grid, problem, check=True, differentiable=False)
    indicators = np.asarray(error_indicators(grid, sampled, pair))
    usable = np.isfinite(indicators).all() and indicators.any()
    return indicators if usable else np.ones_like(indicators)


def _check_kicks(grid: Grid, problem: Problem) -> None:
    """The nodes can find a fault that the few points at which arguments are checked had missed."""
    sources, kicks, _ = sample(fitted_to(grid, problem), problem, check=False, differentiable=False)
    if not kicks.valid[sources.volumes > 0].all():
        raise ValueError(
            "noise is not a covariance somewhere in the domain, or system is NaN all over it. Mend that, or use "
            "a smaller domain."
        )


def _improved(
    mesh: Mesh, packed: Packed, problems: list[Problem], pairs: list[Eigenpair], round_: int
) -> Iterator[Mesh]:
    """The meshes to try next, from the largest down."""
    grid = packed.grid
    if not all(pair.fine.fits & pair.check.fits for pair in pairs):
        for problem in problems:
            _check_kicks(grid, problem)
        yield mesh._replace(slack=2 * mesh.slack)
        return
    rarest = min(min(np.nan_to_num(pair.fine.rarest), 1e-2) for pair in pairs)
    faint = _NEGLECTED * max(float(grid._tol) * rarest, packed.least_floor)
    deeper = faint < _DEEPER * mesh.faint
    mesh = mesh._replace(faint=faint, tails=mesh.tails or rarest < _RARE)

    wanted = mesh
    if not grid._whole:
        reached = np.any([_reached(mesh, *each, 1 + round_) for each in zip(problems, pairs, strict=True)], 0)
        wanted = mesh._replace(active=widened(reached, 2 * deeper, problems[0].region.periodic))

    excesses = [np.nan_to_num(pair.excess, nan=1e9).max() for pair in pairs]
    worst = int(np.argmax(excesses))
    if excesses[worst] <= 2 * _AIM:
        yield wanted
        return
    if not problems[worst].noise.diagonal:
        wanted = wanted._replace(shifts=mesh.shifts * 4 // 3)
    indicators = _blame(grid, problems[worst], pairs[worst])
    for growth in _MOST_GROWTHS:
        yield with_edges(wanted, _finer(mesh, indicators, excesses[worst], growth))


def find_grid(
    problems: list[Problem], tol: float, whole: bool, budget: Budget
) -> tuple[Grid, list[Eigenpair]]:
    """The last grid that was tried, and the result of each problem on it."""
    meshes: Iterable[Mesh] = [first_mesh(problems, tol, whole)]
    found: tuple[Grid, list[Eigenpair]] | None = None
    work, steps, capped = 0.0, 0, 0
    for round_ in range(_MOST_ROUNDS):
        for mesh in meshes:
            packed = pack(mesh, problems, tol, whole)
            # The eigensolver should take about as many steps as it did last.
            forecast = work + packed.step_work * min(steps, int(packed.grid._most_steps))
            if packed.bytes <= budget.bytes and forecast <= _MOST_WORK:
                break
        else:
            break
        grid = packed.grid
        if found and eqx.tree_equal(grid, found[0]):
            break
        budget.report()
        pairs = [jax.device_get(solved_pair(fitted_to(grid, each), each)) for each in problems]
        steps = max(pair.fine.steps for pair in pairs)
        work += packed.step_work * steps
        found = grid, pairs

        wells = max((wells_in(grid, *each) for each in zip(problems, pairs, strict=True)), key=count_of)
        if count_of(wells) > count_of(mesh.wells):
            meshes = [mesh._replace(wells=wells, tails=True)]
            continue
        capped += steps >= grid._most_steps
        hidden = grid._floor > packed.least_floor and min(pair.fine.rarest for pair in pairs) < _RARE
        converged = all(pair.status == Status.CONVERGED for pair in pairs) and not hidden
        if converged or capped >= _MOST_CAPPED:
            break
        meshes = _improved(mesh, packed, problems, pairs, round_)
    if found is None:
        raise TooLarge
    return found
