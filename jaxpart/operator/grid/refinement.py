"""The one loop that changes a grid. It solves, finds what limits the result, mends that, and solves again."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from ..._numerics.budget import Budget, TooLarge
from ...systems.problem import Problem
from .eigenpair import Eigenpair, held_pair
from .first import first_mesh, walked
from .grid import MapGrid
from .mesh import LEAST_FLUX, Mesh, divided, widened, with_edges
from .operator import sample
from .packing import Packed, pack
from .probing import POINTS_PER_CALL
from .sources import fitted_to
from .wells import count_of, wells_in

_MOST_ROUNDS = 16
# Finer cells do not cure slow mixing, so the loop ends when a solver has reached its cap or failed this often.
_MOST_FAILURES = 2
# So many multiplications take as long as a unit of a budget's work.
_MULTIPLICATIONS = 10
# The error of a cell is taken to go as this power of its width. A round aims this far below what is allowed.
_POWER, _AIM = 7, 0.3
# In one round, a strip is divided into at most so many parts, and the cells multiply by at least this factor.
_MOST_PARTS, _LEAST_GROWTH = 5, 1.3
# They multiply by at most the first of these that the memory and the work allow.
_MOST_GROWTHS = 4, 2, 1.3
# Walkers follow the mass that reaches a missing cell for so many steps.
_FOLLOWED = 20
# If what may be neglected falls by more than this factor, mass will reach cells that no kick has yet been followed to.
_DEEPER = 1e-6
# With no indicators, cells are not divided once they all span less than this share of the narrowest feature.
_FINEST = 0.1
# And the first cells span at most about so many; on a line, they aim at this share of tol.
_WIDEST, _SPARE_ON_A_LINE = 7.0, 1e-3
# Beyond so many cells, it pays to leave out those that no mass reaches. Up to there, far kicks are cheap.
_MANY = 2000
# This stands for an excess that is not finite.
_HOPELESS = 1e9

NEGLECTED = 0.03
"""What is neglected is at most this share of what tol allows."""

RARE_FLUX = 1e-7
"""A flux below this depends on the far tails of ρ."""

FAR_KICK = 1e-19
FAR_REACH = -float(ndtri(FAR_KICK))
"""The chance of a far kick, and its length in σ, which is about 9."""


class Trial(NamedTuple):
    """What an algorithm found on one grid."""

    outcome: Any
    converged: bool
    excess: float
    """The error over what is allowed."""
    fits: bool
    """Whether the grid had room for the operator."""
    rarest: float
    """The least flux that matters."""
    steps: int = 0
    """Of L, beside those of the eigensolver."""
    arrivals: Sequence[tuple[Any, Any]] = ()
    """Unless all cells are active, for each problem: the table of the mass that lands in each, and what is missing."""
    tails: bool = False
    """Whether the far tails are wanted even if it has converged without them."""
    indicators: Callable[[], Float[np.ndarray, "cells d"]] | None = None
    """Gives each cell's share of the error. With none, the widest cells are divided."""


class Task(NamedTuple):
    """An algorithm for which a grid is refined."""

    problems: list[Problem]
    tol: float
    attempt: Callable[[MapGrid, list[Eigenpair]], Trial]
    stationary: bool = True
    """Whether `attempt` needs the eigenpair of each problem."""
    all_wells: bool = False
    """Whether it needs even those wells that give the eigensolver no trouble."""
    whole: bool = True
    steps: int = 0
    """A forecast of the first trial's."""
    vectors: int = 0
    """The arrays at the nodes that it keeps, beside an eigensolver's."""
    faint: float = 1.0
    """No flux above this may be neglected."""
    dense: bool = False
    """As in `Mesh`."""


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


def _reached(mesh: Mesh, problem: Problem, arrivals: np.ndarray, missing: float, spread: int) -> np.ndarray:
    """The cells in which enough mass lands, and those that it will go on to."""
    arrivals = np.asarray(arrivals)[tuple(map(slice, mesh.shape))]
    wanted = arrivals > mesh.faint / mesh.active.sum() ** 0.5 / 10
    new = mesh._replace(active=wanted & ~mesh.active)
    if missing < mesh.faint or not new.active.any():
        return wanted
    boxes = np.resize(new.boxes, (max(POINTS_PER_CALL, new.active.sum()), 2, problem.dim))
    starts = np.random.default_rng(0).uniform(boxes[:, 0], boxes[:, 1])
    visited = np.concatenate(walked(problem, starts, _FOLLOWED, 1.0, resampled=False))
    return wanted | widened(mesh.holding(visited), spread, problem.region.periodic)


def _check_kicks(grid: MapGrid, problem: Problem) -> None:
    """The nodes can find a fault that the few points at which arguments are checked had missed."""
    sources, kicks, _ = sample(
        fitted_to(grid, problem), problem, check=False, differentiable=False, alone=True
    )
    if not kicks.valid[sources.volumes > 0].all():
        raise ValueError(
            "noise is not a covariance somewhere in the domain, or system is NaN all over it. Mend that, or use "
            "a smaller domain."
        )


