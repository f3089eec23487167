"""Reflected rays between a source and a receiver.

Both branches are shot up from the reflection point, with opposite slopes along the reflector. That
is Snell's law for any pair of modes. The point and the slope are the four unknowns.

The slope is the gradient of a branch's time along the reflector, in s/km. A leg is the part of a
branch within one layer. A ray's miss is the error of its midpoint and of its half-offset at the
surface. A ray is folded if it has passed through a caustic.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.surfaces import Patch
from jaxmoveout.media.modes import P
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.implicit import invert_jacobian
from jaxmoveout.numerics.loops import fori_loop
from jaxmoveout.numerics.pytree import choose, joined, pytree
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import (
    Matrix,
    Vector,
    det2,
    dot,
    inverse2,
    matmul,
    reciprocal,
    safe_sqrt,
    trace,
)
from jaxmoveout.rays.bending import bend
from jaxmoveout.rays.clearance import layer_exit_status
from jaxmoveout.rays.equations import equations
from jaxmoveout.rays.leg import Accuracy, Crossing
from jaxmoveout.rays.paraxial import jacobian_of, neighbours
from jaxmoveout.rays.ray import Contacts, Perturbation, Ray, RayGeometry, Starts
from jaxmoveout.rays.search import TracedRays, find
from jaxmoveout.rays.zero_offset import (
    CAUSTIC_AREA,
    from_reflector,
    is_folded,
    point_perturbations,
    slope_perturbations,
)

Modes = Array  # (2, legs, rays): down and up

GUESS_STEPS = 7  # Newton steps for the first guess, through flat layers


@pytree
class TwoPoint(RayGeometry):
    """The geometry of reflections between a source and a receiver.

    The source's branch comes first, and both are upgoing.
    """

    branches: ClassVar[int] = 2

    def starts(self) -> Starts:
        """Where a search for the four unknowns starts.

        The centre is the zero-offset launch under the midpoint. Other starts scatter about it by
        the reflector's depth in position, and by 1/V in slope. Where it is safe, the first guess is
        the ray through flat isotropic layers.
        """
        midpoint, half_offset = jnp.split(self.miss(self.top), 2)
        under = self.per_branch(midpoint)
        depths = self.legs.depths_at(under)
        middles = jnp.concatenate(
            [
                jnp.broadcast_to(under, (len(self.mode), *under.shape)),
                (depths[:-1, None] + depths[1:, None]) / 2,
            ],
            axis=1,
        )
        speeds = self.by_branch(self.each_leg(Crossing.speed, middles))
        depths = self.by_branch(depths)[:, 0]
        depth = jnp.maximum(jnp.abs(depths[-1] - depths[0]), 1e-3)
        max_slope = 1 / speeds[-1].max(0)
        centre = jnp.concatenate([midpoint, jnp.zeros_like(midpoint)])
        guess: Vector = centre
        # Under curved interfaces, a search from zero offset is surer to keep to the first branch.
        if not self.legs.surfaces.curved or self.rock.costly:
            # A shear wave in anisotropic rock may have several rays, and is to stay on the first.
            one_ray = (self.by_branch(self.mode) == P).all((0, 1)) | self.rock.media.isotropic
            guess = choose(
                one_ray, _through_flat_layers(depths, speeds, midpoint, half_offset), centre
            )
        return Starts(centre, jnp.stack([depth, depth, max_slope, max_slope]), guess)

    def launch(self, unknowns: Vector) -> tuple[Vector, Vector, Patch]:
        """Each branch's point, slowness and patch of reflector, for the ``unknowns`` (4, rays)."""
        xy, slope = jnp.split(self.per_branch(unknowns), 2)
        return from_reflector(self.legs, xy, slope * self._signs()[None])

    def unknowns(self, ray: Ray) -> Vector:
        """A ray's unknowns (4, rays): its reflection point's x and y, and the slope of the
        receiver's branch there.
        """
        return self.by_branch(jnp.concatenate([ray.points[-1, :2], ray.slowness[-1, :2]]))[:, 1]

    def basis(self, contacts: Contacts, ray: Ray) -> Perturbation:
        """The derivatives (4, 3, rays) of each branch's launch point and slowness with respect to
        the four unknowns.
        """
        return joined([point_perturbations(contacts), slope_perturbations(self._signs())])

    def miss(self, error: Vector) -> Vector:
        """The errors (4, rays) of the midpoint and of half the offset, from those of the two
        ends.
        """
        source, receiver = jnp.split(error, 2, axis=-1)
        return jnp.concatenate([receiver + source, receiver - source]) / 2

    def arrival_status(self, ray: Ray, present: Array, jacobian: Matrix) -> Array:
        """A status that fails rays which leave the layer of a ``present`` leg, or are folded.

        A ray whose time is a local minimum never counts as folded. The ``jacobian`` (4, 4, rays) is
        that of the miss with respect to the unknowns.
        """
        folded = flag(_is_folded(jacobian) & ~_is_least_time(jacobian), Status.CAUSTIC)
        return first_failure(
            self.ray_status(layer_exit_status(self, ray, present, present)), folded
        )

    def bent_start(self, legs: Legs, unknowns: Vector) -> Vector:
        """Better unknowns (4, rays) to restart from, found by bending a path through the reflection
        point of the given ones towards the least time.
        """
        return jnp.concatenate(bend(legs, self.mode, self.top, unknowns[:2]))

    def _signs(self) -> Array:
        """The sign of the launch slope: −1 for the source's branch, and 1 for the receiver's."""
        return jnp.repeat(jnp.array([-1.0, 1.0]), self.top.shape[1] // 2)


def find_two_point(legs: Legs, modes: Modes, ends: Vector) -> TracedRays:
    """Search for the reflected rays between ``ends`` = (sx, sy, rx, ry), in km."""
    mode, top = jnp.concatenate(modes, -1), jnp.concatenate(jnp.split(ends, 2), -1)
    return find(TwoPoint(legs.twice().prepared(mode), mode, top))


def time_hessian(found: TracedRays) -> Matrix:
    """The traveltime's Hessian (4, 4, rays) with respect to the ends (sx, sy, rx, ry), in s/km².

    Paraxial rays give the changes of the slopes at both ends, and of the ends themselves, with each
    unknown. The Hessian is the first matrix times the inverse of the second.
    """
    system = equations(found.geometry, found.ray, found.presence, Accuracy.EXACT)
    changes = neighbours(found.geometry.legs.used, system.propagator, system.basis)
    slopes = jnp.concatenate(jnp.split(changes.slowness[:, :2].swapaxes(0, 1), 2, axis=-1))
    by_midpoint_and_half_offset = matmul(
        slopes, invert_jacobian(jacobian_of(found.geometry, changes))[0]
    )
    return (
        jnp.concatenate(
            [
                by_midpoint_and_half_offset[:, :2] - by_midpoint_and_half_offset[:, 2:],
                by_midpoint_and_half_offset[:, :2] + by_midpoint_and_half_offset[:, 2:],
            ],
            axis=1,
        )
        / 2
    )


def _through_flat_layers(
    depths: AnyArray, speeds: Array, midpoint: Vector, half_offset: Vector
) -> Vector:
    """The unknowns (4, rays) of the reflection through flat isotropic layers, as a first guess.

    The interfaces lie at the ``depths`` (legs + 1, rays) that they have under the midpoint, in km.
    The ``speeds`` v are (legs, branches, rays), in km/s. With λ = v/v_max, and q the tangent of the
    ray's angle in the fastest leg, the offset is

        X(q) = Σ h·λ·q/√(1 + (1 − λ²)·q²)

    over the legs of thickness h. It is concave, so Newton's method climbs to q from zero.
    """
    thickness = jnp.diff(jax.lax.cummax(jnp.asarray(depths)), axis=0)[:, None]
    fastest = jnp.where(thickness > 0, speeds, 0).max((0, 1))
    offset = 2 * jnp.sqrt(dot(half_offset, half_offset))
    ratio = jnp.minimum(speeds * reciprocal(fastest)[None, None], 1)

    def offset_over_q(q: Array) -> tuple[Array, Array]:
        """Each leg's term of X(q)/q, and its factor 1/√(1 + (1 − λ²)·q²)."""
        flattening = jax.lax.rsqrt(1 + (1 - ratio**2) * (q**2)[None, None])
        return thickness * ratio * flattening, flattening

    def improve(_: Array, q: Array) -> Array:
        terms, flattening = offset_over_q(q)
        return q + (offset - q * terms.sum((0, 1))) * reciprocal(
            (terms * flattening**2).sum((0, 1))
        )

    q = fori_loop(GUESS_STEPS, improve, 0 * offset)
    down, up = q[None] * offset_over_q(q)[0].sum(0)
    heading = 2 * half_offset * reciprocal(offset)[None]
    slowness = q * jax.lax.rsqrt(1 + q**2) * reciprocal(fastest)
    return jnp.concatenate([midpoint + heading * (down - up)[None] / 2, heading * slowness[None]])


def _is_folded(jacobian: Matrix) -> Array:
    """Whether rays are at or past a caustic, from the Jacobian (4, 4, rays) of their miss.

    That is so if the midpoint does not advance with the reflection point, or the offset with the
    slope.
    """
    # How the offset grows with the slope while the midpoint stays put.
    shift = matmul(inverse2(jacobian[:2, :2]), jacobian[:2, 2:])
    opening = jacobian[2:, 2:] - matmul(jacobian[2:, :2], shift)
    return is_folded(jacobian[:2, :2]) | (det2(opening) <= 0) | (trace(opening) <= 0)


def _is_least_time(jacobian: Matrix) -> Array:
    """Whether the time is a minimum over all nearby paths. Such a ray has touched no caustic, even
    if at a long offset its midpoint moves against its reflection point.

    The ``jacobian`` (4, 4, rays) of the miss gives how a branch's end e moves with the reflection
    point x and with its own slope s. Neither ∂e/∂s may be folded, and the time's Hessian with
    respect to x (2, 2, rays; s/km²) must be positive:

        H = Σ (∂e/∂s)⁻¹·∂e/∂x
    """
    source, receiver = jacobian[:2] - jacobian[2:], jacobian[:2] + jacobian[2:]
    down, up = -source[:, 2:], receiver[:, 2:]
    hessian = matmul(inverse2(down), source[:, :2]) + matmul(inverse2(up), receiver[:, :2])
    area = det2(hessian / 2) * safe_sqrt(det2(down) * det2(up))
    unfolded = [(det2(matrix) > 0) & (trace(matrix) > 0) for matrix in (down, up, hessian)]
    return jnp.stack(unfolded).all(0) & (area > CAUSTIC_AREA)
