import math
import re
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gallery_cases import driven_lozi, typed_lozi, wavy_lozi
from hypothesis import given
from hypothesis import strategies as st
from nystrom import reference

import jaxpart as jp
from jaxpart.systems.noise import as_noise
from jaxpart.systems.structure import find_structure, still_holds, thread_safe

PLANE = [-2.5, -2.5], [2.5, 2.5]


def test_examples_match_their_formulae():
    x, z = [0.3, -0.7], 0.3 - 0.7j
    w = 1 + 0.9 * z * np.exp(1j * (0.4 - 6 / (1 + abs(z) ** 2)))
    np.testing.assert_allclose(jp.lozi()(x), [1 - 1.85 * 0.3 - 0.21, 0.3])
    np.testing.assert_allclose(jp.henon(a=2, b=1)(x), [1 - 0.18 - 0.7, 0.3])
    np.testing.assert_allclose(jp.ikeda()(x), [w.real, w.imag])
    np.testing.assert_allclose(jp.quartic()(0.3), [20 * (0.5**4 - 0.2**4)])
    np.testing.assert_allclose(jp.henon().jacobian(x), [[-2.8 * 0.3, 0.3], [1, 0]])
    free = np.concatenate([jp.lozi()(x), jp.lozi()([1, 1])])
    np.testing.assert_allclose(jp.coupled_lozi(coupling=0)(x + [1, 1]), free)
    assert jp.coupled_lozi(coupling=0.25)(x + [1, 1])[0] == pytest.approx(0.75 * free[0] + 0.25 * free[2])


def test_new_parameters_compile_nothing_and_have_gradients():
    traces = []

    @jax.jit
    def first(system):
        traces.append(1)
        return system([0.5, 0.0])[0]

    assert (first(jp.lozi(a=1)), first(jp.lozi(a=np.float32(1.5)))) == (0.5, 0.25)
    assert len(traces) == 1
    assert jax.grad(lambda a: jp.lozi(a=a)([0.5, 0.0])[0])(1.0) == -0.5


@pytest.mark.parametrize(
    ("noise", "matrix"),
    [
        (2, [[2, 0], [0, 2]]),
        ([1, 0], [[1, 0], [0, 0]]),
        (np.array([[2, 1], [1, 3]]), [[2, 1], [1, 3]]),
        (lambda x: 1 + x[0] ** 2, [[5, 0], [0, 5]]),
        (lambda x: [1.0, x[1] ** 2], [[1, 0], [0, 1]]),
    ],
)
def test_forms_of_noise(noise, matrix):
    np.testing.assert_array_equal(as_noise(noise, jp.lozi())(jnp.array([2.0, 1.0])), matrix)


@given(st.integers(0, 10**6), st.integers(1, 2))
def test_root_of_any_covariance(seed, rank):
    factor = np.random.default_rng(seed).normal(size=(2, rank))
    root = as_noise(factor @ factor.T, jp.lozi()).root(jnp.zeros(2))
    np.testing.assert_allclose(root @ root.T, factor @ factor.T, atol=1e-12)


@pytest.mark.parametrize("solver", [jp.solve, jp.optimal_partition, jp.simulate, jp.solve_on_grid])
@pytest.mark.parametrize(
    ("noise", "reason"),
    [
        (0, "zero"),
        ([0, 0], "zero"),
        (-0.01, "negative"),
        (math.nan, "NaN"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([[1, 2], [2, 1]], "indefinite"),
        ([[1, 0.1], [0.1, 0]], "indefinite"),
        ([1, 1, 1], "shape"),
        ("0.01", "real numbers"),
        (None, "real numbers"),
        (lambda x: x[0], "negative"),
        (lambda x: jnp.ones(3), "shape"),
        (lambda x: 1.0 if x[0] > 0 else 2.0, "jnp.where"),
    ],
)
def test_bad_noise(solver, noise, reason):
    with pytest.raises(ValueError, match=f"noise.*{reason}"):
        solver(jp.lozi(), noise)


@pytest.mark.parametrize(
    "domain", [None, ([0, 0], [0, 1]), ([1], [0]), ([0, 0], [1]), (0, math.inf), ([], []), 3]
)
def test_bad_domain(domain):
    with pytest.raises(ValueError, match="domain"):
        jp.Map(lambda x, p: x, domain=domain)


@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (lambda x, p: x[0], r"must return shape \(2,\)"),
        (lambda x, p: np.array([x[1], x[0]]), "jax.numpy"),
        (lambda x, p: jnp.array([math.sin(x[0]), x[0]]), "jax.numpy"),
        (lambda x, p: x if x[0] > 0 else -x, "jnp.where"),
        (lambda x: x, r"f\(x, params\)"),
        (lambda x, p: 1j * x, "real"),
    ],
)
def test_bad_map(f, reason):
    with pytest.raises(ValueError, match=reason):
        jp.Map(f, domain=PLANE)


