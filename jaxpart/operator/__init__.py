"""The ways to apply L, and what is written once for any `TransferOperator`.

The rest of the package takes a map's grid, a flow's, and the particles from here, and never from their own folders.
"""

from .cells import Grid, check_room
from .courses.course import Course, Courses
from .courses.filtering import Counts, Filtered, Record
from .courses.reach import check_reach, refuse_forcing, too_large
from .dispatch import (
    Leaving,
    bytes_for,
    carried_state,
    check_grid,
    find_states,
    follow,
    leave_grid,
    refined_exits,
    state_on,
)
from .flows.grid import FlowGrid, FlowPlan, closed_on, placed
from .flows.likelihood import filter_flow, filter_flow_on, refined_flow_filter
from .flows.public import OnCells, evolutions_near
from .flows.record import flow_from_arrays, flow_to_arrays
from .flows.standards import MARGIN
from .flows.state import find_flow_states
from .grid.cutting import without_holes
from .grid.grid import GridPlan, MapGrid
from .grid.likelihood import far_reaching, filter_on_grid, refined_filter
from .grid.making import LEAST_TOL
from .grid.probing import Unreached, probe
from .grid.record import grid_from_arrays, grid_to_arrays
from .grid.spectral import Settled, ever_finer_operators, settled_on
from .grid.state import refitted_state
from .grid.upgrade import from_nodes
from .making import make_grid
from .particles.derivatives import differentiate
from .particles.estimate import RARE
from .particles.populations import Populations
from .particles.rerun import rerun
from .particles.slopes import with_slopes, without_slopes
from .particles.swarm import ParticlePlan, Swarm, swarm_from_arrays, swarm_to_arrays
from .particles.timing import differentiate_flow, sample_flow
from .patchwork import Patchwork
from .whole import transfer_operator

__all__ = [
    "Counts", "Course", "Courses", "Filtered", "FlowGrid", "FlowPlan", "Grid", "GridPlan", "LEAST_TOL", "Leaving",
    "MARGIN", "MapGrid", "OnCells", "ParticlePlan", "Patchwork", "Populations", "RARE", "Record", "Settled", "Swarm",
    "Unreached", "bytes_for", "carried_state", "check_grid", "check_reach", "check_room", "closed_on",
    "differentiate", "differentiate_flow", "ever_finer_operators", "evolutions_near", "far_reaching", "filter_flow",
    "filter_flow_on", "filter_on_grid", "find_flow_states", "find_states", "flow_from_arrays", "flow_to_arrays",
    "follow", "from_nodes", "grid_from_arrays", "grid_to_arrays", "leave_grid", "make_grid", "placed", "probe",
    "refined_exits", "refined_filter", "refined_flow_filter", "refitted_state", "refuse_forcing", "rerun",
    "sample_flow", "settled_on", "state_on", "swarm_from_arrays", "swarm_to_arrays", "too_large", "transfer_operator",
    "with_slopes", "without_holes", "without_slopes",
]  # fmt: skip
