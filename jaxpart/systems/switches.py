"""Finds where a function may have a kink or a jump, by reading its program.

Every `abs`, `where`, `maximum` or `floor` changes its branch where some smooth number changes its sign. The
root of that number places the break exactly, and says how it moves with the parameters. What a program does not show,
as inside a primitive that we do not know, `jumps` finds from the function's values.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jaxtyping import Array, Float

from .._checks import warn
from .._numerics.derivatives import in_both_modes
from .flow import Flow
from .map import bare
from .noise import Noise
from .problem import Problem
from .programs import FOLDED, LONGEST_LOOP, called, integrates, primitives, remembered

# A network of rectifiers has more kinks than are worth following, and each is slight. Its jumps are still followed.
_MOST_SWITCHES = 256


class _Switch(NamedTuple):
    values: Array
    primitive: str


def _whole(u: Array, **_: Any) -> list[Array]:
    return [jnp.sin(jnp.pi * u)]


def _ties(u: Array, axes: Any) -> list[Array]:
    """The differences of all pairs along some axes."""
    axes = np.atleast_1d(axes).tolist()
    rows = jnp.moveaxis(u, axes, range(len(axes))).reshape(math.prod(u.shape[axis] for axis in axes), -1)
    first, second = np.triu_indices(min(len(rows), _MOST_SWITCHES), 1)
    return [rows[first] - rows[second]]


def _first(u: Array, *_: Any, **__: Any) -> list[Array]:
    return [u]


def _difference(u: Array, v: Array, **_: Any) -> list[Array]:
    return [u - v]


Rule = Callable[..., list[Array]]
"""Takes the operands and the options of a primitive."""

_KINKS: dict[str, Rule] = {
    "abs": _first,
    "cbrt": _first,
    "min": _difference,
    "max": _difference,
    **dict.fromkeys(["reduce_min", "reduce_max"], lambda u, axes, **_: _ties(u, axes)),
    **dict.fromkeys(["cummin", "cummax"], lambda u, axis, **_: _ties(u, axis)),
    "clamp": lambda low, u, high: [u - low, u - high],
}
# These end where their argument turns negative.
_ENDS = "sqrt", "log", "pow"
_JUMPS: dict[str, Rule] = {
    **dict.fromkeys([*_ENDS, "sign", "atan2", "bitcast_convert_type"], _first),
    **dict.fromkeys(["lt", "le", "gt", "ge", "lt_to", "le_to"], _difference),
    **dict.fromkeys(["floor", "ceil", "convert_element_type"], _whole),
    **dict.fromkeys(["argmin", "argmax"], lambda u, axes, **_: _ties(u, axes)),
    # These also give the order, or sort other numbers by it.
    "sort": lambda u, *_, dimension, **__: _ties(u, dimension),
    "top_k": lambda u, axis=-1, **_: _ties(u, axis),
    "round": lambda u, **_: _whole(u + 0.5),
    "rem": lambda u, v: _whole(u / v),
    # It jumps where its argument passes through infinity, and this is smooth there.
    "atan": lambda u, **_: [u / (1 + u * u)],
}
# Of a complex number, these have a cut along the real axis.
_CUTS = "sqrt", "rsqrt", "log", "log1p", "pow", "acos", "asin", "acosh", "atanh"
_JITS = "jit", "pjit"
_CALLS = "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2", FOLDED
_SOLVERS = "diffeqsolve", "_odeint_wrapper"


def _rule(equation: Any) -> Rule | None:
    name, kind = equation.primitive.name, equation.invars[0].aval.dtype
    if jnp.issubdtype(kind, jnp.complexfloating):
        return (lambda u, *_, **__: [u.imag]) if name in _CUTS else None
    cast = name.endswith(("convert_element_type", "convert_type"))
    if cast and not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer):
        return None
    return (_KINKS.get(name) or _JUMPS.get(name)) if jnp.issubdtype(kind, jnp.floating) else None


def _is_read(equation: Any) -> bool:
    """Whether to look inside it. A solver's own choices of step are no breaks of the map."""
    name, options = equation.primitive.name, equation.params
    if name in _JITS:
        return options["name"] not in _SOLVERS
    if name == "scan":
        return options["length"] <= LONGEST_LOOP
    return name == "cond" or (name in _CALLS and not integrates(called(equation)))


def _closed(program: Any) -> ClosedJaxpr:
    return program if hasattr(program, "consts") else ClosedJaxpr(program, ())


def _in_loop(options: dict[str, Any], operands: list[Any], moving: list[bool]) -> list[_Switch]:
    # Newer releases of JAX describe the operands by a tree.
    counts: Any = (
        map(len, options["ft_in"].unpack()[:2])
        if "ft_in" in options
        else map(options.get, ["num_consts", "num_carry"])
    )
    body, (fixed, carried) = options["jaxpr"], counts
    constants, carry, rows = operands[:fixed], operands[fixed : fixed + carried], operands[fixed + carried :]
    moving, found = moving[:fixed] + [True] * carried + moving[fixed + carried :], []
    for turn in range(options["length"])[:: -1 if options["reverse"] else 1]:
        arguments = [*constants, *carry, *(row[turn] for row in rows)]
        found += _read(body, arguments, moving)
        carry = jaxpr_as_fun(body)(*arguments)[:carried]
    return found


