"""What a kind of medium must provide. Velocities are in km/s, stiffness in km²/s²."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import Field
from enum import IntEnum
from typing import ClassVar, NamedTuple

import numpy as np

from jaxmoveout.media.roles import Number
from jaxmoveout.numerics.arrays import AnyArray

SHEAR_SPLIT = 0.05  # in γ: enough to tell two coinciding shear waves apart
Changes = list[dict[str, float]]  # alternatives, each of amounts to add to parameters by name
Columns = Mapping[str, np.ndarray]  # numbers by name, each for several fits


class Medium:
    """The base of the frozen dataclasses that describe rock."""

    __dataclass_fields__: ClassVar[dict[str, Field]]


class Symmetry(IntEnum):
    """A medium's class of symmetry, which selects the form of the Christoffel equation."""

    ISOTROPIC = 0
    AXIAL = 1  # transverse isotropy about x3
    MIRRORED = 2  # three mirror planes
    NONE = 3


class Tsvankin(NamedTuple):
    """The parameters of Tsvankin (1997), of which isotropy and TI are special cases."""

    vp0: Number
    vs0: Number
    epsilon1: Number = 0.0
    epsilon2: Number = 0.0
    delta1: Number = 0.0
    delta2: Number = 0.0
    delta3: Number = 0.0
    gamma1: Number = 0.0
    gamma2: Number = 0.0


class MediumKind(NamedTuple):
    """All that the package needs to know of one class of medium.

    Attributes:
        cls: The dataclass. Its fields are the keys of model files.
        elasticity: From the fields that are not angles, by name, to `Tsvankin` parameters; or, if
            there is no symmetry, to the Voigt stiffness. Every array has an extra last axis.
        split_shear: From a medium's numbers and the names of the free ones, to changes that part
            its shear waves where they coincide, one for each way of doing so.
        other_shear: From a medium's numbers to those of the rock that gives much the same picks
            with the polarizations of S1 and S2 exchanged. Only those that change are given.
        names: What messages call Tsvankin's parameters, where that differs.
    """

    cls: type[Medium]
    symmetry: Symmetry
    elasticity: Callable[..., Tsvankin | AnyArray]
    split_shear: Callable[[Mapping[str, float], Collection[str]], Changes] | None = None
    names: tuple[tuple[str, str], ...] = ()
    other_shear: Callable[[Columns], Columns] | None = None
