"""Inverse problems: parameters from samples of the density, or from an escape rate."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from .._checks import fraction, points, positive
from ..fit.settings import check_settings, node_axes
from ..operator.status import Status
from ..solution.solution import Solution
from ..systems.flow import Flow
from ..systems.map import Map, check_map
from ..systems.system import check_any_system, region_of
from .scoring import Estimate, Local, Model, estimate

# The density of an outlier is raised to this share of a typical one, which bounds its pull.
_FLOOR = 1e-9


def fit_samples(
    system: Map | Flow,
    noise: Any,
    samples: Any,
    free: Sequence[str] | None = None,
    *,
    fit_noise: bool = True,
    tol: float = 3e-3,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 40,
    progress: bool | None = None,
) -> Estimate:
    """The parameters and noise under which unordered samples of the stationary density are most likely.

    The standard errors come from the Fisher information. They assume that the samples are independent and
    that the model is right, so thin a trajectory to one point in each correlation time.

    Args:
        system: The map or the flow, at the starting parameters.
        noise: The starting Δ. Its size is fitted, and its shape is kept.
        samples: Points in the domain, of shape (n, d).
        free: Names of the parameters to fit; by default all of `system.params`.
        fit_noise: Whether to fit the size of the noise.
        tol: The `tol` of the solves.
        optimizer: An optax optimiser, which is given the natural gradient. By default `optax.sgd(1.0)`,
            which is Fisher's scoring. A line search, as in `optax.lbfgs()`, sees the loss to second order.
        max_steps: The most steps.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.
    """
    check_any_system(system)
    samples, tol = points(samples, system.dim, "samples").reshape(-1, system.dim), fraction("tol", tol)
    if not len(samples) or (lost := int((~region_of(system).inside(samples)).sum())):
        problem = (
            f"{lost} lie outside the domain or in a hole, or are NaN" if len(samples) else "there are none"
        )
        raise ValueError(
            f"samples must be points in the domain, but {problem}. Drop them or widen the domain."
        )

    def suits(solution: Solution) -> Any:
        # Only the density matters here, so a γ too small to resolve does no harm.
        undetermined = solution.status in (Status.SLOW_MIXING, Status.SEPARATE_ATTRACTORS)
        return solution.residual < 10 * max(tol, 1e-3) ** 2 and not undetermined

    def log_density(solution: Solution) -> Array:
        density = solution.density(samples)
        return jnp.log(density + _FLOOR * jax.lax.stop_gradient(density.mean()))

    def local(x: np.ndarray) -> Local:
        values, scores = model.differentiate(log_density, x, suits)
        centred = scores - scores.mean(0)
        return Local(-values.sum(), -scores.sum(0), centred.T @ centred)

    # Particles give the density no derivatives.
    if isinstance(system, Flow) and node_axes(system) > 3:
        raise ValueError(
            "system is a flow of over three dimensions with any phase, too many for fit_samples' nodes."
        )
    if isinstance(system, Map) and system.dim > 2:
        check_map(system, "fit_samples")
    options = {
        "tol": tol,
        "operator": "nodes" if isinstance(system, Flow) else "auto" if system.dim <= 2 else "pieces",
    }
    model = Model(system, noise, free, bool(fit_noise), options)
    return estimate(model, local, lambda _: model.doubt(suits), optimizer, max_steps, progress)


def fit_escape_rate(
    system: Map | Flow,
    noise: Any,
    target: float,
    free: str,
    *,
    tol: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 40,
    progress: bool | None = None,
    operator: str = "auto",
) -> Estimate:
    """The value of one parameter at which γ equals `target`.

    Its `params_error` is the change of the parameter that moves γ by `tol`.

    Args:
        system: The map or the flow, at the starting parameters.
        noise: Δ, in any of the forms that `solve` takes.
        target: The γ wanted.
        free: The name of the parameter.
        tol: The relative error allowed in γ; by default as in `solve`.
        optimizer: As in `fit_samples`. The default is Newton's method on ln γ.
        max_steps: The most steps.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.
        operator: As in `solve`.
    """
    check_any_system(system)
    settings, target = check_settings(tol=tol, operator=operator), positive("target", target)
    if (
        not isinstance(free, str)
        or not isinstance(system.params, dict)
        or np.size(system.params.get(free, ())) != 1
    ):
        raise ValueError(f"free must be the name of one number in the dict system.params, not {free!r}.")

    def suits(solution: Solution) -> Any:
        return solution.converged

    def local(x: np.ndarray) -> Local:
        misfit, slope = model.differentiate(lambda solution: jnp.log(solution.escape_rate / target), x, suits)
        if model.solution.operator != "particles":
            unit, scatter = settings.tol, 0.0
        else:
            unit = settings.tol_on_particles
            scatter = float(model.solution.escape_rate_error / model.solution.escape_rate / unit)
        misfit, slope = misfit / unit, slope / unit
        return Local(misfit**2 / 2, misfit * slope, np.outer(slope, slope), min(scatter, 1.0))

    model = Model(system, noise, free, False, {"tol": tol, "operator": operator})
    return estimate(model, local, lambda _: model.doubt(suits), optimizer, max_steps, progress)
