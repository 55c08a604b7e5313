"""Where trajectories live: a box, some of whose axes are circles and some of whose faces reflect, less some holes.

The rest of the package asks three things of it: is a point inside, how is it wrapped, and what is the shortest
gap between two points. Everything here works in NumPy or JAX, with the coordinates last.
"""

import dataclasses
import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks import is_traced
from .._numerics.grids import module_of, product_grid

# For integrals the holes are moved by this share of the box. An edge that lay exactly on a seam, or on the end of
# a cell, would have no cell beside it to carry its derivative.
_NUDGE = 1e-10
# Whether the holes cover the box is decided on at most this many points.
_COVER_PROBES = 2**16

Walls = tuple[tuple[bool, bool], ...]
"""Whether the lower and the upper face of each axis reflect. It is empty if none does."""


# Not an Equinox module, whose methods cost too much to look up for the orbit search's many small calls.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Region:
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    holes: Float[Array, "holes 2 d"]
    """The corners of each. On a circle a hole may run across the seam."""
    periodic: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    walls: Walls = dataclasses.field(default=(), metadata={"static": True})

    @property
    def dim(self) -> int:
        return len(self.periodic)

    @property
    def widths(self) -> Float[Array, " d"]:
        return self.upper - self.lower

    @property
    def wraps(self) -> bool:
        return any(self.periodic)

    @property
    def has_holes(self) -> bool:
        return self.holes.shape[-3] > 0

    @property
    def closed(self) -> bool:
        """Whether there is no way out."""
        return not (self.open_faces.any() or self.has_holes)

    @property
    def reflecting(self) -> Bool[np.ndarray, "2 d"]:
        return np.array(self.walls or [(False, False)] * self.dim).T

    @property
    def open_faces(self) -> Bool[np.ndarray, "2 d"]:
        """Those by which a trajectory can leave."""
        return ~self.reflecting & ~np.array(self.periodic)

    @property
    def periods(self) -> Float[Array, " d"]:
        """The length of each circle, and zero for the other axes."""
        return self.widths * np.array(self.periodic)

    def _turns(self, gap: Any) -> Any:
        return self.periods * module_of(self, gap).floor(gap / self.widths)

    def wrap(self, x: Float[Array, "... d"]) -> Float[Array, "... d"]:
        """The same points, with those on a circle brought into the box."""
        return x - self._turns(x - self.lower) if self.wraps else x

    def mirrored(self, x: Float[Array, "... d"]) -> Float[Array, "... d"]:
        """The same points, with those beyond a wall reflected in it, as often as it takes."""
        if not self.walls:
            return x
        xp, (low, high) = module_of(self, x), self.reflecting
        x = x - 2 * self.widths * xp.floor((x - self.lower) / (2 * self.widths)) * (low & high)
        x = xp.where(high & (x > self.upper), 2 * self.upper - x, x)
        return xp.where(low & (x < self.lower), 2 * self.lower - x, x)

    def clamp(self, x: Float[Array, "... d"]) -> Float[Array, "... d"]:
        """The nearest points of the box."""
        return module_of(self, x).clip(self.wrap(x), self.lower, self.upper)

    def shortest(self, gap: Float[Array, "... d"]) -> Float[Array, "... d"]:
        """A difference of points, taken the short way round."""
        return gap - self._turns(gap + self.widths / 2) if self.wraps else gap

    def embed(self, x: Float[Array, "... d"]) -> Float[Array, "... more"]:
        """With each circle drawn in a plane, so that points are near in space if they are near in the region."""
        if not self.wraps:
            return x
        xp, round_ = module_of(self, x), np.array(self.periodic)
        radii = self.widths[round_] / (2 * np.pi)
        angles = x[..., round_] / radii
        return xp.concatenate([x[..., ~round_], radii * xp.cos(angles), radii * xp.sin(angles)], -1)

    def in_box(self, x: Float[Array, "... d"], inset: Any = 0.0) -> Bool[Array, "..."]:
        free = np.where(self.periodic, np.finfo(float).max, 0.0) - inset
        low, high = (free + inset * walls for walls in self.reflecting) if self.walls else (free, free)
        lower, upper = self.lower - low, self.upper + high
        # Written out, so that it fuses into the walkers' loop.
        within = ((x[..., j] >= lower[..., j]) & (x[..., j] <= upper[..., j]) for j in range(self.dim))
        return functools.reduce(operator.and_, within)

    def in_each_hole(self, x: Float[Array, "... d"], margin: Any = 0.0) -> Bool[Array, "... holes"]:
        margin = margin[..., None, :] if np.ndim(margin) else margin
        depth = x[..., None, :] - self.holes[:, 0] + margin
        depth = depth - self._turns(depth) if self.wraps else depth
        sizes = self.holes[:, 1] - self.holes[:, 0]
        return ((depth >= 0) & (depth <= sizes + 2 * margin) & (sizes > 0)).all(-1)

    def in_hole(self, x: Float[Array, "... d"]) -> Bool[Array, "..."]:
        return self.in_each_hole(x).any(-1)

    def inside(self, x: Float[Array, "... d"], inset: Any = 0.0) -> Bool[Array, "..."]:
        """Whether a trajectory at these points, wrapped or not, has not escaped. NaN lies outside.

        This is the one test of exit. Every way out is first brought nearer by `inset`.
        """
        within = self.in_box(x, inset)
        return within & ~self.in_each_hole(x, inset).any(-1) if self.has_holes else within

    def rescaled(self, lower: float, upper: float) -> "Region":
        """In coordinates that run from `lower` to `upper` along every axis."""
        holes = lower + (self.holes - self.lower) / self.widths * (upper - lower)
        corners = np.full(self.dim, float(lower)), np.full(self.dim, float(upper))
        return Region(*corners, holes, self.periodic, self.walls)

    def copies(self, boxes: Float[Array, "n 2 d"]) -> Float[Array, "copies n 2 d"]:
        """Each box, moved by whole turns so that its copies between them show all that it covers."""
        if not self.wraps:
            return boxes[None]
        shifts = product_grid([np.arange(1 + round_) for round_ in self.periodic]) * self.widths
        return boxes - self._turns(boxes[:, :1] - self.lower) - shifts[:, None, None]

    @property
    def nudged(self) -> "Region":
        return dataclasses.replace(self, holes=self.holes + _NUDGE * self.widths)

    def cells(self) -> tuple[Float[Array, "edges d"], Bool[Array, "..."]]:
        """The edges of a grid that ends on every hole, and whether each of its cells is inside."""
        xp, nudged = module_of(self), self.nudged
        ends = [self.lower[None], nudged.clamp(nudged.holes.reshape(-1, self.dim)), self.upper[None]]
        edges = xp.sort(xp.concatenate(ends), 0)
        middles = xp.stack(xp.meshgrid(*((edges[1:] + edges[:-1]) / 2).T, indexing="ij"), -1)
        return edges, nudged.inside(middles)


