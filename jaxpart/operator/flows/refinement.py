"""The loop that changes a flow's grid, for ρ, for exits and for evolution alike. It runs on the host."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..._numerics.budget import Budget, TooLarge
from ...systems.problem import Problem
from ...systems.seals import quiet_faces
from ..cells import at_both_orders
from .eigenpair import BRIEF, QUICK, Comparison, compare, inverse_iteration
from .element import element
from .features import hidden_in
from .generator import Coefficients, make_generator, points_in, sample_flow_on
from .grid import USUAL_SOLVES, FlowGrid, forecast, order_of, pack_for, with_wells
from .indicators import roughness
from .mesh import FlowMesh, even_lines, graded, make_mesh, refined, space_of
from .poles import not_finite
from .resolvent import Resolvent, make_resolvent
from .standards import STANDARDS
from .wells import find_wells

UNRESOLVED = 0.1
"""While the two orders differ by this much, errors say nothing of progress."""

# The wait in units of the flow's own time. Where wells settle slowly it grows by the second, up to the third.
_WAIT, _LONGER, _LONGEST = 100.0, 30.0, 1e7
# Refining ends after so many grids; or after so many that halve no error, once `tol` is met and before.
_MOST_GRIDS, _MOST_STALE = 80, (3, 6)
# A cell that hides a feature is divided into so many.
_REVEALING_PARTS = 4
# Steps are taken to this share of the aim, but not below the second number.
_STEADY, _ROUNDING = 1e-2, 1e-11
# Once `tol` is met, exits and evolution seek this share of it, on a line and otherwise, and down to the last error.
_AIM, _LEAST_AIM = (1e-3, 0.1), 1e-9


class Draft(NamedTuple):
    """A grid while the host is still changing it."""

    mesh: FlowMesh
    rate: float | None = None
    """The flow's own, where its mass is. With none, that all over the domain is taken."""
    pace: float = _WAIT
    shifted: bool = False
    """These two are as in `FlowGrid`."""


class FlowTrial(NamedTuple):
    """What an algorithm found on one grid."""

    outcome: Any
    met: bool
    """Whether it is within `tol`."""
    rank: tuple[float, ...]
    """The last trial of the lowest rank is the best."""
    errors: Float[np.ndarray, " k"]
    """To halve any of them is progress."""
    resolved: bool
    solves: float
    """At one order."""
    following: Iterable[Draft]
    """The draft that is wanted next, and then more modest ones. It is empty if there is nothing to gain."""


def first_draft(problems: list[Problem]) -> Draft:
    """Even cells, but beside a face that has a pole; on a line, beside any that is reached although it has no noise."""
    space = jax.device_get(space_of(problems[0]))
    standards = STANDARDS[space.dim]
    lines = even_lines(space, standards.intervals)
    singular = np.zeros((2, space.dim), bool)
    for problem in problems:
        if problem.noise.function:
            faces = jax.device_get(quiet_faces(*problem))
            singular[:, -problem.dim :] |= faces.reached if space.dim == 1 else faces.poles
    lines = [
        graded(*each, standards.pole_width, standards.grading) for each in zip(lines, singular.T, strict=True)
    ]
    return Draft(make_mesh(space, lines))


def rate_of(mesh: FlowMesh, sampled: Coefficients, weights: np.ndarray) -> float:
    """A typical rate of the motion, in cells with these `weights`: of contraction, plus of crossing the box."""
    order = round(sampled.drifts.shape[1] ** (1 / mesh.dim))
    drifts = sampled.drifts.reshape(mesh.count, *[order] * mesh.dim, mesh.dim)
    bends = [np.ptp(drifts[..., axis], 1 + axis).reshape(mesh.count, -1).mean(1) for axis in range(mesh.dim)]
    rates = np.stack(bends, 1) / mesh.widths + (np.abs(sampled.drifts) + np.pi**2 * sampled.variances).mean(1)
    rates = weights @ rates / weights.sum()
    if not rates.all():
        raise ValueError(
            "noise never reaches some coordinate, and v leaves it as it is, so there is no one density. Add noise in "
            "it, or make it a parameter."
        )
    return float(np.exp(np.log(rates).mean()))


