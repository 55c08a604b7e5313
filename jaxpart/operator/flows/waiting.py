"""The resolvent in JAX. Its factors live on the host, behind callbacks, and derivatives are further solves."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from ..._numerics.batches import pad_rows
from ..transfer import TransferOperator
from .generator import Generator
from .grid import EXIT, Grid
from .resolvent import Resolvent

# The last two resolvents are kept for the solves that follow, and earlier ones while their generators have so many
# numbers in all.
_KEPT_NUMBERS = 2**20
_recent: list[Resolvent] = []


def resolvent_for(grid: Grid, generator: Generator, wait: Any) -> Resolvent:
    """On the host, without the padding."""
    grid = Grid(*map(np.asarray, grid)).trimmed()
    generator = Generator(*(np.array(field)[: grid.count] for field in generator))
    for known in list(_recent):
        if known.wait == wait and all(map(np.array_equal, known.generator, generator)):
            return known
    totals = np.cumsum([known.generator.fields.size for known in _recent])
    del _recent[max(int(np.searchsorted(totals, _KEPT_NUMBERS)), 1) :]
    _recent.insert(0, made := Resolvent(grid, generator, float(wait)))
    return made


def on_host(function: Any, like: Any, *arguments: Any) -> Any:
    """A call that gives NaN where its arguments have any, or its matrix is singular."""

    def guarded(*arguments: Any) -> Any:
        arguments = jax.tree.map(np.asarray, arguments)
        try:
            if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(arguments)):
                with np.errstate(all="ignore"):
                    return function(*arguments)
        except (np.linalg.LinAlgError, RuntimeError):
            pass
        return jax.tree.map(lambda shape: np.full(shape.shape, np.nan), shapes)

    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), float), like)
    return jax.pure_callback(guarded, shapes, *jax.lax.stop_gradient(arguments), vmap_method="sequential")


def _solved(back: bool, grid: Grid, generator: Generator, wait: Any, rows: np.ndarray) -> np.ndarray:
    resolvent, nodes = resolvent_for(grid, generator, wait), generator.volumes.shape[1]
    places, real = resolvent.generator.places, rows[: grid.count, :, None]
    owned = (places == np.arange(places.size).reshape(places.shape))[..., None]
    inner, outer = resolvent.solve(real[:, :nodes], owned * real[:, nodes:], back)
    return pad_rows(
        np.concatenate([inner, np.where(owned, outer, real[:, nodes:])], 1)[..., 0], len(rows), blank=True
    )


class Waiting(TransferOperator):
    """As a `Resolvent`, with derivatives in the generator. Vectors may have a further axis in front."""

    grid: Grid
    generator: Generator
    wait: Any

    @property
    def points(self) -> None:
        return None

    @property
    def volumes(self) -> Float[Array, " all"]:
        return (self.generator.volumes * (np.arange(len(self.grid.cells)) < self.grid.count)[:, None]).ravel()

    @property
    def leaks(self) -> Float[Array, "all 1"]:
        return self.chances([self.generator.places <= EXIT]).T

    @property
    def _signed(self) -> bool:
        return True

    @property
    def _nodes(self) -> int:
        return self.generator.volumes.shape[1]

    def _as_rows(self, vector: Array) -> Float[Array, "n all"]:
        return jnp.pad(vector.reshape(-1, self._nodes), ((0, 0), (0, self.generator.places.shape[1])))

    def _spread(self, y: Array) -> Array:
        """In the unknowns `y` each node of a face stands once, and the other places are idle."""
        places = self.generator.places
        return jnp.concatenate(
            [y[:, : self._nodes], (places >= 0) * y[:, self._nodes :].ravel()[jnp.maximum(places, 0)]], 1
        )

    def _gather(self, rows: Array) -> Array:
        return jax.linear_transpose(self._spread, rows)(rows)[0]

    def _product(self, y: Array) -> Array:
        places = self.generator.places
        idle = jnp.pad(places != np.arange(places.size).reshape(places.shape), ((0, 0), (self._nodes, 0)))
        stored = self._as_rows(self.generator.volumes * y[:, : self._nodes] / self.wait)
        return self._gather(stored - self.generator.rows(self._spread(y))) + idle * y

    def _solve(self, rows: Float[Array, "n all"]) -> Float[Array, "n all"]:
        def solver(back: bool) -> Any:
            return lambda _, rows: on_host(
                partial(_solved, back), rows, self.grid, self.generator, self.wait, rows
            )

        return self._spread(
            jax.lax.custom_linear_solve(self._product, self._gather(rows), solver(False), solver(True))
        )

    def _back(self, rows: Float[Array, "n all"]) -> Float[Array, " all"]:
        return jax.linear_transpose(self._solve, rows)(rows)[0][:, : self._nodes].ravel()

    def step(self, masses: Array) -> Array:
        if masses.ndim > 1:
            return jax.vmap(self.step)(masses)
        return self.volumes * self._solve(self._as_rows(masses / self.wait))[:, : self._nodes].ravel()

    def step_back(self, values: Array) -> Array:
        if values.ndim > 1:
            return jax.vmap(self.step_back)(values)
        return self._back(self._as_rows(self.volumes * values / self.wait))

    def chances(self, ways: list[Array]) -> Float[Array, "ways all"]:
        return jax.vmap(lambda way: self._back(self.generator.outflow(way)))(1.0 * jnp.stack(ways))

    def dense(self) -> Float[Array, "all all"]:
        """Each row is the step of one node. It is found in JAX alone."""
        sources = jax.vmap(self._as_rows)(jnp.eye(len(self.volumes)) / self.wait)
        matrix = jax.jacfwd(self._product)(sources[0]).reshape(2 * [sources[0].size])
        # Under `vmap` it is inverted one at a time, since two batched factorisations at once can hang.
        inverse = sequential_vmap(jnp.linalg.inv)(jax.lax.stop_gradient(matrix))
        solved = jax.lax.custom_linear_solve(
            lambda rows: rows @ matrix.T,
            sources.reshape(len(sources), -1),
            lambda _, rows: rows @ inverse.T,
            lambda _, rows: rows @ inverse,
        ).reshape(sources.shape)
        return solved[..., : self._nodes].reshape(len(sources), -1) * self.volumes
