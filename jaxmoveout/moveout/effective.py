"""Dix-type averaging of η over flat layers, both ways (Wang and Tsvankin, 2009, equations 8-11).

An event's moveout is held as eight `Coefficients`: t0, three of the NMO ellipse W, and four of η
and its change with azimuth. η is averaged along 16 sampled azimuths. Equation numbers are the
paper's.
"""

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
from jaxmoveout.media.roles import Number, number
from jaxmoveout.moveout.ellipses import effective_ellipses, entries, interval_ellipses
from jaxmoveout.moveout.nonhyperbolic import T0, Coefficients, columns_of, ellipse_of, eta_along
from jaxmoveout.numerics.arrays import AnyArray, is_traced
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.tensors import floats, reciprocal

# Twice each azimuth along which η is taken, in radians.
_TWICE_AZIMUTH = np.linspace(0, 2 * np.pi, 16, endpoint=False)
# A layer's axes show in its ellipse and in its η, and the ellipse is a few times better known.
ELLIPSE_WEIGHT = 3.0


def effective_moveout(model: Model, interval: bool = False) -> dict[str, Array]:
    """P-wave moveout down to each bottom of flat, untilted layers, as an events table's columns.

    With Σ over the layers above, each of two-way time Δt0 (Wang and Tsvankin, 2009, equations 8
    and 9):

        t0 = Σ Δt0
        t0·W⁻¹ = Σ Δt0·W⁻¹
        t0·V⁴·(1 + 8η) = Σ Δt0·V⁴·(1 + 8η)

    The last line is applied along each azimuth, where a layer's V² is the growth of t0·V² across
    it, and the azimuthal form of η (equation 15) is fitted to the result. So the method `dix` of
    `strip` undoes this function. These are small-offset values, which a fit to a long spread only
    approaches. The ellipse is exact, but in orthorhombic layers η can be off by a few hundredths.

    Args:
        model: Homogeneous layers of at most orthorhombic rock, with no dip and no tilt.
        interval: Give each layer's own values instead.

    Returns:
        Columns of shape (layers,): `t0` in s; `vnmo`, `vfast` and `vslow` in km/s; `w11`, `w12`
            and `w22` in s²/km²; `eta`, `eta1`, `eta2` and `eta3`; and `azimuth` and `eta_azimuth`
            in degrees.

    Raises:
        InputError: A layer has a dip, a tilt, a gradient, a curved bottom or a lower symmetry,
            or the surface is not level.
    """
    check_if_concrete(model)
    require_homogeneous(model, "effective_moveout", "fit two_point times instead")
    if not isinstance(model.surface, Plane | None) or _is_nonzero(number(model.surface, "dip")):
        raise InputError("effective moveout needs a level surface; fit two_point times instead")
    for n, layer in enumerate(model.layers, 1):
        _require_flat(layer, f"layer{n}")
    return _effective(model, interval)


