"""Derivatives of γ or of an average, with error bars.

On nodes they are taken at two orders, which shows the error of the quadrature. Particles have a
standard error. Either way a difference of values then shows what would be missed, such as the motion of a hidden jump.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import warn
from .._display import Tabulated, progress_bar
from .._numerics.budget import Budget, memory_allowed
from .._numerics.derivatives import ravel_floats
from ..fit.settings import PARTICLE_TOL, check_settings, node_axes
from ..operator import RARE, FlowPlan, GridPlan, Patchwork, carried_state, differentiate, differentiate_flow
from ..operator.stationary import Stationary
from ..operator.status import Status
from ..systems.flow import Flow
from ..systems.functions import check_observable
from ..systems.map import Map
from ..systems.noise import Noise
from ..systems.problem import Problem, concrete_problem
from ..systems.remainders import hint_at_remainders
from .choice import Choice, check_operator, choose

# An error is this multiple of its own change between the two, plus this share of the relative change of them all.
_MARGIN, _SHARED = 2.0, 0.3
# Derivatives that move the value by less than this share of its size need no relative precision.
_INSENSITIVE = 0.01
# If the derivatives miss `tol`, the nodes are made for one this much smaller.
_FINER = 300
# A γ that is only bounded may change by this many times its bound when a parameter doubles.
_STEEPEST = 1e3
# With particles: the same for an escape that none of them made, and the share in place of `_INSENSITIVE`.
_STEEP, _SAMPLED_INSENSITIVE = 10.0, 0.3


class _Trust(NamedTuple):
    """What a discretisation is good for. All are relative."""

    floor: float
    """The error that two of them may share."""
    step: float
    slack: float
    """Of the difference that checks the derivatives, and its error."""


_NODES, _NODES_ON_A_SOLVER = _Trust(2e-7, 1e-4, 1e-3), _Trust(1e-5, 1e-3, 1e-2)
_TOL_ON_PARTICLES = 0.05

Measure = Callable[[Array], Array]
"""From the vector of the noise and the params, to the values and then the sizes on which each is judged."""


@dataclass(frozen=True, repr=False, eq=False)
class Response(Tabulated):
    """The result of `response`. If the observable returns an array, its axes come first in every field."""

    value: Any
    """γ, or the average."""
    error: Any
    """An estimate of its absolute error."""
    converged: bool
    """False if a warning was issued."""
    params_gradient: Any
    """Shaped like the params. An array of integers has None."""
    params_gradient_error: Any
    """Its absolute error."""
    noise_gradient: Any
    """Shaped like the noise. For a function it is the derivative in a factor on Δ, at 1."""
    noise_gradient_error: Any
    """Its absolute error. Particles have no derivative in a variance that is zero: it is NaN, and this infinite."""
    operator: str
    """ "nodes" or "particles"."""

    def _rows(self) -> list[tuple[str, str]]:
        values = {"params": self.params_gradient, "noise": self.noise_gradient}
        errors = jax.tree.leaves({"params": self.params_gradient_error, "noise": self.noise_gradient_error})
        rows = [("value", self.value, self.error)] + [
            (
                "∂/∂ " + jax.tree_util.keystr(path, simple=True, separator=" ").removeprefix("params "),
                value,
                error,
            )
            for (path, value), error in zip(jax.tree.leaves_with_path(values), errors, strict=True)
        ]
        text = partial(np.array2string, formatter={"float": "{:.7g}".format}, threshold=8)
        texts = [
            (name, f"{text(np.asarray(value))} ± {np.max(error, initial=0, where=~np.isnan(value)):.1e}")
            for name, value, error in rows
        ]
        return [*texts, ("converged", "yes" if self.converged else "no")]


class _Unknowns:
    """The noise, as the user gave it, and the floats of the params, as one vector."""

    def __init__(self, problem: Problem, noise: Any):
        self._problem, self._scaled = problem, callable(noise) or isinstance(noise, Noise)
        given = np.asarray(1.0 if self._scaled else noise, float)
        vector, self._unravel, self._rest = ravel_floats((given, problem.system.params))
        self.vector, self.of_noise = np.asarray(vector), np.arange(len(vector)) < given.size

    def problem(self, vector: Array) -> Problem:
        value, params = eqx.combine(self._unravel(vector), self._rest)
        system = eqx.tree_at(lambda s: s.params, self._problem.system, params, is_leaf=lambda x: x is None)
        if self._scaled:
            return Problem(system, self._problem.noise.times(value).following(system))
        # Nothing is checked again, and a matrix counts as full whatever its entries are.
        matrix = (value + value.T) / 2 if value.ndim == 2 else value * np.eye(system.dim)
        return Problem(system, Noise(matrix, None, diagonal=value.ndim < 2 or system.dim == 1))

    def shaped(self, rows: np.ndarray, shape: tuple[int, ...]) -> Any:
        """A row for each value, as (noise, params)."""
        return jax.tree.map(
            lambda leaf: np.asarray(leaf).reshape(shape + leaf.shape[1:])[()], jax.vmap(self._unravel)(rows)
        )


class _Slopes(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    size: np.ndarray
    gradient: np.ndarray
    gradient_error: np.ndarray
    shortfall: float
    """The largest error of a derivative, relative to the largest derivative of its value."""


def _differentiated(measure: Measure, vector: np.ndarray) -> tuple[np.ndarray, ...]:
    def split(vector: Array) -> tuple[Array, Array]:
        return (both := measure(vector))[0], both

    first, pull, (value, size) = jax.vjp(split, vector, has_aux=True)
    return np.asarray(value), np.asarray(size), np.array([pull(row)[0] for row in np.eye(len(first))])


def _scales(vector: np.ndarray) -> np.ndarray:
    return np.where(vector == 0, 1.0, np.abs(vector))


def _largest(gradient: np.ndarray, vector: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Of the derivatives of each value, where each is multiplied by its parameter."""
    return (
        np.fmax(np.fmax.reduce(np.abs(gradient * _scales(vector)), 1), least)[:, None] + np.finfo(float).tiny
    )


