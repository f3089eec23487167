"""Check shots: the velocity of a vertical ray in one layer."""

import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.data.kind import Column, Kind
from jaxmoveout.data.quantities import VELOCITY
from jaxmoveout.earth.model import Model, named_bodies, named_media, resolve, variation
from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.routes import Route, one_leg
from jaxmoveout.media.modes import mode_code
from jaxmoveout.media.registry import has_symmetry_axis
from jaxmoveout.moveout.borehole import vertical_ray
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.pytree import part
from jaxmoveout.numerics.tensors import Vector


def _plan(model: Model, labels: list[np.ndarray]) -> Route:
    """The route of each row: one leg in the medium that its layer names, which must be uniform.

    ``labels`` holds the columns ``layer`` and ``mode``. A layer is given by its number or its name.
    """
    layers, modes = (label.tolist() for label in labels)
    media = named_media(model)
    names = [resolve(model, f"layer{n}" if n.isdecimal() else n, media) for n in layers]
    for name in names:
        if cause := variation(model, named_bodies(model)[name]):
            raise InputError(
                f"{name} has {cause}, so it has no one vertical_velocity; "
                "give the one-way times, as a VSP table"
            )
    codes = [
        mode_code(mode, has_symmetry_axis(media[name]), name)
        for name, mode in zip(names, modes, strict=True)
    ]
    return one_leg([list(media).index(name) for name in names], 0, codes)


def _predict(
    legs: Legs, modes: Array, keys: Vector, wanted: tuple[str, ...]
) -> tuple[dict[str, AnyArray], Array]:
    """The velocity (km/s) of the vertical ray in each row's medium, and the ray's status.

    ``legs`` holds that one medium for each row, and ``modes`` the wave mode in it. ``keys`` and
    ``wanted`` are not used.
    """
    velocity, status = vertical_ray(part(legs.media, 0).prepare(modes[0, 0]), modes[0, 0])
    return {"vertical_velocity": velocity}, status


CHECK_SHOTS = Kind(
    "check shots", (), ("layer", "mode"), (Column("vertical_velocity", VELOCITY),), _plan, _predict
)
