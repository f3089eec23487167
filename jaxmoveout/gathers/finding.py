"""The events of some gathers: candidates from coarse panels, and then their refinement."""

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
    usual_height,
)
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.guide import Guide
from jaxmoveout.gathers.refining import FEWEST_TRACES, Events, Refiner, median_of
from jaxmoveout.gathers.semblance import Alike, half_window, panel, panels
from jaxmoveout.gathers.statuses import COHERENT
from jaxmoveout.gathers.traces import Traces
from jaxmoveout.gathers.trend import Trend, neighbours_along, trend_of
from jaxmoveout.media.roles import Number
from jaxmoveout.moveout.nonhyperbolic import Form
from jaxmoveout.numerics.arrays import AnyArray, namespace
from jaxmoveout.numerics.batching import padded_count
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.pytree import joined, part

WITHIN, FASTER, SLOWER = 100, 12, 8  # trial velocities within the range, and beyond its ends
SAMPLES_PER_PERIOD = 6  # of the coarse panel, at the least
TAIL = 0.1  # in balanced traces, what is lower than this may be a stronger wavelet's tail
PEAK_POWER = 3.3  # a wavelet's square at its peak, over its mean square in one period
SIDE_LOBE = 0.4  # n periods from its peak, a wavelet is under this over n of its height
APART = 0.9  # periods: wavelets that are nearer than this overlap
ROUNDS = 3  # of refinement. A candidate waits for any stronger one that it may be part of.


class Settings(NamedTuple):
    form: Form
    t0: tuple[float, ...] | None
    follow: float
    vmin: float
    vmax: float
    window: float
    band: Band
    stretch: float
    least: float
    guide: Guide | None
    confirms: bool = True  # whether weak events count if neighbouring CMPs confirm them


class Coarse(NamedTuple):
    """Hyperbolic panels, each (CMPs, velocities, times)."""

    significance: np.ndarray
    weight: np.ndarray  # which ranks events
    stack: np.ndarray  # as in `Panel`


