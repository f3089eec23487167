"""A layer's interval moveout by Dix-type differentiation, by VILS, or by ray tracing.

VILS is velocity-independent layer stripping, which subtracts the overburden's times. ``top`` and
``bottom`` are the reflections that bound the layer, or their effective moveout coefficients.
Coefficients (8,), also called ``theta``, are t0, three of the NMO ellipse, and four of η.

P-wave times barely depend on δ once the NMO velocity and η are fixed, so ray tracing holds δ2 at
zero.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmoveout.base.errors import InputWarning
from jaxmoveout.base.table import Table, concatenate
from jaxmoveout.earth.interfaces import Plane
from jaxmoveout.earth.model import Layer, Model
from jaxmoveout.fitting.inversion import invert
from jaxmoveout.intervals.fits import TYPICAL_ERROR, Estimate, fit_times, unit_covariance
from jaxmoveout.intervals.reflections import Reflection, offsets, time_errors
from jaxmoveout.inverse.problem import Problem, setup_of
from jaxmoveout.media.isotropic import Isotropic
from jaxmoveout.media.orthorhombic import Orthorhombic
from jaxmoveout.media.ti import TI
from jaxmoveout.moveout.effective import dix_interval, layer_coefficients
from jaxmoveout.moveout.nonhyperbolic import Coefficients, Form, times_at
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.batching import padded_rows
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.parameters.constraints import Constraints
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.traveltimes.sampling import COARSE, interpolate, tolerance
from jaxmoveout.traveltimes.shared_legs import Arrivals, strip_legs, strip_sampled
from jaxmoveout.traveltimes.time_surface import trace_ends, trace_slopes

DEFAULT_SIGMA = 2e-3  # s: the standard deviation of times that have none of their own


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
    The moveout equation is fitted to the stripped times. Its covariance includes the errors of the
    top's moveout and of interpolation, and the status is ``coarse-sampling`` if the latter are too
    large.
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
    """The covariance Σ G·C·Gᵀ of interval coefficients, summed over the ``reflections``.

    C is the covariance of a reflection's effective coefficients, and G the Jacobian of the interval
    coefficients with respect to those.
    """
    pairs = zip(map(np.nan_to_num, jacobians), reflections, strict=True)
    return np.sum(
        [jacobian @ reflection.effective.covariance @ jacobian.T for jacobian, reflection in pairs],
        axis=0,
    )


@compiled()
def _dix(top: AnyArray, bottom: AnyArray) -> tuple[Array, tuple]:
    """The interval coefficients of `dix_interval`, and a pair of Jacobians (8, 8) of them.

    Those are with respect to the effective coefficients of the ``top`` and of the ``bottom``.
    """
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
    """The Jacobians of the VILS interval coefficients with respect to the top's and the bottom's.

    ``theta`` was fitted, in its ``free`` entries, to the times stripped at the surface offsets
    ``spread`` (2, traces), in km. Each Jacobian (8, 8) is −(JᵀJ)⁻¹·Jᵀ·K, where J and K are those of
    that fit's misfit with respect to ``theta`` and to the reflection's coefficients.
    """

    def misfit(theta: AnyArray, top: AnyArray, bottom: AnyArray) -> Array:
        offset, time = _interval_moveout(top, bottom, spread)
        return jnp.nan_to_num(time - times_at(theta, jnp.nan_to_num(offset)))

    jacobian, *others = jax.jacfwd(misfit, (0, 1, 2))(theta, top, bottom)
    solve = -unit_covariance(theta, free, jacobian) @ jacobian.T
    return tuple(solve @ other for other in others)


def by_ray_tracing(form: Form, reflections: list[Reflection], vs_vp: float) -> list[Estimate]:
    """The interval moveout of the layer above each reflection, from flat layers that are fitted to
    all the times at once.

    The reflections must follow each other in time. ``vs_vp`` is the ratio vs0/vp0 of every layer.
    """
    table = concatenate(
        [_times(form, reflection, n) for n, reflection in enumerate(reflections, 1)]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        model, constraints = _start(form, reflections, vs_vp)
        result = invert(Problem(model, table, constraints=constraints))
    if not result.converged:
        return [Estimate.failed("not-converged")] * len(reflections)
    feasibility = result.feasibility
    theta, jacobian = jax.device_get(
        _coefficients.for_job(long=False)(setup_of(result.problem).parameters, result.x)
    )
    jacobian = jacobian / feasibility.scale
    covariance = jacobian @ feasibility.covariance @ jacobian.swapaxes(1, 2)
    if any(reflection.times is None for reflection in reflections):
        covariance *= (_error_of_events(form, reflections) / result.error_scale) ** 2
    elif any(time_errors(reflection.times) is None for reflection in reflections):  # type: ignore[arg-type]
        covariance *= result.chi2 / max(result.freedom, 1) / result.error_scale**2
    return [
        Estimate(layer * form.free, errors) for layer, errors in zip(theta, covariance, strict=True)
    ]


def _times(form: Form, reflection: Reflection, number: int) -> Table:
    """A reflection's times table for the fit, with every midpoint at the origin.

    An event with no times of its own gets some from its moveout curve. ``number`` becomes its
    ``reflector``, and times with no errors get `DEFAULT_SIGMA`.
    """
    if reflection.times is None:
        x, y = spread = reflection.sampled(form)
        time, sigma = np.asarray(times_at(reflection.effective.theta, spread)), None
    else:
        x, y = offsets(reflection.times).T
        time, sigma = reflection.times["time"], time_errors(reflection.times)
    keys = dict(sx=-x / 2, sy=-y / 2, rx=x / 2, ry=y / 2, reflector=number, down="P", up="P")
    return Table(keys, time=time, sigma_time=DEFAULT_SIGMA if sigma is None else sigma)


def _error_of_events(form: Form, reflections: list[Reflection]) -> float:
    """The factor on `DEFAULT_SIGMA` that makes sampled times as uncertain as the worst event.

    Events with no times of their own are fitted through samples of their moveout curves. The error
    that an event implies for each such time is √(tr(JᵀJ·C)/n). C is the covariance of its n free
    coefficients, and J the Jacobian of the sampled times with respect to them.
    """
    variances = []
    for reflection in reflections:
        jacobian = np.asarray(
            jax.jacfwd(times_at)(reflection.effective.theta, reflection.sampled(form))
        )
        variances.append(np.trace(jacobian.T @ jacobian @ reflection.effective.covariance))
    return float(np.sqrt(max(variances) / form.free.sum()) / DEFAULT_SIGMA)


def _start(form: Form, reflections: list[Reflection], vs_vp: float) -> tuple[Model, Constraints]:
    """The starting model and its ties, with one elliptical layer for each reflection.

    Each has Dix's interval NMO ellipse, or the effective one if that fails. The layers are flat,
    and as thick as their interval times imply. Each vs0 is tied to ``vs_vp`` times vp0. For an
    ellipse without η, ε1 and δ3 are tied to δ1, so that the layer stays elliptical.
    """
    layers, ties = [], {}
    depth, above = 0.0, None
    for n, reflection in enumerate(reflections, 1):
        theta = (
            by_dix(Form(form.azimuthal, False), above, reflection).theta
            if above
            else reflection.effective.theta
        )
        theta = reflection.effective.theta if np.isnan(theta).any() else theta
        medium = _elliptical(form, theta, vs_vp)
        depth += float(medium.vp0) * (reflection.t0 - (above.t0 if above else 0)) / 2
        layers.append(Layer(medium, Plane(depth)))
        ties[f"layer{n}.vs0"] = f"{vs_vp!r} * layer{n}.vp0"
        above = reflection
        if form.azimuthal and not form.quartic:
            ties |= {f"layer{n}.{name}": f"layer{n}.delta1" for name in ("epsilon1", "delta3")}
    return Model(layers), Constraints(ties=ties)


def _elliptical(form: Form, theta: np.ndarray, vs_vp: float) -> Isotropic | TI | Orthorhombic:
    """A medium with the NMO ellipse of ``theta``, and with every η zero.

    It is orthorhombic if the ``form`` is azimuthal, VTI if it has only η, and otherwise isotropic.
    vp0 is the ellipse's slow velocity, which lies along x1, and vs0 = ``vs_vp``·vp0. δ1 follows
    from vfast² = vp0²·(1 + 2δ1), but is at most 0.5.
    """
    c = Coefficients(*theta)
    radius = np.hypot(c.w_cos, c.w_sin)
    vp0 = float(c.w_mean + radius) ** -0.5
    if not form.azimuthal:
        return TI(vp0, vs_vp * vp0, epsilon=0.0) if form.quartic else Isotropic(vp0, vs_vp * vp0)
    delta = min(float(radius / (c.w_mean - radius)), 0.5)
    slow = float(np.degrees(np.arctan2(c.w_sin, c.w_cos)) / 2)
    epsilon2 = 0.0 if form.quartic else None
    return Orthorhombic(vp0, vs_vp * vp0, delta, epsilon2, delta, delta3=delta, x1_azimuth=slow)


@compiled()
def _coefficients(parameters: Parameters, x: AnyArray) -> tuple[Array, Array]:
    """Each layer's moveout coefficients (layers, 8), and their Jacobian with respect to x.

    x is the vector of the model's scaled free parameters.
    """

    def at(x: AnyArray) -> Array:
        return layer_coefficients(parameters.model(x))

    return at(x), jax.jacfwd(at)(x)
