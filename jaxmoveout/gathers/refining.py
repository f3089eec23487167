"""From a rough hyperbola to an event's best moveout, with its covariance."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxmoveout.gathers.coherence import alignment, best_of, climb, curve
from jaxmoveout.gathers.traces import Traces
from jaxmoveout.moveout.coverage import SHORTEST_SPREAD, geometry_fault, rough_depth
from jaxmoveout.moveout.nonhyperbolic import (
    ETA,
    PHI,
    T0,
    Coefficients,
    Form,
    is_real,
    natural_scales,
)

FEWEST_TRACES = 4
CANDIDATES = 512
FIRST_MOVEOUT = 2.5  # periods: within this offset, a rough hyperbola cannot skip a cycle
LEAST_SHIFT = 0.1  # of a sample: no trace is taken to be timed better than this

_DRAWS = np.random.default_rng(0).standard_normal((CANDIDATES, 8))
_DRAWS *= np.linspace(0, 1, CANDIDATES)[:, None] ** 0.5


class Event(NamedTuple):
    theta: np.ndarray
    form: Form  # what the traces could measure
    used: np.ndarray
    times: np.ndarray
    semblance: float
    power: float
    gains: np.ndarray
    shifts: np.ndarray
    peak: float

    @property
    def t0(self) -> float:
        """Two-way, in s."""
        return float(Coefficients(*self.theta).t0)

    @property
    def vnmo(self) -> float:
        """In km/s, from the mean of 1/V² over azimuth."""
        return float(Coefficients(*self.theta).w_mean ** -0.5)


class Refiner(NamedTuple):
    traces: Traces
    offset: np.ndarray  # (2, traces), on the host
    live: np.ndarray
    start: np.ndarray  # the time at which each trace's own mute ends
    end: float
    gain: Callable[[np.ndarray], np.ndarray]  # that balanced each trace, at a time of its own
    form: Form
    window: float
    period: float
    stretch: float

    def refine(self, t0: float, velocity: float, hold_t0: bool) -> Event | None:
        """Two ways up, of which the better counts: all offsets at once, and near ones first."""
        start, found = _hyperbola(t0, velocity), []
        distance = np.hypot(*self.offset[:, self.live])
        near = velocity * np.sqrt((t0 + FIRST_MOVEOUT * self.period) ** 2 - t0**2)
        near = max(near, np.sort(distance)[: max(len(distance) // 5, 2 * FEWEST_TRACES)][-1])
        growing = near * 1.35 ** np.arange(np.ceil(np.log(distance.max() / near) / np.log(1.35)))
        for apertures in [(), growing][: 1 + (any(self.form) and growing.size > 0)]:
            event = None
            for aperture in (*apertures, np.inf):
                event = (
                    self._stage(event.theta if event else start, aperture, hold_t0, True) or event
                )
            for _ in range(3):
                before, event = event, event and self._stage(event.theta, np.inf, hold_t0, False)
                if before and event and self._is_settled(before, event):
                    break
            found += [event] if event else []
        return max(found, key=lambda event: event.semblance * event.used.sum(), default=None)

    def rough(self, t0: float, velocity: float) -> Event | None:
        """The nearest hyperbola."""
        plain = self._replace(form=Form(False, False))
        return plain._stage(_hyperbola(t0, velocity), np.inf, True, False)

    def covariance(self, event: Event, hold_t0: bool, dt: float) -> np.ndarray:
        """From the scatter of the traces' own times about the curve."""
        rows, free = np.asarray(curve(event.theta, self.offset)[1])[event.used], event.form.free
        gains, shifts = np.maximum(event.gains[event.used], 0), event.shifts[event.used]
        variance = max((shifts**2).sum() / max(len(rows) - free.sum(), 1), (LEAST_SHIFT * dt) ** 2)

        def answer(free: np.ndarray) -> np.ndarray:
            scale = np.asarray(natural_scales(event.theta)) * free
            normal = (rows * scale).T @ (rows * scale * gains[:, None])
            ridge = 1e-12 * np.trace(normal) + 1e-30
            return np.linalg.solve(normal + ridge * np.eye(8), (rows * scale).T) * scale[:, None]

        gain = answer(free)
        covariance = variance * gain @ gain.T
        if not event.form.quartic:
            # Where the moveout is clearly not hyperbolic, the bias that this causes is counted too.
            gain = answer(free | (np.arange(8) == ETA))
            bias = gain @ shifts
            eta_bias, eta_gain = Coefficients(*bias).eta_mean, Coefficients(*gain).eta_mean
            if eta_bias**2 > np.dot(6 * variance * eta_gain, eta_gain):
                covariance += np.outer(bias * free, bias * free)
        if hold_t0:
            slide = self._slide(rows, free, event.peak)
            covariance += np.outer(slide, slide)
        return covariance

    def _is_settled(self, before: Event, after: Event) -> bool:
        moved = np.abs(after.times - before.times)[after.used].max()
        return bool(max(moved, abs(after.t0 - before.t0)) < self.period / 300)

    def _stage(
        self, theta: np.ndarray, aperture: float, hold_t0: bool, search: bool
    ) -> Event | None:
        times, rows = jax.device_get(curve(theta, self.offset))
        distance = np.hypot(*self.offset)
        latest = min(self.stretch * float(Coefficients(*theta).t0), self.end)
        used = self.live & (times >= self.start) & (times <= latest) & (distance <= aperture)
        if used.sum() < FEWEST_TRACES or (form := self._measurable(theta, used)) is None:
            return None
        free, weight = form.free & (np.arange(8) != T0), used.astype(float)
        theta = theta * (form.free | (np.arange(8) == PHI))
        c = Coefficients(*theta)
        if not (c.eta_split or c.eta3):
            # η has no axes yet, so it starts from the ellipse's.
            theta[PHI] = np.arctan2(c.w_sin, c.w_cos) / 2
        if search and any(form):
            candidates = theta + self._scatter(rows[used], theta, free)
            theta = np.array(best_of(self.traces, candidates, weight, self.window))
        # Balance tames loud traces. It must not also raise those on which the event fades out.
        gain = self.gain(times)
        trust = weight * np.minimum(np.median(gain[used]) / gain, 1)
        theta = np.array(climb(self.traces, theta, free, trust, self.window, self.period))
        found = jax.device_get(alignment(self.traces, theta, weight, self.window, self.period))
        moved = theta + self._slide(rows[used], form.free, found.peak)
        if not hold_t0 and Coefficients(*moved).t0 > 0 and is_real(moved):
            theta = moved
        scores = float(found.semblance), float(found.power)
        return Event(
            theta, form, used, times, *scores, found.gains, found.shifts, float(found.peak)
        )

    def _measurable(self, theta: np.ndarray, used: np.ndarray) -> Form | None:
        offset = self.offset[:, used].T
        long = float(np.hypot(*offset.T).max()) >= SHORTEST_SPREAD * rough_depth(theta)
        forms = (
            Form(self.form.azimuthal, self.form.quartic and long),
            Form(self.form.azimuthal, False),
        )
        return next(
            (f for f in (*forms, Form(False, False)) if not geometry_fault(offset, f)), None
        )

    def _scatter(self, rows: np.ndarray, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Changes that move the curve by up to about a period, and no coefficient by very much."""
        scale = np.asarray(natural_scales(theta)) * free
        phases = rows * scale / (self.period / np.sqrt(free.sum()) * 0.6)
        sizes, axes = np.linalg.eigh(phases.T @ phases / len(rows) + np.eye(8))
        return (_DRAWS / np.sqrt(sizes)) @ axes.T * scale

    @staticmethod
    def _slide(rows: np.ndarray, free: np.ndarray, shift: float) -> np.ndarray:
        """The change that makes the whole curve later by ``shift``."""
        change, moving = np.zeros(8), free & (np.arange(8) != PHI)
        change[moving] = np.linalg.lstsq(rows[:, moving], np.full(len(rows), shift), 1e-6)[0]
        return change


def _hyperbola(t0: float, velocity: float) -> np.ndarray:
    """The coefficients of t² = t0² + x²/V²."""
    return np.array(Coefficients(t0=t0, w_mean=velocity**-2.0))
