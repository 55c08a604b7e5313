"""Finds where a function may have a kink or a jump, by reading its program.

Every `abs`, `where`, `maximum` or `floor` changes its branch where some smooth number changes its sign. The
root of that number places the break exactly, and says how it moves with the parameters.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jaxtyping import Array, Float

from .._numerics.derivatives import in_both_modes
from .map import bare
from .problem import Problem
from .programs import LONGEST_LOOP, integrates

# A network of rectifiers has more kinks than are worth following, and each is slight.
_MOST_SWITCHES = 256


def _whole(u: Array) -> list[Array]:
    return [jnp.sin(jnp.pi * u)]


_RULES: dict[str, Callable[..., list[Array]]] = {
    # A root or a logarithm ends where its argument turns negative, and an angle jumps there.
    **dict.fromkeys(["abs", "sign", "sqrt", "cbrt", "log", "pow", "atan2"], lambda u, *_: [u]),
    **dict.fromkeys(["lt", "le", "gt", "ge", "lt_to", "le_to", "min", "max"], lambda u, v: [u - v]),
    **dict.fromkeys(["floor", "ceil", "convert_element_type"], _whole),
    "round": lambda u: _whole(u + 0.5),
    "rem": lambda u, v: _whole(u / v),
    "clamp": lambda low, u, high: [u - low, u - high],
}
_CALLS = "jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _switches_here(equation: Any) -> bool:
    name = equation.primitive.name
    if name not in _RULES or not _is_real(equation.invars[0]):
        return False
    return name != "convert_element_type" or jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer)


def _closed(program: Any) -> ClosedJaxpr:
    return ClosedJaxpr(program, ()) if isinstance(program, Jaxpr) else program


def _in_loop(options: dict[str, Any], operands: list[Any], moving: list[bool]) -> list[Array]:
    body, fixed, carried = options["jaxpr"], options["num_consts"], options["num_carry"]
    constants, carry, rows = operands[:fixed], operands[fixed : fixed + carried], operands[fixed + carried :]
    moving, found = moving[:fixed] + [True] * carried + moving[fixed + carried :], []
    for turn in range(options["length"])[:: -1 if options["reverse"] else 1]:
        arguments = [*constants, *carry, *(row[turn] for row in rows)]
        found += _read(body, arguments, moving)
        carry = jaxpr_as_fun(body)(*arguments)[:carried]
    return found


def _of_equation(equation: Any, operands: list[Any], moving: list[bool]) -> list[Array]:
    name, options = equation.primitive.name, equation.params
    if name in _CALLS:
        return _read(_closed(options.get("jaxpr") or options["call_jaxpr"]), operands, moving)
    if name == "cond":
        return [g for branch in options["branches"] for g in _read(branch, operands[1:], moving[1:])]
    if name == "scan":
        return _in_loop(options, operands, moving) if options["length"] <= LONGEST_LOOP else []
    return _RULES[name](*operands)


def _read(program: ClosedJaxpr, arguments: list[Any], moving: list[bool]) -> list[Array]:
    """The switches that depend on the `moving` arguments, in the order in which they are computed."""
    jaxpr, chosen = program.jaxpr, []
    live = {variable for variable, moves in zip(jaxpr.invars, moving, strict=True) if moves}
    for equation in jaxpr.eqns:
        flags = [not isinstance(variable, Literal) and variable in live for variable in equation.invars]
        if any(flags):
            live.update(equation.outvars)
            # An ODE solver's own choices of step are no breaks of the map.
            solver = len(jaxpr.eqns) > 1 and integrates(list(equation.params.values()))
            if _switches_here(equation) or (
                equation.primitive.name in (*_CALLS, "cond", "scan") and not solver
            ):
                chosen.append((equation, flags))
    if not chosen:
        return []
    wanted = [variable for equation, _ in chosen for variable in equation.invars]
    names = jaxpr.debug_info._replace(result_paths=("",) * len(wanted))
    exposed = ClosedJaxpr(jaxpr.replace(outvars=wanted, debug_info=names), program.consts)
    values = iter(jaxpr_as_fun(exposed)(*arguments))
    return [
        g for equation, flags in chosen for g in _of_equation(equation, [next(values) for _ in flags], flags)
    ]


def _switches(problem: Problem, u: Array) -> Array:
    x = problem.point(u)
    programs = (
        jax.make_jaxpr(lambda x: bare(problem.system, x))(x),
        jax.make_jaxpr(lambda x: problem.noise(x))(x),
    )
    found = [jnp.ravel(g).astype(float) for program in programs for g in _read(program, [x], [True])]
    return jnp.concatenate(found) if 0 < sum(map(len, found)) <= _MOST_SWITCHES else jnp.zeros(0)


def switches(problem: Problem, u: Float[Array, " d"]) -> Float[Array, " s"]:
    """Numbers whose signs tell the smooth branches of the map and the noise apart, at a unit point."""
    if problem.system._expense.from_flow:
        return jnp.zeros(0)
    return in_both_modes(_switches, problem, u) if problem.system._reverse_only else _switches(problem, u)
