"""The course of a ray through a gradient, with no differential equation to solve.

Let g(p) be the square root of the written medium's Christoffel eigenvalue, and f = level + k·x the
factor on its velocities, so that f·g = 1 on a ray. With dτ = f·dσ, Hamilton's equations become

    p = p0 − k·σ,    dx/dσ = ∇g/g²,    dτ/dσ = 1/g

In place of σ, an arc has the parameter t (km) that makes the isotropic ray, a circle, rational.
With n the wave normal at the start, m = n − k·t/2 and a = |k|²·t²/4, the wave normal at t is n
mirrored about m,

    e = 2·m·(m·n)/|m|² − n,    p = e·|p0|·|m|²/(1 − a)

and with V and G the written medium's phase and group velocity for e, and V0 and f0 at the start,

    x − x0 = f0·t·m/|m|² + f0·∫ (V0·G/V² − e)/|m|² dt
    τ = t·atanh(√a)/(V0·√a) + ∫ (1/V − 1/V0)/(1 − a) dt

The integrals hold only what anisotropy adds, so a few Gauss–Legendre nodes do. All is smooth at
k = 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.media.gradient import Gradient
from jaxmoveout.media.packing import Media
from jaxmoveout.media.sheets import Sheet, plane_wave, sheet_through
from jaxmoveout.numerics.tensors import (
    Matrix,
    Scalar,
    Vector,
    dot,
    matvec,
    reciprocal,
    safe_sqrt,
    vecmat,
)

NODES, ROUGH_NODES = 6, 2


class Heading(NamedTuple):
    """The written medium's plane wave at one place on an arc."""

    normal: Vector
    speed: Scalar
    group: Vector
    singular: Array


class Arc(NamedTuple):
    start: Vector
    normal: Vector
    slowness: Scalar  # its size at the start
    gradient: Gradient
    axes: Matrix
    sheet: Sheet | None  # None if all rock is isotropic

    @property
    def speed(self) -> Scalar:
        """V0."""
        return reciprocal(self.slowness * self.gradient.factor(self.start))

    def slowness_at(self, t: Scalar) -> Vector:
        normal, square, a = _mirrored(self.normal, self.gradient.k, t)
        return normal * (self.slowness * square * reciprocal(1 - a))[None]

    def heading(self, t: Scalar) -> Heading:
        normal = _mirrored(self.normal, self.gradient.k, t)[0]
        if self.sheet is None:
            return Heading(normal, self.speed, self.speed[None] * normal, jnp.zeros(t.shape, bool))
        speed, group, singular = plane_wave(self.sheet, matvec(self.axes, normal))
        return Heading(normal, speed, vecmat(group, self.axes), singular)

    def rates(self, t: Scalar) -> tuple[Vector, Scalar]:
        """dx/dt and dτ/dt."""
        (_, square, a), wave = _mirrored(self.normal, self.gradient.k, t), self.heading(t)
        scale = reciprocal(self.slowness * wave.speed**2 * square)
        return wave.group * scale[None], reciprocal(wave.speed * (1 - a))

    def follow(self, t: Scalar, nodes: int = NODES) -> tuple[Vector, Scalar]:
        """The point (km) and the time (s) at t."""
        k, factor = self.gradient.k, self.gradient.factor(self.start)
        m = self.normal - k * t[None] / 2
        shift = m * reciprocal(dot(m, m))[None]
        time = _atanh_ratio(dot(k, k) * t**2 / 4) * reciprocal(self.speed)
        if self.sheet is not None:
            more_shift, more_time = self._mean_anisotropy(t, nodes)
            shift, time = shift + more_shift, time + more_time
        return self.start + (factor * t)[None] * shift, t * time

    def _mean_anisotropy(self, t: Scalar, nodes: int) -> tuple[Vector, Scalar]:
        """The two integrands' means from 0 to t. The nodes stay in the medium's axes."""
        sheet, speed = self.sheet, self.speed
        normal, k = matvec(self.axes, self.normal), matvec(self.axes, self.gradient.k)
        assert sheet is not None

        def weighted(place: Scalar, weight: Scalar) -> tuple[Vector, Scalar]:
            e, square, a = _mirrored(normal, k, place * t)
            phase, group, _ = plane_wave(sheet, e)
            slowness = reciprocal(phase)
            shift = (group * (speed * slowness**2)[None] - e) * (weight * reciprocal(square))[None]
            return shift, (slowness - reciprocal(speed)) * weight * reciprocal(1 - a)

        places, weights = np.polynomial.legendre.leggauss(nodes)
        shifts, times = jax.vmap(weighted)((places + 1) / 2, weights / 2)
        return vecmat(shifts.sum(0), self.axes), times.sum(0)


def arc_from(media: Media, mode: Array, start: Vector, slowness: Vector) -> Arc:
    """The ray that leaves a point with a slowness, which must lie on the mode's sheet there."""
    assert media.gradient is not None
    size = safe_sqrt(dot(slowness, slowness))
    normal = slowness * reciprocal(size)[None]
    sheet = None if media.isotropic else sheet_through(media, mode, matvec(media.axes, normal))
    return Arc(start, normal, size, media.gradient, media.axes, sheet)


def _mirrored(normal: Vector, k: Vector, t: Scalar) -> tuple[Vector, Scalar, Scalar]:
    """e, |m|² and a. Written out along n and k, since their products do not depend on t."""
    along, a = dot(normal, k) * t, dot(k, k) * t**2 / 4
    square = 1 - along + a
    scale = reciprocal(square)
    return normal * ((1 - a) * scale)[None] - k * (t * (1 - along / 2) * scale)[None], square, a


def _atanh_ratio(a: Scalar) -> Scalar:
    """atanh(√a)/√a, with every derivative at zero."""
    small = a < 1e-3
    root = jnp.sqrt(jnp.where(small, 0.25, a))
    series = 1 + a * (1 / 3 + a * (1 / 5 + a * (1 / 7 + a * (1 / 9 + a / 11))))
    return jnp.where(small, series, jnp.log((1 + root) / (1 - root)) / (2 * root))
