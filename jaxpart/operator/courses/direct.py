"""A map's L with every entry written out, on a tensor grid of Gauss-Legendre nodes. In NumPy or JAX.

Unlike the chain of `nodes` it makes no choice that depends on the map or the noise, so both may be traced from the
start, and a step may begin anywhere. It costs the square of the number of nodes. All is in unit coordinates.
"""

import itertools
import math
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ..._checks import is_traced
from ..._numerics import linalg as la
from ..._numerics.grids import module_of, unit_rule
from ...systems.problem import Problem
from ...systems.region import Region
from ..flows.element import lagrange
from ..nodes.survey import local_values, probe
from ..transfer import TransferOperator

# Below this share of a cell's width a kick is too narrow for the nodes, and the cell's polynomial takes their place.
_NARROW, _HERMITE = 0.18, np.polynomial.hermite_e.hermegauss(7)
# A kick is followed so many times round a circle or between two walls, and its σ is cut to the second share of that.
_TURNS, _WIDEST = 6, 1.0
# Below this chance, passing two faces at once is neglected for correlated noise.
_SELDOM = 1e-4
# Where the map is undefined a trajectory has escaped.
_NOWHERE = -1e4
# So many sources in a row are neighbours, and land on few nodes of an axis that has little noise or none.
_NEIGHBOURS = 512


def _normal_below(z: Any) -> Any:
    return scipy.special.ndtr(z) if module_of(z) is np else jax.scipy.special.ndtr(z)


class _Axis(NamedTuple):
    edges: Any
    order: int
    region: Region
    """That of this axis alone."""

    @property
    def nodes(self) -> tuple[Any, Any]:
        (unit, weights), widths = unit_rule(self.order, 1), (self.edges[1:] - self.edges[:-1])[:, None]
        return (self.edges[:-1, None] + widths * unit[:, 0]).ravel(), (widths * weights).ravel()

    @property
    def period(self) -> int:
        return 1 if self.region.wraps else 2 * int(self.region.reflecting.all())

    def copies(self, y: Any, turns: int) -> list[Any]:
        """The places that the circle or the walls bring to `y`."""
        low, high = self.region.reflecting[:, 0]
        mirrored = [y, *([-y] if low else [2 - y] if high else [])]
        return [
            each + k * self.period
            for each in mirrored
            for k in (range(-turns, turns + 1) if self.period else [0])
        ]

    def reduced(self, images: Any) -> Any:
        return (
            images - self.period * module_of(images).floor((images + (self.period - 1) / 2) / self.period)
            if self.period
            else images
        )

    def leaks(self, images: Any, sigmas: Any) -> tuple[Any, Any, Any]:
        """The chances of leaving by the lower and the upper face, and of neither. None is found by subtracting."""
        if self.period:
            return 0 * images, 0 * images, 1 + 0 * images
        low, high = self.region.reflecting[:, 0]
        lower, upper = ((end - images) / sigmas for end in (-1.0 * low, 1.0 + high))
        below, above, side = _normal_below(lower), _normal_below(-upper), 1 - 2 * (lower > 0)
        inside = side * (_normal_below(side * upper) - _normal_below(side * lower))
        return below * (not low) + above * high, above * (not high) + below * low, inside

    def _cells(self, x: Any) -> Any:
        xp = module_of(x, self.edges)
        return xp.searchsorted(self.edges, xp.clip(x, 0, 1 - 1e-15), side="right") - 1

    def _through_polynomials(self, images: Any, sigmas: Any) -> Any:
        x = self.region.mirrored(
            self.region.wrap((images[:, None] + sigmas[:, None] * _HERMITE[0])[..., None])
        )[..., 0]
        cells = self._cells(x)
        local = module_of(x).clip((x - self.edges[cells]) / (self.edges[cells + 1] - self.edges[cells]), 0, 1)
        chosen = (cells[:, None] == np.arange(len(self.edges) - 1)[:, None]) * (
            _HERMITE[1] * ((x >= 0) & (x <= 1)) + 1e-100
        )[:, None]
        return (chosen @ lagrange(self.order, local)).reshape(len(x), -1)

    def factor(self, images: Any, sigmas: Any) -> Float[Array, "m nodes"]:
        """The share of each node in what lands within the faces."""
        xp, (y, weights), images = module_of(images, sigmas, self.edges), self.nodes, self.reduced(images)
        widths = (self.edges[1:] - self.edges[:-1])[
            self._cells(self.region.mirrored(self.region.wrap(images[:, None]))[:, 0])
        ]
        narrow, sigmas = (
            sigmas < _NARROW * widths,
            xp.minimum(sigmas, _WIDEST * self.period) if self.period else sigmas,
        )
        exponents = [
            -(((each - images[:, None]) / xp.where(narrow, 1.0, sigmas)[:, None]) ** 2) / 2
            for each in self.copies(y, _TURNS)
        ]
        top = reduce(xp.maximum, exponents).max(1, keepdims=True)
        top = top if xp is np else jax.lax.stop_gradient(top)
        shares = weights * sum(xp.exp(each - top) for each in exponents)
        shares = xp.where(narrow[:, None], self._through_polynomials(images, sigmas), shares)
        return shares / (shares.sum(1, keepdims=True) + 1e-150)


