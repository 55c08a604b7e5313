"""A solution's fields as a header and named arrays, and back. docs/reference/files.md describes the format."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced
from ..fit.nodes.refinement import Tiling
from ..fit.settings import Settings
from ..operator import (
    FlowPlan,
    ParticlePlan,
    flow_from_arrays,
    flow_to_arrays,
    from_nodes,
    grid_from_arrays,
    grid_to_arrays,
    swarm_from_arrays,
    swarm_to_arrays,
)
from ..operator.pieces.shapes import Numerics
from ..partition.optimal import Partition
from ..systems.region import make_region
from ..systems.structure import Structure
from .archive import Record

_SCALARS = {
    "escape_rate": np.float64,
    "escape_rate_error": np.float64,
    "residual": np.float64,
    "converged": bool,
    "status": int,
}
_ARRAYS = "weights", "centers", "covariances", "history"
_PARTITION = (
    "centers",
    "covariances",
    "periods",
    "axes",
    "expanding_dims",
    "cover",
    "marginal_orbits",
    "finished",
)


def _outline(tree: Any, arrays: dict[str, np.ndarray]) -> Any:
    """A pytree's shape for JSON, with its leaves put into `arrays`. Other containers become dicts by path."""
    if tree is None:
        return None
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_outline(item, arrays) for item in tree]}
    if jax.tree_util.all_leaves([tree]):
        name = f"params.{len(arrays)}"
        arrays[name] = np.asarray(tree)
        return name
    if not (isinstance(tree, dict) and all(isinstance(key, str) for key in tree)):
        leaves = jax.tree.leaves_with_path(tree)
        tree = {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
    return {"dict": {key: _outline(item, arrays) for key, item in tree.items()}}


def _filled(outline: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(outline, dict):
        return None if outline is None else arrays[outline]
    [(kind, items)] = outline.items()
    if kind == "dict":
        return {key: _filled(item, arrays) for key, item in items.items()}
    return {"list": list, "tuple": tuple}[kind](_filled(item, arrays) for item in items)


def to_record(answer: Any) -> Record:
    """Of a solution, or of a sweep's point that has no partition yet. Its Gaussians are then the operator's own."""
    if is_traced(answer) or np.ndim(answer.escape_rate):
        raise ValueError(
            "solution is traced or batched. Save one solution at a time, outside jit, grad and vmap."
        )
    arrays: dict[str, Any] = {}
    header = {
        "params": _outline(answer.params, arrays),
        "periodic": answer.periodic,
        "settings": answer.settings._asdict(),
    }
    arrays |= {name: getattr(answer, name) for name in (*_SCALARS, "domain", "holes")}
    if answer.noise is not None:
        arrays["noise"] = answer.noise
    if isinstance(answer._plan, Numerics):
        header["numerics"] = dataclasses.asdict(answer._plan)
    elif isinstance(answer._plan, ParticlePlan):
        header["particles"], particles = swarm_to_arrays(answer._plan, answer._density)
        arrays |= {f"particles.{name}": value for name, value in particles.items()}
    elif isinstance(answer._plan, FlowPlan):
        header["flow"], cells = flow_to_arrays(answer._plan, answer._density)
        arrays |= {f"flow.{name}": value for name, value in cells.items()}
    else:
        header["grid"], cells = grid_to_arrays(answer._plan, answer._density)
        arrays |= {f"grid.{name}": value for name, value in cells.items()}
    if (partition := getattr(answer, "partition", None)) is None:
        weights, centers, factors = answer._mixture
        arrays |= dict(zip(_ARRAYS, (weights, centers, factors @ factors.mT, ()), strict=True))
    else:
        structure = partition.structure
        arrays |= {name: getattr(answer, name) for name in _ARRAYS}
        arrays |= {f"partition.{name}": getattr(partition, name) for name in _PARTITION}
        arrays |= {"structure.anchors": structure.anchors, "structure.directions": structure.directions}
        header |= {
            "structure": {"rank": structure.rank, "kinked": structure.kinked},
            "reenters": partition.reenters,
        }
    if (tiling := getattr(answer, "_tiling", None)) is not None:
        header["fit"] = {"sizes": tiling.sizes, "met": tiling.met}
        arrays |= {f"nodes.tiles.{well}": tiles for well, tiles in enumerate(tiling.tiles)}
    return header, {name: np.asarray(value) for name, value in arrays.items()}


def _under(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): value for name, value in arrays.items() if name.startswith(prefix)}


def _fit_as_in_version_3(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """Version 2 kept the sizes of a fit among those of the nodes, and gave a sweep's point an empty partition."""
    if "nodes.bound" in arrays:
        return header
    if len(arrays["history"]):
        return header | {"fit": header["nodes"]}
    built = np.isfinite(arrays["partition.cover"])
    return {name: value for name, value in header.items() if built or name != "structure"}


def from_record(
    header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of any answer, and the further ones of a `Solution`. Its partition may be None."""
    (size, dim), partition, tiling = arrays["centers"].shape, None, None
    if [arrays[name].shape for name in ("weights", "covariances", "domain")] != [
        (size,),
        (size, dim, dim),
        (2, dim),
    ]:
        raise ValueError("its arrays do not fit together")
    periodic = tuple(header.get("periodic", (False,) * dim))
    holes = arrays.get("holes", np.zeros((0, 2, dim)))
    plan: Any
    density: Any
    if "nodes" in header:
        region = make_region(tuple(arrays["domain"]), periodic, holes)
        plan, density = from_nodes(
            header["nodes"], _under("nodes.", arrays), arrays, region, header["settings"]["tol"]
        )
        header = _fit_as_in_version_3(header, arrays)
    elif "grid" in header:
        plan, density = grid_from_arrays(header["grid"], _under("grid.", arrays))
    elif "flow" in header:
        plan, density = flow_from_arrays(
            header["flow"], _under("flow.", arrays), periodic, arrays["escape_rate"]
        )
    elif "particles" in header:
        plan, density = swarm_from_arrays(header["particles"], _under("particles.", arrays))
    else:
        plan, density = (
            Numerics(**header["numerics"] | {"turns": tuple(header["numerics"].get("turns", ()))}),
            None,
        )
    if "structure" in header:
        structure = Structure(
            arrays["structure.anchors"], arrays["structure.directions"], **header["structure"]
        )
        cells = {name: jnp.asarray(arrays[f"partition.{name}"]) for name in _PARTITION}
        partition = Partition(**cells, structure=structure, reenters=header["reenters"])
    if "fit" in header:
        sizes = tuple(header["fit"]["sizes"])
        tiling = Tiling(
            tuple(arrays[f"nodes.tiles.{well}"] for well in range(len(sizes))), sizes, header["fit"]["met"]
        )
    shared = {
        **{name: convert(arrays[name]) for name, convert in _SCALARS.items()},
        "domain": tuple(arrays["domain"]),
        "params": _filled(header["params"], arrays),
        "noise": arrays.get("noise"),
        "periodic": periodic,
        "holes": holes,
        # Version 1 had no choice of operator.
        "settings": Settings(**{"operator": "pieces", **header["settings"]}),
        "_plan": plan,
        "_density": density,
    }
    return shared, {
        **{name: jnp.asarray(arrays[name]) for name in _ARRAYS},
        "partition": partition,
        "_tiling": tiling,
    }
