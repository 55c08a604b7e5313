"""What a fit hands to `Solution`."""

from typing import NamedTuple

from jax import Array

from ..gaussians.mixture import Mixture
from ..operator.pieces.terms import Operator
from .status import Status


class Outcome(NamedTuple):
    mixture: Mixture
    eigenvalue: Array
    operator: Operator
    met: int
    horizon: int
    escape_rate: float
    error: float
    residual: float
    status: Status
    closed: bool
    history: list[float]