def _tensor(parts: list[Any]) -> Any:
    xp = module_of(parts)
    return xp.stack(xp.meshgrid(*parts, indexing="ij"), -1).reshape(-1, len(parts))


def whitening(noises: Float[Array, "m d d"]) -> Float[Array, "m d d"]:
    """The inverse of each one's lower root. JAX's own batched factorisations can hang; see `linalg`."""
    if module_of(noises) is np:
        return np.linalg.inv(np.linalg.cholesky(noises))
    return la.invert_lower(la.cholesky(noises.transpose(1, 2, 0))).transpose(2, 0, 1)


def _correlated(axes: list[_Axis], images: Any, noises: Any) -> Any:
    """The chance of landing at each node of the box."""
    xp = module_of(images, noises, [axis.edges for axis in axes])
    places, weights = zip(*(axis.nodes for axis in axes), strict=True)
    whiten, total = whitening(noises), 0.0
    for copies in itertools.product(*(axis.copies(y, 1) for axis, y in zip(axes, places, strict=True))):
        gaps = [
            y - axis.reduced(image)[:, None]
            for y, axis, image in zip(_tensor(list(copies)).T, axes, images.T, strict=True)
        ]
        total += xp.exp(
            -sum(sum(whiten[:, i, j, None] * gaps[j] for j in range(i + 1)) ** 2 for i in range(len(axes)))
            / 2
        )
    peaks = (whiten.diagonal(axis1=1, axis2=2) / (2 * np.pi) ** 0.5).prod(1, keepdims=True)
    return total * peaks * _tensor(list(weights)).prod(1)


def _blocks(factor: Any) -> tuple[tuple[int, int, int, int], ...]:
    """Blocks `[a:b, c:d]` that hold all its entries."""
    if module_of(factor) is not np:
        return ((0, len(factor), 0, factor.shape[1]),)
    starts = range(0, len(factor), _NEIGHBOURS)
    used = (np.flatnonzero(factor[start : start + _NEIGHBOURS].any(0)).tolist() or [0] for start in starts)
    return tuple((k, k + _NEIGHBOURS, own[0], own[-1] + 1) for k, own in zip(starts, used, strict=True))


