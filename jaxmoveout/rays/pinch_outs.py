"""Whether interfaces that cross are what keeps a ray from its target."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.surfaces import Surfaces
from jaxmoveout.numerics.pytree import part
from jaxmoveout.numerics.status import Status, flag
from jaxmoveout.numerics.tensors import Vector
from jaxmoveout.rays.strays import SLACK

BEYOND = 0.1  # of a leg's length


def outcrops(legs: Legs, *ends: Vector) -> Array:
    """A status where the first interface lies above the surface at an end, which no ray can mend."""
    legs, ends = jax.lax.stop_gradient((legs, ends))

    def thickness(xy: Vector) -> Array:
        return legs.surface(1).depth_at(xy) - legs.surface(0).depth_at(xy)

    return flag(jax.vmap(thickness)(jnp.stack(ends)).min(0) < -SLACK, Status.CROSSED_INTERFACES)


def pinches_out(legs: Legs, points: Array, among: Array | bool = True) -> Array:
    """Whether a leg's floor and roof cross just beyond its upper end, from a ray's points.

    A search that is drawn to the edge of a wedge ends with a leg that runs along the floor to that
    edge. It then meets a critical angle, though the wedge is the cause.
    """
    legs, points = jax.lax.stop_gradient((legs, points))

    def crossed(roof: Surfaces, floor: Surfaces, xy: Vector) -> Array:
        top, bottom = (one.reading(legs.controls).depth_at(xy) for one in (roof, floor))
        return bottom < top - SLACK

    ahead = (1 + BEYOND) * points[:-1, :2] - BEYOND * points[1:, :2]
    bounds = part(legs.surfaces, slice(-1)), part(legs.surfaces, slice(1, None))
    return (among & jax.vmap(crossed)(*bounds, ahead)).any(0)


def blame_wedge(status: Array, pinched: Array) -> Array:
    return jnp.where(pinched & (status == Status.POST_CRITICAL), Status.CROSSED_INTERFACES, status)
