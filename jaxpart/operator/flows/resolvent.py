"""The resolvent (1 − τG)⁻¹: L over a wait whose length is exponential, with the mean τ. It is pure.

Each cell's nodes are eliminated, and then the faces. No step mixes far cells with near ones except through the fluxes
between them, so the tails keep their relative precision. A derivative is a further solve with the same factors.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics import block_lu
from ..._numerics.batches import in_turn, scan_chunks
from ..._numerics.compiling import kernel, tracing
from ..._numerics.devices import on_cpu
from ..._numerics.grids import whole_cells
from ...systems.problem import Problem
from ..transfer import TransferOperator
from .dissection import Elimination
from .generator import Generator, generator_on
from .grid import FlowGrid, order_of
from .mesh import EXIT, LOST, WALL

# By dimension, the cells that a CPU takes at a time.
_CHUNK = {1: 32, 2: 4, 3: 2}

FEW_NUMBERS = 10**5
"""A kernel that is handed no more, as on most lines, takes longer to optimise than to run."""


class Factors(NamedTuple):
    downs: Float[Array, "n all nodes"]
    """From the rows of a cell's nodes: their values if the faces were zero, and what those take from the faces."""
    lifts: Float[Array, "n nodes faces"]
    """What the faces then take from those values."""
    blocks: Float[Array, "places m m"]
    faces: Int[Array, "n 2d"]
    schedule: block_lu.Schedule
    count: Int[Array, ""]

    def _by_cells(self, subscripts: str, matrices: Array, vectors: Array) -> Array:
        def multiply(_: None, chunk: tuple[Array, Array]) -> tuple[None, Array]:
            return None, jnp.einsum(subscripts, *chunk)

        return scan_chunks(multiply, None, (matrices, vectors), _chunk_for(self.faces), self.count)[1]

    def _on_faces(self, rows: Float[Array, "n faces"], transposed: bool) -> Float[Array, "n faces"]:
        """The rows of a face's two sides are summed, and both get its values."""
        per_face = self.blocks.shape[-1]
        sums = (
            jnp.zeros((self.faces.size, per_face)).at[self.faces].add(rows.reshape(len(rows), -1, per_face))
        )
        return block_lu.solve(self.schedule, self.blocks, sums, transposed)[self.faces].reshape(rows.shape)


