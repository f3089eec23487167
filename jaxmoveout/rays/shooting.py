"""Rays shot up to the surface, roughly, to guide a search.

Starting at the reflector, and not the surface, means that the first trial of a zero-offset ray
through planes is the true one, however steep the dips.

A leg is the part of a ray within one layer, from its floor up to its roof. The unknowns, such as
the reflection point, set the point and slowness from which a ray is launched.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.surfaces import Patch, Surfaces
from jaxmoveout.numerics.loops import scan_legs
from jaxmoveout.numerics.pytree import choose, part
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Matrix, Vector, dot
from jaxmoveout.rays.leg import Accuracy
from jaxmoveout.rays.paraxial import jacobian_of, linearized, neighbours
from jaxmoveout.rays.ray import Contacts, Ray, RayGeometry


def shoot(
    geometry: RayGeometry, surfaces: Surfaces, present: Array, unknowns: Vector
) -> tuple[Ray, Matrix, Array]:
    """Shoot rays up to the surface, from the launch that the ``unknowns`` give.

    It returns the rays, the Jacobian of their miss at the surface with respect to the unknowns, and
    a status. They cross the legs that are ``present``. In ``surfaces``, each absent layer's floor
    has been moved to the interface above it. The points that a failed ray does not reach lie under
    its intended end.
    """
    controls, rock = geometry.legs.controls, geometry.rock

    def climb(below: tuple, layer: tuple) -> tuple:
        """Refract the rays into one layer, and follow them to its roof."""
        point, arriving, floor, status = below
        rock, roof, present = layer
        rock, roof = rock.reading(controls), roof.reading(controls)
        slowness, failure = rock.enter(point, arriving, floor.unit_normal)
        span, leg = rock.reach(point, slowness, roof, Accuracy.SHOT)
        end = point + leg.shift
        patch = roof.at(end[:2])
        missed = flag(~(dot(leg.arriving.point, patch.normal) > 0), Status.SHADOW)
        # Snell's law finds no root where two sheets touch, so the singularity is the true cause.
        singular = (leg.status == Status.SHEAR_SINGULARITY) & (failure == Status.POST_CRITICAL)
        failure = first_failure(jnp.where(singular, 0, failure), leg.status, missed)
        status = first_failure(status, jnp.where(present, failure, 0))
        # A failed ray stays put, so that it cannot run off to overflow.
        moves = present & (status == 0)
        *above, slowness = choose(
            moves, (end, leg.turned(slowness), patch, slowness), (point, arriving, floor, arriving)
        )
        xy = choose(status == 0, above[0][:2], geometry.top)
        span, leg = choose(moves, (span, leg), (0 * span, rock.no_leg()))
        contact = _contact(jnp.concatenate([xy, above[0][2:]]), above[2])
        return (*above, status), (contact, slowness, span, leg)

    def idle(below: tuple, _: tuple) -> tuple:
        """The outputs for a leg that only pads the batch, and so has no length."""
        return _contact(below[0], below[2]), below[1], jnp.zeros(len(below[3])), rock.no_leg()

    start, launch, base = geometry.launch(unknowns)
    first = start, launch, base, jnp.zeros(start.shape[1], jnp.int32)
    layers = rock, part(surfaces, slice(-1)), present
    last, (roofs, slowness, spans, legs) = scan_legs(
        climb, idle, first, layers, geometry.legs.used, upwards=True
    )
    contacts = jax.tree.map(
        lambda a, b: jnp.concatenate([a, b[None]]), roofs, _contact(start, base)
    )
    _, arriving, surface, status = last
    slope = arriving + arriving[2:] * surface.normal
    ray = Ray(contacts.points, jnp.concatenate([slope[None], slowness, launch[None]]), spans)
    changes = neighbours(
        geometry.legs.used,
        linearized(ray, contacts, legs, present)[0],
        geometry.basis(contacts, ray),
    )
    return ray, jacobian_of(geometry, changes), geometry.ray_status(status)


def _contact(point: Vector, patch: Patch) -> Contacts:
    return Contacts(point, patch.normal, patch.curvature)
