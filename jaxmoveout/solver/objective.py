"""What a fit minimizes: whitened residuals under a loss, within bounds."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmoveout.numerics.arrays import AnyArray, is_traced, namespace, while_loop
from jaxmoveout.numerics.decomposition import inverse
from jaxmoveout.numerics.pytree import choose, pytree, static
from jaxmoveout.solver.linearization import Linear
from jaxmoveout.solver.noise import NoiseModel, SharedErrors

LOSSES = ("squares", "huber", "cauchy")


class Misfit(NamedTuple):
    """The cost of some residuals, and its parts. Each array has a first axis of fits."""

    cost: AnyArray
    terms: AnyArray  # each datum's ρ(e)
    errors: AnyArray  # e: the decorrelated residuals, less what the shared errors explain
    amplitudes: AnyArray  # c, of the shared errors
    weights: AnyArray | None  # ρ′(e)/2e for `NoiseModel.whitening`, unless the loss is squares
    noise: NoiseModel  # of the data that count


@pytree
class Objective:
    """For residuals r and the `NoiseModel`'s L, D and P, the cost is

        min over c of  Σ ρ(e) + |c|²,    e = L⁻¹·D⁻¹·(r − P·c)

    D holds the standard deviations, and L·Lᵀ the correlations. The columns of P are patterns of
    error that many data share, with the amplitudes c. With the loss ρ(e) = e² the cost is rᵀ·C⁻¹·r,
    the χ² of generalized least squares.

    Attributes:
        robust: The data to which the loss applies. Priors stay Gaussian.
        free: The entries of x that may move, between ``lower`` and ``upper``.
        huber_corner, cauchy_width: Each keeps 95 % of the efficiency of least squares.
        amplitude_tolerance, amplitude_steps: The iteration for the amplitudes c ends when they
            change by less than this, or after so many steps.
    """

    noise: NoiseModel
    robust: AnyArray
    free: AnyArray
    lower: AnyArray
    upper: AnyArray
    loss: str = static("squares")
    huber_corner: float = static(1.345)
    cauchy_width: float = static(2.385)
    amplitude_tolerance: float = static(1e-7)
    amplitude_steps: int = static(50)

    @property
    def freedom(self) -> AnyArray:
        """The degrees of freedom: the number of data minus that of parameters, and at least 1."""
        return namespace(self.noise.used).maximum(self.noise.used.sum() - len(self.free), 1)

    def within(self, x: AnyArray) -> AnyArray:
        """x (fits, free), clipped to the bounds."""
        return namespace(x, self.lower).clip(x, self.lower[None], self.upper[None])

    def residuals(self, linear: Linear, observed: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The residuals (fits, data), predicted minus observed, and a mask of the data that have
        one: those that are measured and could be predicted. The other residuals are zero.
        """
        xp = namespace(linear.values, observed, self.noise.used)
        present = self.noise.used[None] & (linear.status == 0) & xp.isfinite(linear.values)
        return xp.where(present, linear.values - xp.atleast_2d(observed), 0), present

    def misfit(self, residuals: AnyArray, present: AnyArray | None = None) -> Misfit:
        """The `Misfit` of residuals (fits, data), over the data that are ``present``, or else over
        all that are measured.
        """
        noise = self.noise if present is None else self.noise.restricted(present)
        errors = noise.decorrelate(residuals[..., None])[..., 0]
        amplitudes = residuals[:, :0]  # there are none without shared errors
        if noise.shared is not None:
            shared = noise.shared.mapped(noise.decorrelate)
            amplitudes = self._amplitudes(shared, errors)
            errors = errors - shared.expand(amplitudes)[..., 0]
        terms, weights = self._loss(errors)
        cost = terms.sum(1) + (amplitudes**2).reshape(len(errors), -1).sum(1)
        return Misfit(cost, terms, errors, amplitudes, weights, noise)

    def _loss(self, errors: AnyArray) -> tuple:
        """The loss ρ(e) of decorrelated residuals e, and the weight ρ′/2e of iteratively reweighted
        least squares, which is None for squares.

            squares: e²;    huber: e² up to k, then k·(2|e| − k);    cauchy: k²·ln(1 + e²/k²)

        k is ``huber_corner`` or ``cauchy_width``. Data outside the mask ``robust`` keep e².
        """
        xp, square = namespace(errors), errors**2
        if self.loss == "squares":
            return square, None
        if self.loss == "huber":
            corner, size = self.huber_corner, xp.abs(errors)
            outer = corner * (2 * size - corner)
            robust = xp.where(size > corner, outer, square), corner / xp.maximum(size, corner)
        else:
            ratio = square / self.cauchy_width**2
            robust = self.cauchy_width**2 * xp.log1p(ratio), 1 / (1 + ratio)
        return choose(self.robust, robust, (square, xp.ones_like(square)))

    def _amplitudes(self, shared: SharedErrors, data: AnyArray) -> AnyArray:
        """The amplitudes c (fits, groups, patterns, 1) of the shared errors.

        They minimize Σ ρ(data − Q·c) + |c|², for the decorrelated residuals ``data`` and the
        decorrelated patterns Q in ``shared``. Iteratively reweighted least squares finds them, with
        the loss's weights w:

            (I + Qᵀ·w·Q)·c = Qᵀ·w·data
        """

        def solved(weights: AnyArray, data: AnyArray) -> AnyArray:
            return inverse(shared.normal(weights)) @ shared.project((weights * data)[..., None])

        fixed = jax.lax.stop_gradient(data) if is_traced(data) and self.loss != "squares" else data
        amplitudes = inverse(shared.normal()) @ shared.project(fixed[..., None])
        if self.loss == "squares":
            return amplitudes

        def reweight(state: tuple) -> tuple:
            old, _, steps = state
            weights = self._loss(fixed - shared.expand(old)[..., 0])[1]
            new = solved(weights, fixed)
            return new, abs(new - old).max(), steps + 1

        def unsettled(state: tuple) -> AnyArray:
            _, change, steps = state
            return (change > self.amplitude_tolerance) & (steps < self.amplitude_steps)

        amplitudes = while_loop(unsettled, reweight, (amplitudes, np.inf, 0))[0]
        if not is_traced(data):
            return amplitudes
        # By the implicit function theorem, the derivative is that of a solution with w = ρ″/2.
        errors = fixed - shared.expand(amplitudes)[..., 0]
        curvature = jax.jvp(lambda e: e * self._loss(e)[1], (errors,), (0 * errors + 1,))[1]
        return amplitudes + solved(curvature, data - fixed)
