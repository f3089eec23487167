"""Paraxial rays: the ray equations, linearized about rays that satisfy them or nearly do.

A leg, the part of an upgoing ray within one layer, starts on its floor at x with the slowness p,
and ends at x + shift with the slowness P. At the interface under it, whose normal is n, a wave
arrives with the slowness P′. The equations are

    P′ − p = μ·n    (Snell's law),    eikonal(x, p) = 0,    x + shift = the point on its roof

With their residuals r, the changes δx and δP′ at its floor give those at its roof:

    δp = δP′ − μ·δn + r_snell + α·n,    with α such that  ẋ·δp − ṗ·δx + r_eikonal = 0
    δy = δx + spreading·δp + r_end + ẋ·δσ,    with δσ such that δy lies along the roof
    δP = δp + ṗ·δσ

Through a field, δy and δP each depend on both δx and δp. Here ẋ and ṗ are the leg's `Rates` at that
end, which are dx/dσ and dp/dσ for the parameter σ along it, its span. Through homogeneous layers
this is the Dix-type averaging of Grechka, Pech and Tsvankin (2002), in its linear form.

A launch is the point and slowness with which a ray starts at depth, and a few unknowns set it. A
ray's miss is how far it arrives from its target on the surface. ``used`` is the most legs that any
ray has; the rest are skipped.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.implicit import invert_jacobian
from jaxmoveout.numerics.loops import scan_legs
from jaxmoveout.numerics.pytree import part
from jaxmoveout.numerics.tensors import Matrix, Vector, dot, matvec, reciprocal, vecmat
from jaxmoveout.rays.leg import Leg, Rates
from jaxmoveout.rays.ray import Contacts, Perturbation, Ray, RayGeometry

_ROOFS, _FLOORS = slice(-1), slice(1, None)


class Propagator(NamedTuple):
    """The coefficients of the paraxial equations. Arrays have a first axis of legs or
    interfaces.
    """

    surface_normal: Vector
    focusing: AnyArray | None  # μ·∇∇z of each interface
    entry: AnyArray  # n/(ẋ·n) at each floor, or zero for a layer that is absent
    leaving: Rates
    spreading: AnyArray
    arriving: Rates
    exit: AnyArray  # n/(ẋ·n) at each roof, or zero likewise


class Residuals(NamedTuple):
    """How far some rays are from satisfying the ray equations. All are zero on exact rays."""

    points: AnyArray  # from the rays' points to the interfaces
    snell: AnyArray  # s/km: the part of the jump in slowness that Snell's law forbids
    eikonal: AnyArray  # as in `Leg`
    end: AnyArray  # km: from the contact on each leg's roof to where the leg ends


def linearized(
    ray: Ray, contacts: Contacts, legs: Leg, present: Array
) -> tuple[Propagator, Residuals, Array]:
    """The propagator and the residuals of the ray equations, for ``legs`` that start at the
    contacts.

    The ``contacts`` are the interfaces' points, normals and curvatures on the ``ray``. A leg that
    is not ``present`` passes changes on as they are. The third result (legs, rays) says whether
    each leg crosses its floor and its roof upwards.
    """
    arriving = jnp.concatenate([legs.turned(ray.slowness[1:-1]), ray.slowness[-1:]])
    jump, normal = arriving - ray.slowness[:-1], contacts.normal
    vertical = jump[:, 2:]  # −μ, since a normal's last component is −1
    focusing = None if contacts.curvature is None else -vertical[:, None] * contacts.curvature
    normals = jnp.stack([normal[_FLOORS], normal[_ROOFS]])
    rates = (normals * jnp.stack([legs.leaving.point, legs.arriving.point])).sum(2)
    entry, exit = normals * jnp.where(present[None], reciprocal(rates), 0)[:, :, None]
    propagator = Propagator(
        normal[0], focusing, entry, legs.leaving, legs.spreading, legs.arriving, exit
    )
    end = contacts.points[_FLOORS] + legs.shift - contacts.points[_ROOFS]
    residuals = Residuals(contacts.points - ray.points, jump + vertical * normal, legs.eikonal, end)
    return propagator, residuals, (rates > 0).all(0)


def neighbours(used: Array | None, propagator: Propagator, launches: Perturbation) -> Perturbation:
    """How the rays' ends and slopes at the surface change, for several changes of their launch.

    Each array has a first axis of launches.
    """
    return jax.vmap(lambda launch: _propagated(used, propagator, launch, None)[1])(launches)


def jacobian_of(geometry: RayGeometry, arrivals: Perturbation) -> Matrix:
    """The Jacobian (unknowns, unknowns, rays) of the rays' miss with respect to the unknowns.

    The ``arrivals`` are the changes of the rays at the surface, for a unit change of each unknown.
    """
    return jax.vmap(geometry.miss, out_axes=1)(arrivals.point[:, :2])


def correction(
    geometry: RayGeometry, propagator: Propagator, basis: Perturbation, residuals: Residuals
) -> tuple[Ray, Matrix]:
    """Newton's step: the change of the rays that cancels the residuals and keeps their ends.

    The residuals are carried up to the surface, and the launch is changed so as to cancel the miss
    that they cause. ``basis`` holds the launch's derivatives with respect to the unknowns. The step
    is linear in the residuals. The second result is the Jacobian of the miss with respect to the
    unknowns.
    """
    used = geometry.legs.used
    jacobian = jacobian_of(geometry, neighbours(used, propagator, basis))
    zero = jnp.zeros(basis.point.shape[1:])
    forced = _propagated(used, propagator, Perturbation(zero, zero), residuals)[1]
    step = geometry.per_branch(
        -matvec(invert_jacobian(jacobian)[0], geometry.miss(forced.point[:2]))
    )
    launch = Perturbation(*(vecmat(step, derivative) for derivative in basis))
    (points, slowness, spans), top = _propagated(used, propagator, launch, residuals)
    points = jnp.concatenate([points, launch.point[None]]) + residuals.points
    slowness = jnp.concatenate([top.slowness[None], slowness, launch.slowness[None]])
    return Ray(points, slowness, spans), jacobian


def _propagated(
    used: Array | None, propagator: Propagator, launch: Perturbation, residuals: Residuals | None
) -> tuple[tuple[Array, Array, Array], Perturbation]:
    """Carry a change of the launch up through all legs, by the paraxial equations.

    It gives the changes of each leg's end, starting slowness and span, and then the change at the
    surface. Any ``residuals`` act as sources.
    """

    def refracted(change: Perturbation, focusing: Matrix | None, snell: Vector | None) -> Vector:
        """δP′ − μ·δn + r_snell: the change of slowness past an interface, but for α·n."""
        slowness = change.slowness if snell is None else change.slowness + snell
        if focusing is None:
            return slowness
        turn = matvec(focusing, change.point[:2])
        return slowness - jnp.concatenate([turn, jnp.zeros_like(turn[:1])])

    def climb(below: Perturbation, per_leg: tuple) -> tuple[Perturbation, tuple]:
        """The change at a leg's roof, from that at its floor."""
        (focusing, entry, leaving, spreading, arriving, exit), (snell, eikonal, end) = per_leg
        slowness = refracted(below, focusing, snell)
        excess = leaving.point * slowness
        if leaving.slowness is not None:
            excess -= leaving.slowness * below.point
        slowness -= entry * (excess.sum(0) if eikonal is None else excess.sum(0) + eikonal)[None]
        if len(spreading) == len(slowness):
            point, turned = below.point + matvec(spreading, slowness), slowness
        else:
            both = jnp.concatenate([below.point, slowness])
            point, turned = jnp.split(both + matvec(spreading, both), 2)
        point = point if end is None else point + end
        span = -dot(exit, point)
        point += arriving.point * span[None]
        turned = turned if arriving.slowness is None else turned + arriving.slowness * span[None]
        return Perturbation(point, turned), (point, slowness, span)

    def idle(below: Perturbation, _: tuple) -> tuple:
        return *below, jnp.zeros_like(below.point[0])

    surface_normal, focusing, *of_legs = propagator
    _, snell, eikonal, end = residuals or (None,) * 4
    per_leg = (part(focusing, _FLOORS), *of_legs), (part(snell, _FLOORS), eikonal, end)
    top, legs = scan_legs(climb, idle, launch, per_leg, used, upwards=True)
    slope = refracted(top, part(focusing, 0), part(snell, 0))
    return legs, Perturbation(top.point, slope + surface_normal * slope[2:])
