"""Event detection: candidates from coarse semblance panels, which are then refined and tested.

Gathers are *balanced* by an automatic gain that gives noise an rms of 1. The *trend* is a
stacking-velocity function through the panels of neighbouring CMPs, whose stack confirms weak
events. An event's *significance* is about −ln of the chance that noise gives such an event.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.gathers.conditioning import (
    FAINTEST,
    Band,
    balancing_gain,
    filtered,
    mute_times,
    typical_amplitude,
)
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.guide import Guide
from jaxmoveout.gathers.refining import FEWEST_TRACES, EventFits, Refiner, masked_median
from jaxmoveout.gathers.semblance import GatherGroup, half_window, panel, panels
from jaxmoveout.gathers.statuses import MIN_SIGNIFICANCE
from jaxmoveout.gathers.traces import Traces
from jaxmoveout.gathers.trend import Trend, neighbours_along, trend_of
from jaxmoveout.media.roles import Number
from jaxmoveout.moveout.nonhyperbolic import FORMS, Form
from jaxmoveout.numerics.arrays import AnyArray, namespace
from jaxmoveout.numerics.batching import padded_count
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.pytree import joined, part

TRIALS_WITHIN = 100  # trial velocities from vmin to vmax
TRIALS_FASTER, TRIALS_SLOWER = 12, 8  # further ones above vmax, and below vmin
SAMPLES_PER_PERIOD = 6  # of the coarse panel, at the least
TAIL_AMPLITUDE = 0.1  # a lower balanced amplitude may be a stronger wavelet's tail
PEAK_POWER = 3.3  # a wavelet's square at its peak, over its mean square in one period
SIDE_LOBE = 0.4  # n periods from its peak, a wavelet is under SIDE_LOBE/n of its peak amplitude
OVERLAP = 0.9  # periods: wavelets that are nearer than this overlap
ROUNDS = 3  # of refinement. A candidate waits for any stronger one that it may be part of.


class ScanSettings(NamedTuple):
    """The options of one scan, with the defaults of `scan` filled in."""

    form: Form  # which moveout equation is fitted
    t0: tuple[float, ...] | None  # s: the times to pick at, or None to detect events
    follow: float  # s: how far a pick may move from a given time
    vmin: float  # km/s
    vmax: float
    window: float  # of semblance, s
    band: Band
    stretch: float  # the mute: the largest t/t0
    min_semblance: float
    guide: Guide | None
    uses_neighbours: bool = True  # whether weak events count if neighbouring CMPs confirm them


class CoarsePanels(NamedTuple):
    """Hyperbolic panels, each (CMPs, velocities, times)."""

    significance: np.ndarray  # about −ln of the chance that noise gives as much
    weight: np.ndarray  # semblance × power × fold, which ranks events
    stack: np.ndarray  # as in `Panel`


class EventFinder(NamedTuple):
    """Finds the events of a batch of gathers that share one time axis."""

    settings: ScanSettings
    clean: list[Gather]  # filtered, with no gain
    balanced: list[Gather]  # filtered, with automatic gain
    refiner: Refiner

    def at_times(self, times: tuple[float, ...]) -> EventFits:
        """Measure each CMP's event at each given time, or the strongest within ``follow`` of it."""
        settings, cmp = self.settings, np.arange(len(self.clean))
        velocities = trial_velocities(settings.vmin, settings.vmax)
        coarse, axis = self._coarse_panels(cmp, velocities)
        within = (velocities >= settings.vmin) & (velocities <= settings.vmax)
        best = (coarse.significance * np.where(within, 1, 0.8)[:, None]).argmax(1)
        weight = np.take_along_axis(coarse.weight, best[:, None], 1)
        nearby = weight * (np.abs(axis - np.array(times)[:, None]) <= settings.follow)
        t0 = np.where(nearby.any(2) & (settings.follow > 0), axis[nearby.argmax(2)], times).ravel()
        cmp = cmp.repeat(len(times))
        velocity = velocities[best[cmp, np.abs(axis - t0[:, None]).argmin(1)]]
        starts = self.refiner.hyperbolas(cmp, t0, velocity)
        return self.refiner.refined(starts, hold_t0=not settings.follow)

    def detect(self, wanted: np.ndarray) -> tuple[EventFits, Trend]:
        """Detect the events of the ``wanted`` CMPs, and return them by CMP and time with the trend.

        Candidates come from the peaks of each panel, and then from the trend, for which the other
        CMPs serve as neighbours. A gather that seems empty is searched at far lower velocities too.
        """
        settings, period = self.settings, self.settings.band.period
        velocities = trial_velocities(settings.vmin, settings.vmax)
        coarse, times = self._coarse_panels(np.arange(len(self.clean)), velocities)
        places = np.array([(gather.x, gather.y) for gather in self.clean], float)
        neighbours = neighbours_along(
            places, self.refiner.distance.max() * settings.uses_neighbours
        )
        trend = trend_of(coarse.stack, times, velocities, places, neighbours, period, settings.vmax)
        starts = self._peaks(wanted, part(coarse, wanted), times, velocities)
        events = self._with_candidates(starts, found=part(starts, slice(0)), trend=None)
        cmp, column = _local_maxima(trend.support[wanted], round(0.6 * period / np.diff(times)[0]))
        on_trend = wanted[cmp], times[column], trend.velocity[wanted[cmp], column]
        events = self._with_candidates(self.refiner.hyperbolas(*on_trend), events, trend)
        empty = np.setdiff1d(wanted, events.cmp)
        if empty.size and not settings.guide:
            slow = trial_velocities(settings.vmin / 6, settings.vmin)
            starts = self._peaks(empty, *self._coarse_panels(empty, slow), slow)
            events = self._with_candidates(starts, found=events, trend=None)
        return part(events, np.lexsort((events.t0, events.cmp))), trend

    def amplitudes(self, events: EventFits) -> np.ndarray:
        """The peak amplitude of each event's wavelet, in the traces before the gain."""
        return _balanced_amplitudes(events) / self.refiner.gain_along(events)[1]

    def are_confirmed(self, events: EventFits, trend: Trend | None) -> np.ndarray:
        """Whether the neighbouring CMPs confirm each event. With no ``trend``, none is confirmed.

        The trend must have support within a quarter period of t0, and its hyperbola must lie within
        a period of the event's at the longest offset.
        """
        if trend is None:
            return np.zeros(len(events.cmp), bool)
        period, cmp = self.settings.band.period, events.cmp
        near = [trend.at(trend.support, cmp, events.t0 + lag * period) for lag in (-0.25, 0, 0.25)]
        farthest = self.refiner.max_offset(events)
        far_time, trend_time = (
            np.hypot(events.t0, farthest / velocity)
            for velocity in (events.vnmo, trend.at(trend.velocity, cmp, events.t0))
        )
        return np.any(near, 0) & (np.abs(far_time - trend_time) < period) & (events.fold > 0)

    def _coarse_panels(
        self, cmps: np.ndarray, velocities: np.ndarray
    ) -> tuple[CoarsePanels, np.ndarray]:
        """The hyperbolic panels of some CMPs, zero outside a guide's corridor, and their times.

        ``cmps`` are indices into the batch, and ``velocities`` the trial NMO velocities in km/s.
        The times (s) are every few samples of the record, with `SAMPLES_PER_PERIOD` or more to a
        period if the sampling allows.
        """
        settings, gathers = self.settings, [self.balanced[k] for k in cmps]
        period, dt, trials = settings.band.period, gathers[0].dt, velocities.astype(np.float32)
        step = max(int(period / dt / SAMPLES_PER_PERIOD), 1)
        # A hyperbola follows anisotropic events only over moderate offsets.
        stretch = min(settings.stretch, 1.35) if any(settings.form) else settings.stretch
        options = trials, stretch, half_window(settings.window, step * dt), step
        slack = period * settings.vmin / 8
        coarse = panels(
            lambda group: coarse_panel(group, *options), gathers, scaled=False, slack=slack
        )
        if settings.guide:
            times = gathers[0].times[::step]
            inside = [
                settings.guide.contains(gather.cdp, times, trials[:, None]) for gather in gathers
            ]
            coarse = jax.tree.map(lambda values: values * np.array(inside), coarse)
        return coarse, gathers[0].times[::step]

    def _peaks(
        self, cmps: np.ndarray, coarse: CoarsePanels, times: np.ndarray, velocities: np.ndarray
    ) -> EventFits:
        """Candidate hyperbolas at the panels' significant local maxima, each CMP's strongest first.

        A CMP has at most as many as its record has half periods.
        """
        period, weight = self.settings.band.period, coarse.weight
        weight = weight * (coarse.significance > (6 if any(self.settings.form) else 10))
        maxima = _local_maxima(weight, 3, max(round(0.6 * period / np.diff(times)[0]), 1))
        cmp, row, column = np.array(maxima)[:, np.lexsort((-weight[maxima], maxima[0]))]
        kept = np.arange(len(cmp)) - np.searchsorted(cmp, cmp) < 2 * np.ptp(times) / period
        return self.refiner.hyperbolas(cmps[cmp[kept]], times[column[kept]], velocities[row[kept]])

    def _with_candidates(
        self, waiting: EventFits, found: EventFits, trend: Trend | None
    ) -> EventFits:
        """The events already ``found``, with those refined from the ``waiting`` candidates.

        Each CMP's candidates come strongest first. One that runs mostly along a known event is
        dropped, and one that overlaps a stronger candidate waits for the next round. A ``trend``
        confirms weak ones, unless they may be side lobes. Only refined events that pass
        `_are_accepted` are added, and duplicates of stronger events are removed at the end.
        """
        refiner, overlap = self.refiner, OVERLAP * self.settings.band.period
        for count in range(ROUNDS):
            used = refiner.unmuted(waiting)
            is_new, is_next = np.zeros((2, len(used)), bool)
            for cmp in np.unique(waiting.cmp):
                rows = np.flatnonzero(waiting.cmp == cmp)
                times, fold = waiting.times[rows, None].astype(np.float32), used[rows].sum(1)
                is_near = np.abs(times - found.times[found.cmp == cmp]) < overlap
                is_new[rows] = (used[rows] & ~is_near.any(1)).sum(1) >= np.maximum(0.4 * fold, 1)
                shared = ((np.abs(times - times[:, 0]) < overlap) & used[rows, None]).sum(2)
                is_next[rows] = ~np.tril((shared > fold[:, None] / 2) & is_new[rows], -1).any(1)
            is_next = is_new & (is_next | (count == ROUNDS - 1))
            events = self._refine_promising(part(waiting, is_next), trend)
            is_accepted = self._are_accepted(events, trend)
            if trend:
                is_accepted &= ~self._are_side_lobes(events, found)
            found = joined([found, part(events, is_accepted)])
            waiting = part(waiting, is_new & ~is_next)
        return part(found, _are_distinct(found, self.settings.band.period))

    def _are_side_lobes(self, events: EventFits, others: EventFits) -> np.ndarray:
        """Whether each event may be a side lobe of a far stronger one among ``others`` at its CMP.

        It may be if, n periods from the other event, its amplitude is under `SIDE_LOBE`/n of that
        one's. Neighbouring CMPs have the same side lobes, so they would wrongly confirm it.
        """
        lag = np.abs(events.t0[:, None] - others.t0) / self.settings.band.period
        amplitude, other_amplitude = (
            self.amplitudes(group) * np.sqrt(group.semblance) for group in (events, others)
        )
        is_lower = amplitude[:, None] * lag < SIDE_LOBE * other_amplitude
        return (is_lower & (events.cmp[:, None] == others.cmp)).any(1)

    def _refine_promising(self, starts: EventFits, trend: Trend | None) -> EventFits:
        """Refine candidates into events, with t0 free.

        The search for anisotropic moveout is costly, so it is made only for candidates that are
        fairly significant as hyperbolas, or that the trend confirms. The others are dropped.
        """
        if any(self.settings.form):
            hyperbolic = self.refiner._replace(form=FORMS["hyperbola"])
            rough = hyperbolic.polished(starts, hold_t0=True)
            starts = part(starts, (significance_of(rough) > 8) | self.are_confirmed(rough, trend))
        return self.refiner.refined(starts, hold_t0=False)

    def _are_accepted(self, events: EventFits, trend: Trend | None) -> np.ndarray:
        """Whether each event is strong enough to be real, is coherent or confirmed by its
        neighbours, and reaches the least semblance.
        """
        cmps, which = np.unique(events.cmp, return_inverse=True)
        faintest = FAINTEST * np.array([typical_amplitude(self.clean[k]) for k in cmps])[which]
        is_real = _balanced_amplitudes(events) > TAIL_AMPLITUDE
        is_real &= self.amplitudes(events) > faintest
        is_real &= are_coherent(events) | self.are_confirmed(events, trend)
        return is_real & (events.semblance >= self.settings.min_semblance)


