"""Holes and faces on the nodes: panels that end on each hole, and the chance that a kick escapes."""

from collections.abc import Callable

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


def _between(edges: Float[Array, "edges n"], tail: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The chances of landing between each two edges, which are measured from the start, and beyond them all."""
    tails, passed = tail(edges), edges > 0
    # Each is written so that nothing small is the difference of two numbers near 1.
    below, above = jnp.where(passed, 1 - tails, tails), jnp.where(passed, tails, 1 - tails)
    return jnp.where(passed[:-1], above[:-1] - above[1:], below[1:] - below[:-1]), below[0] + above[-1]


def fates(
    region: Region, starts: Float[Array, "n d"], tail: Callable[[int, Array], Array]
) -> tuple[Array, Array]:
    """The chances that a separable kick ends inside the unit region, and outside. Neither is found by subtracting.

    `tail(axis, gaps)` is the chance of passing beyond each gap. Round a circle it must be nil beyond one turn.
    """
    edges, live = (
        region.cells() if region.has_holes else (jnp.stack([region.lower, region.upper]), np.ones((1, 1)))
    )
    starts, chances, lost, kept = region.wrap(starts), [], 0.0, 1.0
    for axis, periodic in enumerate(region.periodic):
        gaps, turns = edges[:, axis, None] - starts[:, axis], (-1, 0, 1) if periodic else (0,)
        parts = [_between(gaps + turn, lambda gaps, axis=axis: tail(axis, gaps)) for turn in turns]  # type: ignore[misc]
        chances.append(sum(between for between, _ in parts))
        if not periodic:
            lost, kept = lost + kept * parts[0][1], kept * parts[0][0].sum(0)

    def landing(cells: Array) -> Array:
        return (chances[0] * (cells @ chances[1] if region.dim == 2 else cells.reshape(-1, 1))).sum(0)

    return landing(1.0 * live), lost + landing(1.0 - live)
