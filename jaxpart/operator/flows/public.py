"""A flow's stages as the public operator, in the user's coordinates."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._checks import is_traced
from ..._numerics.batches import pad_rows
from ..._numerics.budget import Budget, TooLarge
from ..._numerics.compiling import kernel, tracing
from ..._numerics.derivatives import concrete
from ...systems.problem import Problem
from ...systems.stepping import step_for
from ..cells import check_room
from ..modes import eigenpairs
from ..patchwork import Patchwork
from ..status import Status
from ..transfer import TransferOperator, check_vector
from .grid import FlowGrid, forecast, pack, placed
from .making import find_flow_grid, with_their_seals
from .mesh import FlowMesh, exit_count, refined, space_of
from .resolvent import FEW_NUMBERS, make_resolvent
from .stages import POWERS, WAIT_SHARE, WEIGHTS, Stages, stages_on

# A stage keeps up to 0.16 of a very fast mode, so a smaller multiplier than this may not be a slow mode's.
_FAITHFUL = 0.25
# The flow's own time, in steps of a simulation.
_OWN_TIME = 10.0
# So many stages damp what a grid cannot resolve, such as the mass of one node, to about 1e-6.
_LEAST_STAGES = 8
# Beyond a solution's own grid, so many are tried, each this much finer.
_FURTHER, _FINER = 2, 1.5


@kernel(static_argnames=("back", "differentiable"), brief=FEW_NUMBERS)
def _applied(stages: Stages, fits: Array, vector: Array, back: bool, differentiable: bool) -> Array:
    stages = dataclasses.replace(stages, once=dataclasses.replace(stages.once, differentiable=differentiable))
    whole = jnp.pad(vector, (0, len(stages.volumes) - len(vector)))
    result = stages.step_back(whole) if back else stages.step(whole)
    return jnp.where(fits, result[: len(vector)], jnp.nan)


class OnCells(TransferOperator):
    """Any points of no volume are padding, and leave by the first exit."""

    points: Float[Array, "n d"]
    volumes: Float[Array, " n"]
    leaks: Float[Array, "n exits"]
    """Only one on the whole domain has them."""
    _grid: FlowGrid
    _domain: tuple[Float[Array, " d"], Float[Array, " d"]]
    _stages: Stages
    _fits: Any
    _exits: int = eqx.field(static=True)

    @property
    def time_step(self) -> Any:
        time = self._stages.time_step
        return time if is_traced(time) or np.ndim(time) else float(time)

    @property
    def _signed(self) -> bool:
        return True

    def _apply(self, name: str, vector: Any, back: bool) -> Array:
        vector = check_vector(name, vector, self.volumes.shape[-1])
        return _applied(self._stages, self._fits, vector, back=back, differentiable=tracing())

    def step(self, masses: Float[Array, " n"]) -> Float[Array, " n"]:
        return self._apply("masses", masses, back=False)

    def step_back(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        return self._apply("values", values, back=True)

    def _eigenpairs(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Those of G. Newton's method undoes the polynomial of the one stage, so they have no error in time."""
        multipliers, vectors = eigenpairs(self, k)
        if np.abs(multipliers).min() < _FAITHFUL:
            old = self._stages.once
            shorter = make_resolvent(
                old.generator, self._grid._elimination, old.wait / 4, differentiable=False
            )
            return dataclasses.replace(self, _stages=Stages(shorter, 1))._eigenpairs(k)
        z = np.log(multipliers.astype(complex))
        for _ in range(8):
            base = 1 / (1 - WAIT_SHARE * z[:, None])
            slopes = base ** (POWERS + 1) @ (WAIT_SHARE * POWERS * WEIGHTS)
            z = z - (base**POWERS @ WEIGHTS - multipliers) / slopes
        return z / self.time_step, vectors

    def _stationary(self, density: Callable[[Array], Any]) -> np.ndarray:
        masses = np.asarray(self.volumes) * np.asarray(density(self.points))
        return masses / masses.sum()

    def _image(self, masses: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """An eigenvector as a function of any points, up to a factor."""
        grid = self._grid
        lower, upper = self._domain
        masses = pad_rows(masses.reshape(grid._count, -1), len(grid._cells))
        field = Patchwork(grid._edges, grid._cells, grid._count, masses)
        return lambda x: np.asarray(field.signed((x - lower) / (upper - lower)))

    def _trimmed(self) -> "OnCells":
        """With no padding among its points."""
        arrays = jax.device_get((self.points, self.volumes, self.leaks))
        size = np.count_nonzero(arrays[1])
        points, volumes, leaks = jax.device_put(jax.tree.map(lambda each: each[:size], arrays))
        return dataclasses.replace(self, points=points, volumes=volumes, leaks=leaks)

    def __repr__(self) -> str:
        size, dim = self.points.shape[-2:]
        return f"TransferOperator on {size} points in {dim}-d, with {self._exits} exits"


@kernel(static_argnames="exits", brief=FEW_NUMBERS)
def _in_user_units(
    stages: Stages, domain: tuple[Array, Array], exits: int | None
) -> tuple[Array, Array, Any]:
    """The points and their volumes; and their leaks, if there is a number of `exits`."""
    lower, upper = domain
    leaks = None
    if exits:
        leaks = jax.lax.map(stages.gathered, stages.once.by_exit(exits)).T.at[:, 0].add(stages.volumes == 0)
    return lower + (upper - lower) * stages.points, stages.volumes * (upper - lower).prod(), leaks


def _on_cells(grid: FlowGrid, problem: Problem, time: Any, count: int, check: bool, whole: bool) -> OnCells:
    grid, fits = placed(grid, problem)
    check_room(fits)
    stages = stages_on(grid, problem, time, count, check, differentiable=tracing())
    exits = exit_count(problem)
    points, volumes, leaks = _in_user_units(stages, problem.system.domain, exits=exits if whole else None)
    return OnCells(points, volumes, leaks, grid, problem.system.domain, stages, fits, exits)


def _refuse_forcing(problem: Problem) -> None:
    if problem.system._period is not None:
        raise ValueError(
            "system is a forced flow, which has no one operator for spectrum, autocorrelation or transfer_operator. "
            "Use return_map, or make the phase a periodic coordinate."
        )


def _repacked(grid: FlowGrid, mesh: FlowMesh, budget: Budget) -> FlowGrid:
    if forecast(mesh).bytes > budget.bytes:
        raise TooLarge
    return pack(mesh, grid._breaks, grid._walls, grid._periodic)


def _own_time(grid: FlowGrid, problem: Problem) -> float:
    """The shortest time scale of the motion where ρ is."""
    assert grid._wells is not None
    rng = np.random.default_rng(0)
    lower, upper = rng.choice(grid._mesh.boxes, 256, p=grid._wells.lingering).swapaxes(0, 1)
    return _OWN_TIME * step_for(*problem, problem.point(rng.uniform(lower, upper)).T)


def _stage_count(own_times: float, tol: float) -> int:
    return math.ceil(max(_LEAST_STAGES, own_times * (1e-2 / tol) ** (1 / 5)))


def evolutions_near(grid: FlowGrid, problem: Problem, time: float | None) -> Iterator[OnCells]:
    """Where ρ has its mass, ever finer from a solution's own grid, while they fit in memory.

    With no `time` each is one stage, whose eigenvalues are those of the slowest modes.
    """
    _refuse_forcing(problem)
    grid = jax.device_get(grid)
    own = _own_time(grid, problem)
    for level in range(2 + _FURTHER):
        if level > 1:
            mesh = grid._mesh.trimmed()
            space = jax.device_get(space_of(problem, grid._walls))
            parts = [np.full(len(line) - 1, _FINER) for line in mesh.lines]
            everything = np.ones(mesh.count, bool)
            try:
                grid = _repacked(grid, refined(mesh, space, parts, everything, everything), Budget())
            except TooLarge:
                return
        stages = math.ceil(max(time / own, 1) * 2**level) if time else 1
        yield _on_cells(grid, problem, time or own, stages, check=not level, whole=False)._trimmed()


def whole_evolution(problem: Problem, tol: float, time: float | None, budget: Budget) -> OnCells:
    """On the whole domain, nowhere much coarser than where ρ has its mass."""
    _refuse_forcing(problem)
    [problem] = with_their_seals([problem])
    [found] = find_flow_grid([problem], tol, False, budget.granting())
    if found.status == Status.GRID_LIMIT:
        raise TooLarge
    assert found.grid._wells is not None
    own = _own_time(found.grid, problem)
    mesh = found.grid._mesh.trimmed()
    usual = np.exp(found.grid._wells.lingering[: mesh.count] @ np.log(mesh.widths))
    parts = [np.diff(line) / (1.5 * width) for line, width in zip(mesh.lines, usual, strict=True)]
    if math.prod(np.maximum(each, 1).sum() for each in parts) > budget.bytes / 2**10:
        raise TooLarge
    grid = _repacked(found.grid, refined(mesh, jax.device_get(space_of(problem)), parts), budget)
    time = time or own
    return _on_cells(grid, problem, time, _stage_count(time / own, tol), check=False, whole=True)._trimmed()


def evolution_on(grid: FlowGrid, problem: Problem, time: float | None) -> OnCells:
    """Pure. By default a step takes the own time of the flow for which the grid was made."""
    _refuse_forcing(problem)
    own = grid._wait / grid._pace
    count = _LEAST_STAGES
    if time:
        remedy = "grid must be concrete if there is a time_step, since it decides the stages. Close over it."
        own, tol = concrete((own, grid._tol), remedy)
        count = _stage_count(time / own, tol)
    return _on_cells(grid, problem, time or own, count, check=False, whole=True)
