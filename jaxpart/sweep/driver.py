"""A sweep from start to finish."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from .._checks import count, warn
from .._display import progress_bar, with_progress
from .._numerics.budget import Budget, memory_allowed
from ..fit.settings import Settings, check_settings
from ..fit.start import Start, has_orbits, make_start, no_start
from ..operator.stationary import failed
from ..orbits.search import Search
from ..partition.catalog import Catalog
from ..partition.optimal import empty_partition
from ..solution.answer import Answer
from ..solution.choice import check_operator
from ..solution.fitting import compacted
from ..solution.solution import Solution, make_solution
from ..storage.archive import Record
from ..systems.flow import Flow
from ..systems.map import Map
from ..systems.problem import Problem
from ..systems.remainders import hint_at_remainders
from ..systems.structure import thread_safe
from ..systems.system import check_any_system
from .bands import Bands
from .checkpoint import Checkpoint, fingerprint
from .plan import Plan, Point, make_plan
from .points import solve_points
from .result import Sweep
from .sharing import shared_points
from .slopes import slopes_by_refit, sound, unpack

# Catalogs that are kept, of a few megabytes each, and points whose partitions stand for all.
_CATALOGS, _GAUGES = 16, 8
_LOST = "its process stopped before it. Run the same call again."


def _describe(error: Exception) -> str:
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"


class Starts:
    """Each point's partition. Points in a row that have the same map share one catalog of orbits."""

    def __init__(self, plan: Plan, settings: Settings, max_memory: float):
        self.plan, self.settings, self.max_memory = plan, settings, max_memory
        self._catalogs: dict[int, Catalog] = {}

    def by_map(self, indices: Iterable[int]) -> list[int]:
        return sorted(indices, key=lambda index: index % len(self.plan.systems))

    def __call__(self, index: int) -> Start:
        (system, noise), number = self.plan.problem(index), index % len(self.plan.systems)
        if not has_orbits(system):
            return no_start(system.dim)
        if number not in self._catalogs:
            self._catalogs = dict(list(self._catalogs.items())[1 - _CATALOGS :]) | {
                number: Catalog(Search(system))
            }
        return make_start(self._catalogs[number], noise, self.settings, Budget(self.max_memory), False)

    def finished(self, index: int, answer: Answer) -> Solution:
        """The same γ and ρ, with the point's own partition and the Gaussians fitted from it."""
        problem, start, budget = self.plan.problem(index), self(index), Budget(self.max_memory)
        state = compacted(answer._state, problem, start, self.settings, budget, lambda _: None)
        return make_solution(
            state if state.converged else answer._state, problem, start.partition, self.settings
        )


def _one_by_one(
    starts: Starts, indices: list[int], chunk_size: int | None, threads: bool, progress: bool | None
) -> Iterator[tuple[int, Solution | str]]:
    plan, found = starts.plan, dict[int, Start]()
    # These choose the padding of pieces, so that neither resuming nor more processes change it.
    gauges = set(np.linspace(0, plan.size - 1, _GAUGES).astype(int).tolist())
    gauges = (
        gauges
        if indices and (starts.settings.operator == "pieces" or starts.settings.method == "paper")
        else set()
    )
    for index in with_progress(starts.by_map({*indices, *gauges}), progress, "partitions", "point"):
        try:
            found[index] = starts(index)
        except Exception as error:
            if index in indices:
                yield index, _describe(error)
    sizes = [len(found[index].partition) for index in gauges & set(found)]
    wanted = {index: found[index] for index in indices if index in found}
    for index, result in solve_points(
        plan, wanted, sizes, starts.settings, chunk_size, starts.max_memory, threads
    ):
        if isinstance(result, Exception):
            yield index, _describe(result)
        else:
            yield index, make_solution(result, plan.problem(index), found[index].partition, starts.settings)


def _with_slopes(point: Point, problem: Problem) -> Point:
    if isinstance(point.result, str) or not point.result.converged or sound(point.slopes, problem):
        return point
    try:
        return point._replace(slopes=slopes_by_refit(point.result, problem))
    except (ValueError, jax.errors.JaxRuntimeError):
        return point


