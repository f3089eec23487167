"""Least-squares fits of the moveout equations to times.

The coefficients ``theta`` (8,) are t0, three of the NMO ellipse, and four of η, as in
`Coefficients`. A form of moveout fits those in its mask ``free``, and holds the others at zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.moveout.nonhyperbolic import (
    PHI,
    Coefficients,
    Form,
    is_real,
    natural_scales,
    times_at,
)
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.batching import padded_rows
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.tensors import solve_positive
from jaxmoveout.solver.fitter import Fitter
from jaxmoveout.solver.linearization import ForwardModel, Linear
from jaxmoveout.solver.marquardt import LevenbergMarquardt
from jaxmoveout.solver.noise import NoiseModel
from jaxmoveout.solver.objective import Objective
from jaxmoveout.solver.stopping import Outcome

TYPICAL_ERROR = 1e-3  # s; it only scales the solver's tolerance


class Estimate(NamedTuple):
    """Moveout coefficients (8,) with their covariance (8, 8), which is zero where it is not
    known.
    """

    theta: np.ndarray
    covariance: np.ndarray
    status: str = "ok"
    sampling_error: float = 0.0  # s, the rms error of interpolation in the times that were fitted

    @staticmethod
    def failed(status: str) -> "Estimate":
        """An estimate of NaN, with a status that says why."""
        return Estimate(np.full(8, np.nan), np.zeros((8, 8)), status)


def fit_times(
    form: Form, offset: np.ndarray, time: np.ndarray, sigma: np.ndarray | None = None
) -> Estimate:
    """Fit a form of moveout to two-way times (s) at offset vectors (traces, 2) in km.

    The fit starts from the straight line of t² against x². Its covariance follows from the times'
    standard deviations ``sigma``, or else from the misfit. A fit that fails gives NaN, and a status
    that says why.
    """
    if len(time) <= form.free.sum():
        return Estimate.failed("too-few-traces")
    design = np.stack([np.ones(len(time)), (offset**2).sum(1)], 1)
    t0_squared, slowness_squared = np.linalg.lstsq(design, time**2)[0]
    if not (t0_squared > 0 and slowness_squared > 0):
        return Estimate.failed("no-real-velocity")
    errors = padded_rows(np.full(len(time), TYPICAL_ERROR) if sigma is None else sigma)
    noise = NoiseModel(errors, np.arange(len(errors)) < len(time))
    data = form.free, padded_rows(offset).T, padded_rows(time), noise
    # The misfit has several minima over η's axis, so the fit starts from four azimuths.
    azimuths = np.arange(4 if form.free[PHI] else 1) * np.pi / 8
    starts = [
        np.array(Coefficients(t0=np.sqrt(t0_squared), w_mean=slowness_squared, phi=phi))
        for phi in azimuths
    ]
    fits = [jax.device_get(_fit(theta, *data)) for theta in starts]
    theta, covariance, cost, outcome = min(fits, key=lambda fit: fit[2])
    if outcome != Outcome.CONVERGED:
        return Estimate.failed("not-converged")
    return Estimate(
        theta, covariance * (cost / (len(time) - form.free.sum()) if sigma is None else 1)
    )


def unit_covariance(theta: AnyArray, free: AnyArray, jacobian: AnyArray) -> Array:
    """The covariance (JᵀJ)⁻¹ (8, 8) of the free coefficients, for times of unit variance.

    J is the ``jacobian`` (traces, 8) of the times with respect to the coefficients. A faint prior
    bounds the error of φ1, the azimuth of η's axis, where η is the same along all azimuths.
    """
    scale = natural_scales(theta) * free
    scaled = jacobian * scale[None]
    normal = scaled.T @ scaled
    ridge = 1e-13 * jnp.trace(normal) + jnp.where(free, 1e-30, 1)
    return solve_positive(normal + jnp.diag(ridge), jnp.diag(scale)) * scale[:, None]


@dataclass
class _Moveout(ForwardModel):
    """The moveout equation at some offsets, for x = coefficients/scale."""

    offset: AnyArray
    scale: AnyArray

    def linearize(self, x: AnyArray, observed: AnyArray, rays: None = None) -> Linear:
        """The times in s and their Jacobian with respect to x (1, 8), as a batch of one model.

        No rays are traced, so every status is OK. The model counts as valid if its time grows with
        offset along every azimuth.
        """
        theta = x[0] * self.scale
        times, jacobian = times_at(theta, self.offset), jax.jacfwd(times_at)(theta, self.offset)
        status = jnp.zeros(observed.shape, int)
        jacobian = jacobian * self.scale[None]
        return Linear(times[None], status, jacobian[None], is_real(theta)[None])


@compiled()
def _fit(
    start: AnyArray, free: AnyArray, offset: AnyArray, time: AnyArray, noise: NoiseModel
) -> tuple:
    """Fit the moveout equation by Levenberg–Marquardt, from the coefficients ``start``.

    ``offset`` (2, traces) is in km, and ``time`` in s with the errors of ``noise``. Returns the
    coefficients, their covariance, χ² and the solver's `Outcome`.
    """
    scale = natural_scales(start)
    unbounded = jnp.full(8, jnp.inf)
    objective = Objective(noise, noise.used, free, -unbounded, unbounded)
    fitter = Fitter(_Moveout(offset, scale), objective, method=LevenbergMarquardt(longest_step=4.0))
    state = fitter.traced_fit(start / scale, time)
    theta = state.best.x * scale
    jacobian = noise.whitening()(jax.jacfwd(times_at)(theta, offset)[None])[0]
    return theta, unit_covariance(theta, free, jacobian), state.best.cost, state.outcome