def finder_of(settings: ScanSettings, gathers: Sequence[Gather], capacity: int) -> EventFinder:
    """Filter and balance some gathers, resample them to one time axis, and build their finder.

    The traces are padded to ``capacity`` gathers, so that one compiled program serves a survey.
    """
    dt, delay = min(gather.dt for gather in gathers), min(gather.delay for gather in gathers)
    end = np.array([gather.times[-1] for gather in gathers])
    times = delay + dt * np.arange(round((end.max() - delay) / dt) + 1)
    fold = padded_count(max(len(gather.data) for gather in gathers), 16)
    data, gain = np.zeros((2, capacity, fold, len(times)), np.float32)
    offset, start = np.zeros((len(gathers), 2, fold)), np.full((len(gathers), fold), np.inf)
    clean, balanced = [], []
    for index, gather in enumerate(gathers):
        count, cleaned = len(gather.data), filtered(gather, settings.band)
        offset[index, :, :count] = gather.vectors.T
        start[index, :count] = np.where(gather.data.any(1), mute_times(gather), np.inf)
        if (cleaned.dt, cleaned.delay, cleaned.data.shape[1]) != (dt, delay, len(times)):
            cleaned = replace(
                cleaned, data=np.asarray(Traces.of(cleaned).at(times[None])), dt=dt, delay=delay
            )
        gain[index, :count] = balancing_gain(cleaned, settings.band.period)
        data[index, :count] = cleaned.data * gain[index, :count]
        clean.append(cleaned)
        balanced.append(replace(cleaned, data=data[index, :count]))
    traces, gains = (Traces(array.reshape(-1, len(times)), delay, dt) for array in (data, gain))
    options = settings.form, settings.window, settings.band.period, settings.stretch
    refiner = Refiner(
        traces._replace(data=jax.device_put(traces.data)), gains, offset, start, end, *options
    )
    return EventFinder(settings, clean, balanced, refiner)


