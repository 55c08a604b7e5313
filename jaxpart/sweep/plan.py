"""The points of a sweep."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._checks import is_traced
from ..solution.answer import Answer
from ..systems.noise import Noise, as_noise, noise_list
from ..systems.problem import Problem
from ..systems.system import System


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


class Point(NamedTuple):
    result: Answer | str
    """A solution, an answer whose partition and fit can wait, or why there is neither."""
    slopes: np.ndarray | None = None


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _axis(name: str, values: Any) -> np.ndarray:
    message = f"params[{name!r}] must be a non-empty list of finite numbers, not {values!r}."
    try:
        axis = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error
    if axis.ndim != 1 or not len(axis) or not np.isfinite(axis).all():
        raise ValueError(message)
    return axis


def make_plan(system: System, noise: Any, params: Any, gradient: bool = False) -> Plan:
    if is_traced((system, noise, params)):
        raise ValueError(
            "system, noise and params must be concrete in sweep. Under jit, grad or vmap, use refit."
        )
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
    if not coords and not axes:
        raise ValueError(
            "noise is one value and params is empty, so nothing is swept. Give a list, or use solve."
        )
    systems = [
        system.with_params(**dict(zip(axes, values, strict=True)))
        for values in itertools.product(*axes.values())
    ]
    given = noise if "noise" in coords else [noise]
    form = None if any(map(callable, given)) else max(map(np.ndim, given))
    if gradient and form == 2 and system.dim > 1:
        # The entries off the diagonal have derivatives, even where they are zero.
        noises = [dataclasses.replace(each, diagonal=False) for each in noises]
    return Plan(coords | axes, noises, systems, form)