def test_bad_parameters():
    with pytest.raises(ValueError, match="params"):
        jp.lozi(a=math.nan)
    with pytest.raises(ValueError, match="no entry 'c'"):
        jp.lozi().with_params(c=1)


def test_import_changes_no_setting_and_x64_is_asked_for():
    code = (
        "import jax, jaxpart as jp; assert not jax.config.jax_enable_x64; system = jp.lozi(a=1.85); "
        "assert system.params['a'] == 1.85; jp.solve(system, 0.01)"
    )
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr.splitlines()
    assert error[-1].startswith("ValueError") and 'jax.config.update("jax_enable_x64", True)' in error[-1]


@pytest.mark.parametrize(
    ("system", "noise", "rank", "kinked"),
    [
        (jp.Map(typed_lozi, {"a": 1.7, "b": 0.5}, PLANE), 0.01, 1, True),
        (driven_lozi(2), 0.01, 1, True),
        (jp.lozi(), lambda x: 1 + x[1] ** 2, 2, False),
        (jp.Map(wavy_lozi, 1.8, PLANE), 0.01, 1, False),
        (jp.coupled_lozi(), 0.01, 2, False),
        (jp.Map(lambda x, p: x / 2, domain=PLANE), 0.01, 0, False),
        (jp.Map(lambda x, p: 2 * x % 1, domain=(0, 1)), 0.01, 1, False),
        # A term whose coefficient is zero still has a derivative.
        (jp.Map(lambda x, p: 1 - jnp.abs(x) + p * x**2, 0.0, (-2, 2)), 0.01, 1, False),
    ],
)
def test_structure_is_found(system, noise, rank, kinked):
    structure = find_structure(system, as_noise(noise, system))
    assert (structure.rank, structure.kinked) == (rank, kinked)


def test_structure_is_rechecked_on_another_map():
    noise = as_noise(0.01, jp.lozi())
    kink, bend = (find_structure(system, noise) for system in (jp.lozi(), jp.henon()))
    assert still_holds(kink, jp.lozi(1.5, 0.1), noise) and still_holds(bend, jp.henon(1.1), noise)
    assert not still_holds(kink, jp.henon(), noise) and not still_holds(bend, jp.ikeda(), noise)


def test_functions_that_call_lapack_are_kept_off_threads():
    def matrix(x):
        return jnp.eye(2) + jnp.outer(x, x)

    assert thread_safe(jp.ikeda(), as_noise(lambda x: 0.01 * matrix(x), jp.ikeda()))
    assert not thread_safe(jp.lozi(), as_noise(lambda x: jnp.linalg.inv(matrix(x)), jp.lozi()))
    for routine in (jnp.linalg.cholesky, jnp.linalg.pinv, lambda m: jnp.linalg.eigh(m)[1]):
        assert not thread_safe(jp.Map(lambda x, p, g=routine: g(matrix(x)) @ x, None, jp.lozi().domain))