def layer_coefficients(model: Model) -> Array:
    """Each flat layer's `Coefficients`, as (layers, 8), from its thickness h and its medium:

        t0 = 2h/vp0
        Vi² = vp0²·(1 + 2δi),  ηi = (εi − δi)/(1 + 2δi),  for i = 1, 2
        η3 = (ε1 − ε2 − δ3·(1 + 2ε2)) / ((1 + 2ε2)·(1 + 2δ3))

    V2 is the NMO velocity along x1, and V1 that across it. The notation is that of Wang and
    Tsvankin (2009). A layer whose bottom lies above an earlier one is absent, so its h is zero.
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
    w_split = (along - across) / 2
    layers = Coefficients(
        t0=2 * jnp.diff(jax.lax.cummax(depth)) / vp0,
        w_mean=(along + across) / 2,
        w_cos=w_split * jnp.cos(2 * phi),
        w_sin=w_split * jnp.sin(2 * phi),
        eta_mean=(eta1 + eta2) / 2,
        eta_split=(eta2 - eta1) / 2,
        eta3=eta3,
        phi=phi,
    )
    return jnp.stack(layers, axis=1)


def dix_interval(top: AnyArray, bottom: AnyArray) -> Array:
    """The coefficients (8,) of the layer between two events, from theirs. With Δ for ``bottom``
    less ``top``,

        W⁻¹ = Δ(t0·W⁻¹) / Δt0

    gives the ellipse. Along each azimuth, Wang and Tsvankin (2009), equations 10 and 11,

        V² = Δ(t0·V²) / Δt0
        V⁴·(1 + 8η) = Δ(t0·V⁴·(1 + 8η)) / Δt0

    give η. Its form in one orthorhombic layer (equation 14) is fitted to those values. The V of the
    second line must come from the first. The ellipse's V differs from that between the axes, and
    the difference would pass for η3.
    """
    above, below = Coefficients(*top), Coefficients(*bottom)
    t0 = below.t0 - above.t0
    ellipses = jnp.stack([ellipse_of(top), ellipse_of(bottom)])
    layer = _elliptical(t0, interval_ellipses(jnp.stack([above.t0, below.t0]), ellipses)[1])
    second = _second_moment(below) - _second_moment(above)
    fourth = _fourth_moment(below) - _fourth_moment(above)
    return _with_eta(layer, (fourth * t0 / second**2 - 1) / 8, ELLIPSE_WEIGHT)


@compiled("interval")
def _effective(model: Model, interval: bool) -> dict[str, Array]:
    """An events table's columns (layers,) for the reflection from each flat layer's bottom, or with
    ``interval`` for each layer alone.

    t0, t0·W⁻¹ and t0·V⁴·(1 + 8η) each add over layers (Wang and Tsvankin, 2009, equations 8 and 9).
    """
    theta = layer_coefficients(model)
    if not interval:
        layers = Coefficients(*theta.T)
        t0 = jnp.cumsum(layers.t0)
        events = jax.vmap(_elliptical)(t0, effective_ellipses(t0, jax.vmap(ellipse_of)(theta)))
        second = jax.vmap(_second_moment)(events)
        growth = jnp.diff(second, axis=0, prepend=0.0)
        layer_fourth_moments = (
            (1 + 8 * jax.vmap(_eta)(layers)) * growth**2 * reciprocal(theta[:, T0, None])
        )
        eta = (jnp.cumsum(layer_fourth_moments, axis=0) * t0[:, None] / second**2 - 1) / 8
        theta = jax.vmap(_with_eta)(events, eta)
    return jax.vmap(columns_of)(theta)


def _require_flat(layer: Layer, name: str) -> None:
    """Raise `InputError` unless a layer is flat, untilted and at most orthorhombic."""
    if not isinstance(layer.bottom, Plane) or kind_of(layer.medium).symmetry == Symmetry.NONE:
        raise InputError(
            f"{name}: effective moveout needs a plane bottom and at most orthorhombic rock"
        )
    angles = [number(layer.bottom, "dip"), number(layer.medium, "tilt")]
    turned = getattr(layer.medium, "rotation", None) is not None
    if turned or any(map(_is_nonzero, angles)):
        raise InputError(
            f"{name}: effective moveout needs no dip or tilt; fit two_point times instead"
        )


def _is_nonzero(angle: Number) -> bool:
    """Whether an angle is known not to be zero. Under `jit` its value is not known."""
    return not is_traced(angle) and bool(angle != 0)


def _elliptical(t0: Number, w: Array) -> Coefficients:
    """The coefficients of moveout with the NMO ellipse ``w`` (2, 2), and with every η zero."""
    w11, w12, w22 = entries(w)
    return Coefficients(t0, (w11 + w22) / 2, (w11 - w22) / 2, w12)


def _eta(c: Coefficients) -> Array:
    """The anellipticity η along each of the sampled azimuths."""
    return eta_along(c, floats(np.cos(_TWICE_AZIMUTH)), floats(np.sin(_TWICE_AZIMUTH)))


def _second_moment(c: Coefficients) -> Array:
    """The product t0·V² along each of the sampled azimuths, in km²/s."""
    return floats(
        c.t0 / (c.w_mean + c.w_cos * np.cos(_TWICE_AZIMUTH) + c.w_sin * np.sin(_TWICE_AZIMUTH))
    )


def _fourth_moment(c: Coefficients) -> Array:
    """The product t0·V⁴·(1 + 8η) along each of the sampled azimuths, in km⁴/s³."""
    return (1 + 8 * _eta(c)) * _second_moment(c) ** 2 / c.t0


def _with_eta(c: Coefficients, eta: Array, ellipse_weight: float = 0.0) -> Array:
    """The coefficients ``c`` as an array (8,), with the last four fitted to the values ``eta``
    along the sampled azimuths α. As harmonics,

        η(α) = eta_mean − η3/8 + eta_split·cos 2(α − φ1) + (η3/8)·cos 4(α − φ1)

    is equation 15. In one layer φ1 is also an axis of the ellipse, which is equation 14. A positive
    ``ellipse_weight`` holds φ1 to that axis, yet leaves it to η where the ellipse is nearly a
    circle and has none.
    """

    def harmonics(phi: Array) -> Array:
        """The amplitudes of cos 2(α − φ) and cos 4(α − φ) in η, for the axis ``phi`` in radians."""
        return jnp.stack(
            [2 * (eta * jnp.cos(k * (_TWICE_AZIMUTH - 2 * phi))).mean() for k in (1, 2)]
        )

    def explained(phi: Array) -> Array:
        """The power of η, and of the weighted ellipse, in the harmonics with the axis ``phi``."""
        ellipticity = (c.w_cos * jnp.cos(2 * phi) + c.w_sin * jnp.sin(2 * phi)) / c.w_mean
        return (harmonics(phi) ** 2).sum() + (ellipse_weight * ellipticity) ** 2

    # A grid search for the best axis is refined by two Newton steps.
    trials = floats(np.linspace(0, np.pi / 2, 180, endpoint=False))
    phi = trials[jax.vmap(explained)(trials).argmax()]
    for _ in range(2):
        slope, curvature = jax.value_and_grad(jax.grad(explained))(phi)
        phi = phi - jnp.where(curvature < -1e-20, slope * reciprocal(curvature), 0)
    second, fourth = harmonics(phi)
    fitted = c._replace(eta_mean=eta.mean() + fourth, eta_split=second, eta3=8 * fourth, phi=phi)
    return jnp.stack(fitted)