def sweep(
    system: Map | Flow,
    noise: Any,
    params: Mapping[str, Any] | None = None,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    gradient: bool = False,
    max_memory: float | None = None,
    **options: Any,
) -> Sweep:
    """`solve` at every combination of noise levels and parameter values.

    On nodes, neighbouring points share a grid and run in chunks, each on one of the local devices. On a GPU, where
    many share one, a chunk is one program. After `jax.distributed.initialize`, every process makes the same call, does
    its share, and gets the whole result. Each point has its own error and status, and one that fails spoils no other.

    Args:
        system: The map or the flow. To sweep its parameters, they must be a dict.
        noise: A list of noises to sweep, each in any form that `solve` takes. A number, a function or a
            symmetric d×d matrix is one fixed noise; for one fixed list of d variances, give their `np.diag`.
        params: Lists of values by name, such as `{"a": [1.8, 1.85]}`.
        checkpoint: A folder in which each point is saved as it finishes. The same call resumes from it.
        chunk_size: The points on each device under one `vmap`; by default, what suits its memory. It is halved
            if that runs out.
        progress: Whether to show progress bars; by default only in a terminal or a notebook.
        gradient: Whether to add ∂γ/∂Δ and ∂γ/∂params at every point.
        max_memory: In GiB, as in `solve`, for all the points that run at once in one process.
        **options: Other arguments of `solve`, such as `tol`, `method` and `operator`.

    Examples:
        >>> result = jp.sweep(jp.lozi(), noise=[0.1, 0.09])
        >>> result.escape_rate.round(3).tolist(), bool(result.converged.all())
        ([0.065, 0.061], True)
    """
    plan, settings = (
        make_plan(check_any_system(system), noise, params, gradient is True or gradient is np.True_),
        check_settings(**options),
    )
    check_operator(system, settings)
    hint_at_remainders(system)
    chunk_size = None if chunk_size is None else count("chunk_size", chunk_size)
    max_memory = memory_allowed(max_memory)
    if not isinstance(gradient, bool | np.bool_) or (gradient and settings.method == "paper"):
        raise ValueError('gradient must be True or False, and needs method="refined".')
    saved = None if checkpoint is None else Checkpoint(checkpoint, plan, settings)
    mine, starts = (
        range(jax.process_index(), plan.size, jax.process_count()),
        Starts(plan, settings, max_memory),
    )
    threads = all(
        thread_safe(system, noise) for noise in {noise.function: noise for noise in plan.noises}.values()
    )

    def describe() -> Record:
        header, arrays = fingerprint(plan, settings)
        return header | {"gradient": bool(gradient)}, arrays

    def solve_all(indices: Sequence[int]) -> None:
        def keep(index: int, point: Point, fresh: bool = True) -> None:
            points[index] = _with_slopes(point, plan.problem(index)) if gradient else point
            if saved and (fresh or points[index] is not point):
                saved.write(index, points[index])
            bar.update()

        def left() -> list[int]:
            return [index for index in indices if index not in points]

        with progress_bar(progress, "sweep", len(indices), "point") as bar:
            for index in indices:
                point = saved.read(index) if saved else None
                # A band finds a missing gradient faster than a refit would.
                if point and not (
                    gradient and point.slopes is None and not isinstance(point.result, Solution)
                ):
                    keep(index, point, fresh=False)
            for index, point in Bands(plan, settings, chunk_size, gradient, max_memory).solve(
                left(), threads
            ):
                keep(index, point)
            for index, result in _one_by_one(starts, left(), chunk_size, threads, progress):
                keep(index, Point(result))

    with shared_points(describe) as (points, absent):
        solve_all(mine)
    if absent:
        solve_all([index for index in range(plan.size) if index % jax.process_count() in absent])

    # Where each machine has its own folder, each then holds every point.
    for index in points.keys() - set(mine):
        if saved and not saved.holds(index):
            saved.write(index, points[index])
    return _collect(
        starts, [points.get(index, Point(_LOST)) for index in range(plan.size)], gradient, progress
    )


def _collect(starts: Starts, points: list[Point], gradient: bool, progress: bool | None) -> Sweep:
    plan, results, dim = starts.plan, [point.result for point in points], starts.plan.systems[0].dim
    solutions = [
        make_solution(failed(dim), plan.problem(i), empty_partition(dim), starts.settings)
        if isinstance(r, str)
        else r
        for i, r in enumerate(results)
    ]
    result = Sweep(plan.coords, solutions, [r if isinstance(r, str) else r.message for r in results])
    result._unfinished = dict.fromkeys(
        starts.by_map(i for i, s in enumerate(solutions) if not isinstance(s, Solution)), starts.finished
    )
    result._progress = progress
    if failures := result.message[~result.converged].tolist():
        warn(
            f"{len(failures)} of {plan.size} points did not converge; see .message. The first: {failures[0]}"
        )
    if gradient:
        slopes = [point.slopes for point in points]
        result.noise_gradient, result.params_gradient = unpack(plan, slopes, result.shape)
        lacking = [
            s.converged and not sound(v, plan.problem(i))
            for i, (s, v) in enumerate(zip(solutions, slopes, strict=True))
        ]
        if any(lacking):
            warn(
                f"At {sum(lacking)} of {plan.size} points the gradient failed, and is NaN. Take differences of γ there."
            )
    return result
