"""One problem on the mesh of any level, within a budget, with the search for its wells.

The pure solvers are called for a second or so at a time, so that Ctrl-C and the end of the budget are heard.
"""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._numerics.batches import pad_rows
from ..._numerics.budget import Budget
from ..._numerics.compiling import kernel
from ..._numerics.devices import on_cpu
from ..._numerics.krylov import BASIS, Search, begin_search
from ..._numerics.threads import alongside
from ...systems.problem import Problem
from ..hopping import LEAST
from ..leading import RUN, Stepping, arnoldi, begin_steps, needs_power_steps, power_steps, without_rounding
from .accuracy import MOST_STEPS, PATIENCE, aims_for, radii_of
from .chain import Chain, make_chain
from .cost import lengths, memory, node_bytes, node_work, step_work
from .density import Field
from .eigenpair import SETTLED, Eigenpair, begin_in_wells, cores_of, evolved, summarize, uneven_start
from .kick import NEGLIGIBLE, REFINEMENT, Kick
from .lattice import lattice_over
from .mesh import Mesh, Others, TooLarge, bounding_box, make_mesh
from .survey import Survey
from .wells import DEEP, DEPTH, EVOLVED_DEPTH, EVOLVED_STEPS, SHALLOW, View, Wells, find_wells

# The work of one call.
_CALL = 1e9
# With a slow axis, the length of the Krylov basis and the power of L that it starts with.
_LONG_BASIS, _FIRST_POWER = 120, 5
# In three dimensions a mesh is built only if the budget has room for so many steps: at first, and later.
_STEPS_IN_SPACE = 60, 25
# A mesh and the next one take at most this many times its memory.
_TWO_MESHES = 2.5
# Tails that have not settled after these many steps, and this much work, are left once they bound γ by this.
_GIVING_UP = [(10 * RUN, 3e9, NEGLIGIBLE / 10), (20 * RUN, 1e10, 1e-10)]

build_chain = kernel(make_chain, static_argnames=("length", "diagonal", "by_exit"))
_arnoldi = kernel(arnoldi, hot="large", donate_argnames="search")
_power_steps = kernel(power_steps, hot="large")


@kernel(static_argnames="basis")
def _begin_search(chain: Chain, seed: int, power: int, basis: int) -> Search:
    return begin_search(uneven_start(chain, seed), basis, power)


@kernel
def _begin_steps(chain: Chain, parts: Array, wells: Wells | None, seed: int) -> tuple[Stepping, Array]:
    cores = cores_of(chain, wells)
    return begin_steps(without_rounding(chain, parts)) if wells is None else begin_in_wells(
        chain, cores, seed
    ), cores


def chain_on(mesh: Mesh, diagonal: bool, by_exit: bool = False, size: int | None = None) -> Chain:
    """Its nodes are padded to `size`, or to one of a few lengths."""
    nodes, size = mesh.nodes, size or lengths(mesh)[0]
    nodes = nodes._replace(
        points=pad_rows(nodes.points, size),
        volumes=pad_rows(nodes.volumes, size, blank=True),
        images=pad_rows(nodes.images, size),
        noises=pad_rows(nodes.noises, size) if len(nodes.noises) > 1 else nodes.noises,
    )
    lattice = lattice_over(bounding_box(mesh.panels), mesh.kick)
    return build_chain(nodes, mesh.kick, lattice, length=lengths(mesh)[1], diagonal=diagonal, by_exit=by_exit)


class Level(NamedTuple):
    number: int
    mesh: Mesh
    pair: Eigenpair
    steps: int
    """How many it took."""

    @property
    def radius(self) -> float:
        return self.mesh.kick.windowing.radius


