"""Rays through a linear velocity gradient, with no differential equation to solve.

A leg is the part of a ray within one layer, and the written medium is the layer's rock before the
gradient scales it. Let g(p) be the square root of the written medium's Christoffel eigenvalue, and
f = level + k·x the factor on its velocities, so that f·g = 1 on a ray. With the span σ (s), for
which dτ = f·dσ, Hamilton's equations become

    p = p0 − k·σ,    dx/dσ = ∇g/g²,    dτ/dσ = 1/g

The integrals run over t = 2σ/(|p0| + |p|) in km, which makes the isotropic ray, a circle, rational.
With n the wave normal at the start, m = n − k·t/2 and a = |k|²·t²/4, the wave normal at t is n
mirrored about m,

    e = 2·m·(m·n)/|m|² − n,    p = e·|p0|·|m|²/(1 − a)

and with V and G the written medium's phase and group velocity for e, and V0 that at the start,

    x − x0 = t·m/(V0·|p0|·|m|²) + ∫ (G/V² − e/V0)/(|p0|·|m|²) dt
    τ = t·atanh(√a)/(V0·√a) + ∫ (1/V − 1/V0)/(1 − a) dt

The integrals hold only what anisotropy adds, so a few Gauss–Lobatto nodes do. All is smooth at
k = 0.
"""

