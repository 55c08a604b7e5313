"""A flow's stages as the public operator, in the user's coordinates."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._checks import is_traced
from ..._numerics.batches import pad_rows
from ..._numerics.budget import Budget, TooLarge
from ...systems.problem import Problem
from ...systems.stepping import step_for
from ..modes import eigenpairs
from ..status import Status
from ..transfer import TransferOperator, check_vector
from .accuracy import STANDARDS
from .grid import Grid, refined, space_of
from .patchwork import Patchwork
from .plan import FlowPlan
from .refinement import find_flow_state
from .resolvent import Resolvent, forecast
from .stages import POWERS, WAIT_SHARE, Stages, stages_on, weights_for

# A stage keeps up to 0.16 of a very fast mode, so a smaller multiplier than this may not be a slow mode's.
_FAITHFUL = 0.25
# The flow's own time, in steps of a simulation.
_OWN_TIME = 10.0
# So many stages damp what a grid cannot resolve, such as the mass of one node, to about 1e-6.
_LEAST_STAGES = 8
# Beyond a solution's own grid, so many are tried, each this much finer.
_FURTHER, _FINER = 2, 1.5


class OnCells(TransferOperator):
    points: Float[Array, "n d"]
    volumes: Float[Array, " n"]
    leaks: Float[Array, "n exits"]
    """Only one on the whole domain has them."""
    _grid: Grid
    _domain: tuple[Float[Array, " d"], Float[Array, " d"]]
    _steps: "_Host" = eqx.field(static=True)

    @property
    def time_step(self) -> float:
        return self._steps.stages.time_step

    @property
    def _signed(self) -> bool:
        return True

    def _apply(self, name: str, vector: Any, back: bool) -> Array:
        vector = check_vector(name, vector, self.volumes.shape[-1])
        if not is_traced(vector):
            return jax.device_put(self._steps(back, vector))

        def on_host(back: bool, _: Any, x: Array) -> Array:
            return jax.pure_callback(
                partial(self._steps, back), jax.ShapeDtypeStruct(x.shape, float), x, vmap_method="sequential"
            )

        # Of a linear solve JAX asks only the map and its transpose, and so it gives a callback its derivatives.
        return jax.lax.custom_linear_solve(
            lambda x: x, vector, partial(on_host, back), partial(on_host, not back)
        )

    def step(self, masses: Float[Array, " n"]) -> Float[Array, " n"]:
        return self._apply("masses", masses, False)

    def step_back(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        return self._apply("values", values, True)

    def _eigenpairs(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Those of G. Newton's method undoes the polynomial of the one stage, so they have no error in time."""
        multipliers, vectors = eigenpairs(self, k)
        if np.abs(multipliers).min() < _FAITHFUL:
            old = self._steps.stages.once
            shorter = _Host(
                dataclasses.replace(
                    self._steps.stages, once=Resolvent(self._grid, old.generator, old.wait / 4)
                )
            )
            return dataclasses.replace(self, _steps=shorter)._eigenpairs(k)
        z = np.log(multipliers.astype(complex))
        for _ in range(8):
            base = 1 / (1 - WAIT_SHARE * z[:, None])
            z = z - (base**POWERS @ weights_for() - multipliers) / (
                base ** (POWERS + 1) @ (WAIT_SHARE * POWERS * weights_for())
            )
        return z / self.time_step, vectors

    def _stationary(self, density: Callable[[Array], Any]) -> np.ndarray:
        masses = np.asarray(self.volumes) * np.asarray(density(self.points))
        return masses / masses.sum()

    def _image(self, masses: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """An eigenvector as a function of any points, up to a factor."""
        grid, (lower, upper) = self._grid.padded(), self._domain
        field = Patchwork(
            grid.edges, grid.cells, grid.count, pad_rows(masses.reshape(grid.count, -1), len(grid.cells))
        )
        return lambda x: np.asarray(field.signed((x - lower) / (upper - lower)))

    def __repr__(self) -> str:
        size, dim = self.points.shape[-2:]
        return f"TransferOperator on {size} points in {dim}-d, with {self._steps.stages.exits} exits"


class _Host:
    """It compares by identity, so that the stages on the host can be static."""

    def __init__(self, stages: Stages):
        self.stages = stages

    def __call__(self, back: bool, vector: Any) -> np.ndarray:
        return (self.stages.step_back if back else self.stages.step)(np.asarray(vector))


def _evolution(problem: Problem, grid: Grid, order: int, time: float, stages: int, budget: Budget) -> OnCells:
    if forecast(grid, order).bytes > budget.bytes:
        raise TooLarge
    inner = stages_on(problem, grid, order, WAIT_SHARE * time / stages, stages)
    points, volumes = jax.device_put((problem.point(inner.points), inner.volumes * problem.widths.prod()))
    return OnCells(points, volumes, None, grid, jax.device_get(problem.system.domain), _Host(inner))


def _refuse_forcing(problem: Problem) -> None:
    if problem.system._period is not None:
        raise ValueError(
            "system is a forced flow, which has no one operator for spectrum, autocorrelation or transfer_operator. "
            "Use return_map, or make the phase a periodic coordinate."
        )


def _own_time(plan: FlowPlan, problem: Problem) -> float:
    """The shortest time scale of the motion where ρ is."""
    rng = np.random.default_rng(0)
    lower, upper = rng.choice(plan.grid.boxes, 256, p=plan.lingering).swapaxes(0, 1)
    return _OWN_TIME * step_for(*problem, problem.point(rng.uniform(lower, upper)).T)


def evolutions_near(plan: FlowPlan, problem: Problem, time: float | None) -> Iterator[OnCells]:
    """Where ρ has its mass, ever finer from a solution's own grid, while they fit in memory.

    With no `time` each is one stage, whose eigenvalues are those of the slowest modes.
    """
    _refuse_forcing(problem)
    plan = jax.device_get(plan)
    grid, own, (order, lower) = plan.grid.trimmed(), _own_time(plan, problem), STANDARDS[problem.dim].orders
    space = jax.device_get(space_of(problem, plan.walls))
    for level in range(2 + _FURTHER):
        if level > 1:
            everything = np.ones(grid.count, bool)
            grid = refined(
                grid, space, [np.full(len(line) - 1, _FINER) for line in grid.lines], everything, everything
            )
        stages = math.ceil(max(time / own, 1) * 2**level) if time else 1
        try:
            yield _evolution(problem, grid, order if level else lower, time or own, stages, Budget())
        except TooLarge:
            if not level:
                raise ValueError(
                    "solution has too large a grid for spectrum or autocorrelation. Solve again with a larger tol."
                ) from None
            return


def whole_evolution(problem: Problem, tol: float, time: float | None, budget: Budget) -> OnCells:
    """On the whole domain, nowhere much coarser than where ρ has its mass."""
    _refuse_forcing(problem)
    state = find_flow_state(problem, tol, budget.granting())
    assert isinstance(plan := state.plan, FlowPlan)
    own, grid = _own_time(plan, problem), plan.grid.trimmed()
    if state.status == Status.GRID_LIMIT:
        raise TooLarge
    usual = np.exp(plan.lingering[: grid.count] @ np.log(grid.widths))
    parts = [np.diff(line) / (1.5 * width) for line, width in zip(grid.lines, usual, strict=True)]
    if math.prod(np.maximum(each, 1).sum() for each in parts) > budget.bytes / 2**10:
        raise TooLarge
    grid, time = refined(grid, jax.device_get(space_of(problem, plan.walls)), parts), time or own
    stages = math.ceil(max(_LEAST_STAGES, time / own * (1e-2 / tol) ** (1 / 5)))
    operator = _evolution(problem, grid, STANDARDS[grid.dim].orders[0], time, stages, budget)
    return dataclasses.replace(operator, leaks=jax.device_put(operator._steps.stages.leaks))