class Meshes:
    """Solves one problem on the mesh of any level, and keeps what the levels have shown of it."""

    def __init__(self, problem: Problem, known: Survey, budget: Budget, max_entries: float, others: Others):
        self.problem, self.known, self.budget, self.max_entries = problem, known, budget, max_entries
        self.others, self._easy = others, dict[tuple[int, float], Mesh]()
        self._last: Field | None = None
        self.following: Level | None = None
        self.basis, self.power = (_LONG_BASIS, _FIRST_POWER) if known.slow.any() else (BASIS, 1)
        self.economy = False
        """Whether it rests on what walkers have shown, and there is another way to fall back on."""
        self.wells: Wells | None = None
        self.sought = False
        """Whether a close look has found no more wells."""
        self.bound = 0.0
        """If γ is too small to resolve, it is known to be below this. Otherwise zero."""

    def mesh(self, number: int, radius: float, most_entries: float = math.inf) -> Mesh:
        """Raises `TooLarge` before anything large is allocated. Entries are nodes times the points they reach."""
        known, diagonal = self.known, self.problem.noise.diagonal
        if (number, radius) in self._easy:
            return self._easy.pop((number, radius))
        if (known.blur / REFINEMENT ** (2 * number) < known.least_blur).any():
            raise TooLarge

        affordable = (
            math.inf if self.problem.dim <= 2 else self.budget.work / _STEPS_IN_SPACE[self.budget.spent > 0]
        )

        def most_nodes(kick: Kick) -> float:
            by_entries = min(self.max_entries, most_entries) / kick.entries
            return min(
                by_entries,
                self.budget.bytes / node_bytes(kick, self.basis, diagonal),
                affordable / node_work(kick),
            )

        mesh = make_mesh(self.problem, known, number, radius, most_nodes, self.others)
        if memory(mesh, self.basis, diagonal) > self.budget.bytes or step_work(mesh) > affordable:
            raise TooLarge
        return mesh

    def is_easy(self, entries: float, number: int = 0) -> bool:
        """Whether that level has at most so many."""
        key = number, radii_of(self.problem.dim)[0]
        try:
            self._easy[key] = mesh = self.mesh(*key, entries)
        except TooLarge:
            return False
        return len(mesh.nodes.points) * mesh.kick.entries <= entries

    def _seek_wells(self, pair: Eigenpair, chain: Chain, mesh: Mesh, closely: bool) -> bool:
        """Whether there are more than were known."""
        field, parts = jax.device_get((pair.field, pair.parts))
        densities: list[tuple[Any, ...]] = [
            (field._replace(shares=np.ones(len(parts))), parts.sum(0), LEAST if closely else DEPTH)
        ]
        if closely or self.problem.dim == 1:
            densities.append((*jax.device_get(evolved(chain, EVOLVED_STEPS)), EVOLVED_DEPTH))
        # A core that was drawn at one ratio can hide those of the other, so both orders are tried.
        orders = [[DEEP, SHALLOW], [SHALLOW, DEEP]] if closely else [[DEEP]]
        views = ([View(*seen, ratio) for ratio in order for seen in densities] for order in orders)  # type: ignore[call-arg]
        found = max(
            filter(None, (find_wells(mesh.nodes, each) for each in views)),
            key=lambda w: len(w.names),
            default=None,
        )
        if found is None or len(found.names) <= len(parts):
            return False
        self.wells = found
        return True

    def _in_calls(self, advance: Callable[[int], int], steps: int, most: int, work: float) -> None:
        """Calls `advance(until)`, which returns the steps taken in all, until it stops short or a limit is reached."""
        while True:
            until = min(steps + math.ceil(_CALL / work), most)
            before, steps = steps, advance(until)
            self.budget.spend((steps - before) * work)
            if steps < until or steps >= most or self.budget.over:
                return

    def _searched(self, chain: Chain, mesh: Mesh, seed: int, tol: float) -> tuple[Eigenpair, int]:
        search = _begin_search(chain, seed, int(self.power), basis=self.basis)
        if self.problem.dim > 2 and self._last is not None and tol > 0:
            # Steps are so dear here that later meshes start from the last density, in which wells were sought.
            start = pad_rows(
                mesh.nodes.volumes * self._last.values(mesh.nodes.points), len(chain.volumes), blank=True
            )
            search = search._replace(vector=jax.device_put(start))

        def advance(until: int) -> int:
            nonlocal search
            search = _arnoldi(chain, search=search, tol=tol, least=mesh.kick.least_residual, until=until)
            return int(search.applied)

        self._in_calls(advance, 0, MOST_STEPS[self.problem.dim > 1], step_work(mesh))
        vector, excess, self.power, steps = jax.device_get(search[1:])
        return summarize(chain, vector[None], None, excess <= 1, 0.0, 0.0), int(steps)

    def _stepped(
        self, chain: Chain, mesh: Mesh, seed: int, tol: float, pair: Eigenpair | None
    ) -> tuple[Eigenpair, int]:
        """By power steps: from an eigensolver's `pair`, or from the cores of the wells."""
        (state, cores), work = _begin_steps(chain, pair and pair.parts, self.wells, seed), step_work(mesh)

        def bounded() -> bool:
            steps, limits = int(state.steps), [(0, 0.0, self.bound), *_GIVING_UP]
            reached = [bound for least, cost, bound in limits if steps >= least and steps * work >= cost]
            return self.wells is None and bool(state.drift > tol) and bool(state.unsteady < max(reached))

        def advance(until: int) -> int:
            nonlocal state
            state = state if bounded() else _power_steps(chain, state, cores, tol, until)
            return int(state.steps)

        while True:
            most = MOST_STEPS[self.problem.dim > 1] if self.sought else PATIENCE
            self._in_calls(advance, int(state.steps), most, work * len(cores))
            parts, drift, unsteady = jax.device_get((state.parts, state.drift, state.unsteady))
            settled = drift <= SETTLED if pair is None else np.asarray(pair.settled)
            result = summarize(chain, parts, self.wells, settled, float(drift), float(unsteady))
            if drift <= tol or self.sought or self.budget.over or self.bound:
                break
            # Steps that do not settle may be filling a shallow or a faint well.
            if self._seek_wells(result, chain, mesh, True):
                return self._stepped(chain, mesh, seed, tol, None)
            self.sought = True
        if bounded():
            self.bound = max(self.bound, 2 * float(unsteady), NEGLIGIBLE)
        return result, int(state.steps)

    def solve(self, number: int, mesh: Mesh, tol: float, look: bool = False, careful: bool = False) -> Level:
        """If asked to `look`, it seeks wells. To be `careful` is to solve to rounding."""
        chain, (inner, steady), pair, steps = (
            chain_on(mesh, self.problem.noise.diagonal),
            aims_for(tol, self.problem.dim),
            None,
            0,
        )
        self.budget.report()
        if self.wells is None:
            pair, steps = self._searched(chain, mesh, number, 0.0 if careful else inner)
            # The ringing of a smoothed axis would pass for wells.
            if (
                look
                and not self.known.smoothed
                and not self.budget.over
                and self._seek_wells(pair, chain, mesh, False)
            ):
                pair = None
        if pair is None or self._needs_tails(pair):
            pair, more = self._stepped(chain, mesh, number, steady, pair)
            steps += more
        pair = jax.device_get(pair)
        self._last = pair.field
        return Level(number, mesh, pair._replace(parts=pair.parts[:, : mesh.nodes.used]), steps)

    def solve_two(self, number: int, mesh: Mesh, tol: float) -> Level:
        """The first level, with a search for wells. If there is room, another core solves the `following` one."""
        twin, radius = copy.copy(self), mesh.kick.windowing.radius
        room = _TWO_MESHES * memory(mesh, self.basis, self.problem.noise.diagonal) < self.budget.bytes
        try:
            finer = self.mesh(number + 1, radius) if room and on_cpu() else None
        except TooLarge:
            finer = None
        with alongside(1) as start:
            following = finer and start(partial(twin.solve, number + 1, finer, tol))
            level = self.solve(number, mesh, tol, look=True)
            if following and self.wells is None:
                result = following.result()
                self.following = result if twin.wells is None else None
                self.bound = max(self.bound, twin.bound)
        return level

    def _needs_tails(self, pair: Eigenpair) -> bool:
        rate, flaw, settled = jax.device_get((pair.escape_rate, pair.flaw, pair.settled))
        pointless = self.problem.region.closed or self.known.smoothed or (self.budget.over and not settled)
        bounded = self.bound and abs(rate) + flaw < max(self.bound, NEGLIGIBLE) / 10
        return bool(needs_power_steps(rate)) and not (pointless or bounded)
