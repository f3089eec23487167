"""det(Γ(p) − I), whose zeros are the slowness surface, and the eigenvalues of Γ(p).

Γ is the Christoffel matrix for the slowness p. With three mirror planes, its invariants are
polynomials in the squared slownesses. They have no eigenvectors in them, so they are cheap and
smooth. A TI medium keeps only one factor of its determinant, P-SV or SH, with zero for the missing
eigenvalues: that removes the double roots of isotropy and of the symmetry axis.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.media.moduli import Moduli
from jaxmoveout.numerics.arrays import AnyArray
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
    matrix,
    matvec,
    outer,
    reciprocal,
    safe_sqrt,
    trace,
    transpose,
    vecmat,
)

Invariants = tuple[Scalar, Scalar, Scalar]


@pytree
class Determinant:
    """With s = p² in the medium's axes, and Σs the sum of its components, Γ's invariants are

        I1 = linear·s,    I2 = s·quadratic·s,    I3 = s²·cubic·s + triple·(Σs)³,

    plus those of ``tensor`` for a medium without mirror planes, and det(Γ − I) = I1 − I2 + I3 − 1.
    What no medium of a model needs is None, and is left out of the compiled program.
    """

    linear: AnyArray | None = None
    quadratic: AnyArray | None = None
    cubic: AnyArray | None = None
    triple: AnyArray | None = None
    tensor: AnyArray | None = None

    def __add__(self, other: "Determinant") -> "Determinant":
        """Merge the coefficients of two sets of media. Each must be zero where the other is not."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Determinant(*(a if b is None else b if a is None else a + b for a, b in pairs))

    def invariants(self, p: Vector) -> Invariants:
        """The trace I1, the sum of principal minors I2 and the determinant I3 of Γ(p)."""
        s = p * p
        zero: Scalar = jnp.zeros(p.shape[1:])
        first, second, third = zero, zero, zero
        if self.linear is not None and self.quadratic is not None:
            first, second = dot(self.linear, s), dot(s, matvec(self.quadratic, s))
        if self.cubic is not None and self.triple is not None:
            third = dot(s * s, matvec(self.cubic, s)) + self.triple * s.sum(0) ** 3
        if self.tensor is None:
            return first, second, third
        extra = _tensor_invariants(self.tensor, p)
        return first + extra[0], second + extra[1], third + extra[2]

    def value(self, p: Vector) -> Scalar:
        """F(p) = det(Γ(p) − I), which is zero on the slowness surface."""
        first, second, third = self.invariants(p)
        return first - second + third - 1

    def gradient(self, p: Vector) -> Vector:
        """∇F (3, rays) of F(p) = det(Γ(p) − I). It is cheaper than `derivatives`."""
        if self.tensor is not None:
            return jax.grad(lambda p: self.value(p).sum())(p)
        assert self.linear is not None and self.quadratic is not None
        s = p * p
        over_s = self.linear - 2 * matvec(self.quadratic, s)
        if self.cubic is not None and self.triple is not None:
            over_s += 2 * s * matvec(self.cubic, s) + vecmat(s * s, self.cubic)
            over_s += (3 * self.triple * s.sum(0) ** 2)[None]
        return 2 * p * over_s

    def derivatives(self, p: Vector) -> tuple[Vector, Matrix]:
        """The gradient and Hessian of F = det(Γ(p) − I) with respect to p.

        With F_i and F_ij the derivatives with respect to the squares s_i = p_i², they are

            ∂F/∂p_i = 2·p_i·F_i,    ∂²F/∂p_i∂p_j = 4·p_i·p_j·F_ij + 2·δ_ij·F_i
        """
        if self.linear is None or self.quadratic is None:
            assert self.tensor is not None
            return _tensor_derivatives(self.tensor, p)
        s, eye = p * p, identity(3)
        over_s2 = secant = -2 * self.quadratic
        if self.cubic is not None and self.triple is not None:
            mixed = self.cubic * s[:, None]
            curved = mixed + transpose(mixed) + eye * matvec(self.cubic, s)[None]
            curved = curved + (3 * self.triple * s.sum(0))[None, None]
            over_s2, secant = over_s2 + 2 * curved, secant + curved
        over_s = self.linear + matvec(secant, s)
        gradient, hessian = 2 * p * over_s, 4 * outer(p, p) * over_s2 + 2 * eye * over_s[None]
        if self.tensor is None:
            return gradient, hessian
        extra = _tensor_derivatives(self.tensor, p)
        return gradient + extra[0], hessian + extra[1]

    def eigenvalues(self, invariants: Invariants) -> tuple[Scalar, Scalar, Scalar]:
        """The eigenvalues of Γ from its invariants: those of P, then the faster and slower shear.

        A TI factor has zeros for those that it lacks. Differentiate them implicitly, and not
        through this function.
        """
        first, second, third = invariants
        if self.cubic is None and self.tensor is None:
            spread = safe_sqrt(first**2 - 4 * second)
            return (first + spread) / 2, (first - spread) / 2, third
        largest = _largest_root(first, second, third)
        total, product = first - largest, third * reciprocal(largest)
        spread = safe_sqrt(total**2 - 4 * product)
        return largest, (total + spread) / 2, (total - spread) / 2


