"""Closer looks at an event: whether it runs straight, and where its wavelet starts."""

import numpy as np

from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.refining import Event

MOST_TRACES = 48
_LAGS = np.linspace(-0.5, 0.5, 7)  # in periods


def amplitudes(gather: Gather, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Of some traces at times (..., rows, lags); zero outside the record."""
    last = gather.data.shape[1] - 1
    position = (times - gather.delay) / gather.dt
    index = np.clip(position, 0, last - 1).astype(int)
    low, high = (gather.data[rows[:, None], index + step] for step in (0, 1))
    return np.where(
        (position >= 0) & (position <= last), low + (position - index) * (high - low), 0
    )


def runs_straight(gather: Gather, event: Event, period: float) -> bool:
    """Whether a line follows it as well as its curve does, and clearly better beyond the mute.

    Over a short range of offsets a hyperbola can lie along a direct wave or a head wave.
    """
    count, distance = len(gather.data), np.hypot(*gather.vectors.T)
    times, used = event.times[:count], event.used[:count]
    near = _some(used, distance)
    everywhere = _some(gather.data.any(1) & (times < gather.times[-1]), distance)
    weight = np.maximum(event.gains[near], 1e-3)
    pivot = np.average(distance[near], weights=weight)
    slope, time = np.polyfit(distance[near] - pivot, times[near], 1, w=weight)

    def semblance(rows: np.ndarray, along: np.ndarray) -> np.ndarray:
        found = amplitudes(gather, rows, along[..., None] + period * _LAGS)
        return (found.sum(-2) ** 2).sum(-1) / (len(rows) * (found**2).sum((-2, -1)) + 1e-30)

    def lines(rows: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return time + slopes[:, None] * (distance[rows] - pivot)

    step = period / np.ptp(distance[everywhere]) / 2
    slopes = slope + step * np.linspace(-10, 10, 21) * max(slope / step / 40, 0.5)
    if semblance(near, lines(near, slopes)).max() < 0.95 * semblance(near, times[near]):
        return False
    slopes = slope + step * np.arange(-40, 41) * max(slope / step / 160, 0.25)
    straight = semblance(everywhere, lines(everywhere, slopes)).max()
    curved = semblance(everywhere, times[everywhere])
    return bool(1 - curved > 1.15 * (1 - straight) + 0.03)


def onset_lead(gather: Gather, event: Event, period: float) -> float:
    """How far in s before the pick its wavelet's first strong peak comes; zero if it is short.

    An air gun's wavelet rings on for several periods, and its start marks the reflector.
    """
    rows = _some(event.used[: len(gather.data)], np.hypot(*gather.vectors.T))
    rows, lags = rows[: max(len(rows) // 2, 4)], period * np.linspace(-4, 4, 193)
    trace = amplitudes(gather, rows, event.times[rows, None] + lags).mean(0)
    spectrum = np.fft.fft(trace * np.hanning(len(lags)) ** 0.25)
    envelope = np.abs(np.fft.ifft(2 * spectrum * (np.fft.fftfreq(len(lags)) > 0)))
    height, middle = envelope[np.abs(lags) < period / 2].max(), len(lags) // 2
    # A ringing wavelet's envelope may dip, so the quiet before it must last for a period.
    loud = np.convolve(envelope >= 0.25 * height, np.ones(24))[:middle]
    quiet = np.flatnonzero(loud == 0)
    if not quiet.size or lags[quiet[-1]] > -0.9 * period:
        return 0.0
    size = np.abs(trace)
    peaks = (size > np.roll(size, 1)) & (size >= np.roll(size, -1)) & (size > 0.55 * height)
    lead = -lags[quiet[-1] + peaks[quiet[-1] :].argmax()] if peaks[quiet[-1] : middle].any() else 0
    return float(lead) if lead > 0.5 * period else 0.0


def unpicked_sea_floor(gather: Gather, t0: float, period: float) -> float | None:
    """Its t0, if the nearest trace turns loud well before an event at ``t0``, and stays so.

    That event is then no sea floor itself, whatever its velocity. The gather must have no gain.
    """
    distance = np.where(gather.data.any(1), np.hypot(*gather.vectors.T), np.inf)
    size, times, flat = np.abs(gather.data[distance.argmin()]), gather.times, distance.min() / 1.49
    onset, arrival = times[(size > 0.3 * size.max()).argmax()], np.hypot(t0, flat)
    floor = float(np.sqrt(max(onset**2 - flat**2, 0)))
    quiet = size[(times < onset - period) & (size > 1e-4 * size.max())]
    between = size[(times > onset + 2 * period) & (times < arrival - 2 * period)]
    if not max(0.15, 0.5 * onset) < floor < 0.6 * t0 or not quiet.size or not between.size:
        return None
    is_loud = np.median(between) > max(5 * np.median(quiet), 0.01 * size.max())
    return floor if is_loud else None


def _some(chosen: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """The indices of some of the chosen traces, spread over their offsets from near to far."""
    rows = np.flatnonzero(chosen)
    return rows[np.argsort(distance[rows])][:: -(-len(rows) // MOST_TRACES)]
