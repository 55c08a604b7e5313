"""A stationary state's grid and density as a header and named arrays, and back."""

from typing import Any

from ...systems.region import as_walls
from ..cloud import Cloud
from ..flows.patchwork import Patchwork
from ..nodes.wells import Wells
from .grid import Grid, GridPlan, Layout

_GRID_ARRAYS = "edges", "cells", "count", "reach", "floor", "most_steps", "tol", "strays"


def grid_to_arrays(plan: GridPlan, density: Patchwork) -> tuple[dict[str, Any], dict[str, Any]]:
    grid = plan.grid
    header = {"layout": grid._layout._asdict(), "whole": grid._whole, "walls": plan.walls}
    arrays = {name: getattr(grid, f"_{name}") for name in _GRID_ARRAYS}
    assert density.averaged is not None
    arrays |= {
        "masses": plan.masses,
        "distance": plan.distance,
        "density.masses": density.masses,
        "cloud.boxes": density.averaged.boxes,
        "cloud.masses": density.averaged.masses,
    }
    if grid._wells is not None:
        arrays |= {f"wells.{name}": value for name, value in grid._wells._asdict().items()}
    return header, arrays


def grid_from_arrays(header: dict[str, Any], arrays: dict[str, Any]) -> tuple[GridPlan, Patchwork]:
    sizes: dict[str, Any] = {
        name: tuple(each) if isinstance(each, list) else each for name, each in header["layout"].items()
    }
    wells = None
    if "wells.names" in arrays:
        wells = Wells(tuple(arrays["wells.edges"]), arrays["wells.labels"], arrays["wells.names"])
    grid = Grid(
        **{f"_{name}": arrays[name] for name in _GRID_ARRAYS},
        _wells=wells,
        _layout=Layout(**sizes),
        _whole=header["whole"],
    )
    plan = GridPlan(grid, arrays["masses"], arrays["distance"], as_walls(header["walls"]))
    cloud = Cloud(arrays["cloud.boxes"], arrays["cloud.masses"])
    return plan, Patchwork(grid._edges, grid._cells, grid._count, arrays["density.masses"], cloud)
