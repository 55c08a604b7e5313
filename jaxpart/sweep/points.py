"""Solves the points that no band answered: on nodes one to a core, by pieces in chunks, by particles in turn."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._numerics.budget import Budget
from .._numerics.devices import devices_in_turn, local_devices, on_cpu
from .._numerics.threads import heed, scheduled, thread_count
from ..fit.settings import Settings
from ..fit.start import Start
from ..operator.pieces.shapes import capacity_for, fit_bytes, sizes_for
from ..operator.stationary import Stationary
from ..operator.status import Status
from ..solution.choice import Choice, better, choose
from ..solution.fitting import compacted, completed, on_pieces
from .batching import choose_capacities, default_chunk, lanes_for, run_together
from .plan import Plan


def _on_nodes(
    plan: Plan, starts: dict[int, Start], settings: Settings, max_memory: float, lanes: int
) -> Iterator[tuple[int, Stationary | Exception | None]]:
    """Points that run at once share the memory. Any that then fall short are tried again alone."""

    def one(device: Any, index: int) -> Stationary | None:
        problem, budget = plan.problem(index), Budget(max_memory).shared(lanes)
        with jax.default_device(device):
            state = choose(problem, settings, budget).first()
            return state and compacted(state, problem, starts[index], settings, budget, lambda _: heed())

    jobs = (
        (index, partial(one, device, index)) for device, index in zip(devices_in_turn(), starts, strict=False)
    )
    again = {}
    for index, state in scheduled(partial(next, jobs, None), lanes):
        short = not isinstance(state, Stationary) or state.status in (Status.QUADRATURE, Status.GRID_LIMIT)
        if short and lanes > 1 and on_cpu():
            again[index] = starts[index]
        else:
            yield index, state
    if again:
        yield from _on_nodes(plan, again, settings, max_memory, 1)


def solve_points(
    plan: Plan,
    starts: dict[int, Start],
    sizes: list[int],
    settings: Settings,
    chunk_size: int | None,
    max_memory: float,
    threads: bool,
) -> Iterator[tuple[int, Stationary | Exception]]:
    """Each point's state, or the error that ended it, as soon as it ends.

    `sizes` are those of some of the partitions, and choose the lengths to which the bases of pieces are padded.
    """

    def choice(index: int) -> Choice:
        return choose(plan.problem(index), settings, Budget(max_memory))

    def finished(index: int, state: Stationary | Exception | None) -> Stationary | Exception:
        """By particles, if nothing else would serve. They keep all the cores busy with one point."""
        own, start = choice(index), starts[index]
        if isinstance(state, Exception) or not (own.sampled or own.falls_short(state)):
            return state  # type: ignore[return-value]
        try:
            if own.sampled:
                return completed(own, None, start, lambda _: None)
            last = own.last_resort(state)
            return (
                last
                if last is state
                else compacted(last, own.problem, start, settings, own.budget, lambda _: None)
            )
        except Exception as error:
            return error

    if settings.tries_particles(plan.systems[0]):
        yield from ((index, finished(index, None)) for index in starts)
        return

    firsts, budgets = dict[int, Stationary | None](), dict[int, Budget]()
    lanes = min(max(thread_count(), len(local_devices())), len(starts)) if threads else 1
    for index, first in _on_nodes(plan, starts, settings, max_memory, lanes):
        try:
            if not isinstance(first, Exception) and (
                budget := choice(index).for_pieces(first, starts[index])
            ):
                firsts[index], budgets[index] = first, budget
                continue
        except ValueError as refusal:
            first = refusal
        yield index, finished(index, first)

    dim, groups = plan.systems[0].dim, defaultdict(list)
    capacities = sorted(choose_capacities(sizes, dim).values())
    for index in sorted(firsts):
        least = capacity_for(len(starts[index].partition), dim)
        groups[next((capacity for capacity in capacities if capacity >= least), least)].append(index)
    for capacity, members in sorted(groups.items()):
        mesh = Mesh(np.array(local_devices()[: len(members)]), ("points",))
        tasks = (
            (
                index,
                on_pieces(
                    plan.problem(index), starts[index], settings, capacity, budgets[index], lambda _: None
                ),
            )
            for index in members
        )
        # The paper's bases are not padded, so no two have one shape.
        chunk = 1 if settings.method == "paper" else chunk_size or default_chunk(capacity, dim)
        chunk = min(chunk, len(members) // mesh.size)
        # No more fits run at once than the memory holds.
        room = max(1, int(Budget(max_memory).bytes / fit_bytes(sizes_for(capacity, dim), capacity, dim)))
        chunk, lanes = min(chunk, room), min(lanes_for(mesh, dim), max(room // chunk, 1)) if threads else 1
        for index, second in run_together(tasks, mesh, chunk, lanes):
            if isinstance(second, Exception):
                stands_in = choice(index).auto and isinstance(second, ValueError)
                yield index, finished(index, firsts[index] or (None if stands_in else second))
            else:
                yield index, finished(index, better(firsts[index], second))
