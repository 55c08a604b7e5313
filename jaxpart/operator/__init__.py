"""The two ways to apply L, and what is written once for any `TransferOperator`.

The rest of the package takes the nodes from here, and never from their own folder.
"""

from .nodes.bands import Attempt, Band, first_attempt
from .nodes.density import Density, Field
from .nodes.mesh import TooLarge
from .nodes.plan import NodePlan
from .nodes.public import OnNodes, operators_near, transfer_operator
from .nodes.rebuilding import rebuild
from .nodes.record import density_from, from_arrays, from_version_2, to_arrays
from .nodes.refinement import find_stationary
from .nodes.survey import Unreached, probe

__all__ = [
    "Attempt", "Band", "Density", "Field", "NodePlan", "OnNodes", "TooLarge", "Unreached", "density_from",
    "find_stationary", "first_attempt", "from_arrays", "from_version_2", "operators_near", "probe", "rebuild",
    "to_arrays", "transfer_operator",
]  # fmt: skip
