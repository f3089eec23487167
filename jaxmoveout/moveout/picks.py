"""Zero-offset times, slopes and NMO ellipses of a model.

A pick is those three of one reflection at one CMP. A ray kernel traces a batch of rays, and keeps
them along the last axis. It takes each ray's legs, one for each layer crossed, and its wave modes.
"""

from typing import Literal, NamedTuple, overload

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.earth.checks import check_if_concrete
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.packing import Legs, model_origin, pack_model
from jaxmoveout.earth.routes import Events, Route, plan_route
from jaxmoveout.moveout.dix import from_point_source, through_planes
from jaxmoveout.moveout.warm_starts import Rays, earlier_rays, kept_rays
from jaxmoveout.numerics.arrays import AnyArray, ArrayLike, namespace
from jaxmoveout.numerics.batching import rays_first, rays_last
from jaxmoveout.numerics.compiling import host_or_traced
from jaxmoveout.numerics.status import Status, blank_failed, first_failure, flag
from jaxmoveout.numerics.tensors import Vector
from jaxmoveout.rays.batches import trace_rays
from jaxmoveout.rays.pinch_outs import through_edge
from jaxmoveout.rays.planes import normal_ray
from jaxmoveout.rays.ray import is_straight_through_planes
from jaxmoveout.rays.search import find
from jaxmoveout.rays.zero_offset import ZeroOffset

NO_VELOCITY = 1e6  # km/s: it stands for the NMO velocity where moveout is flat or reversed


class Picks(NamedTuple):
    """What `zero_offset` gives at CMPs of shape (...). Values are NaN where `status` is not OK.

    Attributes:
        tau0: The one-way zero-offset time (...), in s.
        p: Its gradient with respect to the CMP position (..., 2), in s/km.
        w: The NMO ellipse (..., 2, 2), in s²/km²: t² = t0² + x·w·x for the full offset vector x,
            with t0 = 2·tau0.
        path: Points of the ray from the surface down (..., legs + 1, 3), in km. A ray with fewer
            legs than the longest repeats its reflection point. If the model has a gradient, a
            field or a fold, each leg is cut in eight pieces, and
            `path[..., ::8, :]` lies on the interfaces.
        status: `Status` codes (...).
    """

    tau0: Array
    p: Array
    w: Array
    path: Array
    status: Array


@overload
def zero_offset(
    model: Model, x: ArrayLike, y: ArrayLike, reflector: Events, mode: Events = "P", *,
    start: Rays | None = None, return_rays: Literal[False] = False,
) -> Picks: ...  # fmt: skip
@overload
def zero_offset(
    model: Model, x: ArrayLike, y: ArrayLike, reflector: Events, mode: Events = "P", *,
    start: Rays | None = None, return_rays: Literal[True],
) -> tuple[Picks, Rays]: ...  # fmt: skip
def zero_offset(
    model: Model,
    x: ArrayLike,
    y: ArrayLike,
    reflector: Events,
    mode: Events = "P",
    *,
    start: Rays | None = None,
    return_rays: bool = False,
) -> Picks | tuple[Picks, Rays]:
    """Trace zero-offset rays from CMPs, and average NMO ellipses along them.

    One ray gives all that short-spread velocity analysis measures of an event: its time, its slope
    and its NMO ellipse W. For the offset vector (h1, h2), the two-way time near zero offset is

        t² = (2·τ0)² + w11·h1² + 2·w12·h1·h2 + w22·h2²

    W is exact for any anisotropy, dip and curvature (Grechka, Pech and Tsvankin, 2002, equations 15
    and 23 to 25). `x`, `y`, `reflector` and `mode` broadcast to a shape (...). The function works
    under `jit`, `vmap` and `grad`, but `reflector` and `mode` cannot be traced. For tables, use
    `predict`.

    Args:
        model: The model.
        x: The CMPs' x in survey coordinates, in km.
        y: Their y, in km.
        reflector: A layer's number, from 1, for its bottom; or a path's name.
        mode: The wave, the same down and up: `"P"`, `"S1"` or `"S2"`; through isotropic and TI rock
            also `"SV"` or `"SH"`.
        start: The `Rays` of an earlier call, to start from.
        return_rays: Whether to return the `Rays` too.

    Returns:
        The times, slopes, ellipses and paths, with a status that says why any are NaN.

    Examples:
        >>> model = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.0))])
        >>> float(jm.zero_offset(model, 0.0, 0.0, reflector=1).tau0)
        0.5
    """
    check_if_concrete(model)
    cmp, shape = rays_last([x, y], [reflector, mode])
    route = plan_route(model, reflector, [mode], shape)
    earlier = earlier_rays(start, route, shape, return_rays)
    return _zero_offset(model, route, cmp, earlier, shape, return_rays)


