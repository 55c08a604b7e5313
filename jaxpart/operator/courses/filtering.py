"""The likelihood of a series, by carrying the law of the state from row to row. Pure, on any operator."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.compiling import kernel
from ...systems.problem import Problem
from ..transfer import TransferOperator
from .spacing import demands, even_in

# The rows that are looked at in order to place the cells.
_SAMPLED_ROWS = 64

Counts = tuple[int, ...]
"""The cells along each axis."""


class Record(eqx.Module):
    """A series, and how it came from the states."""

    rows: Float[Array, "rows ..."]
    """One that was not observed holds a copy of another."""
    seen: Bool[Array, " rows"]
    interval: Any
    point: Float[Array, " d"] | None
    observe: Callable[..., Array] = eqx.field(static=True)
    law: Callable[..., Array] | None = eqx.field(static=True)
    """The state at the first row is the `point`, or has this density, or with neither ρ."""
    holes: tuple[float, ...] = eqx.field(static=True)
    """A flow's, in unit coordinates and flat. They decide which cells there are."""

    @property
    def from_stationary(self) -> bool:
        return self.point is None and self.law is None

    def log_chances(self, params: Any, row: Array, x: Float[Array, "n d"]) -> Float[Array, " n"]:
        return jax.vmap(lambda x: jnp.sum(self.observe(row, x, params)))(x)


@kernel
def feature_counts(problem: Problem, record: Record) -> Float[Array, "d points"]:
    """Along each axis, the running count of the narrowest features: of a step, or of an observation."""
    rows = record.rows[np.unique(np.linspace(0, len(record.seen) - 1, _SAMPLED_ROWS).astype(int))]

    def log_chances(u: Array) -> Array:
        return jax.vmap(record.log_chances, (None, 0, None))(problem.system.params, rows, problem.point(u))

    return demands(problem, record.interval, log_chances)


def even_edges(problem: Problem, record: Record, counts: Counts) -> list[Array]:
    """Of so many cells along each axis, which hold as many features each."""
    return list(map(even_in, feature_counts(problem, record), counts))


def filtered_terms(
    problem: Problem,
    params: Any,
    record: Record,
    operator: TransferOperator,
    points: Float[Array, "n d"],
    launch: Callable[[Array], Array],
    stationary: Callable[[], Array],
    tilts: Array | None = None,
    stray: Array | float = 0.0,
) -> Float[Array, " rows"]:
    """The log chance of each row given those before.

    `params` are for `observe`. `launch` gives the masses one step after a unit point, and `stationary` those of ρ.
    `tilts` multiply each state's powers 1 and 2, and are added. The `stray` masses are added after each step.
    """
    tilts = jnp.zeros((len(record.seen), 2, problem.dim)) if tilts is None else tilts

    def weigh(x: Array, masses: Array, row: Array, seen: Array, tilt: Array) -> tuple[Array, Array]:
        logs = jnp.where(seen, record.log_chances(params, row, x), 0.0) + x @ tilt[0] + x**2 @ tilt[1]
        logs = jnp.where(masses != 0, logs, -jnp.inf)
        top = jax.lax.stop_gradient(jnp.maximum(logs.max(), -1e300))
        total = (masses := masses * jnp.exp(logs - top)).sum()
        return masses / jnp.where(total == 0, 1.0, total), jnp.log(total) + top

    x, items = problem.point(points), (record.rows, record.seen, tilts)
    first = jax.tree.map(lambda field: field[0], items)
    if record.point is not None:
        term = weigh(record.point[None], jnp.ones(1), *first)[1]
        masses = launch((record.point - problem.system.domain[0]) / problem.widths)
    else:
        law = record.law and operator.volumes * jax.vmap(lambda x: jnp.sum(record.law(x)))(x)  # type: ignore[misc]
        masses, term = weigh(x, stationary() if law is None else law / law.sum(), *first)
        masses = operator.step(masses)

    @partial(jax.checkpoint, prevent_cse=False)
    def turn(masses: Array, item: Any) -> tuple[Array, Array]:
        masses, term = weigh(x, masses + stray, *item)
        return operator.step(masses), term

    terms = jax.lax.scan(turn, masses, jax.tree.map(lambda field: field[1:], items))[1]
    return jnp.append(term, terms)


class Filtered(NamedTuple):
    terms: Float[Array, " rows"]
    error: Array
    """Of their sum."""


def compared(fine: Float[Array, " rows"], coarse: Float[Array, " rows"]) -> Filtered:
    gaps = jnp.where(jnp.isneginf(fine) & jnp.isneginf(coarse), 0.0, jax.lax.stop_gradient(fine - coarse))
    return Filtered(fine, jnp.hypot(gaps.sum(), jnp.linalg.norm(gaps)))
