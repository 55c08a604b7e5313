"""What two orders on one grid say of the errors, and which cells make them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._numerics.budget import SECOND
from ..._numerics.grids import whole_cells
from ..hopping import LEAST, share_errors
from ..status import Evidence
from .element import Element, interpolation
from .generator import Generator, Sampled
from .grid import LOST, Grid
from .resolvent import Resolvent
from .settling import BRIEF, MOST_WELLS, Settled, leading


class Standards(NamedTuple):
    """All that differs between a line, the plane and space. Rates are in units of the flow's own pace."""

    orders: tuple[int, int]
    """The nodes along each side of a cell: for the result, and for the check."""
    intervals: int
    """Along each axis of the first grid."""
    aim: float
    least_aim: float
    spare: float
    """While it takes no more than this work, that share of `tol` is sought, down to that error."""
    most_parts: float
    """Into which an interval is divided at a time."""
    least_escape: float
    least_hop: float
    least_share: float
    """Smaller ones are only bounded."""
    tails: float
    """While it is cheap, ρ is resolved in proportion down to this share of its peak."""
    margin: float
    """The grid spreads round cells that hold this many times the least mass that is kept."""


STANDARDS = {
    1: Standards((8, 7), 32, 1e-3, 1e-8, 0.3 * SECOND, 4.0, 1e-100, 1e-250, 1e-100, 1e-30, 0.0),
    2: Standards((8, 7), 8, 0.1, 1e-6, 4 * SECOND, 2.5, 1e-16, 1e-40, 1e-20, 1e-7, 1.0),
    3: Standards((6, 5), 4, 1.0, 0.0, 0.0, 1.5, 1e-6, 1e-14, 1e-8, 1.0, 1e3),
}

# ρ may be off by this many times `tol` in the mean, as for a map.
_LOOSER = 10.0
# Features below this share of the density's width count in proportion to their size, or a pole would never be resolved.
_FEATURE = 1e-3
# Beside a corner the error falls only as a power of the order, and is some times the change between two.
_MARGIN = 4.0
# The least width of a density, and the relative error that rounding leaves.
_LEAST_WIDTH, _ROUNDING = 1e-7, 1e-10
# The relative error that is sought in the tails.
_TAIL_ERROR = 1e-2
# Two orders may agree by chance. So an error is at least this share of what the cells' own roughness suggests.
_SUGGESTED = 1e-3
# A cell is kept if it holds this share of the error that is allowed.
_KEPT = 1e-2


class Comparison:
    """`pace` is the flow's, in units of one over the wait."""

    def __init__(self, grid: Grid, fine: Settled, coarse: Settled, pace: float):
        self.grid, self.fine, self.coarse, self.pace = grid, fine, coarse, pace
        self.standards, wells = STANDARDS[grid.dim], len(fine.shares)
        order, lower = self.standards.orders
        rough = coarse.parts.reshape(wells, grid.count, -1) @ interpolation(lower, order, grid.dim).T
        gaps, masses = fine.parts.reshape(rough.shape) - rough, fine.masses
        change = masses - coarse.shares @ rough.reshape(wells, -1)
        points = whole_cells(grid.boxes, order).points.reshape(-1, grid.dim)
        points = points - masses @ points
        widths = np.maximum(np.abs(masses @ points**2) ** 0.5, _LEAST_WIDTH)
        self.moments = max(np.abs(change @ (points / widths) ** power).max() for power in (1, 2))
        self.discounts = np.minimum(grid.widths / (_FEATURE * widths), 1).min(1)
        self.distance = (
            (np.abs(gaps).sum(2) @ self.discounts).max()
            + fine.drift
            + np.abs(fine.lost).max() / fine.kept / pace
        )
        self.unseen = share_errors(fine.rates, self.standards.least_hop * pace)
        slack = self.standards.least_share + 1e6 * self.unseen
        self.shares = (np.abs(fine.shares - coarse.shares) / (fine.shares + slack)).max()
        lost = np.abs(fine.lost) @ fine.shares / fine.kept
        self.error = abs(fine.loss - coarse.loss) + lost + (fine.drift + _ROUNDING) * abs(fine.loss)

    @property
    def floor(self) -> float:
        return self.standards.least_escape * self.pace

    def allowed(self, aim: float) -> float:
        """The error that γτ may have. While it may yet be below the floor, no more is asked than to show that."""
        loss = abs(self.fine.loss)
        return max(aim * loss, self.floor * (loss < self.floor + 3 * self.error))

    def evidence(self, wait: float, tol: float, closed: bool) -> Evidence:
        loss, error = (0.0, 0.0) if closed else (self.fine.loss, _MARGIN * self.error)
        if nil := abs(loss) + error / _MARGIN <= 2 * self.floor and not error < tol * loss:
            loss, error = 0.0, 2 * self.floor * (not closed)
        resolved = max(self.distance / _LOOSER, self.moments, self.shares) <= tol
        mixes = self.unseen.max() <= tol and len(self.unseen) <= MOST_WELLS
        return Evidence(max(loss, 0.0) / wait, error / wait, resolved, nil, mixes)

    @property
    def residual(self) -> float:
        """As the distance d, which is a square."""
        return (
            self.distance + self.moments + np.abs(self.fine.shares - self.coarse.shares).sum() + _ROUNDING
        ) ** 2

    def weights(self, aim: float, closed: bool) -> Float[np.ndarray, "wells+1 wells"]:
        """One over the error that each flux may have."""
        fine, standards = self.fine, self.standards
        # A hop matters in proportion to the widest way from the one well to the other.
        widest = fine.rates.fluxes * fine.shares
        for via in range(len(widest)):
            widest = np.maximum(widest, np.minimum(widest[:, via, None], widest[via]))
        least = aim * standards.least_hop * self.pace
        hops = fine.shares / (
            aim * (widest + standards.least_share * fine.rates.losses[:, None]) + least * fine.shares + LEAST
        )
        escapes = fine.shares / self.allowed(aim)
        if len(hops) > 1:
            escapes = np.maximum(escapes, 1 / (aim * fine.rates.losses + least))
        return np.vstack([hops * (1 - np.eye(len(hops))), escapes * (not closed)])


