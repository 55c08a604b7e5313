"""A flow's density carried forward in time, at two orders, on covers that are refined until those agree."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._numerics.budget import Budget
from ..._numerics.grids import module_of, unit_rule, whole_cells
from ...systems.problem import Problem
from ...systems.stepping import step_for
from ..cloud import Cloud
from ..flows.accuracy import STANDARDS
from ..flows.element import interpolation, lagrange
from ..flows.grid import make_grid, space_of
from ..flows.patchwork import Patchwork
from ..flows.refinement import find_flow_state
from ..flows.stages import WAIT_SHARE, partial_stage, stages_on
from ..transfer import TransferOperator
from .covers import Attempt, Cover, first_cover, patchwork_on, refine_cover
from .leaving import MARGIN
from .passage import among_wells

Start = np.ndarray | Callable[[np.ndarray], np.ndarray]
"""A unit point, or a density at any such."""

# By dimension, the parts of a cell's side on which a starting density is sampled.
_PARTS = {1: 64, 2: 4, 3: 2}
# A flow's stages are at most this share of the time so far, once there have been as many; and at first this many of a
# simulation's steps.
_LEAST_STAGES, _FIRST_STAGE = 8, 4.0
# Stages that prove too long are begun again, at most so often.
_MOST_RESTARTS = 6
# A time is long if it is this many of a flow's own.
_LONG = 1e4
# A new length of stage costs about this many steps.
_RENEWAL = 40
# Masses that change by less than this share in a step may have settled in the wells. That is tested whenever the time
# has grown by the second factor.
_STEADY, _RETRY = 1e-4, 4.0
# ρ may be off by this many times `tol` in the mean. Survival counts in proportion down to the second number.
_LOOSER, _FEW = 10.0, 1e-6


class Stride(NamedTuple):
    operator: TransferOperator
    leaves: np.ndarray
    length: float
    end: Any
    within: Callable[[float], np.ndarray]
    """The masses after a share of it."""


def _strides(
    build: Callable[[float], Any], length: float, masses: np.ndarray, aim: float, allowed: Any
) -> Iterator[Stride]:
    """A stage is halved or doubled as its difference from one of lower order asks."""
    for restart in range(_MOST_RESTARTS + 1):
        # The first stages damp what the grid cannot resolve, so only the last of them shows whether they are too long.
        operator, trial, error = build(length), masses, 0.0
        for _ in range(_LEAST_STAGES * allowed(_RENEWAL + 6 * _LEAST_STAGES)):
            within, error = partial_stage(operator, trial)
            trial = within(1.0)
        if not error > aim**0.5 / 10 or restart == _MOST_RESTARTS:
            break
        length /= 4
    leaves, taken = operator._leaves, 0.0
    while allowed(6):
        within, error = partial_stage(operator, masses)
        factor = 0.5 if error > aim and taken >= _LEAST_STAGES else 1.0
        if factor == 1:
            yield Stride(operator, leaves, length, end := within(1.0), within)
            masses, taken = end / end.sum(), taken + 1
            factor = 2.0 if 64 * error < aim and taken >= 2 * _LEAST_STAGES else 1.0
        if factor != 1 and allowed(_RENEWAL):
            del operator, within
            operator, taken = build(length := length * factor), taken / factor
            leaves = operator._leaves


def _march(strides: Iterator[Stride], masses: np.ndarray, times: np.ndarray, aim: float, allowed: Any) -> Any:
    """The masses at rising `times`, of sum 1, and the log of survival. None if the strides end first."""
    results, log, tried, taken = list[Any](), np.log(masses.sum()), 0.0, 0
    masses = masses / masses.sum()
    now = 0.0
    while len(results) < len(times):
        if times[len(results)] <= now or not log > -np.inf:
            results.append((masses, np.nan_to_num(log, nan=-np.inf, neginf=-np.inf)))
            continue
        if (stride := next(strides, None)) is None:
            return None
        # A small loss is lost in the rounding of what is kept.
        kept, loss = stride.end.sum(), stride.leaves @ masses
        fall = np.log1p(-loss) if loss < 0.5 else np.log(kept)
        for time in times[len(results) : np.searchsorted(times, now + stride.length)]:
            there = stride.within(share := (time - now) / stride.length)
            results.append((there / there.sum(), log + np.log(there.sum()) + share * (fall - np.log(kept))))
        change = np.abs(stride.end / kept - masses).sum()
        masses, log, now = stride.end / kept, log + fall, now + stride.length
        taken += 1
        if change < _STEADY and now > _RETRY * tried and times[-1] > _RETRY * now:
            tried, counts = now, (times[len(results) :] - now) / stride.length
            for there, fall in among_wells(
                stride.operator, masses, counts, min(taken, int(2 * now / stride.length)), aim, allowed
            ):
                results.append((there, log + fall))
        del stride
    return map(np.array, zip(*results, strict=True))


def projected(density: Callable[[Any], Any], boxes: Any, order: int, parts: int) -> Any:
    """Masses at the nodes of the boxes that have a density's integral against every polynomial."""
    (unit, weights), dim = unit_rule(order, 1), boxes.shape[2]
    line = ((np.arange(parts)[:, None] + unit[:, 0]) / parts).ravel()
    matrix = reduce(np.kron, [lagrange(order, line) * np.tile(weights, parts)[:, None] / parts] * dim)
    local, widths = (
        np.stack(np.meshgrid(*[line] * dim, indexing="ij"), -1).reshape(-1, dim),
        boxes[:, 1:] - boxes[:, :1],
    )
    return (
        density((boxes[:, :1] + widths * local).reshape(-1, dim)).reshape(len(boxes), -1)
        @ matrix
        * widths.prod(2)
    )


