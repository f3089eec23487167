"""Closer looks at an event: whether it runs straight, and where its wavelet starts."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.gathers.alignment import semblances
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.refining import EventFits, Refiner
from jaxmoveout.gathers.traces import Traces
from jaxmoveout.numerics.batching import in_batches
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.pytree import part

_TILTS = np.linspace(-1, 1, 21)  # trial changes of a line's slope, as fractions of the largest


def are_linear(refiner: Refiner, events: EventFits, chosen: np.ndarray) -> np.ndarray:
    """Whether each ``chosen`` event has linear moveout, as a direct wave or a head wave has.

    Over a short range of offsets a hyperbola can lie along such a wave. So a straight line must
    stack the event as well as its curve does, and clearly better when traces beyond the stretch
    mute count too.
    """
    rows = np.flatnonzero(chosen & (events.fold > 0))
    tested, period = part(events, rows), refiner.period
    distance = refiner.distance[tested.cmp]
    weight = tested.used * np.maximum(tested.gains, 1e-3) ** 2
    everywhere = np.isfinite(refiner.start[tested.cmp]) & (
        tested.times < refiner.end[tested.cmp, None]
    )

    def mean(values: np.ndarray) -> np.ndarray:
        return (weight * values).sum(1, keepdims=True) / weight.sum(1, keepdims=True)

    centred_offset = distance - mean(distance)
    slope = mean(centred_offset * tested.times) / mean(centred_offset**2)
    line = mean(tested.times) + slope * centred_offset
    step = period / (distance * (everywhere | tested.used)).max(1, keepdims=True) / 2

    def stacked(subset: np.ndarray, used: np.ndarray, shift: int, tilt: np.ndarray) -> Array:
        """The semblance (events, 2) along each curve, and along the best of a fan of lines.

        The fan's slopes lie within ±``tilt`` of the fitted slope plus ``shift``·``tilt``.
        """
        lines = line + shift * tilt * centred_offset, tilt * centred_offset
        arrays = part((refiner.rows(tested.cmp), used, tested.times, *lines), subset)
        return in_batches(partial(_along_lines, refiner.traces, period), arrays, refiner.batch_size)

    is_linear = np.zeros(len(chosen), bool)
    # A curve that bends by more than this cannot stack a straight event.
    if (subset := np.flatnonzero(mean((tested.times - line) ** 2) < (period / 3) ** 2)).size:
        curved, straight = stacked(subset, tested.used, 0, np.maximum(slope / 4, 5 * step)).T
        if (subset := subset[straight >= 0.95 * curved]).size:
            tilt = np.maximum(slope / 16, 2.5 * step)
            fans = np.array([stacked(subset, everywhere, k, tilt) for k in (-3, -1, 1, 3)])
            curved, straight = fans.max(0).T
            is_linear[rows[subset]] = 1 - curved > 1.15 * (1 - straight) + 0.03
    return is_linear


@compiled(tuned=False)
def _along_lines(traces: Traces, period: float, events: tuple) -> Array:
    """For a batch of events, the semblance (events, 2) along the curve and the best tilted line.

    For each event, ``events`` holds its traces' indices, a mask of those used, and three arrays
    over the traces in s: the curve's times, a straight line's, and the largest tilt. The trial
    lines are line + k·tilt, for k from −1 to 1. The semblance window is one ``period``.
    """

    def of_event(rows: Array, used: Array, curve: Array, line: Array, tilt: Array) -> Array:
        times = jnp.vstack([curve, line[None] + _TILTS[:, None] * tilt[None]])
        scores = semblances(traces, rows, times, period, used)
        return jnp.stack([scores[0], scores[1:].max()])

    return jax.vmap(of_event)(*events)


def onset_lead(gather: Gather, event: EventFits, period: float) -> float:
    """How long (s) before an event's picked time its wavelet has its first strong peak.

    An air gun's wavelet rings on for several periods, and its start marks the reflector. The lead
    is read on the stack of the near traces, and is zero if it is under half a period.
    """
    rows, lags = np.flatnonzero(event.used), period * np.linspace(-4, 4, 193)
    rows = rows[np.argsort(gather.distance[rows])][: max(len(rows) // 2, 4)]
    rows = rows[:: 1 + len(rows) // 25]
    trace = Traces.of(gather).at(event.times[rows, None] + lags, rows).mean(0)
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


def unpicked_sea_floor(gather: Gather, start: np.ndarray, t0: float, period: float) -> float | None:
    """The t0 of a sea floor that the scan missed above its first event at ``t0``, or else None.

    There is one if the nearest trace turns loud well before that event, and stays so. The event is
    then no sea floor itself, whatever its velocity. The gather must have no gain, and its traces'
    mutes end at the times ``start``.
    """
    distance = np.where(gather.data.any(1), gather.distance, np.inf)
    amplitude, times = np.abs(gather.data[distance.argmin()]), gather.times
    direct_time = distance.min() / 1.49  # through water, at 1.49 km/s
    onset, arrival = times[(amplitude > 0.3 * amplitude.max()).argmax()], np.hypot(t0, direct_time)
    floor_t0 = float(np.sqrt(max(onset**2 - direct_time**2, 0)))
    quiet = amplitude[(times > start[distance.argmin()] + period) & (times < onset - period)]
    between = amplitude[(times > onset + 2 * period) & (times < arrival - 2 * period)]
    if not max(0.15, 0.5 * onset) < floor_t0 < 0.6 * t0 or not quiet.size or not between.size:
        return None
    is_loud = np.median(between) > max(5 * np.median(quiet), 0.01 * amplitude.max())
    return floor_t0 if is_loud else None
