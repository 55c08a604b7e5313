"""What a user would write or install instead of jaxpart."""

import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, eigs

EDGE, BINS = 2.5, 200
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


@numba.njit(nogil=True, fastmath=True)
def _langevin(rng, steps, a, b, sigma):
    walkers, escapes = 1024, 0
    x, y, counts = np.zeros(walkers), np.zeros(walkers), np.zeros((BINS, BINS), np.int64)
    for _ in range(steps // walkers):
        for i in range(walkers):
            u = 1 - a * abs(x[i]) + b * y[i] + sigma * rng.standard_normal()
            v = x[i] + sigma * rng.standard_normal()
            if abs(u) >= EDGE or abs(v) >= EDGE:
                escapes += 1
                other = int(rng.random() * walkers)
                u, v = x[other], y[other]
            x[i], y[i] = u, v
            counts[int((u + EDGE) * (BINS / 2 / EDGE)), int((v + EDGE) * (BINS / 2 / EDGE))] += 1
    return escapes, counts


def langevin(steps: int, a: float = 1.85, noise: float = 0.01) -> float:
    """γ of the Lozi map from a Numba loop with a histogram, one thread for each core."""

    def one(seed):
        return _langevin(np.random.Generator(np.random.SFC64(seed)), steps // CORES, a, 0.3, noise**0.5)[0]

    with ThreadPoolExecutor(CORES) as pool:
        return -np.log1p(-sum(pool.map(one, range(CORES))) / steps)


@numba.njit(fastmath=True, inline="always")
def _henon(x, y, weights):
    y[0], y[1], y[2] = 1.76 - x[1] ** 2 - 0.1 * x[2], x[0], x[1]


@numba.njit(fastmath=True, inline="always")
def _logistic(x, y, weights):
    a, b, c = 3.85 * x[0] * (1 - x[0]), 3.85 * x[1] * (1 - x[1]), 3.85 * x[2] * (1 - x[2])
    y[0], y[1], y[2] = 0.85 * a + 0.075 * (b + c), 0.85 * b + 0.075 * (a + c), 0.85 * c + 0.075 * (a + b)


@numba.njit(fastmath=True, inline="always")
def _ring(x, y, weights):
    for j in range(16):
        y[j] = 1 - 1.7 * (0.7 * x[j] ** 2 + 0.15 * (x[(j + 15) % 16] ** 2 + x[(j + 1) % 16] ** 2))


@numba.njit(fastmath=True, inline="always")
def _network(x, y, weights):
    for j in range(6):
        total = 0.0
        for k in range(6):
            total += weights[j, k] * x[k]
        y[j] = 1 - 2 / (1 + np.exp(2 * total))


STEPS = {
    "hyperchaotic henon": _henon,
    "three logistic": _logistic,
    "ring of 16": _ring,
    "network of 6": _network,
}


def counter(name: str, system, noise: float):
    """A function from a number of steps to the escapes in them, by a bare Numba loop on every core."""
    step, dim, (lower, upper) = STEPS[name], system.dim, (float(corner[0]) for corner in system.domain)
    weights, sigma, walkers = system.params.get("weights", np.zeros((1, 1))), noise**0.5, 256

    @numba.njit(nogil=True, fastmath=True)
    def count(rng, steps):
        x, y, escapes = (lower + upper) / 2 + 0.1 * rng.random((walkers, dim)), np.zeros(dim), 0
        for turn in range(-100, steps // walkers):
            for i in range(walkers):
                step(x[i], y, weights)
                lost = False
                for j in range(dim):
                    y[j] += sigma * rng.standard_normal()
                    lost |= (y[j] < lower) | (y[j] > upper)
                other = int(rng.random() * walkers) if lost else i
                escapes += lost & (turn >= 0)
                for j in range(dim):
                    x[i, j] = x[other, j] if lost else y[j]
        return escapes

    def escapes(steps):
        generators = [np.random.Generator(np.random.SFC64(seed)) for seed in range(CORES)]
        with ThreadPoolExecutor(CORES) as pool:
            return sum(pool.map(count, generators, [steps // CORES] * CORES))

    return escapes


def ulam(noise: float, cells_per_sigma: float, a: float = 1.85) -> float:
    """γ of the Lozi map by Ulam's method: a sparse matrix between cells, then the noise as a filter."""
    size = 2 * int(np.ceil(EDGE * cells_per_sigma / noise**0.5))
    width = 2 * EDGE / size
    # The map may throw mass just outside the box, from where the noise brings it back.
    margin = int(5 * cells_per_sigma) + 1
    outer = size + 2 * margin
    cells = np.arange(size * size)
    rows, columns = [], []
    # A Fibonacci lattice of test points in each cell.
    for u, v in (np.arange(8)[:, None] * [1, 5] + 0.5) / 8 % 1:
        x, y = (cells // size + u) * width - EDGE, (cells % size + v) * width - EDGE
        i = np.floor((1 - a * np.abs(x) + 0.3 * y + EDGE) / width).astype(int) + margin
        kept = (i >= 0) & (i < outer)
        rows.append((i * outer + cells // size + margin)[kept])
        columns.append(cells[kept])
    rows, columns = np.concatenate(rows), np.concatenate(columns)
    move = sparse.csr_array((np.full(len(rows), 1 / 8), (rows, columns)), (outer * outer, size * size))

    def step(masses):
        blurred = ndimage.gaussian_filter(
            (move @ masses).reshape(outer, outer), noise**0.5 / width, mode="constant"
        )
        return blurred[margin:-margin, margin:-margin].ravel()

    operator = LinearOperator((size * size,) * 2, step, dtype=float)
    return -np.log(eigs(operator, 1, v0=np.ones(size * size), tol=1e-8, ncv=12)[0][0].real)
