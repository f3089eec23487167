"""Rays followed down from the surface with a given slowness, so that they need no aiming.

A leg is the part of a ray within one layer, from its roof to its floor, and its span is the
parameter that measures its length. As everywhere, a ray is described as upgoing, so each leg here
has a negative span and time. Arrays have the rays last. A status is zero where the ray exists.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.surfaces import Patch, Surfaces
from jaxmoveout.media.christoffel import speed_along
from jaxmoveout.media.packing import Media
from jaxmoveout.numerics.implicit import scalar_root
from jaxmoveout.numerics.loops import fori_loop, saved_for_reverse, scan_legs
from jaxmoveout.numerics.pytree import choose, joined, part
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import (
    Matrix,
    Scalar,
    Vector,
    det2,
    dot,
    inverse2,
    matmul,
    reciprocal,
    safe_sqrt,
    transpose,
)
from jaxmoveout.rays.leg import Accuracy, Crossing, Leg
from jaxmoveout.rays.paraxial import linearized, neighbours
from jaxmoveout.rays.ray import Contacts, Ray, crossing, packed, slack
from jaxmoveout.rays.zero_offset import point_perturbations, slope_perturbations


class LegDown(NamedTuple):
    """One leg to be followed downwards. It ends on its floor, or after a (negative) ``duration`` in
    s where that is not NaN.
    """

    rock: Crossing
    start: Vector
    slowness: Vector
    floor: Surfaces
    duration: Scalar

    def searched(self) -> tuple[Scalar, Scalar, Array]:
        """Search for the leg's end. This gives its span, its (negative) time and a status, with no
        derivatives.
        """
        rock, start, slowness, floor, duration = jax.lax.stop_gradient(self)
        span, leg = rock.reach(start, slowness, floor, Accuracy.NEWTON, duration)
        return saved_for_reverse((jnp.where(leg.status == 0, span, 0), leg.time, leg.status))

    def evaluated(self, span: Scalar, status: Array) -> tuple[Scalar, Leg]:
        """The span and the leg, with derivatives, for a ``span`` and ``status`` from `searched`.

        The span's derivatives are implicit: they keep the leg's end on its floor, or at its
        duration.
        """
        span = scalar_root(_overshoot, span, self)
        leg = self.rock.leg(self.start, self.slowness, span, Accuracy.EXACT)
        return span, leg._replace(status=status)


class DownwardRays(NamedTuple):
    """Rays that were followed down from the surface. They are finite whatever their status.

    Legs and interfaces count from the top along the first axis.

    Attributes:
        contacts: Where each leg starts, and last where the ray ends. A leg that is not
            ``present`` ends where it starts. One that ends within its layer does so on a level
            plane.
        slope: The gradient of time along the surface (2, rays), in s/km.
        slowness: At each leg's start.
        foot: The slowness at the end.
        time: One way, in s.
    """

    contacts: Contacts
    slope: Vector
    slowness: Array
    spans: Array
    legs: Leg
    present: Array
    foot: Vector
    time: Scalar
    status: Array

    def packed(self) -> Array:
        """These rays as one array (legs + 2, `PACKED`, 1, rays), as in `TracedRays.packed`.

        Row k holds the point, slowness and span with which leg k starts, counting from 1, and
        whether it is present. So the legs can be traced again from it. Here a leg starts at its
        top, so the surface point fills rows 0 and 1, and the ray's end point is left out. Row 0
        also says whether the ray exists.
        """
        points, ends = jnp.asarray(self.contacts.points), jnp.zeros_like(self.slowness[:1])
        ray = Ray(
            joined([points[:1], points[:-1]]), joined([ends, self.slowness, ends]), self.spans
        )
        return packed(ray, 1.0 * self.present, 1.0 * (self.status == 0))[:, :, None]

    def ellipse(self) -> tuple[Matrix, Array]:
        """The NMO ellipse W (2, 2, rays; s²/km²) of a small plane reflector at the end, and a
        status.

        The end moves by A·δx + B·δs with the ray's position x and slope s at the surface. The rays
        from a point source at the end all share that point, so with the one-way time τ0
        (Duveneck, 2004)

            W = τ0·∂s/∂x = −τ0·B⁻¹·A
        """
        launch = jnp.concatenate([self.slope, jnp.zeros_like(self.slope[:1])])[None]
        # The paraxial equations hold either way along a ray, and run from the last leg.
        downwards = self.contacts, self.slowness, self.spans, self.legs, self.present
        contacts, slowness, spans, legs, present = part(downwards, slice(None, None, -1))
        along = jnp.concatenate([self.foot[None], slowness, launch])
        ray = Ray(jnp.asarray(contacts.points), along, spans)
        propagator = linearized(ray, contacts, legs, present)[0]
        launches = joined(
            [point_perturbations(contacts), slope_perturbations(jnp.ones_like(self.time))]
        )
        moved, turned = jnp.split(
            transpose(neighbours(None, propagator, launches).point[:, :2]), 2, 1
        )
        ellipse = -self.time[None, None] * matmul(inverse2(turned), moved)
        focused = flag(~(det2(turned) > 1e-10 * (turned**2).sum((0, 1))), Status.CAUSTIC)
        return (ellipse + transpose(ellipse)) / 2, first_failure(self.status, focused)


def descend(
    legs: Legs,
    mode: Array,
    xy: Vector,
    slope: Vector,
    time: Scalar | None,
    last_layer: Scalar | float = jnp.nan,
) -> DownwardRays:
    """Follow rays down from the surface at ``xy`` (km), where their time has a ``slope`` (s/km).

    ``legs`` holds the media and interfaces under each ray, and ``mode`` its wave in each. Layers
    that have pinched out are skipped.

    If ``time`` is None, a ray ends on its last leg's floor, and is `PINCHED_OUT` if that layer is
    absent there. With a one-way ``time`` (s) it ends when that has passed, in whichever layer it
    has reached. The rock of the last layer then goes on downwards, or that of the layer numbered
    ``last_layer`` (from 1) if that comes first.
    """

    def leg_down(above: tuple, layer: tuple) -> tuple:
        """Refract the rays into one layer, and follow them to its floor or until their time is
        up.
        """
        point, arriving, roof, time_above, ended, status = above
        media, mode, floor, number = layer
        rock = crossing(media.prepare(mode), mode).reading(legs.controls)
        floor = floor.reading(legs.controls)
        is_last = (number == legs.counts) | (number == last_layer)
        absent = legs.layered & (floor.depth_at(point[:2]) < point[2] - slack())
        present = ~ended & (status == 0) & (number <= legs.counts) & (is_last | ~absent)
        slowness, failure = rock.enter(point, arriving, roof.unit_normal, derivatives=True)
        down = LegDown(rock, point, slowness, floor, jnp.full_like(time_above, jnp.nan))
        if time is None:
            span, _, stopped = down.searched()
            ends = is_last
        else:
            ends, span, stopped = _first_end(down, time_above - time, is_last)
            down = down._replace(duration=jnp.where(ends, time_above - time, jnp.nan))
        span, leg = down.evaluated(jnp.where(present, span, 0), stopped)
        status = first_failure(status, jnp.where(present, first_failure(failure, stopped), 0))
        present &= status == 0
        end = point + leg.shift
        patch = floor.at(end[:2])
        if time is None:
            status = first_failure(status, flag(present & absent, Status.PINCHED_OUT))
        else:
            patch = choose(ends, _level(patch), patch)
        below = choose(
            present, (end, leg.turned(slowness), patch, time_above - leg.time), above[:4]
        )
        this_leg = choose(present, (slowness, span, leg), (arriving, 0 * span, rock.no_leg()))
        contact = _contact(below[0], below[2])
        return (*below, ended | (present & ends), status), (contact, *this_leg, present)

    def idle(above: tuple, layer: tuple) -> tuple:
        """The outputs for a leg that only pads the batch. It has no length, and is not present."""
        empty = crossing(layer[0].prepare(layer[1]), layer[1]).no_leg()
        return _contact(above[0], above[2]), above[1], empty.time, empty, empty.status > 0

    surface, zero = legs.surface(0).at(xy), jnp.zeros(xy.shape[1])
    top, slowness = jnp.vstack([xy, surface.depth]), jnp.vstack([slope, zero])
    first = top, slowness, surface, zero, zero > 0, zero.astype(jnp.int32)
    layers = legs.media, mode, part(legs.surfaces, slice(1, None)), 1 + jnp.arange(len(mode))
    last, per_leg = scan_legs(leg_down, idle, first, layers, legs.used, upwards=False)
    ends, slowness, spans, crossed, present = per_leg
    contacts = joined([part(_contact(top, surface), None), ends])
    _, end_slowness, _, elapsed, _, status = last
    return DownwardRays(
        contacts, slope, slowness, spans, crossed, present, end_slowness, elapsed, status
    )


def _first_end(down: LegDown, duration: Scalar, is_last: Array) -> tuple[Array, Scalar, Array]:
    """Whether the (negative) ``duration`` passes before a leg reaches its floor, and the span and
    status of the leg up to whichever comes first.

    A leg that ``is_last``, or that fails to reach its floor, always ends by its duration. The two
    searches share a loop, so that only one is compiled.
    """
    down, duration = jax.lax.stop_gradient((down, duration))

    def attempt(count: Array, state: tuple) -> tuple:
        timed = state[0]
        span, time, status = down._replace(duration=jnp.where(timed, duration, jnp.nan)).searched()
        return timed | ((count == 0) & ((status != 0) | (time <= duration))), span, status

    return saved_for_reverse(
        fori_loop(2, attempt, (is_last, 0 * duration, 0 * is_last.astype(jnp.int32)))
    )


def _overshoot(span: Scalar, down: LegDown) -> Scalar:
    """How far a leg of this span runs past its end: in km under its floor, or else in s from its
    duration. The true span makes it zero.
    """
    rock, start, slowness, floor, duration = down
    leg = rock.leg(start, slowness, span, Accuracy.EXACT)
    end, late = start + leg.shift, leg.time - jnp.nan_to_num(duration)
    return jnp.where(jnp.isnan(duration), end[2] - floor.depth_at(end[:2]), late)


def _contact(point: Vector, patch: Patch) -> Contacts:
    return Contacts(point, patch.normal, patch.curvature)


def _level(like: Patch) -> Patch:
    """A horizontal plane at the depth of a patch."""
    up = jnp.zeros_like(like.normal).at[2].set(-1)
    return Patch(like.depth, up, up, None if like.curvature is None else 0 * like.curvature)


class RayEnd(NamedTuple):
    """Where a ray ends in its last leg, and its (upgoing) slowness there."""

    point: Array
    slowness: Array
    status: Array


def continue_down(legs: Legs, modes: Array, keys: Vector) -> RayEnd:
    """Follow rays down from the surface for a one-way time, and return their ends and slownesses.

    For zero-offset rays this is map migration: the end is the reflection point, and the slowness is
    normal to the reflector. The last leg's floor is never looked at. A ray whose time runs out
    above its last leg is `CROSSED_INTERFACES`.

    The ``keys`` (6, rays) are x and y (km), the time (s), its two slopes (s/km), and a flag. Where
    the flag is set, the last medium's x3 axis is turned along the slowness, as in a layer whose
    axis is normal to its bottom. The point is then on the reflector's plane.
    """
    x, y, time, p1, p2, along_axis = keys
    surface = legs.surface(0).at(jnp.stack([x, y]))

    def leg_down(above: tuple, layer: tuple) -> tuple:
        """Carry the rays across one layer; in the last, for the time that remains."""
        point, arriving, normal, remaining, status = above
        media, mode, floor, number = layer
        rock = crossing(media.prepare(mode), mode).reading(legs.controls)
        floor = floor.reading(legs.controls)
        last = number == legs.counts
        absent = floor.depth_at(point[:2]) < point[2] - slack()
        slowness, failure = rock.enter(point, arriving, normal, derivatives=True)
        down = LegDown(rock, point, slowness, floor, jnp.where(last, -remaining, jnp.nan))
        span, _, search_status = down.searched()
        _, leg = down.evaluated(span, search_status)
        shift, slowness, time, stopped = leg.shift, leg.turned(slowness), leg.time, leg.status
        axial = _along_axis(rock.media, mode, arriving, normal, remaining)
        shift, slowness, failure = choose(
            last & (along_axis > 0),
            axial,
            (shift, slowness, first_failure(failure, stopped)),
        )
        crossed = flag(jnp.where(last, remaining < 0, absent), Status.CROSSED_INTERFACES)
        skipped = (number > legs.counts) | (absent & ~last & legs.layered)
        status = first_failure(status, jnp.where(skipped, 0, first_failure(failure, crossed)))
        end = point + shift
        below = end, slowness, floor.at(end[:2]).unit_normal, remaining + time
        return (*choose(skipped | (status != 0), above[:4], below), status), None

    top, slowness = jnp.stack([x, y, surface.depth]), jnp.stack([p1, p2, 0 * p1])
    first = top, slowness, surface.unit_normal, time, jnp.zeros(time.shape, jnp.int32)
    numbers = 1 + jnp.arange(len(modes[0]))
    layers = legs.media, modes[0], part(legs.surfaces, slice(1, None)), numbers
    last, _ = scan_legs(leg_down, lambda *_: None, first, layers, legs.used, upwards=False)
    point, slowness, _, _, status = last
    return RayEnd(point, slowness, status)


def _along_axis(
    media: Media, mode: Array, slowness: Vector, normal: Vector, time: Scalar
) -> tuple[Vector, Vector, Array]:
    """The displacement (km) down a leg of this ``time``, its slowness and a status, in rock whose
    x3 axis is turned along the wave normal.

    The wave then has the axial velocity, so Snell's law is that of isotropic rock.

    ``slowness`` is that of the wave above the leg's roof, and ``normal`` the roof's unit normal.
    The status is `POST_CRITICAL` where no wave is transmitted.
    """
    x3 = jnp.zeros_like(normal).at[2].set(1)
    square = speed_along(media, mode, x3)[0] ** 2
    tangential = slowness - dot(slowness, normal)[None] * normal
    remainder = reciprocal(square) - dot(tangential, tangential)
    slowness = tangential + safe_sqrt(remainder)[None] * normal
    return -(time * square)[None] * slowness, slowness, flag(remainder <= 0, Status.POST_CRITICAL)
