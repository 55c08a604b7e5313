"""Particles of a flow: its steps as a noisy map, run at two step lengths whose difference enters every error."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._numerics.budget import SECOND, Budget
from ..._numerics.random import normal
from ...systems.problem import Problem
from ...systems.seals import with_seals
from ...systems.stepping import in_steps, step_for, warn_of_noise_jumps
from ...systems.system import region_of
from ...systems.walkers import first_states, walk
from ..stationary import Stationary
from ..status import Evidence, Status, judge
from .derivatives import Sampled, differentiate
from .differences import MOST_NUMBERS, by_differences
from .estimate import RARE
from .populations import Populations
from .swarm import ParticlePlan, Swarm

# The first step, in units of a simulation's: where its error is of second order, and where it is of first.
_FIRST_STEP = {2: 2.0, 1: 0.5}
# It is chosen again after each of these short runs, of so many walkers and steps.
_PILOTS, _PILOT_WALKERS, _PILOT_STEPS = 3, 256, 256
# A period has a multiple of this many steps.
_PERIOD_GRAIN = 8
_MOST_HALVINGS, _SPARE = 6, 20 * SECOND
# The shares of `tol` that are left for the scatter of γ and of derivatives, and for the step's error in the moments.
_SCATTER, _OF_SLOPES, _MOMENTS = 0.4, 0.6, 0.5


class _Ladder:
    """Populations at ever shorter steps, within one budget."""

    def __init__(self, problem: Problem, tol: float, stream: int, budget: Budget):
        self.problem = problem = problem._replace(system=with_seals(*problem))
        warn_of_noise_jumps(*problem)
        self._arguments, self.budget = (
            (tol, stream),
            budget.granting(math.inf) if budget.timed else budget.granting(),
        )
        self.order = 1 if problem.noise.function else 2
        x = first_states(problem.system, np.tanh(normal(stream, (problem.dim, _PILOT_WALKERS))))
        for pilot in range(_PILOTS):
            moved = np.asarray(walk(*in_steps(problem, step_for(*problem, x), 0), x, pilot, _PILOT_STEPS))
            x = moved if np.isfinite(moved).all() else x
        self.step, period = 2 * _FIRST_STEP[self.order] * step_for(*problem, x), problem.system.period
        self.per_period = (
            0 if period is None else _PERIOD_GRAIN * math.ceil(period / self.step / _PERIOD_GRAIN)
        )

    def __iter__(self) -> Iterator[Populations]:
        for halvings in range(1 + _MOST_HALVINGS):
            steps = in_steps(self.problem, self.step / 2**halvings, self.per_period << halvings)
            populations = Populations(jax.device_get(steps), *self._arguments, self.budget)
            # The first run leaves work for the second.
            settling, populations.budget = (
                populations.budget.spent,
                self.budget.granting(self.budget.work / (1 if halvings else 3)),
            )
            yield populations
            self.budget.work -= (
                spent := populations.budget.spent + settling if not self.budget.timed else 0.0
            )
            if halvings and (self.budget.late or 2 * spent > self.budget.work or not populations.mixes):
                return

    def share(self, populations: Populations) -> float:
        """Of an average's change from twice the step, that is still left. Near a face the order is one, as for γ."""
        region, x = jax.device_get(region_of(self.problem.system)), np.concatenate(populations.walkers.x.mT)
        near = ~dataclasses.replace(region, walls=()).inside(x, populations.frame.width / 10)
        return 1.0 if self.order == 1 or near.mean() > 1e-3 else 0.5


def _moments(swarm: Swarm, frame: Any) -> np.ndarray:
    shift, ratio = (swarm.frame.center - frame.center) / frame.width, swarm.frame.width / frame.width
    return np.concatenate([shift, ratio**2 + shift**2])


def sample_flow(problem: Problem, tol: float, stream: int, budget: Budget) -> Stationary:
    """The step is halved until its error fits within `tol`."""
    before = None
    for populations in (ladder := _Ladder(problem, tol, stream, budget)):
        state, step = (
            populations.stationary(_SCATTER * tol, _SPARE * (populations.rate > RARE)),
            float(populations.problem.system.step),
        )
        plan, swarm, rate = state.plan, state.density, state.escape_rate / step
        assert isinstance(plan, ParticlePlan) and isinstance(swarm, Swarm)
        if before:
            share = ladder.share(populations)
            of_rate = abs(rate - before[0])
            of_moments = share * np.abs(_moments(swarm, swarm.frame) - _moments(before[1], swarm.frame)).max()
            error = math.hypot(state.error / step, of_rate)
            evidence = Evidence(rate, error, of_moments <= _MOMENTS * tol, error * step <= 3 * tol * RARE)
            status = Status(judge(evidence, tol, Status.WORK_LIMIT)) if state.converged else state.status
            plan = dataclasses.replace(plan, step_errors=(float(of_rate), float(of_moments)))
            result = Stationary(
                rate, error, status, math.nan, plan, swarm._replace(bias=np.hypot(swarm.bias, of_moments))
            )
            if result.converged or not state.converged:
                break
        before = rate, swarm
    return result


def _per_time(
    populations: Populations,
    problem_at: Callable[[Array], Problem],
    vector: np.ndarray,
    observable: Any,
    allowed: Any,
) -> Sampled:
    like = populations.problem.system

    def steps_at(vector: Array) -> Problem:
        return in_steps(problem_at(vector), like.step, like.per_period, like._walls)

    # The step of a forced flow changes with its period.
    step, lengthening = jax.device_get(
        jax.value_and_grad(lambda vector: steps_at(vector).system.step)(vector)
    )
    unit = 1.0 if observable else step

    def timed(found: Sampled) -> Sampled:
        gradient = found.gradient - (not observable) * found.value[:, None] * lengthening / step
        scaled: Any = (x / unit for x in found._replace(gradient=gradient)[:-1])
        return Sampled(*scaled)._replace(contradicted=found.contradicted)

    return timed(
        (by_differences if len(vector) <= MOST_NUMBERS else differentiate)(
            populations, steps_at, vector, observable, lambda found: unit * _OF_SLOPES * allowed(timed(found))
        )
    )


def differentiate_flow(
    problem_at: Callable[[Array], Problem],
    vector: np.ndarray,
    observable: Callable[[Array], Array] | None,
    allowed: Callable[[Sampled], np.ndarray],
    arguments: tuple[float, int, Budget],
) -> tuple[Sampled, Populations]:
    """As `differentiate`, with γ per unit of time; and the last populations."""
    before, ladder = None, _Ladder(problem_at(vector), *arguments)
    for populations in ladder:
        found = result = _per_time(populations, problem_at, vector, observable, allowed)
        if before:
            share = ladder.share(populations) if observable else 1.0
            changes = share * np.nan_to_num(found.gradient - before.gradient)
            result = found._replace(
                error=np.hypot(found.error, share * (found.value - before.value)),
                gradient_error=np.hypot(found.gradient_error, changes),
            )
            if not (result.gradient_error > allowed(found)).any():
                break
        before = found
    return result, populations
