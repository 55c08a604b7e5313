"""A density carried forward in time, at two orders, on covers that are refined until those agree."""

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
from .covers import Attempt, Cover, FlowCover, MapCover, first_cover, refine_cover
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


def _of_map(operator: TransferOperator, masses: np.ndarray, allowed: Any) -> Iterator[Stride]:
    leaves = operator._leaves
    while allowed(1):
        end = operator.step(masses)
        yield Stride(operator, leaves, 1, end, lambda _, end=end: end)  # type: ignore[misc]
        masses = end / end.sum()


def _of_flow(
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


def _march(
    strides: Iterator[Stride], masses: np.ndarray, now: float, times: np.ndarray, aim: float, allowed: Any
) -> Any:
    """The masses at rising `times`, of sum 1, and the log of survival. None if the strides end first."""
    results, log, tried, taken = list[Any](), np.log(masses.sum()), 0.0, 0
    masses = masses / masses.sum()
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
    grid, places = cover.cells(problem, order)
    operator = None if isinstance(cover, FlowCover) else cover.operator(problem, order)
    if callable(start):
        masses, now = np.zeros(places.size if operator is None else len(operator.volumes)), 0
        masses[places] = projected(start, grid.boxes, order, _PARTS[grid.dim])
        if not masses.sum() > 0:
            raise ValueError(
                "start has no mass that could be found in the domain. If it is very narrow, give a point."
            )
        masses /= masses.sum()
    else:
        masses, now = cover.launched(problem, order, start)
    if operator is None:
        near = whole_cells(grid.boxes, order).points.reshape(-1, grid.dim)[
            np.random.default_rng(0).choice(len(masses), 64, p=abs(masses) / abs(masses).sum())
        ]
        length = min(
            times[times > 0].min(initial=1) / _LEAST_STAGES,
            _FIRST_STAGE * step_for(*problem, problem.point(near).T),
        )
        # The orders differ in their stages too, so that the error in time shows.
        longer = 1 + (order == STANDARDS[grid.dim].orders[1]) / 2
        length, aim = length * longer / 2, aim * longer**5
        strides = _of_flow(
            lambda length: stages_on(problem, grid, order, WAIT_SHARE * length, 1),
            length,
            masses,
            aim,
            allowed,
        )
    else:
        strides = _of_map(operator, masses, allowed)
    if (found := _march(strides, masses, now, times, aim, allowed)) is None:
        return None
    masses, logs = found
    padded = grid.padded()
    masses = np.pad(masses[:, places], ((0, 0), (0, len(padded.cells) - len(places)), (0, 0)))
    field = Patchwork(padded.edges, padded.cells, padded.count, masses)
    return Course(field, Cloud(grid.boxes, masses[:, : len(places)]), logs)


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

    if (
        cover is None
        and isinstance(cover := first_cover(problem), FlowCover)
        and times[-1] * cover.pace > _LONG
    ):
        # Rare escapes and hops then matter, whose far tails the stationary state's grid has resolved.
        lines = find_flow_state(problem, tol, budget.granting(budget.work / 4)).plan.grid.lines  # type: ignore[union-attr]
        cover = cover._replace(grid=make_grid(jax.device_get(space_of(problem)), lines))
    assert cover is not None
    if (
        isinstance(cover, MapCover)
        and shaped.any()
        and not problem.noise.variances(problem.point(np.full(problem.dim, 0.5))).all()
    ):
        cover = cover.aligned()
    (fine, coarse), error, _ = refine_cover(problem, cover, tol, budget, attempt)
    return fine, coarse, error
