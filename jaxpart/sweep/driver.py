"""A sweep from start to finish."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from .._checks import count, warn
from .._display import progress_bar
from ..fit.settings import Numerics, Settings, check_settings
from ..fit.start import Start, make_start
from ..fit.status import Status
from ..orbits.search import Search
from ..partition.catalog import Catalog
from ..partition.optimal import Partition
from ..solution.fitting import check_operator
from ..solution.solution import Solution
from ..systems.map import Map, check_system
from ..systems.noise import Noise
from ..systems.remainders import hint_at_remainders
from ..systems.structure import Structure
from .checkpoint import Checkpoint, share_results, share_sizes
from .plan import Plan, make_plan
from .points import solve_points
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
                catalog = Catalog(Search(system))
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
        system.periodic, system.holes,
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

    Orbits and unit covariances are computed once for each map, and the fits run side by side on all local
    devices. After `jax.distributed.initialize`, every process makes the
    same call, does its share, and gets the whole result. A point that fails spoils no other.

    Args:
        system: The map. To sweep its parameters, they must be a dict.
        noise: A list of noises to sweep, each in any form that `solve` takes. A number, a function or a
            symmetric d×d matrix is one fixed noise; for one fixed list of d variances, give their `np.diag`.
        params: Lists of values by name, such as `{"a": [1.8, 1.85]}`.
        checkpoint: A folder in which each point is saved as it finishes. The same call resumes from it.
        chunk_size: With pieces, the problems per device under one `vmap`; by default, what suits its memory.
        progress: Whether to show progress bars; by default only in a terminal or a notebook.
        **options: Other arguments of `solve`, such as `tol`, `method` and `operator`.

    Examples:
        >>> result = jp.sweep(jp.lozi(), noise=[0.1, 0.09])
        >>> result.escape_rate.round(3).tolist(), bool(result.converged.all())
        ([0.065, 0.061], True)
    """
    plan, settings = make_plan(check_system(system), noise, params), check_settings(**options)
    check_operator(system, settings)
    hint_at_remainders(system)
    chunk_size = None if chunk_size is None else count("chunk_size", chunk_size)
    saved = None if checkpoint is None else Checkpoint(checkpoint, plan, settings)
    mine = range(jax.process_index(), plan.size, jax.process_count())
    results: dict[int, Solution | str] = {}
    for index in mine:
        if saved and (solution := saved.read(index)):
            results[index] = solution
    starts = {}
    with progress_bar(progress, "partitions", len(mine) - len(results), "point") as bar:
        for index, start in _starts(plan, [index for index in mine if index not in results], settings):
            if isinstance(start, str):
                results[index] = start
            else:
                starts[index] = start
            bar.update()
    with progress_bar(progress, "sweep", len(starts), "point") as bar:
        # The padding depends on all the points, so that resuming or more processes change no result.
        sizes = np.zeros(plan.size, int)
        for index, known in (results | starts).items():
            sizes[index] = 0 if isinstance(known, str) else len(known.partition)
        for index, result in solve_points(plan, starts, share_sizes(sizes), settings, chunk_size):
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
