"""The stationary state of a flow, on grids that are refined until two orders agree."""

from collections.abc import Iterator

import jax
import numpy as np

from ..._numerics.batches import pad_rows
from ..._numerics.budget import Budget, TooLarge
from ...systems.problem import Problem
from ...systems.seals import with_seals
from ..stationary import Stationary
from ..status import Status, judge
from .accuracy import STANDARDS, Comparison, blame, rough_tails
from .generator import Sampled, generator_on
from .grid import WALL, Grid, breaks_of, even_lines, make_grid, refined, space_of
from .patchwork import make_patchwork
from .plan import FlowPlan
from .poles import check_poles
from .resolvent import Resolvent, forecast
from .settling import BRIEF, MOST_WELLS, QUICK, find_wells, settle

# The wait in units of the flow's own time. Where wells settle slowly it grows by the second, up to the third.
_WAIT, _LONGER, _LONGEST = 100.0, 30.0, 1e7
# Refining ends after so many grids; or after so many that halve no error, once `tol` is met and before.
_MOST_GRIDS, _MOST_STALE = 80, (3, 6)
# The work of both orders, over that of the higher.
_BOTH = 1.6
# While the two orders differ by this much, errors say nothing of progress.
_UNRESOLVED = 0.1
# Steps are taken to this share of the aim, but not below the second number.
_STEADY, _ROUNDING = 1e-2, 1e-11
# A cell is kept if this share of a start from everywhere lingers in it.
_LINGERS = 1e-7


def pace_of(grid: Grid, sampled: Sampled, weights: np.ndarray) -> float:
    """A typical rate of the motion, in cells with these `weights`: of contraction, plus of crossing the box."""
    order = round(sampled.drifts.shape[1] ** (1 / grid.dim))
    drifts = sampled.drifts.reshape(grid.count, *[order] * grid.dim, grid.dim)
    bends = [np.ptp(drifts[..., axis], 1 + axis).reshape(grid.count, -1).mean(1) for axis in range(grid.dim)]
    rates = np.stack(bends, 1) / grid.widths + (np.abs(sampled.drifts) + np.pi**2 * sampled.variances).mean(1)
    if not (rates := weights @ rates / weights.sum()).all():
        raise ValueError(
            "noise never reaches some coordinate, and v leaves it as it is, so there is no one density. Add noise in "
            "it, or make it a parameter."
        )
    return float(np.exp(np.log(rates).mean()))


def parts_for(grid: Grid, errors: np.ndarray, local: np.ndarray) -> list[np.ndarray]:
    """Into how many each interval should go, for the `errors` to sum to less than 1, and the `local` ones to be so."""
    sums = [
        np.bincount(grid.cells[:, axis], errors[:, axis], len(line) - 1)
        for axis, line in enumerate(grid.lines)
    ]
    every = np.concatenate(sums)
    # The intervals that matter share what is allowed evenly.
    among = np.sqrt(every).sum() ** 2 / (every.sum() + np.finfo(float).tiny)
    excesses = [2 * among * each * (every.sum() > 1) for each in sums]
    for axis, excess in enumerate(excesses):
        np.maximum.at(excess, grid.cells[:, axis], local[:, axis] * 4 * (local[:, axis] > 1))
    standards = STANDARDS[grid.dim]
    return [np.minimum(excess ** (1 / standards.orders[1]), standards.most_parts) for excess in excesses]


