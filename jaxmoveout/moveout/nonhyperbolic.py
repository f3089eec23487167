"""The moveout equations of Wang and Tsvankin (2009), with two-way times.

All four forms are one equation with some of its eight coefficients held at zero:

    t0;  1/V²(α) = s + sc·cos 2α + ss·sin 2α;  η(α) from (η1 + η2)/2, (η2 − η1)/2, η3 and φ1 (rad).
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.moveout.ellipses import ellipse_axes, symmetric
from jaxmoveout.numerics.arrays import ArrayLike
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.tensors import floats, reciprocal, safe_sqrt

T0, S, SC, SS, ETA, ETA_SPLIT, ETA3, PHI = range(8)


class Form(NamedTuple):
    azimuthal: bool
    quartic: bool

    @property
    def free(self) -> np.ndarray:
        both = self.azimuthal and self.quartic
        return np.array([True, True, *[self.azimuthal] * 2, self.quartic, *[both] * 3])

    @property
    def columns(self) -> list[str]:
        ellipse = ["w11", "w12", "w22", "vfast", "vslow", "azimuth"] * self.azimuthal
        etas = ["eta1", "eta2", "eta3", "eta_azimuth"] * (self.azimuthal and self.quartic)
        return ["t0", "vnmo", *["eta"] * self.quartic, *ellipse, *etas]


FORMS = {
    "hyperbola": Form(False, False),
    "ellipse": Form(True, False),
    "eta": Form(False, True),
    "orthorhombic": Form(True, True),
}


def form_named(name: str) -> Form:
    if name not in FORMS:
        raise InputError(f"unknown moveout {name!r}; {suggestion(name, FORMS)}")
    return FORMS[name]


def moveout_time(event: Mapping[str, Any], offset: ArrayLike, azimuth: ArrayLike = 0.0) -> Array:
    """Two-way time (s) at offsets (km) and azimuths (degrees), by equations 1 and 12-15.

    ``event`` holds ``t0``; ``vnmo`` or ``w11, w12, w22``; and optionally ``eta`` or ``eta1, eta2,
    eta3, eta_azimuth``. Its values broadcast with the offsets.

    >>> float(jm.moveout_time(dict(t0=0.6, vnmo=2.0, eta=0.0), offset=1.6))
    1.0
    """
    *theta, length, angle = jnp.broadcast_arrays(
        *coefficients(event), floats(offset), jnp.radians(floats(azimuth))
    )
    return times_at(jnp.stack(theta), jnp.stack([length * jnp.cos(angle), length * jnp.sin(angle)]))


def times_at(theta: Any, offset: Any) -> Array:
    """For coefficients (8, ...) and offset vectors (2, ...)."""
    x, y = offset
    square, cos2, sin2 = x * x + y * y, x * x - y * y, 2 * x * y
    delay = theta[S] * square + theta[SC] * cos2 + theta[SS] * sin2
    eta = eta_along(theta, cos2 * reciprocal(square), sin2 * reciprocal(square))
    start = theta[T0] ** 2
    return safe_sqrt(start + delay - 2 * eta * delay**2 * reciprocal(start + (1 + 2 * eta) * delay))


def eta_along(theta: Any, cos2: Array, sin2: Array) -> Array:
    """Equation 15, given the cosine and sine of twice the azimuth."""
    turned = cos2 * jnp.cos(2 * theta[PHI]) + sin2 * jnp.sin(2 * theta[PHI])
    return theta[ETA] + theta[ETA_SPLIT] * turned - theta[ETA3] * (1 - turned**2) / 4


def ellipse_of(theta: Array) -> Array:
    return symmetric(theta[S] + theta[SC], theta[SS], theta[S] - theta[SC])


def is_real(theta: Any) -> Any:
    """Whether time grows with offset along every azimuth."""
    least_eta = theta[ETA] - abs(theta[ETA_SPLIT]) - abs(theta[ETA3]) / 4
    return (theta[S] > (theta[SC] ** 2 + theta[SS] ** 2) ** 0.5) & (least_eta > -0.45)


def natural_scales(theta: Any) -> Array:
    """A modest change in each coefficient."""
    return jnp.array([0.1 * theta[T0], *[0.2 * theta[S]] * 3, 0.1, 0.1, 0.1, 0.3])


def coefficients(event: Mapping[str, Any]) -> list[Any]:
    """The eight coefficients of a row of an events table."""
    if "t0" not in event or not ("vnmo" in event or "w11" in event):
        raise InputError("an event needs t0, and vnmo or w11, w12 and w22")
    if "w11" in event:
        w11, w12, w22 = event["w11"], event["w12"], event["w22"]
        ellipse = [(w11 + w22) / 2, (w11 - w22) / 2, w12]
    else:
        ellipse = [1 / event["vnmo"] ** 2, 0.0, 0.0]
    etas = [event.get("eta", 0.0), 0.0, 0.0, 0.0]
    if "eta1" in event:
        if "eta_azimuth" not in event:
            raise InputError("eta1, eta2 and eta3 need eta_azimuth, the azimuth of their x1 axis")
        eta1, eta2, phi = event["eta1"], event["eta2"], event["eta_azimuth"] * np.pi / 180
        etas = [(eta1 + eta2) / 2, (eta2 - eta1) / 2, event["eta3"], phi]
    return [event["t0"], *ellipse, *etas]


def columns_of(theta: Array) -> dict[str, Array]:
    """Of the two labellings of η, this takes the one with x1 nearer the slow NMO velocity."""
    w = ellipse_of(theta)
    vfast, vslow, azimuth = ellipse_axes(w)
    exchange = jnp.cos(2 * (theta[PHI] - jnp.radians(azimuth))) > 0
    split = jnp.where(exchange, -1, 1) * theta[ETA_SPLIT]
    return dict(
        t0=theta[T0], vnmo=theta[S] ** -0.5, eta=theta[ETA] - theta[ETA3] / 8,
        w11=w[0, 0], w12=w[0, 1], w22=w[1, 1], vfast=vfast, vslow=vslow, azimuth=azimuth,
        eta1=theta[ETA] - split, eta2=theta[ETA] + split, eta3=theta[ETA3],
        eta_azimuth=(jnp.degrees(theta[PHI]) + jnp.where(exchange, 90, 0)) % 180,
    )  # fmt: skip


def report(form: Form, theta: Any, covariance: Any) -> dict[str, float]:
    """A table's row: the form's values, then the standard deviation of each that has one."""
    values, sigmas = jax.device_get(_with_errors(floats(theta), floats(covariance)))
    row = {name: float(values[name]) for name in form.columns}
    return row | {f"sigma_{name}": float(sigmas[name]) or np.nan for name in form.columns}


@compiled()
def _with_errors(theta: Array, covariance: Array) -> tuple[dict, dict]:
    rows = jax.jacfwd(columns_of)(theta)
    sigmas = {name: safe_sqrt(row @ covariance @ row) for name, row in rows.items()}
    sigmas |= {name: jnp.minimum(sigmas[name], 90) for name in ("azimuth", "eta_azimuth")}
    return columns_of(theta), sigmas