class NormalRays(NamedTuple):
    """Zero-offset rays with their picks, as in `Picks` but with the rays last. They are finite
    whatever their status.
    """

    tau0: AnyArray
    p: AnyArray
    w: AnyArray
    points: AnyArray  # on the interfaces (legs + 1, 3, rays), or `TracedRays.drawn`
    status: Array
    rays: AnyArray | None  # packed, if they were searched for


def trace_picks(legs: Legs, modes: Array, cmp: Vector, drawn: bool = False) -> NormalRays:
    """The ray kernel for picks: the zero-offset time, slope and NMO ellipse at CMPs (2, rays).

    If ``drawn``, it gives points along each leg, and not only those on the interfaces.
    """
    if is_straight_through_planes(legs.media, legs.surfaces):
        ray, slope, presence = normal_ray(legs, modes[0], cmp)
        w, status = through_planes(ray, legs.used)
        status = _unless_diffracted(status, presence)
        points = straight_legs(ray.points) if drawn else ray.points
        return NormalRays(ray.times.sum(0), slope, jnp.asarray(w), points, status, None)
    found = find(ZeroOffset(legs.prepared(modes[0]), modes[0], cmp))
    w, status = from_point_source(found)
    status = _unless_diffracted(status, found.presence)
    points = found.drawn() if drawn else found.ray.points
    return NormalRays(found.time, found.ray.slope, w, points, status, found.packed())


def _unless_diffracted(status: Array, presence: Array) -> Array:
    """The status, with `WEDGE_EDGE` for rays that pass through the edge of a pinch-out."""
    return first_failure(status, flag(through_edge(presence).any(0), Status.WEDGE_EDGE))


def heading(azimuth: AnyArray) -> Vector:
    """The horizontal unit vector (2, ...) along an azimuth in degrees."""
    return jnp.stack([jnp.cos(jnp.radians(azimuth)), jnp.sin(jnp.radians(azimuth))])


def as_velocity(squared_slowness: AnyArray) -> Array:
    """The velocity V (km/s) for a squared slowness 1/V².

    Reverse moveout gives `NO_VELOCITY`, which is finite so that a solver can back away.
    """
    return jnp.maximum(squared_slowness, NO_VELOCITY**-2) ** -0.5


def straight_legs(points: Array) -> Array:
    """The two ends (legs, 2, 3, rays) of each straight leg, from the points on the interfaces."""
    return jnp.stack([points[:-1], points[1:]], axis=1)


def survey_points(drawn: AnyArray, route: Route, model: Model) -> Array:
    """Each ray's path (points, 3, rays) from the top down, in survey coordinates.

    ``drawn`` (legs, pieces + 1, 3, rays) holds points along each leg, from the model's origin. Legs
    beyond those of the ``route`` are dropped, and a point that two legs share is given once.
    """
    xp = namespace(drawn, model)
    legs = len(route.medium)
    origin = model_origin(model)
    points = xp.concatenate([drawn[:legs, :-1].reshape(-1, *drawn.shape[2:]), drawn[legs - 1, -1:]])
    return points + xp.concatenate([origin, np.zeros((1, 1))])[None]


@host_or_traced("shape", "return_rays")
def _zero_offset(
    model: Model,
    route: Route,
    cmp: Vector,
    earlier: AnyArray | None,
    shape: tuple[int, ...],
    return_rays: bool,
) -> Picks | tuple[Picks, Rays]:
    """Trace the zero-offset rays from ``cmp`` (2, rays), and return `Picks` of a given ``shape``.

    Failed rays are NaN. The search starts from any ``earlier`` packed rays. With ``return_rays``,
    the `Rays` for a later search are returned too.
    """
    kernel = _drawn_with_rays if return_rays else _drawn
    found = trace_rays(kernel, pack_model(model), route, cmp - model_origin(model), earlier=earlier)
    values = *found[:3], survey_points(found.points, route, model)
    picks = Picks._make([*(blank_failed(value, found.status) for value in values), found.status])
    if not return_rays:
        return rays_first(picks, shape)
    rays = earlier if found.rays is None else found.rays
    assert rays is not None
    return rays_first(picks, shape), kept_rays(rays, route, shape)


def _drawn(legs: Legs, modes: Array, cmp: Vector) -> NormalRays:
    """The ray kernel for picks with their paths."""
    return _drawn_with_rays(legs, modes, cmp)._replace(rays=None)


def _drawn_with_rays(legs: Legs, modes: Array, cmp: Vector) -> NormalRays:
    """The ray kernel for picks with their paths, and with the packed rays for a warm start."""
    return trace_picks(legs, modes, cmp, drawn=True)
