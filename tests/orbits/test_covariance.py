import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpart as jp


def high_precision(jacobians, noises):
    """Q at point 0 by the paper's formula: the monodromy matrix and summed noise, split by eigenvectors."""
    dim = jacobians.shape[1]
    with mpmath.workdps(250):
        product, total = mpmath.eye(dim), mpmath.zeros(dim)
        for jacobian, noise in zip(jacobians, noises, strict=True):
            step = mpmath.matrix(jacobian.tolist())
            product, total = step * product, step * total * step.T + mpmath.matrix(noise.tolist())
        values, vectors = mpmath.eig(product)
        local, parts = vectors**-1 * total * (vectors**-1).H, []
        for sign in (-1, 1):
            block = mpmath.zeros(dim)
            for i, j in np.ndindex(dim, dim):
                if sign * (1 - abs(values[i])) > 0 and sign * (1 - abs(values[j])) > 0:
                    block[i, j] = sign * local[i, j] / (1 - values[i] * mpmath.conj(values[j]))
            parts.append(np.array((vectors * block * vectors.H).tolist(), dtype=complex).real)
    return parts


def random_cycle(rng, period, dim, kind):
    jacobians = rng.normal(size=(period, dim, dim)) * {"stable": 0.25, "repelling": 8}.get(kind, 1.0)
    if kind == "singular":
        jacobians[period // 2, :, 0] = 0
    if kind == "complex" and dim > 1:
        angles = rng.uniform(0, 6, period)
        jacobians[:, 2:, :2] = 0
        jacobians[:, :2, :2] = (
            1.2 * np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]]).T
        )
    roots = rng.normal(size=(period, dim, 1 if kind == "singular" else dim))
    return jacobians, roots @ roots.mT


@pytest.mark.parametrize("kind", ["stable", "repelling", "saddle", "singular", "complex"])
@pytest.mark.parametrize(
    "dim",
    [
        1,
        2,
        pytest.param(3, marks=pytest.mark.slow),
        pytest.param(4, marks=pytest.mark.slow),
        pytest.param(5, marks=pytest.mark.slow),
        6,
    ],
)
def test_period_60_against_high_precision(dim, kind):
    jacobians, noises = random_cycle(np.random.default_rng(dim), 60, dim, kind)
    split = jp.split_covariance(jacobians, noises)
    for point in (0, 31):
        exact = high_precision(np.roll(jacobians, -point, 0), np.roll(noises, -point, 0))
        for ours, part in zip(split[:2], exact, strict=True):
            np.testing.assert_allclose(ours[point], part, rtol=0, atol=1e-9 * np.abs(sum(exact)).max())


@given(st.integers(0, 10**6), st.floats(-6, 6))
def test_both_lyapunov_equations_hold_in_any_units(seed, decades):
    jacobians, noises = random_cycle(np.random.default_rng(seed), 60, 2, "saddle")
    unit = np.array([10.0**decades, 1.0])
    area = np.outer(unit, unit)
    plain, scaled = (
        jp.split_covariance(jacobians, noises),
        jp.split_covariance(jacobians * unit[:, None] / unit, noises * area),
    )
    total = np.asarray(plain.expanding + plain.contracting)
    size = np.abs(total).max()
    np.testing.assert_allclose((scaled.expanding + scaled.contracting) / area, total, atol=1e-9 * size)
    # With P the projector on the contracting directions, these are P Δ Pᵀ and (1 − P) Δ (1 − P)ᵀ.
    gained = np.roll(plain.contracting, -1, 0) - jacobians @ plain.contracting @ jacobians.mT
    lost = jacobians @ plain.expanding @ jacobians.mT - np.roll(plain.expanding, -1, 0)
    assert min(np.linalg.eigvalsh(gained).min(), np.linalg.eigvalsh(lost).min()) > -1e-9 * size


@pytest.mark.slow
def test_gradient_with_isotropic_noise_and_repeated_multipliers():
    def width(m):
        return jp.periodic_covariance(m * jnp.eye(2)[None], jnp.eye(2))[0, 0, 0]

    m = jnp.array([0.0, 0.5, 0.9999, 2.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(width)))(m)
    np.testing.assert_allclose(values, 1 / np.abs(1 - m**2), rtol=1e-9)
    np.testing.assert_allclose(slopes, 2 * m * np.sign(1 - m) / (1 - m**2) ** 2, rtol=1e-8, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [3, 6])
def test_gradient_against_differences(dim):
    rng = np.random.default_rng(0)
    jacobians, noises = random_cycle(rng, 5, dim, "singular")
    direction = rng.normal(size=jacobians.shape)

    def size(t):
        return jnp.log(jp.periodic_covariance(jacobians + t * direction, (1 + t) * noises).sum())

    assert jax.grad(size)(0.0) == pytest.approx(float(size(1e-6) - size(-1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(
    "matrix", [[[1, 0], [0, 0.5]], [[0, -1], [1, 0]], [[1, 1], [0, 1]], [[-1, 0], [0, 3]]]
)
def test_marginal_cycle_is_flagged_and_never_nan(matrix):
    assert jp.split_covariance([matrix], np.eye(2)).marginal
    assert np.isposinf(jp.periodic_covariance([matrix], np.eye(2))).all()


def test_bad_arguments():
    with pytest.raises(ValueError, match="jacobians"):
        jp.periodic_covariance(np.eye(2), np.eye(2))
    for noise in (np.eye(3), -np.eye(2)):
        with pytest.raises(ValueError, match="noise"):
            jp.periodic_covariance(np.zeros((1, 2, 2)), noise)
