"""Causal wavelets: how to tell one, and how to make it zero-phase."""

from collections.abc import Callable

import numpy as np

from jaxmoveout.gathers.conditioning import dominant_period
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.numerics.batching import padded_count

WAVELET_LENGTH = 4.0  # periods: the longest lag of the autocorrelation that is the wavelet's
WHITE_NOISE = 1e-3  # of the mean power, as in spiking deconvolution
FEWEST_EVENTS = 10  # that are needed to judge the wavelet
SKEWED = 0.1  # half the skewness of a minimum-phase Ricker wavelet; a phase rotation gives none


def zero_phasing(sample: np.ndarray, dt: float) -> Callable[[np.ndarray], np.ndarray]:
    """The filter that takes the phase of a minimum-phase wavelet out of traces like a ``sample``.

    Reflectivity is taken to be white, so that the traces' smoothed power spectrum P is the
    wavelet's. Its phase is then the Hilbert transform of ln √P (Kolmogorov, 1939).

    ``sample`` is (traces, samples), with the interval ``dt`` in s. The result is a function from
    traces of that length to zero-phase ones. It also tapers the noise below half the dominant
    frequency.
    """
    live = sample[sample.any(1)] if sample.any() else np.eye(1, sample.shape[1])
    period = dominant_period(Gather(live, np.zeros(len(live)), dt))
    size = padded_count(2 * sample.shape[1])
    live = live - live.mean(1, keepdims=True)
    power = np.abs(np.fft.rfft(live / np.linalg.norm(live, axis=1, keepdims=True), size)) ** 2
    lag = np.abs(np.fft.fftfreq(size)) * size * dt / (WAVELET_LENGTH * period)
    power = np.fft.rfft(np.fft.irfft(power.mean(0)) * np.exp(-2 * lag**2)).real
    # No source or receiver has power at 0 Hz. What the traces show there is noise, and hides a fall
    # of 12 dB to the octave.
    ratio = np.fft.rfftfreq(size, dt) * period
    power = np.maximum(power, 1e-12 * power.max())
    falling = np.where(ratio < 0.5, np.interp(0.5, ratio, power) * (2 * ratio) ** 4, np.inf)
    low_cut = np.sqrt(np.minimum(falling / power, 1))
    power = power * low_cut**2
    cepstrum = np.fft.irfft(np.log(power + WHITE_NOISE * power.mean()) / 2)
    response = low_cut * np.exp(-1j * np.fft.rfft(cepstrum * np.sign(np.fft.fftfreq(size))).imag)

    def corrected(data: np.ndarray) -> np.ndarray:
        # A mute stays, but ends as much earlier as the wavelets now begin.
        start = np.where(data.any(1), (data != 0).argmax(1) - period / dt, np.inf)
        filtered = np.fft.irfft(np.fft.rfft(data, size) * response, size)[:, : data.shape[1]]
        return filtered * (np.arange(data.shape[1]) >= start[:, None])

    return corrected


def skewness(wavelets: np.ndarray) -> np.ndarray:
    """The skewness in time of each wavelet's squared envelope, for wavelets (events, lags).

    It is positive for a fast rise and a slow decay. A background of 2 % of the peak is taken off.
    """
    size, lags = 4 * wavelets.shape[1], np.arange(wavelets.shape[1])
    analytic = np.fft.ifft(np.fft.rfft(wavelets, size), size)[:, : len(lags)]
    power = np.abs(analytic) ** 2
    weight = np.maximum(power - 0.02 * power.max(1, keepdims=True), 0)
    weight /= weight.sum(1, keepdims=True)
    deviation = lags - (weight @ lags)[:, None]
    return (weight * deviation**3).sum(1) / (weight * deviation**2).sum(1) ** 1.5


def look_causal(skews: np.ndarray) -> bool:
    """Whether wavelets rise faster than they decay, beyond what their scatter explains.

    ``skews`` holds each wavelet's `skewness`. Their median must exceed `SKEWED` and five standard
    errors, and there must be at least `FEWEST_EVENTS`.
    """
    if len(skews) < FEWEST_EVENTS:
        return False
    return bool(np.median(skews) > max(SKEWED, 5 * skews.std() / np.sqrt(len(skews))))
