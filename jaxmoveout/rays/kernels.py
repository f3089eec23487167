"""What a ray kernel is, and each ray's derivatives with respect to the parameters that it crosses.

A kernel is a function that traces a batch of rays. It takes the media and interfaces of each ray's
legs, one for each layer crossed; the wave modes; and the keys, which are the numbers that set each
ray, such as its source and receiver. Its columns are the quantities that it predicts.

``used`` is the most legs that any ray of the batch has, and ``controls`` the table of all splines'
control values. A probe is a zero that is added to a spline where a ray reads it. The derivative
with respect to the probe is that with respect to the spline there, for that ray alone.
"""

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
    """A kernel's predictions, and their derivatives with respect to the model's numbers that each
    ray crosses.
    """

    values: AnyArray  # (rays, columns)
    status: AnyArray
    by_slot: AnyArray  # (rays, columns, slots), in the order of `slots_along`
    by_control: AnyArray | None  # (rays, columns, controls): 4 x 4 around each crossing of a spline
    controls: AnyArray | None  # (rays, controls): their places in `PackedModel.controls`
    rays: AnyArray | None  # as in `Predicted`, but with the rays first
    # For each of `PackedFields.varied`, with respect to its probes: (rays, columns, legs, branches,
    # steps, stages, k). Then the points of those stages, (rays, legs, branches, steps, stages, 3).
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
        """The kernel's results for these rays, after their interfaces are prepared for tracing."""
        (copies, modes, counts, layered, keys, earlier), controls = varying_alike((self, controls))
        surfaces = jax.vmap(PackedInterfaces.prepare)(copies.interfaces)
        legs = Legs(copies.media, surfaces, counts, layered, used, controls, earlier)
        return kernel(legs, jnp.asarray(modes), keys)


def slots_along(copies: PackedModel) -> AnyArray:
    """Each ray's parameters of media, then of interfaces, in one array (..., slots, rays).

    A slot is one parameter of one leg or interface. ``copies`` comes from `PackedModel.along`, or
    holds derivatives in that layout.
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

    The derivatives are with respect to the parameters of each leg's medium and interface, the 4 x 4
    control depths around each crossing of a spline, and the fields at each Runge-Kutta stage. The
    indices of those controls and the points of those stages come with them.
    """
    copies = batch.copies

    def with_numbers(
        media: AnyArray, interfaces: AnyArray, probes: tuple = (None, None)
    ) -> PackedModel:
        """The rays' copies of the model, with these parameters of the media and interfaces, and
        with the ``probes`` of the interfaces and of the fields.
        """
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
    """The probes (legs, branches, steps, stages, k, rays) of each field and fold, by name: zeros to
    add at each Runge-Kutta stage.

    For a field, k counts its value and the spatial derivatives that the kernel depends on. For a
    fold it counts the 16 control depths around the point. The result is None without fields, or
    without earlier rays: only a kernel that returns its rays crosses fields.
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
