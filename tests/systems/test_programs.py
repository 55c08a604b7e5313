"""What is read from a function's program, and what is found from its values where the program hides it."""

import diffrax
import jax
import jax.numpy as jnp
import pytest
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from nystrom import reference

import jaxpart as jp
from jaxpart.systems.jumps import hides_jumps
from jaxpart.systems.problem import make_problem
from jaxpart.systems.structure import thread_safe
from jaxpart.systems.switches import switches

foreign = Primitive("foreign_sign")
foreign.def_impl(jnp.sign)
foreign.def_abstract_eval(lambda x: x)
mlir.register_lowering(foreign, mlir.lower_fun(jnp.sign, multiple_results=False))
batching.defvectorized(foreign)
ad.defjvp(foreign, lambda tangent, x: 0 * tangent)


@jax.custom_vjp
def reverse_abs(x):
    return jnp.abs(x)


reverse_abs.defvjp(lambda x: (jnp.abs(x), x), lambda x, cotangent: (jnp.sign(x) * cotangent,))


def by_diffrax(x, rate):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.1, x, rate).ys[-1]


@pytest.mark.parametrize("kinked", [jax.nn.relu, jax.checkpoint(jax.nn.relu), reverse_abs])
def test_a_kink_is_seen_inside_a_call(kinked):
    system = jp.Map(lambda x, p: kinked(x - 0.3), None, (0, 1))
    assert switches(make_problem(system, 0.01), jnp.array([0.4])) == pytest.approx([0.1])
    assert system.jacobian([0.4]) == 1 and not system._expense.solver


def test_a_loop_and_a_factorisation_are_seen_inside_a_call():
    assert jp.Map(by_diffrax, 1.0, (-1, 1))._expense.solver
    solved = jax.checkpoint(lambda x, p: jnp.linalg.solve(jnp.eye(2) + jnp.outer(x, x), x))
    assert not thread_safe(jp.Map(solved, None, ([0, 0], [1, 1])))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "same"),
    [
        (lambda x, a: 0.4 - a * jax.nn.relu(x - 0.13), lambda x, a: 0.4 - a * jnp.maximum(x - 0.13, 0)),
        (lambda x, a: a * x - 0.3 * foreign.bind(x - 0.13), lambda x, a: a * x - 0.3 * jnp.sign(x - 0.13)),
        (by_diffrax, lambda x, a: x * jnp.exp(-a)),
    ],
    ids=["relu", "unknown primitive", "diffrax"],
)
def test_the_rate(f, same):
    exact = reference(jp.Map(same, 0.9, (-1, 1)), 0.04, (0.13,)).escape_rate
    assert jp.solve_on_grid(jp.Map(f, 0.9, (-1, 1)), 0.04).escape_rate == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize(
    ("term", "hidden"),
    [
        (foreign.bind, True),
        (jnp.sign, False),
        (lambda u: jnp.tanh(1e5 * u), False),
        (jnp.sqrt, False),
    ],
    ids=["unknown primitive", "sign", "steep", "undefined"],
)
def test_a_drifts_values_show_what_its_program_hides(term, hidden):
    flow = jp.Flow(lambda x, p: jnp.array([x[1], term(x[1] - x[0] / 3) - x[0]]), None, ([-6, -6], [6, 6]))
    assert hides_jumps(flow) == hidden


@pytest.mark.slow
def test_exponents_across_a_hidden_jump_are_not_converged():
    flow = jp.Flow(
        lambda x, p: jnp.array([x[1], foreign.bind(x[1]) - x[1] / 2 - x[0]]), None, ([-6, -6], [6, 6])
    )
    with pytest.warns(jp.ConvergenceWarning, match="does not show it"):
        assert not jp.lyapunov_exponents(flow, 0, 2**18).converged