def _chunk_for(faces: Int[Array, "n 2d"]) -> int:
    return math.gcd(len(faces), _CHUNK[faces.shape[1] // 2]) if on_cpu() else len(faces)


def _factorised(generator: Generator, elimination: Elimination, wait: Array) -> Factors:
    faces, places, schedule = elimination
    count = (generator.volumes[:, 0] > 0).sum()
    nodes = generator.volumes.shape[1]
    sides = faces.shape[1]
    per_face = generator.beyond.shape[1] // sides

    def eliminate(blocks: Array, chunk: tuple[Generator, Array]) -> tuple[Array, tuple[Array, Array]]:
        cells, places = chunk
        # On a way out ρ is zero, so its row and its column are those of the identity.
        closed = jnp.pad(cells.beyond >= WALL, ((0, 0), (nodes, 0)), constant_values=True)
        diagonal = jnp.concatenate([cells.volumes / wait, 1.0 * (cells.beyond < WALL)], 1)
        matrices = jnp.where(closed[:, :, None] & closed[:, None], -cells.matrices(), 0.0)
        matrices += diagonal[:, None] * np.eye(diagonal.shape[1])

        own = matrices[:, :nodes, :nodes]
        # Two batched calls of LAPACK can hang a CPU; see `linalg`.
        inverses = jax.lax.map(jnp.linalg.inv, own) if on_cpu() else jnp.linalg.inv(own)
        inverses = jnp.where(cells.volumes[..., None] > 0, inverses, 0.0)
        lifts = inverses @ matrices[:, :nodes, nodes:]
        fluxes = matrices[:, nodes:, :nodes]
        rests = (matrices[:, nodes:, nodes:] - fluxes @ lifts).reshape(-1, sides, per_face, sides, per_face)
        blocks = blocks.at[places].add(rests.swapaxes(2, 3), mode="drop")
        return blocks, (jnp.concatenate([inverses, fluxes @ inverses], 1), lifts)

    blocks = jnp.zeros((2 * schedule.triangle + faces.size, per_face, per_face))
    blocks, (downs, lifts) = scan_chunks(eliminate, blocks, (generator, places), _chunk_for(faces), count)
    blocks = block_lu.factorise(schedule, blocks)
    return Factors(downs, lifts, blocks, faces, schedule.for_solving(), count)


@kernel(brief=FEW_NUMBERS)
def _factors(generator: Generator, elimination: Elimination, wait: Array) -> Factors:
    return in_turn(_factorised)(generator, elimination, wait)


def _solved(factors: Factors, closed: Array, rows: Float[Array, "n all"]) -> Float[Array, "n all"]:
    nodes = factors.lifts.shape[1]
    down = factors._by_cells("nij,nj->ni", factors.downs, rows[:, :nodes])
    outer = factors._on_faces(jnp.where(closed, rows[:, nodes:] - down[:, nodes:], 0.0), transposed=False)
    outer = jnp.where(closed, outer, 0.0)
    return jnp.concatenate(
        [down[:, :nodes] - factors._by_cells("nij,nj->ni", factors.lifts, outer), outer], 1
    )


def _solved_back(factors: Factors, closed: Array, rows: Float[Array, "n all"]) -> Float[Array, "n all"]:
    """The transpose of `_solved`."""
    nodes = factors.lifts.shape[1]
    taken = factors._by_cells("nij,ni->nj", factors.lifts, rows[:, :nodes])
    outer = factors._on_faces(jnp.where(closed, rows[:, nodes:] - taken, 0.0), transposed=True)
    outer = jnp.where(closed, outer, 0.0)
    inner = factors._by_cells("nij,ni->nj", factors.downs, jnp.concatenate([rows[:, :nodes], -outer], 1))
    return jnp.concatenate([inner, outer], 1)


class Resolvent(TransferOperator):
    """In unit coordinates. Its vectors run over the nodes of the cells, and are zero on the padding."""

    generator: Generator
    wait: Float[Array, ""]
    factors: Factors
    differentiable: bool = eqx.field(static=True)
    leaving: Float[Array, "2 n"] | None = None
    """The chance to escape within the wait, and that to reach a cell that was left out."""

    def frozen(self) -> "Resolvent":
        """With no derivatives, and so quicker to compile."""
        return dataclasses.replace(jax.lax.stop_gradient(self), differentiable=False)

    @property
    def points(self) -> Float[Array, "n d"]:  # type: ignore[override]
        boxes = self.generator.boxes
        order = round(self.generator.volumes.shape[1] ** (1 / boxes.shape[-1]))
        return whole_cells(boxes, order).points.reshape(-1, boxes.shape[-1])

    @property
    def volumes(self) -> Float[Array, " n"]:  # type: ignore[override]
        return self.generator.volumes.ravel()

    @property
    def leaks(self) -> Float[Array, "n 1"]:  # type: ignore[override]
        """It does not tell the exits apart; `by_exit` does."""
        assert self.leaving is not None
        return self.leaving[0, :, None]

    @property
    def _signed(self) -> bool:
        return True

    def _as_rows(self, vector: Array) -> Float[Array, "cells all"]:
        generator = self.generator
        return jnp.pad(vector.reshape(generator.volumes.shape), ((0, 0), (0, generator.beyond.shape[1])))

    def _solve(self, rows: Float[Array, "cells all"], back: bool) -> Float[Array, " n"]:
        """The values at the nodes for which mass / τ less the generator's rows are those given; or the transpose."""
        nodes = self.generator.volumes.shape[1]
        solvers = [
            partial(each, self.factors, self.generator.beyond >= WALL) for each in (_solved, _solved_back)
        ]
        if not self.differentiable:
            return solvers[back](rows)[:, :nodes].ravel()

        def product(z: Array) -> Array:
            return self._as_rows(self.generator.volumes * z[:, :nodes] / self.wait) - self.generator.rows(z)

        def transposed(z: Array) -> Array:
            return jax.linear_transpose(product, z)(z)[0]

        # The product does not join the two sides of a face, but the derivative −A⁻¹ dA A⁻¹ comes out as if it did.
        solved = jax.lax.custom_linear_solve(
            transposed if back else product,
            rows,
            lambda _, rows: solvers[back](rows),
            lambda _, rows: solvers[not back](rows),
        )
        return solved[:, :nodes].ravel()

    def step(self, masses: Array) -> Array:
        return _stepped(self, masses, back=False)

    def step_back(self, values: Array) -> Array:
        return _stepped(self, values, back=True)

    def _through(self, way: Callable[[Any], Array], items: Array) -> Float[Array, "items n"]:
        """The chance to leave within the wait through the nodes of the faces that are on each item's `way`."""
        return jax.lax.map(
            lambda item: self._solve(self.generator.outflow(1.0 * way(item)), back=True), items
        )

    def by_exit(self, exits: int) -> Float[Array, "exits n"]:
        return self._through(lambda way: self.generator.beyond == EXIT - way, jnp.arange(exits))


@kernel(static_argnames="back", brief=FEW_NUMBERS)
def _stepped(resolvent: Resolvent, vector: Array, back: bool) -> Array:
    if back:
        return resolvent._solve(resolvent._as_rows(resolvent.volumes * vector / resolvent.wait), back=True)
    return resolvent.volumes * resolvent._solve(resolvent._as_rows(vector / resolvent.wait), back=False)


@kernel(brief=FEW_NUMBERS)
def _leaving(resolvent: Resolvent) -> Float[Array, "2 n"]:
    beyond = resolvent.generator.beyond
    return resolvent._through(lambda lost: jnp.where(lost, beyond == LOST, beyond <= EXIT), jnp.arange(2) > 0)


def make_resolvent(
    generator: Generator, elimination: Elimination, wait: Any, differentiable: bool
) -> Resolvent:
    held, held_wait = jax.lax.stop_gradient((generator, wait)) if tracing() else (generator, wait)
    factors = _factors(held, elimination, held_wait)
    resolvent = Resolvent(
        *((generator, wait) if differentiable else (held, held_wait)), factors, differentiable
    )
    return dataclasses.replace(resolvent, leaving=_leaving(resolvent))


def resolvent_on(grid: FlowGrid, problem: Problem, check: bool, differentiable: bool = False) -> Resolvent:
    """Over the grid's own wait. For a `check` it has the lower order."""
    generator = generator_on(grid._mesh, problem, order_of(grid, check))
    return make_resolvent(generator, grid._elimination, grid._wait, differentiable)
