"""A grid on which two orders agree about ρ and γ of some maps. It runs on the host."""

from functools import partial

import numpy as np

from ..._numerics.budget import Budget, TooLarge
from ...systems.problem import Problem
from ..status import Status
from .eigenpair import Eigenpair
from .first import FEWEST, always_leaves, first_mesh, line_mesh, seldom_leaves, visited_by, within_reach
from .grid import MapGrid
from .indicators import error_indicators
from .memory import shift_count
from .mesh import LEAST_FLUX, Mesh, widened
from .packing import SPLIT_FLOOR
from .refinement import NEGLECTED, RARE_FLUX, Task, Trial, refine
from .strays import with_strays_of

LEAST_TOL = 1e-8
"""The operator leaves an error not far below this."""

# If the first mesh for a tight tol is too large, refinement starts from the one for this.
_ROUGH_TOL = 1e-3
# Above the line, a γ below this would need kicks that reach too far.
_LEAST_RATE = 1e-30
# It is sought only if the first grid has at most so many cells, times its shifts.
_MOST_WITH_TAILS = 1500
# An eigensolver takes at least about so many steps.
_FEWEST_STEPS = 20
# A few more cells cost little, and give further digits. By the dimension, there are so many along each axis.
_FEWEST_IF_CHEAP = {2: 12, 3: 5}
# On a line γ is taken this far beyond tol, while there are fewer than so many cells.
_FURTHER, _FEW_ON_A_LINE = 100, 90


def _judged(problems: list[Problem], grid: MapGrid, pairs: list[Eigenpair]) -> Trial:
    further = _FURTHER if grid.dim == 1 and grid._count < _FEW_ON_A_LINE else 1
    aimed = [pair._replace(excess=pair.excess * [further, 1, 1]) for pair in pairs]
    excesses = np.array([pair.excess.max() for pair in aimed])
    worst = int(np.argmax(excesses))
    rarest = min(np.nan_to_num(pair.fine.rarest) for pair in pairs)
    return Trial(
        outcome=pairs,
        converged=all(pair.status == Status.CONVERGED for pair in pairs)
        and (further == 1 or excesses.max() <= 1),
        excess=excesses[worst],
        fits=all(pair.fine.fits & pair.check.fits for pair in pairs),
        rarest=rarest,
        arrivals=[(pair.fine.arrivals, pair.fine.missing) for pair in pairs],
        tails=rarest < RARE_FLUX,
        indicators=partial(error_indicators, grid, problems[worst], aimed[worst]),
    )


def with_floors(mesh: Mesh, problems: list[Problem]) -> Mesh:
    """The far tails need blocks and many further cells, so a large grid does without them."""
    if len(mesh.shape) == 1:
        return mesh._replace(floors=(LEAST_FLUX, SPLIT_FLOOR))
    large = len(mesh.shape) > 2 or mesh.active.sum() * shift_count(mesh.shifts, problems) > _MOST_WITH_TAILS
    return mesh._replace(floors=(SPLIT_FLOOR if large else _LEAST_RATE, SPLIT_FLOOR))


def _first_mesh(problems: list[Problem], tol: float, whole: bool) -> Mesh:
    if whole:
        mesh = line_mesh(problems, tol) if problems[0].dim == 1 else first_mesh(problems, tol)
        return with_floors(within_reach(mesh), problems)
    visited = [visited_by(problem, start=None) for problem in problems]
    cheap = all(problem.noise.diagonal for problem in problems)
    fewest = _FEWEST_IF_CHEAP.get(problems[0].dim, FEWEST) if cheap else FEWEST
    mesh = first_mesh(problems, tol, visited, fewest=fewest)
    mesh = with_floors(within_reach(mesh), problems)
    region = problems[0].region
    if region.closed or not any(map(seldom_leaves, problems, visited)):
        return mesh
    # A round would be spent in finding that the tails matter.
    assert mesh.floors is not None
    active = widened(mesh.active, 2 if mesh.floors[0] < SPLIT_FLOOR else 1, region.periodic)
    return mesh._replace(active=active, tails=True, faint=NEGLECTED * mesh.floors[0])


def find_grid(
    problems: list[Problem], tol: float, whole: bool, budget: Budget
) -> tuple[MapGrid, list[Eigenpair]]:
    """One on which ρ and γ meet `tol`, or else the last that was tried; and the result of each problem on it."""
    task = Task(problems, tol, partial(_judged, problems), whole=whole, steps=_FEWEST_STEPS)
    try:
        grid, pairs = refine(task, _first_mesh(problems, tol, whole), budget)
    except TooLarge:
        if tol >= _ROUGH_TOL:
            raise
        grid, pairs = refine(task, _first_mesh(problems, _ROUGH_TOL, whole), budget)
    for problem, pair in zip(problems, pairs, strict=True):
        if pair.status == Status.FAILED and always_leaves(problem):
            raise ValueError(
                "domain holds no periodic orbit, and loses every trajectory at once. Give one that holds the "
                "attractor or repeller."
            )
    return with_strays_of(grid, problems), pairs