def _improved(mesh: Mesh, packed: Packed, task: Task, trial: Trial, round_: int) -> Iterator[Mesh]:
    """The meshes to try next, from the largest down."""
    grid = packed.grid
    problems = task.problems
    if not trial.fits:
        for problem in problems:
            _check_kicks(grid, problem)
        yield mesh._replace(slack=2 * mesh.slack)
        return
    rarest = np.nan_to_num(trial.rarest)
    faint = min(NEGLECTED * max(task.tol * min(rarest, 1e-2), packed.least_floor), task.faint)
    deeper = faint < _DEEPER * mesh.faint
    mesh = mesh._replace(faint=faint, tails=mesh.tails or rarest < RARE_FLUX)

    wanted = mesh
    if not task.whole:
        reached = np.zeros(mesh.shape, bool)
        for problem, (arrivals, missing) in zip(problems, trial.arrivals, strict=True):
            reached |= _reached(mesh, problem, arrivals, missing, spread=1 + round_)
        if reached.any():
            wanted = mesh._replace(active=widened(reached, 2 * deeper, problems[0].region.periodic))

    excess = np.nan_to_num(trial.excess, nan=_HOPELESS, posinf=_HOPELESS)
    # If the grid has lost the tails, its error says nothing of the cells.
    lost_tails = trial.indicators is None and rarest < grid._floor and grid._floor > packed.least_floor
    if excess <= 2 * _AIM or lost_tails:
        yield wanted
        return
    if not all(problem.noise.diagonal for problem in problems):
        wanted = wanted._replace(shifts=mesh.shifts * 4 // 3)
    if trial.indicators is None and mesh.spans.max() < _FINEST:
        return
    indicators = trial.indicators() if trial.indicators else mesh.spans**_POWER
    for growth in _MOST_GROWTHS:
        yield with_edges(wanted, _finer(mesh, indicators, excess, growth))


def refine(task: Task, first: Mesh, budget: Budget) -> tuple[MapGrid, Any]:
    """The last grid that was tried, and the outcome on it."""
    meshes: Iterable[Mesh] = [first._replace(faint=min(first.faint, task.faint), dense=task.dense)]
    grid: MapGrid | None = None
    found: tuple[MapGrid, Any] | None = None
    solver_steps = 0
    own_steps = task.steps
    failures = 0
    for round_ in range(_MOST_ROUNDS):
        for mesh in meshes:
            packed = pack(mesh, task.problems, task.tol, task.whole, task.vectors)
            step_work = packed.step_work / _MULTIPLICATIONS
            # The next trial should take about as many steps as the last.
            steps = min(solver_steps, int(packed.grid._most_steps)) + own_steps
            if (
                packed.bytes <= budget.bytes
                and mesh.entries <= budget.entries
                and step_work * steps <= budget.work
            ):
                break
        else:
            break
        if eqx.tree_equal(packed.grid, grid):
            break
        grid = packed.grid
        budget.report()

        pairs = []
        if task.stationary:
            pairs = [jax.device_get(held_pair(fitted_to(grid, each), each)) for each in task.problems]
            solver_steps = max(pair.fine.steps for pair in pairs)
            budget.spend(step_work * solver_steps)
            # A well that went unseen may be why the last trial failed.
            look = partial(wells_in, grid, shallow=task.all_wells or failures > 0)
            wells = max(map(look, task.problems, pairs), key=count_of)
            if count_of(wells) > count_of(mesh.wells):
                meshes = [mesh._replace(wells=wells, tails=True), mesh._replace(wells=wells)]
                continue

        trial = task.attempt(grid, pairs)
        own_steps = trial.steps
        budget.spend(step_work * own_steps)
        found = grid, trial.outcome
        failures += solver_steps >= grid._most_steps or (trial.fits and np.isnan(trial.excess))
        hidden = trial.tails and grid._floor > packed.least_floor
        if (trial.converged and not hidden) or failures >= _MOST_FAILURES or budget.late:
            break
        meshes = _improved(mesh, packed, task, trial, round_)
    if found is None:
        raise TooLarge
    return found


def refine_evenly(
    task: Task,
    budget: Budget,
    needs: np.ndarray | None = None,
    visited: Callable[[], np.ndarray] | None = None,
) -> tuple[MapGrid, Any]:
    """For a task with no indicators, from cells that nearly resolve its `needs`, which are as in `Mesh`.

    If the domain holds many, only those are kept that the mass reaches from the points that are `visited`.
    """
    aim = task.tol
    if task.problems[0].dim == 1:
        # Further digits and longer kicks cost far less there than compiling for another round does.
        task = task._replace(faint=LEAST_FLUX)
        aim = task.tol if task.dense else _SPARE_ON_A_LINE * task.tol
    mesh = first_mesh(task.problems, aim, widest=_WIDEST, needs=needs)
    if len(mesh.shape) == 2 and mesh.active.sum() <= _MANY:
        task = task._replace(faint=FAR_KICK)
    if visited and mesh.active.sum() > _MANY:
        task = task._replace(whole=False)
        mesh = first_mesh(task.problems, aim, [visited()], widest=_WIDEST, needs=needs)
    return refine(task, mesh, budget)
