"""Finding the wells of a flow, by steps of its resolvent. It runs on the host."""

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.csgraph import connected_components

from ..._numerics.threads import heed
from ..hopping import LEAST
from .eigenpair import BRIEF, MOST_WELLS
from .resolvent import Resolvent

# A cell can be in a well if it holds this share of what is left of an even density after three waits.
LINGERS = 1e-7
# A well keeps at least this share of what the first keeps.
_SURVIVES = 0.1
# Under a fast escape, wells are apart if less than this share of the survivors hops.
_APART = 1e-6


def stepped(resolvent: Resolvent, vector: Float[np.ndarray, "cells nodes"], back: bool) -> np.ndarray:
    """One step of a vector that has no padding."""
    heed()
    whole = np.zeros(resolvent.generator.volumes.shape)
    whole[: len(vector)] = vector
    result = (resolvent.step_back if back else resolvent.step)(whole.ravel())
    return np.asarray(result).reshape(whole.shape)[: len(vector)]


def find_wells(resolvent: Resolvent, count: int) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """The well of each of the `count` cells, or −1; and the share of a start from everywhere that lingers in it.

    A well is where the trajectories come from that are in one cell two waits later, if they have not escaped.
    """
    weights = resolvent.generator.element.weights
    masses = np.asarray(resolvent.generator.volumes)[:count]
    for _ in range(3):
        masses = stepped(resolvent, masses, back=False)
    lingering = np.abs(masses.sum(1))
    lingering /= lingering.sum()

    def later(cells: np.ndarray) -> np.ndarray:
        """The chance to be in these cells two waits later."""
        return stepped(resolvent, stepped(resolvent, cells[:, None], back=True), back=True) @ weights

    labels = np.full(count, -1)
    survival = np.abs(later(labels < 0)) + LEAST
    free = lingering > LINGERS
    least = 0.0
    while free.any() and labels.max() < MOST_WELLS:
        heaviest = np.argmax(lingering * free)
        chances = np.abs(later(np.arange(count) == heaviest)) / survival
        labels[(chances >= chances[heaviest] / 2) & (labels < 0)] = labels.max() + 1
        # What soon escapes, or goes to a known well, is no further well.
        least = least or _SURVIVES * survival[heaviest]
        free &= (labels < 0) & (survival > least)
        if free.any():
            free &= later(labels >= 0) < survival / 2
    if labels.max() < 0:
        # The steps were not finite, as ρ will show.
        return np.zeros(count, int), np.full(count, 1 / count)
    if labels.max() > 0 and least < _SURVIVES / (1 + BRIEF) ** 2:
        # Those who survive a fast escape have not waited long, so parts of one well have passed for several.
        wells = 1.0 * (labels == np.arange(labels.max() + 1)[:, None])
        images = [stepped(resolvent, np.outer(well * lingering, weights), back=False) for well in wells]
        reached = np.abs(np.sum(images, 2)) @ wells.T
        joined = connected_components(reached > _APART * reached.diagonal()[:, None], directed=False)[1]
        labels = np.where(labels < 0, -1, joined[labels])
    return labels, lingering
