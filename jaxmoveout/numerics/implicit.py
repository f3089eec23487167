"""Derivatives of roots by the implicit function theorem.

A root is found by any iteration on values cut off from autodiff, then passed through one of these
functions to get its derivatives. The rule is applied to its own result, so they nest to any order.
"""

from collections.abc import Callable
from typing import TypeVar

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

T = TypeVar("T")
Equation = Callable[[AnyArray, PyTree], AnyArray]
Push = Callable[[Callable[[PyTree], tuple[PyTree, PyTree]]], tuple[PyTree, PyTree]]


def newton_tolerance() -> float:
    """A relative Newton step so small that the next one would be lost in rounding."""
    return float(jnp.finfo(jax.dtypes.canonicalize_dtype(float)).eps) ** 0.55


def value_and_slope(function: Callable[[AnyArray], PyTree], x: AnyArray) -> tuple[PyTree, PyTree]:
    """The value and the derivative at x of a function that acts on each ray's scalar alone."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def value_and_jacobian(function: Callable[[Vector], PyTree], x: Vector) -> tuple[PyTree, PyTree]:
    """The value and the Jacobian (..., inputs, rays) at x of a function of each ray's vector."""
    basis = jnp.broadcast_to(jnp.eye(len(x))[:, :, None], (len(x), *x.shape))
    return jax.vmap(lambda dx: jax.jvp(function, (x,), (dx,)), out_axes=(None, -2))(basis)


def invert_jacobian(m: Matrix) -> tuple[Matrix, Scalar]:
    """Inverse and determinant of a 2 x 2 matrix, or of a 4 x 4 one by its 2 x 2 blocks."""
    if len(m) == 2:
        return inverse2(m), det2(m)
    top_inverse = inverse2(m[:2, :2])
    right, left = matmul(top_inverse, m[:2, 2:]), matmul(m[2:, :2], top_inverse)
    schur = m[2:, 2:] - matmul(m[2:, :2], right)
    schur_inverse = inverse2(schur)
    corner = -matmul(right, schur_inverse)
    top = jnp.concatenate([top_inverse - matmul(corner, left), corner], axis=1)
    bottom = jnp.concatenate([-matmul(schur_inverse, left), schur_inverse], axis=1)
    return jnp.concatenate([top, bottom]), det2(m[:2, :2]) * det2(schur)


def scalar_root(equation: Equation, root: AnyArray, arguments: PyTree) -> Array:
    """Give a known ``root`` x of F(x, a) = 0 its derivatives with respect to the ``arguments`` a.

    F is the ``equation``, with one unknown for each ray. Then dx = −(∂F/∂a·da)/(∂F/∂x).
    """

    def solve(root: AnyArray, arguments: PyTree, change: AnyArray) -> AnyArray:
        return reciprocal(value_and_slope(lambda x: equation(x, arguments), root)[1]) * change

    return solved_root(equation, solve, root, arguments)


def vector_root(equation: Equation, root: AnyArray, arguments: PyTree) -> Array:
    """Give a known ``root`` x (2 or 4, rays) of F(x, a) = 0 its derivatives with respect to a.

    F is the ``equation`` and a its ``arguments``. Then dx = −(∂F/∂x)⁻¹·∂F/∂a·da.
    """

    def solve(root: AnyArray, arguments: PyTree, change: AnyArray) -> AnyArray:
        jacobian = value_and_jacobian(lambda x: equation(x, arguments), root)[1]
        return matvec(invert_jacobian(jacobian)[0], change)

    return solved_root(equation, solve, root, arguments)


def solved_root(equation: Equation, solve: Callable, root: AnyArray, arguments: PyTree) -> Array:
    """Give a known ``root`` of ``equation(root, arguments)`` = 0 its implicit derivatives.

    ``solve(root, arguments, change)`` must apply the inverse of the equation's Jacobian with
    respect to the root to ``change``.
    """

    def tangent(root: AnyArray, arguments: PyTree, push: Push) -> AnyArray:
        change, _ = push(lambda arguments: (equation(root, arguments), None))
        return -solve(root, arguments, change)

    return with_tangent(tangent, jnp.asarray(root), arguments)