def _compared(measures: list[Measure], vector: np.ndarray, trust: _Trust) -> _Slopes:
    (value, size, gradient), (rough, _, other) = (_differentiated(measure, vector) for measure in measures)
    scales, change, largest = (
        _scales(vector),
        np.abs(gradient - other),
        _largest(gradient, vector, _INSENSITIVE * size),
    )
    relative = _SHARED * (change * scales).max(1, keepdims=True) / largest + trust.floor
    errors = _MARGIN * change + relative * (np.abs(gradient) + _INSENSITIVE * largest / scales)
    error = _MARGIN * np.abs(value - rough) + trust.floor / 10 * size
    return _Slopes(value, error, size, gradient, errors, float((errors * scales / largest).max()))


def _unexplained(measure: Measure, unknowns: _Unknowns, slopes: _Slopes, trust: _Trust) -> np.ndarray:
    """Further errors of the derivatives, if a difference along one direction contradicts them."""
    vector, rng = unknowns.vector, np.random.default_rng(0)
    # The noise keeps its shape, so that it stays a covariance.
    signs = rng.uniform(0.5, 1, len(vector)) * rng.choice([-1, 1], len(vector))
    step = trust.step * np.where(unknowns.of_noise, vector, signs * np.where(vector == 0, 1.0, vector))
    moved = (np.abs(slopes.gradient) @ np.abs(step) / (slopes.size + np.finfo(float).tiny)).max()
    step /= max(1.0, moved / trust.step**0.5)
    up, down = (np.asarray(measure(jnp.asarray(vector + sign * step))[0]) for sign in (1, -1))
    misfit = np.abs((up - down) / 2 - slopes.gradient @ step)
    allowed = (3 * slopes.gradient_error + trust.slack * np.abs(slopes.gradient)) @ np.abs(step)
    misfit = np.where(misfit <= allowed + trust.floor * slopes.size, 0.0, np.nan_to_num(misfit, nan=np.inf))
    return np.where(step == 0, 0.0, misfit[:, None] / np.where(step == 0, 1.0, np.abs(step)))


