"""A layer's interval moveout from the reflections at its top and bottom (Wang and Tsvankin, 2009).

It comes from Dix-type differentiation, or from velocity-independent layer stripping (VILS).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmoveout.intervals.fits import TYPICAL_ERROR, Estimate, fit_times, unit_covariance
from jaxmoveout.intervals.reflections import Reflection, time_errors
from jaxmoveout.moveout.effective import dix_interval
from jaxmoveout.moveout.nonhyperbolic import Coefficients, Form, times_at
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.batching import padded_rows
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.traveltimes.sampling import COARSE, interpolate, tolerance
from jaxmoveout.traveltimes.shared_legs import Arrivals, strip_legs, strip_sampled
from jaxmoveout.traveltimes.time_surface import trace_ends, trace_slopes


def by_dix(form: Form, top: Reflection, bottom: Reflection) -> Estimate:
    """A layer's interval moveout by Dix-type differentiation between its top and bottom."""
    theta, jacobians = jax.device_get(_dix(top.effective.theta, bottom.effective.theta))
    c = Coefficients(*theta)
    if not c.w_mean > np.hypot(c.w_cos, c.w_sin):
        return Estimate.failed("no-real-velocity")
    return Estimate(theta * form.free, _propagated(jacobians, top, bottom))


def by_vils_on_moveout(form: Form, top: Reflection, bottom: Reflection) -> Estimate:
    """A layer's interval moveout by VILS, with times and slopes from the moveout equations that
    were fitted at its top and bottom, as in Wang and Tsvankin (2009).
    """
    thetas = top.effective.theta, bottom.effective.theta
    spread = bottom.sampled(form)
    offset, time = jax.device_get(_interval_moveout(*thetas, spread))
    good = np.isfinite(time) & (time > 0)
    estimate = fit_times(form, offset.T[good], time[good])
    if estimate.status != "ok":
        return estimate
    spread = np.where(good, spread, spread[:, good][:, :1])
    jacobians = jax.device_get(_vils_jacobians(estimate.theta, form.free, *thetas, spread))
    return estimate._replace(covariance=_propagated(jacobians, top, bottom))


def by_vils_on_times(form: Form, top: Reflection, bottom: Reflection) -> Estimate:
    """A layer's interval moveout by VILS on the measured times at its top and bottom.

    The bottom's slopes are the table's own, or else those of a smooth surface through its times.
    """
    assert top.times and bottom.times and bottom.nearby
    ends, slopes = trace_ends(bottom.times), trace_slopes(bottom.times)
    above = interpolate(top.times, pure=True, lateral=False)
    surfaces, slope_errors = [above], None
    if np.isnan(slopes).any():
        below = interpolate(bottom.nearby, pure=True)
        slopes = np.where(np.isnan(slopes), below.fit.slopes(ends), slopes)
        surfaces, slope_errors = [above, below], below.slope_errors(padded_rows(ends))
    target = Arrivals.padded(ends, slopes, bottom.times["time"])
    stripped, errors = strip_sampled(above, target, slope_errors)
    rows = np.flatnonzero(np.isfinite(stripped.time[: len(ends)]))
    sigma = time_errors(bottom.times)
    offset = np.asarray(stripped.receiver - stripped.source).T[rows]
    time = np.asarray(stripped.time)[rows]
    estimate = fit_times(form, offset, time, None if sigma is None else sigma[rows])
    if estimate.status != "ok":
        return estimate
    # The overburden's errors are smooth and leave no scatter in the fit, so they are added apart.
    thetas = top.effective.theta, bottom.effective.theta
    spread = bottom.sampled(form)
    by_top = np.nan_to_num(_vils_jacobians(estimate.theta, form.free, *thetas, spread)[0])
    covariance = estimate.covariance + by_top @ top.effective.covariance @ by_top.T
    # So are the errors of interpolation, which the few coefficients are taken to absorb in full.
    error = float(np.sqrt(np.mean(errors[rows] ** 2)))
    per_variance = fit_times(form, offset, time, np.full(len(rows), TYPICAL_ERROR)).covariance
    covariance += per_variance * (error / TYPICAL_ERROR) ** 2 * len(rows) / form.free.sum()
    status = COARSE if error > tolerance(*surfaces) else "ok"
    return Estimate(estimate.theta, covariance, status, error)


def _propagated(jacobians: tuple, *reflections: Reflection) -> np.ndarray:
    """The covariance Σ G·C·Gᵀ of interval coefficients, from each reflection's covariance C and the
    Jacobian G over that reflection's coefficients.
    """
    pairs = zip(map(np.nan_to_num, jacobians), reflections, strict=True)
    return np.sum(
        [jacobian @ reflection.effective.covariance @ jacobian.T for jacobian, reflection in pairs],
        axis=0,
    )


@compiled()
def _dix(top: AnyArray, bottom: AnyArray) -> tuple[Array, tuple]:
    """The coefficients of `dix_interval`, and their Jacobians over the top's and the bottom's."""
    return dix_interval(top, bottom), jax.jacfwd(dix_interval, (0, 1))(top, bottom)


def _equation(theta: Array, ends: Array) -> Array:
    """The time (s) that moveout coefficients give at one (sx, sy, rx, ry)."""
    return times_at(theta, ends[2:] - ends[:2])


@compiled()
def _interval_moveout(top: AnyArray, bottom: AnyArray, spread: AnyArray) -> tuple[Array, Array]:
    """The offsets (2, traces) and times within a layer, by VILS on the moveout equations of its top
    and bottom. The ``spread`` holds the bottom's offset vectors at the surface, in km.
    """
    time, slope = jax.vmap(jax.value_and_grad(times_at, 1), (None, 1), (0, 1))(bottom, spread)
    target = Arrivals(-spread / 2, spread / 2, -slope, slope, time)
    found, _ = strip_legs(Partial(_equation, top), target)
    return found.receiver - found.source, found.time


@compiled()
def _vils_jacobians(
    theta: AnyArray, free: AnyArray, top: AnyArray, bottom: AnyArray, spread: AnyArray
) -> tuple:
    """The Jacobians of the fitted interval coefficients over those of the top and of the bottom.

    Each (8, 8) is −(JᵀJ)⁻¹·Jᵀ·K, where J and K are the misfit's Jacobians over the interval's
    coefficients and over that event's.
    """

    def misfit(theta: AnyArray, top: AnyArray, bottom: AnyArray) -> Array:
        offset, time = _interval_moveout(top, bottom, spread)
        return jnp.nan_to_num(time - times_at(theta, jnp.nan_to_num(offset)))

    jacobian, *others = jax.jacfwd(misfit, (0, 1, 2))(theta, top, bottom)
    solve = -unit_covariance(theta, free, jacobian) @ jacobian.T
    return tuple(solve @ other for other in others)
