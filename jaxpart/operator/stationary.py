"""The one record of a stationary state, whichever way L was applied."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..gaussians.mixture import Mixture
from .flows.grid import FlowPlan
from .grid.grid import GridPlan
from .particles.swarm import ParticlePlan, Swarm
from .patchwork import Patchwork
from .pieces.shapes import Numerics
from .status import Status


class Stationary(NamedTuple):
    escape_rate: Any
    error: Any
    status: Any
    residual: Any
    """The distance d by which ρ may be off."""
    plan: GridPlan | FlowPlan | Numerics | ParticlePlan
    """What `refit` and derivatives need, in order to apply L at other parameters without searching."""
    density: Patchwork | Swarm | None = None
    """ρ as the nodes or the particles have it. It gives the weighted points from which averages come."""
    mixture: Mixture | None = None
    """ρ as fitted Gaussians, of mass 1 in the domain. With none, the density's own stand in."""
    history: Sequence[float] = ()
    """The residual after each round of that fit."""
    tiling: Any = None
    """On nodes, the points of that fit."""

    @property
    def converged(self) -> Any:
        return self.status == int(Status.CONVERGED)


def failed(dim: int) -> Stationary:
    """Everything that is computed from it is NaN."""
    mixture = Mixture(np.full(1, np.nan), np.zeros((1, dim)), np.eye(dim)[None])
    return Stationary(np.nan, np.inf, Status.FAILED, np.nan, Numerics(False, 0, 1, 2, False), mixture=mixture)
