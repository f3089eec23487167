"""Straight rays, through homogeneous rock. Their span is their time.

With g(p) the square root of the mode's Christoffel eigenvalue, g = 1 on a ray, and

    x = x0 + τ·G,    G = ∇g

for the group velocity G (km/s). A leg is the part of a ray within one layer, and its span measures
its length. Its shift is x − x0, and its spreading is ∂x/∂p.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.surfaces import Planes, Surfaces
from jaxmoveout.media.christoffel import axial_speed, group_derivative, plane_wave, sheet_through
from jaxmoveout.numerics.implicit import newton_tolerance, value_and_slope
from jaxmoveout.numerics.loops import while_loop
from jaxmoveout.numerics.pytree import choose, pytree
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import (
    Scalar,
    Vector,
    dot,
    identity,
    matmul,
    matvec,
    outer,
    reciprocal,
    safe_sqrt,
    transpose,
    vecmat,
)
from jaxmoveout.rays.leg import Accuracy, Crossing, Leg, Rates

MAX_STEPS = 30  # Newton steps towards a curved interface
FARTHEST = 1e3  # km along a leg, before it counts as missing its interface


@pytree
class Straight(Crossing):
    """The crossing of a homogeneous layer, along a straight line."""

    bends: ClassVar[bool] = False
    pieces: ClassVar[int] = 1

    def scaling(self, point: Vector) -> None:
        """None, since homogeneous rock has no factor on its velocities."""
        return None

    def leg(self, start: Vector, slowness: Vector, span: Scalar, accuracy: Accuracy) -> Leg:
        """The leg with this ``slowness`` (s/km) that lasts for ``span`` (s). It is always exact."""
        return _scaled_to(self.one_second(slowness), span)

    def reach(
        self,
        start: Vector,
        slowness: Vector,
        surface: Surfaces,
        accuracy: Accuracy,
        duration: Scalar | None = None,
    ) -> tuple[Scalar, Leg]:
        """The time (s) and the leg from ``start`` to where the ray rises through a ``surface``.

        Where ``duration`` is a number and not NaN, the leg ends after that time (s) instead. The
        leg's status shows a ray that misses the surface.
        """
        leg = self.one_second(slowness)
        time, status = time_to_surface(start, leg.shift, surface)
        if duration is not None:
            time, status = choose(jnp.isnan(duration), (time, status), (duration, 0 * status))
        return time, _scaled_to(leg, time)._replace(status=first_failure(leg.status, status))

    def time(self, start: Vector, end: Vector, slowness: Vector, span: Scalar) -> Scalar:
        """The time (s) between two points, t = p·(x − x0) − τ·(g(p) − 1), which is stationary with
        respect to the slowness p and the span τ.
        """
        return dot(slowness, end - start) - span * self.one_second(slowness, spreads=False).eikonal

    def points(self, start: Vector, end: Vector, slowness: Vector, span: Scalar) -> Array:
        return jnp.stack([start, end])

    def one_second(self, slowness: Vector, spreads: bool = True) -> Leg:
        """The leg that lasts 1 s, so that its shift is the group velocity. Its eikonal is g − 1.

        Unless ``spreads``, its spreading is left at zero in anisotropic rock.
        """
        media = self.media
        size = safe_sqrt(dot(slowness, slowness))
        leg = self.no_leg()
        normal = slowness * reciprocal(size)[None]
        spreading, status = leg.spreading, leg.status
        group: Vector
        if media.isotropic:
            speed = axial_speed(media, self.mode)
            group = speed[None] * normal
            spreading = (speed**2)[None, None] * identity(3) - outer(group, group)
        else:
            normal = matvec(media.axes, normal)
            sheet, swaps_mode = sheet_through(media, self.mode, normal)
            speed, group, singular = plane_wave(sheet, normal)
            if spreads:
                spreading = group_derivative(sheet, normal * reciprocal(speed)[None], group)
                spreading = matmul(transpose(media.axes), matmul(spreading, media.axes))
            group = vecmat(group, media.axes)
            status = flag(singular | swaps_mode, Status.SHEAR_SINGULARITY)
        rates = Rates(group, None)
        return Leg(group, None, leg.time + 1, speed * size - 1, rates, rates, spreading, status)


def _scaled_to(leg: Leg, time: Scalar) -> Leg:
    """A leg of 1 s, scaled to last for ``time`` (s)."""
    spreading = time[None, None] * leg.spreading
    return leg._replace(shift=time[None] * leg.shift, time=time, spreading=spreading)


def time_to_surface(start: Vector, velocity: Vector, surface: Surfaces) -> tuple[Scalar, Array]:
    """The time (s) at which a straight ray passes upwards through a surface, and a status.

    The ray leaves ``start`` (km) with the group ``velocity`` (km/s). The time is negative if the
    start lies above the surface, and the status is `SHADOW` if the ray misses it. A plane is met in
    closed form. Otherwise Newton's steps are kept within a bracket, since a ray may draw away from
    a curved surface before that bends round to meet it.
    """
    if isinstance(surface, Planes):
        approach = dot(surface.normal, velocity)
        time = -(dot(surface.normal, start) + surface.depth) * reciprocal(approach)
        return time, flag(~(approach > 0), Status.SHADOW)
    group_slowness = reciprocal(jnp.sqrt(dot(velocity, velocity)))  # s/km

    def depth_below(time: Scalar) -> Scalar:
        point = start + time[None] * velocity
        return point[2] - surface.depth_at(point[:2])

    def improve(state: tuple) -> tuple:
        """One Newton step, or a bisection if that leaves the bracket from ``before`` to ``after``.

        Times count away from the start: forwards if ``sense`` is 1, and backwards if it is −1.
        """
        time, before, after, sense, status, count = state
        height, rate = value_and_slope(depth_below, sense * time)
        sense = jnp.where((count == 0) & (height < 0), -1.0, sense)
        height *= sense
        before, after = jnp.where(height > 0, time, before), jnp.where(height > 0, after, time)
        # A grazing ray would leap far past the first crossing.
        least_time = jnp.abs(height) * group_slowness
        step = jnp.clip(
            -height * reciprocal(rate), -5 * least_time * 2**count, 5 * least_time * 2**count
        )
        arrived = jnp.abs(step) < newton_tolerance() * (1 + time)
        fallback = jnp.where(
            jnp.isinf(after), time + jnp.maximum(least_time, time), (before + after) / 2
        )
        in_bracket = arrived | ((time + step > before) & (time + step < after))
        failure = jnp.where(time < FARTHEST * group_slowness, Status.NOT_CONVERGED, Status.SHADOW)
        failure = jnp.where(arrived, 0, failure).astype(jnp.int32)
        new = jnp.where(in_bracket, time + step, fallback), before, after, sense, failure
        return *choose(status == Status.NOT_CONVERGED, new, state[:5]), count + 1

    zero = jnp.zeros_like(group_slowness)
    time, _, _, sense, status, _ = while_loop(
        lambda state: (state[4] == Status.NOT_CONVERGED).any() & (state[5] < MAX_STEPS),
        improve,
        (zero, zero, zero + jnp.inf, zero + 1, flag(zero == 0, Status.NOT_CONVERGED), 0.0),
    )
    return jnp.where(status == 0, sense * time, 0), status
