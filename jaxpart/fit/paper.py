"""The paper's fit: the partition's Gaussians stay put, and only their weights and γ move."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._numerics.batches import map_batched
from .._numerics.budget import Budget
from .._numerics.compiling import kernel
from .._numerics.tasks import Task, call
from ..gaussians.integrals import masses
from ..gaussians.mixture import Mixture
from ..gaussians.wrapping import ample_turns
from ..operator.pieces.sample import draw_sample
from ..operator.pieces.shapes import Numerics, Sizes, sizes_for, whole_tiles
from ..operator.pieces.splitting_rule import make_rule
from ..operator.pieces.terms import Operator, Turns, make_terms
from ..operator.stationary import Stationary
from ..operator.status import Evidence, Status, judge
from ..partition.optimal import MAX_SIZE, Partition
from ..systems.map import Map, check_map
from ..systems.noise import as_noise
from .pieces.error_estimate import FORGOTTEN
from .pieces.error_sampling import Audit
from .settings import Settings

_POINTS_PER_GAUSSIAN, _LEAST_POINTS = 256, 16_384
# The paper's neighbourhoods can be many σ long, so they need a finer rule than refined Gaussians do.
_LEVELS = {1: 3, 2: 2}
_FLAT_GRADIENT = 1e-7
# The Gram matrices are dense, and the fit factors one.
_LARGEST = 4000


def paper_operator(partition: Partition, system: Map, noise: Any) -> Operator:
    rule = make_rule(partition.structure, partition.reenters, 0)
    rule = make_rule(partition.structure, partition.reenters, _LEVELS.get(rule.directions, 0), padded=False)
    return Operator(
        system, as_noise(noise, system), partition.structure, rule, Turns(ample_turns(system.periodic))
    )


def _basis(partition: Partition) -> Mixture:
    size = len(partition)
    return Mixture(jnp.full(size, 1 / size), partition.centers, jnp.linalg.cholesky(partition.covariances))


def _cost_sizes(size: int) -> Sizes:
    return Sizes(whole_tiles(max(_POINTS_PER_GAUSSIAN * size, _LEAST_POINTS)), size)


class Quadratic(NamedTuple):
    """The cost as a quadratic form in the weights: inner products over the domain."""

    images: Float[Array, "N N"]
    """⟨Lφ, Lφ⟩."""
    mixed: Float[Array, "N N"]
    """⟨Lφ, φ⟩ + ⟨φ, Lφ⟩."""
    own: Float[Array, "N N"]
    """⟨φ, φ⟩."""
    masses: Float[Array, " N"]
    survival: Array
    """The share of the evenly weighted basis that survives one step."""

    def matrix(self, escape_rate: Array) -> Float[Array, "N N"]:
        return self.images - jnp.exp(-escape_rate) * self.mixed + jnp.exp(-2 * escape_rate) * self.own

    def cost(self, weights: Array, escape_rate: Array) -> Array:
        return weights @ self.matrix(escape_rate) @ weights / (self.masses @ weights) ** 2


def _points(basis: Mixture, operator: Operator) -> tuple[Array, Array, Array]:
    """The cost's fixed points and volumes. They are a quadrature rule, so no derivative passes through them."""
    basis, operator = jax.lax.stop_gradient((basis, operator))
    sample = draw_sample(basis, operator, make_terms(basis, operator), 0, _cost_sizes(len(basis.weights)))
    return jax.lax.stop_gradient((sample.tiles.points, sample.volume, sample.survival))


@kernel
def _cost(weights: Array, escape_rate: Array, partition: Partition, operator: Operator) -> Array:
    basis = _basis(partition)
    terms, (points, volume, _) = make_terms(basis, operator), _points(basis, operator)

    def residual(y: Array) -> Array:
        return weights @ (terms.image(y) - jnp.exp(-escape_rate) * terms.own(y))

    squares = (volume * map_batched(residual, points, 4 * points[0].size * len(weights)) ** 2).sum()
    return squares / (masses(basis, operator.wrapping) @ weights) ** 2


def cost(weights: Any, escape_rate: Any, partition: Partition, system: Map, noise: Any) -> Float[Array, ""]:
    """The paper's cost ∫((L − e^(−γ)) ρ)² over the domain. Pure: jit, grad and vmap work.

    Here ρ = Σ h φ, divided by its mass in the domain, so the cost ignores the scale of the weights and
    needs no constraint. L acts through the full map. The integral uses fixed quasi-random points.

    Args:
        weights: h, one for each neighbourhood.
        escape_rate: γ.
        partition: From `optimal_partition`; its Gaussians φ each have mass 1.
        system: The map.
        noise: Δ, in any of the forms that `solve` takes.

    Examples:
        >>> partition = jp.optimal_partition(jp.lozi(), 0.1)
        >>> weights = jnp.ones(len(partition))
        >>> jax.grad(jp.cost)(weights, 0.06, partition, jp.lozi(), 0.1).shape == weights.shape
        True
    """
    check_map(system, "cost")
    if not isinstance(partition, Partition) or partition.centers.shape[-1] != system.dim:
        raise ValueError(f"partition must come from optimal_partition, for a map in {system.dim} dimensions.")
    weights, escape_rate = jnp.asarray(weights, dtype=float), jnp.asarray(escape_rate, dtype=float)
    if weights.shape != (len(partition),):
        raise ValueError(
            f"weights must have shape ({len(partition)},), like the partition, not {weights.shape}."
        )
    if escape_rate.shape:
        raise ValueError(
            f"escape_rate must be one number, not shape {escape_rate.shape}; use jax.vmap for more."
        )
    return _cost(weights, escape_rate, partition, paper_operator(partition, system, noise))


