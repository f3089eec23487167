"""The events of one gather: candidates from a coarse panel, then each one's refinement."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxmoveout.gathers.conditioning import (
    FAINTEST,
    Band,
    balancing_gain,
    filtered,
    mute_times,
    usual_height,
)
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.guide import Corridor, Guide
from jaxmoveout.gathers.refining import FEWEST_TRACES, Event, Refiner
from jaxmoveout.gathers.semblance import half_window, panel
from jaxmoveout.gathers.shapes import amplitudes, onset_lead
from jaxmoveout.gathers.traces import pack
from jaxmoveout.media.roles import Number
from jaxmoveout.moveout.nonhyperbolic import Form

WITHIN, FASTER, SLOWER = 100, 12, 8  # trial velocities within the range, and beyond its ends
MOST_CANDIDATES = 60  # or one for each period of a longer record
CERTAIN = 100.0  # a significance that needs no second look before refining
SAMPLES_PER_PERIOD = 7  # of the coarse panel, at the least
TAIL = 0.1  # in balanced traces, what is lower than this may be a stronger wavelet's tail
PEAK_POWER = 3.3  # a wavelet's square at its peak, over its mean square in one period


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


class Coarse(NamedTuple):
    """A hyperbolic panel. The last two are (velocities, times)."""

    velocities: np.ndarray
    times: np.ndarray
    significance: np.ndarray
    weight: np.ndarray


class Finder(NamedTuple):
    settings: Settings
    clean: Gather  # filtered
    gather: Gather  # and balanced too
    refiner: Refiner
    corridor: Corridor | None

    def at_times(self, times: tuple[float, ...]) -> list[tuple[float, Event | None]]:
        """The event at each time, or at the strongest that lies within ``follow`` of it."""
        settings, coarse = self.settings, self._coarse(self.settings.vmin, self.settings.vmax)
        within = (coarse.velocities >= settings.vmin) & (coarse.velocities <= settings.vmax)
        best = (coarse.significance * np.where(within, 1, 0.8)[:, None]).argmax(0)
        weight, found = coarse.weight[best, np.arange(len(best))], []
        for time in times:
            nearby = np.where(np.abs(coarse.times - time) <= settings.follow, weight, 0)
            moved = coarse.times[nearby.argmax()] if settings.follow and nearby.any() else time
            velocity = coarse.velocities[best[np.abs(coarse.times - moved).argmin()]]
            found.append((time, self.refiner.refine(moved, velocity, not settings.follow)))
        return found

    def unaided(self) -> list[Event]:
        """In order of time. A gather that seems empty is searched at far lower velocities too."""
        vmin, vmax = self.settings.vmin, self.settings.vmax
        events = self._refined(self._coarse(vmin, vmax))
        if not events and not self.corridor:
            events = self._refined(self._coarse(vmin / 6, vmin))
        return sorted(events, key=lambda event: event.t0)

    def at_onset(self, event: Event) -> Event | None:
        """The event moved to the start of its wavelet, if that rings."""
        lead = onset_lead(self.gather, event, self.settings.band.period)
        if not 0 < lead < event.t0 / 2:
            return None
        # The wavelet is not stretched, so the earlier curve runs parallel.
        distance = np.median(np.hypot(*self.refiner.offset)[event.used])
        time = np.hypot(event.t0, distance / event.vnmo) - lead
        velocity = distance / np.sqrt(time**2 - (event.t0 - lead) ** 2) if distance else event.vnmo
        moved = self.refiner.refine(event.t0 - lead, velocity, hold_t0=True)
        return moved if moved and is_coherent(moved) else None

    def height(self, event: Event) -> float:
        """Its wavelet's, in the traces as they were before balancing."""
        return _height(event) / float(np.median(self.refiner.gain(event.times)[event.used]))

    def _coarse(self, vmin: float, vmax: float) -> Coarse:
        settings, gather = self.settings, self.gather
        velocities = trial_velocities(vmin, vmax)
        step = 2 ** int(np.log2(max(settings.band.period / gather.dt / SAMPLES_PER_PERIOD, 1)))
        # A hyperbola follows anisotropic events only over moderate offsets.
        stretch = min(settings.stretch, 1.35) if any(settings.form) else settings.stretch
        half = half_window(settings.window, step * gather.dt)
        semblance, power, fold = jax.device_get(
            panel(self.refiner.traces, velocities.astype(np.float32), stretch, half, step)
        )
        height = np.sqrt(PEAK_POWER * power * (semblance > 0.3))
        significance = _significance(semblance, height, fold) * (fold >= FEWEST_TRACES)
        if self.corridor:
            _, lowest, highest = (one[::step] for one in self.corridor)
            significance *= (velocities[:, None] >= lowest) & (velocities[:, None] <= highest)
        weight = np.where(significance > 0, semblance * power * fold, 0)
        return Coarse(velocities, gather.times[::step], significance, weight)

    def _candidates(self, coarse: Coarse) -> list[tuple[float, float, float]]:
        """The time, velocity and significance of the panel's peaks, the strongest first."""
        settings, times = self.settings, coarse.times
        weight = coarse.weight * (coarse.significance > (6 if any(settings.form) else 10))
        apart = max(round(0.6 * settings.band.period * len(times) / np.ptp(times)), 1)
        around = _running_max(_running_max(weight, 3).T, apart).T
        rows, columns = np.nonzero((weight == around) & (weight > 0))
        order = np.argsort(-weight[rows, columns], kind="stable")
        peaks = times[columns], coarse.velocities[rows], coarse.significance[rows, columns]
        return [(t0, velocity, score) for t0, velocity, score in np.transpose(peaks)[order]]

    def _refined(self, coarse: Coarse) -> list[Event]:
        """Candidates come strongest first, so later ones can be tested as their echoes."""
        period, found, tried = self.settings.band.period, list[Event](), 0
        most = max(MOST_CANDIDATES, int(np.ptp(coarse.times) / period))
        for t0, velocity, significance in self._candidates(coarse)[: 5 * most]:
            if tried == most or not self._is_new(t0, velocity, found):
                continue
            tried += 1
            if significance > CERTAIN or self._is_promising(t0, velocity, found):
                event = self.refiner.refine(t0, velocity, hold_t0=False)
                found += [event] if event and self._is_sound(event) else []
        kept: list[Event] = []
        for event in sorted(found, key=lambda event: -event.power * event.used.sum()):
            kept += [event] if _is_distinct(event, kept, period) else []
        return kept

    def _is_new(self, t0: float, velocity: float, found: list[Event]) -> bool:
        """A quick look at whether a hyperbola stacks to anything away from the known events."""
        refiner, period = self.refiner, self.settings.band.period
        times = np.hypot(t0, np.hypot(*refiner.offset) / velocity)
        used = refiner.live & (times <= min(refiner.stretch * t0, refiner.end))
        alone = used.copy()
        for other in found:
            alone &= np.abs(times - other.times) > 0.9 * period
        if (rows := np.flatnonzero(alone)).size < max(0.4 * used.sum(), 1):
            return False
        lags = period * np.linspace(-0.4, 0.4, 9)
        windows = amplitudes(self.gather, rows, times[rows, None] + lags)
        by_chance = np.sqrt(len(rows)) * min(windows.std(0).mean(), 1)
        return bool(not found or np.abs(windows.sum(0)).max() > 2.5 * by_chance)

    def _is_promising(self, t0: float, velocity: float, found: list[Event]) -> bool:
        rough = self.refiner.rough(t0, velocity)
        return bool(
            rough and strength(rough) > 8 and _is_distinct(rough, found, self.refiner.period)
        )

    def _is_sound(self, event: Event) -> bool:
        audible = _height(event) > TAIL and self.height(event) > FAINTEST * usual_height(self.clean)
        return is_coherent(event) and event.semblance >= self.settings.least and audible


