"""Whether interfaces that cross are what keeps a ray from its target."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.surfaces import Surfaces
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.pytree import part
from jaxmoveout.numerics.status import Status, flag
from jaxmoveout.numerics.tensors import Vector
from jaxmoveout.rays.strays import SLACK

BEYOND = 0.1  # of a leg's length


def outcrops(legs: Legs, *ends: Vector) -> Array:
    """A status where the first interface is above the surface at an end, which no ray can mend."""
    first = legs._replace(surfaces=part(legs.surfaces, slice(2)))
    first, xy = jax.lax.stop_gradient((first, jnp.stack(ends)))
    depths = jax.vmap(first.depths_at)(xy)
    return flag((depths[:, 1] < depths[:, 0] - SLACK).any(0), Status.CROSSED_INTERFACES)


def blame_wedge(status: Array, legs: Legs, points: Array, among: AnyArray | bool = True) -> Array:
    """A search that is drawn to the edge of a wedge ends with a leg that runs along the floor to
    that edge. It has met a critical angle, but the cause is that floor and roof cross just beyond.

    ``points`` (branches, legs + 1, 3, rays) are of the rays that came nearest.
    """
    surfaces, controls, points = jax.lax.stop_gradient((legs.surfaces, legs.controls, points))
    ahead = (1 + BEYOND) * points[:, :-1, :2] - BEYOND * points[:, 1:, :2]
    bounds = jax.tree.map(lambda leaf: jnp.stack([leaf[:-1], leaf[1:]], axis=1), surfaces)

    def crossed(bounds: Surfaces, xy: Array) -> Array:
        pair = legs._replace(surfaces=bounds, controls=controls)
        depths = jax.vmap(pair.depths_at)(xy)
        return jnp.any(depths[:, 1] < depths[:, 0] - SLACK, axis=0)

    pinched = (among & jax.vmap(crossed, (0, 1))(bounds, ahead)).any(0)
    return jnp.where(pinched & (status == Status.POST_CRITICAL), Status.CROSSED_INTERFACES, status)
