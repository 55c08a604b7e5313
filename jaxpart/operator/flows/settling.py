"""The wells of a flow and its leading eigenvector, by steps of the resolvent on the host.

The wait is long beside the motion within a well, so a few steps settle each. `hopping` gives their shares.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ..._numerics.threads import heed
from ..hopping import LEAST, Rates, regrouped, shares_of
from .resolvent import Resolvent

MOST_WELLS = 64
QUICK, BRIEF = 12, 0.1
"""The steps in which a well should settle; and the γτ above which no longer wait would make that quicker."""

_MOST_STEPS, _RESTARTS = 80, 15
# A cell can be in a well if it holds this share of what is left of an even density after three waits.
_LINGERS = 1e-7
# A well keeps at least this share of what the first keeps.
_SURVIVES = 0.1
# Under a fast escape, wells are apart if less than this share of the survivors hops.
_APART = 1e-6


def find_wells(resolvent: Resolvent) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """The well of each cell, or −1; and the share of a start from everywhere that lingers in it.

    A well is where the trajectories come from that are in one cell two waits later, if they have not escaped.
    """
    volumes, weights = resolvent.generator.volumes, resolvent.generator.element.weights
    masses = volumes.reshape(1, -1)
    for _ in range(3):
        masses = resolvent.step(masses)
    lingering = np.abs(masses.reshape(volumes.shape).sum(1))
    lingering, labels = lingering / lingering.sum(), np.full(len(volumes), -1)

    def later(cells: np.ndarray) -> np.ndarray:
        values = resolvent.step_back(resolvent.step_back(np.repeat(1.0 * cells, len(weights))[None]))
        return values.reshape(volumes.shape) @ weights

    survival, free, least = np.abs(later(labels < 0)) + LEAST, lingering > _LINGERS, 0.0
    while free.any() and labels.max() < MOST_WELLS:
        heed()
        chances = (
            np.abs(later(np.arange(len(labels)) == (heaviest := np.argmax(lingering * free)))) / survival
        )
        labels[(chances >= chances[heaviest] / 2) & (labels < 0)] = labels.max() + 1
        # What soon escapes, or goes to a known well, is no further well.
        least = least or _SURVIVES * survival[heaviest]
        free &= (labels < 0) & (survival > least)
        if free.any():
            free &= later(labels >= 0) < survival / 2
    if labels.max() > 0 and least < _SURVIVES / (1 + BRIEF) ** 2:
        # Those who survive a fast escape have not waited long, so parts of one well have passed for several.
        wells = 1.0 * (labels == np.arange(labels.max() + 1)[:, None])
        reached = (
            np.abs(
                resolvent.step(np.kron(wells * lingering, weights)).reshape(len(wells), *volumes.shape).sum(2)
            )
            @ wells.T
        )
        joined = connected_components(reached > _APART * reached.diagonal()[:, None], directed=False)[1]
        labels = np.where(labels < 0, -1, joined[labels])
    return labels, lingering


def leading(step: Callable[[np.ndarray], np.ndarray], start: np.ndarray, tol: float) -> np.ndarray:
    """By ARPACK, whose vectors are sums of steps and so keep their tails. If it fails, the `start` is returned."""
    matrix = LinearOperator((len(start),) * 2, lambda x: step(x.reshape(1, -1))[0], dtype=float)
    with contextlib.suppress(ArpackError):
        start = eigs(matrix, 1, v0=start, ncv=min(24, len(start)), tol=tol, maxiter=_RESTARTS)[1][:, 0]
    return (start / start.sum()).real


class Settled(NamedTuple):
    parts: Float[np.ndarray, "wells all"]
    shares: Float[np.ndarray, " wells"]
    fluxes: Float[np.ndarray, "wells+1 wells"]
    """In one wait, from each part into each other well, and last out of the domain. Errors may make them negative."""
    lost: Float[np.ndarray, " wells"]
    """The same into cells that were left out."""
    kept: float
    drift: float
    """The relative change that further steps would still make."""
    steps: int

    @property
    def masses(self) -> np.ndarray:
        return self.shares @ self.parts

    @property
    def loss(self) -> float:
        """γτ."""
        return self.fluxes[-1] @ self.shares / self.kept

    @property
    def rates(self) -> Rates:
        return Rates(np.abs(self.fluxes[:-1]), np.abs(self.fluxes[-1]))


def settle(
    resolvent: Resolvent, labels: np.ndarray, lingering: np.ndarray, tol: float, faint: float
) -> Settled:
    """Until the parts are steady to `tol`, and so is any flux above `faint`."""
    weights, (leaves, lost) = resolvent.generator.element.weights, resolvent.leaks
    wells = labels == np.arange(labels.max() + 1)[:, None]
    cores = np.repeat(1.0 * wells, len(weights), 1)
    # From one cell, so that the tails are built up and never have to be drained.
    parts = np.kron(np.arange(len(labels)) == np.argmax(wells * lingering, 1)[:, None], weights)
    state, change = None, np.inf
    for steps in range(1, max(_MOST_STEPS // len(cores), QUICK + 4) + 1):
        heed()
        images = resolvent.step(parts)
        fluxes = np.vstack([cores @ images.T * (1 - np.eye(len(cores))), parts @ leaves])
        shares = shares_of(rates := Rates(np.abs(fluxes[:-1]), np.abs(fluxes[-1])))
        moved = regrouped(images, cores, rates, shares)
        ways = np.abs(fluxes - state.fluxes).sum(0) / (np.abs(fluxes).sum(0) + faint) if state else np.ones(1)
        before, change = change, max(np.abs(moved - parts).sum(1).max(), ways.max())
        drift = change / max(1 - change / (before + LEAST), 1e-2)
        state, parts = (
            Settled(parts, shares, fluxes, parts @ lost, shares @ images.sum(1), drift, steps),
            moved,
        )
        if not drift > tol or (change < 1e3 * tol and change > before):
            break
        if steps == QUICK and state.loss > BRIEF:
            allowed = 1 - cores.sum(0) + cores
            own = [lambda x, cells=cells: cells * resolvent.step(x) for cells in allowed]
            parts = np.stack([leading(step, part, tol / 100) for step, part in zip(own, parts, strict=True)])
    assert state is not None
    return state
