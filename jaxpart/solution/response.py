"""Derivatives of γ or of an average, with error bars.

They are taken on two discretisations that share no point, and checked against a difference of values. The first shows
the error of the quadrature. The second shows what both would miss, such as the motion of a jump.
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

from .._checks import fraction, is_traced, positive, warn
from .._display import Tabulated, progress_bar
from .._numerics.budget import MAX_MEMORY, Budget
from .._numerics.derivatives import ravel_floats
from ..fit.settings import check_settings
from ..operator import rebuild
from ..operator.stationary import Stationary
from ..operator.status import Status
from ..systems.map import Map, check_observable
from ..systems.noise import Noise
from ..systems.problem import Problem, make_problem
from ..systems.remainders import hint_at_remainders
from .fitting import check_operator, on_nodes
from .refit import refit
from .solve import solved

# An error is this multiple of its own change between the two, plus this share of the relative change of them all.
_MARGIN, _SHARED = 2.0, 0.3
# Derivatives that move the value by less than this share of its size need no relative precision.
_INSENSITIVE = 0.01
# If the derivatives miss `tol`, the nodes are made for one this much smaller.
_FINER = 300
# A γ that is only bounded may change by this many times its bound when a parameter doubles.
_STEEPEST = 1e3


class _Trust(NamedTuple):
    """What a discretisation is good for. All are relative."""

    floor: float
    """The error that two of them may share."""
    step: float
    slack: float
    """Of the difference that checks the derivatives, and its error."""


_NODES, _NODES_ON_A_SOLVER, _PIECES = (
    _Trust(2e-7, 1e-4, 1e-3),
    _Trust(1e-5, 1e-3, 1e-2),
    _Trust(5e-3, 1e-2, 0.1),
)
_TOL_ON_PIECES = 0.05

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
    """Its absolute error."""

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
        texts = [(name, f"{text(np.asarray(value))} ± {np.max(error):.1e}") for name, value, error in rows]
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


def _compared(measures: list[Measure], vector: np.ndarray, trust: _Trust) -> _Slopes:
    (value, size, gradient), (rough, _, other) = (_differentiated(measure, vector) for measure in measures)
    scales, change = np.where(vector == 0, 1.0, np.abs(vector)), np.abs(gradient - other)
    largest = (
        np.maximum(np.abs(gradient * scales).max(1), _INSENSITIVE * size)[:, None] + np.finfo(float).tiny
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
        evidence, _, _, density = rebuild(state.plan, problem, tol, finer)  # type: ignore[arg-type]

        def average(function: Callable[[Array], Array]) -> Array:
            return density.cloud(problem.region).average(lambda u: function(problem.point(u)), False)

        return _measured(evidence.escape_rate, average, observable)

    return [partial(measure, True), partial(measure, False)]


def _by_pieces(solution: Any, unknowns: _Unknowns, observable: Any, vector: Array) -> Array:
    # Under a transformation it cannot warn, and the check by a difference judges it.
    def measure(vector: Array) -> Array:
        result = refit(solution, *unknowns.problem(vector))
        return _measured(result.escape_rate, result.average, observable)

    return jax.jit(measure)(vector)


def response(
    system: Map,
    noise: Any,
    observable: Callable[[Array], Any] | None = None,
    *,
    tol: float | None = None,
    max_memory: float = MAX_MEMORY,
    progress: bool | None = None,
) -> Response:
    """γ or an average, and its derivatives in the params and the noise, each with an error bar.

    If the derivatives miss `tol`, or a difference of values contradicts them, `converged` is False and a
    `ConvergenceWarning` says so. For derivatives inside `jit` or `grad`, use `refit`.

    Args:
        system: The map.
        noise: Δ, in any of the forms that `solve` takes.
        observable: A function of one point that returns a real number or array. By default γ is taken.
        tol: The error wanted in the derivatives, relative to the largest, where each is multiplied by its
            parameter. By default 1e-3 on nodes and 0.05 with pieces.
        max_memory: In GiB, as in `solve`.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.

    Examples:
        >>> slope = jp.response(jp.lozi(), 0.1)
        >>> f"{slope.params_gradient['a']:.2f}", slope.converged
        ('0.25', True)
    """
    problem, max_memory = make_problem(system, noise), positive("max_memory", max_memory)
    if is_traced(problem):
        raise ValueError("system and noise must be concrete in response. Under jit, grad or vmap, use refit.")
    shape: tuple[int, ...] = ()
    if observable is not None:
        observable = check_observable(observable, system.dim)
        output = jax.eval_shape(observable, np.zeros(system.dim))
        if not isinstance(output, jax.ShapeDtypeStruct) or output.dtype.kind != "f":
            raise ValueError("observable must return one real number or array in response. Stack its parts.")
        shape = output.shape
    settings, unknowns = (
        check_settings(tol=None if tol is None else fraction("tol", tol)),
        _Unknowns(problem, noise),
    )
    check_operator(system, settings)
    hint_at_remainders(system)

    with progress_bar(progress, "response", unit="level") as bar:

        def nodes_for(tol: float) -> Stationary | None:
            budget = Budget(max_memory)
            budget.report = bar.update
            return on_nodes(problem, settings._replace(tol=tol), budget)

        if state := nodes_for(settings.tol):
            trust, aim = _NODES_ON_A_SOLVER if system._expense.solver else _NODES, settings.tol
            slopes = _compared(
                measures := _by_nodes(state, unknowns, observable, aim), unknowns.vector, trust
            )
            if slopes.shortfall > aim and state.converged and (finer := nodes_for(aim / _FINER)):
                again = _compared(
                    closer := _by_nodes(finer, unknowns, observable, aim), unknowns.vector, trust
                )
                slopes, measures = (
                    (again, closer) if again.shortfall < slopes.shortfall else (slopes, measures)
                )
        else:
            # Another overlap gives another basis, and another seed other points.
            others = settings._replace(overlap=0.4, seed=1)
            solutions = [solved(problem, each, Budget(max_memory), progress) for each in (settings, others)]
            state, trust, aim = solutions[0]._state, _PIECES, _TOL_ON_PIECES if tol is None else tol
            measures = [partial(_by_pieces, solution, unknowns, observable) for solution in solutions]
            slopes = _compared(measures, unknowns.vector, trust)
        unexplained = _unexplained(measures[0], unknowns, slopes, trust)

    error, errors = slopes.error, slopes.gradient_error + unexplained
    if observable is None:
        error = np.maximum(error, state.error)
        errors += (
            (slopes.value == 0) * _STEEPEST * error / np.where(unknowns.vector == 0, 1, abs(unknowns.vector))
        )
    doubts = {
        Status(int(state.status)).message: not state.converged,
        "they are not finite. Check that the map has derivatives in its params.": not np.isfinite(
            slopes.gradient
        ).all(),
        "a difference of values contradicts them, as when a jump moves unseen or the map stops or overrides a "
        "gradient. Take differences of solve.": unexplained.any(),
        f"their relative error is {slopes.shortfall:.0e}. Raise tol or max_memory.": slopes.shortfall > aim,
    }
    if doubt := next((text for text, holds in doubts.items() if holds), ""):
        warn(f"The derivatives did not converge: {doubt}")
    (by_noise, by_params), (noise_error, params_error) = (
        unknowns.shaped(x, shape) for x in (slopes.gradient, errors)
    )
    value, error = (x.reshape(shape)[()] for x in (slopes.value, error))
    return Response(value, error, not doubt, by_params, params_error, by_noise, noise_error)