def make_region(domain: Any, periodic: Any = (), holes: Any = None, walls: Walls = ()) -> Region:
    dim = domain[0].shape[-1]
    holes = np.zeros((0, 2, dim)) if holes is None else holes
    return Region(domain[0], domain[1], holes, periodic or (False,) * dim, walls)


def check_corners(domain: Any) -> tuple[Any, Any]:
    form = "domain must be a pair (lower, upper) of corners, such as ([-2, -2], [2, 2])"
    module = jnp if is_traced(domain) else np
    try:
        lower, upper = (module.atleast_1d(module.asarray(corner, dtype=float)) for corner in domain)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{form}, not {domain!r}.") from error
    if lower.ndim != 1 or lower.shape != upper.shape or lower.size == 0:
        raise ValueError(f"{form}; its corners have shapes {lower.shape} and {upper.shape}.")
    if module is np and not (np.isfinite(lower) & np.isfinite(upper) & (lower < upper)).all():
        raise ValueError(
            f"domain is empty or unbounded: it runs from {lower.tolist()} to {upper.tolist()}. "
            "Give (lower, upper), finite, with lower < upper in every coordinate."
        )
    return lower, upper


def check_periodic(periodic: Any, dim: int) -> tuple[bool, ...]:
    flags = np.asarray(periodic, dtype=object)
    if flags.shape not in [(), (dim,)] or not all(isinstance(flag, bool | np.bool_) for flag in flags.flat):
        raise ValueError(
            f"periodic must be True, False, or one such flag for each of the {dim} axes, not {periodic!r}."
        )
    return tuple(map(bool, np.broadcast_to(flags, dim)))


