"""Lφ and its derivatives against direct integration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxpart as jp
from jaxpart.gaussians.mixture import Mixture
from jaxpart.gaussians.normal import exp, pdf_and_cdf
from jaxpart.gaussians.reshaping import move
from jaxpart.operator.pieces.neighbours import choose_neighbours
from jaxpart.operator.pieces.splitting_rule import make_rule
from jaxpart.operator.pieces.terms import Operator, make_terms
from jaxpart.systems.noise import as_noise
from jaxpart.systems.structure import find_structure

GAUSSIAN = Mixture(jnp.ones(1), jnp.array([[0.05, 0.4]]), jnp.array([[[0.15, 0.0], [-0.1, 0.12]]]))
NOISE = np.array([[0.01, 0.003], [0.003, 0.02]])


def setting(system, cut, level):
    noise = as_noise(NOISE, system)
    structure = find_structure(system, noise)
    y = np.asarray(system(GAUSSIAN.centers[0])) + 0.2 * np.random.default_rng(0).normal(size=(16, 2))
    return Operator(system, noise, structure, make_rule(structure, cut, level)), y


def integrated(system, y):
    nodes, weights = np.polynomial.legendre.leggauss(120)
    top = min(system.domain[1][1], 1.6)
    x = np.stack(
        np.meshgrid(np.r_[nodes - 1, nodes + 1] * 0.6, top + (nodes - 1) * 1.2, indexing="ij"), -1
    ).reshape(-1, 2)
    factor = np.asarray(GAUSSIAN.factors[0])
    masses = np.outer(np.r_[weights, weights] * 0.6, weights * 1.2).ravel()
    masses *= stats.multivariate_normal(GAUSSIAN.centers[0], factor @ factor.T).pdf(x)
    return stats.multivariate_normal(cov=NOISE).pdf(y[:, None] - np.asarray(jax.vmap(system)(x))) @ masses


@pytest.mark.parametrize(
    ("system", "cut", "level", "accuracy"),
    [
        (jp.lozi(), False, 0, 1e-9),
        (jp.henon(), False, 2, 1e-5),
        (jp.ikeda(), False, 5, 1e-4),
        (jp.henon(domain=([-2.5, -2.5], [2.5, 0.5])), True, 5, 1e-3),
    ],
)
def test_image_against_direct_integration(system, cut, level, accuracy):
    operator, y = setting(system, cut, level)
    exact = integrated(system, y)
    np.testing.assert_allclose(
        make_terms(GAUSSIAN, operator).image(y.T)[0], exact, rtol=0, atol=accuracy * exact.max()
    )


@pytest.mark.parametrize(("system", "accuracy"), [(jp.lozi(), 1e-7), (jp.henon(), 1e-4)])
def test_closed_form_derivatives_against_differences(system, accuracy):
    operator, y = setting(system, False, 2)
    derivatives = np.array(make_terms(GAUSSIAN, operator).derivatives(y.T))
    for k, step in enumerate(1e-5 * np.eye(6)[..., None]):
        up, down = (make_terms(move(GAUSSIAN, sign * step), operator) for sign in (1, -1))
        slopes = [
            (up.weights * part(up, y.T) - down.weights * part(down, y.T)) / 2e-5
            for part in (type(up).own, type(up).image)
        ]
        np.testing.assert_allclose(
            derivatives[:, k], slopes, rtol=0, atol=accuracy * np.abs(derivatives).max()
        )


def test_fast_special_functions():
    x = jnp.linspace(-40, 40, 2001)
    np.testing.assert_allclose(exp(17 * x), np.exp(17 * x), rtol=1e-12)
    np.testing.assert_array_equal(exp(jnp.array([-jnp.inf, -1e300, jnp.nan])), [0, 0, np.nan])
    np.testing.assert_allclose(pdf_and_cdf(x)[1], special.ndtr(np.asarray(x)), rtol=0, atol=1e-11)
    np.testing.assert_allclose(
        jax.vmap(jax.grad(lambda x: pdf_and_cdf(x)[1]))(x), stats.norm.pdf(x), atol=1e-8
    )


def test_scattered_points_keep_their_narrow_gaussians():
    """One tile lies along a line, and each of its points has a Gaussian that reaches no other point."""
    points = np.random.default_rng(0).normal(size=(20, 1, 128)) / 100
    points[7, 0] = np.arange(1, 129)
    centers = np.concatenate([np.zeros(200), np.arange(1.0, 129)])

    def relevance(y):
        return jnp.exp(-((100 * (y - centers[:, None])) ** 2) / 2)

    lists, _ = choose_neighbours(relevance, jnp.ones(328), points, jnp.ones(1), 200)
    assert set(range(200, 328)) <= set(lists[7].tolist()) and set(lists[0].tolist()) == set(range(200))
