"""Events that share a leg leave the surface with the same slope, so legs can be added and removed.

This gives velocity-independent layer stripping (VILS) and PP + PS = SS, with no model at all.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmoveout.base.errors import warn
from jaxmoveout.base.table import Columns, Table
from jaxmoveout.moveout.times import components
from jaxmoveout.numerics.arrays import ArrayLike
from jaxmoveout.numerics.batching import padded_rows, rays_first, rays_last
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.status import Status, blank_failed, first_failure, flag
from jaxmoveout.numerics.tensors import Scalar, Vector
from jaxmoveout.rays.aiming import aim
from jaxmoveout.traveltimes.sampling import (
    Interpolation,
    error_size,
    interpolate,
    leg_errors,
    tolerance,
)
from jaxmoveout.traveltimes.time_surface import TimeSurface

# An event's time at one (sx, sy, rx, ry). It passes through ``jit``, so it must be a pytree.
EventTime: TypeAlias = Callable[[Array], Array]


class Arrivals(NamedTuple):
    """One event on some traces: ends (2, traces) in km, slopes (2, traces) in s/km, times in s."""

    source: Vector
    receiver: Vector
    source_slope: Vector
    receiver_slope: Vector
    time: Scalar

    @staticmethod
    def unpack(rows: Vector) -> "Arrivals":
        """The arrivals in an array (9, traces), whose rows are in the order of the fields."""
        return Arrivals(rows[0:2], rows[2:4], rows[4:6], rows[6:8], rows[8])

    @staticmethod
    def padded(ends: np.ndarray, slopes: np.ndarray, time: np.ndarray) -> "Arrivals":
        """The arrivals with these ends and slopes (traces, 4) and times.

        Traces are repeated up to a standard count, so that compiled programs are shared.
        """
        return Arrivals.unpack(padded_rows(np.c_[ends, slopes, time]).T)


class IntervalTimes(NamedTuple):
    """Reflections within a target, as if recorded on its top. NaN where `status` is not OK.

    Attributes:
        source: Where each ray enters the target (..., 2), km.
        receiver: Where it leaves (..., 2), km.
        time: The two-way time between them (...), s.
        status: `Status` codes (...). `NOT_CONVERGED` means that the overburden's reflection has no
            leg with the trace's slope, and `COARSE_SAMPLING` that its traces are too far apart.
    """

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
    overburden: Callable[[Array], Array] | Columns,
) -> IntervalTimes:
    """Strip a laterally homogeneous overburden from a target's reflections, of any dip or shape.

    This is velocity-independent layer stripping (Wang and Tsvankin, 2009, equations 2-6):

        t_interval = t(s, r) − [t_top(s, s′) + t_top(r, r′)]/2

    between the points (s + s′)/2 and (r + r′)/2. The reflections from the top that end at s′ and
    r′ leave s and r with the target's slopes. Each layer above the target must be flat and have a
    horizontal symmetry plane. The first five arguments broadcast together.

    Args:
        source: Positions s (..., 2), km.
        receiver: Positions r (..., 2), km.
        time: Two-way times of the reflection from the target's bottom (...), s.
        source_slope: Their gradient with respect to the source's position (..., 2), s/km.
        receiver_slope: Their gradient with respect to the receiver's position (..., 2), s/km.
        overburden: The reflection from the target's top. It is a times table, or a JAX function
            from one offset vector (2,) in km to its time in s. With a function, `vils_times`
            works under `jit`, `vmap` and `grad`.

    Returns:
        The interval times and their ends. A trace whose legs the overburden lacks is NaN, with a
            status. So is one whose error from interpolating the table is estimated to exceed 1 ms
            and three times the table's noise, and an `InputWarning` then gives the size. The
            given slopes are taken to be right.
    """
    rows, shape = rays_last([*components(source, receiver, source_slope, receiver_slope), time])
    target = Arrivals.unpack(rows)
    if callable(overburden):
        function, constants = jax.closure_convert(overburden, jnp.zeros(2))
        top = Partial(lambda captured, ends: function(ends[2:] - ends[:2], *captured), constants)
        return rays_first(strip_legs(top, target)[0], shape)
    above = interpolate(Table(overburden), pure=True, lateral=False)
    found, errors = strip_sampled(above, target)
    coarse = errors > tolerance(above)
    if coarse.any():
        message = (
            f"the overburden's times are too coarsely sampled for {coarse.sum()} of {coarse.size} "
            f"traces, which would err by {error_size(errors[coarse])}, and are NaN. Give the "
            "overburden at more offsets or as a function; if it is noisy, give its sigma_time"
        )
        warn(message)
    status = first_failure(found.status, flag(coarse, Status.COARSE_SAMPLING))
    return rays_first(_blanked(found[:3], status), shape)


def strip_sampled(
    top: Interpolation, target: Arrivals, slope_errors: np.ndarray | None = None
) -> tuple[IntervalTimes, np.ndarray]:
    """The interval times of `strip_legs` under an interpolated top, and each one's error from that
    interpolation, in s. A leg that ends beyond the top's data is `NOT_CONVERGED`.

    `slope_errors` are those of the target's slopes, if they too were interpolated.
    """
    found, ends = jax.device_get(strip_legs(top.fit.surface, target))
    covered = top.fit.covers(ends.T).reshape(2, -1).all(0)
    status = first_failure(found.status, np.where(covered, 0, Status.NOT_CONVERGED))
    good = status == Status.OK
    errors = np.full(len(status), np.nan)
    if good.any():
        both = np.tile(good, 2)
        legs = leg_errors(
            top, ends.T[both], None if slope_errors is None else slope_errors[:, both]
        )
        # A far end that moves by d costs K·d²/4 above the target. It moves the ray's entry by d/2,
        # and the target's curvature exceeds K by about the ratio of the two times.
        interval_time = np.maximum(found.time[good], 1e-3)
        ratio = np.asarray(target.time)[good] / interval_time - 1
        errors[good] = np.minimum(legs.combined(1 / 2, 1 / 4 + ratio / 8), interval_time)
    return _blanked(found[:3], status), errors


@compiled()
def strip_legs(top: EventTime, target: Arrivals) -> tuple[IntervalTimes, Vector]:
    """The target's reflections as if recorded on its top. Wang and Tsvankin (2009), equations 2-6:

        t_interval = t(s, r) − [t_top(s, s′) + t_top(r, r′)]/2

    between the points (s + s′)/2 and (r + r′)/2. The reflections from the top that end at s′ and
    r′ leave s and r with the target's slopes. The second result holds the ends of those two
    reflections, (4, 2·traces) in km.
    """
    near, far, times, status = _partners(top, target)
    middle = (near + far) / 2
    source, receiver = jnp.split(middle, 2, axis=1)
    found = _blanked((source, receiver, target.time - times / 2), status)
    return found, jnp.concatenate([near, far])


@compiled()
def shear_legs(converted: TimeSurface, pp: Arrivals) -> tuple[Vector, Scalar, Vector]:
    """The SS ends (4, traces) in km and time in s. Grechka and Tsvankin (2002):

        t_SS(s′, r′) = t_PS(s, s′) + t_PS(r, r′) − t_PP(s, r)

    The PS rays leave s and r with the PP slopes. The third result holds the ends of those two rays,
    (4, 2·traces) in km.
    """
    near, far, times, status = _partners(converted, pp)
    ends = jnp.concatenate(jnp.split(far, 2, axis=1))
    return ends, blank_failed(times - pp.time, status), jnp.concatenate([near, far])


def _blanked(values: tuple, status: Array) -> IntervalTimes:
    """The `IntervalTimes` of a source, a receiver and a time, with NaN where the status is not
    OK.
    """
    return IntervalTimes._make([*(blank_failed(value, status) for value in values), status])


def _partners(event: EventTime, arrivals: Arrivals) -> tuple[Vector, Vector, Scalar, Array]:
    """For each end of a trace, find its partner: the event's ray that leaves it with the same
    slope.

    This gives the partners' near and far ends (2, 2·traces) with the sources' first, the sum of
    each trace's two partners' times (s), and a status.
    """
    near = jnp.hstack([arrivals.source, arrivals.receiver])
    slope = jnp.hstack([arrivals.source_slope, arrivals.receiver_slope])
    spread = jnp.broadcast_to(jnp.tile(arrivals.time, 2), near.shape)  # in km, at about 1 km/s
    far, status = aim(_slope_miss, (event, near, slope), near, spread)
    times = jax.vmap(event, 1)(jnp.concatenate([near, far]))
    return near, far, times.reshape(2, -1).sum(0), first_failure(*status.reshape(2, -1))


def _slope_miss(far: Vector, arguments: tuple[EventTime, Vector, Vector]) -> tuple[Vector, Array]:
    """The event's slope at the near end less the wanted one (s/km), for a far end; and a status."""
    event, near, slope = arguments
    found = jax.vmap(jax.jacfwd(lambda a, b: event(jnp.concatenate([a, b]))), 1, 1)(near, far)
    return found - slope, flag(~jnp.isfinite(found).all(0), Status.POST_CRITICAL)