def _of_equation(equation: Any, operands: list[Any], moving: list[bool]) -> list[_Switch]:
    name, options = equation.primitive.name, equation.params
    if rule := _rule(equation):
        return [_Switch(values, name) for values in rule(*operands, **options)]
    if name in _JITS + _CALLS:
        return [g for program in called(equation) for g in _read(_closed(program), operands, moving)]
    if name == "cond":
        return [g for branch in options["branches"] for g in _read(branch, operands[1:], moving[1:])]
    return _in_loop(options, operands, moving)


def _read(program: ClosedJaxpr, arguments: list[Any], moving: list[bool]) -> list[_Switch]:
    """The switches that depend on the `moving` arguments, in the order in which they are computed."""
    jaxpr, chosen = program.jaxpr, []
    live = {variable for variable, moves in zip(jaxpr.invars, moving, strict=True) if moves}
    for equation in jaxpr.eqns:
        flags = [not isinstance(variable, Literal) and variable in live for variable in equation.invars]
        if any(flags):
            live.update(equation.outvars)
            if _is_read(equation) or _rule(equation):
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


def _switches_in(functions: list[Callable[[Array], Array]], x: Array, ignored: Any = ()) -> Array | None:
    """None if there are too many, or this release of JAX writes its programs in a way that we do not know."""
    programs = [jax.make_jaxpr(function)(x) for function in functions]
    try:
        found = [switch for program in programs for switch in _read(program, [x], [True])]
    except Exception:
        return None
    for left_out in (ignored, (*ignored, *_KINKS)):
        kept = [jnp.ravel(values).astype(float) for values, primitive in found if primitive not in left_out]
        if sum(map(len, kept)) <= _MOST_SWITCHES:
            return jnp.concatenate([jnp.zeros(0), *kept])
    return None


def _switches(problem: Problem, u: Array) -> Array:
    found = _switches_in([lambda x: bare(problem.system, x), lambda x: problem.noise(x)], problem.point(u))
    return jnp.zeros(0) if found is None else found


def switches(problem: Problem, u: Float[Array, " d"]) -> Float[Array, " s"]:
    """Numbers whose signs tell the smooth branches of the map and the noise apart, at a unit point."""
    if problem.system._expense.from_flow:
        return jnp.zeros(0)
    return in_both_modes(_switches, problem, u) if problem.system._reverse_only else _switches(problem, u)


@remembered
def breaks_move(problem: Problem) -> bool:
    """Whether a switch of a map may depend on its parameters, or on the constants of its noise."""

    def levels(numbers: Any, u: Array) -> Array:
        system = eqx.tree_at(
            lambda system: system.params, problem.system, numbers[0], is_leaf=lambda x: x is None
        )
        return switches(Problem(system, dataclasses.replace(problem.noise, constants=numbers[1])), u)

    program = jax.make_jaxpr(levels)(
        (problem.system.params, problem.noise.constants), np.zeros(problem.dim)
    ).jaxpr
    moving = set(program.invars[:-1])
    for equation in program.eqns:
        if any(not isinstance(variable, Literal) and variable in moving for variable in equation.invars):
            moving.update(equation.outvars)
    [result] = program.outvars
    return result.aval.size > 0 and result in moving


def jump_switches(problem: Problem, x: Float[Array, " d"]) -> Float[Array, " s"]:
    """Those of them at which the values may jump, at a point of the domain."""
    if problem.system._expense.solver or problem.system._reverse_only:
        return jnp.zeros(0)
    found = _switches_in([lambda x: bare(problem.system, x), problem.noise.variances], x, (*_ENDS, *_KINKS))
    return jnp.zeros(0) if found is None else found


def drift_switches(flow: Flow, z: Float[Array, " d+1"], noise: Noise | None = None) -> Float[Array, " s"]:
    """Numbers that change sign where the drift or any given noise may jump, at a state followed by a time."""

    def drift(z: Array) -> Array:
        return flow(z[:-1], z[-1])

    # A quotient makes a jump of a kink, as in x / |x|.
    functions: list[Callable[[Array], Array]] = (
        [drift] if noise is None else [drift, lambda z: noise.variances(z[:-1])]
    )
    found = _switches_in(functions, z, _ENDS if "div" in primitives(drift, z) else (*_ENDS, *_KINKS))
    if found is None:
        warn(
            f"v has over {_MOST_SWITCHES} places where it may jump, or this release of JAX hides them. If it does "
            "jump, exponents and multipliers are wrong: round the jumps off, as with tanh."
        )
    return jnp.zeros(0) if found is None else found


def may_jump(flow: Flow) -> bool:
    return jax.eval_shape(drift_switches, flow, np.zeros(flow.dim + 1)).size > 0
