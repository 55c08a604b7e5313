"""Solves the points that no band answered: on nodes one to a core or a device, and by pieces in chunks."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import as_completed
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._numerics.devices import local_devices
from .._numerics.threads import alongside
from ..fit.settings import Settings
from ..fit.start import Start
from ..operator.pieces.shapes import capacity_for
from ..solution.fitting import better, fixed_point, needs_pieces, on_nodes, on_pieces
from ..solution.solution import Solution
from .batching import choose_capacities, default_chunk, lanes_for, run_together
from .plan import Plan


def _on_nodes(
    plan: Plan, starts: dict[int, Start], settings: Settings, threads: bool
) -> Iterator[tuple[int, Solution | Exception | None]]:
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
        points = [partial(one, *point) for point in zip(itertools.cycle(local_devices()), starts)]
        if threads:
            yield from (future.result() for future in as_completed(map(start, points)))
        else:
            yield from (point() for point in points)


def solve_points(
    plan: Plan,
    starts: dict[int, Start],
    sizes: list[int],
    settings: Settings,
    chunk_size: int | None,
    threads: bool,
) -> Iterator[tuple[int, Solution | Exception]]:
    """Each point's solution, or the error that ended it, as soon as it ends.

    `sizes` are those of some of the partitions, and choose the lengths to which the bases of pieces are padded.
    """
    firsts: dict[int, Solution | None] = {}
    for index, first in _on_nodes(plan, starts, settings, threads):
        try:
            if not isinstance(first, Exception) and needs_pieces(first, starts[index], plan.systems[0]):
                firsts[index] = first
                continue
        except ValueError as refusal:
            first = refusal
        assert first is not None
        yield index, first

    dim, groups = plan.systems[0].dim, defaultdict(list)
    capacities = sorted(choose_capacities(sizes, dim).values())
    for index in sorted(firsts):
        least = capacity_for(len(starts[index].partition), dim)
        groups[next((capacity for capacity in capacities if capacity >= least), least)].append(index)
    for capacity, members in sorted(groups.items()):
        mesh = Mesh(np.array(local_devices()[: len(members)]), ("points",))
        tasks = (
            (index, on_pieces(plan.problem(index), starts[index], settings, capacity, lambda _: None))
            for index in members
        )
        # The paper's bases are not padded, so no two have one shape.
        chunk = 1 if settings.method == "paper" else chunk_size or default_chunk(capacity, dim)
        chunk = min(chunk, len(members) // mesh.size)
        for index, second in run_together(tasks, mesh, chunk, lanes_for(mesh, dim) if threads else 1):
            yield (
                index,
                (firsts[index] or second) if isinstance(second, Exception) else better(firsts[index], second),
            )
