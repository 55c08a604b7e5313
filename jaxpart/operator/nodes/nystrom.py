"""L on Gauss-Legendre panels, in one or two dimensions, with NumPy and SciPy.

The kick is applied in two halves. The first spreads each node's image onto an even lattice, with a small
stencil. The second is the same everywhere and separable, and carries the lattice back to the nodes. Both
are Gaussians, so their composition is exact up to an aliasing of 1e-6 in ρ, and far less in γ.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator

from ..._numerics.batches import in_batches
from ..._numerics.grids import product_grid
from ...systems.map import Map
from ...systems.noise import Noise

_ORDER = 8
_REFINEMENT = 1.4
# Lattice spacing and stencil radius, in σ of a half kick.
_SPACING, _RADIUS = 0.85, 5.6
# An axis without noise gets a kick of this share of the σ that the map mixes into it. The kick is then
# undone by extrapolating from 1, 2, 3 and 4 times its variance to none.
_BLUR, _EXTRAPOLATION = 0.35, (4.0, -6.0, 4.0, -1.0)
_CALL = 2**14


@jax.jit
def _local(system: Map, noise: Noise, x: jax.Array) -> tuple[jax.Array, ...]:
    return jax.vmap(system)(x), jax.vmap(system.jacobian)(x), jax.vmap(noise)(x)


def _probe(system: Map, noise: Noise, x: np.ndarray) -> tuple[np.ndarray, ...]:
    return in_batches(lambda part: _local(system, noise, part), _CALL, x)


def _breaks(system: Map, noise: Noise, axis: int, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Where f or its slope jumps across a whole line of constant x[axis]. Panels must end there."""
    width = upper - lower

    def along(t: np.ndarray, elsewhere: float) -> np.ndarray:
        x = np.tile(lower + elsewhere * width, (len(t), 1))
        x[:, axis] = t
        images, jacobians, _ = _probe(system, noise, x)
        return np.nan_to_num(
            np.concatenate([images, jacobians[..., axis] * width[axis]], 1) / np.tile(width, 2)
        )

    def search(elsewhere: float) -> np.ndarray:
        t = lower[axis] + width[axis] * (np.arange(4000) + 1 / np.pi) / 4000
        jumps = np.abs(np.diff(along(t, elsewhere), axis=0)).sum(1)
        found = np.flatnonzero(jumps > 5 * ndimage.median_filter(jumps, 7, mode="nearest") + 1e-9)
        left, right = t[found], t[found + 1]
        for _ in range(8 if len(found) else 0):
            t = np.linspace(left, right, 33)
            values = along(t.ravel(), elsewhere).reshape(33, len(found), -1)
            worst = np.abs(np.diff(values, axis=0)).sum(2).argmax(0)
            left, right = (t[worst + shift, np.arange(len(found))] for shift in (0, 1))
        return left

    first, second = search(0.43), search(0.61)
    return first[(np.abs(first[:, None] - second) < 1e-9 * width[axis]).any(1)]


class Survey(NamedTuple):
    """What the grids of one problem share."""

    breaks: list[np.ndarray]
    jacobians: np.ndarray
    """At points whose image stays in the domain."""
    noises: np.ndarray


def survey(system: Map, noise: Noise) -> Survey:
    lower, upper = map(np.asarray, system.domain)
    x = np.random.default_rng(0).uniform(lower, upper, (_CALL, system.dim))
    images, jacobians, noises = _probe(system, noise, x)
    finite = np.isfinite(jacobians).all((1, 2))
    staying = ((images >= lower) & (images <= upper)).all(1) & finite
    breaks = [_breaks(system, noise, axis, lower, upper) for axis in range(system.dim)]
    return Survey(breaks, jacobians[staying if staying.any() else finite], noises)


