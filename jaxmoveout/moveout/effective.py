"""Dix-type averaging of η over flat layers, both ways (Wang and Tsvankin, 2009, equations 8-11)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.checks import check_if_concrete
from jaxmoveout.earth.interfaces import Plane
from jaxmoveout.earth.model import Layer, Model
from jaxmoveout.media.medium import Symmetry
from jaxmoveout.media.packing import elasticity
from jaxmoveout.media.registry import kind_of
from jaxmoveout.media.roles import number
from jaxmoveout.moveout.ellipses import effective_ellipses, entries, interval_ellipses
from jaxmoveout.moveout.nonhyperbolic import SC, SS, T0, S, columns_of, ellipse_of, eta_along
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.tensors import floats, reciprocal

_DOUBLED = np.linspace(0, 2 * np.pi, 16, endpoint=False)  # twice each azimuth that η is taken along


def effective_moveout(model: Model, interval: bool = False) -> dict[str, Array]:
    """P-wave moveout down to each bottom of flat, untilted layers, as an events table's columns.

    Each column is (layers,). These are the small-offset values of equations 8 and 9, which a fit
    to a long spread only approaches. With ``interval`` they are each layer's own.
    """
    check_if_concrete(model)
    for n, layer in enumerate(model.layers, 1):
        _require_flat(layer, f"layer{n}")
    return _effective(model, interval)


def layer_coefficients(model: Model) -> Array:
    """(layers, 8)."""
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
    ellipse = (along + across) / 2, half * jnp.cos(2 * phi), half * jnp.sin(2 * phi)
    etas = (eta1 + eta2) / 2, (eta2 - eta1) / 2, eta3, phi
    return jnp.stack([2 * jnp.diff(depth) / vp0, *ellipse, *etas], axis=1)


def dix_interval(top: Array, bottom: Array) -> Array:
    """The coefficients of the layer between two events: equations 10 and 11 at each azimuth."""
    both = jnp.stack([top, bottom])
    w = interval_ellipses(both[:, T0], jax.vmap(ellipse_of)(both))[1]
    return _from_moment(bottom[T0] - top[T0], w, _quartic_moment(bottom) - _quartic_moment(top))


@compiled("interval")
def _effective(model: Model, interval: bool) -> dict[str, Array]:
    theta = layer_coefficients(model)
    if not interval:
        t0 = jnp.cumsum(theta[:, T0])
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


def _squared_slowness(theta: Array) -> Array:
    return theta[S] + theta[SC] * np.cos(_DOUBLED) + theta[SS] * np.sin(_DOUBLED)


def _quartic_moment(theta: Array) -> Array:
    """V⁴·(1 + 8η)·t0 along each azimuth, which adds over layers."""
    eta = eta_along(theta, floats(np.cos(_DOUBLED)), floats(np.sin(_DOUBLED)))
    return (1 + 8 * eta) * theta[T0] / _squared_slowness(theta) ** 2


def _from_moment(t0: Array, w: Array, moment: Array) -> Array:
    w11, w12, w22 = entries(w)
    hyperbolic = jnp.stack([t0, (w11 + w22) / 2, (w11 - w22) / 2, w12])
    eta = (moment * _squared_slowness(hyperbolic) ** 2 / t0 - 1) / 8
    return jnp.concatenate([hyperbolic, _fit_eta(eta)])


def _fit_eta(eta: Array) -> Array:
    """Equation 15 by least squares: its second and fourth harmonics share the phase φ1."""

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
    return jnp.stack([eta.mean() + fourth, second, 8 * fourth, phi])
