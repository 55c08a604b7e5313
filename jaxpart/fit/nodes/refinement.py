"""The refined method on nodes: find the fixed point of L, then fit the Gaussians to it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ...gaussians.mixture import Mixture
from ...operator.nodes.chain import Field
from ...operator.nodes.eigenpair import bounding_box
from ...operator.nodes.stationary import Doubt, Stationary
from ...systems.problem import Problem
from ...systems.region import Region
from ..outcome import Outcome
from ..settings import Settings, loosest_residual
from ..status import Status
from .descent import Regression, aim_for, padded_tiles
from .growth import joined
from .moments import Moments, moments_of
from .plan import make_node_plan
from .target import choose_tiles

MOST_ENTRIES = 1e9
"""Nodes times the lattice points that each reaches. One step of L then takes about a second on a CPU."""

# A fit that reached its cap of steps within this factor of its aim is good enough.
NEAR_AIM = 20
# A Gaussian lies across a seam if it is within this many σ of it.
_ACROSS = 1.5
_STATUS = {
    Doubt.NONE: Status.CONVERGED,
    Doubt.LIMIT: Status.QUADRATURE,
    Doubt.UNSETTLED: Status.SLOW_MIXING,
    Doubt.UNDETERMINED: Status.SLOW_MIXING,
}
_rehearsed: set[tuple[Any, ...]] = set()


def in_units(mixture: Mixture, domain: Any) -> Mixture:
    widths = domain[1] - domain[0]
    return Mixture(mixture.weights, (mixture.centers - domain[0]) / widths, mixture.factors / widths[:, None])


def from_units(mixture: Mixture, domain: Any) -> Mixture:
    widths = domain[1] - domain[0]
    return Mixture(mixture.weights, domain[0] + mixture.centers * widths, mixture.factors * widths[:, None])


def _status(ending: Status, distance: float, aim: float, tol: float) -> Status:
    good = distance <= (
        min(NEAR_AIM * aim, loosest_residual(tol)) if ending == Status.STEP_LIMIT else loosest_residual(tol)
    )
    return Status.CONVERGED if good else ending or Status.STALLED


def _across_seams(start: Mixture, region: Region) -> Mixture:
    """The Gaussians end at a seam as at a face, so one that lies across it is needed on both sides."""
    reach = _ACROSS * np.linalg.norm(start.factors, axis=2)
    boxes = region.copies(np.stack([start.centers - reach, start.centers + reach], 1))
    copy, index = np.nonzero((boxes[:, :, 1] > 0).all(-1))
    return Mixture(start.weights[index], boxes[copy, index].mean(1), start.factors[index])


def first_gaussians(start: Mixture | None, problem: Problem) -> Mixture | None:
    start = None if start is None else in_units(start, jax.device_get(problem.system.domain))
    return _across_seams(start, jax.device_get(problem.region)) if start and problem.region.wraps else start


def regress(
    field: Field,
    tiles: np.ndarray,
    moments: Moments,
    region: Region,
    start: Mixture | None,
    settings: Settings,
    report: Callable[[float], None],
) -> tuple[Regression, Status]:
    """Gaussians for a density of mass 1, in unit coordinates."""
    fit = Regression(field, tiles, region, settings, report)
    fit.warm_up(start)
    ending = fit.descend()
    fit.finish(moments)
    return fit, _status(ending, fit.distance, aim_for(settings.tol, fit.size, fit.blurred), settings.tol)


def rehearse(found: Stationary, settings: Settings, check: Callable[..., None]) -> None:
    """Compiles the regression for the shapes that it is likely to have, unless that has been done."""
    _, _, mesh, pair = found.fine
    field, region = pair.fields.part(0), mesh.nodes.region
    tiles = choose_tiles(field, bounding_box(mesh.panels), 0)
    if (shapes := (region.periodic, len(region.holes), padded_tiles(len(tiles)))) not in _rehearsed:
        _rehearsed.add(shapes)
        Regression(field, tiles, region, settings, check).rehearse(
            moments_of(mesh.nodes.points, pair.parts[0])
        )


def fit_to_nodes(
    problem: Problem,
    found: Stationary,
    start: Mixture | None,
    settings: Settings,
    report: Callable[[float], None],
) -> Outcome:
    """Each well is fitted by itself, so that one with a tiny share is as exact as the others."""
    (_, _, mesh, pair), start = found.fine, first_gaussians(start, problem)
    shared = settings._replace(max_size=max(settings.max_size // len(pair.shares), 1))
    fits, statuses, size = [], [], 0 if start is None else len(start.weights)
    for well, masses in enumerate(pair.parts):
        field, moments = pair.fields.part(well), moments_of(mesh.nodes.points, masses)
        tiles = choose_tiles(field, bounding_box(mesh.panels), size // len(pair.shares))
        fit, status = regress(field, tiles, moments, mesh.nodes.region, start, shared, report)
        fits.append(fit)
        statuses.append(_STATUS[found.doubt] or status)
    bases = [
        fit.basis._replace(weights=share * fit.basis.weights)
        for fit, share in zip(fits, pair.shares, strict=True)
    ]
    worst = max(fits, key=lambda fit: fit.distance)
    plan = make_node_plan(
        found, [fit.tiles for fit in fits], [fit.size for fit in fits], max(fit.met for fit in fits)
    )
    mixture = from_units(joined(*bases), jax.device_get(problem.system.domain))
    return Outcome(
        mixture, found.escape_rate, found.error, worst.distance, max(statuses), worst.history, plan
    )