def _checked_sample(grid: FlowGrid, problem: Problem, check: bool) -> Coefficients:
    order = order_of(grid, check)
    sampled = jax.device_get(sample_flow_on(grid._mesh, problem, order=order))
    faults = {
        "noise is not a finite covariance": ~np.isfinite(sampled.spreads).all((2, 3))
        | (sampled.variances < 0).any(2),
        "v is not finite": ~np.isfinite(sampled.drifts).all(2),
    }
    for cause, wrong in faults.items():
        if wrong.any():
            raise not_finite(cause, problem, np.asarray(points_in(grid._mesh.boxes, order))[wrong][0])
    return sampled


class Sampling(NamedTuple):
    grid: FlowGrid
    """With its wait, and with no wells."""
    both: list[Coefficients]

    @property
    def at_nodes(self) -> Coefficients:
        """Of the higher order, and with no padding."""
        sampled = self.both[0].at_nodes(order_of(self.grid, check=False))
        return Coefficients(sampled.drifts[: self.grid._count], sampled.spreads[: self.grid._count])


def sampled_on(grid: FlowGrid, draft: Draft, problem: Problem, tol: float) -> Sampling:
    """`grid` is the draft's mesh, packed."""
    sampling = Sampling(grid, at_both_orders(lambda check: _checked_sample(grid, problem, check), problem))
    rate = draft.rate or rate_of(draft.mesh, sampling.at_nodes, draft.mesh.widths.prod(1))
    tuned = dataclasses.replace(
        grid,
        _wait=np.asarray(draft.pace / rate),
        _pace=np.asarray(draft.pace),
        _tol=np.asarray(tol),
        _shifted=draft.shifted,
    )
    return sampling._replace(grid=tuned)


class Level(NamedTuple):
    """ρ of one problem on one grid."""

    grid: FlowGrid
    """With its wells."""
    resolvents: list[Resolvent]
    seen: Comparison
    sampled: Coefficients
    """At the nodes of the higher order."""

    @property
    def solves(self) -> float:
        return len(self.seen.fine.shares) * (int(self.seen.fine.steps) + 3) + 6

    def retuned(self, draft: Draft) -> Draft:
        """With the wait that this result asks for."""
        assert self.grid._wells is not None
        fine = self.seen.fine
        slow = fine.steps > QUICK and fine.loss < BRIEF and self.seen.distance < 1 and not self.grid._shifted
        return Draft(
            mesh=draft.mesh,
            rate=rate_of(draft.mesh, self.sampled, self.grid._wells.lingering[: draft.mesh.count]),
            pace=draft.pace * _LONGER if slow and draft.pace * _LONGER <= _LONGEST else draft.pace,
            shifted=self.grid._shifted and bool(fine.loss > BRIEF),
        )


def level_of(sampling: Sampling, problem: Problem, aim: float) -> Level:
    grid = sampling.grid

    def resolvent_at(check: bool) -> Resolvent:
        generator = make_generator(grid._mesh, sampling.both[check], order=order_of(grid, check))
        return make_resolvent(generator, grid._elimination, grid._wait, differentiable=False)

    def iterated(grid: FlowGrid) -> list[Any]:
        steady = max(_STEADY * aim, _ROUNDING)
        both = at_both_orders(lambda check: inverse_iteration(grid, resolvents[check], steady), problem)
        return jax.device_get(both)

    resolvents = at_both_orders(resolvent_at, problem)
    grid = with_wells(grid, *find_wells(resolvents[1], int(grid._count)))
    both = iterated(grid)
    if not grid._shifted and any(each.steps > QUICK and each.loss > BRIEF for each in both):
        grid = dataclasses.replace(grid, _shifted=True)
        both = iterated(grid)
    return Level(grid, resolvents, jax.device_get(compare(grid._mesh, *both, grid._pace)), sampling.at_nodes)


def parts_for(mesh: FlowMesh, errors: np.ndarray, local: np.ndarray) -> list[np.ndarray]:
    """Into how many each interval should go, for the `errors` to sum to less than 1, and the `local` ones to be so."""
    sums = [
        np.bincount(mesh.cells[:, axis], errors[:, axis], len(line) - 1)
        for axis, line in enumerate(mesh.lines)
    ]
    every = np.concatenate(sums)
    # The intervals that matter share what is allowed evenly.
    among = np.sqrt(every).sum() ** 2 / (every.sum() + np.finfo(float).tiny)
    excesses = [2 * among * each * (every.sum() > 1) for each in sums]
    for axis, excess in enumerate(excesses):
        np.maximum.at(excess, mesh.cells[:, axis], local[:, axis] * 4 * (local[:, axis] > 1))
    standards = STANDARDS[mesh.dim]
    return [np.minimum(excess ** (1 / standards.orders[1]), standards.most_parts) for excess in excesses]


