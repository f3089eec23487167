"""From rough hyperbolas to events' best moveout, with its covariance, for many CMPs at once.

This module chooses the traces and the coefficients of each fit, and `gathers.alignment` makes it.
The eight coefficients are t0, three of the NMO ellipse, and four of η. With ``hold_t0`` a fit keeps
each event's t0; otherwise it centres the curve on the wavelet.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxmoveout.gathers.alignment import WAVELET_LAGS, Curve, align_curves, random_search
from jaxmoveout.gathers.timing import TINY
from jaxmoveout.gathers.traces import Traces
from jaxmoveout.moveout.coverage import SHORTEST_SPREAD, geometry_fault
from jaxmoveout.moveout.nonhyperbolic import (
    ETA,
    FORMS,
    PHI,
    T0,
    Coefficients,
    Form,
    natural_scales,
)
from jaxmoveout.numerics.batching import in_batches
from jaxmoveout.numerics.devices import events_at_once
from jaxmoveout.numerics.pytree import part

T = TypeVar("T")
FEWEST_TRACES = 4  # that an event needs to be measured
SAFE_MOVEOUT = 2.5  # periods: with less moveout than this, a rough hyperbola cannot skip a cycle
LEAST_SHIFT = 0.1  # of a sample: no trace is taken to be timed better than this


class EventFits(NamedTuple):
    """The moveout fits of some events, which run along the first axis of every array.

    An event that could not be measured uses no trace.

    Attributes:
        cmp: The index of its gather in the `Refiner`.
        theta: Its `Coefficients`, (events, 8).
        free: Which of those its traces could measure.
        used: Which traces it was measured on, (events, traces).
        correction: What is added to the moveout equation's time on each trace, in s.
        times: The curve's time on each trace, with that correction, in s.
        jacobian: The derivatives of the ``times`` with respect to ``theta``, (events, traces, 8).
        semblance: The semblance along the curve.
        power: The mean square of the mean trace, over the window.
        gains: Each trace's amplitude divided by the mean trace's.
        shifts: Each trace's delay behind the mean trace, in s, times its gain.
        weights: Each trace's weight in the fit.
        peak: The time in s from the curve to the centre of the ``wavelet``.
        wavelet: The mean trace about the curve, at `WAVELET_LAGS`.
    """

    cmp: np.ndarray
    theta: np.ndarray
    free: np.ndarray
    used: np.ndarray
    correction: np.ndarray
    times: np.ndarray
    jacobian: np.ndarray
    semblance: np.ndarray
    power: np.ndarray
    gains: np.ndarray
    shifts: np.ndarray
    weights: np.ndarray
    peak: np.ndarray
    wavelet: np.ndarray

    @property
    def t0(self) -> np.ndarray:
        return self.theta[:, T0]

    @property
    def vnmo(self) -> np.ndarray:
        """The NMO velocity in km/s, from the mean of 1/V² over azimuth."""
        return Coefficients(*self.theta.T).w_mean ** -0.5  # type: ignore[return-value]

    @property
    def fold(self) -> np.ndarray:
        return self.used.sum(1)

    def replaced(self, rows: np.ndarray, others: "EventFits") -> "EventFits":
        """A copy in which the events at ``rows`` (indices or a mask) are the ``others``."""
        copy = jax.tree.map(np.array, self)
        for field, values in zip(copy, others, strict=True):
            field[rows] = values
        return copy


class Refiner(NamedTuple):
    """Fits moveout curves to the events of a batch of balanced gathers.

    The gathers are padded to one fold, and their traces lie end to end in ``traces``.
    """

    traces: Traces
    gain: Traces  # the automatic gain that balanced them
    offset: np.ndarray  # (CMPs, 2, traces), km
    start: np.ndarray  # (CMPs, traces): when each trace's mute ends, s; infinite if it is dead
    end: np.ndarray  # (CMPs,): when each record ends, s
    form: Form
    window: float  # of semblance, s
    period: float  # the dominant one, s
    stretch: float  # the mute: the largest t/t0

    @property
    def distance(self) -> np.ndarray:
        """The lengths of the offsets (CMPs, traces), km."""
        return np.hypot(self.offset[:, 0], self.offset[:, 1])

    @property
    def batch_size(self) -> int:
        """How many events go through a kernel together. A single gather has few to fill it."""
        is_single = len(self.traces.data) == self.start.shape[1]
        return events_at_once() // (8 if is_single else 1)

    def rows(self, cmp: np.ndarray) -> np.ndarray:
        """The indices (events, traces) in ``traces`` of the gather at each event's ``cmp``."""
        fold = self.start.shape[1]
        return (cmp[:, None] * fold + np.arange(fold)).astype(np.int32)

    def max_offset(self, events: EventFits) -> np.ndarray:
        """The longest offset that each event uses, km."""
        return (self.distance[events.cmp] * events.used).max(1)

    def hyperbolas(self, cmp: np.ndarray, t0: np.ndarray, velocity: np.ndarray) -> EventFits:
        """Starting events with the moveout t² = t0² + x²/V², of which nothing is measured yet.

        For each event, ``cmp`` is the index of its gather, ``t0`` is in s, and ``velocity`` in
        km/s.
        """
        times = np.hypot(t0[:, None], self.distance[cmp] / velocity[:, None])
        theta = np.pad(np.c_[t0, velocity**-2.0], [(0, 0), (0, 6)])
        per_trace, per_event = 0 * times, 0 * t0
        jacobian, wavelet = np.zeros((*times.shape, 8)), np.zeros((len(t0), len(WAVELET_LAGS)))
        return EventFits(
            cmp, theta, free=theta < 0, used=per_trace > 0, correction=per_trace, times=times,
            jacobian=jacobian, semblance=per_event, power=per_event, gains=per_trace,
            shifts=per_trace, weights=per_trace, peak=per_event, wavelet=wavelet,
        )  # fmt: skip

    def unmuted(self, events: EventFits) -> np.ndarray:
        """A mask (events, traces) of where each curve is in live data and not muted."""
        latest = np.minimum(self.stretch * events.t0, self.end[events.cmp])
        return (events.times >= self.start[events.cmp]) & (events.times <= latest[:, None])

    def refined(self, starts: EventFits, hold_t0: bool) -> EventFits:
        """Fit the refiner's form of moveout to each event, starting from a rough hyperbola.

        Anisotropic moveout is searched for in two ways: on all offsets at once, and on an aperture
        that widens in stages so that no cycle is skipped. The higher semblance times fold decides.
        """
        if not any(self.form):
            return self.polished(starts, hold_t0)
        distance = np.where(np.isfinite(self.start), self.distance, np.nan)[starts.cmp]
        aperture = starts.vnmo * np.sqrt(
            (starts.t0 + SAFE_MOVEOUT * self.period) ** 2 - starts.t0**2
        )
        least_index = np.maximum(np.isfinite(distance).sum(1) // 5, 2 * FEWEST_TRACES) - 1
        aperture = np.maximum(aperture, np.sort(distance)[np.arange(len(aperture)), least_index])
        staged, widest = starts, np.nanmax(distance, 1, initial=0)
        rows = np.flatnonzero(aperture < widest)
        while (aperture < widest).any():
            staged = self._fit_stage(
                staged, aperture < widest, hold_t0=True, search=True, aperture=aperture
            )
            aperture = 1.35 * aperture
        direct, staged = (
            self.polished(
                self._fit_stage(events, events.t0 > 0, hold_t0=True, search=True), hold_t0
            )
            for events in (starts, part(staged, rows))
        )
        better = staged.semblance * staged.fold > (direct.semblance * direct.fold)[rows]
        return direct.replaced(rows[better], part(staged, better))

    def polished(self, events: EventFits, hold_t0: bool) -> EventFits:
        """Move each curve to the nearest maximum of semblance, with no random search.

        A curve that moves crosses the mute at other traces. So the fit is repeated, up to four
        times, until its traces stay the same and, unless t0 is held, it is centred on the wavelet.
        """
        moving = events.t0 > 0
        for _ in range(4):
            events = self._fit_stage(events, moving, hold_t0, search=False)
            has_other_traces = (events.used != self.unmuted(events)).any(1)
            is_off_centre = np.abs(events.peak) * (not hold_t0) > self.period / 50
            moving &= has_other_traces | is_off_centre
        return events

    def covariance(self, events: EventFits, hold_t0: bool) -> np.ndarray:
        """The covariance (events, 8, 8) of the coefficients, from the traces' scatter in time.

        Two biases are added as outer products: that of a neglected η, and that of a held t0 which
        misses the wavelet's centre.
        """
        jacobian, shifts = events.jacobian * events.used[..., None], events.shifts * events.used
        gains = np.maximum(events.gains, 0)
        variance = (shifts**2).sum(1) / np.maximum(events.fold - events.free.sum(1), 1)
        variance = np.maximum(variance, (LEAST_SHIFT * self.traces.dt) ** 2)
        response = _response(events, jacobian, events.free, events.weights, gains)
        covariance = variance[:, None, None] * response @ response.swapaxes(1, 2)
        # Where the moveout is clearly not hyperbolic, the bias that this causes is counted too.
        with_eta = events.free | (np.arange(8) == ETA)
        response = _response(events, jacobian, with_eta, events.weights, gains)
        bias = np.einsum("ekn,en->ek", response, shifts)
        is_clear = bias[:, ETA] ** 2 > 6 * variance * (response[:, ETA] ** 2).sum(1)
        errors = [bias * events.free * (is_clear & ~events.free[:, ETA])[:, None]]
        if hold_t0:
            sliding = events.free & (np.arange(8) != PHI)
            uniform = 1.0 * events.used
            per_second = _response(events, jacobian, sliding, uniform, uniform).sum(2)
            errors.append(per_second * events.peak[:, None])
        return covariance + sum(error[:, :, None] * error[:, None] for error in errors)

    def gain_along(self, events: EventFits) -> tuple[np.ndarray, np.ndarray]:
        """The automatic gain (events, traces) along each curve, and its median where used."""
        times = np.clip(events.times, self.traces.delay, self.end[events.cmp, None])
        gain = np.abs(self.gain.at(times[..., None], self.rows(events.cmp))[..., 0]) + TINY
        return gain, masked_median(gain, events.used)

    def for_each_spread(self, function: Callable[[np.ndarray], T], events: EventFits) -> list[T]:
        """Apply a function to the offset vectors (traces, 2) that each event uses.

        Most events share theirs, so it is called once for each distinct set.
        """
        cache: dict[tuple[int, bytes], T] = {}
        geometries = [hash(offset.tobytes()) for offset in self.offset]
        keys = list(
            zip(np.take(geometries, events.cmp).tolist(), map(bytes, events.used), strict=True)
        )
        for key, cmp, used in zip(keys, events.cmp, events.used, strict=True):
            if key not in cache:
                cache[key] = function(self.offset[cmp].T[used])
        return [cache[key] for key in keys]

    def _fit_stage(
        self,
        events: EventFits,
        chosen: np.ndarray,
        hold_t0: bool,
        search: bool,
        aperture: np.ndarray | float = np.inf,
    ) -> EventFits:
        """The events, with the ``chosen`` ones fitted once on the traces now unmuted.

        Only offsets within ``aperture`` km count. With ``search``, a random search comes before the
        Gauss–Newton steps. An event whose traces cannot give a hyperbola stays as it is.
        """
        if not chosen.any():
            return events
        used = self.unmuted(events) & (self.distance[events.cmp] <= np.reshape(aperture, (-1, 1)))
        rows = np.flatnonzero(chosen & (used.sum(1) >= FEWEST_TRACES))
        fitted = part(events._replace(used=used), rows)
        free = self._measurable(fitted)
        rows = rows[free[:, T0]]
        if not rows.size:
            return events
        fitted = part(fitted._replace(free=free), free[:, T0])
        theta = fitted.theta * (fitted.free | (np.arange(8) == PHI))
        c = Coefficients(*theta.T)
        # Until η has axes of its own, it takes the ellipse's.
        has_axes = (c.eta_split != 0) | (c.eta3 != 0)
        theta[:, PHI] = np.where(has_axes, c.phi, np.arctan2(c.w_sin, c.w_cos) / 2)
        # The gain turns loud traces down, but must not raise those on which the event fades out.
        gain, median_gain = self.gain_along(fitted)
        weight = fitted.used * np.minimum(median_gain[:, None] / gain, 1)
        curves = Curve(
            self.rows(fitted.cmp),
            self.offset[fitted.cmp],
            fitted.correction,
            theta,
            fitted.free,
            weight,
        )
        shared = self.traces, self.window, self.period
        if search:
            draws = int(16 * 2 ** min(self.form.free.sum() - 1, 5))
            searched = partial(random_search, *shared, draws)
            curves = curves._replace(theta=in_batches(searched, curves, -(-self.batch_size // 8)))
        measured = in_batches(partial(align_curves, *shared, hold_t0), curves, self.batch_size)
        return events.replaced(rows, fitted._replace(**measured))

    def _measurable(self, events: EventFits) -> np.ndarray:
        """A mask (events, 8) of the coefficients that each event's traces can determine.

        It is that of the fullest form, up to the one asked for, that the used offsets and azimuths
        allow. η also needs offsets of `SHORTEST_SPREAD` times the depth V·t0/2. All are false if
        not even a hyperbola can be fitted.
        """
        is_long = self.max_offset(events) >= SHORTEST_SPREAD * events.vnmo * events.t0 / 2
        free = np.zeros(events.free.shape, bool)
        # From the simplest form to the fullest, so that the fullest that can be measured stays.
        forms = [FORMS["hyperbola"], self.form._replace(quartic=False), self.form]
        for form in dict.fromkeys(forms):
            faults = self.for_each_spread(partial(geometry_fault, form=form), events)
            free[~np.array(faults, bool) & (is_long | (not form.quartic))] = form.free
        return free


def masked_median(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The median of each row's ``used`` values, or of the whole row if none is used."""
    used = used | ~used.any(1, keepdims=True)
    return np.sort(np.where(used, values, np.inf))[np.arange(len(used)), used.sum(1) // 2]


def _response(
    events: EventFits,
    jacobian: np.ndarray,
    free: np.ndarray,
    weights: np.ndarray,
    gains: np.ndarray,
) -> np.ndarray:
    """The linear response (events, 8, traces) of the ``free`` coefficients to each trace's shift:

        (Jᵀ·W·G·J)⁻¹·Jᵀ·W

    A shift is a trace's delay in s times its gain, which is its amplitude relative to the stack. J
    is the Jacobian (events, traces, 8) of the times with respect to the coefficients. W and G are
    diagonal, and hold the traces' weights and gains.
    """
    scale = (natural_scales(events.theta.T).T * free)[:, None]
    scaled = (jacobian * scale * weights[..., None]).swapaxes(1, 2)
    normal = scaled @ (jacobian * scale * gains[..., None])
    ridge = 1e-12 * np.trace(normal, axis1=1, axis2=2)[:, None, None] + TINY**2
    return np.linalg.inv(normal + ridge * np.eye(8)) @ scaled * scale.swapaxes(1, 2)
