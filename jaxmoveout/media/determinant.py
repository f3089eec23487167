"""det(Γ(p) − I), whose zeros are the slowness surface, and the eigenvalues of Γ(p).

With three mirror planes, Γ's invariants are polynomials in the squared slownesses. They have no
eigenvectors in them, so they are cheap and smooth. A TI medium keeps only one factor of its
determinant, P-SV or SH, with zero for the missing eigenvalues: that removes the double roots of
isotropy and of the symmetry axis.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.numerics.implicit import value_and_jacobian
from jaxmoveout.numerics.pytree import pytree
from jaxmoveout.numerics.tensors import (
    Matrix,
    Scalar,
    Vector,
    det3,
    dot,
    identity,
    matmul,
    matvec,
    outer,
    reciprocal,
    safe_sqrt,
    trace,
    transpose,
)

Invariants = tuple[Scalar, Scalar, Scalar]


@pytree
class Determinant:
    """With s = p² in the medium's axes, Γ's invariants are

    I1 = linear·s,  I2 = s·quadratic·s,  I3 = s²·cubic·s + triple·s1·s2·s3,

    plus those of ``tensor`` for a medium without mirror planes. What no medium of a model needs is
    None, and is left out of the compiled program.
    """

    linear: Array
    quadratic: Array
    cubic: Array | None
    triple: Array | None
    tensor: Array | None

    def invariants(self, p: Vector) -> Invariants:
        s = p * p
        first, second = dot(self.linear, s), dot(s, matvec(self.quadratic, s))
        third = jnp.zeros_like(first)
        if self.cubic is not None and self.triple is not None:
            third = dot(s * s, matvec(self.cubic, s)) + self.triple * s[0] * s[1] * s[2]
        if self.tensor is None:
            return first, second, third
        extra = _tensor_invariants(self.tensor, p)
        return first + extra[0], second + extra[1], third + extra[2]

    def value(self, p: Vector) -> Scalar:
        first, second, third = self.invariants(p)
        return first - second + third - 1

    def derivatives(self, p: Vector) -> tuple[Vector, Matrix]:
        """The gradient and Hessian of `value` over p."""
        s, eye = p * p, identity(3)
        over_s2 = secant = -2 * self.quadratic
        if self.cubic is not None and self.triple is not None:
            mixed = self.cubic * s[:, None]
            third_square = (1 - eye) * (s.sum(0)[None, None] - s[:, None] - s[None])
            curved = (
                2 * (mixed + transpose(mixed) + eye * matvec(self.cubic, s)[None])
                + self.triple[None, None] * third_square
            )
            over_s2, secant = over_s2 + curved, secant + curved / 2
        over_s = self.linear + matvec(secant, s)
        gradient, hessian = 2 * p * over_s, 4 * outer(p, p) * over_s2 + 2 * eye * over_s[None]
        if self.tensor is None:
            return gradient, hessian
        extra = _tensor_derivatives(self.tensor, p)
        return gradient + extra[0], hessian + extra[1]

    def eigenvalues(self, invariants: Invariants) -> tuple[Scalar, Scalar, Scalar]:
        """Largest first. Values only: differentiate them implicitly."""
        first, second, third = invariants
        if self.cubic is None and self.tensor is None:
            spread = safe_sqrt(first**2 - 4 * second)
            return (first + spread) / 2, (first - spread) / 2, third
        largest = _largest_root(first, second, third)
        total, product = first - largest, third * reciprocal(largest)
        spread = safe_sqrt(total**2 - 4 * product)
        return largest, (total + spread) / 2, (total - spread) / 2


def quadratic_coefficients(diagonal: Matrix, coupling: Matrix) -> tuple[Vector, Matrix]:
    linear = diagonal.sum(0)
    return linear, (outer(linear, linear) - matmul(transpose(diagonal), diagonal) - coupling**2) / 2


def cubic_coefficients(diagonal: Matrix, coupling: Matrix) -> tuple[Matrix, Scalar]:
    eye, total = identity(3), diagonal.sum(0)
    cofactors = (diagonal[0] * diagonal[1] * diagonal[2])[:, None] * reciprocal(diagonal)
    third_modulus = (total - (diagonal * eye).sum(0))[:, None] - diagonal
    cubic = matmul(cofactors, diagonal) * (1 - 2 * eye / 3) - coupling**2 * third_modulus
    # At s = (1, 1, 1) all ten coefficients add up to det Γ.
    return cubic, det3(eye * total[None] + coupling) - cubic.sum((0, 1))


def christoffel_matrix(tensor: Array, p: Vector) -> Matrix:
    return ((tensor * p[None, None, None]).sum(3) * p[None, :, None]).sum(1)


def _tensor_invariants(tensor: Array, p: Vector) -> Invariants:
    gamma = christoffel_matrix(tensor, p)
    first = trace(gamma)
    return first, (first**2 - (gamma**2).sum((0, 1))) / 2, det3(gamma)


def _tensor_derivatives(tensor: Array, p: Vector) -> tuple[Vector, Matrix]:
    def total(p: Vector) -> Array:
        return det3(christoffel_matrix(tensor, p) - identity(3)).sum()

    return value_and_jacobian(jax.grad(total), p)


def _largest_root(first: Scalar, second: Scalar, third: Scalar) -> Scalar:
    """Viète's solution, with cos(arccos(x)/3) by Newton's method: XLA vectorizes that."""
    mean = first / 3
    radius = safe_sqrt(mean**2 - second / 3)
    x = jnp.clip((mean**3 + (third - mean * second) / 2) * reciprocal(radius**3), -1, 1)
    # With t = 1/2 + u, 4t³ − 3t = x becomes u²(6 + 4u) = 1 + x, which stays regular at x = −1.
    target = 1 + x
    root = safe_sqrt(target / 2)
    u = root * (0.57735 + root * (-0.104 + 0.02665 * root))
    for _ in range(2):
        u = u - (u * u * (6 + 4 * u) - target) * reciprocal(12 * u * (1 + u))
    return mean + radius * (1 + 2 * u)
