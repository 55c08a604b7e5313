"""L over a fixed time, e^(tG), as a polynomial in one resolvent: on the host, or in JAX with derivatives."""

from collections.abc import Callable
from functools import cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import comb, factorial

from ..._checks import is_traced
from ..._numerics.batches import repeated
from ..._numerics.grids import module_of, whole_cells
from ...systems.problem import Problem
from ..transfer import Matrix, TransferOperator
from .generator import coefficients, generator_on, make_generator, points_of
from .grid import EXIT, Grid
from .resolvent import Resolvent
from .waiting import Waiting

WAIT_SHARE, POWERS = 0.184, np.arange(1, 7)
"""With a wait of this share of a stage, these powers make an L-stable stage of order five."""


@cache
def _taylor(size: int) -> np.ndarray:
    powers = POWERS[:size]
    return np.linalg.inv(comb(powers + powers[:, None] - 2, powers[:, None] - 1))


def weights_for(share: float = 1.0, size: int = len(POWERS)) -> np.ndarray:
    """Of the first so many powers, for this share of a stage."""
    return _taylor(size) @ ((share / WAIT_SHARE) ** np.arange(size) / factorial(np.arange(size)))


class Stages(TransferOperator):
    """So many stages; or with a `count` of 0, one wait. In unit coordinates. Vectors may be rows of a matrix."""

    points: Float[Array, "n d"]
    volumes: Float[Array, " n"]
    once: Any
    """A `Resolvent`, or a `Waiting`."""
    count: int = eqx.field(static=True)
    exits: int = eqx.field(static=True)

    def _series(self, step: Callable[[Any], Any], rows: Any, weights: np.ndarray) -> Any:
        later = module_of(rows).asarray(weights[-2::-1])
        return repeated(lambda total, k: later[k] * rows + step(total), weights[-1] * rows, len(later))

    def _apply(self, step: Callable[[Any], Any], vector: Any) -> Any:
        rows = module_of(vector, self.once).atleast_2d(vector)
        after = repeated(
            lambda rows, _: self._series(step, rows, np.append(0, weights_for())), rows, self.count
        )
        return (after if self.count else step(rows)).reshape(vector.shape)

    def step(self, masses: Any) -> Any:
        return self._apply(self.once.step, masses)

    def step_back(self, values: Any) -> Any:
        return self._apply(self.once.step_back, values)

    def _gathered(self, rows: Any) -> Any:
        """What comes to so much in one wait, over the whole time. Nothing is subtracted."""
        if not self.count:
            return rows
        stage = self._series(self.once.step_back, rows, np.cumsum(weights_for()[::-1])[::-1])
        again = np.append(0, weights_for())
        return repeated(
            lambda total, _: stage + self._series(self.once.step_back, total, again), stage, self.count - 1
        )

    @property
    def leaks(self) -> Float[Array, "n exits"]:
        return self._gathered(
            self.once.chances([self.once.generator.places == EXIT - way for way in range(self.exits)])
        ).T

    @property
    def _leaves(self) -> Float[Array, " n"]:
        return self._gathered(self.once.chances([self.once.generator.places <= EXIT]))[0]

    @property
    def _dwell(self) -> Float[Array, " n"]:
        return self._gathered(
            self.once.wait * self.once.step_back(module_of(self.once).ones((1, len(self.volumes))))
        )[0]

    @property
    def time_step(self) -> float:
        return self.once.wait * (self.count / WAIT_SHARE or 1)

    @property
    def _signed(self) -> bool:
        return True


def stages_on(problem: Problem, grid: Grid, order: int, wait: Any, count: int) -> Stages:
    if is_traced((problem, grid.edges, wait)):
        values = coefficients(problem, points_of(grid, order).reshape(-1, grid.dim))
        once: Any = Waiting(
            grid, make_generator(grid._replace(edges=jnp.asarray(grid.edges)), order, *values), wait
        )
    else:
        once = Resolvent(grid, generator_on(problem, grid, order)[0], wait)
    points, volumes = whole_cells(grid.boxes, order)
    return Stages(
        points.reshape(-1, grid.dim), volumes.ravel(), once, count, 2 * grid.dim + len(problem.system.holes)
    )


def dense_stages(problem: Problem, grid: Grid, order: int, wait: Any, count: int) -> Matrix:
    """On a line it pays to write the matrix out, and to square it. That needs no host."""
    stages = stages_on(problem, grid, order, jnp.asarray(wait), 1)
    once = stages.once.dense()
    rows = jnp.linalg.matrix_power(
        stages._series(lambda rows: rows @ once, jnp.eye(len(once)), np.append(0, weights_for())), count
    )
    return Matrix(
        stages.points, stages.volumes, jax.lax.stop_gradient(jnp.abs(1 - rows.sum(1, keepdims=True))), rows
    )


def partial_stage(stages: Stages, masses: np.ndarray) -> tuple[Callable[[float], np.ndarray], float]:
    """The masses after any share of one stage; and the relative change from a stage of one order lower."""
    powers = [masses[None]]
    for _ in POWERS:
        powers.append(stages.once.step(powers[-1]))
    table = np.concatenate(powers[1:])
    end, other = weights_for() @ table, weights_for(1.0, len(table) - 1) @ table[:-1]
    # Over a long stage that loses little, the sums differ by rounding alone.
    sums = abs(other.sum() / end.sum() - 1) * (abs(end.sum() - 1) > 1e-3)
    return lambda share: weights_for(share) @ table, np.abs(
        end / end.sum() - other / other.sum()
    ).sum() + sums
