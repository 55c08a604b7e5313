"""The mean time to leave and the chance of each exit, on any operator. `pass_through` is pure.

Both are sums over all later steps. The first are taken one by one. By then what survives has settled in the wells,
whose small chain gives the rest. Nothing is subtracted, so a time of 1e20 keeps its digits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.batches import repeated
from ..._numerics.grids import module_of
from ..hopping import Rates, chain_power
from ..transfer import TransferOperator

# Smooth functions by which wells are told apart, on a line and otherwise. There must be more of them than wells.
_MARKS = 32, 8
# What is left of them, beyond the wells that are known, once all has settled.
_SETTLED = 1e-6
# Survival below this has nothing left to add.
_GONE = 1e-14
# Several wells are followed as a chain in continuous time if each loses less than this in a step.
_SLOW = 1e-4


class Passage(NamedTuple):
    steps: int
    pins: Int[np.ndarray, " wells"]
    """A node deep in each well."""
    cores: Float[np.ndarray, "wells n"]


def small_chain(hops: Any, losses: Any, gains: Any) -> Any:
    """The U with U = gains + hops U, where each row of `hops` falls short of 1 by its loss. No diagonal is read."""
    xp, size = module_of(hops, gains), len(losses)
    table = xp.concatenate([hops, losses[:, None], gains], 1)
    for p in range(size):
        row = table[p] * (np.arange(table.shape[1]) > p)
        row = row / (row[: size + 1].sum() + 1e-300)
        table = xp.where(np.arange(size)[:, None] == p, row, table + table[:, p, None] * row)
    return table[:, size + 1 :]


def pass_through(operator: TransferOperator, plan: Passage) -> tuple[Float[Array, "1+exits n"], Any]:
    """The time and the chances from each node; and how far, in proportion, the wells' losses are from settled."""
    xp, (steps, pins, cores) = module_of(operator.leaks), plan
    gains = xp.concatenate([operator._dwell[None], operator.leaks.T])
    count = len(gains)

    def run(rows: Any) -> tuple[Any, Any]:
        return repeated(
            lambda state, _: (operator.step_back(state[0]), state[1] + state[0][:count]),
            (rows, 0 * gains),
            steps,
        )

    early, first = run(xp.concatenate([gains, cores, xp.ones_like(cores[:1])]))
    late, second = run(early)
    live = xp.abs(early[-1]).max() > _GONE
    alive = xp.where(live, early[-1, pins], 1.0)
    # Where the trajectories from each node are after both runs, among the wells.
    ends = xp.linalg.solve(xp.where(live, early[count:-1, pins], np.eye(len(pins))), late[count:-1]) * live
    hops, gained = ends[:, pins].T * alive / alive[:, None], second[:, pins].T / alive[:, None]
    losses = xp.where(live, gained[:, 1:].sum(1), 1.0)
    misfit = xp.abs(late[1:count, pins] - early[1:count, pins] @ ends[:, pins]).sum(0) * steps / alive
    drift = (misfit / (xp.abs(losses) + xp.abs(hops * (1 - np.eye(len(pins)))).sum(1) + 1e-300)).max() * live
    return first + second + (small_chain(hops, losses, gained).T * alive) @ ends, drift


