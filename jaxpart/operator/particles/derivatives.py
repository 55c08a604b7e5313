"""Derivatives on particles, taken to a tolerance, with error bars that hold the bias of a finite memory."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._numerics.batches import loop_length
from ..._numerics.budget import SECOND
from ...systems.problem import Problem
from ...systems.switches import jump_switches
from ...systems.system import region_of
from ...systems.walkers import images_of
from .credits import Sums, as_vector, credit, unscored
from .estimate import ratio
from .populations import COUNT, Populations
from .slopes import check_scored, make_task

# A step with its derivatives costs about this many without.
_DEARER = 3.0
# The first stretch of work; that up to which the derivatives are taken on to a share of `tol`; and that share.
_FIRST_WORK, _SPARE_WORK, _FINER = 2 * SECOND, 12 * SECOND, 0.2
# The memory is doubled if the last block adds this many of its standard errors, and this share of the error allowed.
_SIGNIFICANT, _MATTERS, _MOST_DOUBLINGS = 4.0, 0.5, 6
# A run that would need this many times the work that is left ends once it has done its spare work.
_HOPELESS = 1.5
# Differences are taken over this share of each number, on so many coordinates, and may miss by the last share.
_NUDGE, _CHECKED, _CONTRADICTS = 1e-3, 2**18, 0.02


class Sampled(NamedTuple):
    """Each has a first axis of outputs."""

    value: np.ndarray
    error: np.ndarray
    size: np.ndarray
    gradient: np.ndarray
    gradient_error: np.ndarray
    unseen: float
    """The chance of an event that no walker met."""
    contradicted: bool = False
    """Whether differences of the map's values contradict its derivatives."""


def _estimates(sums: Sums, escape: bool, bias: float) -> tuple[Sampled, np.ndarray, np.ndarray]:
    """With what the last block of the memory adds to the gradient, and the standard error of that."""
    (value, error), (gradient, scatter) = (
        ratio(sums.values, sums.counts),
        ratio(sums.slopes[:, 0], sums.counts),
    )
    last, its_error = ratio(sums.slopes[:, 0] - sums.slopes[:, 1], sums.counts)
    # What is left of the bias is less than what the last block added, as far as that stands out from its noise.
    errors = np.sqrt(scatter**2 + np.maximum(last**2 - its_error**2, 0) + (bias * gradient) ** 2)
    unseen = 1 / sums.counts.sum()
    if not escape:
        size = np.sqrt(np.abs(ratio(sums.squares, sums.counts)[0] - value**2)) + 1e-6 * np.abs(value)
        return (
            Sampled(value, np.hypot(error, bias * size / 2), size, gradient, errors, unseen),
            np.abs(last),
            its_error,
        )
    kept, rate = 1 - value, -np.log1p(-np.maximum(value, 0))
    error = np.hypot((error + unseen) / kept, bias * rate)
    return (
        Sampled(rate, error, rate, gradient / kept, errors / kept, unseen),
        np.abs(last) / kept,
        its_error / kept,
    )


def _contradicted(
    problem_at: Callable[[Array], Problem], vector: np.ndarray, step: np.ndarray, x: np.ndarray
) -> bool:
    """Whether the images of some walkers move otherwise than their derivatives say, with no known jump between."""

    def seen(x: Array, vector: Array) -> tuple[Array, Array]:
        problem = problem_at(vector)
        return images_of(problem.system, x), jax.vmap(jump_switches, (None, 1), 1)(problem, x) > 0

    def misfits(x: Array, vector: Array) -> tuple[Array, ...]:
        (up, above), (down, below) = seen(x, vector + step), seen(x, vector - step)
        change = jax.jvp(lambda vector: seen(x, vector)[0], (vector,), (step,))[1]
        difference = region.shortest((up - down).T).T / 2
        return difference - change, change, (above == below).all(0)

    region = region_of(problem_at(vector).system)
    misfit, change, smooth = map(np.asarray, jax.jit(misfits)(x, vector))
    misfit, change = (
        np.nan_to_num(abs(values) / np.asarray(region.widths)[:, None]).max(0) for values in (misfit, change)
    )
    return bool((misfit * smooth).mean() > _CONTRADICTS * change.mean() + 1e-12)


