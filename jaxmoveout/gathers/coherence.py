"""Semblance along one moveout curve, as a smooth function of its coefficients.

The window runs parallel to the curve, so the wavelet is not stretched and the peak is not biased.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.gathers.semblance import QUIET
from jaxmoveout.gathers.traces import Traces
from jaxmoveout.moveout.nonhyperbolic import is_real, natural_scales, times_at
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.tensors import solve_positive

LAGS = np.linspace(-0.5, 0.5, 15)  # in windows
PEAK_LAGS = np.linspace(-1.6, 1.6, 65)  # in periods
STEP_LENGTHS = np.array([0.0, 0.1, 0.4, 1.0, 2.0])
MAX_STEPS = 40


class Alignment(NamedTuple):
    semblance: Array
    power: Array  # of the mean trace
    shifts: Array  # each trace's lead on the mean trace, in s, times its gain
    gains: Array  # each trace's amplitude over the mean trace's
    peak: Array  # the time from the curve to the centre of the mean trace's wavelet


def _semblance(windows: AnyArray, used: AnyArray) -> Array:
    """S = Σt (Σi a)² / (N·Σt Σi a²), for amplitudes a (traces, lags) on the N used traces.

    After Neidell and Taner (1971), with a floor under the energy so that silence scores zero.
    """
    windows, fold = windows * used[:, None], used.sum()
    floor = QUIET * fold * windows.shape[1]
    return (windows.sum(0) ** 2).sum() / jnp.maximum(fold * ((windows**2).sum() + floor), QUIET)


def _along(traces: Traces, theta: AnyArray, lags: np.ndarray) -> Array:
    return times_at(theta, traces.offset)[:, None] + lags[None]


@compiled()
def curve(theta: AnyArray, offset: AnyArray) -> tuple[Array, Array]:
    """Times, and their Jacobian over the coefficients."""
    return times_at(theta, offset), jax.jacfwd(times_at)(theta, offset)


@compiled(tuned=False)
def best_of(traces: Traces, candidates: AnyArray, used: AnyArray, window: float) -> Array:
    def score(theta: Array) -> Array:
        found = _semblance(traces.linear(_along(traces, theta, window * LAGS[::2])), used)
        return jnp.where(is_real(theta), found, -1)

    return candidates[jax.lax.map(score, candidates, batch_size=32).argmax()]


@compiled()
def climb(
    traces: Traces, theta: AnyArray, free: AnyArray, used: AnyArray, window: float, period: float
) -> AnyArray:
    """Gradient ascent, scaled by the curvature that a wavelet of this period would give."""
    scale = natural_scales(theta) * free

    def score(theta: Array) -> Array:
        found = _semblance(traces.cubic(_along(traces, theta, window * LAGS)), used)
        return jnp.where(is_real(theta), found, -1)

    def step(state: tuple) -> tuple:
        theta, _, count = state
        value, gradient = jax.value_and_grad(score)(theta)
        phases = jax.jacfwd(times_at)(theta, traces.offset) * scale[None] * 2 * np.pi / period
        # A shift common to all traces leaves the semblance alone.
        phases = (phases - (used @ phases / used.sum())[None]) * used[:, None]
        curvature = 2 * value * (phases.T @ phases / used.sum() + 1e-4 * jnp.eye(8))
        move = scale * solve_positive(curvature, (gradient * scale)[:, None])[:, 0]
        trials = theta[None] + STEP_LENGTHS[:, None] * jnp.nan_to_num(move)[None]
        scores = jax.vmap(score)(trials)
        return trials[scores.argmax()], scores.max() - value, count + 1

    first = theta, jnp.ones(()), 0
    return jax.lax.while_loop(lambda s: (s[1] > 1e-8) & (s[2] < MAX_STEPS), step, first)[0]


@compiled()
def alignment(
    traces: Traces, theta: AnyArray, used: AnyArray, window: float, period: float
) -> Alignment:
    times, fold = _along(traces, theta, window * LAGS), used.sum()
    windows, slopes = jax.jvp(traces.cubic, (times,), (jnp.ones_like(times),))
    mean, mean_slope = used @ windows / fold, used @ slopes / fold
    gains = windows @ mean / jnp.maximum(mean @ mean, 1e-30)
    # The mean trace's own noise adds to its slope, but does not help to align anything.
    noise = used @ ((slopes - gains[:, None] * mean_slope[None]) ** 2).sum(1) / fold**2
    sharpness = jnp.maximum(mean_slope @ mean_slope - noise, 0.1 * mean_slope @ mean_slope + 1e-30)
    shifts = (windows - gains[:, None] * mean[None]) @ mean_slope / sharpness
    wide = used @ traces.cubic(_along(traces, theta, period * PEAK_LAGS))
    return Alignment(
        _semblance(windows, used), (mean**2).mean(), shifts, gains, period * _peak(wide)
    )


def _peak(trace: AnyArray) -> Array:
    """In periods: where a Ricker wavelet of either sign fits best, within 0.6 of the middle."""
    centres = PEAK_LAGS[20:-20]
    phase = (np.pi * (PEAK_LAGS[None] - centres[:, None])) ** 2
    fit = jnp.abs(((1 - 2 * phase) * np.exp(-phase)) @ trace)
    best = jnp.clip(fit.argmax(), 1, len(centres) - 2)
    before, at, after = fit[best - 1], fit[best], fit[best + 1]
    fraction = (after - before) / jnp.maximum(2 * (2 * at - before - after), 1e-30)
    return jnp.asarray(centres)[best] + jnp.clip(fraction, -1, 1) * (centres[1] - centres[0])