def _measured(rate: Array, average: Callable[[Any], Array], observable: Any) -> Array:
    if observable is None:
        return jnp.stack([rate, jnp.abs(rate)])[:, None]
    mean, square = average(lambda x: jnp.stack([(a := jnp.ravel(observable(x))), a * a]))
    return jnp.stack(
        [mean, jnp.sqrt(jnp.abs(jax.lax.stop_gradient(square - mean**2))) + 1e-6 * jnp.abs(mean)]
    )


def _by_nodes(state: Stationary, unknowns: _Unknowns, observable: Any, tol: float) -> list[Measure]:
    def measure(finer: bool, vector: Array) -> Array:
        problem = unknowns.problem(vector)
        assert isinstance(state.plan, GridPlan | FlowPlan)
        rate, _, _, _, _, density, *_ = carried_state(state.plan, problem, tol, check=not finer)

        def average(function: Callable[[Array], Array]) -> Array:
            assert isinstance(density, Patchwork)
            return density.cloud(problem.region).average(lambda u: function(problem.point(u)), False)

        return _measured(rate, average, observable)

    return [partial(measure, True), partial(measure, False)]


def _on_nodes(
    state: Stationary, choice: Choice, unknowns: _Unknowns, observable: Any
) -> tuple[_Slopes, np.ndarray]:
    """With the errors that a difference shows. Finer nodes are tried if those of the `state` fall short."""
    tol, problem = choice.settings.tol, choice.problem
    trust = _NODES_ON_A_SOLVER if problem.system._expense.solver else _NODES
    slopes = _compared(measures := _by_nodes(state, unknowns, observable, tol), unknowns.vector, trust)
    finer = choose(
        problem, choice.settings._replace(tol=tol / _FINER, operator="auto"), choice.budget.granting()
    )
    if (
        slopes.shortfall > tol
        and state.converged
        and node_axes(problem.system) <= 2
        and (again := finer.on_nodes())
    ):
        other = _compared(closer := _by_nodes(again, unknowns, observable, tol), unknowns.vector, trust)
        slopes, measures = (other, closer) if other.shortfall < slopes.shortfall else (slopes, measures)
    unexplained = _unexplained(measures[0], unknowns, slopes, trust)
    if observable is None:
        error = np.maximum(slopes.error, state.error)
        bounded = (slopes.value == 0) * _STEEPEST * error / _scales(unknowns.vector)
        slopes = slopes._replace(error=error, gradient_error=slopes.gradient_error + bounded)
    return slopes, unexplained


def _on_particles(
    choice: Choice, unknowns: _Unknowns, observable: Any, tol: float
) -> tuple[_Slopes, np.ndarray, Status]:
    def largest(found: Any) -> np.ndarray:
        # Sampling cannot tell a derivative from zero more finely than this.
        least = (
            np.maximum(found.size, _STEEP * RARE) if observable is None else found.size * _SAMPLED_INSENSITIVE
        )
        return _largest(found.gradient, vector, least)

    vector, scales = unknowns.vector, _scales(unknowns.vector)
    flat = observable and (lambda x: jnp.ravel(observable(x)))
    wanted = unknowns.problem, vector, flat, lambda found: tol * largest(found) / scales
    if choice.problem.continuous:
        found, populations = differentiate_flow(
            *wanted, (choice.settings.tol_on_particles, choice.settings.stream, choice.budget)
        )
    else:
        found = differentiate(populations := choice.populations, *wanted)
    errors = found.gradient_error
    if observable is None and not populations.problem.region.closed:
        errors = np.hypot(errors, _STEEP * found.unseen / scales)
    shortfall = np.max(errors * scales / largest(found), initial=0, where=~np.isnan(found.gradient))
    slopes = _Slopes(found.value, found.error, found.size, found.gradient, errors, float(shortfall))
    status = Status.CONVERGED if populations.mixes else Status.SLOW_MIXING
    return slopes, np.full_like(errors, np.inf if found.contradicted else 0.0), status


