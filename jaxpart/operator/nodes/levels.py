"""One problem on the mesh of any level, with the search for its wells."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ...systems.problem import Problem
from .accuracy import aims_for
from .chain import Chain
from .eigenpair import Eigenpair, chain_on, evolved, leading_pair, needs_power_steps, pair_of_wells, polished
from .hopping import LEAST
from .kick import Kick
from .leading import MOST_RUNS
from .mesh import Mesh, make_mesh
from .survey import survey
from .wells import DEEP, DEPTH, EVOLVED_DEPTH, EVOLVED_STEPS, SHALLOW, View, Wells, find_wells

PATIENCE = 40
"""After this many runs of power steps have not settled, they may be filling a shallow or a faint well."""

# These and the longest lattice keep the memory to a few GiB.
_MOST_NODES = 2**21


def most_nodes(entries: float, kick: Kick) -> float:
    """`entries` counts the nodes times the lattice points that each reaches."""
    return min(entries / (math.prod(kick.windowing.first[:-1]) * kick.windowing.sheared), _MOST_NODES)


class Level(NamedTuple):
    number: int
    radius: float
    mesh: Mesh
    pair: Eigenpair


class Meshes:
    """Solves one problem on the mesh of any level, and keeps what the levels have shown of it."""

    def __init__(self, problem: Problem, max_entries: float):
        self.problem, self.max_entries, self.known = problem, max_entries, survey(problem)
        self.wells: Wells | None = None
        self.sought = False
        """Whether a close look has found no more wells."""
        self.negligible = 0.0 if problem.region.closed else -1.0

    def mesh(self, number: int, radius: float, most_entries: float = math.inf) -> Mesh:
        limit = partial(most_nodes, min(self.max_entries, most_entries))
        return make_mesh(self.problem, self.known, number, radius, limit)

    def _seek_wells(self, pair: Eigenpair, chain: Chain, mesh: Mesh, closely: bool) -> bool:
        """Whether there are more than were known."""
        density, masses = (rows.sum(0) for rows in jax.device_get((pair.fields.masses, pair.parts)))
        densities: list[tuple[Any, ...]] = [(density, masses, LEAST if closely else DEPTH)]
        if closely or self.problem.dim == 1:
            densities.append((*jax.device_get(evolved(chain, EVOLVED_STEPS)), EVOLVED_DEPTH))
        # A core that was drawn at one ratio can hide those of the other, so both orders are tried.
        orders = [[DEEP, SHALLOW], [SHALLOW, DEEP]] if closely else [[DEEP]]
        views = [
            [View(seen[0], seen[1], seen[2], ratio) for ratio in order for seen in densities]
            for order in orders
        ]
        tries = (find_wells(jax.device_get(chain.lattice), mesh.kick, mesh.nodes, each) for each in views)
        found = max(filter(None, tries), key=lambda wells: len(wells.names), default=None)
        if found is None or len(found.names) <= len(pair.shares):
            return False
        self.wells = found
        return True

    def solve(self, number: int, mesh: Mesh, tol: float, look: bool = False, careful: bool = False) -> Level:
        """If asked to `look`, it seeks wells. To be `careful` is to solve to rounding."""
        chain, nodes = chain_on(mesh, self.problem.noise.diagonal)
        (inner, steady), most = aims_for(tol), MOST_RUNS[self.problem.dim]
        if self.wells is None:
            pair = leading_pair(chain, nodes, mesh.kick, number, 0.0 if careful else inner)
            if look:
                self._seek_wells(pair, chain, mesh, False)

        def stepped(runs: int) -> Eigenpair:
            if self.wells is not None:
                return pair_of_wells(chain, nodes, mesh.kick, self.wells, number, steady, runs)
            return polished(chain, pair, steady, runs)

        if self.wells is not None or (
            self.negligible < 0 and needs_power_steps(np.asarray(pair.escape_rate))
        ):
            pair = stepped(most if self.sought else PATIENCE)
            while pair.drift > steady and not self.sought:
                self.sought = not self._seek_wells(pair, chain, mesh, True)
                pair = stepped(most if self.sought else PATIENCE)
        pair = jax.device_get(pair)
        return Level(
            number, mesh.kick.windowing.radius, mesh, pair._replace(parts=pair.parts[:, : mesh.nodes.used])
        )
