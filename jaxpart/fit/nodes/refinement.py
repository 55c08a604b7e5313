"""The refined method on nodes: find the fixed point of L, then fit the Gaussians to it."""

from collections.abc import Callable
from typing import Any

import jax

from ...gaussians.mixture import Mixture
from ...operator.nodes.eigenpair import bounding_box
from ...operator.nodes.stationary import Doubt, Stationary
from ...systems.problem import Problem
from ..outcome import Outcome
from ..settings import Settings, loosest_residual
from ..status import Status
from .descent import Regression, aim_for
from .moments import moments_of
from .plan import make_node_plan
from .target import choose_tiles

MOST_ENTRIES = 1e9
"""Nodes times the lattice points that each reaches. One step of L then takes about a second on a CPU."""

# A fit that reached its cap of steps within this factor of its aim is good enough.
NEAR_AIM = 20
_STATUS = {
    Doubt.NONE: Status.CONVERGED,
    Doubt.LIMIT: Status.QUADRATURE,
    Doubt.UNSETTLED: Status.SLOW_MIXING,
    Doubt.UNDETERMINED: Status.SLOW_MIXING,
}


def in_units(mixture: Mixture, domain: Any) -> Mixture:
    widths = domain[1] - domain[0]
    return Mixture(mixture.weights, (mixture.centers - domain[0]) / widths, mixture.factors / widths[:, None])


def from_units(mixture: Mixture, domain: Any) -> Mixture:
    widths = domain[1] - domain[0]
    return Mixture(mixture.weights, domain[0] + mixture.centers * widths, mixture.factors * widths[:, None])


def _status(found: Stationary, ending: Status, distance: float, aim: float, tol: float) -> Status:
    if found.doubt is not Doubt.NONE:
        return _STATUS[found.doubt]
    good = distance <= (
        min(NEAR_AIM * aim, loosest_residual(tol)) if ending == Status.STEP_LIMIT else loosest_residual(tol)
    )
    return Status.CONVERGED if good else ending


def fit_to_nodes(
    problem: Problem,
    found: Stationary,
    start: Mixture | None,
    settings: Settings,
    report: Callable[[float], None],
) -> Outcome:
    fine, domain = found.fine, jax.device_get(problem.system.domain)
    tiles = choose_tiles(fine.pair.field, bounding_box(fine.mesh.panels))
    fit = Regression(fine.pair.field, tiles, settings, report)
    fit.warm_up(None if start is None else in_units(start, domain))
    ending = fit.descend()
    fit.finish(moments_of(fine.mesh.nodes.points, fine.pair.masses))
    status = _status(
        found,
        ending if ending != Status.CONVERGED else Status.STALLED,
        fit.distance,
        aim_for(settings.tol, fit.size, fit.blurred),
        settings.tol,
    )
    plan = make_node_plan(found, tiles, fit.met)
    return Outcome(
        from_units(fit.basis, domain), found.escape_rate, found.error, fit.distance, status, fit.history, plan
    )
