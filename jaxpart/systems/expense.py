"""What it costs to evaluate a map. The solvers ask here how to allow for that, and not what kind of map it is."""

import math
from typing import NamedTuple


class Expense(NamedTuple):
    """The defaults are those of a formula."""

    solver: bool = False
    """Whether the map runs a long loop, as an ODE solver does. Its Jacobians are then dear and ill-conditioned."""
    batch_divisor: int = 1
    """A batch of solves takes as many steps as its hardest one, so batches are this much smaller."""
    roundings: int = 2**8
    """How many roundings of a coordinate one evaluation may gather."""
    longest_period: float = math.inf
    """Longer orbits would cost far more than the Gaussians that a fit on nodes adds in their place."""
    from_flow: bool = False
    """Whether the map is ours, and smooth. Its noise is then stretched as much as the map stretches, and is as dear."""


FORMULA = Expense()
# The cost of a user's solver is not known. That of a flow's is modest.
ODE_SOLVER = Expense(solver=True, batch_divisor=8, roundings=2**16, longest_period=3)
RETURN_MAP = ODE_SOLVER._replace(longest_period=7, from_flow=True)
