"""The compiled kernels that fit one event's moveout curve to its traces.

Each trace is timed against the event's stack, in a window that runs parallel to the moveout curve.
So the wavelet is not stretched, and the curve that leaves no delay is that of highest semblance.

A curve's coefficients ``theta`` (8,) are the `Coefficients` of the moveout equation: t0, three of
the NMO ellipse, and four of η. ``window`` is the length of the semblance window and ``period`` the
wavelet's dominant period, both in s.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.gathers.semblance import ENERGY_FLOOR
from jaxmoveout.gathers.timing import TINY, Match, peak, project_on_wavelet
from jaxmoveout.gathers.traces import Traces
from jaxmoveout.moveout.nonhyperbolic import (
    PHI,
    T0,
    is_real,
    natural_scales,
    times_at,
)
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.tensors import solve_positive

LAGS = np.linspace(-0.5, 0.5, 15)  # the samples of a semblance window, in units of its length
WAVELET_LAGS = np.linspace(-1.6, 1.6, 33)  # the samples of a stacked wavelet, in periods
PHASE_TOLERANCE = 0.005  # radians: a fit ends when no trace's phase moves by more


class Curve(NamedTuple):
    """One event's moveout curve, for the compiled kernels. The fields are as in `EventFits`."""

    rows: AnyArray  # the indices of its traces
    offset: AnyArray  # (2, traces), km
    correction: AnyArray  # s: what is added to the moveout equation's time on each trace
    theta: AnyArray
    free: AnyArray  # a mask (8,) of the coefficients that are fitted
    weight: AnyArray  # each trace's weight, which is zero unless it is used

    def times(self, theta: AnyArray) -> Array:
        """The curve's time on each trace in s, for the coefficients ``theta``."""
        return times_at(theta, self.offset) + self.correction

    def scaled_jacobian(self, theta: AnyArray) -> tuple[Array, Array]:
        """The coefficients' scales (8,), and the Jacobian (traces, 8) of the times scaled by them.

        A scale is the size of a modest change in a coefficient. It is zero for t0, and for each
        coefficient that is not free, so that a step leaves those as they are.
        """
        scale = natural_scales(theta) * self.free * (np.arange(8) != T0)
        return scale, jax.jacfwd(self.times)(theta) * scale[None]


def _semblance_of(windows: AnyArray, used: AnyArray) -> Array:
    """S = Σt (Σi a)² / (N·Σt Σi a²), for amplitudes a (traces, lags) on the N used traces.

    After Neidell and Taner (1971), with a floor under the energy so that silence scores zero.
    """
    windows, fold = jnp.where(used[:, None], windows, 0), used.sum()
    energy = (windows**2).sum() + ENERGY_FLOOR * fold * windows.shape[1]
    return (windows.sum(0) ** 2).sum() / jnp.maximum(fold * energy, ENERGY_FLOOR)


def semblances(
    traces: Traces, rows: AnyArray, curves: Array, window: float, used: AnyArray
) -> Array:
    """The semblance along each of some ``curves``, which are times (curves, traces) in s.

    ``rows`` are the indices of the gather's traces, and the mask ``used`` says which of them count.
    To save time, only every other sample of the window is read.
    """

    def along(times: Array) -> Array:
        windows = traces.at(times[:, None] + window * LAGS[None, ::2], rows)
        return _semblance_of(jax.lax.optimization_barrier(windows), used)

    return jax.vmap(along)(curves)


@compiled("draws", tuned=False)
def random_search(traces: Traces, window: float, period: float, draws: int, curves: Curve) -> Array:
    """The coefficients (events, 8) of highest semblance, among ``draws`` random trials for each.

    The trials keep t0, and move each curve by up to about a period.
    """
    normal = np.random.default_rng(0).standard_normal((8, draws)) * np.linspace(0, 1, draws) ** 0.5

    def best(curve: Curve) -> Array:
        scale, jacobian = curve.scaled_jacobian(curve.theta)
        used = curve.weight > 0
        phases = used[:, None] * jacobian * jnp.sqrt(curve.free.sum() - 1) / (0.6 * period)
        changes = scale[:, None] * (_inverse_root(phases.T @ phases / used.sum()) @ normal)
        trials = curve.theta[None] + changes.T
        scores = semblances(traces, curve.rows, jax.vmap(curve.times)(trials), window, used)
        return trials[jnp.where(is_real(trials.T), scores, -1).argmax()]

    return jax.vmap(best)(curves)


def _inverse_root(matrix: AnyArray) -> Array:
    """A root R with R·Rᵀ = (I + matrix)⁻¹, by Gram–Schmidt, since batched LAPACK can hang."""
    metric = matrix + jnp.eye(len(matrix))

    def orthogonalized(k: Array, root: Array) -> Array:
        column = root[:, k] / jnp.sqrt(root[:, k] @ metric @ root[:, k])
        later = (column @ metric @ root) * (jnp.arange(len(root)) > k)
        return (root - jnp.outer(column, later)).at[:, k].set(column)

    return jax.lax.fori_loop(0, len(matrix), orthogonalized, jnp.eye(len(matrix)))


@compiled()
def align_curves(
    traces: Traces, window: float, period: float, hold_t0: bool, curves: Curve
) -> dict:
    """Fit a batch of curves to their traces, and return the measured fields of `EventFits`.

    Those include the coefficients, times, semblance and stacked wavelet, and each trace's gain and
    delay. With ``hold_t0`` each t0 stays; otherwise the curve is centred on the wavelet.
    """
    return jax.vmap(partial(_aligned, traces, window, period, hold_t0))(curves)


