"""A flow's grid and density as the arrays of docs/reference/files.md, and back."""

import dataclasses
from typing import Any

from ...systems.region import as_walls
from ..cloud import Cloud
from ..patchwork import Patchwork
from .eigenpair import BRIEF
from .grid import FlowPlan, pack, with_wells
from .mesh import FlowMesh


def flow_to_arrays(plan: FlowPlan, density: Patchwork) -> tuple[dict[str, Any], dict[str, Any]]:
    grid = plan.grid
    assert grid._wells is not None
    arrays = grid._mesh._asdict() | {
        "breaks": grid._breaks,
        "labels": grid._wells.labels,
        "lingering": grid._wells.lingering,
        "wait": grid._wait,
        "pace": grid._pace,
        "distance": plan.distance,
    }
    fields = density._replace(averaged=None)._asdict()
    if density.averaged:
        fields |= {"boxes": density.averaged.boxes, "over_period": density.averaged.masses}
    arrays |= {f"density.{name}": value for name, value in fields.items() if value is not None}
    return {"wells": len(grid._wells.seeds), "walls": plan.walls, "shifted": grid._shifted}, arrays


def flow_from_arrays(
    header: dict[str, Any], arrays: dict[str, Any], periodic: tuple[bool, ...], escape_rate: Any
) -> tuple[FlowPlan, Patchwork]:
    fields: Any = {name: arrays.get(f"density.{name}") for name in Patchwork._fields}
    if "density.over_period" in arrays:
        fields["averaged"] = Cloud(arrays["density.boxes"], arrays["density.over_period"])
    mesh = FlowMesh(*(arrays[name] for name in FlowMesh._fields)).trimmed()
    grid = dataclasses.replace(
        pack(mesh, arrays["breaks"], as_walls(header["walls"]), periodic),
        _wait=arrays["wait"],
        _pace=arrays["pace"],
        _shifted=header.get("shifted", bool(escape_rate * arrays["wait"] > BRIEF)),
    )
    grid = with_wells(grid, arrays["labels"][: mesh.count], arrays["lingering"][: mesh.count])
    return FlowPlan(grid, arrays["distance"]), Patchwork(**fields)
