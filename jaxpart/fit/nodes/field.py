"""The density of one well, in the form that the regression fits. In unit coordinates."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from ..._numerics.batches import in_batches
from ...operator import GridPlan, Patchwork
from ...operator.stationary import Stationary

# Where the cells do not resolve the noise, ρ is not worth fitting below this distance d.
_ROUGH = 1e-5
_POINTS_PER_CALL = 2**14


class Field(NamedTuple):
    density: Patchwork
    """Of mass 1."""
    resolution: Float[Array, " d"]
    """The width of its narrowest features."""
    roughness: float
    """The distance d below which it is not worth fitting."""

    def at(self, points: Float[Array, "n d"]) -> Float[Array, " n"]:
        return self.density.signed(points)

    def values(self, points: np.ndarray) -> np.ndarray:
        """At any number of points, on the host."""
        return in_batches(self.at, _POINTS_PER_CALL, points)

    def support(self, faint: float) -> tuple[list[np.ndarray], np.ndarray]:
        """Rising coordinates, and on their grid whether ρ passes this share of its typical value."""
        axes, values = self.density.raster()
        values = np.abs(values)
        typical = (values**2).sum() / values.sum()
        present = ndimage.maximum_filter(values, 3) > faint * typical
        # The outermost nodes stand for the faces.
        return [np.r_[0, axis[1:-1], 1] for axis in axes], present


def fields_of(state: Stationary) -> tuple[list[Field], Float[Array, " wells"]]:
    """One for each well of a state on a grid, and their shares."""
    plan = state.plan
    assert isinstance(plan, GridPlan) and isinstance(state.density, Patchwork)
    density = state.density._replace(averaged=None)
    roughness = 0.0 if plan.smooth else _ROUGH
    if plan.densities is None:
        return [Field(density, plan.resolution, roughness)], np.ones(1)
    return [
        Field(density._replace(masses=each), plan.resolution, roughness) for each in plan.densities
    ], plan.shares
