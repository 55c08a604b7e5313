"""How the noise is divided into two half kicks, with an even lattice between them.

The first half spreads each node's image onto the lattice. The second is the same everywhere and separable, and
carries the lattice back to the nodes. Both are Gaussians, so together they are exact up to an aliasing of 2e-6
or less. Everything here is in unit coordinates.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.linalg import least_eigenvalue

# The lattice's step in σ of the second half, up to level 1, at level 2, and above. On a line the finest is cheap.
_PITCHES = {1: (0.7, 0.7, 0.7), 2: (0.85, 0.79, 0.7)}

REFINEMENT = 1.4
"""Each level's panels are this much narrower than the last one's."""

EXTRAPOLATION = 4.0, -6.0, 4.0, -1.0
"""An axis without noise is blurred, and that is undone by extrapolating from 1, 2, 3 and 4 blurs to none."""

# The blur's σ, as a share of the σ that the map mixes into its axis.
_BLUR = 0.35
# An axis whose own variance is below this share of what is mixed into it counts as without noise.
_NOISELESS = 0.01
# Where the noise varies, the lattice resolves it down to this share of the typical variance.
_FAINTEST = {1: 1e-3, 2: 0.05}
# Windows are whole multiples of this long, which suits vector units and keeps their shapes few.
_WINDOW_STEP = 8
# A circle holds at least this many lattice points, so that the second half does not reach twice round it.
_LEAST_ROUND = 16
# To close a circle the lattice's step is shortened, or lengthened by up to this factor.
_STRETCH = 1.02


class Unreached(ValueError):
    def __init__(self, conserved: bool = False) -> None:
        self.conserved = conserved
        """Whether the map leaves that direction as it is."""
        super().__init__(
            "noise never reaches some direction of the state, so there is no density. "
            "Add noise in that direction, or leave the coordinate out of the map."
        )


class Windowing(eqx.Module):
    """The static shape of the two halves."""

    first: tuple[int, ...] = eqx.field(static=True)
    second: tuple[int, ...] = eqx.field(static=True)
    """The lattice points that each half reaches, along each axis."""
    sheared: int = eqx.field(static=True)
    """How many the first half reaches along the last axis, given its place on the other."""
    blurred: tuple[bool, ...] = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)
    radius: float = eqx.field(static=True)
    """Each half is cut off at no fewer than this many of its own σ."""


class Kick(NamedTuple):
    second: Float[Array, " d"]
    """The variances of the second half."""
    blur: Float[Array, " d"]
    pitch: Float[Array, ""]
    """The lattice's step, in σ of the second half."""
    phase: Float[Array, ""]
    """The lattice's offset in steps. Meshes in a row differ by a half, so that their aliasing has opposite signs."""
    windowing: Windowing

    @property
    def spacing(self) -> Float[Array, " d"]:
        return self.pitch * self.second**0.5

    @property
    def sigma(self) -> Float[Array, " d"]:
        """The width of the narrowest feature that ρ can have."""
        return (2 * self.second) ** 0.5

    @property
    def aliasing(self) -> Float[Array, ""]:
        """The relative ripple that the lattice leaves in a kick."""
        return 2 * np.e ** (-((np.pi / self.pitch) ** 2))

    @property
    def reach(self) -> Float[Array, " d"]:
        return self.spacing * np.add(self.windowing.first, self.windowing.second) / 2


def _blur_for(typical: np.ndarray, mixed: np.ndarray) -> np.ndarray:
    """Noise whose density is a thin line or a point in some direction cannot be put on a lattice."""
    own = np.diag(typical)
    # A steep map mixes far more than the noise into every axis, but that makes none of them noiseless.
    mixed = np.minimum(mixed, own.max())
    thin = _BLUR**2 * np.where(own > _NOISELESS * mixed, own, mixed)
    if not thin.all():
        raise Unreached
    if least_eigenvalue(typical / np.sqrt(np.outer(thin, thin))) >= 0.5:
        return 0 * thin
    return thin * (own < thin if (own < thin).any() else 1)


def closing(second: Any, pitch: Any, periodic: tuple[bool, ...]) -> Any:
    """The variances of the second half, changed so that the lattice closes round each circle; in NumPy or JAX."""
    steps = -(-1 // (_STRETCH * pitch * second**0.5))
    return second + np.array(periodic) * ((pitch * steps.clip(_LEAST_ROUND)) ** -2 - second)


def divide_kick(
    noises: np.ndarray, mixed: np.ndarray, periodic: tuple[bool, ...], level: int, radius: float
) -> Kick:
    """From a sample of Δ, and the variances that one step of the map mixes into each axis.

    Whatever is added to the noise falls with the `level`. Each half is cut off at `radius` of its own σ.
    """
    typical, fineness = np.median(noises, 0), REFINEMENT ** (2 * level)
    blur = _blur_for(typical, mixed) / fineness
    noises, whole = noises + np.diag(blur), np.diag(typical) + blur
    variances, faintest = np.einsum("nii->ni", noises), _FAINTEST[len(blur)] / fineness
    least = np.maximum(variances.min(0), faintest * whole)
    shape = least_eigenvalue(noises / np.sqrt(np.outer(least, least))).min()
    second = (
        least * (shape if len(noises) == 1 else max(shape, min(1.0, faintest * (whole / least).min()))) / 2
    )

    # A blur leaves far larger errors than any aliasing.
    pitch = _PITCHES[len(blur)][0 if blur.any() else np.clip(level - 1, 0, 2)]
    second = closing(second, pitch, periodic)

    def widths(variances: np.ndarray) -> tuple[int, ...]:
        steps = 2 * radius * np.sqrt(variances / second) / pitch / _WINDOW_STEP
        return tuple((_WINDOW_STEP * np.ceil(steps)).astype(int).tolist())

    halves = noises - np.diag(second)
    first = widths(np.maximum(np.einsum("nii->ni", halves).max(0), second))
    given = halves[:, -1, -1] - (
        halves[:, 0, -1] ** 2 / np.maximum(halves[:, 0, 0], second[0]) if len(blur) > 1 else 0
    )
    sheared, last = (
        widths(np.maximum(given.max(), second))[-1],
        widths(second + (len(EXTRAPOLATION) - 1) * blur),
    )
    windowing = Windowing(first, last, sheared, tuple((blur > 0).tolist()), periodic, radius)
    return Kick(second, blur, np.asarray(pitch), np.asarray(level % 2 / 2), windowing)
