"""A hint for a map that takes a remainder on an axis that is not periodic."""

import numpy as np

from .._checks import warn
from .map import Map, bare, images_at
from .programs import primitives
from .system import System

_LINES, _POINTS = 8, 1024
# A remainder jumps across the whole range of its values, up to the spacing of the points.
_WHOLE = 0.95


def hint_at_remainders(system: System) -> None:
    if (
        not isinstance(system, Map)
        or all(system.periodic)
        or not primitives(bare, system, system.domain[0]) & {"rem", "floor", "round"}
    ):
        return
    lower, upper = map(np.asarray, system.domain)
    ends = np.random.default_rng(0).uniform(lower, upper, (2, _LINES, system.dim))
    ends[:, 0] = lower, upper
    lines = np.linspace(ends[0], ends[1], _POINTS, axis=1)
    images = np.nan_to_num(images_at(system, lines.reshape(-1, system.dim))).reshape(lines.shape)
    jumps, spans = np.abs(np.diff(images, axis=1)).max((0, 1)), np.ptp(images, axis=(0, 1))
    taken = (jumps > _WHOLE * spans) & (spans > (upper - lower) / 2) & ~np.array(system.periodic)
    if taken.any():
        flags = (taken | system.periodic).tolist()
        warn(
            f"f takes a remainder on axis {np.argmax(taken)}, which is not periodic, so a kick across its ends is "
            f"an escape. If it is a circle, give Map one turn as its domain and periodic={all(flags) or flags}.",
            UserWarning,
        )
