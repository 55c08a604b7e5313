"""A search for places inside the domain where the drift is infinite, which no grid would happen to sample."""

import dataclasses
from functools import partial

import numpy as np

from ..._numerics.batches import in_batches
from ..._numerics.compiling import kernel
from ..._numerics.grids import product_grid
from ...systems.problem import Problem
from ...systems.region import Region
from .generator import coefficients

_POINTS_PER_CALL = 2**12
# So many peaks are followed, if they stand this far above the samples two places away on both sides.
_PEAKS, _PROMINENT = 8, 1.5
# Each is looked at so often, ever more closely by the second factor. A pole then grows by more than the third.
_LOOKS, _CLOSER, _UNBOUNDED = 20, 3.0, 1e4


_coefficients = kernel(coefficients)


def not_finite(cause: str, problem: Problem, u: np.ndarray) -> ValueError:
    x = [float(f"{value:.4g}") for value in problem.point(u[-problem.dim :].round(9))]
    return ValueError(
        f"{cause} at x = {x}, inside the domain. Mend it, or give a domain or holes that leave that place out."
    )


@np.errstate(all="ignore")
def check_poles(problem: Problem, space: Region) -> None:
    # A wall is a face like any other.
    space = dataclasses.replace(space, walls=())

    def speeds(u: np.ndarray) -> np.ndarray:
        drifts = in_batches(partial(_coefficients, problem), _POINTS_PER_CALL, space.clamp(u))[0]
        return np.where(
            space.inside(u, 1e-6), np.nan_to_num(np.abs(drifts).max(1), nan=np.inf, posinf=np.inf), 0.0
        )

    count = round(_POINTS_PER_CALL ** (1 / space.dim))
    points = product_grid([(np.arange(count) + 0.5) / count] * space.dim)
    table = speeds(points).reshape([count] * space.dim)
    ratios = np.max(
        [table / np.maximum(np.roll(table, 2, axis), np.roll(table, -2, axis)) for axis in range(space.dim)],
        0,
    )
    peaks = np.argsort(-np.nan_to_num(ratios.ravel()))[:_PEAKS]
    if not (peaks := peaks[ratios.ravel()[peaks] > _PROMINENT]).size:
        return
    u, rng = points[peaks], np.random.default_rng(0)
    for look in range(_LOOKS):
        near = u[:, None] + rng.uniform(-1, 1, (_POINTS_PER_CALL // _PEAKS, space.dim)) / (
            count * _CLOSER ** (look - 1)
        )
        found = speeds(near.reshape(-1, space.dim)).reshape(len(u), -1)
        u = near[np.arange(len(u)), found.argmax(1)]
    # One on a face is the user's to have, and ends there.
    if (poles := ~(found.max(1) < _UNBOUNDED * table.ravel()[peaks]) & space.inside(u, 2e-6)).any():
        raise not_finite("v is not finite", problem, u[np.argmax(poles)])
