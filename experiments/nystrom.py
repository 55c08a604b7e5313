"""A plain Nyström code, as a reference for jaxpart. It shares no code with the package, and uses no JAX but to call f.

The nodes are a tensor grid of Gauss-Legendre panels, and the kernel is the Gaussian itself, evaluated between
every node and every image. There is no lattice, no adaptivity and no cut-off. The caller says where the map has
kinks. In two dimensions the noise must be constant and diagonal, so that the kernel is a product.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import LinearOperator, eigs

ORDER = 10
# Farther than this many σ from its image a node gets less than 1e-31 of the peak.
REACH = 12


class Reference(NamedTuple):
    escape_rate: float
    error: float
    """The change of γ from a coarser grid."""
    points: np.ndarray
    volumes: np.ndarray
    masses: np.ndarray
    step: object

    def average(self, observable):
        return self.masses @ np.asarray(jax.vmap(observable)(self.points))

    def distance(self, result):
        exact = self.masses / self.volumes
        # Where ρ is nil, so is any sensible result, and every seventh node is enough to show it.
        counts = np.where(exact > 1e-9 * exact.max(), 1, 7 * (np.arange(len(exact)) % 7 == 0))
        errors = np.asarray(result.density(self.points[counts > 0])) - exact[counts > 0]
        return (counts * self.volumes)[counts > 0] @ errors**2 / (self.volumes @ exact**2)

    def eigenvalues(self, k):
        values = eigs(
            LinearOperator((len(self.masses),) * 2, self.step, dtype=float), k + 2, v0=self.volumes
        )[0]
        return values[np.lexsort((-values.imag, -np.abs(values).round(9)))][:k]


def _axis(lower, upper, breaks, width):
    ends = np.unique([lower, *(b for b in breaks if lower < b < upper), upper])
    stretches = zip(ends[:-1], ends[1:], strict=True)
    edges = np.unique(np.concatenate([np.linspace(a, b, int((b - a) / width) + 2) for a, b in stretches]))
    nodes, weights = np.polynomial.legendre.leggauss(ORDER)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def _normal(y, mean, sigma):
    return np.exp(-(((y - mean) / sigma) ** 2) / 2) / (sigma * np.sqrt(2 * np.pi))


def _line_operator(nodes, images, sigmas):
    first, last = (np.searchsorted(nodes, images + side * REACH * sigmas) for side in (-1, 1))
    starts = np.r_[0, np.cumsum(last - first)]
    source = np.repeat(np.arange(len(nodes)), last - first)
    rows = np.arange(starts[-1]) - starts[source] + first[source]
    matrix = sparse.csc_array(
        (_normal(nodes[rows], images[source], sigmas[source]), rows, starts), (len(nodes),) * 2
    )
    return lambda masses: matrix @ masses


def _plane_operator(axes, images, sigma):
    """Images that lie near each other reach the same block of nodes, so each group is one matrix product."""
    near = np.all(
        [
            (y > x[0] - REACH * s) & (y < x[-1] + REACH * s)
            for x, y, s in zip(axes, images.T, sigma, strict=True)
        ],
        0,
    )
    sources = np.flatnonzero(near)
    labels = np.floor(images[sources] / (8 * sigma)).astype(int) @ [100_003, 1]
    order = np.argsort(labels)
    blocks = []
    for group in np.split(sources[order], np.flatnonzero(np.diff(labels[order])) + 1):
        spans = [
            slice(*np.searchsorted(x, [y.min() - REACH * s, y.max() + REACH * s]))
            for x, y, s in zip(axes, images[group].T, sigma, strict=True)
        ]
        kernels = [
            _normal(x[span], y[:, None], s)
            for x, span, y, s in zip(axes, spans, images[group].T, sigma, strict=True)
        ]
        blocks.append((group, tuple(spans), *kernels))

    def apply(masses):
        values = np.zeros([len(x) for x in axes])
        for group, spans, across, along in blocks:
            values[spans] += (across.T * masses[group]) @ along
        return values.ravel()

    return apply


def _on_grid(system, noise, breaks, widths):
    lower, upper = map(np.asarray, system.domain)
    axes, weights = zip(*map(_axis, lower, upper, breaks, widths), strict=True)
    points, volumes = (
        np.stack(np.meshgrid(*v, indexing="ij"), -1).reshape(-1, len(axes)) for v in (axes, weights)
    )
    volumes, images = volumes.prod(1), np.nan_to_num(np.asarray(jax.vmap(system)(points)), nan=1e30)
    sigma = np.sqrt(
        np.asarray(jax.vmap(noise)(points)).reshape(-1, 1) if callable(noise) else noise * np.ones(len(axes))
    )
    if len(axes) == 1:
        kernel = _line_operator(axes[0], images[:, 0], (sigma * np.ones_like(images))[:, 0])
    else:
        kernel = _plane_operator(axes, images, sigma)

    def step(masses):
        return volumes * kernel(masses)

    operator = LinearOperator((len(points),) * 2, step, dtype=float)
    masses = np.abs(eigs(operator, 1, which="LR", v0=step(volumes), ncv=40, tol=1e-13, maxiter=200)[1][:, 0])
    # Sums of positive terms restore the relative precision of the tails, and γ is the flux out of the box.
    for _ in range(30):
        masses = step(masses)
        masses /= masses.sum()
    out = special.ndtr((lower - images) / sigma) + special.ndtr((images - upper) / sigma)
    flux = masses @ (out[:, 0] + (1 - out[:, 0]) * out[:, 1:].sum(1))
    return Reference(-np.log1p(-flux), 0.0, points, volumes, masses, step)


def reference(system, noise, breaks=(), width=5.0):
    """`breaks` are kinks and jumps across the first axis. A panel is `width` σ wide, less where f is steep."""
    lower, upper = map(np.asarray, system.domain)
    x = np.random.default_rng(0).uniform(lower, upper, (4000, system.dim))
    sigma = np.sqrt(np.min(jax.vmap(noise)(x)) if callable(noise) else noise) * np.ones(system.dim)
    images, slopes = np.asarray(jax.vmap(system)(x)), np.asarray(jax.vmap(system.jacobian)(x))
    slopes = slopes[((images > lower) & (images < upper)).all(1)] / sigma[:, None]
    steep = np.quantile((slopes**2).sum(1), 0.995 if system.dim == 1 else 0.8, axis=0)
    widths = np.minimum(
        width / np.sqrt(steep + sigma**-2) / (3 if system.dim == 1 else 1), (upper - lower) / 6
    )
    breaks = [breaks, ()][: system.dim]
    coarse, fine = (_on_grid(system, noise, breaks, widths * factor) for factor in (1.9, 1.35))
    return fine._replace(error=abs(fine.escape_rate - coarse.escape_rate))
