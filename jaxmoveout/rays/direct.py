"""Direct rays from the surface to a receiver at depth. They are shot up from the receiver.

A leg is the part of a ray within one layer. The search adjusts two unknowns, which give the
direction of the wave normal at the receiver, until the ray arrives at the source.
"""

import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.surfaces import Patch
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.implicit import value_and_jacobian
from jaxmoveout.numerics.pytree import pytree
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Matrix, Scalar, Vector, dot, reciprocal, safe_sqrt
from jaxmoveout.rays.clearance import layer_exit_status
from jaxmoveout.rays.ray import Contacts, Perturbation, Ray, RayGeometry, Starts
from jaxmoveout.rays.search import TracedRays, find
from jaxmoveout.rays.zero_offset import is_folded


@pytree
class Direct(RayGeometry):
    """The geometry of direct rays to a receiver at depth, as in a VSP.

    The unknown is the wave normal at the receiver, as tan(θ/2) along its azimuth, with θ from
    straight up. So a ray may arrive from below, after diving within the receiver's layer.

    Attributes:
        receiver: (3, rays), in km.
        over: Whether each interface (legs + 1, rays) lies over the receiver.
    """

    receiver: Vector
    over: AnyArray

    def crossed(self) -> Array:
        """A mask (legs, rays) of the legs down to the receiver's layer. That is the first one whose
        bottom is under the receiver, or else the last.
        """
        return super().crossed() & (jnp.cumsum(~self.over[:-1], axis=0) == 0)

    def end_status(self) -> Array:
        """A status that rules out a ray before any search: its receiver is not under the surface,
        or its source lies beyond the outcrop of the last bottom.
        """
        return first_failure(flag(~self.over[0], Status.ABOVE_SURFACE), super().end_status())

    def starts(self) -> Starts:
        """The starts of a search: the straight line to the source, then directions near the
        vertical.
        """
        offset, depth = self.top - self.receiver[:2], self._depth()
        straight = offset * reciprocal(jnp.sqrt(dot(offset, offset) + depth**2) + depth)[None]
        return Starts(jnp.zeros_like(offset), jnp.ones_like(offset), straight)

    def launch(self, unknowns: Vector) -> tuple[Vector, Vector, Patch]:
        """The point, slowness and surface from which the ``unknowns`` launch a ray at the receiver.

        The surface is the plane wavefront. The slowness is zero, since only its part along that
        surface is given, and Snell's law supplies the rest.
        """
        normal = _normal(unknowns)
        flat = jnp.zeros((2, *unknowns.shape)) if self.legs.surfaces.curved else None
        return self.receiver, jnp.zeros_like(normal), Patch(self.receiver[2], normal, normal, flat)

    def unknowns(self, ray: Ray) -> Vector:
        """A ray's unknowns (2, rays): (p1, p2)/(|p| − p3), for its slowness p at the receiver."""
        slowness, size = self._at_receiver(ray)
        return slowness[:2] * reciprocal(size - slowness[2])[None]

    def with_launch(self, contacts: Contacts, ray: Ray) -> Contacts:
        """The ``contacts``, which are the interfaces where the ray meets them, with the receiver
        and its plane wavefront in place of every interface under it.
        """
        receiver, _, wavefront = self.launch(self.unknowns(ray))
        launch = Contacts(receiver, wavefront.normal, jnp.zeros((2, *self.top.shape)))
        above = jnp.concatenate([self.crossed(), jnp.zeros_like(self.over[:1])])

        def merged(interfaces: Array | None, launch: Array | None) -> Array | None:
            if interfaces is None or launch is None:
                return None
            return jnp.where(
                above.reshape(len(interfaces), *[1] * (interfaces.ndim - 2), -1),
                interfaces,
                launch[None],
            )

        return Contacts(*map(merged, contacts, launch))  # type: ignore[arg-type]

    def basis(self, contacts: Contacts, ray: Ray) -> Perturbation:
        """The derivatives (2, 3, rays) of the launch with respect to the two unknowns.

        The receiver stays put, and the slowness turns with the wave normal.
        """
        turning = value_and_jacobian(_normal, self.unknowns(ray))[1].swapaxes(0, 1)
        slowness = turning * self._at_receiver(ray)[1][None, None]
        return Perturbation(jnp.zeros_like(slowness), slowness)

    def arrival_status(self, ray: Ray, present: Array, jacobian: Matrix) -> Array:
        """A status that fails rays which leave a ``present`` leg's layer, or pass a caustic.

        A ray that dives from its receiver and leaves a layer is `CROSSED_INTERFACES`. The
        ``jacobian`` is that of the arrival point with respect to the unknowns.
        """
        # Under the last bottom the last layer's rock goes on, so that is no floor.
        holds = self._holds_receiver()
        status = layer_exit_status(self, ray, present, present & ~(holds & self.over[1:]))
        # A ray that dives out of its receiver's layer meets the floor before the roof.
        dives = (self._at_receiver(ray)[0][2] > 0) & (status != 0)
        folded = is_folded(jacobian * reciprocal(self._depth())[None, None])
        return first_failure(
            flag(dives, Status.CROSSED_INTERFACES), status, flag(folded, Status.CAUSTIC)
        )

    def _depth(self) -> Scalar:
        """The receiver's depth (km) under the surface at the source."""
        return self.receiver[2] - self.legs.surface(0).depth_at(self.top)

    def _holds_receiver(self) -> Array:
        """A mask (legs, rays) of the leg in which the receiver lies."""
        return self.crossed() & ~self.optional()

    def _at_receiver(self, ray: Ray) -> tuple[Vector, Scalar]:
        """The upgoing ray's slowness vector at the receiver and its length, in s/km."""
        slowness = (ray.slowness[1:-1] * self._holds_receiver()[:, None]).sum(0)
        return slowness, safe_sqrt(dot(slowness, slowness))


def direct_ray(legs: Legs, mode: Array, source: Vector, receiver: Vector) -> TracedRays:
    """Search for the direct rays between sources (2, rays) and receivers (3, rays), in km.

    The legs must be layers.
    """
    over = legs.depths_at(receiver[:2]) < receiver[2][None]
    return find(Direct(legs.prepared(mode), mode, source, receiver, over))


def _normal(projection: Vector) -> Vector:
    """The unit wave normal (3, rays) for the unknowns, which are its stereographic projection."""
    square = dot(projection, projection)[None]
    return jnp.concatenate([2 * projection, square - 1]) / (1 + square)
