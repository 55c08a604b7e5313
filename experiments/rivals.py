"""What a user would write or install instead of jaxpart."""

import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, eigs

EDGE, BINS = 2.5, 200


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
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()

    def one(seed):
        return _langevin(np.random.Generator(np.random.SFC64(seed)), steps // cores, a, 0.3, noise**0.5)[0]

    with ThreadPoolExecutor(cores) as pool:
        return -np.log1p(-sum(pool.map(one, range(cores))) / steps)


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