def mirrored_determinant(moduli: Moduli) -> Determinant:
    """The coefficients of det(Γ − I) for rock with three mirror planes (orthorhombic).

    They expand the invariants of Γ_ii = Σ_j diagonal_ij·s_j and Γ_ij² = coupling_ij²·s_i·s_j in the
    squared slownesses s.

    Here ``diagonal`` holds c11, c22 and c33 with the shear constants between them, and ``coupling``
    holds c23 + c44, c13 + c55 and c12 + c66.
    """
    c11, c22, c33, c44, c55, c66, k23, k13, k12 = moduli
    zero, eye = jnp.zeros_like(c11), identity(3)
    diagonal = matrix([c11, c66, c55], [c66, c22, c44], [c55, c44, c33])
    coupling = matrix([zero, k12, k13], [k12, zero, k23], [k13, k23, zero])
    # Of column i of the diagonal: the product without row m, and the entry in neither row i nor j.
    cofactors = matrix(
        [c66 * c55, c11 * c55, c11 * c66],
        [c22 * c44, c66 * c44, c66 * c22],
        [c44 * c33, c55 * c33, c55 * c44],
    )
    third = matrix([zero, c55, c66], [c44, zero, c66], [c44, c55, zero])
    linear = diagonal.sum(0)
    quadratic = (outer(linear, linear) - matmul(diagonal, diagonal) - coupling**2) / 2
    cubic = matmul(cofactors, diagonal) * (1 - 2 * eye / 3) - coupling**2 * third
    # At s = (1, 1, 1) all coefficients add up to det Γ, which leaves that of s1·s2·s3.
    g11, g22, g33 = c11 + c66 + c55, c66 + c22 + c44, c55 + c44 + c33
    whole = g11 * (g22 * g33 - k23**2) + k13 * (2 * k23 * k12 - g22 * k13) - g33 * k12**2
    triple = (whole - cubic.sum((0, 1))) / 6
    return Determinant(linear, quadratic, cubic - triple[None, None] * (3 - 2 * eye), triple)


def p_sv_determinant(moduli: Moduli) -> Determinant:
    """The coefficients of the P-SV factor of det(Γ − I) in a TI medium.

    With s = p² and r = s1 + s2, its invariants are

        I1 = (c11 + c55)·r + (c33 + c55)·s3
        I2 = (c11·r + c55·s3)·(c55·r + c33·s3) − k13²·r·s3
    """
    c11, c33, c55 = moduli.c11, moduli.c33, moduli.c55
    radial, axial, mixed = c11 * c55, c33 * c55, (c11 * c33 + c55**2 - moduli.k13**2) / 2
    quadratic = matrix([radial, radial, mixed], [radial, radial, mixed], [mixed, mixed, axial])
    return Determinant(jnp.stack([c11 + c55, c11 + c55, c33 + c55]), quadratic)


def christoffel_matrix(tensor: AnyArray, p: Vector) -> Matrix:
    """The Christoffel matrix Γ_ik = c_ijkl·p_j·p_l (3, 3, rays) of a stiffness in km²/s²."""
    return ((tensor * p[None, None, None]).sum(3) * p[None, :, None]).sum(1)


def _tensor_invariants(tensor: AnyArray, p: Vector) -> Invariants:
    """The invariants I1, I2 and I3 of the Christoffel matrix Γ(p), for a stiffness c_ijkl."""
    gamma = christoffel_matrix(tensor, p)
    first = trace(gamma)
    return first, (first**2 - (gamma**2).sum((0, 1))) / 2, det3(gamma)


def _tensor_derivatives(tensor: AnyArray, p: Vector) -> tuple[Vector, Matrix]:
    """The gradient and Hessian of det(Γ(p) − I) with respect to p, for a stiffness c_ijkl."""

    def total(p: Vector) -> Array:
        return det3(christoffel_matrix(tensor, p) - identity(3)).sum()

    return value_and_jacobian(jax.grad(total), p)


def _largest_root(first: Scalar, second: Scalar, third: Scalar) -> Scalar:
    """The largest root of λ³ − first·λ² + second·λ − third = 0, whose roots are all real.

    This is Viète's solution. Its t = cos(arccos(x)/3) comes from Newton's method, which XLA
    vectorizes.
    """
    mean = first / 3
    radius = safe_sqrt(mean**2 - second / 3)
    x = jnp.clip((mean**3 + (third - mean * second) / 2) * reciprocal(radius**3), -1, 1)
    # With t = 1/2 + u, 4t³ − 3t = x becomes u²(6 + 4u) = 1 + x, which stays regular at x = −1.
    target = 1 + x
    root = safe_sqrt(target / 2)
    u = root * (0.57735 + root * (-0.104 + 0.02665 * root))  # a close first guess
    for _ in range(2):
        u = u - (u * u * (6 + 4 * u) - target) * reciprocal(12 * u * (1 + u))
    return mean + radius * (1 + 2 * u)