@compiled("half", "step", tuned=False)
def coarse_panel(
    alike: GatherGroup, velocities: AnyArray, stretch: float, half: int, step: int
) -> CoarsePanels:
    """Compute the `CoarsePanels` of a group of balanced gathers, at every ``step``-th sample.

    ``velocities`` are the trials in km/s, and ``stretch`` is the mute, as the largest t/t0.
    ``half`` is half the semblance window, in those steps. Where the fold is too low, all is zero.
    """
    semblance, power, fold, stack = panel(alike, velocities, stretch, half, step)
    amplitude, enough = jnp.sqrt(PEAK_POWER * power * (semblance > 0.3)), fold >= FEWEST_TRACES
    fields = _significance(semblance, amplitude, fold), semblance * power * fold, stack
    return CoarsePanels._make(jnp.moveaxis(field * enough, -1, 0) for field in fields)


def trial_velocities(vmin: float, vmax: float) -> np.ndarray:
    """The NMO velocities of a coarse panel, in km/s and in rising order.

    From vmin to vmax they are evenly spaced in slowness, as far-offset times nearly are. A few more
    lie beyond each end, up to flat events, so that what is there can be reported.
    """
    slower = 1.03 ** np.arange(TRIALS_SLOWER, 0, -1) / vmin
    faster = np.sqrt(np.linspace(1, 0.005, TRIALS_FASTER + 1)[1:]) / vmax
    return 1 / np.r_[slower, np.linspace(1 / vmin, 1 / vmax, TRIALS_WITHIN), faster]


