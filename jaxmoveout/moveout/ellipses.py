"""NMO ellipses W (..., 2, 2) in s²/km²: conversions, and the generalized Dix equation."""

import jax.numpy as jnp
from jax import Array

from jaxmoveout.media.medium import Medium
from jaxmoveout.media.waves import vertical_slowness
from jaxmoveout.numerics.arrays import ArrayLike
from jaxmoveout.numerics.batching import rays_first, rays_last
from jaxmoveout.numerics.tensors import floats, safe_sqrt


def entries(w: ArrayLike) -> list[Array]:
    """The entries w11, w12 and w22 of ellipses (..., 2, 2)."""
    matrix = floats(w)
    return [matrix[..., 0, 0], matrix[..., 0, 1], matrix[..., 1, 1]]


def symmetric(w11: ArrayLike, w12: ArrayLike, w22: ArrayLike) -> Array:
    """The symmetric matrices (..., 2, 2) with these entries, which broadcast."""
    flat, shape = rays_last([w11, w12, w12, w22])
    return rays_first(jnp.reshape(flat, (2, 2, -1)), shape)


def invert_ellipse(w: Array) -> Array:
    """The inverses of symmetric matrices (..., 2, 2)."""
    w11, w12, w22 = entries(w)
    return symmetric(w22, -w12, w11) / (w11 * w22 - w12**2)[..., None, None]


def nmo_velocity(w: ArrayLike, azimuth: ArrayLike) -> Array:
    """The NMO velocity that an ellipse W gives along an azimuth α.

        1/V²(α) = w11·cos²α + 2·w12·sin α·cos α + w22·sin²α

    This is equation 2 of Liu and Tsvankin (2019).

    Args:
        w: NMO ellipses (..., 2, 2), in s²/km².
        azimuth: In degrees from +x towards +y. It broadcasts with the leading axes of `w`.

    Returns:
        The velocity (...), in km/s. It is NaN where moveout is reversed, so that time falls with
            offset.

    Examples:
        >>> w = [[1 / 2.0**2, 0.0], [0.0, 1 / 4.0**2]]
        >>> round(float(jm.nmo_velocity(w, azimuth=90.0)), 9)
        4.0
    """
    w11, w12, w22, angle = jnp.broadcast_arrays(*entries(w), jnp.radians(floats(azimuth)))
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return (w11 * cos**2 + 2 * w12 * sin * cos + w22 * sin**2) ** -0.5


def ellipse_axes(w: ArrayLike) -> tuple[Array, Array, Array]:
    """The semi-axes and the orientation of NMO ellipses.

    The eigenvalues of W are 1/vfast² and 1/vslow².

    Args:
        w: NMO ellipses (..., 2, 2), in s²/km².

    Returns:
        Three arrays (...). They are the fast and the slow NMO velocity in km/s, and the fast one's
            azimuth in degrees, from 0 up to 180. A circle has azimuth 0.
    """
    w11, w12, w22 = entries(w)
    mean, half = (w11 + w22) / 2, (w22 - w11) / 2
    radius = safe_sqrt(half**2 + w12**2)
    azimuth = jnp.degrees(jnp.arctan2(-w12, jnp.where(radius > 0, half, 1))) / 2
    return (mean - radius) ** -0.5, (mean + radius) ** -0.5, (azimuth + 180) % 180


def ellipse_from_axes(vfast: ArrayLike, vslow: ArrayLike, azimuth: ArrayLike) -> Array:
    """The matrix W of NMO ellipses with given semi-axes. It undoes `ellipse_axes`.

        W = a·aᵀ/vfast² + b·bᵀ/vslow²

    Here a is the unit vector along `azimuth`, and b the one across it. The arguments broadcast.

    Args:
        vfast: The NMO velocity along `azimuth` (...), in km/s.
        vslow: The NMO velocity across it (...), in km/s.
        azimuth: In degrees from +x towards +y (...).

    Returns:
        The ellipses (..., 2, 2), in s²/km².
    """
    vfast, vslow, azimuth = jnp.broadcast_arrays(floats(vfast), floats(vslow), floats(azimuth))
    along, across = vfast**-2.0, vslow**-2.0
    cos, sin = jnp.cos(jnp.radians(azimuth)), jnp.sin(jnp.radians(azimuth))
    mixed = (along - across) * sin * cos
    return symmetric(along * cos**2 + across * sin**2, mixed, along * sin**2 + across * cos**2)


