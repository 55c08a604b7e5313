"""What a map and a flow have in common: a user's function, its parameters, and a region."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._checks import notice_fallback, require_x64
from .expense import Expense
from .functions import check_arguments
from .parameters import as_params, replaced_params
from .region import (
    Region,
    Walls,
    as_holes,
    check_corners,
    check_holes,
    check_periodic,
    check_walls,
    make_region,
    wall_names,
)


def _holes_at(holes: Any, params: Any, dim: int) -> Any:
    try:
        boxes = holes(params) if callable(holes) else holes
    except (TypeError, KeyError, IndexError, AttributeError) as error:
        check_arguments("holes", holes, "params")
        raise ValueError(
            f"holes(params) failed ({type(error).__name__}: {str(error).partition(chr(10))[0]}). Give a function of "
            "params alone, written with jax.numpy, that returns a list of (lower, upper)."
        ) from error
    return as_holes(boxes, dim)


def _described(value: Any) -> str:
    """On one line, with small arrays as lists."""

    def plain(leaf: Any) -> Any:
        return leaf.tolist() if isinstance(leaf, np.ndarray) and leaf.size <= 16 else leaf

    return eqx.tree_pformat(jax.tree.map(plain, value), width=10**6)


class System(eqx.Module):
    params: Any
    domain: tuple[Float[Array, " d"], Float[Array, " d"]]
    periodic: tuple[bool, ...] = eqx.field(static=True)
    _holes: Float[Array, "holes 2 d"] | None
    _moving_holes: Callable[[Any], Any] | None = eqx.field(static=True)
    _expense: Expense = eqx.field(static=True)
    _walls: Walls = eqx.field(static=True)

    def _place(self, params: Any, domain: Any, periodic: Any, holes: Any, walls: Any) -> int:
        """Checks and keeps these arguments of a constructor. Returns the dimension."""
        self.params, self.domain = as_params(params), check_corners(domain)
        dim = len(self.domain[0])
        self.periodic = check_periodic(periodic, dim)
        self._walls = check_walls(walls, self.periodic)
        self._moving_holes = holes if callable(holes) else None
        self._holes = None if holes is None or callable(holes) else as_holes(holes, dim)
        check_holes(make_region(self.domain, self.periodic, _holes_at(holes, self.params, dim)))
        return dim

    def _arguments(self) -> dict[str, Any]:
        """Those that would make it again."""
        region = {"periodic": self.periodic, "holes": self._moving_holes or self._holes, "walls": self.walls}
        return {"params": self.params, "domain": self.domain, **region}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={_described(value)}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({arguments})"

    @property
    def dim(self) -> int:
        """The dimension d of the state."""
        return self.domain[0].shape[-1]

    @property
    def holes(self) -> Float[Array, "holes 2 d"]:
        """The corners of each hole, at the present parameters."""
        return (
            self._holes if self._holes is not None else _holes_at(self._moving_holes, self.params, self.dim)
        )

    @property
    def walls(self) -> Any:
        """ "absorbing", or if some face reflects, a pair of words for each axis."""
        return wall_names(self._walls)

    def __call__(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        raise NotImplementedError

    def with_params(self, **values: Any) -> Self:
        """The same system with some entries of a dict of parameters replaced."""
        return altered(self, params=replaced_params(self.params, values)) if values else self


Kind = TypeVar("Kind", bound=System)


def altered(system: Kind, **arguments: Any) -> Kind:
    """The same system with some arguments of its constructor replaced."""
    return type(system)(**system._arguments() | arguments)


def check_any_system(system: Any) -> Any:
    """What a function that takes maps and flows alike asks of its `system`."""
    require_x64()
    notice_fallback()
    if not isinstance(system, System):
        raise ValueError(
            f"system must be a Map or a Flow, such as jp.lozi() or jp.Map(f, params, domain), not {system!r}."
        )
    return system


def region_of(system: System) -> Region:
    return make_region(system.domain, system.periodic, system.holes, system._walls)


def scaled_region(system: System) -> Region:
    """In the coordinates of `unit_box`."""
    return region_of(system).rescaled(-1, 1)


def unit_box(system: Any) -> tuple[Any, Any]:
    """The domain's middle and half-widths, which free the numerics from the user's origin and units."""
    lower, upper = system.domain
    return (lower + upper) / 2, (upper - lower) / 2