def as_walls(flags: Any) -> Walls:
    """From a pair of flags for each axis."""
    return tuple((bool(low), bool(high)) for low, high in flags) if np.any(flags) else ()


def wall_names(walls: Walls) -> Any:
    """As a user gives them."""
    return [tuple("reflecting" if wall else "absorbing" for wall in pair) for pair in walls] or "absorbing"


def check_walls(walls: Any, periodic: tuple[bool, ...]) -> Walls:
    dim = len(periodic)
    axes = [walls] * dim if isinstance(walls, str) else list(walls) if np.iterable(walls) else []
    axes = [axes] if dim == 1 and len(axes) == 2 else axes
    pairs = [list(axis) if np.iterable(axis) and not isinstance(axis, str) else [axis] * 2 for axis in axes]
    known = all(isinstance(w, str) and w in ("absorbing", "reflecting") for pair in pairs for w in pair)
    if not known or [len(pair) for pair in pairs] != [2] * dim:
        raise ValueError(
            f'walls must be "absorbing", "reflecting", or a pair (lower, upper) of those for each of the {dim} axes, '
            f"not {walls!r}."
        )
    flags = np.array(pairs) == "reflecting"
    # One word for all the faces leaves out the circles, if there is any other axis.
    flags[np.array(periodic) & isinstance(walls, str) & (not all(periodic))] = False
    if (circles := flags.any(1) & periodic).any():
        raise ValueError(
            f"walls reflect on axis {np.argmax(circles)}, which is periodic, and a circle has no faces. Give "
            '"absorbing" for that axis, or do not make it periodic.'
        )
    return as_walls(flags)


def as_holes(holes: Any, dim: int) -> Float[Array, "holes 2 d"]:
    """From a user's list of pairs of corners."""
    module = jnp if is_traced(holes) else np
    try:
        boxes = [
            [module.atleast_1d(module.asarray(corner, dtype=float)) for corner in (lower, upper)]
            for lower, upper in (() if holes is None else holes)
        ]
        if all(corner.shape == (dim,) for box in boxes for corner in box):
            return module.asarray(boxes).reshape(-1, 2, dim)
    except (TypeError, ValueError):
        pass
    example = "(0.2, 0.4)" if dim == 1 else f"({[0.2] * dim}, {[0.4] * dim})"
    raise ValueError(
        f"holes must be a list of pairs (lower, upper) of corners, such as [{example}], not {holes!r}."
    )


def check_holes(region: Region) -> None:
    """Under `jit` or `grad` nothing can be checked."""
    if is_traced(region) or not region.has_holes:
        return
    box = f"from {region.lower.tolist()} to {region.upper.tolist()}"
    for lower, upper in region.holes:
        hole = f"holes has one from {lower.tolist()} to {upper.tolist()}"
        if not (np.isfinite(lower) & np.isfinite(upper) & (lower <= upper)).all():
            raise ValueError(f"{hole}. Give (lower, upper), finite, with lower < upper in every coordinate.")
        if (((lower >= region.upper) | (upper <= region.lower)) & (lower < upper)).any():
            raise ValueError(f"{hole}, outside the domain, which runs {box}. Move it inside or leave it out.")
    ends = np.concatenate([region.clamp(region.holes.reshape(-1, region.dim)), [region.lower, region.upper]])
    middles = [(edges[1:] + edges[:-1]) / 2 for edges in map(np.unique, ends.T)]
    if math.prod(map(len, middles)) <= _COVER_PROBES:
        probes = product_grid(middles)
    else:
        rng = np.random.default_rng(0)
        probes = np.stack([rng.choice(axis, _COVER_PROBES) for axis in middles], 1)
    if region.in_hole(probes).all():
        raise ValueError(f"holes cover the whole domain, which runs {box}. Make them smaller.")
