"""A plain Nyström code, as a reference for jaxpart. It shares no code with the package, and uses JAX only to call f.

The nodes are a tensor grid of Gauss-Legendre panels, and the kernel is the Gaussian itself, evaluated between
nodes and images. There is no lattice and no adaptivity. The caller says where the map has kinks. A circle is
three copies of the kernel, and the panels end on the holes. Singular
noise is taken only for a map of the form (g(x, y), x) with noise in x, on a square.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse.linalg import LinearOperator, eigs

ORDER = 10
# Farther than this many σ from its image a node gets less than 1e-31 of the peak.
REACH = 12
# Nodes with less than this share of the largest mass are passed over.
NIL = 1e-40
# Below this γ the eigensolver's rounding in the tails may show, and it is removed by at most so many steps.
RARE, MOST_STEPS = 1e-12, 1500
# On a line, up to this many nodes are then solved by elimination.
ELIMINATED = 2500
BLOCK = 2**14


def _values(function, points):
    """In blocks of one length, since JAX compiles each operation again for each shape."""
    blocks = np.resize(points, (-(-len(points) // BLOCK), BLOCK, points.shape[1]))
    return np.concatenate([jax.vmap(function)(block) for block in blocks])[: len(points)]


class Reference(NamedTuple):
    escape_rate: float
    error: float
    """The change of γ from a coarser grid, and what the steps or the cut-off leave unknown of it."""
    points: np.ndarray
    volumes: np.ndarray
    masses: np.ndarray
    step: object
    images: np.ndarray
    covariances: np.ndarray

    def density(self, y):
        """At one point, for regular noise."""
        gaps = (np.asarray(y) - self.images)[..., None]
        forms = (gaps * np.linalg.solve(self.covariances, gaps)).sum((1, 2))
        return (
            np.exp(self.escape_rate)
            * self.masses
            @ (np.exp(-forms / 2) / np.sqrt(np.linalg.det(2 * np.pi * self.covariances)))
        )

    def autocorrelation(self, observable, max_lag):
        values = _values(observable, self.points) - self.average(observable)
        masses, result = values * self.masses, []
        for _ in range(max_lag + 1):
            result.append(values @ masses)
            masses = self.step(masses) * np.exp(self.escape_rate)
        return np.array(result)

    def average(self, observable):
        return self.masses @ _values(observable, self.points)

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


def _sparse_operator(axes, images, covariances):
    """For any regular noise."""
    reach, precisions = (
        REACH * np.sqrt(np.einsum("nii->ni", covariances)) / len(axes) ** 0.75,
        np.linalg.inv(covariances),
    )
    first, last = (
        np.array([np.searchsorted(x, y) for x, y in zip(axes, (images + side * reach).T, strict=True)]).T
        for side in (-1, 1)
    )
    peaks, rows, values = 1 / np.sqrt(np.linalg.det(2 * np.pi * covariances)), [], []
    for image, precision, peak, low, high in zip(images, precisions, peaks, first, last, strict=True):
        index = np.ix_(*map(np.arange, low, high))
        gaps = [x[i] - y for x, i, y in zip(axes, index, image, strict=True)]
        form = sum(precision[i, j] * a * b for i, a in enumerate(gaps) for j, b in enumerate(gaps))
        rows.append(np.ravel_multi_index(index, [len(x) for x in axes]).ravel().astype(np.int32))
        values.append(peak * np.exp(-form / 2).ravel())
    starts = np.cumsum([0, *map(len, rows)])
    matrix = sparse.csc_array((np.concatenate(values), np.concatenate(rows), starts), (len(images),) * 2)
    return lambda masses: matrix @ masses


def _product_operator(axes, images, sigma):
    """For constant diagonal noise in the plane. Images near each other reach one block of nodes, by one product."""
    near = [
        (y > x[0] - REACH * s) & (y < x[-1] + REACH * s)
        for x, y, s in zip(axes, images.T, sigma, strict=True)
    ]
    sources = np.flatnonzero(np.all(near, 0))
    labels = np.floor(images[sources] / (6 * sigma)).astype(int) @ [100_003, 1]
    if not len(sources):
        return lambda masses: 0.0
    order = np.argsort(labels)
    groups, blocks = np.split(sources[order], np.flatnonzero(np.diff(labels[order])) + 1), {}

    def block(group):
        for x, y, s in zip(axes, images[group].T, sigma, strict=True):
            span = slice(*np.searchsorted(x, [y.min() - REACH * s, y.max() + REACH * s]))
            yield from (span, _normal(x[span], y[:, None], s))

    def apply(masses):
        values, least = np.zeros([len(x) for x in axes]), NIL * np.abs(masses).max()
        for k, group in enumerate(groups):
            if np.abs(part := masses[group]).max() > least:
                rows, across, columns, along = blocks[k] = blocks.get(k) or tuple(block(group))
                values[rows, columns] += (across.T * part) @ along
        return values.ravel()

    return apply


def _delay_operator(nodes, weights, images, sigma):
    """The new y is the old x, exactly, so both axes have the same nodes."""
    size = len(nodes)
    kernel = _normal(nodes, images.reshape(size, size, 1), sigma)
    return lambda masses: ((masses.reshape(size, 1, size) @ kernel)[:, 0].T / weights).ravel()


def _by_elimination(matrix, leaks):
    """Inverse iteration on I − matrix, factored with no subtraction, as Grassmann, Taksar and Heyman do."""
    leaks, pivots = leaks + 1e-200, np.zeros(len(leaks))
    for k in range(len(leaks)):
        pivots[k] = leaks[k] + matrix[k + 1 :, k].sum()
        leaks[k + 1 :] += leaks[k] * matrix[k, k + 1 :] / pivots[k]
        matrix[k + 1 :, k] /= pivots[k]
        matrix[k + 1 :, k + 1 :] += np.outer(matrix[k + 1 :, k], matrix[k, k + 1 :])
    factors, masses = -matrix, np.ones(len(leaks))
    np.fill_diagonal(factors, pivots)
    for _ in range(20_000):
        before = masses
        masses = linalg.solve_triangular(
            factors, linalg.solve_triangular(factors, masses, lower=True, unit_diagonal=True)
        )
        masses /= masses.sum()
        if np.allclose(masses, before, 1e-11, 1e-250):
            break
    return masses


def _covariances(noise, points):
    values = _values(noise, points) if callable(noise) else np.asarray(noise, float)[None]
    dim = points.shape[1]
    values = values if values.ndim == 3 else values.reshape(len(values), -1, 1) * np.eye(dim)
    return np.broadcast_to(values, (len(points), dim, dim))


def _on_grid(system, noise, breaks, widths, wells):
    lower, upper = map(np.asarray, system.domain)
    holes, periods = (
        np.asarray(getattr(system, "holes", np.zeros((0, 2, system.dim)))),
        (upper - lower) * getattr(system, "periodic", 0),
    )
    shifts = np.unique(
        [periods * turns for turns in itertools.product((-1, 0, 1), repeat=system.dim)], axis=0
    )
    breaks = [(*given, *edges) for given, edges in zip(breaks, holes.reshape(-1, system.dim).T, strict=True)]
    axes, weights = zip(*map(_axis, lower, upper, breaks, widths), strict=True)
    points, volumes = (
        np.stack(np.meshgrid(*v, indexing="ij"), -1).reshape(-1, len(axes)) for v in (axes, weights)
    )
    volumes, images = volumes.prod(1), np.nan_to_num(_values(system, points), nan=1e30)
    covariances = _covariances(noise, points)
    open_ = ~((points[:, None] > holes[:, 0]) & (points[:, None] < holes[:, 1])).all(2).any(1)
    sigma, product = (
        np.sqrt(np.einsum("nii->ni", covariances)),
        len(axes) == 2 and not callable(noise) and np.ndim(noise) < 2,
    )
    if not sigma.all():
        assert np.array_equal(*axes) and np.allclose(images[:, 1], points[:, 0])
        kernels = [_delay_operator(axes[0], weights[0], images[:, 0], sigma[0, 0])]
    else:
        kernels = [
            _product_operator(axes, images + shift, sigma[0])
            if product
            else _sparse_operator(axes, images + shift, covariances)
            for shift in shifts
        ]

    def step(masses):
        return open_ * volumes * sum(kernel(masses) for kernel in kernels)

    def settled(masses):
        for _ in range(30):
            masses = step(masses)
            masses /= masses.sum()
        return masses

    operator = LinearOperator((len(points),) * 2, step, dtype=float)
    values, vectors = eigs(operator, 1, which="LR", v0=settled(volumes), ncv=30, tol=1e-13, maxiter=200)
    # Sums of positive terms restore the relative precision of the tails, and γ is the flux out of the box.
    masses, rate = settled(np.abs(vectors[:, 0])), -np.log(values[0].real)
    # From an eigenvalue γ is known only absolutely.
    unknown = 1e-13
    if not covariances[:, 0, 1:].any():
        width = np.maximum(sigma, 1e-100)
        out = special.ndtr((lower - images) / width) + special.ndtr((images - upper) / width)
        out = out * (periods == 0)
        out = out[:, 0] + (1 - out[:, 0]) * out[:, 1:].sum(1)
        for hole, shift in itertools.product(holes, shifts):
            out += np.diff(special.ndtr((hole[:, None] - images - shift) / width), axis=0)[0].prod(1)
        rare, unknown = masses @ out < RARE and out.any(), 0.0
        if wells or (rare and system.dim == 1 and len(points) <= ELIMINATED):
            dense = sum(_normal(points, images.T + shift, sigma.T) for shift in shifts)
            masses = _by_elimination((open_ * volumes)[:, None] * dense, out)
        elif rare:
            for _ in range(MOST_STEPS // 30):
                before, masses = masses @ out, settled(masses)
                if (change := abs(masses @ out - before)) <= 1e-9 * before:
                    break
            # A flux that still changes may do so for long.
            unknown = 1000 * change + (NIL if product else np.exp(-(REACH**2) / system.dim**1.5 / 2))
        rate = -np.log1p(-masses @ out)
    return Reference(rate, unknown + 1e-9 * rate, points, volumes, masses, step, images, covariances)


def reference(system, noise, breaks=(), width=6.75, wells=False):
    """`breaks` are kinks and jumps across the first axis. A panel is `width` σ wide, less where f is steep.

    The holes must not overlap or cross a seam. On a line, `wells` asks for masses of full relative precision.
    """
    lower, upper = map(np.asarray, system.domain)
    x = np.random.default_rng(0).uniform(lower, upper, (4000, system.dim))
    covariances = _covariances(noise, x)
    singular = not np.linalg.det(covariances).all()
    sigma = np.sqrt(
        covariances[0, 0, 0] * np.ones(2)
        if singular
        else 1 / np.einsum("nii->ni", np.linalg.inv(covariances)).max(0)
    )
    images, slopes = _values(system, x), _values(system.jacobian, x)
    slopes = slopes[((images > lower) & (images < upper)).all(1)] / sigma[:, None]
    steep = np.quantile((slopes**2).sum(1), 0.995 if system.dim == 1 else 0.8, axis=0)
    widths = np.minimum(
        width / np.sqrt(steep + sigma**-2) / (3 if system.dim == 1 else 1), (upper - lower) / 5
    )
    breaks, widths = (
        ([breaks] * 2, np.full(2, widths[0] / 1.5)) if singular else ([breaks, ()][: system.dim], widths)
    )
    coarse, fine = (_on_grid(system, noise, breaks, widths * factor, wells) for factor in (1.4, 1))
    return fine._replace(error=fine.error + abs(fine.escape_rate - coarse.escape_rate))


def verdict(result, exact, error):
    """How a result's γ compares with an `exact` one that has this `error`. Tiny rates are compared in logarithms."""
    rate, bar = float(result.escape_rate), 3 * float(result.escape_rate_error)
    if rate and exact and error < exact / 10:
        covered, name = abs(np.log(rate / exact)) <= np.log1p(bar / rate) + 1.1 * error / exact, "compared"
    else:
        # One of the two gives only a bound.
        covered, name = abs(rate - exact) <= bar + error, "bounded" if rate or exact or bar else "compared"
    return "warned" if not result.converged else name if covered else "WRONG"


def tally(verdicts):
    texts = {
        "compared": "within three error bars in ln γ",
        "bounded": "consistent where one side has only a bound",
        "warned": "passed only by warning",
        "WRONG": "wrong with no warning",
    }
    return ", ".join(f"{verdicts.count(name)} {text}" for name, text in texts.items())
