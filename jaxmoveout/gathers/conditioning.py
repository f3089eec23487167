"""Traces made ready for picking: bias, drift and high-frequency noise removed, and gain applied."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmoveout.data.quantities import time_unit
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.numerics.batching import padded_count

LOWEST_CORNER = 60.0  # Hz, so that strong ground roll cannot pull the filter onto reflections
SWELL_FREQUENCY = 3.0  # Hz: lower frequencies are never taken for the wavelet
DRIFT_PERIODS = 2.5  # periods: what changes less within this time is no wavelet
GAIN_WINDOW = 4.0  # periods each way, over which a trace's strength is measured
FAINTEST = 5e-4  # of a trace's highest amplitude: the filters' own ripple is weaker than this
MOST_SAMPLED = 5  # gathers whose spectra give a survey's band


class Band(NamedTuple):
    """What a survey's spectrum says of its wavelet."""

    period: float  # the dominant period, s
    corner: float  # Hz: above this is only noise
    drifts: bool  # whether there is much energy far below the wavelet's band


def band_of(gathers: Sequence[Gather], longest: float = np.inf) -> Band:
    """A survey's dominant period, filter corner and drift, as the median over a few gathers.

    The period is at most ``longest`` s.
    """
    indices = np.unique(np.linspace(0, len(gathers) - 1, MOST_SAMPLED).round().astype(int))
    live = [gather for gather in (gathers[int(k)] for k in indices) if gather.data.any()]
    live = live or [next((gather for gather in gathers if gather.data.any()), gathers[0])]
    period, corner, drifts = np.median([_band(gather, longest) for gather in live], axis=0)
    return Band(float(period), float(corner), bool(drifts))


def dominant_period(gather: Gather) -> float:
    """The wavelet's dominant period in s, from the centroid of the smoothed spectrum's peak.

    If no peak stands above the noise, it is the period of 25 Hz.
    """
    return _band(gather, np.inf).period


def filtered(gather: Gather, band: Band) -> Gather:
    """The gather without bias or drift, and low-pass filtered above the band's corner.

    Noise far above the signal's band would put ripples on semblance, and scatter its peak.
    """
    data = _without_bias(gather.data)
    count, size = data.shape[1], padded_count(data.shape[1] + 16, 256)
    frequency = np.fft.rfftfreq(size, gather.dt)
    response = 1 - _ramp((frequency / band.corner - 1) / 0.6)
    if band.drifts:
        data = _without_drift(data, gather.dt / band.period / DRIFT_PERIODS)
    return replace(gather, data=np.fft.irfft(np.fft.rfft(data, size) * response)[:, :count])


def balancing_gain(gather: Gather, period: float) -> np.ndarray:
    """The automatic gain (traces, samples), after which noise has an rms of 1.

    It is the inverse of a running rms, over `GAIN_WINDOW` dominant periods to each side; ``period``
    is in s. A lone wavelet then peaks at 3.6, however strong it was. So neither early times nor a
    few loud traces rule a stack. Where the data are fainter than `FAINTEST`, the gain stops
    growing.
    """
    amplitude = typical_amplitude(gather)
    half = max(round(GAIN_WINDOW * period / gather.dt / 2), 1)
    power = _running_mean(_running_mean((gather.data / amplitude).astype(float) ** 2, half), half)
    return (1 / (amplitude * np.sqrt(np.abs(power) + FAINTEST**2))).astype(np.float32)


def balanced(gather: Gather, band: Band) -> Gather:
    """The gather as a scan sees it: filtered, with `balancing_gain`, and zero within its mutes."""
    clean = filtered(gather, band)
    is_live = np.cumsum(gather.data != 0, 1) > 0
    return replace(gather, data=clean.data * balancing_gain(clean, band.period) * is_live)


def typical_amplitude(gather: Gather) -> float:
    """The median of the live traces' highest amplitudes."""
    peaks = np.abs(gather.data).max(1)
    return float(np.median(peaks[peaks > 0])) if peaks.any() else 1.0


