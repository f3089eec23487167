"""Interval moveout from flat layers fitted to the times by ray tracing.

P-wave times barely depend on δ once the NMO velocity and η are fixed, so δ2 is held at zero.
"""

import warnings

import jax
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputWarning
from jaxmoveout.base.table import Table, concatenate
from jaxmoveout.earth.interfaces import Plane
from jaxmoveout.earth.model import Layer, Model
from jaxmoveout.fitting.inversion import invert
from jaxmoveout.intervals.fits import Estimate
from jaxmoveout.intervals.methods import by_dix
from jaxmoveout.intervals.reflections import Reflection, offsets, time_errors
from jaxmoveout.inverse.problem import Problem, setup_of
from jaxmoveout.media.isotropic import Isotropic
from jaxmoveout.media.orthorhombic import Orthorhombic
from jaxmoveout.media.ti import TI
from jaxmoveout.moveout.effective import layer_coefficients
from jaxmoveout.moveout.nonhyperbolic import Coefficients, Form, times_at
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.parameters.constraints import Constraints
from jaxmoveout.parameters.vector import Parameters

DEFAULT_SIGMA = 2e-3  # s: the standard deviation of times that have none of their own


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

    An event with no times of its own gets some from its moveout curve.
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
    """The error of a sampled time, over `DEFAULT_SIGMA`, that would leave as large a covariance as
    the least certain event has.
    """
    variances = []
    for reflection in reflections:
        jacobian = np.asarray(
            jax.jacfwd(times_at)(reflection.effective.theta, reflection.sampled(form))
        )
        variances.append(np.trace(jacobian.T @ jacobian @ reflection.effective.covariance))
    return float(np.sqrt(max(variances) / form.free.sum()) / DEFAULT_SIGMA)


def _start(form: Form, reflections: list[Reflection], vs_vp: float) -> tuple[Model, Constraints]:
    """The starting model and its ties: one elliptical layer for each reflection, with Dix's
    interval NMO ellipse, or the effective one if that fails.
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

    1/V² spans w_mean ± radius. vp0 is the slow velocity, and vfast² = vp0²·(1 + 2δ1).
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
    """Each layer's moveout coefficients (layers, 8), and their Jacobian over the scaled parameters
    x.
    """

    def at(x: AnyArray) -> Array:
        return layer_coefficients(parameters.model(x))

    return at(x), jax.jacfwd(at)(x)
