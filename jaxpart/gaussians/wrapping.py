"""Gaussians that are wrapped round the circles of a region."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from .._numerics.grids import product_grid
from ..systems.region import Region

# The most copies of a Gaussian that are summed, in all and along one circle.
_MOST_COPIES, _MOST_TURNS = 64, 6
# The largest σ of a fitted Gaussian, as a share of its circle.
_WIDEST = 0.15


def ample_turns(periodic: tuple[bool, ...]) -> tuple[int, ...]:
    """For work that cannot find out how many it needs."""
    return tuple(
        min(int(_MOST_COPIES ** (1 / max(sum(periodic), 1)) + 1e-9), _MOST_TURNS) * flag for flag in periodic
    )


def more_turns(turns: tuple[int, ...], axis: int) -> tuple[int, ...]:
    """One more along an axis, if the limits allow."""
    more = tuple(count + (j == axis) for j, count in enumerate(turns))
    return (
        more
        if max(more, default=0) <= _MOST_TURNS and math.prod(filter(None, more)) <= _MOST_COPIES
        else turns
    )


class Wrapping(eqx.Module):
    """Along each circle, a Gaussian is summed over the `turns` copies of it that are nearest to the point.

    With no turns, the Gaussians end at the seam as they do at a face. Points have their coordinates first.
    """

    region: Region
    turns: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def wraps(self) -> bool:
        return any(self.turns)

    @property
    def _turns(self) -> np.ndarray:
        return np.array(self.turns or (0,) * self.region.dim)

    def beyond(self, factors: Float[Array, "d d ..."]) -> Float[Array, "d ..."]:
        """The share of a Gaussian's mass that its copies leave out along each axis."""
        sigmas = jnp.sqrt((factors**2).sum(1)).T
        return (2 * ndtr(-self._turns * self.region.widths / (2 * sigmas)) * (self._turns > 0)).T

    def narrowed(self, factors: Float[Array, "N d d"]) -> Float[Array, "N d d"]:
        """A Gaussian that fills a circle would widen without end, and need ever more copies."""
        if not self.wraps:
            return factors
        sigmas = jnp.linalg.norm(factors, axis=2) * (self._turns > 0) / (_WIDEST * self.region.widths)
        return factors / jnp.maximum(sigmas, 1)[..., None]

    def nearest(self, gaps: Float[Array, "d ..."]) -> Float[Array, "d ..."]:
        spans = self._turns * self.region.widths
        return jnp.stack(
            [
                gap - spans[j] * jnp.floor(gap * (1 / spans[j]) + 0.5) if self.turns[j] else gap
                for j, gap in enumerate(gaps)
            ]
        )

    def total(self, function: Callable[[Array], Any], y: Float[Array, "d T"]) -> Any:
        """The sum over the copies, of a function that takes its gaps by `nearest`."""
        if (self._turns <= 1).all():
            return function(y)
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, y))
        return jax.lax.scan(
            lambda sums, shift: (jax.tree.map(jnp.add, sums, function(y + shift[:, None])), None),
            blank,
            product_grid([np.arange(max(count, 1)) for count in self.turns]) * self.region.widths,
        )[0]

    def boxes(self, whole: Any = False) -> tuple[Float[Array, "boxes 2 d"], Float[Array, "boxes d"], Array]:
        """The parts of space that hold the mass of a Gaussian whose centre is in the region's box.

        Each is a box, the shift that takes it into the region, and whether it counts. Along the axes marked
        `whole`, only the mass is wanted.
        """
        region, dim = self.region, self.region.dim
        corners, live = jnp.stack([region.lower, region.upper])[None], jnp.ones(1, bool)
        circles = self._turns > 0
        if region.has_holes:
            edges, live = region.cells()
            first = product_grid([np.arange(len(edges) - 1)] * dim)
            corners, live = (
                jnp.asarray(edges)[first[:, None] + np.arange(2)[:, None], np.arange(dim)],
                jnp.ravel(live),
            )
        else:
            far = (circles & whole) * region.widths * 2 * _MOST_TURNS
            corners, circles = corners + jnp.stack([-far, far]), circles & ~np.asarray(whole)
        shifts = (
            product_grid([np.arange(-reach, reach + 1) for reach in (self._turns + 1) // 2 * circles])
            * region.widths
        )
        boxes = (corners - shifts[:, None, None]).reshape(-1, 2, dim)
        return boxes, jnp.repeat(shifts, len(corners), 0), jnp.tile(live, len(shifts))

    @property
    def box_count(self) -> int:
        cells = (2 * len(self.region.holes) + 1) ** self.region.dim
        return cells * math.prod(2 * ((count + 1) // 2) + 1 for count in self.turns)

    def wrap(self, x: Float[Array, "... d"]) -> Float[Array, "... d"]:
        return self.region.wrap(x) if self.wraps else x

    def counts(self, x: Float[Array, "... d"]) -> Array:
        """Whether mass that a Gaussian has at these points belongs to the density."""
        inside = self.region.inside(x)
        return (
            inside if self.wraps else inside & ((x >= self.region.lower) & (x <= self.region.upper)).all(-1)
        )
