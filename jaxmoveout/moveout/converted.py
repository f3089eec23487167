"""Converted-wave gathers: parametric moveout and CCP bins (Tsvankin and Grechka).

The traces of a CCP gather share a conversion point. A slope is the gradient of the time with
respect to a position on the surface. A leg is the part of a ray within one layer, and ``keys`` are
the numbers that set each ray, with the rays last.
"""

from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.checks import check_if_concrete
from jaxmoveout.earth.model import Model, require_homogeneous
from jaxmoveout.earth.packing import Legs, model_origin, pack_model
from jaxmoveout.earth.routes import Events, Route, plan_route
from jaxmoveout.moveout.picks import straight_legs
from jaxmoveout.moveout.times import Times, TwoPointRays, components, two_point
from jaxmoveout.numerics.arrays import ArrayLike, namespace
from jaxmoveout.numerics.batching import rays_last
from jaxmoveout.numerics.compiling import host_or_traced
from jaxmoveout.numerics.implicit import value_and_jacobian
from jaxmoveout.numerics.pytree import part
from jaxmoveout.numerics.status import first_failure
from jaxmoveout.numerics.tensors import Vector, inverse2, matvec
from jaxmoveout.rays.batches import trace_rays
from jaxmoveout.rays.pinch_outs import thicknesses
from jaxmoveout.rays.planes import Directions, directions, out_of_order, slope_along, walk
from jaxmoveout.rays.ray import crossed_legs


def parametric_moveout(
    model: Model,
    centre: ArrayLike,
    source_slope: ArrayLike,
    reflector: Events,
    down: Events = "P",
    up: Events = "SV",
    gather: Literal["cmp", "ccp"] = "cmp",
) -> Times:
    """Model a CMP or CCP gather through plane layers, with no two-point search.

    Each slope at the source gives one trace, whose offset and time both follow from it. In one
    layer, with both legs taken as upgoing and the conversion point at depth z, they are

        t = z·(qP − pP·∇qP + qS − pS·∇qS),    offset = z·(∇qP − ∇qS)

    where q(p) is a leg's vertical slowness (Tsvankin and Grechka, converted waves, equations 1–3).

    Args:
        model: Homogeneous layers between planes.
        centre: The midpoint, or the conversion point's horizontal position, (2,) or (..., 2), km.
        source_slope: The gradient of time with respect to the source's position (..., 2), s/km.
        reflector: The number or name of the interface; it broadcasts with the slopes.
        down: The mode on the way down.
        up: The mode on the way up.
        gather: Whether `centre` is the common midpoint (`cmp`) or conversion point (`ccp`).

    Returns:
        `Times` of shape (...), whose `source` and `receiver` are the traces' positions. A ray that
            passes where a layer has pinched out is `CROSSED_INTERFACES`; `two_point` traces it.

    Raises:
        InputError: If the model has a gradient or a curved interface; `two_point` takes those.
    """
    if gather not in ("cmp", "ccp"):
        raise InputError(f"gather must be 'cmp' or 'ccp', not {gather!r}")
    check_if_concrete(model)
    require_homogeneous(model, "parametric_moveout", "use two_point")
    keys, shape = rays_last(components(centre, source_slope), [reflector, down, up])
    return _parametric(model, plan_route(model, reflector, [down, up], shape), keys, gather, shape)


def ccp_bins(
    model: Model,
    source: ArrayLike,
    receiver: ArrayLike,
    reflector: Events,
    size: float,
    down: Events = "P",
    up: Events = "SV",
) -> Array:
    """Find the square bin in which each trace's ray converts.

    `resort_ccp` sorts recorded traces by these bins.

    Args:
        model: The model in which the rays are traced.
        source: Positions on the surface (..., 2), km.
        receiver: Positions on the surface (..., 2), km.
        reflector: The number or name of the interface; it broadcasts with the pairs.
        size: The bins' width, km. They are centred on its multiples.
        down: The mode on the way down.
        up: The mode on the way up.

    Returns:
        The centre (..., 2) of each trace's bin, km. It is NaN where there is no ray.
    """
    point = two_point(model, source, receiver, reflector, down, up).point
    return jnp.round(point[..., :2] / size) * size


