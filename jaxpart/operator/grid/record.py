"""A stationary state's grid and density as a header and named arrays, and back."""

from typing import Any

from ...systems.region import as_walls
from ..cloud import Cloud
from ..patchwork import Patchwork
from .cores import Wells
from .grid import GridPlan, Layout, MapGrid

_GRID_ARRAYS = "edges", "cells", "count", "reach", "floor", "most_steps", "tol", "strays"
_DENSITY_ARRAYS = "edges", "cells", "count", "masses"


def grid_to_arrays(plan: GridPlan, density: Patchwork | None) -> tuple[dict[str, Any], dict[str, Any]]:
    grid = plan.grid
    header = {"layout": grid._layout._asdict(), "whole": grid._whole, "walls": plan.walls}
    arrays = {name: getattr(grid, f"_{name}") for name in _GRID_ARRAYS}
    arrays |= {
        "distance": plan.distance,
        "resolution": plan.resolution,
        "shares": plan.shares,
    }
    if plan.densities is not None:
        arrays["wells.densities"] = plan.densities
    if density is not None:
        assert density.averaged is not None
        arrays |= {f"density.{name}": getattr(density, name) for name in _DENSITY_ARRAYS}
        arrays |= {f"cloud.{name}": value for name, value in density.averaged._asdict().items()}
    if grid._wells is not None:
        arrays |= {f"wells.{name}": value for name, value in grid._wells._asdict().items()}
    return header, arrays


def grid_from_arrays(header: dict[str, Any], arrays: dict[str, Any]) -> tuple[GridPlan, Patchwork | None]:
    sizes: dict[str, Any] = {
        name: tuple(each) if isinstance(each, list) else each for name, each in header["layout"].items()
    }
    wells = None
    if "wells.names" in arrays:
        wells = Wells(tuple(arrays["wells.edges"]), arrays["wells.labels"], arrays["wells.names"])
    grid = MapGrid(
        **{f"_{name}": arrays[name] for name in _GRID_ARRAYS},
        _wells=wells,
        _layout=Layout(**sizes),
        _whole=header["whole"],
    )
    plan = GridPlan(
        grid=grid,
        distance=arrays["distance"],
        resolution=arrays["resolution"],
        shares=arrays["shares"],
        densities=arrays.get("wells.densities"),
        walls=as_walls(header["walls"]),
    )
    if "density.masses" not in arrays:
        return plan, None
    cloud = Cloud(arrays["cloud.boxes"], arrays["cloud.masses"])
    return plan, Patchwork(**{name: arrays[f"density.{name}"] for name in _DENSITY_ARRAYS}, averaged=cloud)
