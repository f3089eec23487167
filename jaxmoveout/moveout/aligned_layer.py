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
    """From picks at x = y = 0 of P, the shear wave polarized along strike, and the other.

    ``tau0`` is (3,) in s, ``p`` (3, 2) in s/km and ``w`` (3, 2, 2) in s²/km². The second mode is S1
    if γ1 > γ2. δ3 has no effect on the picks, and is left out.
    """
    slope, azimuths = to_polar(*floats(p).T)
    azimuth = azimuths[0]
    on_dip, on_strike = nmo_velocity(w, azimuth), nmo_velocity(w, azimuth + 90)
    cos = on_strike[2] / on_dip[1]
    vp0, vs1, vs2 = jnp.sqrt(1 - cos**2) / slope
    delta1, delta2 = _excess(on_strike[0], vp0), _excess(on_dip[0] * cos, vp0)
    medium = Orthorhombic(
        vp0=vp0,
        vs0=vs2,
        epsilon1=delta1 + _excess(on_strike[1], vs1) * (vs1 / vp0) ** 2,
        epsilon2=delta2 + _excess(on_dip[2] * cos, vs2) * (vs2 / vp0) ** 2,
        delta1=delta1,
        delta2=delta2,
        gamma1=_excess(on_strike[2], vs2),
        gamma2=_excess(on_strike[2], vs1),
        x1_azimuth=azimuth,
    )
    return _aligned(medium, floats(tau0)[0], cos)


def layer_from_two_dips(flat_w: ArrayLike, tau0: ArrayLike, p: ArrayLike, w: ArrayLike) -> Layer:
    """From P waves alone: a flat event's ellipse, and a dipping event's pick at x = y = 0.

    The rock bends with its bedding, so it is untilted above the flat event, with the same x1
    azimuth. This gives vp0, δ1, δ2 and the reflector; vs0 is set to vp0/2.
    """
    slope, azimuth = to_polar(*floats(p))
    along, across = nmo_velocity(flat_w, azimuth), nmo_velocity(flat_w, azimuth + 90)
    cos = along / nmo_velocity(w, azimuth)
    vp0 = jnp.sqrt(1 - cos**2) / slope
    delta1, delta2 = _excess(across, vp0), _excess(along, vp0)
    medium = Orthorhombic(vp0, vp0 / 2, delta1=delta1, delta2=delta2, x1_azimuth=azimuth)
    return _aligned(medium, floats(tau0), cos)


def _excess(velocity: Array, axial: Array) -> Array:
    """x of velocity = axial·√(1 + 2x)."""
    return ((velocity / axial) ** 2 - 1) / 2


def _aligned(medium: Orthorhombic, tau0: Array, cos: Array) -> Layer:
    bottom = Plane(medium.vp0 * tau0 / cos, jnp.degrees(jnp.arccos(cos)), medium.x1_azimuth)
    return Layer(medium, bottom, aligned=True)
