"""What a ray kernel is, and each ray's derivatives over the numbers that it crosses."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.packing import Legs, PackedModel
from jaxmoveout.earth.splines import WINDOW, window
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.pytree import joined
from jaxmoveout.numerics.tensors import Vector

R = TypeVar("R")
# From the legs, the modes (branches, legs, rays) and the keys (keys, rays) to arrays with the rays
# last. It must be hashable, and finite whatever becomes of a ray.
Kernel = Callable[[Legs, Array, Vector], R]


class Predicted(NamedTuple):
    values: AnyArray  # (columns, rays)
    status: AnyArray
    crossings: AnyArray | None  # (branches, legs + 1, 2, rays), if the model has splines


class Derivatives(NamedTuple):
    values: AnyArray  # (rays, columns)
    status: AnyArray
    by_slot: AnyArray  # (rays, columns, slots), in the order of `slots_along`
    by_control: AnyArray | None  # (rays, columns, controls): 4 x 4 around each crossing of a spline
    controls: AnyArray | None  # (rays, controls): their places in `PackedModel.controls`


def slots_along(copies: PackedModel) -> AnyArray:
    """The numbers of `PackedModel.along` as (..., slots, rays)."""
    both = copies.media.numbers, copies.interfaces.numbers
    return joined([one.reshape(*one.shape[:-3], -1, one.shape[-1]) for one in both], -2)


def reverse_mode(
    kernel: Kernel[Predicted],
    used: Array | None,
    controls: AnyArray | None,
    copies: PackedModel,
    modes: Array,
    keys: Vector,
) -> Derivatives:
    """With the rays last. A ray has few columns, and its own copy of what it crosses. So one
    reverse pass for each column gives every ray's derivatives, however many parameters there are.
    """

    def with_numbers(media: AnyArray, interfaces: AnyArray, probes: Array | None) -> PackedModel:
        return PackedModel(
            replace(copies.media, numbers=media),
            replace(copies.interfaces, numbers=interfaces, probes=probes),
        )

    def columns(*numbers: Array) -> tuple[Vector, Predicted]:
        legs = with_numbers(*numbers).as_legs(used, controls)
        # Under a user's transformation, which has no count of used legs, more may follow.
        found = kernel(legs._replace(first_order=used is not None), modes, keys)
        return found.values, found

    (branches, legs, rays), nodes = modes.shape, copies.interfaces.nodes
    probes = None if nodes is None else jnp.zeros((legs + 1, branches, WINDOW, WINDOW, rays))
    numbers = copies.media.numbers, copies.interfaces.numbers, probes
    values, pull, found = jax.vjp(columns, *numbers, has_aux=True)
    basis = jnp.broadcast_to(jnp.eye(len(values))[..., None], (len(values), *values.shape))
    media, interfaces, by_probe = jax.vmap(pull)(basis)
    by_slot = slots_along(with_numbers(media, interfaces, None))
    if nodes is None:
        return Derivatives(values, found.status, by_slot, None, None)
    along_branch = jax.vmap(lambda nodes, xy: window(nodes, xy).places)
    places = jax.vmap(along_branch, (None, 0), 1)(nodes, found.crossings)
    by_control = by_probe.reshape(len(values), -1, rays)
    return Derivatives(values, found.status, by_slot, by_control, places.reshape(-1, rays))