def aim_from_a_start(dim: int, tol: float) -> float:
    return max(_AIM[dim > 1] * tol, min(tol / 5, _LEAST_AIM))


def trial_by_roughness(
    draft: Draft, problem: Problem, tol: float, outcome: Any, error: float, fields: np.ndarray, solves: float
) -> FlowTrial:
    """The roughness in a cell of the `fields`, of shape (k, cells, nodes), is taken for its share of the error."""
    mesh = draft.mesh
    error = np.nan_to_num(error, nan=np.inf, posinf=np.inf)
    aim = aim_from_a_start(mesh.dim, tol)
    following = []
    if error > aim:
        cell = element(STANDARDS[mesh.dim].orders[0], mesh.dim)
        errors = roughness(cell, np.nan_to_num(fields[:, : mesh.count], posinf=0, neginf=0)).sum(0) + 1e-300
        parts = parts_for(mesh, errors / errors.sum() * min(error, 1e3) / aim, 0 * errors)
        following.append(draft._replace(mesh=refined(mesh, jax.device_get(space_of(problem)), parts)))
    return FlowTrial(
        outcome, error <= tol, (error,), np.array([error]), error < UNRESOLVED / 3, solves, following
    )


def _revealing(draft: Draft, problem: Problem, hidden: Bool[np.ndarray, "n d"]) -> Draft:
    """With the cells divided along those axes on which they hide something."""
    mesh = draft.mesh
    parts = [np.ones(len(line) - 1) for line in mesh.lines]
    for axis, each in enumerate(parts):
        each[mesh.cells[hidden[:, axis], axis]] = _REVEALING_PARTS
    everything = np.ones(mesh.count, bool)
    return draft._replace(
        mesh=refined(mesh, jax.device_get(space_of(problem)), parts, everything, ~everything)
    )


@np.errstate(all="ignore")
def refine_flow(
    problems: list[Problem],
    first: Draft,
    attempt: Callable[[Draft, FlowGrid, float], FlowTrial | None],
    budget: Budget,
) -> Any:
    """The outcome of the best trial.

    An attempt is given a draft, its mesh packed for the first problem, and the solves that it may take. It gives None
    if those are too few.
    """
    spare = STANDARDS[first.mesh.dim].spare
    drafts: Iterable[Draft] = [first]
    best: FlowTrial | None = None
    records = np.array(np.inf)
    stale = 0
    effort = 1.0
    for _ in range(_MOST_GRIDS):
        met = best is not None and best.met
        if (best and budget.late) or stale >= _MOST_STALE[not met]:
            break
        work = min(budget.work, spare - budget.spent) if met else budget.work
        for draft in drafts:
            cost = forecast(draft.mesh)
            entries = draft.mesh.count * STANDARDS[draft.mesh.dim].orders[0] ** (2 * draft.mesh.dim)
            if cost.bytes <= budget.bytes and effort * cost.work <= work and entries <= budget.entries:
                break
        else:
            break
        budget.report()
        inside, beside = np.any([hidden_in(draft.mesh, each, thorough=best is None) for each in problems], 0)
        if inside.any():
            # The earlier trials have missed it too.
            best, stale, records = None, 0, np.array(np.inf)
        if (inside | beside).any():
            drafts = [_revealing(draft, problems[0], inside | beside)]
            continue
        # The solves are about half of the usual work.
        trial = attempt(draft, pack_for(draft.mesh, problems[0]), 2 * USUAL_SOLVES * budget.work / cost.work)
        if trial is None:
            break
        effort = max((1 + trial.solves / USUAL_SOLVES) / 2, 1)
        budget.spend(effort * cost.work)
        if best is None or trial.rank <= best.rank:
            best = trial
        if (trial.errors < records / 2).any() or not trial.resolved:
            stale = 0
            records = np.fmin(records, trial.errors)
        else:
            stale += 1
        drafts = trial.following
    if best is None:
        raise TooLarge
    return best.outcome
