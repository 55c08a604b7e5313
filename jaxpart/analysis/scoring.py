"""Fisher's scoring: the descent that the inverse problems share."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from .._checks import ConvergenceWarning, count, warn
from .._display import Tabulated, progress_bar
from ..solution.refit import refit
from ..solution.solution import Solution
from ..solution.solve import solve
from ..systems.noise import Noise, as_noise
from ..systems.system import System, altered

# In one step a parameter changes by at most this share of its size, and the noise by five times that.
_MAX_STEP = 0.1
_HALVINGS = 4
# A step has strayed from the natural gradient if the cosine between them, in Fisher's metric, is below this.
_ALIGNED = 0.7


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(Tabulated):
    """Parameters found by `fit_samples`, `fit_escape_rate` or `fit_series`."""

    params: Any
    """The system's parameters, the fitted ones among them."""
    params_error: Any
    """The standard error of each fitted parameter, in the same form."""
    noise: Any
    """Δ, in the form in which it was given."""
    noise_error: Any
    """Its standard error; zero if it was held fixed."""
    covariance: np.ndarray
    """Of the fitted parameters in the order of their pytree, then of ln Δ if that was fitted."""
    system: Any
    """The map or the flow at the fitted parameters."""
    solution: Solution
    """Its solution. After `fit_series` it may be None, or may not have converged."""
    converged: bool
    """False if a warning was issued."""
    losses: np.ndarray
    """The loss at each step."""
    renewals: int
    """How often the basis had moved too far and was built afresh."""
    states: np.ndarray | None = None
    """After `fit_series`: the mean of the state at each row given the whole series, of shape (rows, d)."""
    states_error: np.ndarray | None = None
    """Its standard deviation, at the fitted parameters."""

    def _rows(self) -> list[tuple[str, str]]:
        values = dict(jax.tree.leaves_with_path(self.params))
        rows = [
            (
                jax.tree_util.keystr(path, simple=True, separator=" ") or "params",
                f"{np.round(values[path], 6)} ± {np.max(error):.1e}",
            )
            for path, error in jax.tree.leaves_with_path(self.params_error)
        ]
        if np.any(self.noise_error):
            rows.append(("noise", f"{np.max(self.noise):.5g} ± {np.max(self.noise_error):.1e}"))
        return [*rows, ("steps", str(len(self.losses))), ("converged", "yes" if self.converged else "no")]


class Local(NamedTuple):
    """A negative log-likelihood near one point."""

    loss: float
    gradient: np.ndarray
    information: np.ndarray
    scatter: float = 0.0
    """How far sampling moves the optimum, in standard errors."""


