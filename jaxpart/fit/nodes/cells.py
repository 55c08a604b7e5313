"""A density that is a polynomial on each cell, in the form that the regression fits. In unit coordinates."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from ..._numerics.grids import module_of
from ...operator import Patchwork

# A cell is about this many times as wide as the narrowest feature that it resolves.
_FEATURES = 4.0


class CellField(NamedTuple):
    """It has the methods of a `Field`. All its wells are fitted as one."""

    density: Patchwork

    @property
    def shares(self) -> Float[np.ndarray, " 1"]:
        return np.ones(1)

    @property
    def roughness(self) -> float:
        return 0.0

    def part(self, well: Any) -> "CellField":
        return self

    @property
    def resolution(self) -> Float[Array, " d"]:
        """From the typical width of the cells that carry ρ."""
        xp = module_of(self)
        lower, upper = self.density.boxes.swapaxes(0, 1)
        masses = xp.abs(self.density.masses).sum(1)
        return xp.exp(masses @ xp.log(upper - lower) / masses.sum()) / _FEATURES

    def at(self, points: Float[Array, "n d"], count: Array | None = None) -> Float[Array, " n"]:
        return self.density.signed(points)

    def values(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.at(points))

    def support(self, well: int, faint: float) -> tuple[list[np.ndarray], np.ndarray]:
        """Rising coordinates, and on their grid whether ρ passes this share of its typical value."""
        axes, values = self.density.raster()
        values = np.abs(values)
        typical = (values**2).sum() / values.sum()
        present = ndimage.maximum_filter(values, 3) > faint * typical
        # The outermost nodes stand for the faces.
        return [np.r_[0, axis[1:-1], 1] for axis in axes], present
