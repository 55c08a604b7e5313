"""The ways to apply L, and what is written once for any `TransferOperator`.

The rest of the package takes a map's grid, a flow's, and the particles from here, and never from their own folders.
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
from .grid.cutting import without_holes
from .grid.exits import GridLeaving, leave_grid, refined_exits
from .grid.grid import Grid, GridPlan, check_grid, check_room
from .grid.likelihood import far_reaching, filter_on_grid, refined_filter
from .grid.making import LEAST_TOL, make_grid
from .grid.memory import bytes_for
from .grid.probing import Unreached, probe
from .grid.record import grid_from_arrays, grid_to_arrays
from .grid.spectral import Settled, ever_finer_operators, settled_on
from .grid.state import carried_state, find_grid_states, refitted_state, state_on
from .grid.upgrade import from_nodes
from .particles.derivatives import differentiate
from .particles.estimate import RARE
from .particles.populations import Populations
from .particles.rerun import rerun
from .particles.slopes import with_slopes, without_slopes
from .particles.swarm import ParticlePlan, Swarm, swarm_from_arrays, swarm_to_arrays
from .particles.timing import differentiate_flow, sample_flow
from .whole import transfer_operator

__all__ = [
    "Counts", "Course", "Filtered", "FlowPlan", "Grid", "GridLeaving", "GridPlan", "LEAST_TOL", "Leaving", "MARGIN",
    "OnCells", "ParticlePlan", "Patchwork", "Populations", "RARE", "Record", "Settled", "Swarm", "Unreached",
    "bytes_for", "carried_state", "check_grid", "check_reach", "check_room", "differentiate", "differentiate_flow",
    "ever_finer_operators", "evolutions_near", "far_reaching", "filter_flow", "filter_on_grid", "find_exits",
    "find_flow_state", "find_grid_states", "flow_from_arrays", "flow_to_arrays", "follow", "follow_on_grid",
    "from_nodes", "grid_from_arrays", "grid_to_arrays", "leave_again", "leave_grid", "make_grid", "probe",
    "rebuild_flow", "refined_course", "refined_exits", "refined_filter", "refined_flow_filter", "refitted_state",
    "rerun", "sample_flow", "settled_on", "state_on", "swarm_from_arrays", "swarm_to_arrays", "too_large",
    "transfer_operator", "with_slopes", "without_holes", "without_slopes",
]  # fmt: skip