class Model:
    """Solutions as a differentiable function of a vector, on a basis that is renewed when it no longer suits."""

    settled, slack = 0.3, 1.0
    """A fit ends when the next step is below so many standard errors. A rise of the loss below the second is noise."""

    def __init__(
        self,
        system: System,
        noise: Any,
        free: Sequence[str] | str | None,
        fit_noise: bool,
        options: dict[str, Any],
    ):
        self.system, self.noise, self.options = system, as_noise(noise, system), options
        self.given_noise, self.fit_noise = noise, fit_noise
        self.names = None if free is None else [free] if isinstance(free, str) else list(free)
        if self.names is not None:
            known = list(system.params) if isinstance(system.params, dict) else []
            if not set(self.names) <= set(known):
                raise ValueError(f"free must be among the system's named parameters {known}, not {free!r}.")
        values, self.unravel = ravel_pytree(
            system.params if self.names is None else {name: system.params[name] for name in self.names}
        )
        self.start = np.append(values, [0.0] * fit_noise)
        self.limits = _MAX_STEP * np.append(np.where(values != 0, np.abs(values), 1.0), [5.0] * fit_noise)
        if not len(self.start):
            raise ValueError("free names no parameter and the noise is fixed, so there is nothing to fit.")
        if fit_noise and callable(noise):
            raise ValueError(
                "noise is a function, which cannot be fitted here. Pass fit_noise=False, or use refit."
            )
        self.base: Solution | None = None
        self.renewals = 0

    def problem(self, x: Any) -> tuple[Any, Noise]:
        values = self.unravel(x[: len(x) - self.fit_noise])
        system = (
            altered(self.system, params=values) if self.names is None else self.system.with_params(**values)
        )
        if not self.fit_noise:
            return system, self.noise
        return system, dataclasses.replace(self.noise, matrix=self.noise.matrix * jnp.exp(x[-1]))

    def _solve(self, x: np.ndarray) -> Solution:
        return solve(*self.problem(x), **self.options, progress=False)

    def differentiate(
        self, function: Callable[[Solution], Array], x: np.ndarray, suits: Callable[[Solution], Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The function's value and Jacobian at `x`. `self.solution` is then the solution there."""

        def both(x: Array) -> tuple[Array, tuple[Array, Solution]]:
            assert self.base is not None
            solution = refit(self.base, *self.problem(x))
            value = function(solution)
            return value, (value, solution)

        self.base = self._solve(x) if self.base is None else self.base
        jacobian, (value, self.solution) = jax.jacfwd(both, has_aux=True)(jnp.asarray(x))
        if not suits(self.solution):
            self.base, self.renewals = self._solve(x), self.renewals + 1
            jacobian, (value, self.solution) = jax.jacfwd(both, has_aux=True)(jnp.asarray(x))
        return np.asarray(value), np.asarray(jacobian)

    def doubt(self, suits: Callable[[Solution], Any]) -> str:
        return "" if suits(self.solution) else f"at the last parameters, {self.solution.message.rstrip('.')}"


def _update(optimizer: Any, state: Any, x: Array, here: Local, direction: Array) -> tuple[Array, Any]:
    def quadratic(y: Array) -> Array:
        """The loss to second order. A line search can trace this, unlike a solve."""
        return here.loss + (y - x) @ here.gradient + (y - x) @ here.information @ (y - x) / 2

    return optimizer.update(direction, state, x, value=here.loss, grad=here.gradient, value_fn=quadratic)


class _Stepper:
    """An optax optimiser that is given the natural gradient."""

    def __init__(self, optimizer: Any, start: np.ndarray):
        optimizer = optax.with_extra_args_support(optimizer or optax.sgd(1.0))
        self._state = self._first_state = optimizer.init(jnp.asarray(start))
        self._update = partial(_update, optimizer)
        # A line search would compile anew at each step. Any other optimiser may have a schedule in plain Python.
        if optax.tree_utils.tree_get_all_with_path(self._state, "value"):
            self._update = jax.jit(self._update)

    def __call__(self, x: np.ndarray, here: Local, direction: np.ndarray) -> np.ndarray:
        """The next step. A memory of steps in another metric misleads L-BFGS, so it may be restarted."""

        def aligned(step: np.ndarray) -> bool:
            lengths = (step @ here.information @ step) * (direction @ here.gradient)
            return bool(-step @ here.gradient > _ALIGNED * np.sqrt(lengths))

        arguments = jax.tree.map(jnp.asarray, (x, here, direction))
        step, self._state = self._update(self._state, *arguments)
        if not aligned(step):
            fresh_step, fresh_state = self._update(self._first_state, *arguments)
            if aligned(fresh_step):
                step = fresh_step
                self._state = fresh_state
        return np.asarray(step)


def _minimize(
    model: Model,
    local: Callable[[np.ndarray], Local],
    optimizer: Any,
    max_steps: int,
    progress: bool | None,
) -> tuple[np.ndarray, Local, list[float], str]:
    """Natural-gradient descent. Returns the last point, its loss, all the losses, and any doubt."""
    x = model.start
    stepper = _Stepper(optimizer, x)
    here = local(x)
    losses = [here.loss]
    with progress_bar(progress, "fit", unit="step") as bar:
        for _ in range(max_steps):
            scaled = here.information * np.outer(model.limits, model.limits)
            if not (np.isfinite(here.loss + scaled.sum()) and np.linalg.cond(scaled) < 1e10):
                return (
                    x,
                    here,
                    losses,
                    "the data do not determine the parameters here. Free fewer, or start elsewhere",
                )
            direction = np.linalg.solve(here.information, here.gradient)
            if direction @ here.gradient < max(model.settled, here.scatter) ** 2:
                return x, here, losses, ""
            update = stepper(x, here, direction)
            step = update / max(1.0, np.abs(update / model.limits).max())
            for halving in range(_HALVINGS):
                if (
                    there := local(x + step / 2**halving)
                ).loss < here.loss + model.slack + 3 * here.scatter * (1 + math.sqrt(2 * abs(here.loss))):
                    break
            else:
                return (
                    x,
                    local(x),
                    losses,
                    "no step lowers the loss, so the model may not reach the data. Start elsewhere",
                )
            x, here = x + step / 2**halving, there
            losses.append(here.loss)
            bar.update()
    return x, here, losses, "it reached max_steps. Raise that, or start nearer"


def estimate(
    model: Model,
    local: Callable[[np.ndarray], Local],
    conclude: Callable[[np.ndarray], str],
    optimizer: Any,
    max_steps: Any,
    progress: bool | None,
) -> Estimate:
    """`conclude` is called at the last point, and gives any doubt of the model there."""
    max_steps = count("max_steps", max_steps)
    with warnings.catch_warnings():
        # Only the last solution matters, and it is judged below.
        warnings.simplefilter("ignore", ConvergenceWarning)
        x, here, losses, doubt = _minimize(model, local, optimizer, max_steps, progress)
        last = conclude(x)
    if doubt := doubt or last:
        warn(f"The fit did not converge: {doubt}.")
    regular = np.isfinite(here.information).all() and np.linalg.det(here.information) > 0
    covariance = np.linalg.inv(here.information) if regular else np.full_like(here.information, np.inf)
    errors, system = np.sqrt(np.diag(covariance)), model.problem(x)[0]
    noise, noise_error = model.given_noise, 0.0
    if model.fit_noise:
        noise = np.asarray(noise, dtype=float) * np.exp(x[-1])
        noise_error = np.abs(noise) * errors[-1]
    params, params_error = jax.tree.map(
        lambda v: np.asarray(v)[()], (system.params, model.unravel(errors[: len(x) - model.fit_noise]))
    )
    return Estimate(
        params,
        params_error,
        noise,
        noise_error,
        covariance,
        system,
        model.solution,
        not doubt,
        np.array(losses),
        model.renewals,
    )
