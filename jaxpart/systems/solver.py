"""Diffrax, which is an extra and is imported on first use."""

from functools import cache
from typing import Any

import jax.numpy as jnp


@cache
def load() -> tuple[Any, Any]:
    """The module, and the class of its Dormand-Prince method of order 8 with the stages written out.

    Diffrax loops over the stages and keeps them for an interpolant. For a batch of small systems that is several
    times slower, and slower to trace.
    """
    try:
        import diffrax
    except ImportError as error:
        raise ImportError("Orbits and return maps of a Flow need Diffrax: pip install diffrax") from error
    table = diffrax.Dopri8.tableau

    def mixed(weights: Any, stages: list[Any]) -> Any:
        return sum(weight * stage for weight, stage in zip(weights, stages, strict=True) if weight)

    class Unrolled(diffrax.AbstractAdaptiveSolver):
        mend: Any = None
        """Takes t0, y0, the step, the args, its result and its error, and may replace the last two."""
        term_structure = diffrax.AbstractTerm
        interpolation_cls = diffrax.LocalLinearInterpolation

        def order(self, terms: Any) -> int:
            return 8

        def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
            return terms.vf(t0, y0, args)

        def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
            return None

        def step(
            self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
        ) -> Any:
            h, stages = t1 - t0, [terms.vf(t0, y0, args)]
            for weights, share in zip(table.a_lower, table.c, strict=True):
                stages.append(terms.vf(t0 + share * h, y1 := y0 + h * mixed(weights, stages), args))
            # The last stage is taken at the result. A NaN only rejects the step.
            error = h * mixed(table.b_error, stages)
            y1, error = (y1, error) if self.mend is None else self.mend(t0, y0, h, args, y1, error)
            error = jnp.nan_to_num(error, nan=jnp.inf, posinf=jnp.inf)
            return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    return diffrax, Unrolled
