"""What a flow's solution keeps of its grid, and that and its density as the arrays of docs/reference/files.md."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ...systems.region import Walls, as_walls
from ..cloud import Cloud
from .grid import Grid
from .patchwork import Patchwork


class FlowPlan(eqx.Module):
    """What `refit` needs in order to build the same operator at other parameters. It is padded."""

    grid: Grid
    breaks: Float[np.ndarray, "breaks d"]
    """Where the faces and the holes were."""
    labels: Int[np.ndarray, " n"]
    lingering: Float[np.ndarray, " n"]
    """These two are from `find_wells`."""
    wait: Any
    pace: Any
    """The resolvent's mean wait, and the flow's rate in units of one over that."""
    distance: Any
    """The d between the two orders."""
    wells: int = eqx.field(static=True)
    walls: Walls = eqx.field(static=True)
    """With the seals among them."""
    forced: bool = eqx.field(static=True)


_NUMBERS = "breaks", "labels", "lingering", "wait", "pace", "distance"


def flow_to_arrays(plan: FlowPlan, density: Patchwork) -> tuple[dict[str, Any], dict[str, Any]]:
    arrays = plan.grid._asdict() | {name: getattr(plan, name) for name in _NUMBERS}
    fields = density._replace(averaged=None)._asdict()
    if density.averaged:
        fields |= {"boxes": density.averaged.boxes, "over_period": density.averaged.masses}
    arrays |= {f"density.{name}": value for name, value in fields.items() if value is not None}
    return {"wells": plan.wells, "walls": plan.walls}, arrays


def flow_from_arrays(header: dict[str, Any], arrays: dict[str, Any]) -> tuple[FlowPlan, Patchwork]:
    fields: Any = {name: arrays.get(f"density.{name}") for name in Patchwork._fields}
    if forced := "density.over_period" in arrays:
        fields["averaged"] = Cloud(arrays["density.boxes"], arrays["density.over_period"])
    grid, numbers = Grid(*(arrays[name] for name in Grid._fields)), {name: arrays[name] for name in _NUMBERS}
    plan = FlowPlan(grid, **numbers, wells=header["wells"], walls=as_walls(header["walls"]), forced=forced)
    return plan, Patchwork(**fields)
