"""Which of a model's numbers each slot of its packed form holds."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxmoveout.earth.packing import PackedModel, pack_model
from jaxmoveout.earth.routes import Route
from jaxmoveout.earth.surfaces import PackedInterfaces
from jaxmoveout.media.packing import PackedMedia
from jaxmoveout.numerics.arrays import AnyArray, namespace
from jaxmoveout.numerics.pytree import pytree, take
from jaxmoveout.parameters.naming import Layout
from jaxmoveout.rays.kernels import slots_along

Packed = TypeVar("Packed", PackedMedia, PackedInterfaces)


@pytree
class Slots:
    """Packing only copies, so packing each number's place in its stead says where all of them go.

    Places count from 1, and 0 is a slot that stays zero.
    """

    places: PackedModel

    def filled(self, numbers: AnyArray) -> PackedModel:
        """The models of numbers (fits, numbers), packed as one. See `for_each_fit`."""
        xp, fits = namespace(self, numbers), len(numbers)
        table = xp.concatenate([xp.zeros((1, fits)), numbers.T])
        media, interfaces, controls = self.places

        def fill(packed: Packed) -> Packed:
            each = take(packed, np.arange(packed.numbers.shape[1]).repeat(fits))
            return replace(each, numbers=table[packed.numbers].reshape(len(packed.numbers), -1))

        media, interfaces = fill(media), fill(interfaces)
        if controls is None or interfaces.nodes is None:
            return PackedModel(media, interfaces)
        fit = np.arange(interfaces.numbers.shape[1], dtype=np.int32) % fits
        nodes = interfaces.nodes._replace(offset=interfaces.nodes.offset + fit * len(controls))
        return PackedModel(media, replace(interfaces, nodes=nodes), table[controls].T.ravel())

    def along(self, route: Route) -> AnyArray:
        """The place of the number in each slot of each ray, (rays, slots)."""
        return slots_along(self.places.along(route)).T


def slots_of(layout: Layout) -> Slots:
    media, interfaces, controls = pack_model(layout.unflatten(1.0 + np.arange(len(layout.names))))
    media = replace(media, numbers=media.numbers.astype(int))
    interfaces = replace(interfaces, numbers=interfaces.numbers.astype(int))
    return Slots(PackedModel(media, interfaces, None if controls is None else controls.astype(int)))


def for_each_fit(route: Route, fits: int) -> Route:
    """Each ray once for each fit, side by side, through that fit's part of `Slots.filled`."""
    medium, interface, modes, legs, layered = (indices.repeat(fits, -1) for indices in route)
    fit = (np.arange(len(legs)) % fits)[None]
    return Route(medium * fits + fit, interface * fits + fit, modes, legs, layered)
