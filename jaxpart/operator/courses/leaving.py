"""A flow's exit times and chances at two orders, on covers that are refined until those agree."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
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

PROBES = 256
"""The error is taken at so many points."""

# A time counts in proportion down to this share of the typical one.
_SHORT = 1e-2


class ExitPlan:
    """The nodes, and the wells at each order. It compares by identity, so that it can be static."""

    def __init__(self, cover: Cover, passages: list[Passage], problem: Problem):
        self.cover, self.passages, self.orders = cover, passages, STANDARDS[problem.dim].orders
        points = np.random.default_rng(0).uniform(size=(16 * PROBES, problem.dim))
        self.probes = points[jax.device_get(problem.region).inside(points)][:PROBES]


def usual_error(fine: Float[Array, "1+exits m"], coarse: Float[Array, "1+exits m"], dim: int) -> Any:
    """Among some points: of the time in proportion, or of the chances."""
    xp, gaps, times = module_of(fine), abs(fine - coarse), abs(fine[0])
    endless = xp.isinf(fine[0]) & xp.isinf(coarse[0])
    relative = xp.where(endless, 0.0, gaps[0] / (times + _SHORT * xp.median(times)))
    # In space no grid resolves the edges between two exits.
    usual = xp.mean if dim < 3 else xp.median
    return MARGIN * xp.maximum(usual(relative), usual(gaps[1:].sum(0)))


class Leaving(eqx.Module):
    plan: ExitPlan = eqx.field(static=True)
    problem: Problem
    sums: list[Float[Array, "1+exits n"]]
    drift: Any

    def at(self, u: Float[Array, "m d"], finer: bool = True) -> Float[Array, "1+exits m"]:
        return (_compiled_at if is_traced((self, u)) else _at)(self, u, finer=finer)

    def error(self) -> Any:
        fine, coarse = (_at(self, self.plan.probes, finer) for finer in (True, False))
        return usual_error(fine, coarse, self.problem.dim) + self.drift


def _at(leaving: Leaving, u: Array, finer: bool) -> Array:
    plan = leaving.plan
    return plan.cover.extended(leaving.problem, plan.orders[not finer], leaving.sums[not finer], u)


_compiled_at = kernel(_at, static_argnames="finer")


def find_exits(problem: Problem, tol: float, budget: Budget) -> tuple[Leaving, float]:
    """With the error."""

    def attempt(cover: Cover, allowed: Callable[[float], bool]) -> Attempt | None:
        found: list[Any] = []
        for order in STANDARDS[problem.dim].orders[::-1]:
            operator = cover.operator(problem, order)
            if (one := plan_passage(operator, tol / 1e3, allowed)) is None:
                return None
            found.insert(0, one)
        passages, sums, drifts = map(list, zip(*found, strict=True))
        leaving = Leaving(ExitPlan(cover, passages, problem), problem, sums, max(drifts))
        grid = cover.grid
        # A long time is the inverse of a small leak, which must be resolved in proportion all the way in.
        time, *chances = sums[0].reshape(len(sums[0]), grid.count, -1)
        leak = np.asarray(operator._leaves).reshape(grid.count, -1)
        floors = (
            _SHORT * np.median(np.abs(time)),
            np.abs(np.asarray(operator._leaves)[passages[0].pins]).min() + 1e-300,
        )
        relative = [
            each / (np.abs(each).max(1, keepdims=True) + floor)
            for each, floor in zip((time, leak), floors, strict=True)
        ]
        return Attempt(
            leaving,
            float(leaving.error()),
            np.array([*relative, *chances]) * grid.widths.prod(1)[:, None] ** 0.5,
        )

    leaving, error, _ = refine_cover(problem, first_cover(problem), tol, budget, attempt)
    return leaving, error


@kernel(static_argnames="plan")
def leave_again(problem: Problem, plan: ExitPlan) -> tuple[Leaving, Array]:
    """At other parameters, with the error."""
    held = jax.lax.stop_gradient(problem)
    fine, drift = pass_through(plan.cover.operator(problem, plan.orders[0]), plan.passages[0])
    coarse = pass_through(plan.cover.operator(held, plan.orders[1]), plan.passages[1])[0]
    leaving = Leaving(
        plan, problem, [fine * (1 + moving_jumps(problem)), coarse], jax.lax.stop_gradient(drift)
    )
    return leaving, jax.lax.stop_gradient(leaving).error()
