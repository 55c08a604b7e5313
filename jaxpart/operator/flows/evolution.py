"""L over a fixed time, e^(tG), as a polynomial in one resolvent."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.special import comb, factorial

from ..._checks import is_traced
from ..._numerics.batches import pad_rows
from ..._numerics.budget import Budget
from ..._numerics.grids import whole_cells
from ..._numerics.threads import heed
from ...systems.problem import Problem
from ...systems.stepping import step_for
from ..modes import eigenpairs
from ..nodes.mesh import TooLarge
from ..status import Status
from ..transfer import TransferOperator, check_vector
from .accuracy import STANDARDS
from .generator import generator_on
from .grid import EXIT, Grid, refined, space_of
from .patchwork import Patchwork
from .plan import FlowPlan
from .refinement import find_flow_state
from .resolvent import Resolvent, forecast

# With a wait of this share of the step, six powers make an L-stable step of order five (Hairer and Wanner, Solving
# Ordinary Differential Equations II, table IV.6.4).
_WAIT, _POWERS = 0.184, np.arange(1, 7)
_WEIGHTS = np.linalg.solve(
    comb(_POWERS + _POWERS[:, None] - 2, _POWERS[:, None] - 1),
    _WAIT ** (1.0 - _POWERS) / factorial(_POWERS - 1),
)
# A stage keeps up to 0.16 of a very fast mode, so a smaller multiplier than this may not be a slow mode's.
_FAITHFUL = 0.25
# The flow's own time, in steps of a simulation.
_OWN_TIME = 10.0
# So many stages damp what a grid cannot resolve, such as the mass of one node, to about 1e-6.
_LEAST_STAGES = 8
# Beyond a solution's own grid, so many are tried, each this much finer.
_FURTHER, _FINER = 2, 1.5


class Evolution(TransferOperator):
    points: Float[Array, "n d"]
    volumes: Float[Array, " n"]
    leaks: Float[Array, "n exits"]
    """Only one on the whole domain has them."""
    _grid: Grid
    _domain: tuple[Float[Array, " d"], Float[Array, " d"]]
    _steps: "_Steps" = eqx.field(static=True)

    @property
    def time_step(self) -> float:
        return self._steps.count * self._steps.resolvent.wait / _WAIT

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
            old = self._steps.resolvent
            shorter = _Steps(Resolvent(self._grid, old.generator, old.wait / 4), 1, self._steps.exits)
            return dataclasses.replace(self, _steps=shorter)._eigenpairs(k)
        z = np.log(multipliers.astype(complex))
        for _ in range(8):
            base = 1 / (1 - _WAIT * z[:, None])
            z = z - (base**_POWERS @ _WEIGHTS - multipliers) / (
                base ** (_POWERS + 1) @ (_WAIT * _POWERS * _WEIGHTS)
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
        return f"TransferOperator on {size} points in {dim}-d, with {self._steps.exits} exits, for {self.time_step:.3g}"


class _Steps:
    """So many stages, on the host."""

    def __init__(self, resolvent: Resolvent, count: int, exits: int):
        self.resolvent, self.count, self.exits = resolvent, count, exits

    def _series(self, back: bool, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        heed()
        total = weights[-1] * rows
        for weight in weights[-2::-1]:
            total = weight * rows + (self.resolvent.step_back if back else self.resolvent.step)(total)
        return total

    def __call__(self, back: bool, vector: Any) -> np.ndarray:
        rows = np.atleast_2d(vector)
        for _ in range(self.count):
            rows = self._series(back, rows, np.append(0, _WEIGHTS))
        return rows.reshape(np.shape(vector))

    def leaks(self) -> np.ndarray:
        """What the powers do not keep, found without subtracting."""
        ways = [self.resolvent.generator.places == EXIT - way for way in range(self.exits)]
        total = stage = self._series(True, self.resolvent.chances(ways), np.cumsum(_WEIGHTS[::-1])[::-1])
        for _ in range(self.count - 1):
            total = stage + self._series(True, total, np.append(0, _WEIGHTS))
        return total.T


def _evolution(
    problem: Problem, grid: Grid, order: int, time: float, stages: int, budget: Budget
) -> Evolution:
    if forecast(grid, order).bytes > budget.bytes:
        raise TooLarge
    resolvent = Resolvent(grid, generator_on(problem, grid, order)[0], _WAIT * time / stages)
    points, volumes = whole_cells(grid.boxes, order)
    points, volumes = problem.point(points.reshape(-1, grid.dim)), volumes.ravel() * problem.widths.prod()
    steps = _Steps(resolvent, stages, 2 * grid.dim + len(problem.system.holes))
    return Evolution(
        jax.device_put(points),
        jax.device_put(volumes),
        None,
        grid,
        jax.device_get(problem.system.domain),
        steps,
    )


def _own_time(plan: FlowPlan, problem: Problem) -> float:
    """The shortest time scale of the motion where ρ is."""
    if problem.system._period is not None:
        raise ValueError(
            "system is a forced flow, which has no one operator for spectrum, autocorrelation or transfer_operator. "
            "Use return_map, or make the phase a periodic coordinate."
        )
    rng = np.random.default_rng(0)
    lower, upper = rng.choice(plan.grid.boxes, 256, p=plan.lingering).swapaxes(0, 1)
    return _OWN_TIME * step_for(*problem, problem.point(rng.uniform(lower, upper)).T)


def evolutions_near(plan: FlowPlan, problem: Problem, time: float | None) -> Iterator[Evolution]:
    """Where ρ has its mass, ever finer from a solution's own grid, while they fit in memory.

    With no `time` each is one stage, whose eigenvalues are those of the slowest modes.
    """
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
            return


def whole_evolution(problem: Problem, tol: float, time: float | None, budget: Budget) -> Evolution:
    """On the whole domain, nowhere much coarser than where ρ has its mass."""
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
    return dataclasses.replace(operator, leaks=jax.device_put(operator._steps.leaks()))