def layer_ellipse(medium: Medium, p: ArrayLike, mode: str = "P") -> Array:
    """The NMO ellipse of one homogeneous layer, for the zero-offset ray with given slopes.

        W = (p1·q,1 + p2·q,2 − q) · [q,ij]⁻¹

    This is equation 3 of Liu and Tsvankin (2019). Here q is the `vertical_slowness` of the upgoing
    ray, and q,i and q,ij are its derivatives with respect to p. The reflector is the plane normal
    to the ray's slowness vector, and its depth has no effect.

    Args:
        medium: Any medium.
        p: The slopes of the one-way zero-offset time (..., 2), in s/km. They are zero over a level
            reflector.
        mode: `"P"`, `"S1"` or `"S2"`; in isotropic or TI rock also `"SV"` or `"SH"`.

    Returns:
        The ellipses (..., 2, 2), in s²/km². They are NaN where the wave does not exist.
    """
    p = floats(p)
    q = vertical_slowness(medium, p, mode, upgoing=True)
    return ((p * q.gradient).sum(-1) - q.q)[..., None, None] * invert_ellipse(q.hessian)


def effective_ellipses(tau0: ArrayLike, interval: ArrayLike) -> Array:
    """Average the interval NMO ellipses of flat layers, by the generalized Dix equation.

        τ(n)·W(n)⁻¹ = Σ Δτ_k·W_k⁻¹,    over the layers k = 1 to n

    Here τ(n) and W(n) belong to the reflection from the bottom of layer n, and Δτ_k and W_k to
    layer k alone (Grechka, Tsvankin and Cohen, 1999). For circles it is the rms average of Dix.
    Where the interfaces above the reflector dip or curve, use `zero_offset`.

    Args:
        tau0: The zero-offset time to each layer's bottom (..., layers), in s, one-way or two-way.
        interval: Each layer's own ellipse (..., layers, 2, 2), in s²/km².

    Returns:
        The effective ellipse down to each bottom (..., layers, 2, 2), in s²/km².
    """
    tau0 = floats(tau0)
    weighted = jnp.diff(tau0, prepend=0.0)[..., None, None] * invert_ellipse(floats(interval))
    return tau0[..., None, None] * invert_ellipse(jnp.cumsum(weighted, axis=-3))


def interval_ellipses(tau0: ArrayLike, effective: ArrayLike) -> Array:
    """Each flat layer's own NMO ellipse, from those of the reflections at its top and bottom.

        W_n⁻¹ = [τ(n)·W(n)⁻¹ − τ(n−1)·W(n−1)⁻¹] / [τ(n) − τ(n−1)]

    This is Dix's differentiation for ellipses (Grechka, Tsvankin and Cohen, 1999), and it undoes
    `effective_ellipses`. It magnifies errors in a layer that is thin compared with its depth.

    Args:
        tau0: The zero-offset time τ(n) to each layer's bottom (..., layers), in s, one-way or
            two-way.
        effective: The ellipse W(n) of each of those reflections (..., layers, 2, 2), in s²/km².

    Returns:
        The interval ellipses W_n (..., layers, 2, 2), in s²/km².

    Examples:
        With V² of 4 and 6.5 km²/s² at 1 and 2 s, the second layer has V² = 2·6.5 − 4 = 9.

        >>> circles = [[[1 / square, 0.0], [0.0, 1 / square]] for square in (4.0, 6.5)]
        >>> w = jm.interval_ellipses([1.0, 2.0], circles)
        >>> round(float(jm.nmo_velocity(w[1], azimuth=0.0)), 9)
        3.0
    """
    tau0 = floats(tau0)
    weighted = jnp.diff(
        tau0[..., None, None] * invert_ellipse(floats(effective)), axis=-3, prepend=0.0
    )
    return jnp.diff(tau0, prepend=0.0)[..., None, None] * invert_ellipse(weighted)