from functools import cache
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxmoveout.earth.surfaces import Surfaces
from jaxmoveout.media.christoffel import (
    Sheet,
    axial_speed,
    group_derivative,
    plane_wave,
    sheet_through,
)
from jaxmoveout.media.gradient import Gradient
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.implicit import newton_tolerance
from jaxmoveout.numerics.loops import while_loop
from jaxmoveout.numerics.pytree import choose, part, pytree
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import (
    Matrix,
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
from jaxmoveout.rays.straight import Straight

# How many quadrature nodes the ray's path takes, and which of them its spreading takes.
NODES = {
    Accuracy.SHOT: (3, slice(1, 2)),
    Accuracy.NEWTON: (7, slice(None, None, 3)),
    Accuracy.EXACT: (7, slice(None)),
}
MAX_STEPS = 30  # towards an interface
MAX_MISSES = 3  # steps in a row that miss the interface, before a ray counts as turned
ROUGH_STEP = 3e-3  # km: a shot takes so short a last step to a surface along a straight line
# A ray whose velocity falls below this fraction of its starting value is heading for zero velocity.
LEAST_VELOCITY_FACTOR = 1e-2
MAX_DRIFT = 1e-5  # of f·g from 1, which is how far the quadrature is off


class _Circle(NamedTuple):
    """The slowness along an arc, and so the ray in isotropic rock."""

    normal: Vector  # n
    size: Scalar  # |p0|
    last_size: Scalar  # |p| at the end
    k: Vector
    t: Scalar  # at the end

    def at(self, t: Scalar) -> tuple[Vector, Scalar, Scalar]:
        """The wave normal e, |m|² and a at the parameter t, as the module defines them.

        They are written out along n and k, since the products of those do not depend on t.
        """
        along, a = dot(self.normal, self.k) * t, dot(self.k, self.k) * t**2 / 4
        square = 1 - along + a
        scale = reciprocal(square)
        bend = self.k * (t * (1 - along / 2) * scale)[None]
        return self.normal * ((1 - a) * scale)[None] - bend, square, a

    def shift(self, t: Scalar) -> Vector:
        """The isotropic ray's displacement x − x0 at the parameter t, times V0·|p0|."""
        m = self.normal - self.k * t[None] / 2
        return m * (t * reciprocal(dot(m, m)))[None]

    def spreading(self) -> Matrix:
        """The isotropic ray's spreading ∂x/∂p0 at its end, times V0:

            t/(R·(1 − a))·[(I − n·nᵀ)/|p0| + (I − e·eᵀ)/|p| − 2·u·uᵀ/(R·(1 − a))]

        Here R = |p0| + |p| and u = n + e.
        """
        (e, _, a), n = self.at(self.t), self.normal
        scale = reciprocal((self.size + self.last_size) * (1 - a))
        first, last = reciprocal(self.size), reciprocal(self.last_size)
        along = outer(n, n * first[None]) + outer(e, e * last[None])
        along += outer(n + e, (n + e) * 2 * scale[None])
        return (self.t * scale)[None, None] * ((first + last)[None, None] * identity(3) - along)


class _Nodes(NamedTuple):
    """The written medium's plane waves along an arc, in its own axes. The nodes come first."""

    normal: AnyArray
    square: AnyArray  # |m|²
    a: AnyArray
    speed: AnyArray
    group: AnyArray
    singular: AnyArray

    def added_shift(self) -> AnyArray:
        """What anisotropy adds to dx/dt at each node, times |p0|: (G/V² − e/V0)/|m|²."""
        slowness = reciprocal(self.speed)[:, None]
        excess = self.group * slowness**2 - self.normal * slowness[:1]
        return excess * reciprocal(self.square)[:, None]


@pytree
class Arc(Crossing):
    """The crossing of a layer with a linear velocity gradient. Its span is σ, in s."""

    bends: ClassVar[bool] = True
    pieces: ClassVar[int] = 8

    @property
    def gradient(self) -> Gradient:
        assert self.media.gradient is not None
        return self.media.gradient

    def scaling(self, point: Vector) -> tuple[Scalar, Vector]:
        """The factor f on all velocities at points (3, rays), and its gradient k, in 1/km."""
        return self.gradient.factor(point), self.gradient.k

    def leg(self, start: Vector, slowness: Vector, span: Scalar, accuracy: Accuracy) -> Leg:
        """The leg of a given ``span`` σ that leaves ``start`` (km) with a ``slowness`` (s/km).

        Its displacement, time and spreading ∂x/∂p0 are those of the isotropic circle, plus
        integrals of what anisotropy adds. ``accuracy`` sets the number of their quadrature nodes.

        Its status shows a velocity that falls to nearly zero, or a shear singularity. Except in a
        rough shot, it also shows a quadrature so poor that f·g drifts from 1.
        """
        circle = self._circle(slowness, span)
        k, axes, t = self.gradient.k, self.media.axes, circle.t
        last_normal, _, a = circle.at(t)
        sizes = jnp.stack([circle.size, circle.last_size])
        velocities: AnyArray
        if self.media.isotropic:
            start_slowness = reciprocal(self._isotropic_speed())
            velocities = jnp.stack([circle.normal, last_normal]) * start_slowness[None, None]
            speeds, singular = self._isotropic_speed()[None], jnp.zeros(t.shape, bool)
        else:
            count, spreading_nodes = NODES[accuracy]
            sheet, nodes, singular = self._nodes(circle, count)
            ends = part(nodes, slice(None, None, count - 1))
            velocities = ends.group * reciprocal(ends.speed**2)[:, None]
            velocities = jax.vmap(vecmat, (0, None))(velocities, axes)
            speeds, start_slowness = ends.speed, reciprocal(nodes.speed[0])
        shift, spreading = (
            circle.shift(t) * start_slowness[None],
            circle.spreading() * start_slowness[None, None],
        )
        time = t * _atanh_ratio(a) * start_slowness
        if not self.media.isotropic:
            shift += t[None] * vecmat(_mean(nodes.added_shift()), axes)
            time += t * _added_time(nodes)
            added = _added_spreading(sheet, part(nodes, spreading_nodes), start_slowness)
            added *= (t * reciprocal(circle.size**2))[None, None]
            spreading += matmul(transpose(axes), matmul(added, axes))
        shift *= reciprocal(circle.size)[None]
        leaving, arriving = velocities * reciprocal(sizes**2)[:, None]
        factor = self.gradient.factor(start)
        first_factor, last_factor = reciprocal(
            speeds * sizes
        )  # 1/g at the two ends, which is f on a true ray
        status = first_failure(
            flag(
                ~(factor + dot(k, shift) > LEAST_VELOCITY_FACTOR * jnp.abs(factor)),
                Status.ZERO_VELOCITY,
            ),
            flag(singular, Status.SHEAR_SINGULARITY),
        )
        if accuracy is not Accuracy.SHOT:
            drifts = ~(
                jnp.abs(first_factor + dot(k, shift) - last_factor) < MAX_DRIFT * last_factor
            )
            status = first_failure(status, flag(drifts, Status.NOT_CONVERGED))
        rates = Rates(leaving, -k), Rates(arriving, -k)
        return Leg(shift, -k * span[None], time, factor - first_factor, *rates, spreading, status)

    def reach(
        self,
        start: Vector,
        slowness: Vector,
        surface: Surfaces,
        accuracy: Accuracy,
        duration: Scalar | None = None,
    ) -> tuple[Scalar, Leg]:
        """Search for the span (s) and the leg to where a ray passes upwards through a ``surface``.

        The ray leaves ``start`` (km) with a ``slowness`` (s/km). Each step follows a circle to the
        surface's tangent plane, and the last short one is straight. Where ``duration`` is a number
        and not NaN, the leg ends after that time (s) instead.

        The leg's status shows a ray that runs into zero velocity, turns back, or misses the
        surface. The results have no derivatives.
        """
        k = self.gradient.k
        # The last step is straight, and leaves an error of the order of this tolerance squared.
        tolerance = ROUGH_STEP if accuracy is Accuracy.SHOT else newton_tolerance() ** 0.7

        def with_next_step(span: Scalar, leg: Leg, misses: Array, count: Array | int) -> _ArcSearch:
            """The state of the search after a trial ``leg`` of this ``span``, with the next step.

            ``misses`` counts the steps in a row that have missed the surface, and ``count`` all
            steps. A ray is done when its step is short enough, when it has missed too often, or
            when it has run into zero velocity.
            """
            here, velocity = leg.turned(slowness), leg.arriving.point
            remaining = None if duration is None else duration - leg.time
            step, missed = _step(k, start + leg.shift, here, velocity, surface, remaining, count)
            misses = jnp.where(missed, misses + 1, 0)
            length = jnp.sqrt(dot(velocity, velocity))
            done = (jnp.abs(step) * length < tolerance) & ~missed
            done |= (misses >= MAX_MISSES) | (leg.status == Status.ZERO_VELOCITY)
            return _ArcSearch(span, leg, step, misses, done)

        def improve(carry: tuple[_ArcSearch, Array]) -> tuple[_ArcSearch, Array]:
            old, count = carry
            # A ray that is done takes the same leg again, which is cheaper than choosing it.
            span = jnp.where(old.done, old.span, old.span + old.step)
            new = with_next_step(span, self.leg(start, slowness, span, accuracy), old.misses, count)
            return _ArcSearch(span, new.leg, *choose(old.done, old[2:], new[2:])), count + 1

        empty = self.no_leg()
        empty = empty._replace(arriving=Rates(self._velocity(slowness), -k))
        first = with_next_step(empty.time, empty, empty.status, 0)._replace(done=empty.status > 0)
        last, _ = while_loop(
            lambda carry: ~carry[0].done.all() & (carry[1] < MAX_STEPS),
            improve,
            (first, jnp.float32(1)),
        )
        missed, xy, leg = last.misses > 0, start[:2], last.leg
        beyond_zero = self.gradient.factor(jnp.vstack([xy, surface.depth_at(xy)])) <= 0
        vanishes = (leg.status == Status.ZERO_VELOCITY) | (missed & beyond_zero)
        status = first_failure(
            flag(vanishes, Status.ZERO_VELOCITY),
            flag(missed & (dot(k, k) > 0), Status.TURNED),
            flag(missed | ~last.done, Status.SHADOW),
            leg.status,
        )
        span, shift = last.span + last.step, last.step[None] * leg.arriving.point
        time = leg.time + dot(shift, leg.turned(slowness))
        leg = leg._replace(shift=leg.shift + shift, turn=-k * span[None], time=time, status=status)
        return span, leg

    def time(self, start: Vector, end: Vector, slowness: Vector, span: Scalar) -> Scalar:
        """The time (s) from ``start`` x0 to ``end`` x, in a form that is stationary with respect to
        the starting ``slowness`` p0 and the ``span`` σ:

            time = p·x − p0·x0 − level·σ + τ(p0, σ)

        It follows from ∫ p·dx − ∫ (f − 1/g) dσ, integrated by parts.
        """
        circle = self._circle(slowness, span)
        ratio = _atanh_ratio(dot(circle.k, circle.k) * circle.t**2 / 4)
        if self.media.isotropic:
            mean = ratio * reciprocal(self._isotropic_speed())
        else:
            nodes = self._nodes(circle, NODES[Accuracy.EXACT][0])[1]
            mean = ratio * reciprocal(nodes.speed[0]) + _added_time(nodes)
        return dot(slowness, end - start) - span * self.gradient.factor(end) + circle.t * mean

    def points(self, start: Vector, end: Vector, slowness: Vector, span: Scalar) -> Array:
        """Points (pieces + 1, 3, rays) along a leg from ``start`` to ``end``, in km.

        They are evenly spaced in t, on the ray with this starting ``slowness`` and ``span``.
        """
        circle, places = self._circle(slowness, span), np.arange(1, self.pieces) / self.pieces
        shifts = jax.vmap(lambda place: circle.shift(place * circle.t))(places)
        if self.media.isotropic:
            shifts *= reciprocal(self._isotropic_speed())[None, None]
        else:
            count = NODES[Accuracy.EXACT][0]
            nodes, integrals = self._nodes(circle, count)[1], _integrals(count, places)
            added = (integrals[:, :, None, None] * nodes.added_shift()[None]).sum(1)
            shifts *= reciprocal(nodes.speed[0])[None, None]
            shifts += circle.t[None, None] * jax.vmap(vecmat, (0, None))(added, self.media.axes)
        between = start[None] + shifts * reciprocal(circle.size)[None, None]
        return jnp.concatenate([start[None], between, end[None]])

    def _isotropic_speed(self) -> Scalar:
        return axial_speed(self.media, self.mode)

    def _velocity(self, slowness: Vector) -> Vector:
        """The rate dx/dσ = G/g² (3, rays) at which a ray with this slowness moves, in km/s."""
        leg = Straight(self.media, self.mode).one_second(slowness, spreads=False)
        return leg.shift * reciprocal((1 + leg.eikonal) ** 2)[None]

    def _circle(self, slowness: Vector, span: Scalar) -> _Circle:
        """The `_Circle` of a leg that starts with this slowness and runs for this span."""
        last = slowness - self.gradient.k * span[None]
        size, last_size = safe_sqrt(dot(slowness, slowness)), safe_sqrt(dot(last, last))
        normal, t = slowness * reciprocal(size)[None], 2 * span * reciprocal(size + last_size)
        return _Circle(normal, size, last_size, self.gradient.k, t)

    def _nodes(self, circle: _Circle, count: int) -> tuple[Sheet, _Nodes, Array]:
        """The slowness sheet of an arc's mode, its plane waves at ``count`` Gauss–Lobatto nodes,
        and whether the arc meets a shear singularity.
        """
        axes = self.media.axes
        circle = circle._replace(normal=matvec(axes, circle.normal), k=matvec(axes, circle.k))
        normals, square, a = jax.vmap(lambda place: circle.at(place * circle.t))(_lobatto(count)[0])
        sheet, swaps = sheet_through(self.media, self.mode, *normals[:: count // 2])
        nodes = _Nodes(normals, square, a, *jax.vmap(plane_wave, (None, 0))(sheet, normals))
        return sheet, nodes, swaps | nodes.singular.any(0)


class _ArcSearch(NamedTuple):
    """The state of the search for the span at which an arc meets a surface."""

    span: Scalar
    leg: Leg
    step: Scalar
    misses: Array
    done: Array


def _step(
    k: Vector,
    point: Vector,
    slowness: Vector,
    velocity: Vector,
    surface: Surfaces,
    duration: Scalar | None,
    count: Array | int,
) -> tuple[Scalar, Array]:
    """The next step of span (s) along a ray towards a surface, and whether the ray misses it.

    The ray is at ``point`` with the ``slowness`` p and the ``velocity`` dx/dσ. It is continued as a
    circle to the surface's tangent plane, which it meets where the parameter t solves

        A·t² − B·t + h = 0,    A = h·|k|²/4 + f·(N·k)/2,    B = |p|·N·dx/dσ + h·(e·k)

    Here N is the plane's upward normal, and h the point's depth under it. The step is

        Δσ = |p|·t·(1 − t·(e·k)/2)/(1 − |k|²·t²/4)

    If the circle misses the plane, t is that of its nearest approach. Where ``duration`` is a
    number and not NaN, the step lasts about that time (s) instead. Steps stop short of zero
    velocity. Towards a curved surface they have a further limit, which doubles with the ``count``
    of steps so far.
    """
    patch = surface.at(point[:2])
    size = jnp.sqrt(dot(slowness, slowness))
    factor = dot(slowness, velocity)
    height, along = point[2] - patch.depth, dot(slowness, k) * reciprocal(size)
    a = height * dot(k, k) / 4 + factor * dot(patch.normal, k) / 2
    b = size * dot(patch.normal, velocity) + height * along
    discriminant = b**2 - 4 * a * height
    approach = b + safe_sqrt(discriminant)
    missed = (discriminant < 0) | (approach <= 0)
    t = jnp.where(discriminant < 0, b * reciprocal(2 * a), 2 * height * reciprocal(approach))
    t = jnp.where(approach <= 0, 0, t)
    if surface.curved:  # a grazing ray would leap far past the first crossing
        limit = 5 * 2.0**count * jnp.abs(height * reciprocal(factor))
        t = jnp.clip(t, -limit, limit)
    if duration is not None:
        t = jnp.where(jnp.isnan(duration), t, duration * reciprocal(size * factor))
        missed &= jnp.isnan(duration)
    # The circle reaches zero velocity at t = 2/|k|.
    limit = 1.6 * jax.lax.rsqrt(dot(k, k) + 1e-12)
    t = jnp.clip(t, -limit, limit)
    return size * t * (1 - along * t / 2) / (1 - dot(k, k) * t**2 / 4), missed


def _added_time(nodes: _Nodes) -> Scalar:
    """The mean along an arc of (1/V − 1/V0)/(1 − a), in s/km: what anisotropy adds to dτ/dt."""
    slowness = reciprocal(nodes.speed)
    return _mean((slowness - slowness[:1]) * reciprocal(1 - nodes.a))


def _added_spreading(sheet: Sheet, nodes: _Nodes, start_slowness: Scalar) -> Matrix:
    """What anisotropy adds to an arc's spreading ∂x/∂p0 = −∫ ∇∇(1/g) dσ, divided by t/|p0|².

    It is a matrix (3, 3, rays) in the medium's axes, the mean over the quadrature ``nodes`` of

        [(∂G/∂p − 2·G·Gᵀ)/V³ − (I − 3·e·eᵀ)/V0]·(1 − a)/|m|⁴

    ``sheet`` is the mode's sheet of the slowness surface, and ``start_slowness`` is 1/V0.
    """

    def integrand(node: _Nodes) -> Matrix:
        slowness, e, group = reciprocal(node.speed), node.normal, node.group
        anisotropic = group_derivative(sheet, e * slowness[None], group) - 2 * outer(group, group)
        isotropic = (identity(3) - 3 * outer(e, e)) * start_slowness[None, None]
        weight = (1 - node.a) * reciprocal(node.square**2)
        return (anisotropic * (slowness**3)[None, None] - isotropic) * weight[None, None]

    return _mean(jax.vmap(integrand)(nodes))


def _mean(values: AnyArray) -> AnyArray:
    """The mean along an arc of values at its Gauss–Lobatto nodes. A single node is the middle."""
    if len(values) == 1:
        return values[0]
    weights = _lobatto(len(values))[1]
    return (values * weights.reshape(-1, *[1] * (values.ndim - 1))).sum(0)


@cache
def _lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of Gauss–Lobatto quadrature on the interval from 0 to 1."""
    polynomial = legendre.Legendre.basis(count - 1)
    places = np.r_[-1, np.sort(polynomial.deriv().roots().real), 1]
    return (places + 1) / 2, 1 / (count * (count - 1) * polynomial(places) ** 2)


def _integrals(count: int, ends: np.ndarray) -> np.ndarray:
    """The matrix (ends, count) that takes a function's values at ``count`` Gauss–Lobatto nodes to
    the integrals of their interpolating polynomial, from 0 to each of the ``ends``.
    """
    power = np.arange(count)
    coefficients = np.linalg.inv(_lobatto(count)[0][:, None] ** power)
    return ends[:, None] ** (power + 1) / (power + 1) @ coefficients


def _atanh_ratio(a: Scalar) -> Scalar:
    """atanh(√a)/√a. For small a it is a power series, so that its derivatives are finite at 0."""
    small = a < 1e-3
    root = jnp.sqrt(jnp.where(small | ~(a < 1), 0.25, a))
    series = 1 + a * (1 / 3 + a * (1 / 5 + a * (1 / 7 + a * (1 / 9 + a / 11))))
    return jnp.where(small, series, jnp.log((1 + root) / (1 - root)) / (2 * root))
