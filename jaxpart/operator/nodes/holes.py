"""Holes and faces on the nodes: panels that end on each hole, and the chance that a kick escapes."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.compiling import kernel
from ...systems.region import Region


@kernel
def without_holes(panels: Float[Array, "n 2 d"], region: Region) -> tuple[Float[Array, "n 2 d"], Array]:
    """Panels cut along the sides of the holes, and whether they fitted in the padding, which comes last.

    Those in a hole shrink to nothing, like the padding. The new ends move with the holes.
    """
    region, size = region.nudged, len(panels)

    def cut(state: tuple[Array, Array], hole: Array) -> tuple[tuple[Array, Array], None]:
        panels, used = state
        for axis, side in np.ndindex(region.dim, 2):
            edge, meets = hole[side, axis], ((panels[:, 0] < hole[1]) & (panels[:, 1] > hole[0])).all(1)
            crossed = meets & (panels[:, 0, axis] < edge) & (edge < panels[:, 1, axis])
            places = jnp.where(crossed, used + jnp.cumsum(crossed) - 1, size)
            before = panels.at[:, 1, axis].set(jnp.where(crossed, edge, panels[:, 1, axis]))
            panels = before.at[places].set(panels.at[:, 0, axis].set(edge), mode="drop")
            used = used + crossed.sum()
        return (panels, used), None

    start = panels, (panels[:, 1] > panels[:, 0]).all(1).sum()
    panels, used = jax.lax.scan(cut, start, region.copies(region.holes).reshape(-1, 2, region.dim))[0]
    return jnp.where(region.in_hole(panels.mean(1))[:, None, None], panels[:, :1], panels), used <= size


def _between(edges: Float[Array, "edges n"], tail: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
    """The chances of landing between each two edges, which are measured from the start; below them all; and above."""
    tails, passed = tail(edges), edges > 0
    # Each is written so that nothing small is the difference of two numbers near 1.
    below, above = jnp.where(passed, 1 - tails, tails), jnp.where(passed, tails, 1 - tails)
    return jnp.where(passed[:-1], above[:-1] - above[1:], below[1:] - below[:-1]), below[0], above[-1]


def fates(
    region: Region, starts: Float[Array, "n d"], tail: Callable[[int, Array], Array], by_exit: bool
) -> Float[Array, "fates n"]:
    """The chances that a separable kick ends inside the region, and outside: in all, or `by_exit`.

    None is found by subtracting. `tail(axis, gaps)` is the chance of passing beyond each gap. Round a circle it must
    be nil beyond one turn.
    """
    edges = region.cells()[0] if region.has_holes else jnp.stack([region.lower, region.upper])
    starts, chances, exits, kept = region.wrap(starts), list[Array](), [], jnp.ones(len(starts))
    for axis, periodic in enumerate(region.periodic):
        gaps, turns = edges[:, axis, None] - starts[:, axis], (-1, 0, 1) if periodic else (0,)
        parts = [_between(gaps + turn, partial(tail, axis)) for turn in turns]
        chances.append(sum(part[0] for part in parts))
        exits += [kept * beyond * (not periodic) for beyond in parts[0][1:]]
        kept = kept if periodic else kept * chances[-1].sum(0)

    def landing(cells: Array) -> Array:
        weights = 1.0 * cells @ chances[-1]
        for chance in chances[-2::-1]:
            weights = (weights * chance).sum(-2)
        return weights

    if not region.has_holes:
        inside = math.prod(chance[0] for chance in chances)
    else:
        # The cells that are left as the holes are cut out: one by one, or all at once.
        middles = jnp.stack(jnp.meshgrid(*((edges[1:] + edges[:-1]) / 2).T, indexing="ij"), -1)
        counts = range(1, len(region.holes) + 1) if by_exit else [len(region.holes)]
        left = [jnp.ones(middles.shape[:-1], bool)]
        left += [~dataclasses.replace(region, holes=region.holes[:k]).nudged.in_hole(middles) for k in counts]
        inside = landing(left[-1])
        exits += [landing(before & ~after) for before, after in itertools.pairwise(left)]
    return jnp.stack([inside, *exits] if by_exit else [inside, sum(exits)])
