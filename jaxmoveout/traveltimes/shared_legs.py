"""Events that share a leg leave the surface with the same slope, so legs can be added and removed.

This gives velocity-independent layer stripping (VILS) and PP + PS = SS, with no model at all.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmoveout.base.table import Table
from jaxmoveout.moveout.times import components
from jaxmoveout.numerics.arrays import ArrayLike
from jaxmoveout.numerics.batching import rays_first, rays_last
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.status import Status, blank_failed, first_failure, flag
from jaxmoveout.numerics.tensors import Scalar, Vector
from jaxmoveout.rays.aiming import aim
from jaxmoveout.traveltimes.time_surface import TimeSurface, fit_surface


class IntervalTimes(NamedTuple):
    """Reflections within the target: ``time`` (...) in s between points (..., 2) on its top."""

    source: Array
    receiver: Array
    time: Array
    status: Array


def vils_times(
    source: ArrayLike,
    receiver: ArrayLike,
    time: ArrayLike,
    source_slope: ArrayLike,
    receiver_slope: ArrayLike,
    overburden: Callable[[Array], Array] | Mapping[str, Any],
) -> IntervalTimes:
    """Strip a laterally homogeneous overburden from a target's reflections, of any dip or shape.

    Wang and Tsvankin (2009), equations 2-6. Positions (km) and slopes (s/km) are (..., 2).
    ``overburden`` is the reflection from the target's top: a JAX function from one offset vector
    (2,) to its time, or a times table. Traces whose legs it lacks are NaN, with a status.
    """
    keys, shape = rays_last([*components(source, receiver, source_slope, receiver_slope), time])
    if callable(overburden):
        function, constants = jax.closure_convert(overburden, jnp.zeros(2))
        top = Partial(lambda own, ends: function(ends[2:] - ends[:2], *own), constants)
        return rays_first(strip_legs(top, keys)[0], shape)
    fit = fit_surface(Table(overburden), pure=True, lateral=False)
    found, top_ends = strip_legs(fit.surface, keys)
    covered = fit.covers(np.asarray(top_ends).T).reshape(2, -1).all(0)
    status = first_failure(found.status, flag(~covered, Status.NOT_CONVERGED))
    return rays_first(_blanked(found[:3], status), shape)


@compiled()
def strip_legs(top: Any, keys: Vector) -> tuple[IntervalTimes, Vector]:
    """For ``keys`` = (ends, slopes, time). Also the ends of the two overburden reflections."""
    near, far, times, status = _partners(top, keys)
    middle = (near + far) / 2
    source, receiver = jnp.split(middle, 2, axis=1)
    found = _blanked((source, receiver, keys[8] - times / 2), status)
    return found, jnp.concatenate([near, far])


@compiled()
def shear_legs(converted: TimeSurface, keys: Vector) -> tuple[Vector, Scalar, Vector]:
    """From PP ``keys`` = (ends, slopes, time): the SS ends and time, and the PS traces' ends."""
    near, far, times, status = _partners(converted, keys)
    ends = jnp.concatenate(jnp.split(far, 2, axis=1))
    return ends, blank_failed(times - keys[8], status), jnp.concatenate([near, far])


def _blanked(values: tuple, status: Array) -> IntervalTimes:
    return IntervalTimes._make([*(blank_failed(value, status) for value in values), status])


def _partners(event: Any, keys: Vector) -> tuple[Vector, Vector, Scalar, Array]:
    """For each end of a trace, the far end of the event that leaves it with the same slope.

    Ends are (2, 2·traces), the sources' first. The two partners' times are added.
    """
    near, slope = jnp.hstack([keys[:2], keys[2:4]]), jnp.hstack([keys[4:6], keys[6:8]])
    spread = jnp.broadcast_to(jnp.tile(keys[8], 2), near.shape)  # in km, at about 1 km/s
    far, _, status = aim(_slope_miss, (event, near, slope), near, spread)
    times = jax.vmap(event, 1)(jnp.concatenate([near, far]))
    return near, far, times.reshape(2, -1).sum(0), first_failure(*status.reshape(2, -1))


def _slope_miss(far: Vector, arguments: tuple[Any, Vector, Vector]) -> tuple[Vector, Array]:
    event, near, slope = arguments
    found = jax.vmap(jax.jacfwd(lambda a, b: event(jnp.concatenate([a, b]))), 1, 1)(near, far)
    return found - slope, flag(~jnp.isfinite(found).all(0), Status.POST_CRITICAL)
