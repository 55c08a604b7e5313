"""What a fit hands to `Solution`, whichever way it applied L."""

from typing import NamedTuple

from jaxtyping import Array

from ..gaussians.mixture import Mixture
from .nodes.plan import NodePlan
from .settings import Numerics
from .status import Status


class Outcome(NamedTuple):
    mixture: Mixture
    escape_rate: float
    error: float
    residual: float
    status: Status
    history: list[float]
    numerics: Numerics | NodePlan
    """What `refit` needs of the operator."""


class Carried(NamedTuple):
    """A fit that has been carried to other parameters. The mixture has mass 1 in the domain."""

    mixture: Mixture
    escape_rate: Array
    error: Array
    residual: Array
    status: Array
