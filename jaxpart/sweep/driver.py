"""A sweep from start to finish."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._checks import count, warn
from .._display import progress_bar
from ..fit.settings import Numerics, Settings, check_settings
from ..fit.status import Status
from ..partition.catalog import Catalog
from ..partition.optimal import Partition
from ..solution.solution import Solution
from ..solution.solve import Start, make_start, solve_task
from ..systems.map import Map, check_system
from ..systems.noise import Noise
from ..systems.structure import Structure, thread_safe
from .batching import choose_capacities, default_chunk, lanes_for, run_together
from .checkpoint import Checkpoint, share_results, share_sizes
from .plan import Plan, make_plan
from .result import Sweep


def _describe(error: Exception) -> str:
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"


def _starts(plan: Plan, indices: list[int], settings: Settings) -> Iterator[tuple[int, Start | str]]:
    """Each point's partition, or why it has none. Points with the same map share one catalog of orbits."""
    catalog = None
    for index in sorted(indices, key=lambda index: index % len(plan.systems)):
        system, noise = plan.problem(index)
        try:
            if catalog is None or catalog.system is not system:
                catalog = Catalog(system)
            start: Start | str = make_start(catalog, noise, settings, False)
        except Exception as error:
            start = _describe(error)
        yield index, start


def _unsolved(system: Map, noise: Noise, settings: Settings) -> Solution:
    """Stands for a point that could not be solved: everything computed from it is NaN."""
    dim, nan = system.dim, np.float64("nan")
    points, matrices, none = np.zeros((0, dim)), np.zeros((0, dim, dim)), np.zeros(0, int)
    structure = Structure(np.zeros((2, dim)), np.eye(dim), dim, False)
    partition = Partition(points, matrices, none, matrices, none, nan, 0, False, structure, False)
    return Solution(
        nan, np.float64("inf"), False, int(Status.FAILED), nan, np.full(1, nan), np.zeros((1, dim)), np.eye(dim)[None],
        np.zeros(0), partition, system.domain, system.params, noise.matrix, settings, Numerics(False, 0, 1, 2, False),
    )  # fmt: skip


def sweep(
    system: Map,
    noise: Any,
    params: Mapping[str, Any] | None = None,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Sweep:
    """`solve` at every combination of noise levels and parameter values.

    Orbits and unit covariances are computed once for each map. The fits are padded to at most four sizes
    and run side by side on all local devices. After `jax.distributed.initialize`, every process makes the
    same call, does its share, and gets the whole result. A point that fails spoils no other.

    Args:
        system: The map. To sweep its parameters, they must be a dict.
        noise: A list of noises to sweep, each in any form that `solve` takes. A number, a function or a
            symmetric d×d matrix is one fixed noise; for one fixed list of d variances, give their `np.diag`.
        params: Lists of values by name, such as `{"a": [1.8, 1.85]}`.
        checkpoint: A folder in which each point is saved as it finishes. The same call resumes from it.
        chunk_size: Problems per device under one `vmap`; by default, what suits the device's memory.
        progress: Whether to show progress bars; by default only in a terminal or a notebook.
        **options: Other arguments of `solve`, such as `tol` and `method`.

    Examples:
        >>> result = jp.sweep(jp.lozi(), noise=[0.1, 0.09])
        >>> result.escape_rate.round(3).tolist(), bool(result.converged.all())
        ([0.065, 0.061], True)
    """
    plan, settings = make_plan(check_system(system), noise, params), check_settings(**options)
    chunk_size = None if chunk_size is None else count("chunk_size", chunk_size)
    saved = None if checkpoint is None else Checkpoint(checkpoint, plan, settings)
    mine = range(jax.process_index(), plan.size, jax.process_count())
    results: dict[int, Solution | str] = {}
    starts, sizes = {}, np.zeros(plan.size, int)
    for index in mine:
        if saved and (solution := saved.read(index)):
            results[index], sizes[index] = solution, len(solution.partition)
    with progress_bar(progress, "partitions", len(mine) - len(results), "point") as bar:
        for index, start in _starts(plan, [index for index in mine if index not in results], settings):
            if isinstance(start, str):
                results[index] = start
            else:
                starts[index], sizes[index] = start, len(start.partition)
            bar.update()

    # The padding depends on all the points, so that resuming or more processes change no result.
    capacities = choose_capacities(share_sizes(sizes).tolist(), system.dim)
    mesh = Mesh(np.array(jax.local_devices()), ("points",))
    lanes = lanes_for(mesh, system.dim) if all(thread_safe(system, each) for each in plan.noises) else 1
    with progress_bar(progress, "sweep", len(starts), "point") as bar:
        for capacity in sorted(set(capacities.values())):
            tasks = (
                (index, solve_task(*plan.problem(index), start, settings, capacity, lambda _: None))
                for index, start in starts.items()
                if capacities[sizes[index]] == capacity
            )
            # The paper's bases are not padded, so no two have one shape.
            chunk = 1 if settings.method == "paper" else chunk_size or default_chunk(capacity, system.dim)
            for index, result in run_together(tasks, mesh, chunk, lanes):
                results[index] = _describe(result) if isinstance(result, Exception) else result
                if saved and isinstance(result, Solution):
                    saved.write(index, result)
                bar.update()
    return _collect(plan, share_results(results), settings)


def _collect(plan: Plan, results: dict[int, Solution | str], settings: Settings) -> Sweep:
    ordered = [results[index] for index in range(plan.size)]
    solutions = [
        _unsolved(*plan.problem(i), settings) if isinstance(r, str) else r for i, r in enumerate(ordered)
    ]
    result = Sweep(plan.coords, solutions, [r if isinstance(r, str) else r.message for r in ordered])
    if failures := result.message[~result.converged].tolist():
        warn(
            f"{len(failures)} of {plan.size} points did not converge; see .message. The first: {failures[0]}"
        )
    return result