def response(
    system: Map | Flow,
    noise: Any,
    observable: Callable[[Array], Any] | None = None,
    *,
    tol: float | None = None,
    max_memory: float | None = None,
    progress: bool | None = None,
    operator: str = "auto",
    seed: int = 0,
) -> Response:
    """γ or an average, and its derivatives in the params and the noise, each with an error bar.

    If the derivatives miss `tol`, or a difference of values contradicts them, `converged` is False and a
    `ConvergenceWarning` says so. For derivatives inside `jit` or `grad`, use `refit`.

    Args:
        system: The map or the flow.
        noise: Δ, in any of the forms that `solve` takes.
        observable: A function of one point that returns a real number or array. By default γ is taken.
        tol: The error wanted in the derivatives, relative to the largest, where each is multiplied by its
            parameter. By default 1e-3 on nodes and 0.05 with particles.
        max_memory: In GiB, as in `solve`.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.
        operator: "auto", "nodes" or "particles", as in `solve`.
        seed: Selects the random numbers of particles.

    Examples:
        >>> slope = jp.response(jp.lozi(), 0.1)
        >>> f"{slope.params_gradient['a']:.2f}", slope.converged
        ('0.25', True)
    """
    problem = concrete_problem(system, noise, "response", "Under jit, grad or vmap, use refit.")
    max_memory = memory_allowed(max_memory)
    shape: tuple[int, ...] = ()
    if observable is not None:
        observable = check_observable(observable, system.dim)
        output = jax.eval_shape(observable, np.zeros(system.dim))
        if not isinstance(output, jax.ShapeDtypeStruct) or output.dtype.kind != "f":
            raise ValueError("observable must return one real number or array in response. Stack its parts.")
        shape = output.shape
    if operator == "pieces":
        raise ValueError(
            'operator must be "auto", "nodes" or "particles" in response. With pieces, use refit.'
        )
    settings, unknowns = check_settings(tol=tol, operator=operator, seed=seed), _Unknowns(problem, noise)
    check_operator(system, settings)
    hint_at_remainders(system)

    with progress_bar(progress, "response", unit="round") as bar:
        budget = Budget(max_memory)
        budget.report = bar.update
        choice, aim = choose(problem, settings, budget), settings.tol
        # Above the plane, derivatives on nodes take minutes, and serve only where sampling cannot.
        loose = tol is None or aim >= PARTICLE_TOL
        sampled = choice.sampled and loose and (observable or problem.continuous or not choice.rare)
        state = None if sampled else choice.on_nodes()
        if state is not None and not (choice.falls_short(state) and loose and choice.hopeful_after(state)):
            slopes, unexplained = _on_nodes(state, choice, unknowns, observable)
            status, operator = Status(int(state.status)), "nodes"
            aim = settings.tol_on_grid(problem.system) if problem.continuous else aim
        else:
            aim, operator = _TOL_ON_PARTICLES if tol is None else aim, "particles"
            slopes, unexplained, status = _on_particles(choice, unknowns, observable, aim)

    errors, limits = (
        slopes.gradient_error + unexplained,
        "tol or max_memory" if operator == "nodes" else "tol",
    )
    doubts = {
        status.message: status != Status.CONVERGED,
        "they are not finite. Check that the system has derivatives in its params, and that none moves a jump of a "
        "flow.": not (
            np.isfinite(slopes.gradient) | (np.isinf(slopes.gradient_error) & unknowns.of_noise)
        ).all(),
        "a difference of values contradicts them, as when a jump moves unseen or the map stops or overrides a "
        "gradient. Take differences of solve.": unexplained.any(),
        f"their relative error is {slopes.shortfall:.0e}. Raise {limits}.": slopes.shortfall > aim,
    }
    if doubt := next((text for text, holds in doubts.items() if holds), ""):
        warn(f"The derivatives did not converge: {doubt}")
    (by_noise, by_params), (noise_error, params_error) = (
        unknowns.shaped(x, shape) for x in (slopes.gradient, errors)
    )
    value, error = (x.reshape(shape)[()] for x in (slopes.value, slopes.error))
    return Response(value, error, not doubt, by_params, params_error, by_noise, noise_error, operator)
