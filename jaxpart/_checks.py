"""Checks of plain arguments, and the warning that marks a doubtful result."""

import inspect
import math
import numbers
import warnings
from pathlib import Path
from typing import Any

import equinox
import jax
import numpy as np

from ._numerics.devices import unused_card
from ._numerics.random import first_stream


class ConvergenceWarning(UserWarning):
    """A result fell short of what was asked. The text names the cause and what to try."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Issue a warning that points at the caller's line, outside this package."""
    # Equinox wraps the methods of its modules.
    package, frame, level = (
        tuple(str(Path(file).parent) for file in (__file__, equinox.__file__)),
        inspect.currentframe(),
        1,
    )
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def require_x64() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise ValueError(
            "jaxpart needs 64-bit floats, and jax_enable_x64 is off. Add this line after `import jax`: "
            'jax.config.update("jax_enable_x64", True)'
        )


_told: list[bool] = []


def notice_fallback() -> None:
    """Says once that a GPU lies idle."""
    if not _told and jax.config.jax_default_device is None and unused_card():
        _told.append(True)
        warn(
            f"This machine has an NVIDIA card, but JAX {jax.__version__} runs on the CPU. Install the plugin of the "
            f'same version, as with pip install "jax[cuda12]=={jax.__version__}", and restart. To choose the CPU, set '
            "JAX_PLATFORMS=cpu.",
            UserWarning,
        )


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _scalar(value: Any) -> Any:
    """`value` if it is one real number, taken out of any array; and otherwise NaN."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and not is_traced(value):
        value = value.item()
    return value if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan


def _is_whole(number: Any) -> bool:
    return isinstance(number, numbers.Integral) or float(number).is_integer()


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number of any size; 1e8 counts as one."""
    number = _scalar(value)
    if not (_is_whole(number) and number >= least):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(number)


def fraction(name: str, value: Any) -> float:
    number = float(_scalar(value))
    if not 0 < number < 1:
        raise ValueError(f"{name} must be a number strictly between 0 and 1, not {value!r}.")
    return number


def positive(name: str, value: Any) -> float:
    number = float(_scalar(value))
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return number


def points(x: Any, dim: int, name: str = "x") -> jax.Array:
    """Points of shape (..., d). In one dimension the last axis may be left out."""
    array = jax.numpy.asarray(x, dtype=float)
    if dim == 1 and array.shape[-1:] != (1,):
        array = array[..., None]
    if array.shape[-1:] != (dim,):
        raise ValueError(
            f"{name} must have shape (..., {dim}), with the coordinates last, not {array.shape}."
        )
    return array


def coordinates(chosen: Any, dim: int) -> tuple[int, ...]:
    indices = tuple(count("coordinates", index, least=0) for index in np.atleast_1d(chosen).tolist())
    if not indices or len(set(indices)) < len(indices) or max(indices) >= dim:
        raise ValueError(f"coordinates must be different indices from 0 to {dim - 1}, not {chosen!r}.")
    return indices


def random_key(key: Any) -> jax.Array:
    """A typed JAX key from a typed key, a legacy key or an integer seed."""
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    if getattr(key, "shape", None) == (2,) and key.dtype == np.uint32:
        return jax.random.wrap_key_data(key)
    if isinstance(key, numbers.Integral) or _is_whole(_scalar(key)):
        seed = int(key)
        return jax.random.key(seed if -(2**63) <= seed < 2**63 else first_stream(seed))
    raise ValueError(f"key must be a JAX key, such as jax.random.key(0), or an integer seed, not {key!r}.")
