"""A user's `params`, as a pytree whose leaves are all arrays, so that it can pass through `jit` and `grad`."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._checks import is_traced


@jax.tree_util.register_static
class _Text(str):
    """A string that is part of a pytree's structure, and no leaf."""


def _parameter(leaf: Any) -> Any:
    """Numbers become float64, held by NumPy so that none is rounded before x64 is switched on."""
    if isinstance(leaf, eqx.Module):
        return jax.tree.map(_field, leaf)
    if is_traced(leaf):
        return leaf.astype(float) if leaf.ndim == 0 and leaf.dtype.kind in "iuf" else leaf
    array = np.asarray(leaf)
    if array.dtype.kind not in "biufc" or not np.isfinite(array).all():
        raise ValueError(f"params must hold finite numbers or arrays, not {leaf!r}.")
    # Integer arrays stay as they are, since they may be indices.
    real = array.dtype.kind == "f" or (array.dtype.kind in "iu" and array.ndim == 0)
    return array.astype(float) if real else array


def _field(leaf: Any) -> Any:
    """A module may also hold functions, such as a network's activation, and strings. They are not parameters."""
    if callable(leaf):
        return jax.tree_util.Partial(leaf)
    return _Text(leaf) if isinstance(leaf, str) else _parameter(leaf)


def as_params(params: Any) -> Any:
    return jax.tree.map(_parameter, params, is_leaf=lambda node: isinstance(node, eqx.Module))


def replaced_params(params: Any, values: dict[str, Any]) -> Any:
    known = list(params) if isinstance(params, dict) else []
    if unknown := [name for name in values if name not in known]:
        raise ValueError(f"params has no entry {unknown[0]!r}; this system's named parameters are {known}.")
    return {**params, **values} if values else params
