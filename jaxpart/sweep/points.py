"""Solves the points of a sweep: on nodes one to a core or a device, and the rest by pieces in chunks."""

import itertools
from collections.abc import Iterator
from concurrent.futures import as_completed
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._numerics.threads import alongside
from ..fit.settings import Settings
from ..fit.start import Start
from ..solution.fitting import better, fixed_point, needs_pieces, on_nodes, on_pieces
from ..solution.solution import Solution
from ..systems.structure import thread_safe
from .batching import choose_capacities, default_chunk, lanes_for, run_together
from .plan import Plan


def _on_nodes(
    plan: Plan, starts: dict[int, Start], settings: Settings, threads: bool
) -> Iterator[tuple[int, Solution | Exception | None]]:
    devices = jax.local_devices() if jax.local_device_count() > 1 else [jax.config.jax_default_device]

    def one(device: Any, index: int) -> tuple[int, Solution | Exception | None]:
        problem = plan.problem(index)
        try:
            with jax.default_device(device):
                return index, on_nodes(
                    problem, fixed_point(problem, settings, check), starts[index], settings, check
                )
        except Exception as error:
            return index, error

    with alongside() as (start, check):
        points = [partial(one, *point) for point in zip(itertools.cycle(devices), starts)]
        if threads:
            yield from (future.result() for future in as_completed(map(start, points)))
        else:
            yield from (point() for point in points)


def solve_points(
    plan: Plan, starts: dict[int, Start], sizes: np.ndarray, settings: Settings, chunk_size: int | None
) -> Iterator[tuple[int, Solution | Exception]]:
    """Each point's solution, or the error that ended it, as soon as it ends.

    `sizes` are those of the partitions of all the points, of every process.
    """
    dim, threads = plan.systems[0].dim, all(thread_safe(plan.systems[0], noise) for noise in plan.noises)
    firsts: dict[int, Solution | None] = {}
    for index, first in _on_nodes(plan, starts, settings, threads):
        try:
            if not isinstance(first, Exception) and needs_pieces(first, starts[index]):
                firsts[index] = first
                continue
        except ValueError as refusal:
            first = refusal
        assert first is not None
        yield index, first

    capacities, mesh = (
        choose_capacities(sizes.tolist(), dim),
        Mesh(np.array(jax.local_devices()), ("points",)),
    )
    for capacity in sorted(set(capacities.values())):
        tasks = (
            (index, on_pieces(plan.problem(index), starts[index], settings, capacity, lambda _: None))
            for index in starts
            if index in firsts and capacities[sizes[index]] == capacity
        )
        # The paper's bases are not padded, so no two have one shape.
        chunk = 1 if settings.method == "paper" else chunk_size or default_chunk(capacity, dim)
        for index, second in run_together(tasks, mesh, chunk, lanes_for(mesh, dim) if threads else 1):
            yield (
                index,
                (firsts[index] or second) if isinstance(second, Exception) else better(firsts[index], second),
            )
