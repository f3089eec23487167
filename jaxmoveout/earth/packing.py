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
from jaxmoveout.media.packing import Media, PackedMedia, pack_media
from jaxmoveout.numerics.arrays import AnyArray, as_floats
from jaxmoveout.numerics.pytree import joined, part, take
from jaxmoveout.numerics.tensors import Vector


class Legs(NamedTuple):
    """What each ray crosses, from the top down along the first axis of every array."""

    media: Media | PackedMedia  # a leg that is skipped need never be prepared
    surfaces: Surfaces  # one more than the media, starting with the surface
    counts: AnyArray  # (rays,): how many legs are not padding
    layered: AnyArray  # (rays,): whether they are layers, which may pinch out
    used: Array | None = None  # how many legs any of the rays has; the rest are skipped
    controls: AnyArray | None = None  # of all splines; rays share them
    earlier: AnyArray | None = None  # rays to start a search from, as `rays.ray.packed` gives them

    def surface(self, index: int) -> Surfaces:
        return part(self.surfaces, index).reading(self.controls)

    def depths_at(self, xy: Vector) -> AnyArray:
        """Of every interface, (legs + 1, rays)."""
        return jax.vmap(lambda surface: surface.reading(self.controls).depth_at(xy))(self.surfaces)

    def prepared(self, mode: AnyArray) -> "Legs":
        """For a search, which crosses each leg many times as a wave of a ``mode`` (legs, rays)."""
        return self._replace(
            media=jax.vmap(lambda media, mode: media.prepare(mode))(self.media, mode)
        )

    def twice(self) -> "Legs":
        """For the way down of all rays, then their way up."""
        down = up = self.surfaces
        if isinstance(down, Curves) and down.probes is not None:
            down, up = (replace(down, probes=one) for one in jnp.split(down.probes, 2, axis=1))
        each = [(self.media, one, self.counts, self.layered) for one in (down, up)]
        return Legs(*joined(each, -1), self.used, self.controls, self.earlier)


class PackedModel(NamedTuple):
    media: PackedMedia
    interfaces: PackedInterfaces
    controls: AnyArray | None = None

    def along(self, route: Route) -> "PackedModel":
        """A copy of the numbers for each leg of each ray, with the legs first. A spline has too
        many to copy, so the controls are left out.
        """
        return PackedModel(take(self.media, route.medium), take(self.interfaces, route.interface))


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
