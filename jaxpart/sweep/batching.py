"""Serves many tasks, stacking calls of the same shape under `vmap` and spreading them over devices."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._numerics.compiling import Kernel
from .._numerics.devices import Halving, on_cpu, working_memory
from .._numerics.linalg import UNROLLED
from .._numerics.tasks import Call, Task, one_at_a_time
from .._numerics.threads import Job, scheduled, thread_count
from ..fit.pieces.gauss_newton import DIRECT_PARAMETERS
from ..gaussians.mixture import parameters_per_gaussian
from ..operator.pieces.shapes import capacity_for, sizes_for
from .plan import stack

MOST_SHAPES = 4
# On a CPU a chunk should fit in the cache, since more gains nothing there.
_CPU_BYTES, _MOST_PER_DEVICE = 2**23, 32
# Tasks drift out of step, so several chunks are kept alive in order to fill each call.
_ALIVE_CHUNKS = 4


def choose_capacities(sizes: list[int], dim: int) -> dict[int, int]:
    """A padded length for each partition size: at most `MOST_SHAPES` lengths, with the least wasted work."""
    wanted = [capacity_for(size, dim) for size in sizes]
    lengths = sorted(set(wanted))

    def fitted(chosen: list[int], length: int) -> int:
        return next(capacity for capacity in chosen if capacity >= length)

    counts = {length: wanted.count(length) for length in lengths}
    smaller = itertools.combinations(lengths[:-1], min(MOST_SHAPES, len(lengths)) - 1) if lengths else []
    best = min(
        ([*choice, lengths[-1]] for choice in smaller),
        key=lambda chosen: sum(count * fitted(chosen, length) ** 2 for length, count in counts.items()),
        default=[],
    )
    return {size: fitted(best, length) for size, length in zip(sizes, wanted, strict=True)}


def default_chunk(capacity: int, dim: int) -> int:
    """How many problems one device takes at a time."""
    sizes, features = sizes_for(capacity, dim), parameters_per_gaussian(dim)
    # The Jacobian, its rearranged copy and the normal equations dominate.
    need = 12 * sizes.points * sizes.met * features + 24 * min(features * capacity, DIRECT_PARAMETERS) ** 2
    memory = _CPU_BYTES if on_cpu() else working_memory()
    return int(np.clip(memory // need, 1, _MOST_PER_DEVICE))


@cache
def stacked(kernel: Callable[..., Any], mesh: Mesh, chunk: int) -> Callable[..., Any]:
    """The kernel over a leading axis, `chunk` problems on each device, with no communication."""

    def alone(*arguments: Any) -> Any:
        # XLA's CPU kernels are slower with a batch axis, even one of length 1.
        return jax.tree.map(lambda x: x[None], kernel(*jax.tree.map(lambda x: x[0], arguments)))

    spec = PartitionSpec(*mesh.axis_names)
    local = jax.vmap(kernel) if chunk > 1 else alone
    return Kernel(jax.shard_map(local, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False), hot=True)


def _serve(mesh: Mesh, calls: Sequence[Call], chunk: int) -> list[Any]:
    kernel, width = calls[0].kernel, chunk * mesh.size
    if width == 1:
        return [jax.block_until_ready(kernel(*calls[0].arguments))]
    filled = [call.arguments for call in calls] + [calls[0].arguments] * (width - len(calls))
    arguments = jax.device_put(stack(filled), NamedSharding(mesh, PartitionSpec(*mesh.axis_names)))
    results = jax.device_get(stacked(kernel, mesh, chunk)(*arguments))
    return [jax.tree.map(lambda x, i=i: x[i], results) for i in range(len(calls))]


def _signature(call: Call) -> Any:
    leaves, structure = jax.tree.flatten(call.arguments)
    return call.kernel, structure, tuple(np.shape(leaf) for leaf in leaves)


def lanes_for(mesh: Mesh, dim: int) -> int:
    """How many calls may run at once. One CPU device has cores to spare, unless LAPACK needs them; see `linalg`."""
    return thread_count() if on_cpu() and mesh.size == 1 and dim <= UNROLLED else 1


def run_together(
    tasks: Iterable[tuple[int, Task[Any]]], mesh: Mesh, chunk: int, lanes: int
) -> Iterator[tuple[int, Any]]:
    """Yields each task's label with its result, or with the exception that ended it, as soon as it ends."""
    width, queue, sizes = chunk * mesh.size, iter(tasks), Halving(chunk)
    alive: dict[int, Generator[Call, Any, Any]] = {}
    waiting: dict[int, Call] = {}
    ended: list[tuple[int, Any]] = []

    def advance(label: int, value: Any) -> None:
        resume = alive[label].throw if isinstance(value, Exception) else alive[label].send
        try:
            waiting[label] = resume(value)
        except Exception as end:
            del alive[label]
            ended.append((label, end.value if isinstance(end, StopIteration) else end))

    def next_job() -> Job | None:
        while len(alive) < max(lanes, _ALIVE_CHUNKS * (width > 1)) * width and (item := next(queue, None)):
            alive[item[0]] = one_at_a_time(item[1])
            advance(item[0], None)
        groups = defaultdict(list)
        for label, call in waiting.items():
            groups[_signature(call)].append(label)
        labels = max(groups.values(), key=lambda group: min(len(group), width), default=[])[:width]
        calls = [waiting.pop(label) for label in labels]
        return (labels, partial(sizes.run, partial(_serve, mesh), calls, mesh.size)) if labels else None

    for labels, results in scheduled(next_job, lanes):
        for k, label in enumerate(labels):
            advance(label, results if isinstance(results, Exception) else results[k])
        while ended:
            yield ended.pop(0)
    yield from ended
