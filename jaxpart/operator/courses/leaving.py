"""Exit times and chances at two orders, on covers that are refined until those agree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._checks import is_traced
from ..._numerics.budget import Budget
from ..._numerics.compiling import kernel
from ..._numerics.grids import module_of
from ...systems.problem import Problem
from ..flows.accuracy import STANDARDS
from ..flows.rebuilding import moving_jumps
from .covers import Attempt, Cover, first_cover, refine_cover
from .passage import Passage, pass_through, plan_passage

MARGIN = 4.0
"""An error is this many times the change between the orders."""

_PROBES = 256
# A time counts in proportion down to this share of the typical one.
_SHORT = 1e-2


class ExitPlan:
    """The nodes, and the wells at each order. It compares by identity, so that it can be static."""

    def __init__(self, cover: Cover, passages: list[Passage], problem: Problem):
        self.cover, self.passages, self.orders = cover, passages, STANDARDS[problem.dim].orders
        points = np.random.default_rng(0).uniform(size=(16 * _PROBES, problem.dim))
        self.probes = points[jax.device_get(problem.region).inside(points)][:_PROBES]


class Leaving(NamedTuple):
    problem: Problem
    sums: list[Float[Array, "1+exits n"]]
    drift: Any

    def at(self, plan: ExitPlan, u: Float[Array, "m d"], finer: bool = True) -> Float[Array, "1+exits m"]:
        return (_compiled_at if is_traced((self, u)) else _at)(self, u, plan=plan, finer=finer)

    def error(self, plan: ExitPlan) -> Any:
        """The usual one in the domain: of the time in proportion, or of the chances."""
        fine, coarse = (_at(self, plan.probes, plan, finer) for finer in (True, False))
        xp, gaps, times = module_of(fine), abs(fine - coarse), abs(fine[0])
        relative = xp.where(
            xp.isinf(fine[0]) & xp.isinf(coarse[0]), 0.0, gaps[0] / (times + _SHORT * xp.median(times))
        )
        # In space no grid resolves the edges between two exits.
        usual = xp.mean if self.problem.dim < 3 else xp.median
        return MARGIN * xp.maximum(usual(relative), usual(gaps[1:].sum(0))) + self.drift


def _at(leaving: Leaving, u: Array, plan: ExitPlan, finer: bool) -> Array:
    return plan.cover.extended(leaving.problem, plan.orders[not finer], leaving.sums[not finer], u)


_compiled_at = kernel(_at, static_argnames=("plan", "finer"))


def find_exits(problem: Problem, tol: float, budget: Budget) -> tuple[ExitPlan, Leaving, float]:
    """With the error."""

    def attempt(cover: Cover, allowed: Callable[[float], bool]) -> Attempt | None:
        found: list[Any] = []
        for order in STANDARDS[problem.dim].orders[::-1]:
            operator = cover.operator(problem, order)
            if (one := plan_passage(operator, tol / 1e3, allowed)) is None:
                return None
            found.insert(0, one)
        passages, sums, drifts = map(list, zip(*found, strict=True))
        plan, leaving = ExitPlan(cover, passages, problem), Leaving(problem, sums, max(drifts))
        grid, places = cover.cells(problem, order)
        # A long time is the inverse of a small leak, which must be resolved in proportion all the way in.
        time, leak, chances = sums[0][0][places], np.asarray(operator._leaves)[places], sums[0][1:, places]
        floors = (
            _SHORT * np.median(np.abs(time)),
            np.abs(np.asarray(operator._leaves)[passages[0].pins]).min() + 1e-300,
        )
        relative = [
            each / (np.abs(each).max(1, keepdims=True) + floor)
            for each, floor in zip((time, leak), floors, strict=True)
        ]
        return Attempt(
            (plan, leaving),
            float(leaving.error(plan)),
            np.array([*relative, *chances]) * grid.widths.prod(1)[:, None] ** 0.5,
        )

    (plan, leaving), error, _ = refine_cover(problem, first_cover(problem), tol, budget, attempt)
    return plan, leaving, error


@kernel(static_argnames="plan")
def leave_again(problem: Problem, plan: ExitPlan) -> tuple[Leaving, Array]:
    """At other parameters, with the error."""
    held = jax.lax.stop_gradient(problem)
    fine, drift = pass_through(plan.cover.operator(problem, plan.orders[0]), plan.passages[0])
    coarse = pass_through(plan.cover.operator(held, plan.orders[1]), plan.passages[1])[0]
    leaving = Leaving(problem, [fine * (1 + moving_jumps(problem)), coarse], jax.lax.stop_gradient(drift))
    return leaving, jax.lax.stop_gradient(leaving).error(plan)
