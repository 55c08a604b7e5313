"""Every combination of some noises and some values of parameters."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .noise import Noise, as_noise, noise_list
from .problem import Problem
from .system import System


class Plan(NamedTuple):
    """Point i has noise i // len(systems) and system i % len(systems)."""

    coords: dict[str, np.ndarray]
    noises: list[Noise]
    systems: list[Any]
    """Maps, or flows."""
    form: int | None
    """How many axes each noise had as the user gave it; None if there is a function among them."""

    @property
    def size(self) -> int:
        return len(self.noises) * len(self.systems)

    def problem(self, index: int) -> Problem:
        noise, system = divmod(index, len(self.systems))
        return Problem(self.systems[system], self.noises[noise].following(self.systems[system]))


def _axis(name: str, values: Any) -> np.ndarray:
    message = f"params[{name!r}] must be a non-empty list of finite numbers, not {values!r}."
    try:
        axis = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error
    if axis.ndim != 1 or not len(axis) or not np.isfinite(axis).all():
        raise ValueError(message)
    return axis


def combinations(system: System, noise: Any, params: Any) -> Plan:
    """From a user's concrete arguments, which are checked."""
    if not isinstance(params, Mapping | None) or "noise" in (params or {}):
        raise ValueError('params must map names other than "noise" to values, such as {"a": [1.8, 1.85]}.')
    coords = {}
    noise = list(noise) if np.iterable(noise) and not isinstance(noise, str) else noise
    if noise_list(noise, system.dim) is None:
        noises = [as_noise(noise, system)]
    else:
        noises = [as_noise(item, system) for item in noise]
        variances = all(not callable(item) and np.ndim(item) == 0 for item in noise)
        coords["noise"] = np.asarray(noise, dtype=float) if variances else np.arange(len(noises))
    axes = {name: _axis(name, values) for name, values in (params or {}).items()}
    systems = [
        system.with_params(**dict(zip(axes, values, strict=True)))
        for values in itertools.product(*axes.values())
    ]
    given = noise if "noise" in coords else [noise]
    form = None if any(map(callable, given)) else max(map(np.ndim, given))
    return Plan(coords | axes, noises, systems, form)