class Blame(NamedTuple):
    errors: Float[np.ndarray, "n d"]
    """What each cell contributes along each axis, as a share of all that is allowed."""
    excess: float
    """The largest error, over what is allowed."""
    importance: Float[np.ndarray, " n"]
    """Cells below 1 may be left out."""


def roughness(cell: Element, values: np.ndarray) -> Float[np.ndarray, "k n d"]:
    return np.stack([np.abs(values @ tail.T).mean(-1) for tail in cell.tails], -1)


def _hidden_jumps(generator: Generator, dim: int) -> Float[np.ndarray, "n d"]:
    """The relative error of ρ from a jump of v between a face and the nodes, which leaves the cell itself smooth."""
    cell, axes = generator.element, np.arange(dim)
    misfits = np.abs(generator.fields[:, :dim] @ cell.jumps.T)
    misfits = misfits.reshape(len(misfits), dim, dim, -1)[:, axes, axes].mean(2)
    speeds = (generator.damping / cell.face_weights).reshape(len(misfits), dim, -1).max(2)
    return np.minimum(misfits / (speeds + LEAST), 1) * cell.points[0, 0]


def blame(
    seen: Comparison, resolvent: Resolvent, sampled: Sampled, labels: np.ndarray, aim: float, closed: bool
) -> Blame:
    """The error of a flux is about the roughness of ρ times that of the chance of contributing to it."""
    fine, cell, volumes, widths = (
        seen.fine,
        resolvent.generator.element,
        resolvent.generator.volumes,
        seen.grid.widths,
    )
    (wells, order), weights = (len(fine.shares), seen.standards.orders[0]), seen.weights(aim, closed)
    parts = fine.parts.reshape(wells, *volumes.shape)
    rough, sizes = roughness(cell, parts / cell.weights), np.abs(parts).sum(2)
    rough += sizes[..., None] * _hidden_jumps(resolvent.generator, seen.grid.dim)
    cores = np.repeat(1.0 * (labels == np.arange(wells)[:, None]), volumes.shape[1], 1)
    chances = np.vstack([resolvent.step_back(cores) if wells > 1 else 0 * cores, resolvent.leaks[0]])
    # A small cell is judged by its density, or refining beside the grid's rim would wear that away.
    volume = volumes.sum(1)
    sizes = sizes * np.maximum(np.exp(sizes @ np.log(volume) / sizes.sum(1))[:, None] / volume, 1)
    importance = np.maximum(max(1 / aim, 1 / seen.standards.tails), seen.pace * weights.max(0)) @ sizes
    if fine.loss > BRIEF:
        # γ then depends on where the survivors come from, where ρ may be very small.
        origins = leading(resolvent.step_back, np.ones(volumes.size), 1e-6)
        chances[-1] = origins / (origins @ fine.masses)
        importance += (fine.shares @ sizes) * np.abs(chances[-1]).reshape(volumes.shape).max(1) / aim
    speeds = (np.abs(sampled.drifts).max(1) + order * sampled.variances.max(1) / widths) * order / widths
    pulls = np.tensordot(weights, roughness(cell, chances.reshape(-1, *volumes.shape)), (0, 0))
    changes = weights[:-1] * np.abs(fine.fluxes - seen.coarse.fluxes)[:-1]
    of_rate = abs(fine.loss - seen.coarse.loss) / seen.allowed(aim)
    of_fluxes = max(changes.sum(), of_rate * (not closed), seen.shares / aim)
    of_density = max(seen.distance / (_LOOSER if seen.grid.dim > 2 else 1), seen.moments) / aim

    def scaled(errors: np.ndarray, measured: float) -> np.ndarray:
        return errors * max(measured / (errors.sum() + LEAST), _SUGGESTED)

    errors = scaled((rough * pulls).sum(0) * speeds * resolvent.wait, of_fluxes)
    excess = max(errors.sum(), of_density)
    errors += scaled(rough.sum(0) * seen.discounts[:, None] / aim, of_density)
    return Blame(errors, excess, importance / _KEPT)


def rough_tails(seen: Comparison, resolvent: Resolvent) -> Float[np.ndarray, "n d"]:
    """The relative error of ρ in each cell, over what is sought."""
    volumes = resolvent.generator.volumes
    values = seen.fine.masses.reshape(volumes.shape) / volumes
    sizes = np.abs(values).max(1) + seen.standards.tails * np.abs(seen.fine.masses) @ np.abs(values.ravel())
    counts = seen.discounts * (seen.grid.links != LOST).all(1)
    return roughness(resolvent.generator.element, values) * (counts / sizes / _TAIL_ERROR)[:, None]
