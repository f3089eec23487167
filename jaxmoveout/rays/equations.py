"""Rays that are known roughly or exactly: Newton's method on them, their time, their derivatives.

Nothing here searches. Each leg starts from the point and the slowness that it is given, so the legs
do not depend on each other, and only the linear equations of `paraxial` join them.

A leg is the part of a ray within one layer, and its span is the parameter that measures its length.
Its ``presence`` (legs, rays) is 1, or 0 where the layer has pinched out; between those, the ray
passes through the layer's very edge. A contact is an interface's point, normal and curvature where
a ray meets it. The ``geometry`` holds what the rays cross and where they must end. A reflection
between two points has two branches, the source's and the receiver's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.surfaces import Surfaces
from jaxmoveout.numerics.implicit import Push, stationary, with_tangent
from jaxmoveout.numerics.loops import map_legs, while_loop
from jaxmoveout.numerics.pytree import choose
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Matrix, Scalar, Vector
from jaxmoveout.rays.leg import Accuracy, Crossing, Leg
from jaxmoveout.rays.paraxial import Propagator, Residuals, correction, linearized
from jaxmoveout.rays.pinch_outs import without_absent
from jaxmoveout.rays.ray import Contacts, Perturbation, Ray, RayGeometry

MAX_STEPS = 12  # Newton steps on a whole ray


class Equations(NamedTuple):
    """The ray equations about some rays: their linearization, their residuals and the legs."""

    propagator: Propagator
    basis: Perturbation
    residuals: Residuals
    status: Array  # for each branch
    legs: Leg


def contacts_of(geometry: RayGeometry, ray: Ray, presence: Array, with_edges: bool) -> Contacts:
    """The interfaces' points, normals and curvatures, vertically under or over the rays' points.

    The surface is taken at the rays' given ends. An absent layer's floor is replaced by the
    interface above it. With ``with_edges``, the neighbours of a ray through the edge of a layer
    keep to that edge too, as derivatives need.
    """
    legs, xy = geometry.legs, jnp.concatenate([geometry.top[None], ray.points[1:, :2]])

    def contact(surface: Surfaces, xy: Vector) -> Contacts:
        patch = surface.reading(legs.controls).at(xy)
        return Contacts(jnp.concatenate([xy, patch.depth[None]]), patch.normal, patch.curvature)

    zero = jnp.zeros(ray.points.shape[1:])
    idle = Contacts(zero, zero, jnp.zeros((2, *xy.shape[1:])) if legs.surfaces.curved else None)
    used = None if legs.used is None else legs.used + 1
    contacts = map_legs(contact, idle, used, legs.surfaces, xy)
    return geometry.with_launch(
        without_absent(contacts, presence, with_edges and geometry.diffracts), ray
    )


def equations(geometry: RayGeometry, ray: Ray, presence: Array, accuracy: Accuracy) -> Equations:
    """The ray equations, evaluated and linearized about rays that need not satisfy them.

    Each leg is traced anew from its contact. One that does not cross its floor and its roof upwards
    is post-critical. Unless the ``accuracy`` is `EXACT`, the linearization may be rough.
    """

    def leg(rock: Crossing, start: Vector, slowness: Vector, span: Scalar) -> Leg:
        traced = rock.reading(geometry.legs.controls).leg(start, slowness, span, accuracy)
        return traced._replace(status=first_failure(rock.media.status, traced.status))

    contacts = contacts_of(geometry, ray, presence, with_edges=accuracy is Accuracy.EXACT)
    rock, present = geometry.rock, presence > 0
    per_leg = rock, contacts.points[1:], ray.slowness[1:-1], ray.spans
    legs = map_legs(leg, rock.no_leg(), geometry.legs.used, *per_leg)
    propagator, residuals, upwards = linearized(ray, contacts, legs, present)
    failures = first_failure(legs.status, flag(~upwards, Status.POST_CRITICAL))
    status = jnp.where(present, failures, 0).max(0)
    return Equations(propagator, geometry.basis(contacts, ray), residuals, status, legs)


def refine(
    geometry: RayGeometry, ray: Ray, presence: Array, jacobian: Matrix, wanted: Array
) -> tuple[Ray, Matrix, Array]:
    """Make the ``wanted`` rays exact, by Newton's method on all their legs at once.

    It returns the rays, the Jacobian of their miss at the surface with respect to the unknowns that
    launch them, and a status. The other rays keep their course and the ``jacobian`` given.

    Newton's method fails near a ray only where the Jacobian is singular, so that is a caustic.
    """
    settled = jnp.broadcast_to(geometry.rock.converged_step(), ray.spans.shape)
    tolerance = geometry.by_branch(settled).min((0, 1))

    def improve(state: tuple) -> tuple:
        """Take one Newton step on each ray that is still active."""
        old, jacobian, status, active, count = state
        system = equations(geometry, old, presence, Accuracy.NEWTON)
        step, new_jacobian = correction(geometry, system.propagator, system.basis, system.residuals)
        step = _with_better_spans(geometry, old, presence, system, step)
        size = jnp.maximum(
            _relative(step.points, old.points - old.points[:1]),
            _relative(step.slowness, old.slowness),
        )
        size = geometry.by_branch(size).max(0)
        failure = first_failure(
            geometry.ray_status(system.status), flag(~(size < 1), Status.CAUSTIC)
        )
        moves = active & (failure == 0)
        new = choose(geometry.per_branch(moves), jax.tree.map(jnp.add, old, step), old)
        jacobian, status = choose(active, (new_jacobian, failure), (jacobian, status))
        return new, jacobian, status, moves & (size > tolerance), count + 1

    first = ray, jacobian, 0 * wanted.astype(jnp.int32), wanted, 0
    ray, jacobian, status, active, _ = while_loop(
        lambda state: state[3].any() & (state[4] < MAX_STEPS), improve, first
    )
    return ray, jacobian, first_failure(status, flag(active, Status.CAUSTIC))


def differentiable(geometry: RayGeometry, ray: Ray, presence: Array) -> Ray:
    """Exact rays, with derivatives of any order with respect to the model and the ends.

    By the implicit function theorem, their change is the `correction` for that of the residuals.
    """

    def tangent(held: tuple[Ray, Array], geometry: RayGeometry, push: Push) -> Ray:
        def residuals(geometry: RayGeometry) -> tuple[Residuals, tuple[Propagator, Perturbation]]:
            system = equations(geometry, *held, Accuracy.EXACT)
            return system.residuals, (system.propagator, system.basis)

        change, (propagator, basis) = push(residuals)
        return correction(geometry, propagator, basis, change)[0]

    return with_tangent(tangent, ray, geometry, presence)


def traveltime(geometry: RayGeometry, ray: Ray, presence: Array) -> Scalar:
    """The time (s) along all branches of `differentiable` rays.

    By Fermat's principle the time is stationary with respect to the rays' points, so its first
    derivatives are taken with the rays held fixed.
    """
    return stationary(_time, (ray, presence), geometry)


def _time(held: tuple[Ray, Array], geometry: RayGeometry) -> Scalar:
    """The sum of the legs' times (s), with the rays' points put on the interfaces."""
    ray, presence = held
    points = contacts_of(geometry, ray, presence, with_edges=True).points
    per_leg = geometry.rock, points[1:], points[:-1], ray.slowness[1:-1], ray.spans
    idle = jnp.zeros(ray.spans.shape[1])
    legs = geometry.legs
    times = map_legs(
        lambda rock, *leg: rock.reading(legs.controls).time(*leg), idle, legs.used, *per_leg
    )
    return geometry.by_branch(jnp.where(presence > 0, times, 0)).sum((0, 1))


def _with_better_spans(
    geometry: RayGeometry, ray: Ray, presence: Array, system: Equations, step: Ray
) -> Ray:
    """Newton's ``step`` on the rays, with each change of span found from how the leg's ends move.

    Only legs that are integrated numerically offer that, through `Crossing.span_change`, since the
    linearization in ``system`` is rough for them. Otherwise the step is returned as it is.
    """
    moved = step.points - system.residuals.points  # from the contacts, where the legs start
    ends = moved[1:], moved[:-1] - system.residuals.end
    spans = geometry.each_leg(
        lambda rock, *leg: rock.span_change(*leg), system.legs, ray.slowness[1:-1], *ends
    )
    return (
        step if spans is None else step._replace(spans=jnp.where(presence > 0, spans, step.spans))
    )


def _relative(change: Array, value: Array) -> Scalar:
    """For each ray, max |change| divided by max |value|, for arrays (interfaces, 3, rays)."""
    return jnp.abs(change).max((0, 1)) / (jnp.abs(value).max((0, 1)) + 1e-30)