class _Level:
    """Both orders on one grid. The `wait` is in units of one over the `pace`."""

    def __init__(self, problem: Problem, grid: Grid, pace: float | None, wait: float, tol: float):
        standards, self.space = STANDARDS[grid.dim], jax.device_get(space_of(problem))
        self.problem, self.grid, self.aim = (
            problem,
            grid,
            max(standards.aim * tol, min(tol / 5, standards.least_aim)),
        )
        generator, self.sampled = generator_on(problem, grid, standards.orders[0])
        self.wait = wait / (pace or pace_of(grid, self.sampled, grid.widths.prod(1)))
        resolvent = Resolvent(grid, generator_on(problem, grid, standards.orders[1])[0], self.wait)
        self.labels, self.lingering = wells = find_wells(resolvent)
        limits = max(_STEADY * self.aim, _ROUNDING), standards.least_hop * wait
        coarse = settle(resolvent, *wells, *limits)
        # Only one is held at a time.
        del resolvent
        self.fine = settle(resolvent := Resolvent(grid, generator, self.wait), *wells, *limits)
        self.seen = Comparison(grid, self.fine, coarse, wait)
        self.status = Status(
            judge(self.seen.evidence(self.wait, tol, self.space.closed), tol, Status.GRID_LIMIT)
        )
        self.blame = blame(self.seen, resolvent, self.sampled, self.labels, self.aim, self.space.closed)
        self.tails, self.effort = rough_tails(self.seen, resolvent), max(resolvent.effort, 1)

    @property
    def slow(self) -> bool:
        """Whether a longer wait would help."""
        return self.fine.steps > QUICK and self.fine.loss < BRIEF and self.seen.distance < 1

    @property
    def hopeless(self) -> bool:
        """Whether there are too many wells, or mass piles up on a wall that no noise takes it away from."""
        across = np.repeat(self.sampled.variances.max(1), 2, 1)
        outwards = np.stack([-self.sampled.drifts.min(1), self.sampled.drifts.max(1)], 2).reshape(
            across.shape
        )
        stuck = ((self.grid.links == WALL) & (across == 0) & (outwards > 0)).any(1)
        return len(self.fine.shares) > MOST_WELLS or (
            self.lingering @ stuck > _UNRESOLVED**2 and self.seen.distance > _UNRESOLVED
        )

    def following(self) -> Iterator[Grid]:
        """The grid that is wanted next, and then more modest ones. None, if there is nothing to gain."""
        if self.blame.excess > 1 or self.tails.max() > 1 or self.status == Status.GRID_LIMIT:
            importance = np.maximum(self.blame.importance, self.lingering / _LINGERS)
            kept = (importance > 1, importance > self.seen.standards.margin) if self.grid.dim > 1 else ()
            parts = parts_for(self.grid, self.blame.errors, self.tails)
            for power in (1, 1 / 2):
                yield refined(self.grid, self.space, [each**power for each in parts], *kept)

    def state(self, tol: float) -> Stationary:
        evidence = self.seen.evidence(self.wait, tol, self.space.closed)
        grid, flow, residual = self.grid.padded(), self.problem.system, np.float64(self.seen.residual)
        length, order = len(grid.cells), self.seen.standards.orders[0]
        wells = (
            np.pad(self.labels, (0, length - grid.count), constant_values=-1),
            pad_rows(self.lingering, length, True),
        )
        numbers = np.float64(self.wait), np.float64(self.seen.pace), residual
        plan = FlowPlan(
            grid,
            breaks_of(self.space),
            *wells,
            *numbers,
            len(self.fine.shares),
            flow._walls,
            flow._period is not None,
        )
        masses = pad_rows(self.fine.masses.reshape(grid.count, -1), length, blank=True)
        sampled = Sampled(*(pad_rows(field, length) for field in self.sampled))
        density = make_patchwork(grid, order, masses, sampled, plan.forced)
        return Stationary(
            *evidence[:2], Status(judge(evidence, tol, Status.GRID_LIMIT)), residual, plan, density
        )


@np.errstate(all="ignore")
def find_flow_state(problem: Problem, tol: float, budget: Budget, accepted: float = 0.0) -> Stationary:
    """Raises `TooLarge` if not even the first grid fits.

    If particles could stand in, the `accepted` error is theirs. The result is then held to no more than that, and a
    second grid that resolves nothing is the last.
    """
    problem = problem._replace(system=with_seals(*problem))
    space = jax.device_get(space_of(problem))
    check_poles(problem, space)
    standards, pace, wait, effort, best = STANDARDS[space.dim], None, _WAIT, 1.0, None
    grids, records, stale = (
        iter([make_grid(space, even_lines(space, standards.intervals))]),
        np.full(3, np.inf),
        0,
    )
    for number in range(_MOST_GRIDS):
        met = best is not None and best.status != Status.GRID_LIMIT
        room = budget.bytes, min(budget.work, standards.spare - budget.spent) if met else budget.work
        costs = (
            (grid, np.array(forecast(grid, standards.orders[0])) * [1, _BOTH * effort]) for grid in grids
        )
        grid, cost = next((pair for pair in costs if (pair[1] <= room).all()), (None, None))
        if grid is None or cost is None or (best and budget.late) or stale >= _MOST_STALE[not met]:
            break
        budget.report()
        level = _Level(problem, grid, pace, wait, tol)
        budget.spend(cost[1] / effort * (effort := level.effort))
        best = best if best and best.status == Status.CONVERGED != level.status else level
        if number and (level.hopeless or (accepted and not level.seen.distance < 5 * _UNRESOLVED)):
            break
        errors = np.array([level.blame.excess, level.seen.error / level.wait, level.tails.max()])
        stale = 0 if (errors < records / 2).any() or level.seen.distance > _UNRESOLVED else stale + 1
        records = np.fmin(records, errors) if not stale else records
        pace, grids = pace_of(grid, level.sampled, level.lingering), level.following()
        wait *= _LONGER if level.slow and wait * _LONGER <= _LONGEST else 1
    if best is None:
        raise TooLarge
    return best.state(max(tol, accepted))
