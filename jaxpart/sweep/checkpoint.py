"""Keeps a sweep's finished points on disk, and shares them between processes."""

import io
import os
import zipfile
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

from ..fit.settings import Settings
from ..solution.solution import Solution
from ..storage.archive import dump, parse, read_archive, write_archive
from ..storage.record import from_record, to_record
from ..systems.map import images_at
from ..systems.noise import noise_at
from .plan import Plan

_PROBES = 256
_MANIFEST = "sweep.npz"


def _fingerprint(plan: Plan) -> dict[str, np.ndarray]:
    """Functions cannot be compared across processes, so they are known by their values."""
    domain = np.asarray(plan.systems[0].domain)
    x = np.random.default_rng(0).uniform(domain[0], domain[1], (_PROBES, domain.shape[1]))
    width = domain[1] - domain[0]
    system = plan.systems[0]
    return {
        "domain": domain,
        "periodic": np.flatnonzero(system.periodic),
        "holes": np.concatenate([np.ravel(system.holes) for system in plan.systems]),
        "map": np.stack([(np.asarray(images_at(system, x)) - domain[0]) / width for system in plan.systems]),
        "noise": np.stack([np.asarray(noise_at(noise, x[: _PROBES // 8])) for noise in plan.noises]),
        "axes": np.concatenate(list(plan.coords.values())),
    }


class Checkpoint:
    """A folder with one file for the problem and one for each finished point, which `load` can read."""

    def __init__(self, path: str | os.PathLike[str], plan: Plan, settings: Settings):
        self.folder = Path(path).expanduser()
        header, arrays = {"settings": settings._asdict(), "names": list(plan.coords)}, _fingerprint(plan)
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
        old_header.get("settings", {}).setdefault("operator", settings.operator)
        old = {"periodic": np.zeros(0), "holes": np.zeros(0), **old}
        changed = [name for name, value in header.items() if old_header.get(name) != value]
        for name, value in arrays.items():
            # The map's values may round differently on another machine.
            slack = 1e-13 if name == "map" else 0.0
            if old[name].shape != value.shape or not np.allclose(
                old[name], value, 1e-12, slack, equal_nan=True
            ):
                changed.append(name)
        if changed:
            raise ValueError(refusal.format(f"belongs to a different problem (other {', '.join(changed)})"))

    def _file(self, index: int) -> Path:
        return self.folder / f"point-{index}.npz"

    def read(self, index: int) -> Solution | None:
        """None if the point is not there, or is damaged and so has to be solved again."""
        try:
            return Solution(**from_record(*read_archive(self._file(index), "solution")))
        except (FileNotFoundError, ValueError):
            return None

    def write(self, index: int, solution: Solution) -> None:
        solution.save(self._file(index))


def _gather_bytes(data: bytes) -> list[bytes]:
    lengths = multihost_utils.process_allgather(np.array(len(data)))
    rows = multihost_utils.process_allgather(np.frombuffer(data.ljust(int(lengths.max()), b"\0"), np.uint8))
    return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]


def share_sizes(sizes: np.ndarray) -> np.ndarray:
    """Each process knows the partition sizes of its own points, and has zeros for the others."""
    return sizes if jax.process_count() == 1 else multihost_utils.process_allgather(sizes).max(0)


def share_results(results: dict[int, Solution | str]) -> dict[int, Solution | str]:
    """Every process's solutions and failures."""
    if jax.process_count() == 1:
        return results
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as bundle:
        for index, result in results.items():
            entry = io.BytesIO()
            if not isinstance(result, str):
                dump(entry, "solution", *to_record(result))
            bundle.writestr(
                f"{index}.txt" if isinstance(result, str) else f"{index}.npz", entry.getvalue() or str(result)
            )
    shared: dict[int, Solution | str] = {}
    for data in _gather_bytes(buffer.getvalue()):
        with zipfile.ZipFile(io.BytesIO(data)) as bundle:
            for name in bundle.namelist():
                content, index = bundle.read(name), int(Path(name).stem)
                if name.endswith(".txt"):
                    shared[index] = content.decode()
                else:
                    shared[index] = Solution(**from_record(*parse(io.BytesIO(content), "solution", name)))
    return shared
