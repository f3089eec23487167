"""The reflections of one wave, followed outwards as the model learns to predict them."""

from typing import NamedTuple

import numpy as np

from jaxmoveout.base.table import Table
from jaxmoveout.data.times import SHARED
from jaxmoveout.prestack.bottoms import nearest
from jaxmoveout.prestack.cells import cells_of
from jaxmoveout.prestack.recording import Recording
from jaxmoveout.prestack.timing import timing_of

APART = 1.0  # periods: two events that are nearer than this spoil each other's time
FEWEST_TRACES = 4
SHORT_OF_GRAZING = 0.9  # of the first offset with no ray


class Measured(NamedTuple):
    """Each array is (reflectors, traces), in s, and NaN where there is no time."""

    time: np.ndarray
    sigma: np.ndarray
    shared: np.ndarray
    phases: list[float]  # each reflector's wavelet's, in degrees
    crowded: list[bool | None]  # whether it has no envelope of its own; None until that is seen


class Follower(NamedTuple):
    recording: Recording
    depth: np.ndarray  # (reflectors, traces), roughly
    others: Table | None  # the scan's events that are not fitted

    @property
    def reach(self) -> np.ndarray:
        """Offset over depth, (reflectors, traces)."""
        return self.recording.distance / self.depth

    def rays(self, wanted: np.ndarray) -> Table:
        """Those of a mask (reflectors, traces), in its order."""
        reflector, traces = np.nonzero(wanted)
        return self.recording.rays(traces, reflector + 1)

    def table(self, measured: Measured) -> Table:
        timed = np.isfinite(measured.time)
        errors = {"sigma_time": measured.sigma[timed], SHARED: measured.shared[timed]}
        table = Table(self.rays(timed), time=measured.time[timed], **errors)
        table.source = "the measured times"
        return table

    def statics(self, residuals: np.ndarray) -> np.ndarray:
        """Each CMP's median of residuals (reflectors, traces), or else its nearest neighbour's.

        With these a guide follows a reflector where the model's own bottom cannot.
        """
        recording, found = self.recording, np.zeros(residuals.shape)
        for row, values in zip(found, residuals, strict=True):
            if (timed := np.isfinite(values)).any():
                cmps, first = np.unique(recording.cmp[timed], return_index=True)
                medians = np.array([np.median(one) for one in np.split(values[timed], first[1:])])
                row[:] = medians[nearest(recording.places[cmps], recording.places)][recording.cmp]
        return found

    def measure(
        self, predicted: np.ndarray, statics: np.ndarray, widest: float, before: Measured | None
    ) -> Measured:
        """Around a model's times (reflectors, traces), out to an offset of ``widest`` depths."""
        recording, period = self.recording, self.recording.period
        guide = predicted + statics
        crowded: list[bool | None] = [*before.crowded] if before else [None] * len(guide)
        usable, alone = (self.reach <= widest) & self._is_clear(guide), self._is_alone(guide)
        usable &= recording.distance < SHORT_OF_GRAZING * self._first_lost(predicted, widest)
        (time, sigma, shared), phases = np.full((3, *guide.shape), np.nan), []
        for k in range(len(guide)):
            phases.append(0.0)
            # Only a wavelet that is known to stand alone is kept clear of the scan's other events.
            # In a crowd one always crosses, and the correlation has to bear that.
            if crowded[k] is False:
                usable[k] &= alone[k]
            for side in self.sides():
                if (traces := np.flatnonzero(usable[k] & side)).size < FEWEST_TRACES:
                    continue
                windows = recording.windows(traces, guide[k, traces])
                found = timing_of(windows, recording.cmp[traces], self.reach[k, traces], crowded[k])
                time[k, traces] = guide[k, traces] + period * found.delay
                sigma[k, traces], shared[k, traces] = period * found.sigma, period * found.shared
                phases[k], crowded[k] = phases[k] or found.phase, found.crowded
            sigma[k] *= self._roughness(time[k] - guide[k], sigma[k])
        # No smooth pattern holds all of a shared error, so clean traces must not count too much.
        return Measured(time, np.hypot(sigma, shared / 2), shared, phases, crowded)

    def thinned(self, measured: Measured, predicted: np.ndarray) -> Table:
        """A few times to a CMP, each with the mean residual of the traces around it."""
        recording, (reflector, traces) = self.recording, np.nonzero(np.isfinite(measured.time))
        at, event = (reflector, traces), reflector * len(recording.places) + recording.cmp[traces]
        farthest = np.where(np.isfinite(measured.time), recording.distance, 0).max(1)[reflector]
        weight, residual = measured.sigma[at] ** -2, (measured.time - predicted)[at]
        cells = cells_of(recording, event, recording.offset[traces], farthest, weight)
        # One blunder must not carry its cell.
        usual, limit = cells.mean(residual)[cells.cell], 3 * measured.sigma[at]
        residual = usual + np.clip(residual - usual, -limit, limit)
        time, sigma = np.full((2, *predicted.shape), np.nan)
        at = reflector[central := cells.central], traces[central]
        time[at], sigma[at] = predicted[at] + cells.mean(residual), cells.total(1) ** -0.5
        return self.table(measured._replace(time=time, sigma=sigma))

    def sides(self) -> list[np.ndarray]:
        """A converted wave may change its polarity with the sign of the offset."""
        offset = self.recording.offset
        if self.recording.up == "P":
            return [np.ones(len(offset), bool)]
        ahead = offset @ np.linalg.svd(offset, full_matrices=False)[2][0] >= 0
        return [ahead, ~ahead]

    def _is_clear(self, guide: np.ndarray) -> np.ndarray:
        """Where a wavelet lies in the live part of its trace, apart from the other reflectors'."""
        recording, period = self.recording, self.recording.period
        start, end = recording.live.T
        clear = (guide > start + 0.9 * period) & (guide < end - 0.8 * period)
        for k, times in enumerate(guide):
            clear[k] &= ~(np.abs(np.delete(guide, k, 0) - times) < APART * period).any(0)
        return clear

    def _is_alone(self, guide: np.ndarray) -> np.ndarray:
        """Where none of the scan's other events crosses."""
        recording, period, clear = self.recording, self.recording.period, np.ones(guide.shape, bool)
        if self.others is None or not self.others.rows:
            return clear
        firsts = np.searchsorted(recording.cmp, np.arange(len(recording.places) + 1))
        cmps = nearest(recording.places, np.c_[self.others["x"], self.others["y"]])
        for cmp, t0, velocity in zip(cmps, self.others["t0"], self.others["vnmo"], strict=True):
            own = slice(firsts[cmp], firsts[cmp + 1])
            times = np.hypot(t0, np.hypot(*recording.offset[own].T) / velocity)
            crosses = np.abs(guide[:, own] - times) < 0.8 * APART * period
            # An event that runs along a reflection is that reflection, or part of its wavelet.
            along = crosses.sum(1) > 0.5 * np.isfinite(guide[:, own]).sum(1)
            clear[:, own] &= ~crosses | along[:, None]
        return clear

    def _first_lost(self, predicted: np.ndarray, widest: float) -> np.ndarray:
        """At each CMP, the offset beyond which no ray is found. Rays near it would stall a fit."""
        recording, shape = self.recording, (len(predicted), len(self.recording.places))
        last, at = np.zeros(shape), (np.arange(len(predicted))[:, None], recording.cmp)
        np.maximum.at(last, at, np.where(np.isfinite(predicted), recording.distance, 0))
        lost = np.isnan(predicted) & (self.reach <= widest / SHORT_OF_GRAZING)
        first = np.full(shape, np.inf)
        beyond = lost & (recording.distance > last[at])
        np.minimum.at(first, at, np.where(beyond, recording.distance, np.inf))
        return first[at]

    def _roughness(self, residuals: np.ndarray, sigma: np.ndarray) -> float:
        """The scatter from trace to trace, over ``sigma``. A poor model does not add to it."""
        from scipy.spatial import KDTree

        if (timed := np.flatnonzero(np.isfinite(residuals))).size < 2 * FEWEST_TRACES:
            return 1.0
        # Each trace's neighbour has nearly its offset vector, or for a P wave the opposite one.
        recording = self.recording
        points = np.c_[recording.offset[timed], 1e3 * recording.cmp[timed]]
        tree = KDTree(np.vstack([points, points * [-1, -1, 1]]) if recording.up == "P" else points)
        nearby = tree.query(points, 3)[1] % len(timed)
        rows = np.arange(len(timed))
        other = timed[nearby[rows, (nearby != rows[:, None]).argmax(1)]]
        steps = (residuals[timed] - residuals[other]) / np.hypot(sigma[timed], sigma[other])
        return robust_rms(steps)


def robust_rms(values: np.ndarray) -> float:
    """That of normal numbers with the same 80th percentile of size."""
    return float(np.quantile(np.abs(values), 0.8) / 1.28)
