"""Layers that pinch out: which of them a ray crosses.

A point belongs to the first layer whose bottom is under it. So a layer is present where its bottom
lies under all the interfaces above it, and is absent elsewhere. Each leg of a ray has a presence,
which is 1 or 0. The ray is traced for its presences, with legs of negative length if need be. They
are then compared with the layers' thicknesses on that ray, and changed until the two agree.

The edge of a wedge refracts like that of a prism, and may leave a narrow shadow, in which neither
presence agrees. The path of least time there runs through the edge itself. A presence λ between 0
and 1 gives that path: it takes the layer's bottom to be

    z = λ·z_bottom + (1 − λ)·z_top

and is sought so that the thickness on the ray is zero.

A leg is the part of a ray within one layer, and its floor is that layer's bottom. A contact is an
interface's point, normal and curvature where a ray meets it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.surfaces import Planes, Surfaces
from jaxmoveout.numerics.implicit import newton_tolerance
from jaxmoveout.numerics.loops import fori_loop, scan
from jaxmoveout.numerics.pytree import choose, joined, part
from jaxmoveout.numerics.tensors import Vector, dot, matvec, outer, unit
from jaxmoveout.rays.ray import Contacts

T = TypeVar("T")
FEW_LEGS = 4  # a loop over so few costs more to compile and to run than their own code does
MOST_CHANGES = 20  # how often a ray's presences may be revised


class Presence(NamedTuple):
    """Each leg's presence (legs, rays), from 0 for an absent layer to 1.

    The presence and the thickness (km) before the latest change are kept for secant steps.
    """

    value: Array
    earlier_value: Array
    earlier_thickness: Array


def presence_of(value: Array) -> Presence:
    """A `Presence` with these values, and no earlier change."""
    value = value.astype(float)
    return Presence(value, value, jnp.zeros_like(value))


def thicknesses(legs: Legs, xy: Array) -> Array:
    """How far (km) each leg's floor lies under all the interfaces above it, at the point
    (legs, 2, rays) where the ray meets that floor. It is negative where the layer is absent.
    """
    floor = 1 + jnp.arange(len(xy))[:, None]

    def compare(index: Array, depths: tuple[Array, Array]) -> tuple[Array, Array]:
        surface = part(legs.surfaces, index).reading(legs.controls)  # type: ignore[arg-type]
        depth = jax.vmap(surface.depth_at)(xy)
        floor_depth = jnp.where(index == floor, depth, depths[0])
        return floor_depth, jnp.where(
            (index < floor) & ((index == 0) | (depth > depths[1])), depth, depths[1]
        )

    count = 1 + (len(xy) if legs.used is None else legs.used)
    floor_depth, deepest_above = fori_loop(count, compare, (0 * xy[:, 0], 0 * xy[:, 0]))
    return floor_depth - deepest_above


def present_under(legs: Legs, xy: Vector) -> Array:
    """Which layers (legs, rays) are present vertically under some points."""
    depths = jax.lax.cummax(jnp.asarray(legs.depths_at(xy)))
    return jnp.diff(depths, axis=0) > newton_tolerance()


def revised_presence(
    old: Presence, thickness: Array, optional: Array, branches: int
) -> tuple[Presence, Array]:
    """The presences to try next, and whether each ray's agree with the thicknesses already.

    Only ``optional`` legs change. A presence rises where the layer has a thickness on the ray, and
    falls where it has none. The first change is all the way to 1 or 0. Later ones are secant steps
    towards a thickness of zero (Barzilai and Borwein, 1988).

    ``thickness`` (legs, rays) is each layer's on the ray, in km. A ray's ``branches``, one or two,
    lie end to end along the last axis, and must all agree.
    """

    def total(values: Array) -> Array:
        """The sum over each ray's legs and branches."""
        return values.reshape(-1, values.shape[-1] // branches).sum(0)

    tolerance, value = newton_tolerance(), old.value
    # Where a layer's bottom coincides with its top, no point belongs to it.
    empty = (jnp.abs(thickness) <= tolerance) & (value == 1)
    wrong = ((thickness < -tolerance) & (value > 0)) | ((thickness > tolerance) & (value < 1))
    wrong = (wrong | empty) & optional
    moved = value - old.earlier_value
    secant_slope = total(moved * (old.earlier_thickness - thickness)) / (total(moved**2) + 1e-30)
    step = thickness / jnp.tile(jnp.maximum(secant_slope, tolerance), branches)[None]
    new = jnp.where(wrong, jnp.clip(value + step, 0, 1) * ~empty, value)
    return Presence(new, value, thickness), total(wrong) == 0


def through_edge(presence: Array) -> Array:
    """Which legs cross their layer at its very edge."""
    return (presence > 0) & (presence < 1)


def without_absent(contacts: Contacts, presence: Array, with_edges: bool) -> Contacts:
    """The contacts, with each floor blended into the interface above it by its leg's presence λ.

    If ``with_edges``, the neighbours of a ray through an edge keep to that edge too, as derivatives
    need. The edge is rounded for that: λ changes by δh/w with the thickness h, for a tiny w.
    """
    rounding = newton_tolerance() ** 0.75  # km
    if with_edges and contacts.curvature is None:
        contacts = contacts._replace(
            curvature=contacts.normal[:, None, :2] * jnp.zeros((1, 2, 1, 1))
        )

    def blend(above: Contacts, floor: Contacts, weight: Array) -> Contacts:
        """A layer's floor where its presence ``weight`` is 1, and the interface above at 0."""
        # A ray through an edge meets both interfaces at nearly one point, so a Taylor series
        # carries the upper one there.
        away = (floor.points[:2] - above.points[:2]) * (weight > 0)[None]
        normal = above.normal
        points = above.points + jnp.concatenate([away, dot(normal[:2], away)[None]])
        if above.curvature is not None:
            normal += jnp.concatenate([matvec(above.curvature, away), 0 * away[:1]])
        above = Contacts(points, normal, above.curvature)
        blended = _between(above, floor, weight)
        if not with_edges:
            return blended
        assert blended.curvature is not None
        thickness, opening = floor.points[2] - points[2], floor.normal - normal
        change = thickness - jax.lax.stop_gradient(thickness)
        sharpness = through_edge(weight) / rounding
        return Contacts(
            blended.points + np.eye(3)[:, 2:] * (sharpness * change**2 / 2)[None],
            blended.normal + opening * (sharpness * change)[None],
            blended.curvature + outer(opening[:2], opening[:2] * sharpness[None]),
        )

    return _from_the_top(blend, contacts, presence)


def visible(surfaces: Surfaces, presence: Array) -> Surfaces:
    """The surfaces that rays meet, once each absent layer's floor is moved to the interface above.

    Only planes can be blended by a presence, so a curved floor is either kept or replaced.
    """
    if not isinstance(surfaces, Planes):
        return _from_the_top(
            lambda above, floor, weight: choose(weight > 0, floor, above), surfaces, presence
        )
    depth, normal = _from_the_top(_between, (surfaces.depth, surfaces.normal), presence)
    return Planes(depth, normal, jax.vmap(unit)(normal))


def _from_the_top(blend: Callable[[T, T, Array], T], interfaces: T, presence: Array) -> T:
    """The interfaces after each floor in turn, from the top down, is blended with what has become
    of the interface above it.
    """
    per_leg = part(interfaces, slice(1, None)), presence
    floors = scan(
        lambda above, leg: (blend(above, *leg),) * 2,
        part(interfaces, 0),
        per_leg,
        unroll=len(presence) <= FEW_LEGS,
    )[1]
    return joined([part(interfaces, slice(1)), floors])


def _between(absent: T, present: T, weight: Array) -> T:
    """The blend weight·present + (1 − weight)·absent, of each array in two pytrees."""

    def blend(absent: Array, present: Array) -> Array:
        share = jnp.broadcast_to(weight, present.shape)
        return share * present + (1 - share) * absent

    return jax.tree.map(blend, absent, present)