class Direct(TransferOperator):
    """From some sources, by default its own nodes, to those. Vectors may have further axes in front."""

    points: Float[Array, "n d"]
    volumes: Float[Array, " n"]
    leaks: Float[Array, "sources exits"]
    first: Float[Array, "sources some"]
    second: Float[Array, "sources others"] | None
    """A row of the kernel is the outer product of theirs, if the noise has no correlations."""
    blocks: tuple[tuple[int, int, int, int], ...] = eqx.field(static=True)
    """Of `second`."""

    def __init__(self, problem: Problem, lines: list[Any], order: int, sources: Any = None):
        traced = is_traced((problem, lines, sources))
        region, lines = (problem.region, lines) if traced else jax.device_get((problem.region, lines))
        alone = [
            Region(np.zeros(1), np.ones(1), np.zeros((0, 2, 1)), (round_,), region.walls[k : k + 1])
            for k, round_ in enumerate(region.periodic)
        ]
        axes = [_Axis(edges, order, own) for edges, own in zip(lines, alone, strict=True)]
        self.points, volumes = (
            _tensor(list(parts)) for parts in zip(*(axis.nodes for axis in axes), strict=True)
        )
        images, noises = (local_values if traced else probe)(
            problem, self.points if sources is None else sources
        )
        xp = module_of(images)
        defined = xp.isfinite(images).all(1)
        images, noises = (
            xp.where(defined[:, None], images, _NOWHERE),
            xp.broadcast_to(noises, (len(images), *noises.shape[1:])),
        )
        variances = noises.diagonal(axis1=1, axis2=2)
        sigmas = xp.sqrt(xp.where(variances > 0, variances, 1e-60))

        kept, leaks = 1.0 * defined, list[Any]()
        for axis, image, sigma in zip(axes, images.T, sigmas.T, strict=True):
            lower, upper, inside = axis.leaks(image, sigma)
            leaks, kept = [*leaks, kept * lower, kept * upper], kept * inside
        leaks[0] += ~defined
        if problem.noise.diagonal:
            first, *others = (
                axis.factor(*parts) for axis, *parts in zip(axes, images.T, sigmas.T, strict=True)
            )
            self.first = first * kept[:, None]
            self.second = (
                reduce(lambda a, b: (a[..., None] * b[:, None]).reshape(len(a), -1), others)
                if others
                else None
            )
        else:
            landed, lost = _correlated(axes, images, noises) * defined[:, None], sum(leaks)
            often = lost > _SELDOM
            self.first, self.second = (
                landed * xp.where(often, 1.0, kept / xp.where(often, 1.0, landed.sum(1) + 1e-150))[:, None],
                None,
            )
            leaks = [
                leak * xp.where(often, (1 - landed.sum(1)) / xp.where(often, lost, 1.0), 1.0)
                for leak in leaks
            ]
        self.blocks = () if self.second is None else _blocks(self.second)
        holes = region.in_each_hole(self.points).T
        self.volumes = volumes.prod(1) * ~holes.any(0)
        self.leaks = xp.concatenate(
            [xp.stack(leaks), self._gathered(1.0 * (holes & (xp.cumsum(holes, 0) == 1)))]
        ).T

    def _gathered(self, values: Any) -> Any:
        if self.second is None:
            return values @ self.first.T
        tables = values.reshape(*values.shape[:-1], self.first.shape[1], self.second.shape[1])
        parts = [
            ((self.first[a:b] @ tables[..., c:d]) * self.second[a:b, c:d]).sum(-1)
            for a, b, c, d in self.blocks
        ]
        return module_of(parts).concatenate(parts, -1)

    def step(self, masses: Any) -> Any:
        if self.second is None:
            return masses @ self.first * (self.volumes > 0)
        xp, landed = module_of(masses, self.second), 0.0
        for a, b, c, d in self.blocks:
            part = self.first[a:b].T @ (masses[..., a:b, None] * self.second[a:b, c:d])
            landed += xp.pad(part, [(0, 0)] * masses.ndim + [(c, self.second.shape[1] - d)])
        return xp.reshape(landed, (*masses.shape[:-1], -1)) * (self.volumes > 0)

    def step_back(self, values: Any) -> Any:
        return self._gathered(values * (self.volumes > 0))


def direct_cost(counts: list[int], order: int, diagonal: bool) -> tuple[float, float]:
    """Its bytes, and the products in a step, for so many cells along each axis."""
    sizes = [order * count for count in counts]
    nodes = math.prod(sizes)
    return 8.0 * nodes * (8 * sizes[0] + 24 * nodes / sizes[0] if diagonal else 5 * nodes), float(nodes) ** 2
