"""Points that share a grid, and are solved in chunks.

A band holds every value of the parameters, and noises that differ by a small factor. Its grid is refined for a few
of its points. Each point is judged by itself, as in `solve`. One that falls short gets a grid of its own, and if that
is dear it is left to `solve`.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from .._checks import warn
from .._numerics.budget import SECOND, Budget, TooLarge
from .._numerics.compiling import kernel
from .._numerics.devices import Halving, devices_in_turn, local_devices, on_cpu, out_of_memory, working_memory
from .._numerics.threads import Job, scheduled, thread_count
from ..fit.settings import Settings, node_axes
from ..operator import FlowPlan, GridPlan, bytes_for, carried_state, find_states
from ..operator.stationary import Stationary
from ..solution.answer import Answer, answer_fields
from ..systems.flow import Flow
from ..systems.noise import Noise
from ..systems.problem import Problem
from .plan import Plan, Point, stack
from .slopes import slopes_on_grid

# The strongest noise of a band, over the weakest. All pay for the weakest one's cells.
_WIDEST = 2.05
# Where the domain is at most so many σ wide, a further grid costs more than those cells do, and a band is wider.
_FEW_SIGMAS, _WIDEST_IF_FEW = 128, 6.5
# A grid is refined for so many values of the parameters, and with at most this much work for each.
_GAUGES, _TRIAL = 3, 20 * SECOND
# The most points in a chunk: under `vmap`, and in a loop, where they are saved only when it ends.
_LONGEST_CHUNK, _LONGEST_LOOP = 256, 8
# A GPU takes up to so many points of a band in a loop, in less time than it would take to compile their `vmap`.
_WORTH_COMPILING = 64

Band = GridPlan | FlowPlan
Solved = tuple[Stationary, Any]
"""With the derivatives of γ, if they are wanted."""


def _give_up(error: Exception) -> None:
    """Alone, each point gets its own answer or its own error. A cause that is not one of size is told."""
    if isinstance(error, TooLarge | ValueError) or out_of_memory(error):
        return
    if not isinstance(error, jax.errors.JaxRuntimeError):
        raise error
    cause = str(error).partition("\n")[0]
    warn(f"Some points failed together, and are solved one by one, which is slower: {cause}", UserWarning)


def _on_device(device: Any, work: Callable[[], Any]) -> Any:
    with jax.default_device(device):
        return work()


def _strongest_beside(noise: Noise, plan: Plan) -> float:
    """The factor by which the noises of its band may exceed the weakest."""
    if noise.matrix is None:
        return 1.0
    if isinstance(plan.systems[0], Flow):
        # Cells on a line cost little.
        return math.inf
    lower, upper = np.asarray(plan.systems[0].domain)
    few = (upper - lower <= _FEW_SIGMAS * np.sqrt(np.diag(noise.matrix))).all()
    return _WIDEST_IF_FEW if few else _WIDEST


def group_noises(plan: Plan) -> list[tuple[int, ...]]:
    families = defaultdict(list)
    for index, noise in enumerate(plan.noises):
        if noise.matrix is None:
            families[index].append((1.0, index))
        else:
            size = noise.matrix.max()
            families[(noise.matrix / size).round(12).tobytes()].append((size, index))
    bands = []
    for family in map(sorted, families.values()):
        while family:
            weakest, first = family[0]
            strongest = weakest * _strongest_beside(plan.noises[first], plan)
            bands.append(tuple(index for size, index in family if size <= strongest))
            family = family[len(bands[-1]) :]
    return bands


def solve_point(plan: Band, problem: Problem, tol: float, gradient: bool) -> Solved:
    """Pure."""
    return carried_state(plan, problem, tol), slopes_on_grid(plan, problem, tol) if gradient else None


@kernel(static_argnames=("tol", "gradient"))
def solve_chunk(plan: Band, problems: Problem, tol: float, gradient: bool) -> Solved:
    return jax.vmap(lambda problem: solve_point(plan, problem, tol, gradient))(problems)


class Bands:
    def __init__(
        self, plan: Plan, settings: Settings, chunk_size: int | None, gradient: bool, max_memory: float
    ):
        self.plan = plan
        self.settings = settings
        self.chunk_size = chunk_size
        self.gradient = gradient
        self.max_memory = max_memory

    def _vmapped(self, noises: tuple[int, ...]) -> bool:
        """A CPU has no idle lanes for `vmap` to fill, and a loop compiles nothing that the refinement has not.

        But a flow on a line takes less time to solve than its kernels take to call.
        """
        many = len(noises) * len(self.plan.systems) > _WORTH_COMPILING
        return self.chunk_size is not None or (
            many and (not on_cpu() or isinstance(self.plan.systems[0], Flow))
        )

    def _gauges(self, noises: tuple[int, ...]) -> list[int]:
        """The points for which a band's grid is refined. They do not depend on which points are wanted."""
        count = len(self.plan.systems)
        systems = np.unique(np.linspace(0, count - 1, _GAUGES).astype(int)).tolist()
        return sorted({noises[end] * count + system for end in (0, -1) for system in systems})

    def _refined(self, indices: list[int], budget: Budget) -> list[Stationary]:
        problems = [self.plan.problem(index) for index in indices]
        return find_states(problems, self.settings.tol, budget.granting(_TRIAL * len(indices)))

    def _alone(self, index: int, budget: Budget) -> list[Solved]:
        """Its derivatives are left to a refit."""
        return [(self._refined([index], budget)[0], None)]

    def _in_a_loop(self, band: Band, indices: Sequence[int]) -> list[Solved]:
        problems = map(self.plan.problem, indices)
        return [
            jax.device_get(solve_point(band, each, self.settings.tol, self.gradient)) for each in problems
        ]

    def _at_once(self, band: Band, indices: Sequence[int], size: int) -> list[Solved]:
        # All chunks have one length, so that they compile once.
        problems = stack([self.plan.problem(indices[k % len(indices)]) for k in range(size)])
        results = jax.device_get(solve_chunk(band, problems, tol=self.settings.tol, gradient=self.gradient))
        return [jax.tree.map(lambda leaf, k=k: leaf[k], results) for k in range(len(indices))]

    def _longest_chunk(self, band: Band, noises: tuple[int, ...], budget: Budget) -> int:
        if not self._vmapped(noises):
            return _LONGEST_LOOP
        memory = budget.bytes if self.chunk_size else min(budget.bytes, working_memory())
        room = int(memory / bytes_for(band.grid, self.plan.problem(self._gauges(noises)[0])))
        return max(1, min(self.chunk_size or _LONGEST_CHUNK, room, len(noises) * len(self.plan.systems)))

    def _shared(
        self, noises: tuple[int, ...], wanted: list[int], lanes: int, budget: Budget
    ) -> Iterator[Job]:
        """The jobs of one band."""
        gauges = self._gauges(noises)
        try:
            states = self._refined(gauges, budget)
        except Exception as error:
            _give_up(error)
            return
        band = states[0].plan
        assert isinstance(band, Band)
        if not (self._vmapped(noises) or self.gradient):
            known = {
                index: (state, None) for index, state in zip(gauges, states, strict=True) if index in wanted
            }
            yield list(known), known.values
            wanted = [index for index in wanted if index not in known]
        if not wanted:
            return
        sizes = Halving(self._longest_chunk(band, noises, budget))
        solve = (
            partial(sizes.run, partial(self._at_once, band))
            if self._vmapped(noises)
            else partial(self._in_a_loop, band)
        )
        # Of even lengths, and unless the user chose them, enough for every core or device.
        parts = max(math.ceil(len(wanted) / sizes.size), 1 if self.chunk_size else min(lanes, len(wanted)))
        for chunk in np.array_split(wanted, parts):
            yield chunk.tolist(), partial(solve, chunk.tolist())

    def _run(self, jobs: Iterator[Job], lanes: int, short: list[int]) -> Iterator[tuple[int, Point]]:
        """The points that converge, as their jobs end. Those that do not are added to the `short` ones."""
        devices = devices_in_turn()
        placed = ((chunk, partial(_on_device, next(devices), work)) for chunk, work in jobs)
        for chunk, results in scheduled(partial(next, placed, None), lanes):
            if isinstance(results, Exception):
                _give_up(results)
                continue
            for index, (state, slopes) in zip(chunk, results, strict=True):
                if state.converged:
                    fields = answer_fields(state, self.plan.problem(index), self.settings)
                    yield index, Point(Answer(**fields), slopes)
                else:
                    short.append(index)

    def solve(self, indices: Sequence[int], threads: bool) -> Iterator[tuple[int, Point]]:
        """Those of the points that a band can answer."""
        first = self.plan.problem(0)
        # Where each step solves an ODE, or each point fills the memory, a shared grid would only add evaluations.
        # Above the line, a flow's grid leaves out cells in which another point may have a well.
        suited = (
            node_axes(first.system) <= (1 if first.continuous else 2) and not first.system._expense.solver
        )
        if not (suited and self.settings.tries_nodes(first.system)):
            return
        lanes = max(len(local_devices()), thread_count() * on_cpu()) if threads else 1
        budget = Budget(self.max_memory).shared(lanes)
        homes = {noise: band for band in group_noises(self.plan) for noise in band}
        members = defaultdict(list)
        for index in sorted(indices):
            members[homes[index // len(self.plan.systems)]].append(index)

        short: list[int] = []
        shared = (
            job for noises, wanted in members.items() for job in self._shared(noises, wanted, lanes, budget)
        )
        yield from self._run(shared, lanes, short)
        alone = (([index], partial(self._alone, index, budget)) for index in sorted(short))
        yield from self._run(alone, lanes, [])
