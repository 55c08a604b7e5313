"""Maps and flows from the literature. Each is an ordinary `Map` or `Flow`: no solver knows them by name."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._checks import count
from .flow import Flow
from .map import Map

_PLANE = ((-2.5, -2.5), (2.5, 2.5))


def _lozi(x: Array, p: dict[str, Array]) -> Array:
    return jnp.stack([1 - p["a"] * jnp.abs(x[0]) + p["b"] * x[1], x[0]])


def _henon(x: Array, p: dict[str, Array]) -> Array:
    return jnp.stack([1 - p["a"] * x[0] ** 2 + p["b"] * x[1], x[0]])


def _ikeda(x: Array, p: dict[str, Array]) -> Array:
    angle = 0.4 - 6 / (1 + x[0] ** 2 + x[1] ** 2)
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return jnp.stack([1 + p["u"] * (x[0] * cos - x[1] * sin), p["u"] * (x[0] * sin + x[1] * cos)])


def _quartic(x: Array, p: dict[str, Array]) -> Array:
    return 20 * (0.5**4 - (0.5 - x) ** 4)


def _coupled_lozi(x: Array, p: dict[str, Array]) -> Array:
    u, v = x[0::2], x[1::2]
    free = 1 - p["a"] * jnp.abs(u) + p["b"] * v
    neighbours = (jnp.roll(free, 1) + jnp.roll(free, -1)) / 2
    return jnp.stack([free + p["coupling"] * (neighbours - free), u], 1).reshape(-1)


def _standard(x: Array, p: dict[str, Array]) -> Array:
    y = x[1] + p["k"] * jnp.sin(2 * jnp.pi * x[0]) / (2 * jnp.pi)
    return jnp.stack([x[0] + y, y])


def _circle(x: Array, p: dict[str, Array]) -> Array:
    return x + p["omega"] - p["k"] * jnp.sin(2 * jnp.pi * x) / (2 * jnp.pi)


def _lorenz(x: Array, p: dict[str, Array]) -> Array:
    return jnp.stack(
        [p["sigma"] * (x[1] - x[0]), x[0] * (p["rho"] - x[2]) - x[1], x[0] * x[1] - p["beta"] * x[2]]
    )


def _rossler(x: Array, p: dict[str, Array]) -> Array:
    return jnp.stack([-x[1] - x[2], x[0] + p["a"] * x[1], p["b"] + x[2] * (x[0] - p["c"])])


def _build(f: Any, params: dict[str, Any], domain: Any, default: Any, kind: Any = Map) -> Any:
    system = kind(f, params, default if domain is None else domain)
    if system.dim != len(default[0]):
        raise ValueError(f"domain must have {len(default[0])} coordinates for this system, not {system.dim}.")
    return system


def lozi(a: Any = 1.85, b: Any = 0.3, *, domain: Any = None) -> Map:
    """The Lozi map (x, y) → (1 − a|x| + by, x), on [−2.5, 2.5]² by default."""
    return _build(_lozi, {"a": a, "b": b}, domain, _PLANE)


def henon(a: Any = 1.4, b: Any = 0.3, *, domain: Any = None) -> Map:
    """The Hénon map (x, y) → (1 − ax² + by, x), on [−2.5, 2.5]² by default."""
    return _build(_henon, {"a": a, "b": b}, domain, _PLANE)


def ikeda(u: Any = 0.9, *, domain: Any = None) -> Map:
    """The Ikeda map z → 1 + uz exp(i(0.4 − 6/(1 + |z|²))), on [−2, 3] × [−3.5, 2.5] by default."""
    return _build(_ikeda, {"u": u}, domain, ((-2.0, -3.5), (3.0, 2.5)))


def quartic(*, domain: Any = None) -> Map:
    """The repeller x → 20((1/2)⁴ − (1/2 − x)⁴), on [−0.5, 1.5] by default."""
    return _build(_quartic, {}, domain, ((-0.5,), (1.5,)))


def coupled_lozi(
    a: Any = 1.85, b: Any = 0.3, coupling: Any = 0.05, *, sites: int = 2, domain: Any = None
) -> Map:
    """A ring of Lozi maps, with state (x₁, y₁, x₂, y₂, …), on [−2.5, 2.5] in each coordinate by default.

    With gᵢ = 1 − a|xᵢ| + byᵢ, site i goes to ((1 − ε) gᵢ + ε (gᵢ₋₁ + gᵢ₊₁)/2, xᵢ), where ε is `coupling`.
    """
    dim = 2 * count("sites", sites, least=2)
    return _build(_coupled_lozi, {"a": a, "b": b, "coupling": coupling}, domain, ([-2.5] * dim, [2.5] * dim))


def standard_map(k: Any = 5.0, *, holes: Any = None) -> Map:
    """Chirikov's standard map y′ = y + k sin(2πx)/2π, x′ = x + y′, on the unit torus. `holes` are as in `Map`."""
    return Map(_standard, {"k": k}, ((0.0, 0.0), (1.0, 1.0)), True, holes)


def circle_map(omega: Any = 0.3, k: Any = 0.5, *, holes: Any = None) -> Map:
    """Arnold's circle map x → x + ω − k sin(2πx)/2π, on the circle [0, 1). `holes` are as in `Map`."""
    return Map(_circle, {"omega": omega, "k": k}, (0.0, 1.0), True, holes)


def lorenz(sigma: Any = 10.0, rho: Any = 28.0, beta: Any = 8 / 3, *, domain: Any = None) -> Flow:
    """Lorenz's flow (σ(y − x), x(ρ − z) − y, xy − βz), on [−40, 40] × [−50, 50] × [−20, 80] by default."""
    return _build(
        _lorenz, {"sigma": sigma, "rho": rho, "beta": beta}, domain, ((-40, -50, -20), (40, 50, 80)), Flow
    )


def rossler(a: Any = 0.2, b: Any = 0.2, c: Any = 5.7, *, domain: Any = None) -> Flow:
    """Rössler's flow (−y − z, x + ay, b + z(x − c)), on [−20, 20]² × [−10, 50] by default."""
    return _build(_rossler, {"a": a, "b": b, "c": c}, domain, ((-20, -20, -10), (20, 20, 50)), Flow)