def significance_of(events: EventFits) -> np.ndarray:
    """Each event's significance: about −ln of the chance that noise gives such an event.

    The stack's amplitude is scaled by the median trace's gain, so a few loud traces do not count.
    """
    median_gain = np.clip(masked_median(events.gains, events.used), 0, 1) * (events.semblance > 0.3)
    amplitude = np.sqrt(PEAK_POWER * events.power) * median_gain
    return np.asarray(_significance(events.semblance, amplitude, events.fold))


def are_coherent(events: EventFits) -> np.ndarray:
    """Whether each event stands above noise.

    Its significance must exceed `MIN_SIGNIFICANCE`, plus 2 for each fitted coefficient beyond t0
    and the velocity.
    """
    return significance_of(events) > MIN_SIGNIFICANCE + 2 * np.maximum(events.free.sum(1) - 2, 0)


def _balanced_amplitudes(events: EventFits) -> np.ndarray:
    """The peak amplitude of each event in a single balanced trace, with its noise."""
    return np.sqrt(PEAK_POWER * events.power / np.maximum(events.semblance, 1e-3))


def _significance(semblance: Number, amplitude: Number, fold: Number) -> Array:
    """About −ln of the chance that noise gives a semblance S, or a mean trace of the amplitude A:

        max(−1.2·(N − 1)·ln(1 − S), 0.4·N·A²),    for the fold N

    The first term takes 2.4 independent samples to a window. The second knows that balanced noise
    has an rms of 1, and so needs fewer traces.
    """
    xp = namespace(semblance)
    by_semblance = -1.2 * xp.maximum(fold - 1, 0) * xp.log(1 - xp.minimum(semblance, 0.999))
    return xp.maximum(by_semblance, 0.4 * fold * amplitude**2)


