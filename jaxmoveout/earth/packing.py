"""A model as arrays, and each ray's own copy of what it crosses.

A leg is the part of a ray within one layer. A reflection has two branches, the way down and the way
up. Probes are zeros that are added to a spline where a ray reads it, so as to give each ray its own
derivatives with respect to the spline's control values.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.earth.model import (
    Model,
    all_interfaces,
    fold_of,
    named_bodies,
    named_media,
    variation,
)
from jaxmoveout.earth.routes import Route
from jaxmoveout.earth.surfaces import PackedInterfaces, Surfaces, pack_interfaces
from jaxmoveout.earth.varying import with_fields
from jaxmoveout.media.packing import Media, PackedMedia, pack_media
from jaxmoveout.numerics.arrays import AnyArray, PyTree, as_floats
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
        """The interface with this index along each ray, from 0 at the surface, ready to be read."""
        return part(self.surfaces, index).reading(self.controls)

    def depths_at(self, xy: Vector) -> AnyArray:
        """The depth (legs + 1, rays) of each ray's interfaces under its point (2, rays), in km."""
        return jax.vmap(lambda surface: surface.reading(self.controls).depth_at(xy))(self.surfaces)

    def prepared(self, mode: AnyArray) -> "Legs":
        """The legs with their media prepared for waves of a ``mode`` (legs, rays).

        A search crosses each leg many times, so it does this once beforehand.
        """
        return self._replace(
            media=jax.vmap(lambda media, mode: media.prepare(mode))(self.media, mode)
        )

    def twice(self) -> "Legs":
        """The legs with the ray axis doubled: the way down of all rays, then their way up."""
        each = [
            (*self._with_probes(partial(_of_branch, k))[:2], self.counts, self.layered)
            for k in (0, 1)
        ]
        return Legs(*joined(each, -1), self.used, self.controls, self.earlier)

    def without_probes(self) -> "Legs":
        """The legs with their probes removed, for a search. Probes serve derivatives alone."""
        return self._with_probes(lambda _: None)

    def _with_probes(self, change: Callable[[PyTree], PyTree]) -> "Legs":
        """The legs, with ``change`` applied to the probes of every medium and surface."""

        def has_probes(node: PyTree) -> bool:
            return getattr(node, "probes", None) is not None

        def changed(node: PyTree) -> PyTree:
            return replace(node, probes=change(node.probes)) if has_probes(node) else node

        return jax.tree.map(changed, self, is_leaf=has_probes)


def _of_branch(branch: int, probes: PyTree) -> PyTree:
    """The probes of the way down (``branch`` 0) or of the way up (1)."""
    return jax.tree.map(lambda leaf: jnp.split(leaf, 2, axis=1)[branch], probes)


class PackedModel(NamedTuple):
    """A model's media and interfaces as arrays, and the control values of all its splines."""

    media: PackedMedia
    interfaces: PackedInterfaces
    controls: AnyArray | None = None

    def along(self, route: Route) -> "PackedModel":
        """A copy of the numbers for each leg of each ray, with the legs first. A spline has too
        many to copy, so the controls are left out.
        """
        return PackedModel(take(self.media, route.medium), take(self.interfaces, route.interface))


def pack_model(model: Model) -> PackedModel:
    """Copy a model's numbers into the arrays that the ray kernels read."""
    bodies = list(named_bodies(model).values())
    interfaces, controls = pack_interfaces(all_interfaces(model))
    homogeneous = not any(variation(model, body) for body in bodies)
    media = pack_media(list(named_media(model).values()), () if homogeneous else bodies)
    if any(body.field or fold_of(model, body) for body in bodies):
        media, controls = with_fields(media, model, interfaces, controls)
    return PackedModel(media, interfaces, controls)


def model_origin(model: Model) -> AnyArray:
    """The model's origin (2, 1) in survey coordinates, in km, to subtract from positions."""
    return np.zeros((2, 1)) if model.origin is None else as_floats(model.origin)[:, None]
