"""The algorithms that are written against `TransferOperator`, on matrices small enough to check by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpart as jp
from jaxpart._numerics.krylov import begin_search
from jaxpart.operator import leading, modes
from jaxpart.operator.hopping import shares_of
from jaxpart.operator.status import Evidence, judge


class Dense(jp.TransferOperator):
    points: jax.Array
    volumes: jax.Array
    leaks: jax.Array
    matrix: jax.Array

    def step(self, masses):
        return self.matrix @ masses

    def step_back(self, values):
        return values @ self.matrix


def dense(moves, leaks):
    """`moves[i, j]` is the chance to go from j to another i. What neither moves nor leaks, stays."""
    moves, leaks = jnp.asarray(moves, float), jnp.asarray(leaks, float)
    matrix = moves + jnp.diag(1 - moves.sum(0) - leaks)
    return Dense(jnp.arange(len(leaks), dtype=float)[:, None], jnp.ones_like(leaks), leaks[:, None], matrix)


def random_chain(seed, size):
    chances = np.random.default_rng(seed).uniform(0, 1 / (size + 1), (size + 1, size))
    return dense(chances[1:] * (1 - np.eye(size)), chances[0])


@jax.jit
def stepped(L, cores):
    start = leading.begin_steps(cores / cores.sum(1, keepdims=True))
    return leading.power_steps(L, start, cores, 1e-12, 2000).parts


@jax.jit
def searched(L):
    vector = leading.arnoldi(L, begin_search(L.volumes), 1e-12, 0.0, 100).vector
    return vector / vector.sum()


@given(st.integers(0, 1000))
def test_both_eigensolvers_find_the_leading_pair(seed):
    L = random_chain(seed, 3)
    values, vectors = np.linalg.eig(L.matrix)
    exact = vectors[:, values.real.argmax()].real
    for masses in (searched(L), stepped(L, np.ones((1, 3)))[0]):
        np.testing.assert_allclose(masses, exact / exact.sum(), atol=1e-9)
        assert leading.escape_rate(L, masses) == pytest.approx(-np.log(values.real.max()), rel=1e-9)


def test_a_rare_rate_and_its_derivative_keep_their_digits():
    def rate(up):
        # The top of a ladder is reached from its foot with the chance up², and half of what is there leaves.
        L = dense([[0, 1 - up, 0.5], [up, 0, 0], [0, up, 0]], [0, 0, 0.5])
        still, cores = jax.lax.stop_gradient(L), jnp.ones((1, 3))
        return leading.escape_rate(L, leading.implicit(L, still, stepped(still, cores), cores)[0])

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(rate))(1e-40), [0.5e-80, 1e-40], rtol=1e-9)


def test_two_wells_share_the_mass_by_their_rare_hops():
    L = dense([[0, 0.5, 0], [1e-60, 0, 3e-50], [0, 0.5, 0]], np.zeros(3))
    cores = np.eye(3)[::2]
    shares = shares_of(leading.hopping_rates(L, stepped(L, cores), cores))
    assert shares[1] / shares[0] == pytest.approx(1e-60 / 3e-50, rel=1e-9, abs=0)


def test_eigenvalues_come_by_size():
    L = random_chain(0, 12)
    values, vectors = modes.eigenpairs(L, 3)
    np.testing.assert_allclose(abs(values), np.sort(abs(np.linalg.eigvals(L.matrix)))[:-4:-1])
    np.testing.assert_allclose(L.matrix @ vectors, vectors * values, atol=1e-9)


def test_correlations_of_a_telegraph():
    found = modes.correlations(dense([[0, 0.3], [0.1, 0]], [0, 0]), np.array([0.75, 0.25]), lambda x: x[0], 4)
    np.testing.assert_allclose(found, 0.75 * 0.25 * 0.6 ** np.arange(4))


@pytest.mark.parametrize(
    ("evidence", "status"),
    [
        (Evidence(1.0, 1e-4, True), "CONVERGED"),
        (Evidence(0.0, 1e-15, True, nil=True), "CONVERGED"),
        (Evidence(1.0, 1e-2, True), "QUADRATURE"),
        (Evidence(1.0, 1e-4, False), "QUADRATURE"),
        (Evidence(0.0, np.inf, True, nil=True), "QUADRATURE"),
        (Evidence(1e-9, 1e-8, True, least_rate=1e-6), "TOO_RARE"),
        (Evidence(1.0, 1e-4, True, mixes=False), "SLOW_MIXING"),
        (Evidence(1.0, 1e-4, True, strayed=True), "SEPARATE_ATTRACTORS"),
        (Evidence(np.nan, 1e-4, True), "FAILED"),
    ],
)
def test_the_judge(evidence, status):
    assert judge(evidence, 1e-3, jp.Status.QUADRATURE) == jp.Status[status]
