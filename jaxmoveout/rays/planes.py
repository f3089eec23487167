"""Straight rays through planes, where directions follow from Snell's law before any position.

A leg is the part of a ray within one layer, from its floor up to its roof. It is present unless its
layer has pinched out there. Arrays have the rays last. A status is zero where the ray exists.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.surfaces import Planes
from jaxmoveout.media.christoffel import PlaneWave, complete_refraction, no_wave, refract
from jaxmoveout.numerics.implicit import Push, with_tangent
from jaxmoveout.numerics.loops import scan_legs, while_loop
from jaxmoveout.numerics.pytree import choose, part
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Vector, dot
from jaxmoveout.rays.pinch_outs import (
    MOST_CHANGES,
    presence_of,
    revised_presence,
    thicknesses,
    visible,
)
from jaxmoveout.rays.ray import crossed_legs, optional_legs, slack
from jaxmoveout.rays.straight import time_to_surface

_ROOFS, _FLOORS = slice(-1), slice(1, None)


class Directions(NamedTuple):
    """Each leg's upgoing wave, and the slowness in the last leg that was entered."""

    waves: PlaneWave
    last: Vector
    status: Array


class PlaneRay(NamedTuple):
    """Straight upgoing rays through planes. Legs and interfaces count from the top along the first
    axis.
    """

    points: Array  # (legs + 1, 3, rays)
    times: Array  # (legs, rays)
    waves: PlaneWave
    planes: Planes
    status: Array


def normal_ray(legs: Legs, mode: Array, cmp: Vector) -> tuple[PlaneRay, Vector, Array]:
    """The zero-offset ray from each ``cmp`` (2, rays), the slope (s/km) of its one-way time along
    the surface, and the presence of each leg, which is 0 where its layer has pinched out.

    A search finds which layers the ray crosses. The ray and the slope carry derivatives.
    """
    legs = legs.prepared(mode) if legs.used is None else legs
    presence, found = _search(*jax.lax.stop_gradient((legs, mode, cmp)))
    legs, present = _without_absent(legs, presence), presence > 0

    def tangent(known: tuple, given: tuple, push: Push) -> tuple:
        """The search has given the waves, so they are evaluated only for their derivatives."""
        (slowness, _, _), _ = known

        def evaluated(given: tuple) -> tuple[tuple, None]:
            legs, mode, present = given
            upgoing = _from_reflector(legs, mode, present, slowness)
            return (upgoing.waves[:3], upgoing.last), None

        return push(evaluated)[0]

    waves, top = with_tangent(tangent, (found.waves[:3], found.last), (legs, mode, present))
    upgoing = found._replace(waves=PlaneWave(*waves, found.waves.status))
    ray = walk(legs, upgoing, cmp, upwards=False, present=present)
    return ray._replace(status=found.status), slope_along(part(ray.planes, 0), top), presence


def slope_along(plane: Planes, slowness: Vector) -> Vector:
    """The slope (2, rays) of the time along a plane, in s/km: ∂t/∂x_i = p_i + p_3·∂z/∂x_i."""
    horizontal, vertical = jnp.split(slowness, [2])
    return horizontal + vertical * plane.normal[:2]


def directions(
    legs: Legs,
    mode: Array,
    slowness: Vector,
    upwards: bool,
    present: Array | None = None,
    found: Array | None = None,
) -> Directions:
    """The upgoing plane wave in each leg, by Snell's law from interface to interface.

    The ``slowness`` is given along the reflector if going ``upwards``, and else along the surface.

    Only the legs that are ``present`` refract. Any slownesses that were ``found`` save a search.
    """

    def enter(before: tuple, layer: tuple) -> tuple[tuple, PlaneWave]:
        """Refract the wave into one layer. An absent layer passes the slowness on unchanged."""
        slowness, status = before
        media, mode, normal, present, found = layer
        incidence = media.prepare(mode), mode, slowness, normal
        if found is not None:
            wave = complete_refraction(*incidence, found, status)
            return (choose(present, wave.slowness, slowness), status), wave
        wave = refract(*incidence)
        status = first_failure(status, jnp.where(present, wave.status, 0))
        return (choose(present & (status == 0), wave.slowness, slowness), status), wave

    assert isinstance(legs.surfaces, Planes)
    first = slowness, jnp.zeros(slowness.shape[1], jnp.int32)
    normals = legs.surfaces.unit_normal[_FLOORS if upwards else _ROOFS]
    layers = legs.media, mode, normals, _present_or_all(present, legs, mode), found
    last, waves = scan_legs(
        enter, lambda before, _: no_wave(before[0]), first, layers, legs.used, upwards
    )
    return Directions(waves, *last)


