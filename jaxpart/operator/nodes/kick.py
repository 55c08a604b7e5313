"""How the noise is divided into two half kicks, with a lattice between them.

The first half spreads each node's image onto the lattice. The second is separable, and carries the lattice back to the
nodes. Both are Gaussians, so together they are exact up to an aliasing of 2e-6 or less. Everything here is in unit
coordinates.

Noise that is too narrow for any lattice is widened, by less on each finer mesh. If that is so all along an axis, as
for singular noise, the widening is a *blur*, and is extrapolated away. If it is so only in places, it is a *floor*.
`Kick` alone knows what follows from either.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float
from scipy import special

from ..._numerics.batches import on_ladder
from ..._numerics.linalg import least_eigenvalue
from ..hopping import LEAST
from .grading import SPAN, Grading, grade_for, make_grading
from .survey import Survey

REFINEMENT = 1.4
"""Each level's panels, blur and floor are this much narrower than the last one's. A graded floor is halved."""

NEGLIGIBLE = 1e-15
"""A γ that could not be resolved is reported as zero only if it is known to be below this."""

# The same for a slow axis under a blur, which rings there for many steps.
_NEGLIGIBLE_IF_SMOOTHED = 1e-8
# A blur is undone by extrapolating from 1, 2, … this many blurs to none. A slow axis is smooth, and allows more.
_BLURS = 4, 12
# The lattice's step in σ of the second half, up to level 1, at level 2, and above. On a line the finest is cheap.
_PITCHES = 0.85, 0.79, 0.7
# With splines: that step; their order; and the level from which it is the higher one. Where the nodes or their
# images are spaced as the lattice is, the two have cost γ up to 6e-4 and 4e-5 of itself.
_SPLINE_PITCH, _SPLINES, _SMOOTHER_FROM = 1.0, (4, 6), 2
# In three dimensions the panels start wider, and narrow by less, since the nodes go as the cube.
_FINENESS_IN_SPACE, _REFINEMENT_IN_SPACE = 0.6, 1.085
# A problem that is not done by this level is far from it, and they narrow by this much more.
_FASTER_FROM, _FASTER = 3, 1.15
# A rate is resolved if the cut-off lies this many σ beyond a single kick of that chance, and so loses 1e-5 of it.
_BEYOND = 4.4
# Windows are whole multiples of this long, which suits vector units and keeps their shapes few.
_WINDOW_STEP = 8
# A circle holds at least this many lattice points, so that the second half does not reach twice round it.
_LEAST_ROUND = 16
# To close a circle the lattice's step is shortened, or lengthened by up to this factor.
_STRETCH = 1.02
# The coarsest grade has room for this multiple of the largest variance that was seen.
_HEADROOM = 1.2
# On a graded lattice, correlations leave at least this share of each variance free.
_LEAST_REGULAR = 0.1
# A graded lattice is padded along each axis, on a line and otherwise, to these lengths times a power of two.
_LEAST_EXTENT = 2**12, 2**6


class Windowing(eqx.Module):
    """The static shape of the two halves. Each tuple has an entry for each axis, or none."""

    first: tuple[int, ...] = eqx.field(static=True)
    second: tuple[int, ...] = eqx.field(static=True)
    """The lattice points that each half reaches."""
    sheared: int = eqx.field(static=True)
    """How many the first half reaches along the last axis, given its place on the others."""
    blur: tuple[int, ...] = eqx.field(static=True)
    """How many the extrapolation of a blur reaches; zero for none."""
    periodic: tuple[bool, ...] = eqx.field(static=True)
    radius: float = eqx.field(static=True)
    """Each half is cut off at about this many of its own σ."""
    sealed: tuple[tuple[bool, bool], ...] = eqx.field(static=True)
    """The lower and upper faces that only a blur could cross. They reflect it."""
    floored: bool = eqx.field(static=True, default=False)
    smoothed: bool = eqx.field(static=True, default=False)
    """Whether the blur is that of a slow axis."""
    extent: tuple[int, ...] = eqx.field(static=True, default=())
    """The shape of a graded lattice, or of one in three dimensions. That of any other is data."""
    spline: int = eqx.field(static=True, default=0)
    """The order of the splines that stand in for both halves, or zero."""

    @property
    def closing(self) -> np.ndarray:
        """The axes along which the domain must be a whole number of steps."""
        return np.array(self.periodic) | np.any(self.sealed, 1)

    @property
    def extrapolation(self) -> list[int]:
        """The weights of 1, 2, … blurs."""
        count = _BLURS[self.smoothed]
        return [(-1) ** k * math.comb(count, k + 1) for k in range(count)]

    def covering(self, other: "Windowing") -> "Windowing":
        """Large enough for both."""
        names = "first", "second", "blur", "extent"
        sizes: Any = {name: tuple(map(max, getattr(self, name), getattr(other, name))) for name in names}
        return dataclasses.replace(
            self, **sizes, sheared=max(self.sheared, other.sheared), spline=max(self.spline, other.spline)
        )


class Kick(NamedTuple):
    second: Float[Array, " d"]
    """The variances of the second half, on the coarsest grade."""
    blur: Float[Array, " d"]
    pitch: Float[Array, ""]
    """The lattice's step, in σ of the second half."""
    phase: Float[Array, ""]
    """The lattice's offset in steps. Meshes in a row differ by a half, so that their aliasing has opposite signs."""
    finest: Float[Array, " d"]
    typical: Float[Array, " d"]
    """The σ of the finest grade, and of the finest that carries much mass, over that of the coarsest."""
    regular: Float[Array, ""]
    """The share of each variance that is free of correlations, and chooses the grade."""
    windowing: Windowing
    gradings: tuple[Grading | None, ...]

    @property
    def spacing(self) -> Float[Array, " d"]:
        return self.pitch * self.second**0.5

    @property
    def sigma(self) -> Float[Array, " d"]:
        """The width of the narrowest kick on the coarsest grade."""
        return (2 * self.second) ** 0.5

    @property
    def aliasing(self) -> Float[Array, ""]:
        """The relative ripple that the lattice leaves in a kick."""
        return 2 * np.e ** (-((np.pi / self.pitch) ** 2))

    @property
    def reach(self) -> Float[Array, " d"]:
        return (
            self.spacing * np.sum([self.windowing.first, self.windowing.second, self.windowing.blur], 0) / 2
        )

    @property
    def entries(self) -> int:
        """The lattice points that the first half reaches from one node."""
        shape = self.windowing
        return (
            shape.spline ** len(shape.first)
            if shape.spline
            else int(np.prod(shape.first[:-1]) * shape.sheared)
        )

    @property
    def graded(self) -> bool:
        return any(grading is not None for grading in self.gradings)

    @property
    def signed(self) -> bool:
        """Whether the kernel has negative parts."""
        return any(self.windowing.blur)

    @property
    def widened(self) -> bool:
        """Whether the noise has been, by a blur or a floor."""
        return self.signed or self.windowing.floored

    @property
    def error_margin(self) -> float:
        """The error of γ, over its change from the last mesh. That of a widening can fall as slowly as its σ."""
        return 1 / (REFINEMENT - 1) if self.signed or (self.widened and not self.graded) else 1.0

    @property
    def negligible(self) -> float:
        return _NEGLIGIBLE_IF_SMOOTHED if self.windowing.smoothed else NEGLIGIBLE

    @property
    def least_residual(self) -> float:
        """That an eigensolver need aim for."""
        return self.negligible / 100 * self.windowing.smoothed

    @property
    def roughness(self) -> float:
        """The distance d below which ρ is not worth fitting."""
        return 1e-5 if self.widened else 0.0

    def allowed_distance(self, tol: float) -> float:
        """The d between two meshes. The finer is nearer the truth: at least threefold, and 50-fold on a slow axis."""
        if self.windowing.smoothed:
            return max(tol, 2.5e-4)
        if self.widened:
            return max(tol / 10, 2.5e-4)
        return max(tol, 1e-4) / 10 if len(self.second) > 2 else max(tol, 1e-5) / 100

    def fineness(self, level: int) -> float:
        """Of the panels, in σ. A blur or a floor narrows with the level, and the panels with it, so they need less."""
        if len(self.second) > 2:
            return _FINENESS_IN_SPACE * _REFINEMENT_IN_SPACE**level * _FASTER ** max(level - _FASTER_FROM, 0)
        if self.windowing.smoothed:
            return REFINEMENT ** min((level - 1) / 2, (level - 1) / 4)
        if self.graded and self.windowing.floored and len(self.second) > 1:
            return REFINEMENT ** (level / 2)
        return REFINEMENT ** (min(level, (level + 2) / 3) if self.signed else level)

    def local_sigma(self, panels: Float[np.ndarray, "n 2 d"]) -> Float[np.ndarray, "n d"]:
        """The width of the narrowest kick that lands on each panel."""
        sigmas = np.tile(self.sigma, (len(panels), 1))
        for axis, runs in enumerate(self.gradings):
            if runs is not None:
                # The ends of a run hold only the far tails of its kicks.
                tails = self.windowing.second[axis] + self.windowing.first[axis] // 4
                steps = (
                    panels[:, :, axis, None] / self.spacing[axis] + self.phase
                ) * 2.0**runs.grades - runs.firsts
                met = (steps[:, 1] > tails) & (steps[:, 0] < runs.lengths - tails) & (runs.lengths > 0)
                sigmas[:, axis] *= 0.5 ** (runs.grades * met).max(1)
        return sigmas

    def tail(self, axis: int, gaps: Array, variances: Array) -> Array:
        """The chance of passing beyond each gap. The `variances` hold one blur, which is extrapolated away."""
        shares = self.windowing.extrapolation if self.windowing.blur[axis] else (1.0,)
        return sum(
            share * ndtr(-abs(gaps) / (variances + k * self.blur[axis]) ** 0.5)
            for k, share in enumerate(shares)
        )

    def with_runs(self, landings: Float[np.ndarray, "n 2 d"], variances: Float[np.ndarray, "n d"]) -> "Kick":
        """With fine grades wherever kicks of these least variances land."""
        if not self.graded:
            return self
        shape, steps, gradings = self.windowing, 1 / self.spacing, list(self.gradings)
        near = ((landings[:, 1] > -self.reach) & (landings[:, 0] < 1 + self.reach) | shape.periodic).all(1)
        grades = np.minimum(grade_for(self.regular * variances, self.second), -np.log2(self.finest))
        lengths = steps.astype(int) + np.maximum(shape.first, np.add(shape.second, shape.blur)) + 6
        for axis in np.flatnonzero([grading is not None for grading in gradings]):
            # A narrow kick that lands far beyond a face needs no lattice.
            beyond = shape.first[axis] * 0.5 ** grades[:, axis]
            places = landings[:, :, axis] * steps[axis] + self.phase
            seen = near & (places[:, 1] > -beyond) & (places[:, 0] < steps[axis] + beyond)
            places = np.clip(places, -beyond[:, None], steps[axis] + beyond[:, None])
            margin = shape.first[axis] // 2 + shape.second[axis] + 2
            gradings[axis] = runs = make_grading(places[seen], grades[seen, axis], steps[axis], margin)
            lengths[axis] = runs.lengths.sum()
        extent = tuple(on_ladder(length, _LEAST_EXTENT[len(steps) > 1], 2) for length in lengths)
        return self._replace(gradings=tuple(gradings), windowing=dataclasses.replace(shape, extent=extent))


