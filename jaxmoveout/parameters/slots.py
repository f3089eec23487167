"""Which of a model's numbers each slot of its packed form holds.

A model's numbers are all its parameters as one vector. Its packed form is the arrays of media,
interfaces and spline control values that ray tracing reads, and a slot is one entry of those.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxmoveout.earth.model import Model
from jaxmoveout.earth.packing import PackedModel, pack_model
from jaxmoveout.earth.routes import Route
from jaxmoveout.earth.surfaces import PackedInterfaces
from jaxmoveout.earth.varying import PackedFields
from jaxmoveout.media.packing import PackedMedia
from jaxmoveout.numerics.arrays import AnyArray, namespace
from jaxmoveout.numerics.pytree import pytree, take
from jaxmoveout.parameters.naming import VectorLayout
from jaxmoveout.rays.kernels import slots_along

Packed = TypeVar("Packed", PackedMedia, PackedInterfaces)


@pytree
class Slots:
    """The map from a model's vector of numbers to the packed arrays that the ray kernels read.

    Packing only copies. So ``places`` is the packed model with each number's place in the vector in
    that number's stead.

    Places count from 1, and 0 is a slot that stays zero. An interface's slot may hold one of the
    ``constants`` instead, such as the depth at which an open last layer ends.
    """

    places: PackedModel
    constants: AnyArray

    def filled(self, numbers: AnyArray) -> PackedModel:
        """The models of several fits' numbers (fits, numbers), packed as one model.

        Each medium and interface comes once for each fit, side by side, as `for_each_fit` expects.
        """
        xp, fits = namespace(self, numbers), len(numbers)
        table = xp.concatenate([xp.zeros((1, fits)), numbers.T])
        media, interfaces, controls = self.places

        def fill(packed: Packed) -> Packed:
            repeated = take(packed, np.arange(packed.numbers.shape[1]).repeat(fits))
            return replace(repeated, numbers=table[packed.numbers].reshape(len(packed.numbers), -1))

        media, interfaces = fill(media), fill(interfaces)
        constants = self.constants.repeat(fits, 1)
        interfaces = replace(interfaces, numbers=interfaces.numbers + constants)
        if controls is None:
            return PackedModel(media, interfaces)

        count = len(controls)

        def offsets(packed: Packed) -> np.ndarray:
            """Where the control values of each entry's fit start, in the table of all fits."""
            return np.arange(packed.numbers.shape[1], dtype=np.int32) % fits * count

        if nodes := interfaces.nodes:
            interfaces = replace(
                interfaces, nodes=nodes._replace(offset=nodes.offset + offsets(interfaces))
            )
        media = media.with_offsets(offsets(media)) if isinstance(media, PackedFields) else media
        return PackedModel(media, interfaces, table[controls].T.ravel())

    def along(self, route: Route) -> AnyArray:
        """The place of the number in each slot of each ray, (rays, slots)."""
        return slots_along(self.places.along(route)).T


def slots_of(layout: VectorLayout, model: Model) -> Slots:
    """The `Slots` of a model with this layout.

    They are found by packing a model whose numbers are their own places, 1, 2, 3 and so on. Rays
    through fields keep the integration steps of this model, so that a cost changes smoothly.
    """
    places = 1.0 + np.arange(len(layout.names))
    media, interfaces, controls = pack_model(layout.unflatten(places))
    # A slot that stays the same when every number changes holds a constant.
    shifted = pack_model(layout.unflatten(places + 1)).interfaces
    constants = np.where(interfaces.numbers == shifted.numbers, interfaces.numbers, 0)
    media = replace(media, numbers=media.numbers.astype(int))
    if isinstance(packed_media := pack_model(model).media, PackedFields):
        media = replace(packed_media, numbers=media.numbers)
    interfaces = replace(interfaces, numbers=(interfaces.numbers - constants).astype(int))
    controls = None if controls is None else controls.astype(int)
    return Slots(PackedModel(media, interfaces, controls), constants)


def for_each_fit(route: Route, fits: int) -> Route:
    """The route with each ray repeated for each fit, through that fit's part of `Slots.filled`.

    A route holds the indices of the media and interfaces that each ray crosses. With ``fits``
    models packed side by side, index i of fit k becomes i·fits + k.
    """
    medium, interface, modes, legs, layered = (indices.repeat(fits, -1) for indices in route)
    fit = (np.arange(len(legs)) % fits)[None]
    return Route(medium * fits + fit, interface * fits + fit, modes, legs, layered)
