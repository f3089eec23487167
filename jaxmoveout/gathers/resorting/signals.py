"""Analytic signals, on which an event is tracked."""

from typing import NamedTuple

import numpy as np

from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.traces import Traces

SAMPLES_IN_PERIOD = 12  # so that reading between them mistimes nothing
LOW_CUT, HIGH_CUT = 0.3, 2.5  # the band that is kept, over the dominant frequency


class AnalyticTraces(NamedTuple):
    """Complex traces, and the dominant period of their wavelet in s."""

    traces: Traces  # the real part of each is the trace, and the modulus its envelope
    period: float


def signals_of(gather: Gather, period: float) -> AnalyticTraces:
    """The gather's analytic traces, band-passed about the wavelet and finely resampled.

    Traces that are louder than the median are scaled down to it.
    """
    from scipy import fft

    count, finer = gather.data.shape[1], int(np.ceil(SAMPLES_IN_PERIOD * gather.dt / period))
    size = fft.next_fast_len(count + round(4 * period / gather.dt))
    ratio = fft.rfftfreq(size, gather.dt) * period
    band = np.clip(ratio / LOW_CUT, 0, 1) ** 2 * np.clip(HIGH_CUT + 1 - ratio, 0, 1)
    data = gather.data / max(np.abs(gather.data).max(), 1e-30)
    spectrum = fft.rfft(data - data.mean(1, keepdims=True), size) * band.astype(np.float32)
    analytic = fft.ifft(spectrum, size * finer)[:, : count * finer]
    rms = np.linalg.norm(analytic, axis=1, keepdims=True) / np.sqrt(count * finer)
    analytic /= np.maximum(rms, max(np.median(rms), 1e-6 * rms.max(), 1e-30))
    return AnalyticTraces(Traces(analytic, gather.delay, gather.dt / finer), period)


def between(gather: Gather, first: float, last: float) -> Gather:
    """The gather cut to the times from ``first`` to ``last`` in s, with at least two samples."""
    count = gather.data.shape[1]
    start = int(np.clip((first - gather.delay) / gather.dt, 0, count - 2))
    stop = int(np.clip((last - gather.delay) / gather.dt + 2, start + 2, count))
    delay = gather.delay + start * gather.dt
    return Gather(gather.data[:, start:stop], gather.offset, gather.dt, delay)