def cut_off(radius: float) -> float:
    """In σ of the whole kick. A window is on average a third of a σ wider than its radius."""
    return np.sqrt(2) * (radius + 1 / 3)


def least_resolved(radius: float) -> float:
    """The least chance of an escape or a hop that the cut-off keeps, even if that takes one single kick."""
    return max(float(special.ndtr(_BEYOND - cut_off(radius))), LEAST)


def closed(second: Any, pitch: Any, closing: np.ndarray) -> Any:
    """The variances of the second half, changed so that the marked axes are whole numbers of steps."""
    steps = -(-1 // (_STRETCH * pitch * second**0.5))
    return second + closing * ((pitch * steps.clip(_LEAST_ROUND)) ** -2 - second)


def divide_kick(known: Survey, level: int, radius: float) -> Kick:
    """The gradings are blank until `with_runs`. Each half is cut off at `radius` of its own σ."""
    narrowing, dim, graded = REFINEMENT ** (2 * level), len(known.blur), np.array(known.graded)
    blur = known.blur / narrowing
    noises = known.noises + np.diag(blur)
    variances, floor = np.einsum("nii->ni", noises), known.floor / np.where(graded, 4.0**level, narrowing)
    least = np.maximum(variances.min(0), floor)
    if graded.any():
        sizes = np.maximum(variances, least)
        raised = noises + (sizes - variances)[..., None] * np.eye(dim)
        regular = max(
            least_eigenvalue(raised / np.sqrt(sizes[:, None] * sizes[..., None])).min(), _LEAST_REGULAR
        )
    else:
        regular = least_eigenvalue(noises / np.sqrt(np.outer(least, least))).min()
        regular = regular if len(noises) == 1 else max(regular, min(1.0, (floor / least).min()))
    widest = variances.max(0)
    depths = graded * np.ceil(np.log2(2 * _HEADROOM * widest / (SPAN * least)) / 2).clip(0)

    # A blur leaves far larger errors than any aliasing.
    pitch = _PITCHES[-1 if dim == 1 else 0 if blur.any() else np.clip(level - 1, 0, 2)]
    spline = _SPLINES[level >= _SMOOTHER_FROM] * known.splined
    pitch = _SPLINE_PITCH if spline else pitch
    closing = np.array(known.periodic) | np.any(known.sealed, 1)
    second = closed(least * regular / 2 * 4**depths, pitch, closing)

    def widths(variances: np.ndarray, radius: Any = radius) -> tuple[int, ...]:
        steps = 2 * radius * np.sqrt(variances / second) / pitch / _WINDOW_STEP
        return tuple((_WINDOW_STEP * np.ceil(steps)).astype(int).tolist())

    halves = np.where(graded, second * (SPAN / regular - 1), np.maximum(widest - second, second))
    # A first half that is most of its kick must hold most of the longest kick that counts as resolved.
    share = halves / (halves + second)
    first_radius = np.sqrt(share) * (np.sqrt(2) * radius - _BEYOND) + np.sqrt(1 - share) * _BEYOND
    given = halves
    if dim > 1 and not graded.any():
        # Along the last axis, given the others.
        regularised = noises - np.diag(second)
        regularised += (second - np.einsum("nii->ni", regularised)).clip(0)[..., None] * np.eye(dim)
        mixed = regularised[:, -1:, :-1]
        explained = (mixed @ np.linalg.pinv(regularised[:, :-1, :-1]) @ mixed.mT)[:, 0, 0]
        given = np.maximum((regularised[:, -1, -1] - explained).max(), second)
    windowing = Windowing(
        first=widths(halves, first_radius),
        second=widths(second),
        sheared=widths(given, first_radius)[-1],
        blur=widths((_BLURS[known.smoothed] - 1) * blur),
        periodic=known.periodic,
        radius=radius,
        sealed=known.sealed,
        floored=known.floored,
        smoothed=known.smoothed,
        spline=spline,
    )
    finest = 0.5**depths
    typical = np.where(graded, np.clip(np.sqrt(known.typical * regular / (2 * second)), finest, 1), 1.0)
    blank = tuple(Grading(*np.zeros((3, 1), int)) if flag else None for flag in graded)
    scalars = (np.asarray(value, float) for value in (pitch, level % 2 / 2, finest, typical, regular))
    return Kick(second, blur, *scalars, windowing, blank)  # type: ignore[call-arg, arg-type]