def finder_of(settings: Settings, gather: Gather) -> Finder:
    clean = filtered(gather, settings.band)
    gain = balancing_gain(clean, settings.band.period)
    balanced = replace(clean, data=clean.data * gain)
    packed = pack(balanced, scaled=False)
    rows = np.minimum(np.arange(len(packed.live)), len(gain) - 1)  # the padding repeats the last

    def gain_at(times: np.ndarray) -> np.ndarray:
        samples = np.nan_to_num((times - gather.delay) / gather.dt)
        return gain[rows, np.clip(samples, 0, gain.shape[1] - 1).astype(int)]

    refiner = Refiner(
        jax.device_put(packed), np.asarray(packed.offset), np.asarray(packed.live),
        mute_times(gather)[rows], gather.times[-1], gain_at,
        settings.form, settings.window, settings.band.period, settings.stretch,
    )  # fmt: skip
    corridor = settings.guide.corridor(gather) if settings.guide else None
    return Finder(settings, clean, balanced, refiner, corridor)


def trial_velocities(vmin: float, vmax: float) -> np.ndarray:
    """Evenly spaced in slowness, as far-offset times nearly are. A few more lie beyond each end of
    the range, up to flat events, so that what is there can be reported.
    """
    slower = 1.03 ** np.arange(SLOWER, 0, -1) / vmin
    faster = np.sqrt(np.linspace(1, 0.005, FASTER + 1)[1:]) / vmax
    return 1 / np.r_[slower, np.linspace(1 / vmin, 1 / vmax, WITHIN), faster]


def strength(event: Event) -> float:
    """The event's `_significance`. Its height counts only as far as most traces share it."""
    height = np.sqrt(PEAK_POWER * event.power) * np.clip(np.median(event.gains[event.used]), 0, 1)
    return float(_significance(event.semblance, height * (event.semblance > 0.3), event.used.sum()))


def is_coherent(event: Event) -> bool:
    return bool(strength(event) > 12 + 2 * event.form.free.sum())


def _height(event: Event) -> float:
    """Of a single trace's wavelet, with its noise."""
    return float(np.sqrt(PEAK_POWER * event.power / max(event.semblance, 1e-3)))


def _significance(semblance: Number, height: Number, fold: Number) -> np.ndarray:
    """About −ln of the chance that noise gives this semblance, or a mean trace this high.

    The first takes 2.4 independent samples to a window. The second knows that balanced noise has
    an rms of 1, and so needs fewer traces.
    """
    by_semblance = -1.2 * np.maximum(fold - 1, 0) * np.log1p(-np.minimum(semblance, 0.999))
    return np.maximum(by_semblance, 0.4 * fold * height**2)


def _running_max(values: np.ndarray, half: int) -> np.ndarray:
    padded = np.pad(values, [(half, half), (0, 0)])
    return np.max([padded[k : k + len(values)] for k in range(2 * half + 1)], axis=0)


def _is_distinct(event: Event, others: list[Event], period: float) -> bool:
    """Whether most of its amplitude lies away from the wavelets of the others."""
    shared = np.zeros(len(event.used), bool)
    for other in others:
        # A much weaker event may be just the tail of a stronger one.
        reach = (1.6 if event.power < 0.1 * other.power else 0.9) * period
        shared |= np.abs(event.times - other.times) < reach
    return bool(event.gains[event.used & ~shared].sum() > 0.5 * event.used.sum())