def stationary(function: Callable[[T, PyTree], Scalar], place: T, arguments: PyTree) -> Scalar:
    """Evaluate ``function(place, arguments)`` at a ``place`` where it is already known to be
    stationary with respect to ``place``.

    A traveltime is stationary with respect to its ray path, by Fermat's principle. First
    derivatives are then taken with the place held still, and only higher ones need the place's own.
    """

    def tangent(held: tuple[Array, T], arguments: PyTree, push: Push) -> Array:
        return push(lambda arguments: (function(held[1], arguments), None))[0]

    value = function(*jax.lax.stop_gradient((place, arguments)))
    return with_tangent(tangent, value, arguments, place)


def with_tangent(tangent: Callable, value: T, arguments: PyTree, *held: PyTree) -> T:
    """Return ``value`` unchanged, with ``tangent(value, arguments, push)`` as the rule that gives
    its change for a change of the ``arguments``.

    ``push(function)`` takes a function of the arguments that returns a pair. It gives the
    directional derivative of the first result along that change, and the second result as it is.
    With ``held`` values, whose own changes the rule ignores, ``tangent`` gets (value, *held) in
    place of the value.
    """
    values, given = jax.tree.leaves(value), jax.tree.leaves(arguments)
    first = (value, *held) if held else value
    leaves = jax.tree.leaves((first, arguments))
    structure: PyTree = jax.tree.structure((first, arguments))
    count, fixed = len(values), len(leaves) - len(given)

    def flat_tangent(leaves: list[Array], changes: dict[int, Array]) -> list[Array]:
        def push(function: Callable) -> tuple[PyTree, PyTree]:
            def of_moving(moved: dict[int, Array]) -> tuple[PyTree, PyTree]:
                return function(structure.unflatten((dict(enumerate(leaves)) | moved).values())[1])

            moving = {index: leaves[index] for index in changes}
            return jax.jvp(of_moving, (moving,), (changes,), has_aux=True)[1:]

        return jax.tree.leaves(tangent(*structure.unflatten(leaves), push))

    results = _root.bind(*leaves, tangent=flat_tangent, count=count, fixed=fixed)
    return jax.tree.unflatten(jax.tree.structure(value), results)


def _jvp(primals: tuple, tangents: tuple, **rule: PyTree) -> tuple[list[Array], list[PyTree]]:
    """The forward-mode rule of the primitive behind `with_tangent`: its values, and their changes.

    The first ``count`` operands are the values, and those from index ``fixed`` on are the
    arguments. Only the arguments' nonzero tangents go to the rule ``tangent``. With none, the
    changes are zero.
    """
    values, count = _root.bind(*primals, **rule), rule["count"]
    moving = [k for k in range(rule["fixed"], len(primals)) if type(tangents[k]) is not ad.Zero]
    if not moving:
        return values, [jnp.zeros_like(value) for value in values]
    return values, rule["tangent"]([*values, *primals[count:]], {k: tangents[k] for k in moving})


def _batch(operands: tuple, axes: tuple, **rule: PyTree) -> tuple[list[Array], list[int]]:
    """The ``vmap`` rule of the primitive behind `with_tangent`: its results, and their batch axes.

    ``axes`` holds each operand's batch axis, or None. The first ``count`` operands are the values,
    which get the batch axis first. The derivative rule ``tangent`` is mapped over the batch.
    """
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    count = rule["count"]
    values = [
        jnp.broadcast_to(operand, (size, *operand.shape))
        if axis is None
        else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands[:count], axes, strict=False)
    ]

    def batched(leaves: list[Array], changes: dict[int, Array]) -> list[Array]:
        along = [0] * count + list(axes[count:]), {index: axes[index] for index in changes}
        return jax.vmap(rule["tangent"], along)(leaves, changes)

    return _root.bind(*values, *operands[count:], **rule | {"tangent": batched}), [0] * count


def _values(*operands: T, count: int, **_: PyTree) -> list[T]:
    """The primitive's results, which are its first ``count`` operands unchanged."""
    return list(operands[:count])


# A primitive, since reverse mode through ``scan`` drops ``custom_jvp`` rules after their first use,
# which leaves second derivatives wrong.
_root = Primitive("implicit_root")
_root.multiple_results = True
_root.def_impl(_values)
_root.def_abstract_eval(_values)
mlir.register_lowering(_root, lambda context, *operands, **rule: _values(*operands, **rule))
ad.primitive_jvps[_root] = _jvp
batching.primitive_batchers[_root] = _batch