def delayed_traces(data: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Delay each trace (traces, samples) by its own number of ``samples``, which may be fractional.

    The delay is a phase shift in the frequency domain, so it loses no bandwidth.
    """
    count = data.shape[1]
    size = count + int(np.abs(samples).max()) + 32
    phase_shift = np.exp(-2j * np.pi * np.fft.rfftfreq(size) * samples[:, None])
    is_live = np.arange(count) >= ((data != 0).argmax(1) + samples - 1)[:, None]  # a mute moves too
    return np.fft.irfft(np.fft.rfft(data, size) * phase_shift, size)[:, :count] * is_live


def mute_times(gather: Gather) -> np.ndarray:
    """The time in s at which each trace's mute ends: that of its first sample that is not zero."""
    return gather.times[(gather.data != 0).argmax(1)]


def _band(gather: Gather, longest: float) -> Band:
    """Estimate one gather's `Band` from the summed power spectrum of some of its traces.

    The period is that of the centroid of the spectrum's peak, and at most ``longest`` s. The corner
    is 2.2 times that frequency, or the highest frequency above the noise (up to `LOWEST_CORNER`) if
    that is more. Drift is flagged if more than 8 % of the power lies far below the peak. Times are
    scaled by the gather's `time_unit`, so that the thresholds in Hz suit radar too.
    """
    unit = time_unit(gather.dt * gather.data.shape[1])
    data, dt = gather.data[:: max(len(gather.data) // 100, 1)], gather.dt / unit
    data = data - data.mean(1, keepdims=True)
    data = data / np.maximum(np.abs(data).max(1, keepdims=True), 1e-30)
    frequency = np.fft.rfftfreq(data.shape[1], dt)
    raw_power = (np.abs(np.fft.rfft(data)) ** 2).sum(0)
    # Strong swell would leak into the wavelet's band.
    has_swell = raw_power[frequency < SWELL_FREQUENCY].sum() > 0.3 * raw_power.sum()
    without_swell = _without_drift(data, 3 * SWELL_FREQUENCY * dt) if has_swell else data
    power = (np.abs(np.fft.rfft(without_swell)) ** 2).sum(0) * (frequency > SWELL_FREQUENCY)
    width = min(int(4 * dt * data.shape[1]), len(raw_power) // 8) + 1  # about 4 Hz
    power = np.convolve(power, np.ones(width), "same")
    noise = np.median(power) * (1 + 4 / np.sqrt(len(data) * width))
    weight = np.maximum(power - max(0.4 * power.max() + 0.6 * np.median(power), noise), 0)
    centroid = frequency @ weight / (weight.sum() or 1)
    period = min(float(np.clip(1 / (centroid or 25), 4 * dt, 0.25)), longest / unit)
    highest = frequency[power > noise].max(initial=0) or LOWEST_CORNER
    drifts = (
        raw_power[frequency < max(0.15 / period, SWELL_FREQUENCY)].sum() > 0.08 * raw_power.sum()
    )
    return Band(period * unit, max(2.2 / period, min(highest, LOWEST_CORNER)) / unit, drifts)


def _without_bias(data: np.ndarray) -> np.ndarray:
    """Each trace less its median, where that is clearly not zero. Mutes stay zero."""
    sampled = data[:, :: max(data.shape[1] // 200, 1)]
    ordered = np.sort(np.where(sampled == 0, np.inf, sampled))
    count = (sampled != 0).sum(1, keepdims=True)
    low, median, high = (np.take_along_axis(ordered, count * k // 4, 1) for k in (1, 2, 3))
    with np.errstate(invalid="ignore"):  # a dead trace has no quartiles
        biased = (count > 20) & (np.abs(median) * np.sqrt(count) > 3 * (high - low))
    return np.where(biased & (data != 0), data - median, data) if biased.any() else data


def _without_drift(data: np.ndarray, step: float) -> np.ndarray:
    """Each trace less its drift: a least-squares fit of Gaussians 1/``step`` samples apart.

    A high-pass filter would ring at the ends of the record.
    """
    times = step * np.arange(data.shape[1])
    gaussians = np.exp(-((times[:, None] - np.arange(-2, times[-1] + 3)) ** 2) / 2)
    basis, singular_values, _ = np.linalg.svd(gaussians, full_matrices=False)
    basis = basis[:, singular_values > 1e-4 * singular_values[0]]
    return (data - (data @ basis) @ basis.T).astype(np.float32)


def _ramp(x: np.ndarray) -> np.ndarray:
    """A sin² taper that rises from 0 at x = 0 to 1 at x = 1."""
    return np.sin(np.pi / 2 * np.clip(x, 0, 1), dtype=np.float32) ** 2


def _running_mean(values: np.ndarray, half: int) -> np.ndarray:
    """The mean over 2·``half`` + 1 samples about each sample, with the traces' ends mirrored."""
    sums = np.cumsum(np.pad(values, [(0, 0), (half + 1, half)], "symmetric"), axis=1)
    return (sums[:, 2 * half + 1 :] - sums[:, : -2 * half - 1]) / (2 * half + 1)