def differentiate(
    populations: Populations,
    problem_at: Callable[[Array], Problem],
    vector: np.ndarray,
    observable: Callable[[Array], Array] | None,
    allowed: Callable[[Sampled], np.ndarray],
) -> Sampled:
    """γ or the averages, and their derivatives in the `vector`, until each is within the error that is `allowed`.

    A derivative that singular noise rules out is NaN if it is in a variance, and otherwise an error.
    """
    problem, x, budget = problem_at(vector), populations.walkers.x, populations.budget
    reached = jax.jvp(lambda v: jax.tree.leaves(problem_at(v)), (vector,), (np.ones_like(vector),))[1]
    moving = tuple(k for k, leaf in enumerate(reached) if leaf.dtype.kind == "f" and np.any(leaf))
    pull = jax.vjp(lambda v: as_vector(problem_at(v), moving)[0], vector)[1]
    marks = np.asarray(unscored(problem, x[0, :, :256], moving=moving))
    check_scored(problem, moving, marks)
    lacking = np.asarray(pull(1.0 * marks)[0]) != 0
    constants: Any = () if observable else populations.face_share

    def run(work: float) -> Sums:
        nonlocal x
        per_block = task.legs * task.stride * size * COUNT * populations.work * _DEARER
        # Each call spends two blocks on filling its memory.
        calls, parts = max(min(round(work / SECOND), round(work / per_block / 16)), 1), []
        blocks = math.ceil(work / per_block / calls)
        for _ in range(calls):
            x, sums = populations.spread(
                partial(credit, problem, task, constants, loop_length(blocks)), x, (blocks + 1) * per_block
            )
            slopes = jax.vmap(pull)(sums.slopes.reshape(-1, len(marks)))[0]
            parts.append(sums._replace(slopes=np.reshape(slopes, (*sums.slopes.shape[:-1], len(vector)))))
        return Sums(*map(sum, zip(*parts, strict=True)))

    for doubling in range(_MOST_DOUBLINGS + 1):
        block = populations.memory << doubling
        task, size = make_task(
            populations.plan(), block, problem.dim, moving=moving, observable=observable, horizons=2
        )
        x, done = x[..., :size], _FIRST_WORK
        bias, sums = (1 + populations.rate * block) / size, run(_FIRST_WORK)
        while True:
            result, last, its_error = _estimates(sums, observable is None, bias)
            limits = np.where(lacking, np.inf, allowed(result))
            excess = float((result.gradient_error / limits).max()) ** 2
            finer = _FINER if done * excess / _FINER**2 <= _SPARE_WORK else 1.0
            unsettled = ((last > _SIGNIFICANT * its_error) & (last > _MATTERS * finer * limits)).any()
            hopeless = done * (excess - 1) > _HOPELESS * budget.work and done > _SPARE_WORK
            if unsettled or hopeless or budget.over or not excess > finer**2:
                break
            more = min(done * (1.2 * excess / finer**2 - 1), 2 * done, budget.work)
            sums, done = Sums(*map(np.add, sums, run(more))), done + more
        if not unsettled or budget.over:
            break
    gradient, errors = (
        np.where(lacking, np.nan, result.gradient),
        np.where(lacking, np.inf, result.gradient_error),
    )
    step = _NUDGE * np.where(vector == 0, 1.0, vector) * np.random.default_rng(0).uniform(0.5, 1, len(vector))
    contradicted = _contradicted(
        problem_at,
        vector,
        step,
        np.concatenate(populations.walkers.x[..., : _CHECKED // COUNT // problem.dim], 1),
    )
    return result._replace(gradient=gradient, gradient_error=errors, contradicted=contradicted)
