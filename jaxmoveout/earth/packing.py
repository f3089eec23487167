"""A model as arrays, and each ray's own copy of what it crosses."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.model import Model, named_bodies, named_interfaces, named_media
from jaxmoveout.earth.routes import Route
from jaxmoveout.earth.surfaces import Curves, PackedInterfaces, Surfaces, pack_interfaces
from jaxmoveout.media.gradient import Gradient
from jaxmoveout.media.packing import Media, PackedMedia, pack_media
from jaxmoveout.numerics.arrays import AnyArray, as_floats
from jaxmoveout.numerics.pytree import joined, part, take
from jaxmoveout.numerics.tensors import Vector


class Legs(NamedTuple):
    """What each ray crosses, from the top down along the first axis of every array."""

    media: Media | PackedMedia  # a leg that is skipped need never be prepared
    surfaces: Surfaces  # one more than the media, starting with the surface
    used: Array | None = None  # how many legs any of the rays has; the rest are skipped
    controls: AnyArray | None = None  # of all splines; rays share them
    first_order: bool = False  # no derivative beyond the first will be taken

    @property
    def graded(self) -> bool:
        media = self.media
        return media.gradient is not None if isinstance(media, Media) else media.graded

    def surface(self, index: int) -> Surfaces:
        return part(self.surfaces, index).reading(self.controls)

    def depths_at(self, xy: Vector) -> AnyArray:
        """Of every interface, (legs + 1, rays)."""
        return jax.vmap(lambda surface: surface.reading(self.controls).depth_at(xy))(self.surfaces)

    def speeds_at(self, xy: Vector, depths: AnyArray) -> AnyArray:
        """Each leg's P and S velocity along x3 (legs, 2, rays) at its depth, to scale searches."""
        media = self.media.prepare()
        if media.gradient is None:
            return media.speeds

        def factor(gradient: Gradient, depth: AnyArray) -> Array:
            return jnp.maximum(gradient.factor(jnp.concatenate([xy, depth[None]])), 1e-2)

        return media.speeds * jax.vmap(factor)(media.gradient, depths)[:, None]

    def prepared(self) -> "Legs":
        """For a search, which crosses each leg many times."""
        if isinstance(self.media, Media):
            return self
        return self._replace(media=jax.vmap(PackedMedia.prepare)(self.media))

    def rough(self) -> "Legs":
        """With the same rays, but cheaper derivatives. They must be prepared."""
        return self._replace(media=replace(self.media.prepare(), rough=True))

    def twice(self) -> "Legs":
        """For the way down of all rays, then their way up."""
        down = up = self.surfaces
        if isinstance(down, Curves) and down.probes is not None:
            down, up = (replace(down, probes=one) for one in jnp.split(down.probes, 2, axis=1))
        media, surfaces = joined([(self.media, down), (self.media, up)], -1)
        return self._replace(media=media, surfaces=surfaces)


class PackedModel(NamedTuple):
    media: PackedMedia
    interfaces: PackedInterfaces
    controls: AnyArray | None = None

    def legs(self, route: Route) -> Legs:
        media, surfaces = self.media.prepare(), self.interfaces.prepare()
        return Legs(take(media, route.medium), take(surfaces, route.interface), None, self.controls)

    def along(self, route: Route) -> "PackedModel":
        """A copy of the numbers for each leg of each ray, with the legs first. A spline has too
        many to copy, so the controls are left out.
        """
        return PackedModel(take(self.media, route.medium), take(self.interfaces, route.interface))

    def as_legs(self, used: Array | None, controls: AnyArray | None) -> Legs:
        """For the result of `along`."""
        return Legs(self.media, jax.vmap(PackedInterfaces.prepare)(self.interfaces), used, controls)


def pack_model(model: Model) -> PackedModel:
    interfaces = []
    for name, interface in named_interfaces(model).items():
        if interface is None:
            raise InputError(f"{name} is missing; only the start of an inversion may leave it out")
        interfaces.append(interface)
    media, bodies = list(named_media(model).values()), list(named_bodies(model).values())
    return PackedModel(pack_media(media, bodies), *pack_interfaces(interfaces))


def model_origin(model: Model) -> AnyArray:
    """(2, 1), to subtract from positions."""
    return np.zeros((2, 1)) if model.origin is None else as_floats(model.origin)[:, None]