class Course(NamedTuple):
    field: Patchwork
    cloud: Cloud
    """The same ρ, for averages. The masses of both have a first axis of times."""
    log_survival: Float[np.ndarray, " times"]

    def picked(self, times: np.ndarray) -> "Course":
        """At the times with these numbers."""
        field = self.field._replace(masses=self.field.masses[times])
        return Course(field, self.cloud._replace(masses=self.cloud.masses[times]), self.log_survival[times])


def _course(
    problem: Problem, cover: Cover, order: int, start: Start, times: np.ndarray, aim: float, allowed: Any
) -> Course | None:
    grid = cover.grid
    if callable(start):
        masses = projected(start, grid.boxes, order, _PARTS[grid.dim]).ravel()
        if not masses.sum() > 0:
            raise ValueError(
                "start has no mass that could be found in the domain. If it is very narrow, give a point."
            )
        masses = masses / masses.sum()
    else:
        masses = patchwork_on(grid, np.zeros((grid.count, order**grid.dim))).point_mass(start)
    drawn = np.random.default_rng(0).choice(len(masses), 64, p=abs(masses) / abs(masses).sum())
    near = whole_cells(grid.boxes, order).points.reshape(-1, grid.dim)[drawn]
    earliest = times[times > 0].min(initial=1)
    length = min(earliest / _LEAST_STAGES, _FIRST_STAGE * step_for(*problem, problem.point(near).T))
    # The orders differ in their stages too, so that the error in time shows.
    longer = 1.5 if order == STANDARDS[grid.dim].orders[1] else 1.0
    aim = aim * longer**5

    def build(length: float) -> Any:
        return stages_on(problem, grid, order, WAIT_SHARE * length, 1)

    strides = _strides(build, length * longer / 2, masses, aim, allowed)
    if (found := _march(strides, masses, times, aim, allowed)) is None:
        return None
    masses, logs = found
    masses = masses.reshape(len(times), grid.count, -1)
    padded = grid.padded()
    lengthened = np.pad(masses, ((0, 0), (0, len(padded.cells) - grid.count), (0, 0)))
    return Course(
        Patchwork(padded.edges, padded.cells, padded.count, lengthened), Cloud(grid.boxes, masses), logs
    )


def course_error(fine: Course, coarse: Course, shaped: np.ndarray) -> Any:
    """Of the survival at every time, and of ρ and its moments at those that are `shaped`. In NumPy or JAX."""
    xp, (boxes, masses) = module_of(fine), fine.cloud
    first, second = xp.exp(fine.log_survival), xp.exp(coarse.log_survival)
    of_survival = MARGIN * abs(first - second) / (first + _FEW)

    gaps = (
        masses - coarse.cloud.masses @ interpolation(coarse.cloud.order, fine.cloud.order, boxes.shape[-1]).T
    )
    points = whole_cells(boxes, fine.cloud.order).points
    average = partial(xp.tensordot, axes=2)
    mean, shift = average(masses, points), average(gaps, points)
    variance = xp.maximum(average(masses, points**2) - mean**2, 1e-12)
    moments = xp.maximum(
        abs(shift) / variance**0.5, abs(average(gaps, points**2) - 2 * mean * shift) / variance
    )
    of_shape = xp.maximum(MARGIN * moments.max(1), abs(gaps).sum((1, 2)) / _LOOSER)
    shaped = shaped & (xp.fmax(fine.log_survival, coarse.log_survival) > -np.inf)
    return xp.maximum(of_survival, xp.where(shaped, of_shape, 0.0)).max()


def follow(
    problem: Problem,
    start: Start,
    times: np.ndarray,
    shaped: np.ndarray,
    tol: float,
    budget: Budget,
    cover: Cover | None = None,
) -> tuple[Course, Course, float]:
    """At both orders and rising `times`, with the error."""
    orders = STANDARDS[problem.dim].orders
    aim = max(tol * (1e-3 if problem.dim == 1 else 1e-1), 1e-10)

    def attempt(cover: Cover, allowed: Callable[[float], bool]) -> Attempt | None:
        coarse = _course(problem, cover, orders[1], start, times, aim, allowed)
        if coarse is None or (fine := _course(problem, cover, orders[0], start, times, aim, allowed)) is None:
            return None
        fields = fine.cloud.masses[(times > 0) | callable(start)] / unit_rule(orders[0], problem.dim)[1]
        return Attempt((fine, coarse), float(course_error(fine, coarse, shaped)), fields)

    if cover is None:
        cover = first_cover(problem)
        if times[-1] * cover.pace > _LONG:
            # Rare escapes and hops then matter, whose far tails the stationary state's grid has resolved.
            state = find_flow_state(problem, tol, budget.granting(budget.work / 4))
            lines = state.plan.grid.lines  # type: ignore[union-attr]
            cover = cover._replace(grid=make_grid(jax.device_get(space_of(problem)), lines))
    (fine, coarse), error, _ = refine_cover(problem, cover, tol, budget, attempt)
    return fine, coarse, error
