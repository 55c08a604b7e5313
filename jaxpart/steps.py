"""The pure steps under `solve(operator="pieces")`, for building a variant of the method.

They keep the number of Gaussians and the quadrature of Lφ fixed, and check nothing, so **their γ has no error
bar**. Compare a variant with `solve`.

Examples:
    >>> system = jp.lozi()
    >>> state = jp.steps.init(jp.optimal_partition(system, 0.1), system, 0.1)
    >>> for step in [jp.steps.power] * 6 + [jp.steps.gauss_newton] * 6:
    ...     state = step(state, system, 0.1)
    >>> f"{state.escape_rate:.3f}"
    '0.065'
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ._checks import count, points
from ._numerics.compiling import kernel
from ._numerics.random import first_stream
from .fit.pieces.gauss_newton import FIRST_DAMPING, Fit, descend
from .fit.pieces.moment_matching import match_moments
from .fit.start import starting_covariances
from .gaussians.mixture import Mixture, evaluate, factors_of, in_tiles
from .gaussians.wrapping import Wrapping, ample_turns
from .operator.pieces.sample import Sample, draw_sample
from .operator.pieces.shapes import Numerics, allows_gauss_newton, sizes_for
from .operator.pieces.splitting_rule import Rule, first_rule, make_rule
from .operator.pieces.terms import Operator, Terms, Turns, make_terms
from .partition.optimal import Partition
from .solution.solution import Solution
from .systems.map import Map, check_map
from .systems.noise import as_noise, noise_at
from .systems.structure import Structure
from .systems.system import region_of, unit_box

__all__ = ["State", "density", "gauss_newton", "image", "init", "power"]


class State(eqx.Module):
    """ρ = Σ h φ and γ, part way through a fit. It is a pytree; `dataclasses.replace` changes a field."""

    weights: Float[Array, " N"]
    """h, which must be positive. Its scale is free, so ρ has a mass of only about 1."""
    centers: Float[Array, "N d"]
    """The centres of the Gaussians."""
    factors: Float[Array, "N d d"]
    """The lower Cholesky factors of their covariances."""
    escape_rate: Float[Array, ""]
    """The fit's own γ, without the correction that `solve` makes."""
    residual: Float[Array, ""]
    """∫(e^γ Lρ − ρ)² / ∫ρ² before the last step."""
    _damping: Float[Array, ""]
    _seed: Int[Array, ""]
    _structure: Structure
    _rule: Rule
    _wrapping: Wrapping

    @property
    def _mixture(self) -> Mixture:
        return Mixture(self.weights, self.centers, self.factors)


def _rule_for(partition: Partition, numerics: Any) -> tuple[bool, int]:
    """Whether to cut the pieces, and their level: as a solve by pieces found them, or else a safe guess."""
    if isinstance(numerics, Numerics):
        return numerics.cut, numerics.level
    return partition.reenters, int(first_rule(partition.structure, partition.reenters).level) + 1


def init(start: Partition | Solution, system: Map, noise: Any, seed: int = 0) -> State:
    """The Gaussians of a solution, or those of a partition with equal weights. Only this function is not pure."""
    noise = as_noise(noise, check_map(system, "steps"))
    if not isinstance(start, Partition | Solution) or start.centers.shape[-1] != system.dim:
        raise ValueError(f"start must be a Partition or a Solution, for a map in {system.dim} dimensions.")
    if isinstance(start, Solution) and start.method == "refined":
        structure, rate = start.partition.structure, start.escape_rate
        weights, centers, factors = start._mixture
        cut, level = _rule_for(start.partition, start._plan)
    else:
        partition = start if isinstance(start, Partition) else start.partition
        structure, rate, centers = partition.structure, 0.0, partition.centers
        noises, half = np.asarray(noise_at(noise, centers)), np.asarray(unit_box(system)[1])
        factors = factors_of(starting_covariances(partition, noises, half))
        weights, (cut, level) = jnp.full(len(centers), 1 / len(centers)), _rule_for(partition, None)
    wrapping = Wrapping(region_of(system), ample_turns(system.periodic))
    rate, residual, damping = jnp.array([rate, np.inf, FIRST_DAMPING])
    stream, rule = (
        jnp.asarray(first_stream(count("seed", seed, 0)), int),
        make_rule(structure, cut, level, padded=False),
    )
    return State(weights, centers, factors, rate, residual, damping, stream, structure, rule, wrapping)


def _operator(state: State, system: Map, noise: Any) -> Operator:
    noise = as_noise(noise, check_map(system, "steps"))
    if not isinstance(state, State) or state.centers.shape[-1] != system.dim:
        raise ValueError(f"state must come from steps.init, for a map in {system.dim} dimensions.")
    return Operator(system, noise, state._structure, state._rule, Turns(state._wrapping.turns))


def _draw(state: State, operator: Operator) -> tuple[Terms, Sample]:
    size, dim = state.centers.shape
    terms = make_terms(state._mixture, operator)
    return terms, draw_sample(state._mixture, operator, terms, state._seed, sizes_for(size, dim, size))


def _moved(state: State, mixture: Mixture, eigenvalue: Array, **fields: Array) -> State:
    return dataclasses.replace(
        state, **mixture._asdict(), escape_rate=-jnp.log(eigenvalue), _seed=state._seed + 1, **fields
    )


def power(state: State, system: Map, noise: Any) -> State:
    """One step of the power method: each Gaussian takes the moments of its share of Lρ. Safe from any start."""
    terms, sample = _draw(state, _operator(state, system, noise))
    mixture = match_moments(state._mixture, terms, sample)
    return _moved(state, mixture, sample.survival, residual=sample.residual(sample.survival))


def gauss_newton(state: State, system: Map, noise: Any) -> State:
    """One Levenberg-Marquardt step on fresh points. Start it from a residual below about 0.03."""
    operator, (size, dim) = _operator(state, system, noise), state.centers.shape
    if not allows_gauss_newton(sizes_for(size, dim, size), size, dim):
        raise ValueError(
            f"state has {size} Gaussians in {dim} dimensions, too many for a Jacobian. Use power."
        )
    terms, sample = _draw(state, operator)
    eigenvalue = jnp.exp(-state.escape_rate)
    fit = descend(Fit(state._mixture, terms, eigenvalue, state._damping), operator, sample)
    return _moved(
        state, fit.mixture, fit.eigenvalue, residual=sample.residual(eigenvalue), _damping=fit.damping
    )


def density(state: State, x: Float[Array, "... d"]) -> Float[Array, "..."]:
    """ρ at the points `x`, whether or not they lie in the domain."""
    x = points(x, state.centers.shape[-1])
    return evaluate(state._mixture, x.reshape(-1, x.shape[-1]), state._wrapping).reshape(x.shape[:-1])


@kernel(hot=True)
def _image(terms: Terms, x: Float[Array, "n d"]) -> Float[Array, " n"]:
    return in_tiles(lambda y: terms.weights @ terms.image(y), x, 2 * terms.centers.size)


def image(state: State, system: Map, noise: Any, x: Float[Array, "... d"]) -> Float[Array, "..."]:
    """Lρ at the points `x`. With `density` it makes any cost, differentiable in the Gaussians and the map."""
    operator, x = _operator(state, system, noise), points(x, system.dim)
    return _image(make_terms(state._mixture, operator), x.reshape(-1, system.dim)).reshape(x.shape[:-1])
