"""A solution's fields as a header and named arrays, and back. docs/files.md describes the format."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced
from ..fit.nodes.plan import NodePlan
from ..fit.settings import Numerics, Settings
from ..operator.nodes.kick import Kick, Windowing
from ..operator.nodes.wells import Wells
from ..partition.optimal import Partition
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
_MESHES, _KICK = ("coarse", "fine"), ("second", "blur", "pitch", "phase")
_NODE_SIZES = "level", "cells", "cut", "lattice", "met"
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


def _numerics_header(numerics: Numerics | NodePlan, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """The header's entry for the operator. Its arrays are put into `arrays`."""
    if isinstance(numerics, Numerics):
        return {"numerics": dataclasses.asdict(numerics)}
    arrays |= {f"nodes.{name}": np.asarray(getattr(numerics, name)) for name in ("variances", "negligible")}
    arrays |= {f"nodes.tiles.{well}": np.asarray(tiles) for well, tiles in enumerate(numerics.tiles)}
    if numerics.wells is not None:
        arrays |= {
            f"nodes.wells.{name}": np.asarray(field) for name, field in numerics.wells._asdict().items()
        }
    header = {name: getattr(numerics, name) for name in (*_NODE_SIZES, "sizes")}
    for mesh, panels, kick in zip(_MESHES, numerics.panels, numerics.kicks, strict=True):
        arrays[f"nodes.{mesh}.panels"] = np.asarray(panels)
        arrays |= {f"nodes.{mesh}.{name}": np.asarray(getattr(kick, name)) for name in _KICK}
        header[mesh] = dataclasses.asdict(kick.windowing)
    return {"nodes": header}


def _numerics(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Numerics | NodePlan:
    if "nodes" not in header:
        return Numerics(**header["numerics"] | {"turns": tuple(header["numerics"].get("turns", ()))})

    def kick(mesh: str) -> Kick:
        shape: Any = {
            name: tuple(x) if isinstance(x, list) else x for name, x in header["nodes"][mesh].items()
        }
        return Kick(**{name: arrays[f"nodes.{mesh}.{name}"] for name in _KICK}, windowing=Windowing(**shape))

    sizes = tuple(header["nodes"]["sizes"])
    return NodePlan(
        (arrays["nodes.coarse.panels"], arrays["nodes.fine.panels"]),
        (kick("coarse"), kick("fine")),
        arrays["nodes.variances"],
        Wells(*(arrays[f"nodes.wells.{name}"] for name in Wells._fields)) if len(sizes) > 1 else None,
        arrays["nodes.negligible"],
        tuple(arrays[f"nodes.tiles.{well}"] for well in range(len(sizes))),
        sizes,
        **{name: header["nodes"][name] for name in _NODE_SIZES},
    )


def to_record(solution: Any) -> Record:
    if is_traced(solution) or np.ndim(solution.escape_rate):
        raise ValueError(
            "solution is traced or batched. Save one solution at a time, outside jit, grad and vmap."
        )
    arrays: dict[str, np.ndarray] = {}
    params, partition = _outline(solution.params, arrays), solution.partition
    arrays |= {name: np.asarray(getattr(solution, name)) for name in (*_SCALARS, *_ARRAYS, "domain")}
    arrays |= {f"partition.{name}": np.asarray(getattr(partition, name)) for name in _PARTITION}
    structure = partition.structure
    arrays |= {
        "structure.anchors": np.asarray(structure.anchors),
        "structure.directions": np.asarray(structure.directions),
    }
    if solution.noise is not None:
        arrays["noise"] = np.asarray(solution.noise)
    if solution.holes is not None:
        arrays["holes"] = np.asarray(solution.holes)
    header = {
        "params": params,
        "periodic": solution.periodic,
        "settings": solution.settings._asdict(),
        **_numerics_header(solution._numerics, arrays),
        "structure": {"rank": structure.rank, "kinked": structure.kinked},
        "reenters": partition.reenters,
    }
    return header, arrays


def from_record(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """The arguments of `Solution`."""
    structure = Structure(arrays["structure.anchors"], arrays["structure.directions"], **header["structure"])
    cells = {name: jnp.asarray(arrays[f"partition.{name}"]) for name in _PARTITION}
    size, dim = arrays["centers"].shape
    if [arrays[name].shape for name in ("weights", "covariances", "domain")] != [
        (size,),
        (size, dim, dim),
        (2, dim),
    ]:
        raise ValueError("its arrays do not fit together")
    return {
        **{name: convert(arrays[name]) for name, convert in _SCALARS.items()},
        **{name: jnp.asarray(arrays[name]) for name in _ARRAYS},
        "partition": Partition(**cells, structure=structure, reenters=header["reenters"]),
        "domain": tuple(arrays["domain"]),
        "params": _filled(header["params"], arrays),
        "noise": arrays.get("noise"),
        "periodic": tuple(header.get("periodic", (False,) * dim)),
        "holes": arrays.get("holes", np.zeros((0, 2, dim))),
        # Version 1 had no choice of operator.
        "settings": Settings(**{"operator": "pieces", **header["settings"]}),
        "_numerics": _numerics(header, arrays),
    }