class Finder(NamedTuple):
    """Gathers on one time axis."""

    settings: Settings
    clean: list[Gather]  # filtered
    balanced: list[Gather]
    refiner: Refiner

    def at_times(self, times: tuple[float, ...]) -> Events:
        """Each CMP's event at each time, or the strongest that lies within ``follow`` of it."""
        settings, cmp = self.settings, np.arange(len(self.clean))
        velocities = trial_velocities(settings.vmin, settings.vmax)
        coarse, axis = self._coarse(cmp, velocities)
        within = (velocities >= settings.vmin) & (velocities <= settings.vmax)
        best = (coarse.significance * np.where(within, 1, 0.8)[:, None]).argmax(1)
        weight = np.take_along_axis(coarse.weight, best[:, None], 1)
        nearby = weight * (np.abs(axis - np.array(times)[:, None]) <= settings.follow)
        t0 = np.where(nearby.any(2) & (settings.follow > 0), axis[nearby.argmax(2)], times).ravel()
        cmp = cmp.repeat(len(times))
        velocity = velocities[best[cmp, np.abs(axis - t0[:, None]).argmin(1)]]
        return self.refiner.refined(self.refiner.hyperbolas(cmp, t0, velocity), not settings.follow)

    def unaided(self, wanted: np.ndarray) -> tuple[Events, Trend]:
        """The events of the ``wanted`` CMPs, in order of time; the others serve as neighbours.

        A gather that seems empty is searched at far lower velocities too.
        """
        settings, period = self.settings, self.settings.band.period
        velocities = trial_velocities(settings.vmin, settings.vmax)
        coarse, times = self._coarse(np.arange(len(self.clean)), velocities)
        places = np.array([(one.x, one.y) for one in self.clean], float)
        neighbours = neighbours_along(places, self.refiner.distance.max() * settings.confirms)
        trend = trend_of(coarse.stack, times, velocities, places, neighbours, period, settings.vmax)
        starts = self._peaks(wanted, part(coarse, wanted), times, velocities)
        events = self._refined(starts, part(starts, slice(0)), None)
        cmp, column = _local_maxima(trend.support[wanted], round(0.6 * period / np.diff(times)[0]))
        on_trend = wanted[cmp], times[column], trend.velocity[wanted[cmp], column]
        events = self._refined(self.refiner.hyperbolas(*on_trend), events, trend)
        if (empty := np.setdiff1d(wanted, events.cmp)).size and not settings.guide:
            slow = trial_velocities(settings.vmin / 6, settings.vmin)
            events = self._refined(
                self._peaks(empty, *self._coarse(empty, slow), slow), events, None
            )
        return part(events, np.lexsort((events.t0, events.cmp))), trend

    def heights(self, events: Events) -> np.ndarray:
        """Of their wavelets, in the traces as they were before balancing."""
        return _heights(events) / self.refiner.gain_along(events)[1]

    def are_confirmed(self, events: Events, trend: Trend | None) -> np.ndarray:
        """Whether neighbouring CMPs show an event there, along the same curve."""
        if trend is None:
            return np.zeros(len(events.cmp), bool)
        period, cmp = self.settings.band.period, events.cmp
        near = [trend.at(trend.support, cmp, events.t0 + lag * period) for lag in (-0.25, 0, 0.25)]
        farthest = self.refiner.farthest(events)
        own, usual = (
            np.hypot(events.t0, farthest / one)
            for one in (events.vnmo, trend.at(trend.velocity, cmp, events.t0))
        )
        return np.any(near, 0) & (np.abs(own - usual) < period) & (events.fold > 0)

    def _coarse(self, cmps: np.ndarray, velocities: np.ndarray) -> tuple[Coarse, np.ndarray]:
        """And their times."""
        settings, gathers = self.settings, [self.balanced[k] for k in cmps]
        period, dt, speeds = settings.band.period, gathers[0].dt, velocities.astype(np.float32)
        step = max(int(period / dt / SAMPLES_PER_PERIOD), 1)
        # A hyperbola follows anisotropic events only over moderate offsets.
        stretch = min(settings.stretch, 1.35) if any(settings.form) else settings.stretch
        options = speeds, stretch, half_window(settings.window, step * dt), step
        slack = period * settings.vmin / 8
        found = panels(lambda alike: coarse_panel(alike, *options), gathers, False, slack)
        if settings.guide:
            times = gathers[0].times[::step]
            inside = [settings.guide.holds(one.cdp, times, speeds[:, None]) for one in gathers]
            found = jax.tree.map(lambda values: values * np.array(inside), found)
        return found, gathers[0].times[::step]

    def _peaks(
        self, cmps: np.ndarray, coarse: Coarse, times: np.ndarray, velocities: np.ndarray
    ) -> Events:
        """Those of the panels, the strongest first. A CMP has at most one for each half period."""
        period, weight = self.settings.band.period, coarse.weight
        weight = weight * (coarse.significance > (6 if any(self.settings.form) else 10))
        at = _local_maxima(weight, 3, max(round(0.6 * period / np.diff(times)[0]), 1))
        cmp, row, column = np.array(at)[:, np.lexsort((-weight[at], at[0]))]
        kept = np.arange(len(cmp)) - np.searchsorted(cmp, cmp) < 2 * np.ptp(times) / period
        return self.refiner.hyperbolas(cmps[cmp[kept]], times[column[kept]], velocities[row[kept]])

    def _refined(self, waiting: Events, found: Events, trend: Trend | None) -> Events:
        """The events that are ``found``, and those that some candidates lead to. Each CMP's come
        strongest first, so later ones can be tested as its echoes. A ``trend`` confirms weak ones.
        """
        refiner, reach = self.refiner, APART * self.settings.band.period
        for count in range(ROUNDS):
            used = refiner.unmuted(waiting)
            is_new, is_next = np.zeros((2, len(used)), bool)
            for cmp in np.unique(waiting.cmp):
                own = np.flatnonzero(waiting.cmp == cmp)
                times, fold = waiting.times[own, None].astype(np.float32), used[own].sum(1)
                is_near = np.abs(times - found.times[found.cmp == cmp]) < reach
                is_new[own] = (used[own] & ~is_near.any(1)).sum(1) >= np.maximum(0.4 * fold, 1)
                shared = ((np.abs(times - times[:, 0]) < reach) & used[own, None]).sum(2)
                is_next[own] = ~np.tril((shared > fold[:, None] / 2) & is_new[own], -1).any(1)
            is_next = is_new & (is_next | (count == ROUNDS - 1))
            events = self._promising(part(waiting, is_next), trend)
            is_sound = self._are_sound(events, trend)
            if trend:
                is_sound &= ~self._are_side_lobes(events, found)
            found = joined([found, part(events, is_sound)])
            waiting = part(waiting, is_new & ~is_next)
        return part(found, _are_distinct(found, self.settings.band.period))

    def _are_side_lobes(self, events: Events, others: Events) -> np.ndarray:
        """Whether each may be part of a far stronger event, which all neighbours would confirm."""
        lag = np.abs(events.t0[:, None] - others.t0) / self.settings.band.period
        own, other = (self.heights(one) * np.sqrt(one.semblance) for one in (events, others))
        is_lower = own[:, None] * lag < SIDE_LOBE * other
        return (is_lower & (events.cmp[:, None] == others.cmp)).any(1)

    def _promising(self, starts: Events, trend: Trend | None) -> Events:
        """Refined. A search is costly, so it is made only where a hyperbola stacks to something."""
        if any(self.settings.form):
            rough = self.refiner._replace(form=Form(False, False)).polished(starts, True)
            starts = part(starts, (strength(rough) > 8) | self.are_confirmed(rough, trend))
        return self.refiner.refined(starts, hold_t0=False)

    def _are_sound(self, events: Events, trend: Trend | None) -> np.ndarray:
        cmps, which = np.unique(events.cmp, return_inverse=True)
        faintest = FAINTEST * np.array([usual_height(self.clean[k]) for k in cmps])[which]
        is_real = (_heights(events) > TAIL) & (self.heights(events) > faintest)
        is_real &= are_coherent(events) | self.are_confirmed(events, trend)
        return is_real & (events.semblance >= self.settings.least)


