"""Keeps a sweep's finished points on disk."""

import os
from pathlib import Path

import jax
import numpy as np

from .._numerics.compiling import kernel
from ..fit.settings import Settings
from ..solution.solution import restored
from ..storage.archive import Record, read_archive, write_archive
from ..systems.flow import Flow
from ..systems.noise import noise_at
from ..systems.system import System, region_of
from .plan import Plan, Point, stack

_PROBES = 256
_MANIFEST = "sweep.npz"


@kernel
def _images(systems: System, x: np.ndarray) -> jax.Array:
    """Or a flow's drift, at scattered times."""
    times = [np.linspace(0, 7, len(x))] * isinstance(systems, Flow)
    return jax.lax.map(lambda system: jax.vmap(system)(x, *times), systems)


def fingerprint(plan: Plan, settings: Settings) -> Record:
    """Functions cannot be compared across processes, so they are known by their values."""
    domain = np.asarray(plan.systems[0].domain)
    x = np.random.default_rng(0).uniform(domain[0], domain[1], (_PROBES, domain.shape[1]))
    width = domain[1] - domain[0]
    system, few = plan.systems[0], x[: _PROBES // 8]
    return {"settings": settings._asdict(), "names": list(plan.coords)}, {
        "domain": domain,
        "periodic": np.flatnonzero(system.periodic),
        "walls": np.flatnonzero(region_of(system).reflecting),
        "flow": np.array(
            [(each.stratonovich, each.period or 0) for each in plan.systems if isinstance(each, Flow)], float
        ).ravel(),
        "holes": np.concatenate([np.ravel(system.holes) for system in plan.systems]),
        "map": (np.asarray(_images(stack(plan.systems), x)) - domain[0]) / width,
        "noise": np.stack(
            [
                noise_at(noise, few) if noise.matrix is None else np.tile(noise.matrix, (len(few), 1, 1))
                for noise in plan.noises
            ]
        ),
        "axes": np.concatenate(list(plan.coords.values())),
    }


def differences(old: Record, new: Record) -> list[str]:
    changed = [name for name, value in new[0].items() if old[0].get(name) != value]
    for name, value in new[1].items():
        # The map's values may round differently on another machine.
        other, slack = old[1][name], 1e-13 if name == "map" else 0.0
        if other.shape != value.shape or not np.allclose(other, value, 1e-12, slack, equal_nan=True):
            changed.append(name)
    return changed


class Checkpoint:
    """A folder with one file for the problem and one for each finished point, which `load` can read."""

    def __init__(self, path: str | os.PathLike[str], plan: Plan, settings: Settings):
        self.folder = Path(path).expanduser()
        header, arrays = fingerprint(plan, settings)
        refusal = f"checkpoint {str(path)!r} {{}}. Give another path; nothing there was changed."
        if self.folder.is_file():
            raise ValueError(refusal.format("is a file, and a checkpoint is a folder"))
        self.folder.mkdir(parents=True, exist_ok=True)
        # Hidden files are writes that a kill cut short.
        present = {file.name for file in self.folder.iterdir() if not file.name.startswith(".")}
        if _MANIFEST not in present:
            if present:
                raise ValueError(refusal.format("holds other files"))
            write_archive(self.folder / _MANIFEST, "sweep", header, arrays)
        old_header, old = read_archive(self.folder / _MANIFEST, "sweep")
        # Version 1 had no circles, holes or choice of operator. Its points are kept, however the rest are to be solved.
        # Up to version 3 there were no particles, and up to version 4 no walls or flows.
        for name in ("operator", "particle_tol"):
            old_header.get("settings", {}).setdefault(name, getattr(settings, name))
        old = dict.fromkeys(("periodic", "holes", "walls", "flow"), np.zeros(0)) | old
        if changed := differences((old_header, old), (header, arrays)):
            raise ValueError(refusal.format(f"belongs to a different problem (other {', '.join(changed)})"))

    def _file(self, name: str, index: int) -> Path:
        return self.folder / f"{name}-{index}.npz"

    def _read(self, name: str, index: int, kind: str) -> Record | None:
        try:
            return read_archive(self._file(name, index), kind)
        except (FileNotFoundError, ValueError):
            return None

    def holds(self, index: int) -> bool:
        return self._file("point", index).exists()

    def read(self, index: int) -> Point | None:
        """None if the point is not there, or is damaged and so has to be solved again."""
        record, slopes = self._read("point", index, "solution"), self._read("gradient", index, "gradient")
        try:
            return record and Point(restored(record), slopes and slopes[1]["slopes"])
        except ValueError:
            return None

    def write(self, index: int, point: Point) -> None:
        if point.slopes is not None:
            write_archive(self._file("gradient", index), "gradient", {}, {"slopes": point.slopes})
        if not isinstance(point.result, str):
            point.result.save(self._file("point", index))
