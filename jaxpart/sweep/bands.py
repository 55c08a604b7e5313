"""Points that share their panels, and are solved in chunks.

A band holds every value of the parameters, and noises that differ by a small factor. Each point is judged by
itself, as in `solve`. One that falls short is tried again as the operator asks, and then left to `solve`.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from .._checks import warn
from .._numerics.batches import on_ladder
from .._numerics.budget import Budget
from .._numerics.devices import Halving, local_devices, memory_limit, on_cpu, out_of_memory
from .._numerics.threads import Job, scheduled, thread_count
from ..fit.settings import Settings
from ..operator import Attempt, Band, TooLarge, first_attempt
from ..solution.answer import Answer, answer_fields
from .plan import Plan, Point, stack
from .slopes import slopes_of

# The strongest noise of a band, over the weakest. All pay for the weakest one's nodes.
_WIDEST = 2.05
# On a CPU a chunk ends in seconds, so that Ctrl-C is heard and little is lost.
_CPU_NODES, _LONGEST_CHUNK = 2**20, 256


def _give_up(error: Exception) -> None:
    """Alone, each point gets its own answer or its own error. A cause that is not one of size is told."""
    if isinstance(error, TooLarge | ValueError) or out_of_memory(error):
        return
    if not isinstance(error, jax.errors.JaxRuntimeError):
        raise error
    cause = str(error).partition("\n")[0]
    warn(f"Some points failed together, and are solved one by one, which is slower: {cause}", UserWarning)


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
            bands.append(tuple(index for size, index in family if size <= _WIDEST * family[0][0]))
            family = family[len(bands[-1]) :]
    return bands


class Bands:
    def __init__(
        self, plan: Plan, settings: Settings, chunk_size: int | None, gradient: bool, max_memory: float
    ):
        self.plan, self.settings, self.chunk_size, self.max_memory = plan, settings, chunk_size, max_memory
        # Under vmap every point waits for the slowest, and a CPU has no idle lanes to make up for that.
        self.vmapped, self.slopes = chunk_size is not None or not on_cpu(), slopes_of if gradient else None
        self._sizes: dict[Any, Halving] = {}
        self._largest = max(map(len, group_noises(plan))) * len(plan.systems)

    def _band(self, noises: tuple[int, ...], attempt: Attempt, budget: Budget) -> Band | None:
        """For the noises of these indices, the weakest first. It does not depend on which points are wanted."""
        plan, count = self.plan, len(self.plan.systems)
        weakest, strongest = (plan.noises[noises[k]].matrix for k in (0, -1))
        systems = (
            stack([plan.systems[k % count] for k in range(on_ladder(count, 16, 4))]) if count > 1 else None
        )
        stronger = 1.0 if weakest is None or strongest is None else strongest.max() / weakest.max()
        try:
            problem = plan.problem(noises[0] * count + count // 2)
            return Band(problem, systems, stronger, attempt, self.settings.tol, budget)
        except Exception as error:
            _give_up(error)
            return None

    def _chunks(self, band: Band, indices: list[int], lanes: int, budget: Budget) -> list[list[int]]:
        memory = memory_limit()
        size = min(budget.bytes, memory / 4) / band.bytes if memory else _CPU_NODES / band.size
        most = min(self.chunk_size or int(np.clip(size, 1, _LONGEST_CHUNK)), self._largest)
        if self.vmapped:
            most = max(1, min(most, int(budget.bytes / band.bytes)))
        size = self._sizes.setdefault(band.shapes, Halving(most)).size
        # Of even lengths, and unless the user chose them, enough for every core or device.
        parts = max(math.ceil(len(indices) / size), 1 if self.chunk_size else min(lanes, len(indices)))
        return [part.tolist() for part in np.array_split(indices, parts)]

    def _solve(self, band: Band, indices: list[int], device: Any) -> list[Any]:
        def some(indices: Sequence[int], size: int) -> list[Any]:
            # All chunks have one length, so that they compile once.
            problems = stack([self.plan.problem(indices[k % len(indices)]) for k in range(size)])
            return band.solve(problems, len(indices), self.slopes, self.vmapped)

        with jax.default_device(device):
            return self._sizes[band.shapes].run(some, indices)

    def solve(self, indices: Sequence[int], threads: bool) -> Iterator[tuple[int, Point]]:
        """Those of the points that a band can answer, as their chunks end."""
        plan, dim, devices = self.plan, self.plan.systems[0].dim, local_devices()
        # Where each step solves an ODE, or each point fills the memory, shared panels would only add evaluations.
        first = plan.problem(0)
        if (
            first.continuous
            or not self.settings.tries_nodes(first.system)
            or dim > 2
            or first.region.walls
            or first.system._expense.solver
        ):
            return
        lanes, places = (
            max(len(devices), thread_count() * on_cpu()) if threads else 1,
            itertools.cycle(devices),
        )
        budget, homes = (
            Budget(self.max_memory).shared(lanes),
            {k: band for band in group_noises(plan) for k in band},
        )

        def jobs(wanted: dict[int, Attempt]) -> Iterator[Job]:
            groups = defaultdict(list)
            for index, attempt in sorted(wanted.items()):
                groups[homes[index // len(plan.systems)], attempt].append(index)
            for (noises, attempt), members in groups.items():
                if (band := self._band(noises, attempt, budget)) is not None:
                    for chunk in self._chunks(band, members, lanes, budget):
                        yield chunk, partial(self._solve, band, chunk, next(places))

        wanted = dict.fromkeys(indices, first_attempt(self.settings.tol, dim))
        while wanted:
            queue, wanted = jobs(wanted), {}
            for chunk, verdicts in scheduled(partial(next, queue, None), lanes):
                if isinstance(verdicts, Exception):
                    _give_up(verdicts)
                    continue
                for index, verdict in zip(chunk, verdicts, strict=True):
                    if isinstance(verdict, Attempt):
                        wanted[index] = verdict
                    elif verdict is not None:
                        state, slopes = verdict
                        yield (
                            index,
                            Point(Answer(**answer_fields(state, plan.problem(index), self.settings)), slopes),
                        )
