"""Derivatives of roots by the implicit function theorem.

A root is found by any iteration on values cut off from autodiff, then passed through one of these
functions to get its derivatives. Each rule calls its own function again, so they nest to any order.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.numerics.tensors import (
    Matrix,
    Scalar,
    Vector,
    det2,
    inverse2,
    matmul,
    matvec,
    reciprocal,
)


def newton_tolerance() -> float:
    """A relative Newton step so small that the next one would be lost in rounding."""
    return float(jnp.finfo(jax.dtypes.canonicalize_dtype(float)).eps) ** 0.55


def value_and_slope(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any]:
    """A function that acts on each ray alone, and its derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def value_and_jacobian(function: Callable[[Vector], Any], x: Vector) -> tuple[Any, Any]:
    """A function of each ray's vector, and its Jacobian with the input axis before the rays."""
    basis = jnp.broadcast_to(jnp.eye(len(x))[:, :, None], (len(x), *x.shape))
    return jax.vmap(lambda dx: jax.jvp(function, (x,), (dx,)), out_axes=(None, -2))(basis)


def invert_jacobian(m: Matrix) -> tuple[Matrix, Scalar]:
    """Inverse and determinant of a 2 x 2 matrix, or of a 4 x 4 one by its 2 x 2 blocks."""
    if len(m) == 2:
        return inverse2(m), det2(m)
    first = inverse2(m[:2, :2])
    right, left = matmul(first, m[:2, 2:]), matmul(m[2:, :2], first)
    complement = m[2:, 2:] - matmul(m[2:, :2], right)
    last = inverse2(complement)
    corner = -matmul(right, last)
    top = jnp.concatenate([first - matmul(corner, left), corner], axis=1)
    bottom = jnp.concatenate([-matmul(last, left), last], axis=1)
    return jnp.concatenate([top, bottom]), det2(m[:2, :2]) * det2(complement)


def _jvp_in_arguments(equation: Callable, root: Array, arguments: Any, tangents: Any) -> Array:
    return jax.jvp(lambda a: equation(root, a), (arguments,), (tangents,))[1]


def _again(function: Callable, equation: Callable, primals: tuple) -> Array:
    """Call a root function from its own rule.

    Reverse mode through ``scan`` inlines custom rules, which would leave second derivatives wrong.
    A checkpoint is opaque to that, and recomputing an identity costs nothing.
    """
    return jax.checkpoint(partial(function, equation), prevent_cse=False)(*primals)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def scalar_root(equation: Callable[[Array, Any], Array], root: Array, arguments: Any) -> Array:
    """``root``, with the derivatives that keep ``equation(root, arguments)`` zero."""
    return root


@scalar_root.defjvp
def _scalar_root_jvp(equation: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    root, arguments = _again(scalar_root, equation, primals), primals[1]
    _, slope = value_and_slope(lambda r: equation(r, arguments), root)
    return root, -reciprocal(slope) * _jvp_in_arguments(equation, root, arguments, tangents[1])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def vector_root(equation: Callable[[Array, Any], Array], root: Array, arguments: Any) -> Array:
    """As `scalar_root`, for two or four unknowns to a ray."""
    return root


@vector_root.defjvp
def _vector_root_jvp(equation: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    root, arguments = _again(vector_root, equation, primals), primals[1]
    inverse, _ = invert_jacobian(value_and_jacobian(lambda r: equation(r, arguments), root)[1])
    return root, -matvec(inverse, _jvp_in_arguments(equation, root, arguments, tangents[1]))
