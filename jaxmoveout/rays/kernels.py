"""What a ray kernel is, and each ray's derivatives over the numbers that it crosses."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.field_splines import ORDERS
from jaxmoveout.earth.packing import Legs, PackedModel
from jaxmoveout.earth.routes import Route
from jaxmoveout.earth.splines import WINDOW, window
from jaxmoveout.earth.surfaces import PackedInterfaces
from jaxmoveout.earth.varying import FOLD, PackedFields, Probes, VaryingMedia
from jaxmoveout.numerics.arrays import AnyArray, PyTree
from jaxmoveout.numerics.loops import map_legs, varying_alike
from jaxmoveout.numerics.pytree import joined
from jaxmoveout.numerics.tensors import Vector
from jaxmoveout.rays.integrated import RK4, Integrated
from jaxmoveout.rays.ray import unpacked

R = TypeVar("R")
# From the legs, the modes (branches, legs, rays) and the keys (keys, rays) to arrays with the rays
# last. It must be hashable, and finite whatever becomes of a ray.
Kernel = Callable[[Legs, Array, Vector], R]


class Predicted(NamedTuple):
    """A kernel's predictions for a batch of rays, with the rays last."""

    values: AnyArray  # (columns, rays)
    status: AnyArray
    crossings: AnyArray | None  # (branches, legs + 1, 2, rays), if the model has splines
    rays: AnyArray | None  # packed, if the kernel searched for them from earlier ones


class Derivatives(NamedTuple):
    """A kernel's predictions, and their derivatives over the model's numbers that each ray
    crosses.
    """

    values: AnyArray  # (rays, columns)
    status: AnyArray
    by_slot: AnyArray  # (rays, columns, slots), in the order of `slots_along`
    by_control: AnyArray | None  # (rays, columns, controls): 4 x 4 around each crossing of a spline
    controls: AnyArray | None  # (rays, controls): their places in `PackedModel.controls`
    rays: AnyArray | None  # as in `Predicted`, but with the rays first
    # For each of `PackedFields.varied`, over its probes: (rays, columns, legs, branches, steps,
    # stages, k). Then the points of those stages, (rays, legs, branches, steps, stages, 3).
    by_stage: Probes | None = None
    stages: AnyArray | None = None


class RayBatch(NamedTuple):
    """A kernel's inputs for some rays. Every array has the rays last."""

    copies: PackedModel  # from `PackedModel.along`
    modes: AnyArray
    counts: AnyArray  # as in `Legs`
    layered: AnyArray
    keys: Vector
    earlier: AnyArray | None

    @staticmethod
    def of(model: PackedModel, route: Route, keys: Vector, earlier: AnyArray | None) -> "RayBatch":
        """The batch for rays along a route, each with its own copy of the numbers that it
        crosses.
        """
        return RayBatch(model.along(route), route.modes, route.legs, route.layered, keys, earlier)

    def run(self, kernel: Kernel[R], used: Array | None, controls: AnyArray | None) -> R:
        """The kernel's results for these rays. ``used`` and ``controls`` are as in `Legs`."""
        (copies, modes, counts, layered, keys, earlier), controls = varying_alike((self, controls))
        surfaces = jax.vmap(PackedInterfaces.prepare)(copies.interfaces)
        legs = Legs(copies.media, surfaces, counts, layered, used, controls, earlier)
        return kernel(legs, jnp.asarray(modes), keys)


def slots_along(copies: PackedModel) -> AnyArray:
    """The numbers of each ray's media and interfaces, from `PackedModel.along`, in one array (...,
    slots, rays).
    """
    both = copies.media.numbers, copies.interfaces.numbers
    return joined(
        [numbers.reshape(*numbers.shape[:-3], -1, numbers.shape[-1]) for numbers in both], -2
    )


