"""Dix-type averaging of η over flat layers, both ways (Wang and Tsvankin, 2009, equations 8-11)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.checks import check_if_concrete
from jaxmoveout.earth.interfaces import Plane
from jaxmoveout.earth.model import Layer, Model, require_homogeneous
from jaxmoveout.media.medium import Symmetry
from jaxmoveout.media.packing import elasticity
from jaxmoveout.media.registry import kind_of
from jaxmoveout.media.roles import number
from jaxmoveout.moveout.ellipses import effective_ellipses, entries, interval_ellipses
from jaxmoveout.moveout.nonhyperbolic import Coefficients, columns_of, ellipse_of, eta_along
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.tensors import floats, reciprocal

_DOUBLED = np.linspace(0, 2 * np.pi, 16, endpoint=False)  # twice each azimuth that η is taken along


def effective_moveout(model: Model, interval: bool = False) -> dict[str, Array]:
    """P-wave moveout down to each bottom of flat, untilted layers, as an events table's columns.

    Each column is (layers,). These are the small-offset values of equations 8 and 9, which a fit
    to a long spread only approaches. With ``interval`` they are each layer's own.
    """
    check_if_concrete(model)
    require_homogeneous(model, "effective_moveout", "fit two_point times instead")
    for n, layer in enumerate(model.layers, 1):
        _require_flat(layer, f"layer{n}")
    return _effective(model, interval)


def layer_coefficients(model: Model) -> Array:
    """Each flat layer's `Coefficients`, as (layers, 8), from its thickness h and its medium:

        t0 = 2h/vp0
        Vi² = vp0²·(1 + 2δi),  ηi = (εi − δi)/(1 + 2δi),  for i = 1, 2
        η3 = (ε1 − ε2 − δ3·(1 + 2ε2)) / ((1 + 2ε2)·(1 + 2δ3))

    V2 is the NMO velocity along x1, and V1 that across it. The notation is that of Wang and
    Tsvankin (2009).
    """
    vp0, _, epsilon1, epsilon2, delta1, delta2, delta3, _, _ = floats(
        [elasticity(layer.medium) for layer in model.layers]
    ).T
    phi = jnp.radians(floats([number(layer.medium, "x1_azimuth") for layer in model.layers]))
    depth = floats(
        [number(model.surface, "depth"), *(number(a.bottom, "depth") for a in model.layers)]
    )
    across, along = 1 / (vp0**2 * (1 + 2 * delta1)), 1 / (vp0**2 * (1 + 2 * delta2))
    eta1, eta2 = (epsilon1 - delta1) / (1 + 2 * delta1), (epsilon2 - delta2) / (1 + 2 * delta2)
    eta3 = (
        (epsilon1 - epsilon2 - delta3 * (1 + 2 * epsilon2)) / (1 + 2 * epsilon2) / (1 + 2 * delta3)
    )
    half = (along - across) / 2
    layers = Coefficients(
        t0=2 * jnp.diff(depth) / vp0,
        w_mean=(along + across) / 2,
        w_cos=half * jnp.cos(2 * phi),
        w_sin=half * jnp.sin(2 * phi),
        eta_mean=(eta1 + eta2) / 2,
        eta_split=(eta2 - eta1) / 2,
        eta3=eta3,
        phi=phi,
    )
    return jnp.stack(layers, axis=1)


def dix_interval(top: AnyArray, bottom: AnyArray) -> Array:
    """The coefficients (8,) of the layer between two events. With Δ for bottom less top,

        W⁻¹ = Δ(t0·W⁻¹) / Δt0
        V⁴·(1 + 8η) = Δ(t0·V⁴·(1 + 8η)) / Δt0  along each azimuth.

    Wang and Tsvankin (2009), equations 10 and 11.
    """
    both = jnp.stack([top, bottom])
    t0 = jnp.stack([Coefficients(*top).t0, Coefficients(*bottom).t0])
    w = interval_ellipses(t0, jax.vmap(ellipse_of)(both))[1]
    return _from_moment(t0[1] - t0[0], w, _quartic_moment(bottom) - _quartic_moment(top))


@compiled("interval")
def _effective(model: Model, interval: bool) -> dict[str, Array]:
    """t0, t0·W⁻¹ and t0·V⁴·(1 + 8η) each add over layers: equations 8 and 9."""
    theta = layer_coefficients(model)
    if not interval:
        t0 = jnp.cumsum(Coefficients(*theta.T).t0)
        w = effective_ellipses(t0, jax.vmap(ellipse_of)(theta))
        theta = jax.vmap(_from_moment)(t0, w, jnp.cumsum(jax.vmap(_quartic_moment)(theta), axis=0))
    return jax.vmap(columns_of)(theta)


def _require_flat(layer: Layer, name: str) -> None:
    if not isinstance(layer.bottom, Plane) or kind_of(layer.medium).symmetry == Symmetry.NONE:
        raise InputError(
            f"{name}: effective moveout needs a plane bottom and at most orthorhombic rock"
        )
    leans = [number(layer.bottom, "dip"), number(layer.medium, "tilt")]
    turned = getattr(layer.medium, "rotation", None) is not None
    if turned or any(not isinstance(one, jax.core.Tracer) and one != 0 for one in leans):
        raise InputError(
            f"{name}: effective moveout needs no dip or tilt; fit two_point times instead"
        )


def _squared_slowness(c: Coefficients) -> AnyArray:
    """1/V² in s²/km² along each azimuth."""
    return c.w_mean + c.w_cos * np.cos(_DOUBLED) + c.w_sin * np.sin(_DOUBLED)


def _quartic_moment(theta: AnyArray) -> Array:
    """V⁴·(1 + 8η)·t0 in km⁴/s³ along each azimuth, which adds over layers."""
    c = Coefficients(*theta)
    eta = eta_along(c, floats(np.cos(_DOUBLED)), floats(np.sin(_DOUBLED)))
    return (1 + 8 * eta) * c.t0 / _squared_slowness(c) ** 2


def _from_moment(t0: Array, w: Array, moment: Array) -> Array:
    """The coefficients (8,) with η = (moment/(t0·V⁴) − 1)/8 along each azimuth."""
    w11, w12, w22 = entries(w)
    ellipse = (w11 + w22) / 2, (w11 - w22) / 2, w12
    eta = (moment * _squared_slowness(Coefficients(t0, *ellipse)) ** 2 / t0 - 1) / 8
    return jnp.stack(Coefficients(t0, *ellipse, *_fit_eta(eta)))


def _fit_eta(eta: Array) -> tuple[Array, Array, Array, Array]:
    """The last four coefficients, by least squares. As harmonics, equation 15 is

        η(α) = eta_mean − η3/8 + eta_split·cos 2(α − φ1) + (η3/8)·cos 4(α − φ1),

    so the second and the fourth share the phase φ1.
    """

    def harmonics(phi: Array) -> Array:
        return jnp.stack([2 * (eta * jnp.cos(k * (_DOUBLED - 2 * phi))).mean() for k in (1, 2)])

    def explained(phi: Array) -> Array:
        return (harmonics(phi) ** 2).sum()

    trials = floats(np.linspace(0, np.pi / 2, 180, endpoint=False))
    phi = trials[jax.vmap(explained)(trials).argmax()]
    for _ in range(2):
        slope, curvature = jax.value_and_grad(jax.grad(explained))(phi)
        phi = phi - jnp.where(curvature < -1e-20, slope * reciprocal(curvature), 0)
    second, fourth = harmonics(phi)
    return eta.mean() + fourth, second, 8 * fourth, phi