class Axis(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray
    origin: float
    spacing: float
    size: int
    """The lattice is origin + spacing · arange(size)."""
    variances: np.ndarray
    shares: np.ndarray
    """The second half kick is a mixture of Gaussians with these variances and shares."""

    def second_half(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each y, the lattice indices that reach it and the kernel there."""
        reach = math.ceil(_RADIUS * math.sqrt(self.variances.max()) / self.spacing)
        index = np.rint((y - self.origin) / self.spacing).astype(int)[:, None] + np.arange(-reach, reach + 1)
        squares = (y[:, None] - self.origin - self.spacing * index) ** 2
        kernel = sum(
            share * np.exp(-squares / (2 * variance)) / math.sqrt(2 * np.pi * variance)
            for share, variance in zip(self.shares, self.variances, strict=True)
        )
        return np.clip(index, 0, self.size - 1), np.where((index >= 0) & (index < self.size), kernel, 0.0)

    def to_nodes(self) -> sparse.csr_array:
        index, kernel = self.second_half(self.nodes)
        rows = np.arange(0, index.size + 1, index.shape[1])
        return sparse.csr_array((kernel.ravel(), index.ravel(), rows), (len(self.nodes), self.size))


class TooLarge(Exception):
    """The grid would need `entries` numbers."""

    def __init__(self, entries: float):
        self.entries = entries


def _panels(edges: np.ndarray, spacing: float, level: int) -> tuple[np.ndarray, np.ndarray]:
    coarsest = np.ceil(np.diff(edges) / (_ORDER * spacing))
    # Every stretch gains panels at every level, or two grids could agree by being the same.
    counts = np.maximum(np.ceil(coarsest * _REFINEMENT**level), coarsest + level).astype(int)
    starts = [
        np.linspace(a, b, n, endpoint=False) for a, b, n in zip(edges[:-1], edges[1:], counts, strict=True)
    ]
    ends = np.concatenate([*starts, edges[-1:]])
    nodes, weights = np.polynomial.legendre.leggauss(_ORDER)
    half = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


class Grid:
    """The discretised operator, acting on the masses at the nodes that trajectories can reach."""

    def __init__(self, system: Map, noise: Noise, known: Survey, level: int, max_entries: int):
        dim, (lower, upper) = system.dim, map(np.asarray, system.domain)
        fineness = _REFINEMENT**level
        typical = np.median(known.noises, 0)
        mixed = np.median(np.einsum("nij,jk,nik->ni", known.jacobians, typical, known.jacobians), 0)
        # Noise whose density is a thin line or a point in some direction cannot be put on a lattice.
        thin = _BLUR**2 * np.where(np.diag(typical) > 0.01 * mixed, np.diag(typical), mixed)
        scale = np.sqrt(np.outer(thin, thin))
        if not thin.all():
            raise ValueError("noise never reaches some coordinate, so there is no density. Add noise there.")
        self.blurred = bool(np.linalg.eigvalsh(typical / scale).min() < 0.5)
        blur = (
            thin
            / fineness
            * self.blurred
            * (np.diag(typical) < thin if (np.diag(typical) < thin).any() else 1)
        )
        noises = known.noises + np.diag(blur)
        least = np.einsum("nii->ni", noises).min(0)
        second = least * np.linalg.eigvalsh(noises / np.sqrt(np.outer(least, least))).min() / 2
        if not second.min() > 0:
            raise TooLarge(math.inf)

        # Nodes must resolve ρ, and the kernel pulled back through the map.
        precision = np.linalg.inv(typical + np.diag(blur))
        pulled = np.einsum("nij,ik,nkj->nj", known.jacobians, precision, known.jacobians).mean(0)
        spacings = np.minimum(1.1 / np.sqrt(pulled + 0.5 / second), (upper - lower) / 32)
        if (entries := 10 * np.prod((upper - lower) / spacings * fineness)) > max_entries:
            raise TooLarge(entries)
        self.axes = []
        for j in range(dim):
            shares = np.array(_EXTRAPOLATION if blur[j] else [1.0])
            variances, spacing = second[j] + blur[j] * np.arange(len(shares)), _SPACING * math.sqrt(second[j])
            margin = _RADIUS * math.sqrt(variances.max())
            panels = _panels(np.unique([lower[j], *known.breaks[j], upper[j]]), spacings[j], level)
            size = math.ceil((upper[j] - lower[j] + 2 * margin) / spacing) + 1
            self.axes.append(Axis(*panels, lower[j] - margin, spacing, size, variances, shares))
        self._to_nodes = [axis.to_nodes() for axis in self.axes]
        self.shape = tuple(axis.size for axis in self.axes)

        nodes = product_grid([axis.nodes for axis in self.axes])
        images, _, noises = _probe(system, noise, nodes)
        origin, spacing = np.array([(axis.origin, axis.spacing) for axis in self.axes]).T
        # From here on, lengths are in lattice steps.
        images = np.clip(np.nan_to_num((images - origin) / spacing, nan=-1e9), -1e9, 1e9)
        first = (noises + np.diag(blur - second)) / np.outer(spacing, spacing)
        widest = np.einsum("nii->ni", first).max(0)
        reach = np.ceil(_RADIUS * np.sqrt(widest + [a.variances.max() / a.spacing**2 for a in self.axes]))
        self.active = self._reachable((nodes - origin) / spacing, images, reach.astype(int))
        self.nodes = nodes[self.active]
        self.volumes = reduce(np.multiply.outer, [axis.weights for axis in self.axes]).ravel()[self.active]
        first = first[self.active if noise.function else slice(1)]
        self._spread = self._first_half(images[self.active], first, max_entries)

    def _reachable(self, nodes: np.ndarray, images: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The nodes within one full kick of the images of such nodes."""
        home = np.ravel_multi_index(tuple(np.rint(nodes).astype(int).T), self.shape)
        target = np.ravel_multi_index(tuple(np.rint(images).astype(int).T), self.shape, mode="clip")
        nearby = ((images > -reach) & (images < self.shape + reach)).all(1)
        active = np.arange(len(nodes))
        while True:
            hit = np.zeros(self.shape, bool)
            hit.flat[target[active[nearby[active]]]] = True
            kept = active[ndimage.maximum_filter(hit, 2 * reach + 1).ravel()[home[active]]]
            if len(kept) >= 0.99 * len(active):
                return kept
            active = kept

    def _first_half(self, images: np.ndarray, covariances: np.ndarray, max_entries: int) -> sparse.csc_array:
        """The matrix from masses at the nodes to masses on the lattice."""
        dim = len(self.shape)
        widest = np.einsum("nii->ni", covariances).max(0, initial=0)
        offsets = product_grid(
            [np.arange(-r, r + 1) for r in np.ceil(_RADIUS * np.sqrt(widest) + 0.5).astype(int)]
        )
        precisions = np.linalg.inv(covariances)
        if len(precisions) == 1:
            slack = np.sqrt(np.abs(precisions).sum()) / 2
            offsets = offsets[
                np.einsum("ki,ij,kj->k", offsets, precisions[0], offsets) < (_RADIUS + slack) ** 2
            ]
        live = np.flatnonzero(((images > offsets.min(0) - 1) & (images < self.shape + offsets.max(0))).all(1))
        if (entries := len(live) * len(offsets)) > max_entries:
            raise TooLarge(entries)
        values, rows = np.empty((len(live), len(offsets))), np.empty((len(live), len(offsets)), np.int32)
        strides = np.array([math.prod(self.shape[j + 1 :]) for j in range(dim)])
        monomials = np.concatenate(
            [offsets.T, -0.5 * (offsets.T[:, None] * offsets.T).reshape(dim * dim, -1)]
        )
        for part in np.array_split(np.arange(len(live)), entries // 2**18 + 1):
            image = images[live[part]]
            base = np.rint(image).astype(int)
            precision = precisions[live[part]] if len(precisions) > 1 else precisions.repeat(len(part), 0)
            linear = np.einsum("nij,nj->ni", precision, image - base)
            kernel = np.exp(np.concatenate([linear, precision.reshape(-1, dim * dim)], 1) @ monomials)
            kernel /= kernel.sum(1, keepdims=True)
            index = (base @ strides)[:, None] + offsets @ strides
            edge = np.flatnonzero(
                ((base + offsets.min(0) < 0) | (base + offsets.max(0) >= self.shape)).any(1)
            )
            cells = base[edge, None] + offsets
            on_lattice = ((cells >= 0) & (cells < self.shape)).all(2)
            kernel[edge] *= on_lattice
            index[edge] *= on_lattice
            values[part], rows[part] = kernel, index
        lengths = np.zeros(len(images) + 1, np.int64)
        lengths[live + 1] = len(offsets)
        columns = lengths.cumsum().astype(np.int32 if entries < 2**31 else np.int64)
        return sparse.csc_array((values.ravel(), rows.ravel(), columns), (math.prod(self.shape), len(images)))

    def to_lattice(self, masses: np.ndarray) -> np.ndarray:
        return (self._spread @ masses).reshape(self.shape)

    def step(self, masses: np.ndarray) -> np.ndarray:
        """L, on masses at the active nodes."""
        values = self._to_nodes[0] @ self.to_lattice(masses)
        if len(self.axes) == 2:
            values = values @ self._to_nodes[1].T
        return values[np.unravel_index(self.active, values.shape)] * self.volumes

    def operator(self) -> LinearOperator:
        return LinearOperator((len(self.active),) * 2, self.step, dtype=float)


def interpolate(axes: list[Axis], lattice: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The density at any points, from the masses on the lattice."""
    values = [np.zeros(0)]
    for start in range(0, len(x), _CALL):
        (index, kernel), *rest = (
            axis.second_half(y) for axis, y in zip(axes, x[start : start + _CALL].T, strict=True)
        )
        near = (
            lattice[index]
            if not rest
            else (lattice[index[:, :, None], rest[0][0][:, None]] @ rest[0][1][..., None])[..., 0]
        )
        values.append((near * kernel).sum(1))
    return np.concatenate(values)
