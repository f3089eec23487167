"""Interfaces rebuilt from zero-offset times and slopes, for trial media.

A pick is a reflection's one-way zero-offset time tau0 and its slopes p1 and p2 at a CMP. Its ray is
followed down for that time, and ends on the reflector with a slowness that is normal to it. An
aligned layer is one whose x3 axis stays normal to its bottom.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.checks import check_if_concrete
from jaxmoveout.earth.interfaces import Interface, Plane, Spline, to_polar
from jaxmoveout.earth.model import Model, variation, written_bottom
from jaxmoveout.earth.packing import model_origin, pack_model
from jaxmoveout.earth.routes import Events, Route, plan_route
from jaxmoveout.earth.surfaces import broadcast_interface
from jaxmoveout.earth.unbuilt import spaced_bottoms, with_all_bottoms, with_closed_bottom
from jaxmoveout.moveout.times import components
from jaxmoveout.numerics.arrays import AnyArray, ArrayLike, namespace
from jaxmoveout.numerics.batching import rays_last
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.devices import LONG_JOB
from jaxmoveout.numerics.pytree import choose
from jaxmoveout.numerics.tensors import Scalar, Vector, floats, reciprocal, solve_positive
from jaxmoveout.rays.batches import trace_rays
from jaxmoveout.rays.descent import RayEnd, continue_down


def rebuild_interfaces(
    model: Model,
    x: ArrayLike,
    y: ArrayLike,
    reflector: Events,
    tau0: ArrayLike,
    p: ArrayLike,
    mode: Events = "P",
) -> Model:
    """Move each picked layer's bottom to where the model's media put the picks.

    This is a map migration, and the first half of each step in the tomography of Grechka, Pech and
    Tsvankin (2002). From the top down, each ray is followed to its reflection point. A bottom of
    the same kind and size as before, or a plane if there was none, is fitted to those points and
    their normals by least squares. The picks' arguments broadcast to a shape (...).

    Args:
        model: A model with the trial media.
        x: The CMPs' x in survey coordinates (...), in km.
        y: Their y (...), in km.
        reflector: The number of the layer, from 1, whose bottom each pick belongs to.
        tau0: The one-way zero-offset times (...), in s.
        p: Their slopes (..., 2), in s/km.
        mode: Each pick's wave, as for `zero_offset`.

    Returns:
        The model with its new bottoms. A bottom that no ray reaches is NaN.

    Raises:
        InputError: If a bottom is a `SplineSpacing`, or an aligned layer is not homogeneous.
    """
    check_if_concrete(model)
    picks, shape = rays_last([x, y, tau0, *components(p)], [reflector, mode])
    if spaced_bottoms(model):
        raise InputError("rebuild_interfaces needs a Spline with its nodes, not their spacing")
    require_fixed_axes(model)
    model = with_all_bottoms(
        with_closed_bottom(model)
        if str(len(model.layers)) in np.asarray(reflector).astype(str)
        else model
    )
    route = plan_route(model, reflector, [mode], shape)
    count = picks.shape[1]
    rebuild = rebuild_layers.for_job(long=count > LONG_JOB / 10)
    return rebuild(model, route, picks, np.ones(count), picked_layers(model, route))[0]


def require_fixed_axes(model: Model) -> None:
    """Raise `InputError` for an aligned layer that is not homogeneous."""
    for n, layer in enumerate(model.layers, 1):
        if layer.aligned and (cause := variation(model, layer)):
            raise InputError(
                f"layer{n} has {cause}, but an aligned layer's bottom can be rebuilt only in "
                "homogeneous rock; give its tilt, or use the joint objective"
            )


def picked_layers(model: Model, route: Route) -> tuple[int, ...]:
    """Indices of the layers whose bottoms reflect the rays."""
    bottoms = np.unique(np.asarray(route.reflector))
    return tuple(int(bottom) - 1 for bottom in bottoms if bottom <= len(model.layers))


@compiled("layers")
def rebuild_layers(
    model: Model, route: Route, picks: Vector, weight: Scalar, layers: tuple[int, ...]
) -> tuple[Model, RayEnd | None]:
    """The model with the bottoms of some ``layers`` rebuilt from the top down, and each ray's
    reflection point.

    The ``picks`` (5, rays) are x, y, tau0, p1 and p2, and each has a ``weight`` in the fit of its
    bottom. ``layers`` holds indices from 0. If it is empty, the second result is None.
    """
    ray_ends = None
    for index in layers:
        keys = continuation_keys(model, route, picks)
        ray_end = trace_rays(continue_down, pack_model(model), route, keys)
        reflects = route.reflector == index + 1
        bottom = fit_interface(written_bottom(model.layers[index]), ray_end, weight * reflects)
        model = model.with_layer(index, bottom=bottom)
        ray_ends = ray_end if ray_ends is None else choose(reflects, ray_end, ray_ends)
    return model, ray_ends


def continuation_keys(model: Model, route: Route, picks: Vector) -> Vector:
    """The keys (6, rays) that `continue_down` takes, for ``picks`` = (x, y, tau0, p1, p2).

    They are the picks with x and y from the model's origin, and a flag. It is set where the ray
    reflects from the bottom of a homogeneous aligned layer, whose x3 axis then lies along the ray's
    slowness.
    """
    xp = namespace(model, route, picks)
    medium = route.medium[-1]
    turning = [layer.aligned and not variation(model, layer) for layer in model.layers]
    aligned = xp.array(turning + [False] * len(model.blocks))
    along_axis = aligned[medium] & (medium + 1 == route.reflector)
    xy, time_and_slopes = picks[:2] - model_origin(model), picks[2:]
    return xp.concatenate([xy, time_and_slopes, along_axis[None]])


def fit_interface(kind: Interface | None, ray_ends: RayEnd, weight: Scalar) -> Interface:
    """The interface of the type and size of ``kind`` that fits the rays' ends and their normals.

    Each ray has a ``weight``, and failed rays have none. The slope at an end is −(p1, p2)/p3, from
    its slowness. A plane, which is also the result if ``kind`` is None, has the mean slope and
    passes through the mean point. A curved interface is fitted by least squares.
    """
    xp = namespace(ray_ends, weight)
    weight = xp.where(ray_ends.status == 0, weight, 0)
    weight = weight / weight.sum()
    xy, depth = ray_ends.point[:2], ray_ends.point[2]
    slope = -ray_ends.slowness[:2] * reciprocal(ray_ends.slowness[2])[None]
    if kind is not None and not isinstance(kind, Plane):
        return _fit_curve.for_job(long=len(depth) > LONG_JOB)(kind, xy, depth, slope, weight)
    gradient = slope @ weight
    steepness, azimuth = to_polar(*gradient)
    return Plane((depth - gradient @ xy) @ weight, xp.degrees(xp.arctan(steepness)), azimuth)


@compiled()
def _fit_curve(
    kind: Interface, xy: Vector, depth: Scalar, slope: Vector, weight: AnyArray
) -> Interface:
    """The polynomial or spline like ``kind`` that fits depths (km) and slopes at the points ``xy``,
    by weighted linear least squares.
    """
    start, unravel = ravel_pytree(jax.tree.map(floats, kind))

    def predicted(coefficients: Array) -> Array:
        patch = broadcast_interface(unravel(coefficients), len(depth)).at(xy)
        return jnp.concatenate([patch.depth, *patch.slope])

    # Coefficients that no ray constrains stay near a level surface at the mean depth.
    pattern = jnp.ones_like(start) if isinstance(kind, Spline) else jnp.eye(len(start))[0]
    level = pattern * (depth @ weight)
    design = jax.jacfwd(predicted)(start)
    weight = jnp.tile(weight, 3)
    normal = design.T @ (design * weight[:, None])
    ridge = jnp.diag(1e-12 * jnp.diag(normal) + 1e-9 * isinstance(kind, Spline) + 1e-14)
    misfit = (jnp.concatenate([depth, *slope]) - design @ level) * weight
    return unravel(level + solve_positive(normal + ridge, (design.T @ misfit)[:, None])[:, 0])
