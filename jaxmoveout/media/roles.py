"""What each number of a model means: its unit, its natural scale and how a fit treats it.

Each numeric field of a model's dataclasses declares a `Role`, so that no code has to tell these
from the field's name.
"""

import dataclasses
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from jaxmoveout.numerics.arrays import AnyArray

Number: TypeAlias = float | AnyArray  # or a tracer

DEFAULT_SPAN = 10.0  # the default of `Role.span`, in natural scales


class ModelExtent(NamedTuple):
    """Roughly how deep a model goes, and how far its data lie from the origin, in km."""

    depth: float
    width: float


K = TypeVar("K")
T = TypeVar("T")


class Role(NamedTuple):
    """What one kind of parameter means: its unit, its natural scale, and how a fit treats it.

    Attributes:
        unit: For figures.
        scale: A modest change, given the field's value: 0.1 in its natural unit. Solvers damp, and
            the SVD compares, parameters on these scales. None if the field is never free.
        stretch: Its rate of change when all depths and vertical velocities grow by one factor,
            while NMO velocities and η stay.
        speed_power: It goes as this power of a factor on every velocity of its medium.
        orients: It turns a medium, and so is no part of the material.
        azimuth: For a dip, the field that holds its direction.
        is_azimuth: It runs round a circle.
        limit: A fit keeps its size below this.
        span: How many natural scales it can move, roughly, before no rock is like that.
        of_gradient: It is part of a velocity gradient.
    """

    unit: str
    scale: Callable[[np.ndarray, ModelExtent], float | np.ndarray] | None
    stretch: Callable[[float], float] | None = None
    speed_power: int = 0
    orients: bool = False
    azimuth: str | None = None
    is_azimuth: bool = False
    limit: float = np.inf
    span: float = DEFAULT_SPAN
    of_gradient: bool = False


VELOCITY = Role("km/s", lambda value, _: 0.1 * (abs(value) or 1.0), speed_power=1, span=5.0)
AXIAL_P_VELOCITY = VELOCITY._replace(stretch=lambda value: value)
STIFFNESS = Role("km²/s²", lambda voigt, _: 0.1 * voigt[2, 2], speed_power=2)
ANISOTROPY = Role("no unit", lambda *_: 0.1, span=5.0)
EPSILON = ANISOTROPY._replace(stretch=lambda epsilon: -(1 + 2 * epsilon))
DELTA = ANISOTROPY._replace(stretch=lambda delta: -(1 + 2 * delta))
ANGLE = Role("degrees", lambda *_: np.degrees(0.1))
TILT = ANGLE._replace(orients=True, azimuth="tilt_azimuth")
AXIS_AZIMUTH = ANGLE._replace(orients=True, is_azimuth=True)
ROTATION = Role("no unit", None, orients=True)


def remembered(function: Callable[[K], T]) -> Callable[[K], T]:
    """`functools.cache`, but keeping the function's type for the type checker."""
    return cache(function)


def required(role: Role, shape: tuple[int, ...] = ()) -> Any:
    """Declare a dataclass's field that holds numbers with this role and shape."""
    return dataclasses.field(metadata={"role": role, "shape": shape})


def optional(role: Role, shape: tuple[int, ...] = ()) -> Any:
    """Declare a dataclass's field of numbers that may be left out (``None``).

    It is then zero, and stays fixed in an inversion.
    """
    return dataclasses.field(default=None, metadata={"role": role, "shape": shape})


@remembered
def roles(cls: type) -> dict[str, Role]:
    """The role of each numeric field of a dataclass, by name."""
    return {f.name: f.metadata["role"] for f in dataclasses.fields(cls) if "role" in f.metadata}


@remembered
def shapes(cls: type) -> dict[str, tuple[int, ...]]:
    """The declared shape of each numeric field of a dataclass, by name."""
    return {f.name: f.metadata["shape"] for f in dataclasses.fields(cls) if "role" in f.metadata}


def number(owner: object, name: str) -> Number:
    """The value of an object's field, or zero if it is left out or the object has no such field."""
    value = getattr(owner, name, None)
    return 0.0 if value is None else value
