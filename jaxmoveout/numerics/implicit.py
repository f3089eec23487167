"""Derivatives of roots by the implicit function theorem.

A root is found by any iteration on values cut off from autodiff, then passed through one of these
functions to get its derivatives. The rule is applied to its own result, so they nest to any order.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmoveout.numerics.arrays import AnyArray, PyTree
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

Equation = Callable[[AnyArray, PyTree], AnyArray]


def newton_tolerance() -> float:
    """A relative Newton step so small that the next one would be lost in rounding."""
    return float(jnp.finfo(jax.dtypes.canonicalize_dtype(float)).eps) ** 0.55


def value_and_slope(function: Callable[[AnyArray], PyTree], x: AnyArray) -> tuple[PyTree, PyTree]:
    """A function that acts on each ray alone, and its derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def value_and_jacobian(function: Callable[[Vector], PyTree], x: Vector) -> tuple[PyTree, PyTree]:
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


def scalar_root(equation: Equation, root: AnyArray, arguments: PyTree) -> Array:
    """``root``, with the derivatives that keep ``equation(root, arguments)`` zero."""

    def solve(root: AnyArray, arguments: PyTree, change: AnyArray) -> AnyArray:
        return reciprocal(value_and_slope(lambda x: equation(x, arguments), root)[1]) * change

    return solved_root(equation, solve, root, arguments)


def vector_root(equation: Equation, root: AnyArray, arguments: PyTree) -> Array:
    """As `scalar_root`, for two or four unknowns to a ray."""

    def solve(root: AnyArray, arguments: PyTree, change: AnyArray) -> AnyArray:
        jacobian = value_and_jacobian(lambda x: equation(x, arguments), root)[1]
        return matvec(invert_jacobian(jacobian)[0], change)

    return solved_root(equation, solve, root, arguments)


def solved_root(equation: Equation, solve: Callable, root: AnyArray, arguments: PyTree) -> Array:
    """As `scalar_root`, where ``solve(root, arguments, change)`` applies the inverse of the
    equation's Jacobian over the root.
    """
    leaves = jax.tree.leaves(arguments)
    structure: PyTree = jax.tree.structure(arguments)

    def tangent(root: Array, leaves: list[Array], changes: dict[int, Array]) -> Array:
        def residual(root: Array, moved: dict[int, Array]) -> AnyArray:
            return equation(root, structure.unflatten((dict(enumerate(leaves)) | moved).values()))

        moving = {index: leaves[index] for index in changes}
        _, change = jax.jvp(partial(residual, root), (moving,), (changes,))
        return -solve(root, structure.unflatten(leaves), change)

    return _root.bind(root, *leaves, tangent=tangent)


def _jvp(primals: tuple, tangents: tuple, *, tangent: Callable) -> tuple[Array, PyTree]:
    root = _root.bind(*primals, tangent=tangent)
    changes = {i: one for i, one in enumerate(tangents[1:]) if not isinstance(one, ad.Zero)}
    return root, tangent(root, list(primals[1:]), changes) if changes else jnp.zeros_like(root)


def _batch(operands: tuple, axes: tuple, *, tangent: Callable) -> tuple[Array, int]:
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    root = operands[0]
    root = (
        jnp.broadcast_to(root, (size, *root.shape))
        if axes[0] is None
        else jnp.moveaxis(root, axes[0], 0)
    )

    def batched(root: Array, leaves: list[Array], changes: dict[int, Array]) -> Array:
        along = 0, list(axes[1:]), {index: axes[1 + index] for index in changes}
        return jax.vmap(tangent, along)(root, leaves, changes)

    return _root.bind(root, *operands[1:], tangent=batched), 0


# A primitive, since reverse mode through ``scan`` drops ``custom_jvp`` rules after their first use,
# which leaves second derivatives wrong.
_root = Primitive("implicit_root")
_root.def_impl(lambda root, *_, tangent: root)
_root.def_abstract_eval(lambda root, *_, tangent: root)
mlir.register_lowering(_root, lambda context, root, *_, tangent: [root])
ad.primitive_jvps[_root] = _jvp
batching.primitive_batchers[_root] = _batch
