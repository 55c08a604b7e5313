"""Points that share their panels, and are solved in chunks.

A band holds every value of the parameters, and noises that differ by a small factor. Each point is judged by
itself, as in `solve`. One that falls short is tried on finer panels or with wider kicks, and then left to `solve`.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from .._numerics.batches import on_ladder
from .._numerics.devices import Halving, local_devices, memory_limit, on_cpu
from .._numerics.threads import alongside, thread_count
from ..fit.nodes.plan import NodePlan, Padded, Shapes, cell_count, mean_variances, pad_plan
from ..fit.nodes.rebuilding import Effort
from ..fit.nodes.refinement import MOST_ENTRIES
from ..fit.settings import Settings
from ..operator.nodes.accuracy import (
    BEYOND_DOUBT,
    NEGLIGIBLE,
    RADII,
    aims_for,
    allowed_distance,
    first_number,
    meets,
    radii_for,
    rate_and_error,
    sees_escape,
)
from ..operator.nodes.cells import ORDER
from ..operator.nodes.eigenpair import bounding_box, least_resolved, padded_length
from ..operator.nodes.kick import divide_kick
from ..operator.nodes.lattice import lattice_over
from ..operator.nodes.levels import PATIENCE, most_nodes
from ..operator.nodes.mesh import Others, TooLarge, make_mesh
from ..operator.nodes.survey import survey
from ..operator.nodes.wells import DEEP, DEPTH, EVOLVED_DEPTH, View, find_wells
from .chunk import Solved, solve_chunk
from .finishing import lattice_solution
from .plan import Plan, Point, stack

# The strongest noise of a band, over the weakest. All pay for the weakest one's nodes.
_WIDEST = 2.05
# A band's panels are refined at most this often.
_REFINEMENTS = 2
# A problem too large for this share of the limit gains nothing from company.
_SHARE = 0.25
# The bytes that one point takes for each node: the Krylov basis and the windows of both meshes.
_BYTES_PER_NODE = 2000
# On a CPU a chunk ends in seconds, so that Ctrl-C is heard and little is lost.
_CPU_NODES, _LONGEST_CHUNK = 2**20, 256
# Among these are a full device, and a map that fails at one of the points. Alone, each point gets its own answer
# or its own error.
_UNSUITED = TooLarge, ValueError, MemoryError, RuntimeError


class Attempt(NamedTuple):
    band: tuple[int, ...]
    """The indices of its noises, the weakest first."""
    level: int
    radius: float


class Shared(NamedTuple):
    plan: NodePlan
    padded: Padded
    shapes: Shapes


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


def _share(plan: Plan, attempt: Attempt) -> Shared | None:
    """The band's two meshes; None if it cannot have any. They do not depend on which of its points are wanted."""
    count, weakest, strongest = len(plan.systems), *(plan.noises[attempt.band[k]] for k in (0, -1))
    problem = plan.problem(attempt.band[0] * count + count // 2)
    others = Others(
        stack([plan.systems[k % count] for k in range(on_ladder(count, 16, 4))]) if count > 1 else None,
        1.0 if weakest.matrix is None else strongest.matrix.max() / weakest.matrix.max(),  # type: ignore[union-attr]
    )
    try:
        known, limit = survey(problem), partial(most_nodes, _SHARE * MOST_ENTRIES)
        if divide_kick(*known, 0, attempt.radius).blur.any():
            return None
        coarse, fine = meshes = [
            make_mesh(problem, known, attempt.level + k, attempt.radius, limit, others) for k in (0, 1)
        ]
    except _UNSUITED:
        return None
    dim, cut, cells = problem.dim, max(mesh.cut for mesh in meshes), max(map(cell_count, meshes))
    lattice = max(
        math.prod(lattice_over(bounding_box(mesh.panels), mesh.kick).shape.tolist()) for mesh in meshes
    )
    nodes = NodePlan(
        (coarse.panels, fine.panels), (coarse.kick, fine.kick), mean_variances(fine.nodes), None,
        np.asarray(0.0 if problem.region.closed else -1.0), (), (), attempt.level + 1, cells, cut, lattice, 0,
    )  # fmt: skip
    # Few shapes, so that bands share their program. Breaks and holes have room to move.
    length = padded_length((cells + 2 * cut + 8) * ORDER**dim, dim)
    shapes = Shapes(length // ORDER**dim, on_ladder(2 * cut + 4, 8**dim, 4), on_ladder(lattice, length, 4))
    return Shared(nodes, pad_plan(nodes, shapes.cells), shapes)


def _has_wells(solved: Solved) -> bool:
    lattice, kick, density = solved.fine.field
    views = [View(density, solved.fine.masses, DEPTH, DEEP)]
    if solved.evolved is not None:
        views.append(View(*solved.evolved, EVOLVED_DEPTH, DEEP))
    return find_wells(lattice, kick, solved.nodes, views) is not None


def _judge(solved: Solved, attempt: Attempt, tol: float) -> tuple[float, float, float] | Attempt | None:
    """γ, its error and what counts as negligible; or what to try next; or None to leave the point to `solve`."""
    fine, region = solved.fine, solved.nodes.region
    sound = fine.settled and fine.drift <= aims_for(tol)[1] and np.isfinite(fine.escape_rate)
    if not sound or _has_wells(solved):
        return None
    negligible = 0.0 if region.closed else -1.0
    if not (region.closed or sees_escape(fine, tol)):
        if wider := [radius for radius in RADII[region.dim] if radius > attempt.radius]:
            enough = radii_for(fine.escape_rate, wider)
            return attempt._replace(radius=enough[0]) if enough else None
        if fine.escape_rate < BEYOND_DOUBT:
            negligible = least_resolved(attempt.radius)
    rate, error = rate_and_error(solved.coarse, fine, tol, negligible)
    if meets(rate, error, tol) and solved.distance < allowed_distance(tol, False):
        return rate, error, NEGLIGIBLE if negligible > 0 else negligible
    return (
        attempt._replace(level=attempt.level + 1)
        if attempt.level < first_number(tol) + _REFINEMENTS
        else None
    )


def _default_chunk(shapes: Shapes, dim: int) -> int:
    nodes, memory = shapes.cells * ORDER**dim, memory_limit()
    return int(
        np.clip((memory // 4 // _BYTES_PER_NODE if memory else _CPU_NODES) // nodes, 1, _LONGEST_CHUNK)
    )


class Bands:
    def __init__(self, plan: Plan, settings: Settings, chunk_size: int | None, gradient: bool):
        self.plan, self.settings, self.chunk_size, self.gradient = plan, settings, chunk_size, gradient
        # Under vmap every point waits for the slowest, and a CPU has no idle lanes to make up for that.
        self.vmapped = chunk_size is not None or not on_cpu()
        self._sizes: dict[Shapes, Halving] = {}

    def _solve(self, shared: Shared, indices: Sequence[int], size: int) -> list[Solved]:
        # Under vmap padding would cost as much as a point. The loop skips it, and one length compiles once.
        length = len(indices) if self.vmapped else size
        problems = stack([self.plan.problem(indices[k % len(indices)]) for k in range(length)])
        effort = Effort(*aims_for(self.settings.tol), PATIENCE)
        arguments = {"shapes": shared.shapes, "gradient": self.gradient, "vmapped": self.vmapped}
        solved = jax.device_get(solve_chunk(problems, len(indices), shared.padded, effort, **arguments))
        return [jax.tree.map(lambda x, k=k: x[k], solved) for k in range(len(indices))]

    def _chunk(
        self, attempt: Attempt, shared: Shared, indices: list[int], device: Any
    ) -> dict[int, Point | Attempt]:
        try:
            with jax.default_device(device):
                results = self._sizes[shared.shapes].run(partial(self._solve, shared), indices)
        except _UNSUITED:
            return {}
        verdicts: dict[int, Point | Attempt] = {}
        for index, solved in zip(indices, results, strict=True):
            verdict = _judge(solved, attempt, self.settings.tol)
            if isinstance(verdict, Attempt):
                verdicts[index] = verdict
            elif verdict is not None:
                solution = lattice_solution(
                    self.plan.problem(index), self.settings, shared.plan, solved, *verdict
                )
                slopes = None if solved.slopes is None else np.where(verdict[0] > 0, solved.slopes, 0.0)
                verdicts[index] = Point(solution, slopes)
        return verdicts

    def _chunks(self, shared: Shared, indices: list[int], lanes: int) -> list[list[int]]:
        most = min(self.chunk_size or _default_chunk(shared.shapes, self.plan.systems[0].dim), self.plan.size)
        size = self._sizes.setdefault(shared.shapes, Halving(most)).size
        # Of even lengths, and unless the user chose them, enough for every core or device.
        parts = max(math.ceil(len(indices) / size), 1 if self.chunk_size else min(lanes, len(indices)))
        return [part.tolist() for part in np.array_split(indices, parts)]

    def solve(self, indices: Sequence[int], threads: bool) -> Iterator[tuple[int, Point]]:
        """Those of the points that a band can answer, as their chunks end."""
        plan, dim, devices = self.plan, self.plan.systems[0].dim, local_devices()
        # Where each step solves an ODE, shared panels would only add evaluations.
        if not self.settings.tries_nodes(dim) or plan.systems[0]._expense.solver:
            return
        # On a line the widest kicks cost less than compiling a second program.
        first = first_number(self.settings.tol), RADII[dim][-1 if dim == 1 else 0]
        homes = {noise: Attempt(band, *first) for band in group_noises(plan) for noise in band}
        wanted = {index: homes[index // len(plan.systems)] for index in indices}
        lanes, places = (
            max(len(devices), thread_count() * on_cpu()) if threads else 1,
            itertools.cycle(devices),
        )
        with alongside(threads) as (start, _):
            while wanted:
                groups, running = defaultdict(list), set[Future[Any]]()
                for index, attempt in sorted(wanted.items()):
                    groups[attempt].append(index)
                wanted = {}
                for attempt, members in groups.items():
                    if (shared := _share(plan, attempt)) is None:
                        continue
                    for chunk in self._chunks(shared, members, lanes):
                        running.add(start(partial(self._chunk, attempt, shared, chunk, next(places))))
                        yield from _ended(running, wanted, keep=lanes * threads)
                yield from _ended(running, wanted, keep=0)


def _ended(running: set[Future[Any]], again: dict[int, Attempt], keep: int) -> Iterator[tuple[int, Point]]:
    """Waits until only `keep` chunks are left. Points that need another attempt are put into `again`."""
    while len(running) > keep:
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            running.remove(future)
            for index, verdict in future.result().items():
                if isinstance(verdict, Attempt):
                    again[index] = verdict
                else:
                    yield index, verdict