def finder_of(settings: Settings, gathers: Sequence[Gather], capacity: int) -> Finder:
    """Its traces are padded to ``capacity`` gathers, so that one program serves a whole survey."""
    dt, delay = min(one.dt for one in gathers), min(one.delay for one in gathers)
    end = np.array([one.times[-1] for one in gathers])
    times = delay + dt * np.arange(round((end.max() - delay) / dt) + 1)
    fold = padded_count(max(len(one.data) for one in gathers), 16)
    data, gain = np.zeros((2, capacity, fold, len(times)), np.float32)
    offset, start = np.zeros((len(gathers), 2, fold)), np.full((len(gathers), fold), np.inf)
    clean, balanced = [], []
    for index, gather in enumerate(gathers):
        count, one = len(gather.data), filtered(gather, settings.band)
        offset[index, :, :count] = gather.vectors.T
        start[index, :count] = np.where(gather.data.any(1), mute_times(gather), np.inf)
        if (one.dt, one.delay, one.data.shape[1]) != (dt, delay, len(times)):
            one = replace(one, data=np.asarray(Traces.of(one).at(times[None])), dt=dt, delay=delay)
        gain[index, :count] = balancing_gain(one, settings.band.period)
        data[index, :count] = one.data * gain[index, :count]
        clean.append(one)
        balanced.append(replace(one, data=data[index, :count]))
    traces, gains = (Traces(one.reshape(-1, len(times)), delay, dt) for one in (data, gain))
    options = settings.form, settings.window, settings.band.period, settings.stretch
    refiner = Refiner(
        traces._replace(data=jax.device_put(traces.data)), gains, offset, start, end, *options
    )
    return Finder(settings, clean, balanced, refiner)


