"""The interface for crossing a layer. `straight`, `arcs` and `integrated` implement it.

A leg is the part of a ray within one layer. Its span is the parameter that measures its length,
such as its time. Its spreading is the derivative of its end with respect to its start, as dynamic
ray tracing gives it. A status is a `Status` code, which is zero where the ray exists.
"""

from enum import Enum
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.surfaces import Surfaces
from jaxmoveout.media.christoffel import axial_speed, refract, snell
from jaxmoveout.media.packing import Media
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.implicit import newton_tolerance
from jaxmoveout.numerics.pytree import pytree
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Matrix, Scalar, Vector, dot


class Accuracy(Enum):
    """How exactly a leg must be computed. A `Crossing` may save work unless it is `EXACT`."""

    SHOT = "It only guides a search."
    NEWTON = "Its course is exact, and its spreading only guides Newton's method."
    EXACT = "Both are exact."


class Rates(NamedTuple):
    """The right sides of the ray equations at a point: dx/dσ and dp/dσ, for the span σ."""

    point: Vector
    slowness: Vector | None  # None in homogeneous rock, where the slowness is constant


class Leg(NamedTuple):
    """An upgoing ray within one layer, from a start with a slowness. All is zero if it is absent.

    Its length is measured by its span: any parameter that grows along it, such as the time. A
    negative span follows the ray back.
    """

    shift: Vector  # km, from the start to the end
    turn: Vector | None  # s/km: the change of the slowness from the start to the end
    time: Scalar
    eikonal: Scalar  # zero if the slowness fits the rock at the start; its gradient is `leaving`
    leaving: Rates
    arriving: Rates
    # At a fixed span: ∂shift/∂slowness (3, 3); or where the rock is not linear in position, all of
    # ∂(shift, turn)/∂(start, slowness) (6, 6).
    spreading: Matrix
    status: Array

    def turned(self, slowness: Vector) -> Vector:
        """The slowness at the end, from that at the start."""
        return slowness if self.turn is None else slowness + self.turn


@pytree
class Crossing:
    """How rays of a mode cross a layer. Every array has the rays last.

    The rock at a point is its `local` medium, with all velocities times the factor of `scaling`.
    """

    media: Media
    mode: Array
    bends: ClassVar[bool]  # whether the slowness changes along a leg
    pieces: ClassVar[int]  # how many pieces `points` cuts a leg into
    spreads: ClassVar[int] = 3  # the size of `Leg.spreading`
    costly: ClassVar[bool] = False  # whether a search should save shots wherever it can

    def reading(self, controls: AnyArray | None) -> "Crossing":
        """This crossing, with the table of spline control values that all rays share attached.

        Only rock with fields or folds needs the table, so by default nothing changes.
        """
        return self

    def local(self, point: Vector) -> Media:
        """The medium at a point (3, rays), before its velocities are scaled by `scaling`."""
        return self.media

    def scaling(self, point: Vector) -> tuple[Scalar, Vector] | None:
        """The factor on all velocities at a point, and its gradient (1/km). It is None for
        homogeneous rock.
        """
        raise NotImplementedError

    def leg(self, start: Vector, slowness: Vector, span: Scalar, accuracy: Accuracy) -> Leg:
        """The leg that leaves a point (km) with a slowness (s/km), and runs for a given span.

        It involves no search. With `Accuracy.EXACT`, it has derivatives of any order.
        """
        raise NotImplementedError

    def reach(
        self,
        start: Vector,
        slowness: Vector,
        surface: Surfaces,
        accuracy: Accuracy,
        duration: Scalar | None = None,
    ) -> tuple[Scalar, Leg]:
        """The span and the leg to where the ray passes upwards through a surface. They come from a
        search, and have no derivatives.

        The span is negative if the start lies above the surface. Where ``duration`` (s) is a number
        and not NaN, the leg ends after that time instead.
        """
        raise NotImplementedError

    def converged_step(self) -> Scalar | float:
        """The relative step below which Newton's method on a whole ray has converged.

        Convergence is quadratic, so the error that such a step leaves is lost in rounding.
        """
        return newton_tolerance() ** 0.8

    def span_change(self, leg: Leg, slowness: Vector, start: Vector, end: Vector) -> Scalar | None:
        """The change of a leg's span when its ends move by the vectors ``start`` and ``end`` (km).

        The leg starts with the ``slowness``. By default the result is None, which means that the
        change from the paraxial equations is good enough.
        """
        return None

    def time(self, start: Vector, end: Vector, slowness: Vector, span: Scalar) -> Scalar:
        """The time (s) of a leg from ``start`` to ``end``, in a form that is stationary with
        respect to its starting ``slowness`` and its ``span``.
        """
        raise NotImplementedError

    def points(self, start: Vector, end: Vector, slowness: Vector, span: Scalar) -> Array:
        """Points (pieces + 1, 3, rays) along a leg, in km, from its start to its end. They are
        evenly spaced in a smooth parameter.
        """
        raise NotImplementedError

    def speed(self, point: Vector) -> Scalar:
        """The mode's velocity (km/s) along the medium's x3 axis, to scale searches by.

        Any gradient or field of vp0 is applied at the ``point``, down to a hundredth of the
        velocity.
        """
        speed = axial_speed(self.media, self.mode)
        scaling = self.scaling(point)
        return speed if scaling is None else speed * jnp.maximum(scaling[0], 1e-2)

    def enter(
        self, point: Vector, slowness: Vector, normal: Vector, derivatives: bool = False
    ) -> tuple[Vector, Array]:
        """The slowness (s/km) of the wave that enters this layer at a point, and a status.

        By Snell's law it shares with ``slowness`` its part along the interface, whose unit
        ``normal`` is given. It can be differentiated only if ``derivatives`` is set.

        The status shows a post-critical wave or a velocity that is not positive. A post-critical
        wave counts as `TURNED` if the velocity falls along the normal.
        """
        media = self.local(point)

        def transmitted(slowness: Vector) -> tuple[Vector, Array]:
            if not derivatives:
                return snell(media, self.mode, slowness, normal)
            wave = refract(media, self.mode, slowness, normal)
            return wave.slowness, wave.status

        if (scaling := self.scaling(point)) is None:
            return transmitted(slowness)
        positive = scaling[0] > 0
        factor = jnp.where(positive, scaling[0], 1)[None]
        slowness, status = transmitted(factor * slowness)
        # A wave that is too oblique for the fast floor of a layer turns on its way down to it.
        turns = (status == Status.POST_CRITICAL) & (dot(scaling[1], normal) < 0)
        zero = flag(~positive & media.physical, Status.ZERO_VELOCITY)
        return slowness / factor, first_failure(zero, flag(turns, Status.TURNED), status)

    def no_leg(self) -> Leg:
        """A leg of zeros, for an absent layer or for padding."""
        rays = self.mode.shape[-1]
        scalar, vector, status = jnp.zeros(rays), jnp.zeros((3, rays)), jnp.zeros(rays, jnp.int32)
        turn = vector if self.bends else None
        rates = Rates(vector, turn)
        spreading = jnp.zeros((self.spreads, self.spreads, rays))
        return Leg(vector, turn, scalar, scalar, rates, rates, spreading, status)