def _aligned(traces: Traces, window: float, period: float, hold_t0: bool, curve: Curve) -> dict:
    """Fit one curve by Gauss–Newton steps on its traces' delays behind their stack.

    The steps keep t0. Afterwards, unless ``hold_t0``, the whole curve moves to the centre of the
    stacked wavelet. Returns the measured fields of `EventFits`.
    """
    used, step = curve.weight > 0, window * (LAGS[1] - LAGS[0])

    def windows_along(theta: AnyArray, lags: AnyArray) -> Array:
        matched = traces.at(curve.times(theta)[:, None] + lags[None], curve.rows)
        return jax.lax.optimization_barrier(matched).astype(float)

    def mean(values: Array, weight: AnyArray) -> Array:
        return (weight[:, None] * values).sum(0) / weight.sum()

    def improved(state: tuple) -> tuple:
        """One Gauss–Newton step, limited to a radian of phase and to one natural scale."""
        theta, _, count = state
        windows = windows_along(theta, window * LAGS)
        scale, scaled_jacobian = curve.scaled_jacobian(theta)
        stack = mean(windows, curve.weight)
        matched = project_on_wavelet(windows, stack, step)
        stack_norm = jnp.linalg.norm(stack) + TINY
        trace_weight = curve.weight * _shrunk_gains(matched, used)
        weight = jnp.maximum(trace_weight * matched.gain / stack_norm, curve.weight / 4)
        # A delay that all traces share leaves the semblance alone.
        phases = matched.frequency * (scaled_jacobian - mean(scaled_jacobian, weight)[None])
        normal = (phases[:, :, None] * (weight[:, None] * phases)[:, None]).sum(0)
        gradient = (phases * (trace_weight * matched.quadrature / stack_norm)[:, None]).sum(0)
        change = solve_positive(normal + 1e-4 * used.sum() * jnp.eye(8), gradient[:, None])[:, 0]
        size = jnp.abs(used * (phases * change[None]).sum(1)).max()
        moved = theta + scale * change / jnp.maximum(jnp.maximum(size, jnp.abs(change).max()), 1)
        is_physical = is_real(moved)
        return jnp.where(is_physical, moved, theta), size * is_physical, count + 1

    first = curve.theta, jnp.ones(()), 0  # the coefficients, the last step's size, and the count
    theta = jax.lax.while_loop(lambda s: (s[1] > PHASE_TOLERANCE) & (s[2] < 12), improved, first)[0]

    windows, weight = windows_along(theta, window * LAGS), 1.0 * used
    stack = mean(windows, weight)
    matched = project_on_wavelet(windows, stack, step)
    stack_norm = jnp.linalg.norm(stack) + TINY
    gains = matched.gain / stack_norm
    # The stack's own noise adds to its slope, but does not help to align anything.
    noise_slope = jnp.gradient(windows - gains[:, None] * stack[None], axis=1) / step
    noise_fraction = (
        mean(noise_slope**2, weight).sum()
        / used.sum()
        / (stack_norm * matched.frequency + TINY) ** 2
    )
    shifts = matched.error(stack_norm * jnp.maximum(1 - noise_fraction, 0.1), matched.quadrature)
    wavelet = mean(windows_along(theta, period * WAVELET_LAGS), weight)
    centre = period * _wavelet_centre(wavelet)
    jacobian = jax.jacfwd(curve.times)(theta)

    # The change of the coefficients that best delays the whole curve to the wavelet's centre.
    scale = natural_scales(theta) * curve.free * (np.arange(8) != PHI)
    rows = used[:, None] * jacobian * scale[None] / period
    normal = (rows[:, :, None] * rows[:, None]).sum(0) + 1e-10 * jnp.eye(8)
    moved = theta + scale * solve_positive(normal, rows.sum(0)[:, None])[:, 0] * centre / period
    theta = jnp.where(jnp.logical_not(hold_t0) & (moved[T0] > 0) & is_real(moved), moved, theta)
    return dict(
        theta=theta, times=curve.times(theta), jacobian=jacobian, gains=gains, shifts=shifts,
        semblance=_semblance_of(windows, used), power=(stack**2).mean(), peak=centre,
        wavelet=wavelet, weights=curve.weight * _shrunk_gains(matched, used),
    )  # fmt: skip


def _shrunk_gains(matched: Match, used: AnyArray) -> Array:
    """Each trace's relative amplitude, shrunk towards 1 as far as noise explains the scatter:

        max(1 + f·(g/mean(g) − 1), 0)

    The gain g is the wavelet's amplitude in the trace, and f is the fraction of the variance of g
    that exceeds the noise. Means and variances are those of the ``used`` traces.
    """
    # Delays add to the quadratures, and changes of shape to the rest, so the smaller is the noise.
    noise = jnp.minimum(matched.quadrature.var(where=used), matched.rest.mean(where=used))
    signal_fraction = jnp.maximum(1 - noise / (matched.gain.var(where=used) + TINY), 0)
    return jnp.maximum(
        1 + signal_fraction * (matched.gain / (matched.gain.mean(where=used) + TINY) - 1), 0
    )


def _wavelet_centre(wavelet: Array) -> AnyArray:
    """The lag in periods, within ±0.6, at which a Ricker wavelet of either sign fits best.

    The ``wavelet`` is a stacked trace, sampled at `WAVELET_LAGS` about the moveout curve.
    """
    centres = np.linspace(-0.6, 0.6, 25)
    phase = (np.pi * (WAVELET_LAGS[None] - centres[:, None])) ** 2
    return peak(jnp.abs(((1 - 2 * phase) * np.exp(-phase) * wavelet[None]).sum(1)), centres)