@compiled("half", "step", tuned=False)
def coarse_panel(
    alike: Alike, velocities: AnyArray, stretch: float, half: int, step: int
) -> Coarse:
    semblance, power, fold, stack = panel(alike, velocities, stretch, half, step)
    height, enough = jnp.sqrt(PEAK_POWER * power * (semblance > 0.3)), fold >= FEWEST_TRACES
    each = _significance(semblance, height, fold), semblance * power * fold, stack
    return Coarse._make(jnp.moveaxis(one * enough, -1, 0) for one in each)


def trial_velocities(vmin: float, vmax: float) -> np.ndarray:
    """Evenly spaced in slowness, as far-offset times nearly are. A few more lie beyond each end of
    the range, up to flat events, so that what is there can be reported.
    """
    slower = 1.03 ** np.arange(SLOWER, 0, -1) / vmin
    faster = np.sqrt(np.linspace(1, 0.005, FASTER + 1)[1:]) / vmax
    return 1 / np.r_[slower, np.linspace(1 / vmin, 1 / vmax, WITHIN), faster]


def strength(events: Events) -> np.ndarray:
    """The significance of each, whose height counts as far as most traces share it."""
    shared = np.clip(median_of(events.gains, events.used), 0, 1) * (events.semblance > 0.3)
    height = np.sqrt(PEAK_POWER * events.power) * shared
    return np.asarray(_significance(events.semblance, height, events.fold))


def are_coherent(events: Events) -> np.ndarray:
    return strength(events) > COHERENT + 2 * np.maximum(events.free.sum(1) - 2, 0)


def _heights(events: Events) -> np.ndarray:
    """Of a single trace's wavelet, with its noise."""
    return np.sqrt(PEAK_POWER * events.power / np.maximum(events.semblance, 1e-3))


def _significance(semblance: Number, height: Number, fold: Number) -> Array:
    """About −ln of the chance that noise gives this semblance, or a mean trace this high.

    The first takes 2.4 independent samples to a window. The second knows that balanced noise has
    an rms of 1, and so needs fewer traces.
    """
    xp = namespace(semblance)
    by_semblance = -1.2 * xp.maximum(fold - 1, 0) * xp.log(1 - xp.minimum(semblance, 0.999))
    return xp.maximum(by_semblance, 0.4 * fold * height**2)


def _local_maxima(values: np.ndarray, *reach: int) -> tuple[np.ndarray, ...]:
    """The indices of the positive values that none passes within some steps along the last axes."""
    at = np.array(np.unravel_index(np.flatnonzero(values > 0), values.shape))
    steps = np.indices([2 * one + 1 for one in reach]).reshape(len(reach), -1).T - reach
    # The nearest steps come first, since they rule out the most.
    for step in steps[np.argsort(np.abs(steps).sum(1))][1:]:
        other = np.ravel_multi_index(at + np.r_[0, step][:, None], values.shape, mode="clip")
        at = at[:, values[tuple(at)] >= values.ravel()[other]]
    return tuple(at)


def _are_distinct(events: Events, period: float) -> np.ndarray:
    """Whether most of each one's amplitude lies away from the wavelets of stronger ones."""
    kept, order = np.zeros(len(events.cmp), bool), np.argsort(-events.power * events.fold)
    for cmp in np.unique(events.cmp):
        own = order[events.cmp[order] == cmp]
        power, times, used = events.power[own], events.times[own], events.used[own]
        # A much weaker event may be just the tail of a stronger one.
        reach = np.where(power[:, None] < 0.1 * power, 1.6, APART) * period
        is_near = np.abs(times[:, None] - times) < reach[..., None]
        amplitude = events.gains[own] * used / used.sum(1, keepdims=True)
        for index, row in enumerate(own):
            kept[row] = amplitude[index] @ ~is_near[index, kept[own]].any(0) > 0.5
    return kept
