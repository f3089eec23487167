"""Closed-form inversion of one orthorhombic layer (Liu and Tsvankin, 2019, equations 10-20).

The reflector and its dip plane must both be symmetry planes of the layer. Then x1 lies in the dip
plane. Both functions are pure, and exact for exact data.
"""

import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.interfaces import Plane, to_polar
from jaxmoveout.earth.model import Layer
from jaxmoveout.media.orthorhombic import Orthorhombic
from jaxmoveout.moveout.ellipses import nmo_velocity
from jaxmoveout.numerics.arrays import ArrayLike
from jaxmoveout.numerics.tensors import floats


def layer_from_three_modes(tau0: ArrayLike, p: ArrayLike, w: ArrayLike) -> Layer:
    """One dipping orthorhombic layer in closed form, from picks of P and both shear waves.

    The reflector and its dip plane must both be symmetry planes of the layer; x1 is put in the dip
    plane. The dip φ must not be zero. With Sa the shear wave that is polarized along strike and Sb
    the other, equations 16, 19 and 20 of Liu and Tsvankin (2019) give

        cos φ = Vnmo(Sb, strike line) / Vnmo(Sa, dip line)
        V0 = sin φ / |p|            each mode's velocity along x3
        depth = vp0·τ0 / cos φ      from the P wave's time

    The anisotropy then follows from the NMO velocities on the two lines (equations 10 to 18). The
    result is exact for exact data. With noise, `invert` does better, since it weighs all the picks.

    Args:
        tau0: One-way zero-offset times (3,) at x = y = 0, in s, in the order P, Sa, Sb. Sa is S1 if
            γ1 > γ2.
        p: The slopes of those times (3, 2), in s/km.
        w: The NMO ellipses (3, 2, 2), in s²/km².

    Returns:
        An aligned `Orthorhombic` layer with its bottom. δ3 has no effect on the picks, and is left
            out.
    """
    slope, azimuths = to_polar(*floats(p).T)
    azimuth = azimuths[0]
    on_dip, on_strike = nmo_velocity(w, azimuth), nmo_velocity(w, azimuth + 90)
    cos_dip = on_strike[2] / on_dip[1]
    vp0, vs1, vs2 = jnp.sqrt(1 - cos_dip**2) / slope
    delta1, delta2 = _anisotropy_of(on_strike[0], vp0), _anisotropy_of(on_dip[0] * cos_dip, vp0)
    medium = Orthorhombic(
        vp0=vp0,
        vs0=vs2,
        epsilon1=delta1 + _anisotropy_of(on_strike[1], vs1) * (vs1 / vp0) ** 2,
        epsilon2=delta2 + _anisotropy_of(on_dip[2] * cos_dip, vs2) * (vs2 / vp0) ** 2,
        delta1=delta1,
        delta2=delta2,
        gamma1=_anisotropy_of(on_strike[2], vs2),
        gamma2=_anisotropy_of(on_strike[2], vs1),
        x1_azimuth=azimuth,
    )
    return _aligned(medium, floats(tau0)[0], cos_dip)


def layer_from_two_dips(flat_w: ArrayLike, tau0: ArrayLike, p: ArrayLike, w: ArrayLike) -> Layer:
    """Part of an orthorhombic layer in closed form, from a flat and a dipping P-wave event.

    The rock bends with its bedding, so it is untilted above the flat event, with the same x1
    azimuth. The dip plane must be a symmetry plane. From equations 11, 15 and 19 of Liu and
    Tsvankin (2019), with V the NMO velocity and φ the dip,

        cos φ = V(flat, dip line) / V(dipping, dip line)        vp0 = sin φ / |p|
        V(flat, strike line) = vp0·√(1 + 2δ1)                   V(flat, dip line) = vp0·√(1 + 2δ2)

    Args:
        flat_w: The flat event's NMO ellipse (2, 2), in s²/km².
        tau0: The dipping event's one-way zero-offset time at x = y = 0, in s.
        p: The slope of that time (2,), in s/km.
        w: The dipping event's NMO ellipse (2, 2), in s²/km².

    Returns:
        An aligned `Orthorhombic` layer with vp0, δ1, δ2, the azimuth of x1 and the dipping bottom.
            Its vs0 is set to vp0/2, and the other coefficients are left out.
    """
    slope, azimuth = to_polar(*floats(p))
    along, across = nmo_velocity(flat_w, azimuth), nmo_velocity(flat_w, azimuth + 90)
    cos_dip = along / nmo_velocity(w, azimuth)
    vp0 = jnp.sqrt(1 - cos_dip**2) / slope
    delta1, delta2 = _anisotropy_of(across, vp0), _anisotropy_of(along, vp0)
    medium = Orthorhombic(vp0, vp0 / 2, delta1=delta1, delta2=delta2, x1_azimuth=azimuth)
    return _aligned(medium, floats(tau0), cos_dip)


def _anisotropy_of(velocity: Array, axial: Array) -> Array:
    """The anisotropy coefficient x for which an NMO velocity is axial·√(1 + 2x)."""
    return ((velocity / axial) ** 2 - 1) / 2


def _aligned(medium: Orthorhombic, tau0: Array, cos: Array) -> Layer:
    """The aligned layer of this medium, with a plane bottom that dips along x1.

    ``cos`` is the cosine of the dip, and ``tau0`` the one-way P time (s) at x = y = 0.
    """
    bottom = Plane(medium.vp0 * tau0 / cos, jnp.degrees(jnp.arccos(cos)), medium.x1_azimuth)
    return Layer(medium, bottom, aligned=True)
