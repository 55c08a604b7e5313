"""Derivatives on particles by differences, for a few numbers.

A flow takes hundreds of steps to forget, and the scatter of a score grows with each. A difference across some per cent
of a parameter has none of that, and needs no noise along the way that the parameter pushes.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.batches import loop_length
from ..._numerics.budget import SECOND
from ..._numerics.compiling import kernel
from ..._numerics.random import bits
from ...systems.problem import Problem
from ...systems.walkers import Clock, Step, images_of, leg, states_after
from .census import each_population
from .derivatives import Sampled
from .estimate import copying_bias, ratio
from .populations import COUNT, Populations

MOST_NUMBERS = 12

_OFFSETS, _SIZE = np.array([1, -1, 2, -2]), 128
# The first offset is this share of its number, or less if a step would then move by the second share of ρ's width.
_SHARE, _MOVE = 0.05, 0.02
# In memories: the burn-in, and the first run.
_BURN_IN, _FIRST = 3, 6
# The work of a round for each number is at least this, and up to the second the errors are taken on to the last share.
_LEAST_WORK, _SPARE_WORK, _FINER = 0.3 * SECOND, 20 * SECOND, 0.2


@kernel(static_argnames="observable")
def _totals(problem: Problem, legs: int, stride: int, x: Array, streams: Array, observable: Any) -> Any:
    """The walkers later on; and the sums of the values, of their squares, and of 1. With no observable, of escapes."""

    def observe(step: Step, rows: Array, sums: Array) -> tuple[Array, Array]:
        counted = step.survived if observable else step.started
        values = (
            jax.vmap(observable, 1, 1)(states_after(*problem, step))
            if observable
            else 1.0 * ~step.survived[None]
        )
        return rows, sums + jnp.where(counted, jnp.stack([values, values**2, jnp.ones_like(values)]), 0.0)

    def population(start: tuple[Array, Array]) -> tuple[Array, Array]:
        def turn(k: Array, carry: Any) -> Any:
            return leg(
                *problem, carry[0], bits(start[1], k), stride, Clock(count=k * stride), observe, carry[1]
            )[:2]

        outputs = len(jax.eval_shape(observable, x[0, :, 0])) if observable else 1
        end, sums = jax.lax.fori_loop(0, legs, turn, (start[0], jnp.zeros((3, outputs, x.shape[2]))))
        return end, sums.sum(2)

    return each_population(population, (x, streams))


class _Runs:
    """Of the same walkers under the same kicks, at several problems."""

    def __init__(self, populations: Populations, problems: list[Problem], observable: Any):
        self.populations, self.problems, self.observable = populations, jax.device_get(problems), observable
        self.x, self.work = [populations.walkers.x[..., :_SIZE]] * len(problems), 0.0
        self.per_step = len(problems) * self.x[0][:, 0].size * populations.work
        self._run(_BURN_IN * populations.memory)
        self.sums = self._run(max(_FIRST * populations.memory, _LEAST_WORK / self.per_step))

    def _run(self, steps: float) -> np.ndarray:
        stride, calls, sums = self.populations.stride, math.ceil(steps * self.per_step / SECOND), 0.0
        legs = self.populations.plan().whole_periods(math.ceil(steps / calls / stride), stride)

        def each(xs: list[Array], streams: Array) -> Any:
            run = partial(_totals, observable=self.observable)
            return [
                run(problem, legs, loop_length(stride), x, streams)
                for problem, x in zip(self.problems, xs, strict=True)
            ]

        for _ in range(calls):
            self.x, more = map(
                list,
                zip(
                    *self.populations.spread(each, self.x, work := legs * stride * self.per_step), strict=True
                ),
            )
            sums, self.work = sums + np.array(more), self.work + work
        return np.asarray(sums)

    def extend(self) -> None:
        self.sums += self._run(self.work / self.per_step)

    @property
    def values(self) -> np.ndarray:
        """Of shape (problems, populations, outputs)."""
        means = self.sums[:, :, 0] / self.sums[:, :, 2]
        return means if self.observable else -np.log1p(-means)


def _slopes(runs: _Runs, offset: float) -> np.ndarray:
    """The derivative, its scatter, and the part of its curvature that stands out from that."""
    near, far = (runs.values[::2] - runs.values[1::2]) / (2 * offset * _OFFSETS[::2, None, None])
    (slope, bend), (scatter, unsure) = (
        f(np.stack([near, (far - near) / 3]), axis=1) for f in (np.mean, np.std)
    )
    return np.stack(
        [slope, scatter / (COUNT - 1) ** 0.5, np.maximum(bend**2 - unsure**2 / (COUNT - 1), 0) ** 0.5]
    )


def _first_offsets(
    populations: Populations, problem_at: Callable[[Array], Problem], vector: np.ndarray
) -> np.ndarray:
    """They are NaN where the noise would be no covariance on both sides."""
    x, width = populations.walkers.x[0], populations.frame.width
    moves = (
        np.asarray(jax.jit(jax.jacfwd(lambda v: images_of(problem_at(v).system, x)))(vector))
        / width[:, None, None]
    )
    offsets = 1 / np.fmax(
        1 / (_SHARE * np.where(vector == 0, 1.0, np.abs(vector))),
        np.nanmean(moves**2, 1).max(0) ** 0.5 / _MOVE,
    )
    for k, unit in enumerate(np.eye(len(vector))):
        for offset in (*offsets[k] * 0.1 ** np.arange(6), np.nan):
            offsets[k], ends = (
                offset,
                (problem_at(vector + side * offset * unit).noise.matrix for side in _OFFSETS[2:]),
            )
            if np.isnan(offset) or all(
                end is None or np.linalg.eigvalsh(end)[0] > -1e-14 * np.trace(end) for end in ends
            ):
                break
    return offsets


def by_differences(
    populations: Populations,
    problem_at: Callable[[Array], Problem],
    vector: np.ndarray,
    observable: Callable[[Array], Array] | None,
    allowed: Callable[[Sampled], np.ndarray],
) -> Sampled:
    """As `differentiate`."""
    offsets, budget = _first_offsets(populations, problem_at, vector), populations.budget

    def begun(k: int) -> _Runs:
        moved = vector + np.outer(_OFFSETS * offsets[k], np.arange(len(vector)) == k)
        return _Runs(populations, list(map(problem_at, moved)), observable)

    middle, runs = (
        _Runs(populations, [problem_at(vector)], observable),
        {k: begun(k) for k in np.flatnonzero(offsets > 0).tolist()},
    )
    (value, square), (error, _) = ratio(middle.sums[0, :, :2], middle.sums[0, :, 2, 0])
    unseen, bias = (
        1 / middle.sums[0, :, 2, 0].sum(),
        copying_bias(populations.rate, populations.memory, _SIZE),
    )
    size = (
        np.abs(square - value**2) ** 0.5 + 1e-6 * np.abs(value)
        if observable
        else (value := -np.log1p(-value))
    )
    error, table = (
        np.hypot(error + unseen * (not observable), bias * size),
        np.full((3, len(value), len(vector)), np.inf),
    )
    table[0] = np.nan
    while True:
        for k, each in runs.items():
            table[..., k] = _slopes(each, offsets[k])
        # An error of nil would claim more than rounding allows.
        errors = np.hypot(
            np.hypot(*table[1:]),
            np.nan_to_num(bias * table[0]) + 1e-9 * size[:, None] / np.nan_to_num(offsets, nan=1),
        )
        result = Sampled(value, error, size, table[0], errors, unseen)
        excess = np.where(offsets > 0, np.nan_to_num(errors / allowed(result), nan=np.inf).max(0), 0)
        worst = int(np.argmax(excess))
        if (
            excess[worst] <= (_FINER if budget.spent < _SPARE_WORK else 1)
            or budget.late
            or runs[worst].work > budget.work
        ):
            return result
        if not (table[2, :, worst] <= 2 * table[1, :, worst]).all():
            offsets[worst] /= 2
            runs[worst] = begun(worst)
        else:
            runs[worst].extend()