def find_pins(operator: TransferOperator, allowed: Callable[[float], bool]) -> Passage | None:
    """Steps until a few nodes account for what is left of some smooth functions. None if that is not `allowed`."""
    points, live = np.asarray(operator.points), np.asarray(operator.volumes) > 0
    rng, count = np.random.default_rng(0), _MARKS[points.shape[1] > 1]
    waves = rng.normal(size=(count, points.shape[1])) * np.arange(count)[:, None] * 2
    marks, masses, steps, found = (
        np.cos(waves @ points.T + np.arange(count)[:, None]),
        np.asarray(operator.volumes),
        0,
        0,
    )
    while allowed(max(steps, 2) * (count + 1)):
        for _ in range(max(steps, 2)):
            marks, masses = operator.step_back(marks), operator.step(masses)
        steps, rest, pins = steps + max(steps, 2), marks * live / (np.abs(marks).max() + 1e-300), list[int]()
        if not np.abs(marks).max() > _GONE:
            return Passage(steps, np.flatnonzero(live)[:1], 1.0 * live[None])
        while (sizes := np.abs(rest).max(0)).max() > _SETTLED and len(pins) < count - 1:
            pins.append(pin := int(np.argmax(np.abs(masses) * sizes * (sizes > sizes.max() / 4))))
            rest = rest - np.outer(rest[:, pin], rest[:, pin] @ rest) / (rest[:, pin] @ rest[:, pin])
        # Modes that are merely slow dwindle as the steps double, and wells do not.
        if len(pins) == 1 or len(pins) == found < count - 1 and sizes.max() < _SETTLED**2 * 1e3:
            shares = np.linalg.lstsq(marks[:, pins], marks)[0]
            return Passage(steps, np.array(pins), 1.0 * (shares > 0.75) * live)
        found = len(pins)
    return None


def plan_passage(
    operator: TransferOperator, tol: float, allowed: Callable[[float], bool]
) -> tuple[Passage, Any, float] | None:
    """With the result of `pass_through`. `allowed` is asked before so many steps of a vector are taken."""
    plan, best = find_pins(operator, allowed), None
    while (
        plan
        and (best is None or best[2] > tol)
        and allowed(2 * plan.steps * (operator.leaks.shape[1] + len(plan.pins) + 2))
    ):
        before, best = best, (plan, *pass_through(operator, plan))
        plan = (
            None
            if before and plan.steps > 32 and not best[2] < before[2] / 2
            else plan._replace(steps=2 * plan.steps)
        )
    return best


def among_wells(
    operator: TransferOperator,
    masses: np.ndarray,
    counts: np.ndarray,
    steps: int,
    aim: float,
    allowed: Callable[[float], bool],
) -> list[tuple[np.ndarray, float]]:
    """The masses after each of the `counts` of steps, of sum 1, with the log of what is kept.

    The list is empty unless, within about so many `steps`, they are seen to have settled in the wells.
    """
    plan = find_pins(
        operator, lambda cost: cost <= steps * (_MARKS[operator.points.shape[1] > 1] + 1) and allowed(cost)
    )
    if plan is None or not allowed(2 * (steps := max(plan.steps, steps)) * len(plan.pins)):
        return []
    shapes, duals, leaves = 1.0 * (plan.pins[:, None] == np.arange(len(masses))), plan.cores, operator._leaves
    for _ in range(steps):
        shapes, duals = operator.step(shapes), operator.step_back(duals)
        shapes, duals = shapes / shapes.sum(1, keepdims=True), duals / np.abs(duals).max(1, keepdims=True)
    later, reading = operator.step(shapes), np.linalg.solve(duals @ shapes.T, duals).T
    hops, losses, amounts = later @ reading, shapes @ leaves, masses @ reading
    ways = np.abs(losses) + np.abs(hops * (1 - np.eye(len(hops)))).sum(1)
    # A rare escape or hop takes longer to settle than ρ.
    others = (operator.step(later) @ reading - hops @ hops) * (1 - np.eye(len(hops)))
    misfits = np.abs(later @ leaves - hops @ losses) + np.abs(others).sum(1)
    if not ((misfits <= aim / steps * ways + 1e-300).all() and np.abs(masses - amounts @ shapes).sum() < aim):
        return []
    if len(ways) == 1:
        fall = np.log1p(-losses[0]) if losses[0] < 0.5 else np.log(later.sum())
        return [(shapes[0], np.log(amounts[0]) + fall * count) for count in counts]
    rates = Rates(hops.T * (1 - np.eye(len(hops))), losses)
    ends = [chain_power(rates, count, count) @ amounts for count in counts] if ways.max() < _SLOW else []
    return [
        ((end if end.sum() > 0 else amounts) @ shapes / (end.sum() or 1), np.log(end.sum())) for end in ends
    ]
