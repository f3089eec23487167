"""A model as arrays, and each ray's own copy of what it crosses."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.model import Model, named_bodies, named_interfaces, named_media
from jaxmoveout.earth.routes import Route
from jaxmoveout.earth.surfaces import PackedInterfaces, Surfaces, pack_interfaces
from jaxmoveout.media.packing import Media, PackedMedia, pack_media
from jaxmoveout.numerics.arrays import AnyArray, as_floats
from jaxmoveout.numerics.pytree import take


class Legs(NamedTuple):
    """What each ray crosses, from the top down along the first axis of every array."""

    media: Media | PackedMedia  # a leg that is skipped need never be prepared
    surfaces: Surfaces  # one more than the media, starting with the surface
    used: Array | None = None  # how many legs any of the rays has; the rest are skipped

    def prepared(self) -> "Legs":
        """For a search, which crosses each leg many times."""
        if isinstance(self.media, Media):
            return self
        return self._replace(media=jax.vmap(PackedMedia.prepare)(self.media))


class PackedModel(NamedTuple):
    media: PackedMedia
    interfaces: PackedInterfaces

    def legs(self, route: Route) -> Legs:
        media, surfaces = self.media.prepare(), self.interfaces.prepare()
        return Legs(take(media, route.medium), take(surfaces, route.interface))

    def along(self, route: Route) -> "PackedModel":
        """A copy of the numbers for each leg of each ray, with the legs first."""
        return PackedModel(take(self.media, route.medium), take(self.interfaces, route.interface))

    def as_legs(self, used: Array | None) -> Legs:
        """For the result of `along`."""
        return Legs(self.media, jax.vmap(PackedInterfaces.prepare)(self.interfaces), used)


def pack_model(model: Model) -> PackedModel:
    interfaces = []
    for name, interface in named_interfaces(model).items():
        if interface is None:
            raise InputError(f"{name} is missing; only the start of an inversion may leave it out")
        interfaces.append(interface)
    media, bodies = list(named_media(model).values()), list(named_bodies(model).values())
    return PackedModel(pack_media(media, bodies), pack_interfaces(interfaces))


def model_origin(model: Model) -> AnyArray:
    """(2, 1), to subtract from positions."""
    return np.zeros((2, 1)) if model.origin is None else as_floats(model.origin)[:, None]