def walk(
    legs: Legs, directions: Directions, xy: Vector, upwards: bool, present: Array | None = None
) -> PlaneRay:
    """The ray with these directions, followed ``upwards`` from the reflector at ``xy``, or else
    down from the surface there. Legs that are not ``present`` have no length, and a leg may come
    out with a negative time. A ray that does not cross both planes of a leg upwards is in `SHADOW`.
    """
    assert isinstance(legs.surfaces, Planes)
    waves, status = directions.waves, directions.status
    start = jnp.concatenate([xy, legs.surface(-1 if upwards else 0).depth_at(xy)[None]])

    def cross(before: tuple, layer: tuple) -> tuple:
        """Carry the rays across one layer, and note those that do not cross its planes upwards."""
        point, lost = before
        behind, ahead, group, present = layer
        time, missed = time_to_surface(point, group, ahead)
        time = jnp.where(present & (status == 0), time, 0)
        lost |= present & ((missed != 0) | ~(dot(group, behind.normal) > 0))
        end = point + time[None] * group
        return (end, lost), (end, time if upwards else -time)

    def idle(before: tuple, _: tuple) -> tuple:
        return before[0], jnp.zeros(xy.shape[1])

    roofs, floors = part(legs.surfaces, _ROOFS), part(legs.surfaces, _FLOORS)
    behind, ahead = (floors, roofs) if upwards else (roofs, floors)
    layers = behind, ahead, waves.group, _present_or_all(present, legs, waves.status)
    first = start, jnp.zeros(xy.shape[1], bool)
    (_, lost), (points, times) = scan_legs(cross, idle, first, layers, legs.used, upwards)
    points = jnp.concatenate([points, start[None]] if upwards else [start[None], points])
    status = first_failure(status, flag(lost, Status.SHADOW))
    return PlaneRay(points, times, waves, legs.surfaces, status)


def out_of_order(legs: Legs, ray: PlaneRay, thickness: Array, present: Array) -> Array:
    """`CROSSED_INTERFACES` for rays that have a leg of negative time, or a ``present`` leg in a
    layer whose ``thickness`` (legs, rays) on the ray is negative. It is zero for the others.
    """
    wrong = (present & legs.layered[None] & (thickness < -slack())) | (ray.times < -slack())
    return flag(wrong.any(0), Status.CROSSED_INTERFACES)


def _present_or_all(present: Array | None, legs: Legs, like: Array) -> Array:
    """The mask ``present``, or if that is None, one of all the legs that are not padding."""
    return crossed_legs(legs, len(like)) if present is None else present


def _without_absent(legs: Legs, presence: Array) -> Legs:
    """The legs, with the floor of each absent layer moved to the interface above it."""
    return legs._replace(surfaces=visible(legs.surfaces, presence))


def _from_reflector(
    legs: Legs, mode: Array, present: Array, found: Array | None = None
) -> Directions:
    """The directions of the zero-offset ray, whose slowness has no part along the reflector.

    Any slownesses that were ``found`` before save solving Snell's law again.
    """
    return directions(
        legs, mode, jnp.zeros((3, mode.shape[1])), upwards=True, present=present, found=found
    )


def _search(legs: Legs, mode: Array, cmp: Vector) -> tuple[Array, Directions]:
    """Each leg's presence on the zero-offset ray from a CMP, and that ray's directions.

    The ray is traced again until it crosses just the layers that are present along it.
    """
    crossed = crossed_legs(legs, len(mode))

    def improve(state: tuple) -> tuple:
        """Trace the ray through the layers taken to be present, and revise which those are."""
        presence, present = state[0], state[0].value > 0
        visible_legs = _without_absent(legs, presence.value)
        upgoing = _from_reflector(visible_legs, mode, present)
        ray = walk(visible_legs, upgoing, cmp, upwards=False, present=present)
        thickness = thicknesses(legs, ray.points[1:, :2])
        new, agrees = revised_presence(presence, thickness, optional_legs(legs, crossed), 1)
        hidden = out_of_order(legs, ray, thickness, present)
        status = first_failure(ray.status, flag(~agrees, Status.SHADOW), hidden)
        return new, upgoing._replace(status=status), agrees, state[-1] + 1

    empty = no_wave(jnp.zeros((3, cmp.shape[1])))
    waves = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(mode), *leaf.shape)), empty)
    first = (
        presence_of(crossed),
        Directions(waves, empty.slowness, empty.status),
        empty.status > 0,
        0,
    )
    presence, upgoing, _, _ = while_loop(
        lambda state: ~state[2].all() & (state[3] <= MOST_CHANGES), improve, first
    )
    return jnp.where(upgoing.status[None] == 0, presence.value, 0), upgoing
