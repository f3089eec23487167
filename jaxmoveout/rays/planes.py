"""Rays through plane interfaces, where directions follow from Snell's law before any position."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.surfaces import Planes
from jaxmoveout.media.christoffel import Wave, no_wave, refract
from jaxmoveout.numerics.batching import scan_legs
from jaxmoveout.numerics.pytree import choose, part
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Vector, dot
from jaxmoveout.rays.leg import DOWN, UP, cross_layer
from jaxmoveout.rays.shooting import Ray, surface_slope

_ROOFS, _FLOORS = slice(-1), slice(1, None)


class Directions(NamedTuple):
    """Each leg's upgoing wave, and the slowness in the top and the bottom leg."""

    waves: Wave
    top: Vector
    bottom: Vector
    status: Array


def directions_up(legs: Legs, mode: Array, slowness: Vector) -> Directions:
    """Given the slowness along the reflector."""
    (top, status), waves = _refracted(legs, mode, slowness, upwards=True)
    return Directions(waves, top, waves.slowness[-1], status)


def directions_down(legs: Legs, mode: Array, slope: Vector) -> Directions:
    """Given the gradient of time along the surface."""
    slowness = jnp.concatenate([slope, jnp.zeros_like(slope[:1])])
    (bottom, status), waves = _refracted(legs, mode, slowness, upwards=False)
    return Directions(waves, waves.slowness[0], bottom, status)


def walk_down(legs: Legs, directions: Directions, xy: Vector) -> Ray:
    """The ray with these directions that reaches the surface at ``xy``."""
    return _walk(legs, directions, xy, upwards=False)


def walk_up(legs: Legs, directions: Directions, xy: Vector) -> Ray:
    """The ray with these directions that leaves the reflector at ``xy``."""
    return _walk(legs, directions, xy, upwards=True)


def _refracted(legs: Legs, mode: Array, slowness: Vector, upwards: bool) -> tuple[tuple, Wave]:
    def enter(before: tuple, layer: tuple) -> tuple[tuple, Wave]:
        (slowness, status), (media, mode, normal) = before, layer
        wave = refract(media.prepare(), mode, slowness, normal)
        status = first_failure(status, wave.status)
        return (choose(status == 0, wave.slowness, slowness), status), wave

    assert isinstance(legs.surfaces, Planes)
    first = slowness, jnp.zeros(slowness.shape[1], jnp.int32)
    layers = legs.media, mode, legs.surfaces.unit_normal[_FLOORS if upwards else _ROOFS]
    return scan_legs(enter, lambda before, _: no_wave(before[0]), first, layers, legs.used, upwards)


def _walk(legs: Legs, directions: Directions, xy: Vector, upwards: bool) -> Ray:
    waves, status = directions.waves, directions.status
    roofs = jax.vmap(lambda plane: plane.at(xy))(part(legs.surfaces, _ROOFS))
    start = jnp.concatenate([xy, part(legs.surfaces, -1 if upwards else 0).at(xy).depth[None]])

    def cross(before: tuple, layer: tuple) -> tuple:
        (point, crossed), (behind, ahead, wave) = before, layer
        leg = cross_layer(point, wave, ahead, UP if upwards else DOWN)
        crossed |= (leg.status != 0) | ~(dot(wave.group, behind.normal) > 0)
        return (choose(status == 0, leg.end, point), crossed), (leg.end, leg.time)

    def idle(before: tuple, _: tuple) -> tuple:
        return before[0], jnp.zeros(xy.shape[1])

    behind, ahead = (_FLOORS, _ROOFS) if upwards else (_ROOFS, _FLOORS)
    layers = part(legs.surfaces, behind), part(legs.surfaces, ahead), waves
    first = start, jnp.zeros(xy.shape[1], bool)
    (_, crossed), (points, times) = scan_legs(cross, idle, first, layers, legs.used, upwards)
    points = jnp.concatenate([points, start[None]] if upwards else [start[None], points])
    slope = surface_slope(directions.top, part(legs.surfaces, 0).at(xy))
    status = first_failure(status, flag(crossed, Status.CROSSED_INTERFACES))
    return Ray(points, roofs, waves, times, slope, status)
