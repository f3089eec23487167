"""Cosines and sines for the ray kernels. XLA's own take one number at a time on a CPU."""

from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.numerics.arrays import AnyArray, is_traced

# Lambert's continued fraction for tan h, cut at this depth, is exact to rounding for |h| ≤ π/2.
_DEPTH = 11
_TERMS = [
    (-1) ** (k // 2) * factorial(2 * _DEPTH - k) / (factorial(k) * factorial(_DEPTH - k)) * 2**k
    for k in range(_DEPTH + 1)
]


def cos_sin(degrees: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The cosine and sine of angles in degrees."""
    if is_traced(degrees):
        return _rational_cos_sin(degrees)
    return np.cos(np.radians(degrees)), np.sin(np.radians(degrees))


@jax.custom_jvp
def _rational_cos_sin(degrees: AnyArray) -> tuple[Array, Array]:
    """The cosine and sine of angles in degrees, from Lambert's continued fraction written as the
    ratio of two polynomials, tan(angle/2) = p/q:

        cos = (q² − p²)/(q² + p²),    sin = 2·p·q/(q² + p²)

    The angle is first reduced to within ±180°.
    """
    half = (degrees - 360 * jnp.round(degrees / 360)) * (np.pi / 360)
    q, p = (_polynomial(_TERMS[parity::2], half * half) for parity in (0, 1))
    p *= half
    return (q * q - p * p) / (q * q + p * p), 2 * p * q / (q * q + p * p)


@_rational_cos_sin.defjvp
def _cos_sin_jvp(angles: tuple[Array], changes: tuple[Array]) -> tuple[tuple, tuple]:
    """The cosine and sine, and their exact changes for a change of the angle in degrees."""
    cos, sin = _rational_cos_sin(angles[0])
    change = changes[0] * (np.pi / 180)
    return (cos, sin), (-sin * change, cos * change)


def _polynomial(terms: list[float], x: Array) -> Array:
    """Σ terms[k]·xᵏ by Horner's rule, divided by the first of `_TERMS` to keep it near 1."""
    value: Array | float = terms[-1] / _TERMS[0]
    for term in terms[-2::-1]:
        value = value * x + term / _TERMS[0]
    return jnp.asarray(value)
