"""Zero-offset times, slopes and NMO ellipses of a model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.checks import check_if_concrete
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.routes import Earth, Events, Route, model_origin, plan_route, prepare_model
from jaxmoveout.moveout.dix import average_along
from jaxmoveout.numerics.batching import in_blocks, rays_first, rays_last
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.status import blank_failed
from jaxmoveout.numerics.tensors import ArrayLike, Vector, dot, matvec
from jaxmoveout.rays.shooting import RAYS_PER_BLOCK, Ray
from jaxmoveout.rays.zero_offset import normal_ray

NO_VELOCITY = 1e6


class Picks(NamedTuple):
    """What is measured at CMPs of shape (...). Values are NaN where ``status`` is not OK.

    Attributes:
        tau0: One-way zero-offset time (...), s.
        p: Its gradient over the CMP position (..., 2), s/km.
        w: The NMO ellipse (..., 2, 2), s²/km²: t² = t0² + x·w·x for the full offset x.
        path: Points of the ray from the surface down (..., legs + 1, 3), km. A ray with fewer legs
            than the longest repeats its reflection point.
        status: `Status` codes (...).
    """

    tau0: Array
    p: Array
    w: Array
    path: Array
    status: Array


def zero_offset(
    model: Model, x: ArrayLike, y: ArrayLike, reflector: Events, mode: Events = "P"
) -> Picks:
    """Trace zero-offset rays from CMPs (x, y), in km, and average NMO ellipses along them.

    ``reflector`` is a layer's number (from 1) or a path's name. The four arguments broadcast;
    ``reflector`` and ``mode`` cannot be traced. After Grechka, Pech and Tsvankin (2002).

    >>> model = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.0))])
    >>> float(jm.zero_offset(model, 0.0, 0.0, reflector=1).tau0)
    0.5
    """
    check_if_concrete(model)
    cmp, shape = rays_last([x, y], [reflector, mode])
    return _zero_offset(model, plan_route(model, reflector, mode, shape), cmp, shape)


def pick_columns(legs: Earth, modes: tuple[Array], keys: Vector) -> tuple[dict[str, Array], Array]:
    """A picks table's columns for ``keys`` = (x, y, line azimuth), finite whatever the status."""
    ray = normal_ray(legs, modes[0], keys[:2])
    w, status = average_along(ray)
    line, (p1, p2) = heading(keys[2]), ray.slope
    columns = dict(tau0=ray.times.sum(0), p1=p1, p2=p2, w11=w[0, 0], w12=w[0, 1], w22=w[1, 1])
    columns.update(p_line=dot(line, ray.slope), vnmo=as_velocity(dot(line, matvec(w, line))))
    return columns, status


def heading(azimuth: Array) -> Vector:
    return jnp.stack([jnp.cos(jnp.radians(azimuth)), jnp.sin(jnp.radians(azimuth))])


def as_velocity(squared_slowness: Array) -> Array:
    """Reverse moveout gives `NO_VELOCITY`, which is finite so that a solver can back away."""
    return jnp.maximum(squared_slowness, NO_VELOCITY**-2) ** -0.5


def survey_points(ray: Ray, origin: Vector) -> Array:
    return ray.points + jnp.concatenate([origin, jnp.zeros((1, 1))])[None]


@compiled("shape")
def _zero_offset(model: Model, route: Route, cmp: Vector, shape: tuple[int, ...]) -> Picks:
    earth, origin = prepare_model(model), model_origin(model)

    def block(route: Route, cmp: Vector) -> Picks:
        ray = normal_ray(earth.along(route), route.mode, cmp - origin)
        w, status = average_along(ray)
        values = ray.times.sum(0), ray.slope, w, survey_points(ray, origin)
        return Picks._make([*(blank_failed(value, status) for value in values), status])

    return rays_first(in_blocks(block, route, cmp, size=RAYS_PER_BLOCK), shape)