@kernel
def quadratic_form(partition: Partition, operator: Operator) -> Quadratic:
    basis, size = _basis(partition), len(partition)
    terms, (points, volume, survival) = make_terms(basis, operator), _points(basis, operator)

    def add(gram: Array, tile: tuple[Array, Array]) -> tuple[Array, None]:
        values = jnp.concatenate([terms.image(tile[0]), terms.own(tile[0])]) * jnp.sqrt(tile[1])
        return gram + values @ values.T, None

    gram, _ = jax.lax.scan(add, jnp.zeros((2 * size, 2 * size)), (points, volume))
    mixed = gram[:size, size:] + gram[size:, :size]
    return Quadratic(
        gram[:size, :size], mixed, gram[size:, size:], masses(basis, operator.wrapping), survival
    )


@kernel
def minimize(form: Quadratic, max_steps: Array | int) -> tuple[Array, Array, Array]:
    """L-BFGS over the weights and γ together. Returns them, and whether the gradient vanished."""
    first_rate = -jnp.log(form.survival)
    matrix = form.matrix(first_rate)
    # Overlapping Gaussians make the cost ill-conditioned, so the optimiser sees whitened weights. The
    # masses keep the whitening regular when the residual can vanish.
    even = jnp.ones_like(form.masses) / form.masses.sum()
    norm = even @ form.own @ even
    metric = (
        matrix / norm
        + 1e-2 * jnp.outer(form.masses, form.masses)
        + 1e-12 * jnp.diag(jnp.diag(form.own)) / norm
    )
    factor = jnp.linalg.cholesky(metric)

    def unpack(x: Array) -> tuple[Array, Array]:
        weights = even + jax.scipy.linalg.solve_triangular(factor.T, x[:-1])
        return weights / (form.masses @ weights), first_rate + x[-1]

    def objective(x: Array) -> Array:
        return form.cost(*unpack(x)) / norm

    optimizer = optax.lbfgs()

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        x, state = carry
        value, gradient = optax.value_and_grad_from_state(objective)(x, state=state)
        change, state = optimizer.update(gradient, state, x, value=value, grad=gradient, value_fn=objective)
        return x + change, state

    def steep(state: Any) -> Array:
        return (optax.tree.get(state, "count") == 0) | ~(
            optax.tree.norm(optax.tree.get(state, "grad")) < _FLAT_GRADIENT
        )

    start = jnp.zeros(len(even) + 1)
    x, state = jax.lax.while_loop(
        lambda carry: steep(carry[1]) & (optax.tree.get(carry[1], "count") < max_steps),
        step,
        (start, optimizer.init(start)),
    )
    return *unpack(x), ~steep(state)


def fit_paper(
    partition: Partition,
    operator: Operator,
    settings: Settings,
    budget: Budget,
    report: Callable[[float], None],
) -> Task[Stationary]:
    if len(partition) > _LARGEST * max(1, settings.max_size / MAX_SIZE):
        raise ValueError(
            f"noise is so weak that the paper's dense fit of {len(partition)} Gaussians passes its limit of "
            f'0.4 max_size. Use method="refined" or raise max_size.'
        )
    # The quadratic form and the optimiser's factors are a dozen dense matrices.
    if 8 * 12 * len(partition) ** 2 > budget.bytes:
        raise ValueError(
            f"noise is so weak that the paper's dense fit of {len(partition)} Gaussians passes max_memory="
            f'{budget.max_memory} GiB. Raise that, or use method="refined".'
        )
    form = yield from call(quadratic_form, partition, operator)
    weights, rate, flat = yield from call(minimize, form, settings.max_steps)
    mixture, eigenvalue = _basis(partition)._replace(weights=weights), np.exp(-np.float64(rate))
    sizes = _cost_sizes(len(partition))
    audit = Audit(mixture, operator, eigenvalue, sizes, itertools.count(settings.stream + 1), budget)
    verdict = yield from audit.start(settings.tol)
    report(verdict.residual)
    # The audit's own γ is far better than the paper's, so the distance between them is the error.
    error = float(verdict.error + np.nan_to_num(abs(rate - verdict.escape_rate)))
    if operator.wrapping.region.closed and abs(verdict.escape_rate) < 3 * verdict.error:
        rate, error = 0.0, 0.0
    evidence = Evidence(
        float(rate), error if np.isfinite(error) else np.nan, bool(flat), mixes=not verdict.memory > FORGOTTEN
    )
    shortfall = Status.PAPER_INACCURATE if verdict.escape_rate > verdict.error else Status.TOO_RARE
    status = Status(judge(evidence, settings.tol, shortfall if flat else Status.STEP_LIMIT))
    residual = float(verdict.residual)
    met = sizes_for(len(partition), operator.system.dim).met
    numerics = Numerics(
        operator.rule.cut, int(operator.rule.level), met, audit.horizon, False, operator.turns.counts
    )
    return Stationary(float(rate), error, status, residual, numerics, mixture=mixture, history=[residual])
