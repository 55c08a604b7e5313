"""The ways to apply L, and what is written once for any `TransferOperator`.

The rest of the package takes the nodes, a flow's grid and the particles from here, and never from their own folders.
"""

from .courses.covers import check_reach, too_large
from .courses.filtering import Counts, Filtered, Record
from .courses.flow_filter import filter_flow, refined_flow_filter
from .courses.leaving import MARGIN, Leaving, find_exits, leave_again
from .courses.marching import Course, follow
from .flows.evolution import OnCells, evolutions_near
from .flows.patchwork import Patchwork
from .flows.plan import FlowPlan, flow_from_arrays, flow_to_arrays
from .flows.rebuilding import rebuild_flow
from .flows.refinement import find_flow_state
from .grid.course import follow_on_grid, refined_course
from .grid.exits import GridLeaving, leave_grid, refined_exits
from .grid.grid import Grid, GridPlan, check_grid, check_room
from .grid.likelihood import far_reaching, filter_on_grid, refined_filter
from .grid.making import LEAST_TOL, make_grid
from .grid.public import operator_on
from .grid.record import grid_from_arrays, grid_to_arrays
from .grid.state import carried_state, find_grid_state, state_on
from .nodes.bands import Attempt, Band, first_attempt
from .nodes.density import Density, Field
from .nodes.holes import without_holes
from .nodes.mesh import TooLarge
from .nodes.plan import NodePlan
from .nodes.public import OnNodes, operators_near
from .nodes.rebuilding import rebuild
from .nodes.record import density_from, from_arrays, from_version_2, to_arrays
from .nodes.refinement import find_stationary
from .nodes.survey import Unreached, probe
from .particles.derivatives import differentiate
from .particles.estimate import RARE
from .particles.populations import Populations
from .particles.rerun import rerun
from .particles.slopes import with_slopes, without_slopes
from .particles.swarm import ParticlePlan, Swarm, swarm_from_arrays, swarm_to_arrays
from .particles.timing import differentiate_flow, sample_flow
from .whole import transfer_operator

__all__ = [
    "RARE", "Attempt", "Band", "Density", "Field", "NodePlan", "OnNodes", "ParticlePlan", "Populations", "Swarm",
    "TooLarge", "Unreached", "density_from", "differentiate", "find_stationary", "first_attempt", "from_arrays",
    "from_version_2", "operators_near", "probe", "rebuild", "rerun", "swarm_from_arrays", "swarm_to_arrays",
    "to_arrays", "transfer_operator", "with_slopes", "without_slopes", "OnCells", "FlowPlan", "Patchwork",
    "evolutions_near", "find_flow_state", "flow_from_arrays", "flow_to_arrays", "rebuild_flow", "differentiate_flow",
    "sample_flow", "MARGIN", "Course", "Filtered", "Leaving", "Record", "check_reach", "Counts",
    "filter_flow", "find_exits", "follow", "leave_again", "refined_flow_filter",
    "too_large", "Grid", "GridPlan", "LEAST_TOL", "check_grid", "check_room", "make_grid", "operator_on", "state_on",
    "GridLeaving", "filter_on_grid", "follow_on_grid", "leave_grid", "far_reaching",
    "refined_course", "refined_exits", "refined_filter", "carried_state", "find_grid_state", "grid_from_arrays",
    "grid_to_arrays", "without_holes",
]  # fmt: skip