@host_or_traced("gather", "shape")
def _parametric(
    model: Model, route: Route, keys: Vector, gather: str, shape: tuple[int, ...]
) -> Times:
    """The `Times` of `parametric_moveout`, in a given ``shape``. A curved interface is an error.

    The ``keys`` (4, rays) are the gather's centre (km) and the source's slope (s/km). ``gather``
    says whether that centre is the midpoint (cmp) or the conversion point (ccp).
    """
    packed = pack_model(model)
    origin = model_origin(model)
    if packed.interfaces.curved:
        raise InputError("parametric moveout needs plane interfaces; use two_point")
    centre, source_slope = keys[:2] - origin, keys[2:]
    keys = namespace(centre).concatenate([centre, source_slope])
    found = trace_rays(_cmp_kernel if gather == "cmp" else _ccp_kernel, packed, route, keys)
    return found.as_times(route, model, shape)


def _ccp_kernel(legs: Legs, modes: Array, keys: Vector) -> TwoPointRays:
    """The rays of a CCP gather, for keys (4, rays) of the conversion point's x and y (km) and the
    source's slope (s/km).
    """
    point, source_slope = jnp.split(keys, 2)
    return _converting_at(legs, *_both_ways(legs, modes, source_slope), source_slope, point)


def _cmp_kernel(legs: Legs, modes: Array, keys: Vector) -> TwoPointRays:
    """The rays of a CMP gather, for keys of the midpoint (km) and the source's slope (s/km).

    The midpoint is a linear function of the conversion point (Tsvankin and Grechka, converted
    waves, equation 3), so one Newton step finds that point.
    """
    centre, source_slope = jnp.split(keys, 2)
    both = _both_ways(legs, modes, source_slope)

    def midpoint(point: Vector) -> Vector:
        down, up = (walk(legs, branch, point, upwards=True).points[0, :2] for branch in both)
        return (down + up) / 2

    reached, jacobian = value_and_jacobian(midpoint, centre)
    point = centre - matvec(inverse2(jacobian), reached - centre)
    return _converting_at(legs, *both, source_slope, point)


def _both_ways(legs: Legs, modes: Array, source_slope: Vector) -> tuple[Directions, Directions]:
    """The directions of the incident and the reflected branch in every leg, both taken as upgoing.

    They follow by Snell's law from the slope of the time at the source.
    """
    slowness = jnp.concatenate([source_slope, jnp.zeros_like(source_slope[:1])])
    incident = directions(legs, modes[0], slowness, upwards=False)
    return incident, directions(legs, modes[1], -incident.last, upwards=True)


def _converting_at(
    legs: Legs, incident: Directions, reflected: Directions, source_slope: Vector, point: Vector
) -> TwoPointRays:
    """The rays with these directions that convert on the reflector under ``point`` (2, rays).

    It gives their time, their slopes at both ends and their points. A ray fails if it crosses a
    layer where that has pinched out.
    """
    rays = [walk(legs, branch, point, upwards=True) for branch in (incident, reflected)]
    down, up = rays
    present = crossed_legs(legs, len(down.times))
    statuses = [down.status, up.status]
    for ray in rays:
        thickness = thicknesses(*jax.lax.stop_gradient((legs, ray.points[1:, :2])))
        statuses.append(out_of_order(legs, ray, thickness, present))
    slopes = source_slope, slope_along(part(down.planes, 0), reflected.last)
    time = (down.times + up.times).sum(0)
    paths = [straight_legs(ray.points) for ray in rays]
    return TwoPointRays(time, *slopes, *paths, first_failure(*statuses))  # type: ignore
