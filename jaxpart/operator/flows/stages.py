"""L over a fixed time, e^(tG), as a polynomial in one resolvent. It is pure."""

from collections.abc import Callable
from functools import cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import comb, factorial

from ...systems.problem import Problem
from ..transfer import Matrix, TransferOperator
from .generator import generator_on
from .grid import FlowGrid, order_of
from .resolvent import Resolvent, make_resolvent

WAIT_SHARE, POWERS = 0.184, np.arange(1, 7)
"""With a wait of this share of a stage, these powers make an L-stable stage of order five."""


@cache
def _taylor(size: int) -> np.ndarray:
    powers = POWERS[:size]
    return np.linalg.inv(comb(powers + powers[:, None] - 2, powers[:, None] - 1))


def weights_for(share: Any, size: int = len(POWERS)) -> Float[Array, "... size"]:
    """Of the first so many powers, for each share of a stage."""
    degrees = np.arange(size)
    return (share[..., None] / WAIT_SHARE) ** degrees / factorial(degrees) @ _taylor(size).T


WEIGHTS = weights_for(np.ones(()))
"""For a whole stage."""

REMAINING = np.cumsum(WEIGHTS[::-1])[::-1]
"""The weight in a stage of what happens during each wait: that of all the powers that include it."""


def _polynomial(step: Callable[[Array], Array], vector: Array, weights: Any) -> Array:
    """The sum of the weights times the powers 0, 1, 2, … of a step, by Horner's rule."""

    def raised(total: Array, weight: Array) -> tuple[Array, None]:
        return weight * vector + step(total), None

    return jax.lax.scan(raised, weights[-1] * vector, weights[-2::-1])[0]


def _stage(step: Callable[[Array], Array], vector: Array) -> Array:
    return _polynomial(step, vector, np.append(0, WEIGHTS))


def _repeated(function: Callable[[Array], Array], vector: Array, count: int) -> Array:
    return jax.lax.scan(lambda vector, _: (function(vector), None), vector, length=count)[0]


class Stages(TransferOperator):
    """So many stages, in unit coordinates."""

    once: Resolvent
    count: int = eqx.field(static=True)

    @property
    def points(self) -> Float[Array, "n d"]:  # type: ignore[override]
        return self.once.points

    @property
    def volumes(self) -> Float[Array, " n"]:  # type: ignore[override]
        return self.once.volumes

    @property
    def leaks(self) -> Float[Array, "n 1"]:  # type: ignore[override]
        return self.gathered(self.once._leaves)[:, None]

    @property
    def time_step(self) -> Any:
        return self.once.wait * self.count / WAIT_SHARE

    @property
    def _signed(self) -> bool:
        return True

    def step(self, masses: Array) -> Array:
        return _repeated(lambda masses: _stage(self.once.step, masses), masses, self.count)

    def step_back(self, values: Array) -> Array:
        return _repeated(lambda values: _stage(self.once.step_back, values), values, self.count)

    def gathered(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        """What comes to so much in one wait, over the whole time. Nothing is subtracted."""
        in_one = _polynomial(self.once.step_back, values, REMAINING)
        return _repeated(lambda total: in_one + _stage(self.once.step_back, total), in_one, self.count - 1)

    def dense(self) -> Matrix:
        """On a line it can pay to write the matrix out, and to square it."""
        identity = jnp.eye(len(self.volumes))
        once = jax.vmap(self.once.step)(identity)
        rows = jnp.linalg.matrix_power(_stage(lambda rows: rows @ once, identity), self.count)
        leaks = jax.lax.stop_gradient(jnp.abs(1 - rows.sum(1, keepdims=True)))
        return Matrix(self.points, self.volumes, leaks, rows)


def stages_on(
    grid: FlowGrid, problem: Problem, time: Any, count: int, check: bool, differentiable: bool
) -> Stages:
    generator = generator_on(grid._mesh, problem, order_of(grid, check))
    wait = jnp.asarray(WAIT_SHARE * time / count, float)
    return Stages(make_resolvent(generator, grid._elimination, wait, differentiable), count)
