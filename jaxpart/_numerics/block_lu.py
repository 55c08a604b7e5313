"""The factors A = L D U of a sparse matrix of small square blocks, with pivoting only within a block.

The host lists every operation in a `Schedule`, and compiled loops work through those lists. So one program serves every
pattern of blocks that fits in its arrays. The pivots of one round do not touch each other, and are taken together.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from . import linalg as la

NOWHERE = 2**30
"""The index in a table's padding. What is written there is dropped."""

# Blocks up to this size are multiplied entry by entry, which is quicker than a call for each.
_SMALL = 8


class Schedule(NamedTuple):
    """Its tables are cut into chunks, each of which lies within one round.

    The blocks are stored in one array: for each coupling the block below the diagonal, then for each the block above
    it, and then the diagonal block of each unknown.
    """

    pivots: Int[Array, "chunks size"]
    couplings: Int[Array, "chunks size 2"]
    """A pivot, and an unknown that is eliminated later."""
    updates: Int[Array, "chunks size 3"]
    """The place of a block, and those of the two whose product it loses."""
    starts: Int[Array, "rounds+1 3"]
    """The first chunk of each round in those three tables. The last row is repeated as padding."""
    rounds: Int[Array, ""]

    @property
    def triangle(self) -> int:
        """The room for blocks on one side of the diagonal."""
        return self.couplings.shape[-3] * self.couplings.shape[-2]

    def for_solving(self) -> "Schedule":
        """Without the tables that only `factorise` reads."""
        return self._replace(pivots=self.pivots[:0], updates=self.updates[:0])


def _read(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="clip")


def _product(left: Float[Array, "n m m"], right: Float[Array, "n m k"]) -> Float[Array, "n m k"]:
    if left.shape[-1] > _SMALL:
        return left @ right
    return la.total(jnp.moveaxis(left[..., None] * right[:, None], 2, 0))


def _chunk(schedule: Schedule, blocks: Array, k: Array, upper: bool) -> Float[Array, "size m m"]:
    size = schedule.couplings.shape[1]
    return jax.lax.dynamic_slice_in_dim(blocks, upper * schedule.triangle + k * size, size)


def factorise(schedule: Schedule, blocks: Float[Array, "places m m"]) -> Float[Array, "places m m"]:
    """The blocks of L, U and D⁻¹, in the places of those of A."""
    diagonal = 2 * schedule.triangle

    def invert(k: Array, blocks: Array) -> Array:
        places = diagonal + schedule.pivots[k]
        pivots = _read(blocks, places)
        inverses = 1 / pivots if blocks.shape[-1] == 1 else jnp.linalg.inv(pivots)
        return blocks.at[places].set(inverses, mode="drop")

    def scale(k: Array, blocks: Array, upper: bool) -> Array:
        inverses = _read(blocks, diagonal + schedule.couplings[k, :, 0])
        own = _chunk(schedule, blocks, k, upper)
        scaled = _product(inverses, own) if upper else _product(own, inverses)
        return jax.lax.dynamic_update_slice_in_dim(
            blocks, scaled, upper * schedule.triangle + k * len(own), 0
        )

    def update(k: Array, blocks: Array) -> Array:
        target, left, right = schedule.updates[k].T
        return blocks.at[target].add(-_product(_read(blocks, left), _read(blocks, right)), mode="drop")

    def one_round(number: Array, blocks: Array) -> Array:
        for table, operation in enumerate([invert, partial(scale, upper=True), update]):
            first = schedule.starts[number, table]
            last = schedule.starts[number + 1, table]
            blocks = jax.lax.fori_loop(first, last, operation, blocks)
        return blocks

    blocks = jax.lax.fori_loop(0, schedule.rounds, one_round, blocks)
    return jax.lax.fori_loop(0, schedule.starts[-1, 1], partial(scale, upper=False), blocks)


def solve(
    schedule: Schedule, factors: Float[Array, "places m m"], right: Float[Array, "n m"], transposed: bool
) -> Float[Array, "n m"]:
    """The x with A x = `right`, or with Aᵀ x = `right`."""
    chunks = schedule.starts[-1, 1]

    def times(blocks: Array, x: Array) -> Array:
        return (blocks * x[:, :, None]).sum(1) if transposed else (blocks * x[:, None]).sum(2)

    def down(k: Array, x: Array) -> Array:
        pivot, later = schedule.couplings[k].T
        blocks = _chunk(schedule, factors, k, upper=transposed)
        return x.at[later].add(-times(blocks, _read(x, pivot)), mode="drop")

    def up(done: Array, x: Array) -> Array:
        k = chunks - 1 - done
        pivot, later = schedule.couplings[k].T
        blocks = _chunk(schedule, factors, k, upper=not transposed)
        return x.at[pivot].add(-times(blocks, _read(x, later)), mode="drop")

    x = jax.lax.fori_loop(0, chunks, down, right)
    return jax.lax.fori_loop(0, chunks, up, times(factors[2 * schedule.triangle :], x))
