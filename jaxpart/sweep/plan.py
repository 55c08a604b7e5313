"""The points of a sweep."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._checks import is_traced
from ..solution.answer import Answer
from ..systems.combinations import Plan, combinations
from ..systems.system import System


class Point(NamedTuple):
    result: Answer | str
    """A solution, an answer whose partition and fit can wait, or why there is neither."""
    slopes: np.ndarray | None = None


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def make_plan(system: System, noise: Any, params: Any, gradient: bool = False) -> Plan:
    if is_traced((system, noise, params)):
        raise ValueError(
            "system, noise and params must be concrete in sweep. Under jit, grad or vmap, use refit."
        )
    plan = combinations(system, noise, params)
    if not plan.coords:
        raise ValueError(
            "noise is one value and params is empty, so nothing is swept. Give a list, or use solve."
        )
    if gradient and plan.form == 2 and system.dim > 1:
        # The entries off the diagonal have derivatives, even where they are zero.
        return plan._replace(noises=[dataclasses.replace(each, diagonal=False) for each in plan.noises])
    return plan
