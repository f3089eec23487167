"""The moveout equations of Wang and Tsvankin (2009), with two-way times.

All four forms are one equation, `times_at`, with some of its eight `Coefficients` held at zero.
Solvers and covariances take the coefficients as an array ``theta`` (8, ...), in the same order.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.correlations import correlation_columns
from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.media.roles import Number
from jaxmoveout.moveout.ellipses import ellipse_axes, symmetric
from jaxmoveout.numerics.arrays import AnyArray, ArrayLike, namespace
from jaxmoveout.numerics.batching import in_batches
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.devices import events_at_once
from jaxmoveout.numerics.pytree import part
from jaxmoveout.numerics.tensors import floats, reciprocal, safe_sqrt


class Coefficients(NamedTuple):
    """One event's moveout. ``Coefficients(*theta)`` names the rows of an array (8, ...).

    The NMO ellipse W, in s²/km², is held as its harmonics over the azimuth α:

        1/V²(α) = w_mean + w_cos·cos 2α + w_sin·sin 2α
    """

    t0: Number  # two-way time at zero offset, s
    w_mean: Number  # (w11 + w22)/2
    w_cos: Number = 0.0  # (w11 − w22)/2
    w_sin: Number = 0.0  # w12
    eta_mean: Number = 0.0  # (η1 + η2)/2
    eta_split: Number = 0.0  # (η2 − η1)/2
    eta3: Number = 0.0
    phi: Number = 0.0  # φ1, the azimuth of η's x1 axis, in radians


# Places in ``theta``, for masks and assignments.
T0, ETA, PHI = map(Coefficients._fields.index, ("t0", "eta_mean", "phi"))


class Form(NamedTuple):
    """A form of moveout: whether it varies with azimuth, and whether it has a quartic term, η."""

    azimuthal: bool
    quartic: bool

    @property
    def free(self) -> np.ndarray:
        """A mask (8,) of the `Coefficients` that this form fits. The others are zero."""
        both = self.azimuthal and self.quartic
        return np.array([True, True, *[self.azimuthal] * 2, self.quartic, *[both] * 3])

    @property
    def columns(self) -> list[str]:
        """The names of the columns that an events table holds for this form."""
        ellipse = ["w11", "w12", "w22", "vfast", "vslow", "azimuth"] * self.azimuthal
        etas = ["eta1", "eta2", "eta3", "eta_azimuth"] * (self.azimuthal and self.quartic)
        return ["t0", "vnmo", *["eta"] * self.quartic, *ellipse, *etas]

    @property
    def independent(self) -> list[str]:
        """The columns from which all others follow. A table states the correlations of these."""
        velocity = ["w11", "w12", "w22"] if self.azimuthal else ["vnmo"]
        etas = ["eta1", "eta2", "eta3", "eta_azimuth"] if self.azimuthal else ["eta"]
        return ["t0", *velocity, *etas * self.quartic]


FORMS = {
    "hyperbola": Form(False, False),
    "ellipse": Form(True, False),
    "eta": Form(False, True),
    "orthorhombic": Form(True, True),
}


def form_named(name: str) -> Form:
    """The form of moveout with a name in `FORMS`. Any other name raises `InputError`."""
    if name not in FORMS:
        raise InputError(f"unknown moveout {name!r}; {suggestion(name, FORMS)}")
    return FORMS[name]


def moveout_time(
    event: Mapping[str, Number | str], offset: ArrayLike, azimuth: ArrayLike = 0.0
) -> Array:
    """Two-way time of an event along its nonhyperbolic moveout curve.

    At offset x and azimuth α (Wang and Tsvankin, 2009, equations 1 and 12-15):

        t² = t0² + x²/V² − 2η·x⁴ / (V²·[t0²·V² + (1 + 2η)·x²])
        1/V² = w11·cos²α + 2·w12·sin α·cos α + w22·sin²α
        η = η1·sin²(α − φ1) + η2·cos²(α − φ1) − η3·sin²(α − φ1)·cos²(α − φ1)

    Args:
        event: A row of an events table, whose values broadcast with the offsets. It holds `t0` in
            s; `vnmo` in km/s, or `w11`, `w12` and `w22` in s²/km²; and optionally `eta`, or `eta1`,
            `eta2`, `eta3` and `eta_azimuth`, which is φ1 in degrees.
        offset: Distances from source to receiver (...), km.
        azimuth: Their directions (...), degrees.

    Returns:
        Times (...), s.

    Examples:
        >>> float(jm.moveout_time(dict(t0=0.6, vnmo=2.0, eta=0.0), offset=1.6))
        1.0
    """
    *theta, length, angle = jnp.broadcast_arrays(
        *coefficients(event), floats(offset), jnp.radians(floats(azimuth))
    )
    return times_at(jnp.stack(theta), jnp.stack([length * jnp.cos(angle), length * jnp.sin(angle)]))


def times_at(theta: AnyArray, offset: AnyArray) -> Array:
    """Two-way time t in s, for coefficients (8, ...) and offset vectors (2, ...) in km.

        t² = t0² + x²/V² − 2η·x⁴ / (V²·[t0²·V² + (1 + 2η)·x²])

    x is the offset's length, and V and η are those along it. Wang and Tsvankin (2009), equations 1
    and 12-15.
    """
    c, (x, y) = Coefficients(*theta), offset
    square, cos2, sin2 = x * x + y * y, x * x - y * y, 2 * x * y  # x² times 1, cos 2α and sin 2α
    delay = c.w_mean * square + c.w_cos * cos2 + c.w_sin * sin2  # x²/V²
    eta = eta_along(c, cos2 * reciprocal(square), sin2 * reciprocal(square))
    t0_squared = c.t0**2
    return safe_sqrt(
        t0_squared + delay - 2 * eta * delay**2 * reciprocal(t0_squared + (1 + 2 * eta) * delay)
    )


def eta_along(c: Coefficients, cos2: Array, sin2: Array) -> Array:
    """η along azimuths α, given cos 2α and sin 2α. Wang and Tsvankin (2009), equation 15:

        η(α) = η1·sin²(α − φ1) + η2·cos²(α − φ1) − η3·sin²(α − φ1)·cos²(α − φ1)

    It is written here in terms of cos 2(α − φ1).
    """
    turned = cos2 * jnp.cos(2 * c.phi) + sin2 * jnp.sin(2 * c.phi)
    return c.eta_mean + c.eta_split * turned - c.eta3 * (1 - turned**2) / 4


def ellipse_of(theta: AnyArray) -> Array:
    """The NMO ellipse W (..., 2, 2) in s²/km², of coefficients (8, ...)."""
    c = Coefficients(*theta)
    return symmetric(c.w_mean + c.w_cos, c.w_sin, c.w_mean - c.w_cos)


def is_real(theta: AnyArray) -> AnyArray:
    """Whether coefficients (8, ...) give a time that grows with offset along every azimuth.

    The NMO ellipse must be positive definite, and a lower bound on η must exceed −0.45.
    """
    c, xp = Coefficients(*theta), namespace(theta)
    least_eta = c.eta_mean - xp.abs(c.eta_split) - xp.abs(c.eta3) / 4
    return (c.w_mean > (c.w_cos**2 + c.w_sin**2) ** 0.5) & (least_eta > -0.45)


def natural_scales(theta: AnyArray) -> AnyArray:
    """The size of a modest change in each of the coefficients (8, ...), to scale a fit by.

    It is 10% of t0, 20% of the mean 1/V² for the ellipse, 0.1 for each η, and 0.3 radians for φ1.
    """
    c = Coefficients(*theta)
    w, eta = 0.2 * c.w_mean, 0.1 + 0 * c.t0
    return namespace(theta).array(Coefficients(0.1 * c.t0, w, w, w, eta, eta, eta, phi=3 * eta))


def coefficients(event: Mapping[str, Any]) -> Coefficients:
    """The eight coefficients of a row of an events table. Its other cells may hold anything."""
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
    return Coefficients(event["t0"], *ellipse, *etas)


def columns_of(theta: AnyArray) -> dict[str, Array]:
    """An events table's columns, in s, km/s and degrees, for one event's coefficients (8,).

    ``vnmo`` and ``eta`` come from the means of 1/V² and of η over azimuth. Of the two labellings
    of η, this takes the one with x1 nearer the slow NMO velocity.
    """
    c, w = Coefficients(*theta), ellipse_of(theta)
    vfast, vslow, azimuth = ellipse_axes(w)
    exchange = jnp.cos(2 * (c.phi - jnp.radians(azimuth))) > 0
    split = jnp.where(exchange, -1, 1) * c.eta_split
    columns = dict(
        t0=c.t0, vnmo=c.w_mean**-0.5, eta=c.eta_mean - c.eta3 / 8,
        w11=w[0, 0], w12=w[0, 1], w22=w[1, 1], vfast=vfast, vslow=vslow, azimuth=azimuth,
        eta1=c.eta_mean - split, eta2=c.eta_mean + split, eta3=c.eta3,
        eta_azimuth=(jnp.degrees(c.phi) + jnp.where(exchange, 90, 0)) % 180,
    )  # fmt: skip
    return {name: jnp.asarray(value) for name, value in columns.items()}


def report(form: Form, theta: AnyArray, covariance: AnyArray) -> dict:
    """A table's columns (...) for coefficients (..., 8) and their covariances C (..., 8, 8): the
    form's values, their standard deviations, and their correlations.

    The columns' covariance is G·C·Gᵀ, with G = ∂column/∂theta. An error that is not known is NaN,
    and that of an azimuth is at most 90°.
    """
    shape = np.shape(theta)[:-1]
    covariance = np.reshape(covariance, (-1, 8, 8))
    theta = np.vstack([np.reshape(theta, (-1, 8)), np.ones(8)])  # so that it is never empty
    values, gradients = part(
        in_batches(_columns_and_gradients, theta, 8 * events_at_once()), slice(-1)
    )
    columns = {name: values[name] for name in form.columns}
    for name in form.columns:
        variance = np.einsum("ei,eij,ej->e", gradients[name], covariance, gradients[name])
        sigma = np.sqrt(np.where(variance > 0, variance, np.nan))
        columns[f"sigma_{name}"] = np.minimum(sigma, 90) if name.endswith("azimuth") else sigma
    jacobian = np.stack([gradients[name] for name in form.independent], 1)
    columns |= correlation_columns(
        form.independent, jacobian @ covariance @ jacobian.swapaxes(1, 2)
    )
    return {name: np.array(column).reshape(shape)[()] for name, column in columns.items()}


@compiled()
def _columns_and_gradients(theta: Array) -> tuple[dict, dict]:
    """An events table's columns for coefficients (events, 8), and each column's gradient
    (events, 8) with respect to those.
    """
    return jax.vmap(columns_of)(theta), jax.vmap(jax.jacfwd(columns_of))(theta)
