"""Zero-offset rays: those whose slowness is normal to the reflector.

A ray is launched upwards from a trial reflection point, which a search moves until the ray arrives
at its CMP. A patch is an interface's depth, normal and curvature at a point. A ray is folded if it
has passed through a caustic.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.surfaces import Patch
from jaxmoveout.numerics.pytree import joined, pytree
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Matrix, Vector, det2, trace
from jaxmoveout.rays.bending import bend
from jaxmoveout.rays.clearance import layer_exit_status
from jaxmoveout.rays.ray import Contacts, Perturbation, Ray, RayGeometry, Starts

# Ray tubes squeezed below this fraction of their area on the reflector count as caustics.
CAUSTIC_AREA = 1e-4


@pytree
class ZeroOffset(RayGeometry):
    """The geometry of zero-offset rays. The unknowns are the x and y of the reflection point."""

    # A folded ray marks a bow tie, where no one branch is the pick.
    avoids_caustics: ClassVar[bool] = False
    diffracts: ClassVar[bool] = False

    def starts(self) -> Starts:
        """The starts of a search: first under the CMP, then within the reflector's depth of it."""
        spread = jnp.broadcast_to(depth_below(self.legs, self.top), self.top.shape)
        return Starts(self.top, spread, self.top)

    def launch(self, unknowns: Vector) -> tuple[Vector, Vector, Patch]:
        """The point, slowness and patch on the reflector at the x and y that the ``unknowns`` give.

        The slowness is zero, since only its part along the reflector is given.
        """
        return from_reflector(self.legs, unknowns, jnp.zeros_like(unknowns))

    def unknowns(self, ray: Ray) -> Vector:
        return ray.points[-1, :2]

    def basis(self, contacts: Contacts, ray: Ray) -> Perturbation:
        """The derivatives (2, 3, rays) of the launch with respect to the reflection point."""
        return point_perturbations(contacts)

    def arrival_status(self, ray: Ray, present: Array, jacobian: Matrix) -> Array:
        """A status that fails rays which leave the layer of a ``present`` leg, or are folded.

        The ``jacobian`` is that of the arrival point with respect to the reflection point.
        """
        folded = flag(is_folded(jacobian), Status.CAUSTIC)
        return first_failure(layer_exit_status(self, ray, present, present), folded)

    def bent_start(self, legs: Legs, unknowns: Vector) -> Vector:
        """A better reflection point to restart from, found by bending the path from the CMP to the
        given one and back towards the least time.
        """
        return bend(legs.twice(), *joined([(self.mode, self.top)] * 2, -1), unknowns)[0]


def from_reflector(legs: Legs, xy: Vector, slope: Vector) -> tuple[Vector, Vector, Patch]:
    """The point, slowness and patch of a ray that is launched from the reflector at ``xy``.

    ``slope`` is the gradient of time with respect to xy along the reflector, in s/km. The slowness
    is (slope, 0): only its part along the reflector counts, and Snell's law supplies the rest.
    """
    patch = legs.surface(-1).at(xy)
    slowness = jnp.concatenate([slope, jnp.zeros_like(slope[:1])])
    return jnp.concatenate([xy, patch.depth[None]]), slowness, patch


def point_perturbations(contacts: Contacts) -> Perturbation:
    """Two paraxial launches (2, 3, rays), whose point moves along the reflector by a unit of x and
    by a unit of y.
    """
    slope = contacts.normal[-1, :2]
    level = jnp.broadcast_to(np.eye(2)[:, :, None], (2, *slope.shape))
    point = jnp.concatenate([level, slope[:, None]], axis=1)
    return Perturbation(point, jnp.zeros_like(point))


def slope_perturbations(signs: Array) -> Perturbation:
    """Two paraxial launches (2, 3, rays) from a fixed point, whose slope changes by ``signs``
    (rays,) along x and along y.
    """
    slowness = np.eye(2, 3)[:, :, None] * signs[None, None]
    return Perturbation(jnp.zeros_like(slowness), slowness)


def depth_below(legs: Legs, xy: Vector) -> Array:
    """The reflector's depth under the surface, as a length to scale searches by."""
    depths = legs.depths_at(xy)
    return jnp.maximum(jnp.abs(depths[-1] - depths[0]), 1e-3)


def is_folded(spreading: Matrix) -> Array:
    """Whether rays are at or past a focus, from ``spreading`` (2, 2, rays), which is d(surface
    position)/d(reflection point).

    That is so if its determinant is under `CAUSTIC_AREA`, or its trace is negative.
    """
    return jnp.logical_or(det2(spreading) < CAUSTIC_AREA, trace(spreading) < 0)
