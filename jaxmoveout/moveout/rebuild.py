"""Interfaces rebuilt from zero-offset times and slopes, for trial media."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmoveout.earth.checks import check_if_concrete
from jaxmoveout.earth.interfaces import Interface, Plane, Spline, prepare_interfaces, to_polar
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.routes import Events, Route, model_origin, plan_route, prepare_model
from jaxmoveout.moveout.times import components
from jaxmoveout.numerics.batching import rays_last
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.pytree import take
from jaxmoveout.numerics.tensors import (
    ArrayLike,
    Scalar,
    Vector,
    floats,
    reciprocal,
    solve_positive,
)
from jaxmoveout.rays.continuation import Foot, continue_down


def rebuild_interfaces(
    model: Model,
    x: ArrayLike,
    y: ArrayLike,
    reflector: Events,
    tau0: ArrayLike,
    p: ArrayLike,
    mode: Events = "P",
) -> Model:
    """The model with each picked layer's bottom moved to where its media put the picks.

    ``tau0`` (...) is in s and ``p`` (..., 2) in s/km. From the top down, each ray is followed to
    its reflection point, and a bottom of the same kind as before (a plane if there was none) is
    fitted to those points and their normals by least squares (Grechka, Pech and Tsvankin, 2002).
    A bottom that no ray reaches is NaN.
    """
    check_if_concrete(model)
    picks, shape = rays_last([x, y, tau0, *components(p)], [reflector, mode])
    model = with_all_bottoms(model)
    route = plan_route(model, reflector, mode, shape)
    return rebuild_layers(
        model, route, picks, jnp.ones(picks.shape[1]), picked_layers(model, route)
    )


def with_all_bottoms(model: Model) -> Model:
    """A level plane at the surface stands in for each bottom that is left out."""
    layers = [replace(one, bottom=one.bottom or Plane(0.0, 0.0, 0.0)) for one in model.layers]
    return replace(model, layers=layers)


def picked_layers(model: Model, route: Route) -> tuple[int, ...]:
    """Indices of the layers whose bottoms reflect the rays."""
    bottoms = np.unique(np.asarray(route.interface)[-1])
    return tuple(int(bottom) - 1 for bottom in bottoms if bottom <= len(model.layers))


@compiled("layers")
def rebuild_layers(
    model: Model, route: Route, picks: Vector, weight: Scalar, layers: tuple[int, ...]
) -> Model:
    for index in layers:
        foot = reflection_points(model, route, picks)
        used = weight * (route.interface[-1] == index + 1)
        model = model.with_layer(
            index, bottom=fit_interface(model.layers[index].bottom, foot, used)
        )
    return model


@compiled()
def reflection_points(model: Model, route: Route, picks: Vector) -> Foot:
    """For ``picks`` = (x, y, tau0, p1, p2). Only the interfaces above each reflector matter."""
    aligned = jnp.array([layer.aligned for layer in model.layers] + [False] * len(model.blocks))
    along_axis = aligned[route.medium[-1]] & (route.medium[-1] + 1 == route.interface[-1])
    xy = picks[:2] - model_origin(model)
    return continue_down(prepare_model(model), route, xy, picks[3:], picks[2], along_axis)


def fit_interface(kind: Interface | None, foot: Foot, weight: Scalar) -> Interface:
    """The interface of a given kind and size that best fits the points and their normals."""
    weight = jnp.where(foot.status == 0, weight, 0)
    weight = weight / weight.sum()
    xy, depth = foot.point[:2], foot.point[2]
    slope = -foot.slowness[:2] * reciprocal(foot.slowness[2])[None]
    if kind is None or isinstance(kind, Plane):
        gradient = slope @ weight
        steepness, azimuth = to_polar(*gradient)
        return Plane((depth - gradient @ xy) @ weight, jnp.degrees(jnp.arctan(steepness)), azimuth)
    start, unravel = ravel_pytree(jax.tree.map(floats, kind))

    def predicted(coefficients: Array) -> Array:
        surfaces = prepare_interfaces([unravel(coefficients)])
        patch = take(surfaces, jnp.zeros(len(depth), int)).at(xy)
        return jnp.concatenate([patch.depth, *patch.slope])

    # Coefficients that no ray constrains stay near a level surface at the mean depth.
    pattern = jnp.ones_like(start) if isinstance(kind, Spline) else jnp.eye(len(start))[0]
    level = pattern * (depth @ weight)
    design, weight = jax.jacfwd(predicted)(start), jnp.tile(weight, 3)
    normal = design.T @ (design * weight[:, None])
    ridge = jnp.diag(1e-12 * jnp.diag(normal) + 1e-9 * isinstance(kind, Spline) + 1e-14)
    misfit = (jnp.concatenate([depth, *slope]) - design @ level) * weight
    return unravel(level + solve_positive(normal + ridge, (design.T @ misfit)[:, None])[:, 0])
