"""The particles of a solution, run again at other parameters. Pure, at fixed shapes."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._checks import is_traced
from ..._numerics.batches import loop_length
from ..._numerics.compiling import kernel
from ..._numerics.derivatives import held
from ..._numerics.random import bits
from ...systems.problem import Problem
from ...systems.stepping import in_steps
from ...systems.system import region_of
from ..stationary import Stationary
from ..status import Evidence, Status, judge
from .census import SET_ASIDE, Pace, Tally, Walkers, advance
from .estimate import copying_bias, steady, weigh
from .slopes import with_slopes
from .swarm import ParticlePlan, Swarm, make_swarm

# The burn-in lasts so many memories.
_BURN_IN = 6
# A round is this share of the steps that met `tol` before. There are at least two, and at most so many.
_ROUND, _MOST_ROUNDS = 0.55, 10


@kernel(static_argnames="size")
def _rerun(
    problem: Problem, swarm: Swarm, pace: Pace, burn_in: int, memory: int, tol: float, stream: int, size: int
) -> tuple[Evidence, Swarm]:
    (count, kept, dim), closed = swarm.points.shape, region_of(problem.system).closed

    def evidence(tally: Tally) -> tuple[Evidence, Array]:
        bias = copying_bias(tally.escapes.sum() / tally.steps.sum(), memory, size)
        return weigh(tally, swarm.frame, bias, tol, closed), bias

    def another(state: tuple[Any, ...]) -> tuple[Any, ...]:
        number, walkers, early, late = state
        legs = jnp.where(number == 0, burn_in, pace.legs)
        now = pace._replace(legs=legs, begun=number * pace.legs * pace.stride)
        streams = bits(stream, number * count + np.arange(count))
        walkers, tally, *_ = advance(problem, swarm.frame, now, walkers, streams)
        early, late = (
            jax.tree.map(lambda sums, more, counts=counts: sums + counts * more, half, tally)
            for half, counts in [(early, number == 1), (late, number > 1)]
        )
        return number + 1, walkers, early, late

    def unfinished(state: tuple[Any, ...]) -> Array:
        short = judge(evidence(state[2] + state[3])[0], tol, Status.WORK_LIMIT) == int(Status.WORK_LIMIT)
        return (state[0] <= 2) | (short & (state[0] <= _MOST_ROUNDS))

    walkers = Walkers(swarm.walkers(size), jnp.zeros((count, kept // SET_ASIDE, dim + 1, SET_ASIDE)))
    blank = Tally(*jnp.zeros((6, count)))._replace(features=jnp.zeros((count, 2 * dim)))
    _, walkers, early, late = jax.lax.while_loop(unfinished, another, (0, walkers, blank, blank))
    result, bias = evidence(early + late)
    result = result._replace(resolved=result.resolved & steady(early, late))
    at_start = None if swarm.at_start is None else walkers.x.mT
    return result, make_swarm(walkers.kept, early + late, swarm.frame, bias)._replace(at_start=at_start)


def rerun(start: Stationary, problem: Problem, tol: float, stream: int) -> Stationary:
    """Its Gaussians are still those of the `start`."""
    plan, swarm = start.plan, start.density
    assert isinstance(plan, ParticlePlan) and isinstance(swarm, Swarm)
    problem = in_steps(problem, plan.step, plan.per_period, plan.walls) if plan.step else problem
    legs, burn_in = (
        plan.whole_periods(math.ceil(steps / plan.stride), plan.stride)
        for steps in (_ROUND * plan.steps, _BURN_IN * plan.memory)
    )
    pace = Pace(legs, loop_length(plan.stride), loop_length(int(plan.integrates)))
    evidence, swarm = held(_rerun, problem, swarm, pace, burn_in, plan.memory, tol, stream, size=plan.size)
    status = judge(evidence._replace(mixes=start.status != int(Status.SLOW_MIXING)), tol, Status.TOO_FAR)
    plan = dataclasses.replace(
        plan, walls=problem.system._walls, source=problem if is_traced(problem) else None
    )
    rate = with_slopes(evidence.escape_rate, plan, swarm, None)
    # The error of a flow's step is taken to be what it was.
    step, (of_rate, of_moments) = problem.system.step if plan.step else 1.0, plan.step_errors
    swarm, error = (
        swarm._replace(bias=jnp.hypot(swarm.bias, of_moments)),
        jnp.hypot(evidence.error / step, of_rate),
    )
    return start._replace(
        escape_rate=rate / step, error=jax.lax.stop_gradient(error), status=status, plan=plan, density=swarm
    )
