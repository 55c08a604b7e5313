"""The refined method on nodes: Gaussians fitted to the fixed point of L, if that can be done within a budget."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.budget import Budget
from ...gaussians.mixture import Mixture, from_units, in_units
from ...operator.stationary import Stationary
from ...operator.status import Status
from ...systems.problem import Problem
from ...systems.region import Region
from ..settings import Settings, loosest_residual
from .descent import Regression, aim_for, allowance, worth_trying
from .field import fields_of
from .growth import joined
from .target import choose_tiles

NEAR_AIM = 20
"""A fit that was cut short within this factor of its aim is good enough."""

# A Gaussian lies across a seam if it is within this many σ of it.
_ACROSS = 1.5


class Tiling(eqx.Module):
    """What `refit` needs of a fit, for each well."""

    tiles: tuple[Float[Array, "tiles 2 d"], ...]
    sizes: tuple[int, ...] = eqx.field(static=True)
    """The numbers of Gaussians."""
    met: int = eqx.field(static=True)
    """How many of them one tile meets."""


def _across_seams(start: Mixture, region: Region) -> Mixture:
    """The Gaussians end at a seam as at a face, so one that lies across it is needed on both sides."""
    reach = _ACROSS * np.linalg.norm(start.factors, axis=2)
    boxes = region.copies(np.stack([start.centers - reach, start.centers + reach], 1))
    copy, index = np.nonzero((boxes[:, :, 1] > 0).all(-1))
    return Mixture(start.weights[index], boxes[copy, index].mean(1), start.factors[index])


def _shortfall(fit: Regression, ending: Status) -> Status:
    """Why the fit is too poor to stand for ρ, or `CONVERGED`."""
    tol = fit.settings.tol
    near = NEAR_AIM * aim_for(tol, fit.size, fit.roughness) if ending == Status.STEP_LIMIT else np.inf
    return Status.CONVERGED if fit.distance <= min(near, loosest_residual(tol)) else ending or Status.STALLED


def with_gaussians(
    state: Stationary,
    problem: Problem,
    start: Mixture | None,
    settings: Settings,
    budget: Budget,
    report: Callable[[float], None],
) -> Stationary:
    """The state with a compact fit of its density. Where that fails it stays as it is, and its own Gaussians serve.

    Those are many, so a fit that the user has capped is kept, and says that it fell short. Each well is fitted by
    itself, so that one with a tiny share is as exact as the others.
    """
    fields, shares = fields_of(state)
    domain, region = jax.device_get((problem.system.domain, problem.region))
    start, wells, work = start and in_units(start, domain), len(fields), allowance(budget)
    start = _across_seams(start, region) if start and region.wraps else start
    shared, fits, status = settings._replace(max_size=max(settings.max_size // wells, 1)), [], state.status
    for field in fields:
        tiles = choose_tiles(field, len(start.weights) // wells if start else 0)
        if budget.late or not state.converged or tiles is None or not worth_trying(tiles, work, budget):
            return state
        fits.append(fit := Regression(field, tiles, region, shared, work, budget, report))
        shortfall, work = _shortfall(fit, fit.run(start)), fit.work
        if shortfall and (not settings.capped or fit.exhausted):
            return state
        status = status or shortfall
    bases = [
        fit.basis._replace(weights=share * fit.basis.weights) for fit, share in zip(fits, shares, strict=True)
    ]
    worst = max(fits, key=lambda fit: fit.distance)
    return state._replace(
        status=status,
        residual=worst.distance,
        mixture=from_units(joined(*bases), domain),
        history=worst.history,
        tiling=Tiling(
            tuple(fit.tiles for fit in fits), tuple(fit.size for fit in fits), max(fit.met for fit in fits)
        ),
    )