def reverse_mode(
    kernel: Kernel[Predicted], used: Array | None, controls: AnyArray | None, batch: RayBatch
) -> Derivatives:
    """A kernel's values and their derivatives by reverse-mode autodiff, with the rays last.

    A ray has few columns, and its own copy of what it crosses. So one reverse pass for each column
    gives every ray's derivatives, however many parameters there are.
    """
    copies = batch.copies

    def with_numbers(
        media: AnyArray, interfaces: AnyArray, probes: tuple = (None, None)
    ) -> PackedModel:
        field_probes: dict = dict(probes=probes[1]) if probes[1] else {}
        return PackedModel(
            replace(copies.media, numbers=media, **field_probes),
            replace(copies.interfaces, numbers=interfaces, probes=probes[0]),
        )

    def columns(*numbers: PyTree) -> tuple[Vector, Predicted]:
        found = batch._replace(copies=with_numbers(*numbers)).run(kernel, used, controls)
        return found.values, found

    branches, legs, rays = batch.modes.shape
    nodes = copies.interfaces.nodes
    probes = None if nodes is None else jnp.zeros((legs + 1, branches, WINDOW, WINDOW, rays))
    numbers = (
        copies.media.numbers,
        copies.interfaces.numbers,
        (probes, _stage_probes(kernel, batch)),
    )
    values, pullback, found = jax.vjp(columns, *numbers, has_aux=True)
    basis = jnp.broadcast_to(jnp.eye(len(values))[..., None], (len(values), *values.shape))
    media, interfaces, (by_probe, by_stage) = jax.vmap(pullback)(basis)
    by_slot = slots_along(with_numbers(media, interfaces))
    stages = batch._replace(earlier=found.rays).run(_stages, used, controls) if by_stage else None
    if nodes is None:
        return Derivatives(values, found.status, by_slot, None, None, found.rays, by_stage, stages)
    along_branch = jax.vmap(lambda nodes, xy: window(nodes, xy).places)
    places = jax.vmap(along_branch, (None, 0), 1)(nodes, found.crossings)
    by_control = by_probe.reshape(len(values), -1, rays), places.reshape(-1, rays)
    return Derivatives(values, found.status, by_slot, *by_control, found.rays, by_stage, stages)


def _stage_probes(kernel: Kernel, batch: RayBatch) -> Probes | None:
    """Zeros to add to each field at each Runge-Kutta stage, so as to take derivatives over them.

    It is None without fields, or without earlier rays: only a kernel that returns its rays crosses
    fields.
    """
    media = batch.copies.media
    branches, legs, rays = batch.modes.shape
    if not isinstance(media, PackedFields) or batch.earlier is None:
        return None
    terms = sum(sum(order) <= getattr(kernel, "field_order", 2) for order in ORDERS)
    shape = legs, branches, media.most_steps, len(RK4.fractions)
    return {
        name: jnp.zeros((*shape, WINDOW**2 if name == FOLD else terms, rays))
        for name in media.varied
    }


def _stages(legs: Legs, modes: Array, keys: Vector) -> Array:
    """A kernel for the points (legs, branches, steps, stages, 3, rays) at which the `Legs.earlier`
    rays read their fields, in km.
    """
    assert legs.earlier is not None
    ray = unpacked(legs.earlier.reshape(*legs.earlier.shape[:2], -1))[0]
    mode = jnp.concatenate(modes, -1)
    media = (legs.twice() if len(modes) == 2 else legs).prepared(mode).media

    def of_leg(media: VaryingMedia, mode: Array, *leg: Array) -> Array:
        return Integrated(media, mode, legs.controls).stages(*leg)

    no_stages = jnp.zeros((media.packed.most_steps, len(RK4.fractions), *ray.points.shape[1:]))  # type: ignore[union-attr]
    found = map_legs(
        of_leg, no_stages, legs.used, media, mode, ray.points[1:], ray.slowness[1:-1], ray.spans
    )
    return jnp.stack(jnp.split(found, len(modes), axis=-1), axis=1)
