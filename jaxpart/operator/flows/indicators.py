"""Which of a flow's cells are to blame for the difference between the two orders. It runs on the host.

The error of a flux is about the roughness of ρ times that of the chance of contributing to it.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..hopping import LEAST
from .eigenpair import BRIEF, LOOSER, QUICK, Comparison
from .element import Element
from .generator import Coefficients, Generator
from .grid import FlowGrid
from .mesh import LOST
from .resolvent import Resolvent, make_resolvent
from .standards import STANDARDS, Standards
from .wells import stepped

# The relative error that is sought in the tails.
_TAIL_ERROR = 1e-2
# Two orders may agree by chance. So an error is at least this share of what the cells' own roughness suggests.
_SUGGESTED = 1e-3
# A cell is kept if it holds this share of the error that is allowed.
_KEPT = 1e-2


class Blame(NamedTuple):
    errors: Float[np.ndarray, "n d"]
    """What each cell contributes along each axis, as a share of all that is allowed."""
    excess: float
    """The largest error, over what is allowed."""
    importance: Float[np.ndarray, " n"]
    """Cells below 1 may be left out."""
    tails: Float[np.ndarray, "n d"]
    """The relative error of ρ in each cell, over what is sought."""


def roughness(cell: Element, values: np.ndarray) -> Float[np.ndarray, "k n d"]:
    return np.stack([np.abs(values @ tail.T).mean(-1) for tail in cell.tails], -1)


def _allowed(seen: Comparison, floor: float, aim: float) -> float:
    """The error that γτ may have. While it may yet be below the `floor`, no more is asked than to show that."""
    loss = abs(float(seen.fine.loss))
    return max(aim * loss, floor) if loss < floor + 3 * seen.error else aim * loss


def _weights(
    seen: Comparison, standards: Standards, pace: float, aim: float, closed: bool
) -> Float[np.ndarray, "wells+1 wells"]:
    """One over the error that each flux may have."""
    shares, rates = seen.fine.shares, seen.fine.rates
    # A hop matters in proportion to the widest way from the one well to the other.
    widest = rates.fluxes * shares
    for via in range(len(widest)):
        widest = np.maximum(widest, np.minimum(widest[:, via, None], widest[via]))
    least = aim * standards.least_hop * pace
    hops = shares / (aim * (widest + standards.least_share * rates.losses[:, None]) + least * shares + LEAST)
    escapes = shares / _allowed(seen, standards.least_escape * pace, aim)
    if len(hops) > 1:
        escapes = np.maximum(escapes, 1 / (aim * rates.losses + least))
    return np.vstack([hops * (1 - np.eye(len(hops))), escapes * (not closed)])


def _hidden_jumps(generator: Generator, dim: int) -> Float[np.ndarray, "n d"]:
    """The relative error of ρ from a jump of v between a face and the nodes, which leaves the cell itself smooth."""
    cell, axes = generator.element, np.arange(dim)
    misfits = np.abs(generator.fields[:, :dim] @ cell.jumps.T)
    misfits = misfits.reshape(len(misfits), dim, dim, -1)[:, axes, axes].mean(2)
    speeds = (generator.damping / cell.face_weights).reshape(len(misfits), dim, -1).max(2)
    return np.minimum(misfits / (speeds + LEAST), 1) * cell.points[0, 0]


def _origins(grid: FlowGrid, resolvent: Resolvent, wait: Any) -> Float[np.ndarray, "n nodes"]:
    """The leading left eigenvector, up to a factor. The `wait` is that of an `Iterate`."""
    shifted = make_resolvent(resolvent.generator, grid._elimination, wait, differentiable=False)
    values = np.ones((int(grid._count), 1))
    for _ in range(QUICK):
        values = stepped(shifted, values, back=True)
        values = values / np.abs(values).max()
    return values


def blame(
    grid: FlowGrid, seen: Comparison, resolvent: Resolvent, sampled: Coefficients, aim: float, closed: bool
) -> Blame:
    """`resolvent` is of the higher order, and `sampled` is at its nodes, with no padding."""
    assert grid._wells is not None and resolvent.leaving is not None
    mesh = grid._mesh.trimmed()
    standards = STANDARDS[mesh.dim]
    generator = Generator(*(field[: mesh.count] for field in jax.device_get(resolvent.generator)))
    cell, volumes = generator.element, generator.volumes
    fine, pace = seen.fine, float(grid._pace)
    wells = len(fine.shares)
    weights = _weights(seen, standards, pace, aim, closed)
    discounts = seen.discounts[: mesh.count]

    parts = fine.parts[:, : volumes.size].reshape(wells, *volumes.shape)
    masses = np.tensordot(fine.shares, parts, 1)
    sizes = np.abs(parts).sum(2)
    rough = roughness(cell, parts / cell.weights) + sizes[..., None] * _hidden_jumps(generator, mesh.dim)
    chances = np.zeros((wells + 1, *volumes.shape))
    chances[-1] = np.asarray(resolvent.leaving)[0, : volumes.size].reshape(volumes.shape)
    for well in range(wells if wells > 1 else 0):
        chances[well] = stepped(resolvent, grid._wells.labels[: mesh.count, None] == well, back=True)

    # A small cell is judged by its density, or refining beside the grid's rim would wear that away.
    volume = volumes.sum(1)
    sizes = sizes * np.maximum(np.exp(sizes @ np.log(volume) / sizes.sum(1))[:, None] / volume, 1)
    importance = np.maximum(max(1 / aim, 1 / standards.tails), pace * weights.max(0)) @ sizes
    if fine.loss > BRIEF:
        # γ then depends on where the survivors come from, where ρ may be very small.
        origins = _origins(grid, resolvent, fine.wait)
        chances[-1] = origins / (origins * masses).sum()
        importance += (fine.shares @ sizes) * np.abs(chances[-1]).max(1) / aim

    order, widths = standards.orders[0], mesh.widths
    speeds = (np.abs(sampled.drifts).max(1) + order * sampled.variances.max(1) / widths) * order / widths
    pulls = np.tensordot(weights, roughness(cell, chances), (0, 0))
    of_hops = (weights[:-1] * np.abs(fine.fluxes - seen.check.fluxes)[:-1]).sum()
    of_rate = abs(fine.loss - seen.check.loss) / _allowed(seen, standards.least_escape * pace, aim)
    of_fluxes = max(of_hops, 0.0 if closed else of_rate, seen.shares / aim)
    of_density = max(seen.distance / (LOOSER if mesh.dim > 2 else 1), seen.moments) / aim

    def scaled(errors: np.ndarray, measured: float) -> np.ndarray:
        return errors * max(measured / (errors.sum() + LEAST), _SUGGESTED)

    errors = scaled((rough * pulls).sum(0) * speeds * grid._wait, of_fluxes)
    excess = max(errors.sum(), of_density)
    errors += scaled(rough.sum(0) * discounts[:, None] / aim, of_density)

    values = masses / volumes
    heights = np.abs(values).max(1) + standards.tails * np.abs(masses * values).sum()
    counts = discounts * (mesh.links != LOST).all(1)
    tails = roughness(cell, values) * (counts / heights / _TAIL_ERROR)[:, None]
    return Blame(errors, excess, importance / _KEPT, tails)