@pytest.mark.parametrize(
    "f",
    [
        lambda x, p: jnp.linalg.qr(jnp.outer(x, x))[1][0],
        lambda x, p: jax.lax.linalg.tridiagonal_solve(x.at[0].set(0), x + 3, x.at[-1].set(0), x[:, None])[
            :, 0
        ],
    ],
    ids=["QR", "tridiagonal"],
)
def test_maps_that_call_lapack_are_kept_off_threads(f):
    assert not thread_safe(jp.Map(f, None, ([0] * 3, [1] * 3))) and thread_safe(jp.lozi())


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda: jp.Map(lambda x: x, None, (0, 1)), r"takes \(x\). Define it as f\(x, params\)"),
        (lambda: jp.Map(lambda x, a, b: x, None, (0, 1)), r"takes \(x, a, b\)"),
        (lambda: jp.Flow(lambda x, p, t: x, None, (0, 1)), r"as v\(x, params\).*period"),
        (lambda: jp.Flow(lambda x, p: x, None, (0, 1), period=1), r"as v\(x, params, t\)"),
        (lambda: jp.Flow(lambda x, p, t: x, None, (0, 1), period=lambda: 1), r"as period\(params\)"),
        (lambda: jp.Map(lambda x, p: x, None, (0, 1), holes=lambda: []), r"as holes\(params\)"),
        (lambda: jp.simulate(jp.lozi(), lambda: 0.1), r"as noise\(x\)"),
        (lambda: jp.log_likelihood(jp.quartic(), 0.1, [0.5], lambda y, x: x), r"as observe\(y, x, params\)"),
        (lambda: jp.evolve(jp.quartic(), 0.1, lambda: 1.0, [1]), r"as start\(x\)"),
        (lambda: jp.response(jp.quartic(), 0.1, lambda x, y: x), r"as observable\(x\)"),
    ],
)
def test_the_wrong_number_of_arguments_is_named(call, expected):
    with pytest.raises(ValueError, match=expected) as caught:
        call()
    assert "number of arguments" in str(caught.value) and "jax.numpy" not in str(caught.value)


def test_no_private_field_is_printed():
    for call in lambda: jp.rare_escape(jp.lorenz(), 0.1), lambda: jp.return_map(jp.lozi(), None, 0.1):
        with pytest.raises(ValueError, match="must be a (Map|Flow)") as caught:
            call()
        assert not re.search(r"\b_\w+=", str(caught.value))
    assert "params={'a': 1.85, 'b': 0.3}" in repr(jp.lozi()) and not re.search(r"\b_\w+=", repr(jp.lorenz()))


class Scaled(eqx.Module):
    slope: float
    shape: object = jnp.tanh
    sign: str = "plus"

    def __call__(self, x):
        return self.slope * self.shape(x) * (1 if self.sign == "plus" else -1)


def test_a_module_with_functions_and_strings_as_params():
    network = eqx.nn.MLP(1, 1, 4, 2, jax.nn.tanh, key=jax.random.key(0))
    system = jp.Map(
        lambda x, p: p["net"](x) + p["rest"](x), {"net": network, "rest": Scaled(2, sign="-")}, (-1, 1)
    )
    x = jnp.array([0.3])
    np.testing.assert_allclose(
        jax.jit(lambda system: system(x))(system), network(x) - 2 * np.tanh(0.3), 1e-12
    )


@pytest.mark.slow
def test_a_module_is_solved_differentiated_and_saved(tmp_path):
    def system_of(module):
        return jp.Map(lambda x, module: module(x), module, (-1, 1))

    system = system_of(Scaled(0.6))
    solution = jp.solve(system, 0.1)
    exact = [
        reference(jp.Map(lambda x, a: a * jnp.tanh(x), a, (-1, 1)), 0.1).escape_rate
        for a in (0.5999, 0.6, 0.6001)
    ]
    slope = (exact[2] - exact[0]) / 2e-4
    assert solution.escape_rate == pytest.approx(exact[1], rel=1e-6)
    assert jp.response(system, 0.1).params_gradient.slope == pytest.approx(slope, rel=1e-4)
    solution.save(tmp_path / "module.npz")
    loaded = jp.load(tmp_path / "module.npz")
    assert loaded.params == {"slope": 0.6}
    gradient = eqx.filter_grad(lambda module: jp.refit(loaded, system_of(module), 0.1).escape_rate)
    assert gradient(Scaled(jnp.array(0.6))).slope == pytest.approx(slope, rel=1e-4)