def _local_maxima(values: np.ndarray, *reach: int) -> tuple[np.ndarray, ...]:
    """The indices of the positive local maxima of ``values``, as one array for each axis.

    The first axis runs over CMPs, which are not compared. ``reach`` gives, for each other axis, the
    number of samples to each side within which no value may be higher.
    """
    at = np.array(np.unravel_index(np.flatnonzero(values > 0), values.shape))
    steps = np.indices([2 * half + 1 for half in reach]).reshape(len(reach), -1).T - reach
    # The nearest steps come first, since they rule out the most.
    for step in steps[np.argsort(np.abs(steps).sum(1))][1:]:
        other = np.ravel_multi_index(at + np.r_[0, step][:, None], values.shape, mode="clip")
        at = at[:, values[tuple(at)] >= values.ravel()[other]]
    return tuple(at)


def _are_distinct(events: EventFits, period: float) -> np.ndarray:
    """A mask of the events that are not duplicates of stronger ones at their CMP.

    From the strongest down, an event is kept if more than half of its amplitude lies on traces
    where its time is clear of those already kept. Clear means `OVERLAP` times the ``period`` (s)
    away, or 1.6 periods from an event with more than ten times the power.
    """
    kept, order = np.zeros(len(events.cmp), bool), np.argsort(-events.power * events.fold)
    for cmp in np.unique(events.cmp):
        rows = order[events.cmp[order] == cmp]
        power, times, used = events.power[rows], events.times[rows], events.used[rows]
        # A much weaker event may be just the tail of a stronger one.
        reach = np.where(power[:, None] < 0.1 * power, 1.6, OVERLAP) * period
        is_near = np.abs(times[:, None] - times) < reach[..., None]
        amplitude = events.gains[rows] * used / used.sum(1, keepdims=True)
        for index, row in enumerate(rows):
            kept[row] = amplitude[index] @ ~is_near[index, kept[rows]].any(0) > 0.5
    return kept
