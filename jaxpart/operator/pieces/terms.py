"""ρ and Lρ at sample points, with their derivatives in the Gaussians' parameters.

Points come in tiles, and each tile meets only the Gaussians on its list of neighbours.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics import linalg as la
from ..._numerics.batches import map_batched
from ..._numerics.compiling import kernel
from ...gaussians.mixture import Mixture, whitened, whiteners
from ...gaussians.normal import exp
from ...gaussians.reshaping import polynomials
from ...gaussians.wrapping import Wrapping
from ...systems.map import Map
from ...systems.noise import Noise
from ...systems.structure import Structure
from ...systems.system import region_of
from .image import Pieces, image_at, make_pieces
from .splitting_rule import Rule


@jax.tree_util.register_static
@dataclass(frozen=True)
class Turns:
    """See `Wrapping`."""

    counts: tuple[int, ...] = ()


class Operator(NamedTuple):
    """L, with the rule by which it is applied to a Gaussian."""

    system: Map
    noise: Noise
    structure: Structure
    rule: Rule
    turns: Turns = Turns()

    @property
    def wrapping(self) -> Wrapping:
        return Wrapping(region_of(self.system), self.turns.counts)

    def finer(self) -> "Operator":
        return self._replace(rule=self.rule.finer())


class Terms(NamedTuple):
    """Each Gaussian and its image, ready to be evaluated; the Gaussians are on the last axis."""

    weights: Float[Array, " N"]
    centers: Float[Array, "d N"]
    whiten: Float[Array, "d d N"]
    log_peak: Float[Array, " N"]
    pieces: Pieces
    piece_count: Int[Array, ""] | None
    wrapping: Wrapping
    chosen: Int[Array, " B"] | None = None
    """The Gaussians to take from `pieces`, if these have not been narrowed down like the other fields."""

    def near(self, neighbours: Int[Array, " B"] | None) -> "Terms":
        if neighbours is None:
            return self
        near = jax.tree.map(lambda field: field[..., neighbours] if field.ndim else field, self[:-2])
        near = Terms._make((*near, self.wrapping, self.chosen))
        # Padded pieces are taken only as they are needed, since most are never used.
        return near if self.piece_count is None else near._replace(pieces=self.pieces, chosen=neighbours)

    def over_copies(
        self, function: Callable[[Array, Array], Any], y: Float[Array, "d T"], widening: float = 1.0
    ) -> Any:
        """The sum over the copies of `function(φ, z)`, where z are the points in each Gaussian's own coordinates."""

        def one(y: Array) -> Any:
            z = whitened(self.whiten, self.centers, y, self.wrapping) / widening
            return function(exp(self.log_peak[:, None] - la.total(z * z) / 2) / widening ** len(y), z)

        return self.wrapping.total(one, y)

    def own(self, y: Float[Array, "d T"], widening: float = 1.0) -> Float[Array, "N T"]:
        """φ, optionally wider by a factor."""
        return self.over_copies(lambda own, _: own, y, widening)

    def image(self, y: Float[Array, "d T"]) -> Float[Array, "N T"]:
        """Lφ."""
        return image_at(self.pieces, self.wrapping, self.piece_count, y, False, self.chosen)

    def derivatives(self, y: Float[Array, "d T"]) -> tuple[Float[Array, "F N T"], Float[Array, "F N T"]]:
        """The derivatives of φ and Lφ in log weight, centre and factor. The first are φ and Lφ themselves."""
        image = image_at(self.pieces, self.wrapping, self.piece_count, y, True, self.chosen)
        return self.over_copies(lambda own, z: polynomials(own, own * z, own * z[:, None] * z), y), image


@kernel
def make_terms(mixture: Mixture, operator: Operator) -> Terms:
    pieces = make_pieces(mixture, operator.system, operator.noise, operator.structure, operator.rule)
    whiten, log_peak = whiteners(jnp.moveaxis(mixture.factors, 0, -1))
    return Terms(
        mixture.weights, mixture.centers.T, whiten, log_peak, pieces, operator.rule.count, operator.wrapping
    )


class Tiles(NamedTuple):
    points: Float[Array, "tiles d T"]
    neighbours: Int[Array, "tiles B"] | None
    """None if every tile meets every Gaussian."""


def over_tiles(function: Callable[..., Any], terms: Terms, tiles: Tiles, *more: Any) -> Any:
    """`function(neighbours' terms, points, *more)` for each tile."""

    def one(arguments: tuple[Any, ...]) -> Any:
        return function(terms.near(arguments[0].neighbours), arguments[0].points, *arguments[1:])

    met = len(terms.weights) if tiles.neighbours is None else tiles.neighbours.shape[1]
    return map_batched(one, (tiles, *more), tiles.points[0].size * met * 4)


def density_and_image(terms: Terms, tiles: Tiles) -> tuple[Float[Array, "tiles T"], Float[Array, "tiles T"]]:
    """ρ and Lρ."""
    return over_tiles(
        lambda near, y: (near.weights @ near.own(y), near.weights @ near.image(y)), terms, tiles
    )


def sum_over_tiles(values: Float[Array, "tiles ... B"], tiles: Tiles, size: int) -> Float[Array, "... N"]:
    """Adds up, for each Gaussian, what the tiles that meet it have found."""
    if tiles.neighbours is None:
        return values.sum(0)
    rows = jnp.moveaxis(values, -1, 1).reshape(tiles.neighbours.size, *values.shape[1:-1])
    return jnp.moveaxis(jax.ops.segment_sum(rows, tiles.neighbours.ravel(), size), 0, -1)
