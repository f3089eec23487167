"""Picking guided by a model: one wave's reflection times, their errors, and notes on them.

``predicted`` holds the model's times (reflectors, traces) in s, with NaN where it has no ray. The
``guide`` times are those plus a static for each CMP, and picks are sought around them.
"""

from typing import NamedTuple

import numpy as np

from jaxmoveout.base.table import Table
from jaxmoveout.data.times import SHARED
from jaxmoveout.prestack.bottoms import nearest
from jaxmoveout.prestack.cells import cells_of
from jaxmoveout.prestack.recording import Recording
from jaxmoveout.prestack.timing import timing_of

LEAST_SEPARATION = 1.0  # periods: two events that are nearer than this spoil each other's time
FEWEST_TRACES = 4  # that a reflection needs to be timed
SHORT_OF_GRAZING = 0.9  # traces are timed out to this fraction of the first offset with no ray
OUTLIER = 4.0  # standard deviations
CLEAR_PATTERN = 2.5  # a mean residual this many times what independent errors give is systematic
SECTORS = 6  # of azimuth
MISFIT = 0.1  # of a period: a model that misses by more does not flatten the gathers
# The end of a warning: for a survey along one azimuth, and over many.
_REMEDIES = (
    ", or ask for a spline with bottom = { spacing = ... }; else the traces need statics.",
    ": dips, orthorhombic rock or a spline. Else the traces need statics.",
)


class MeasuredTimes(NamedTuple):
    """One wave's picked times. Each array is (reflectors, traces), in s; NaN where unpicked."""

    time: np.ndarray
    sigma: np.ndarray
    shared: np.ndarray  # the error that all CMPs have in common
    phases: list[float]  # the phase of each reflector's wavelet, in degrees
    # For each reflector, whether its wavelet rings or has close neighbours; None until that is
    # known.
    crowded: list[bool | None]


class GuidedPicker(NamedTuple):
    """Times one wave's reflections on the recorded traces, in windows about a model's times."""

    recording: Recording
    depth: np.ndarray  # (reflectors, traces): each reflector's rough depth under the CMP, km
    others: Table | None  # the scan's events that are not fitted

    @property
    def offset_ratio(self) -> np.ndarray:
        """Offset divided by the reflector's depth, (reflectors, traces)."""
        return self.recording.distance / self.depth

    def rays(self, wanted: np.ndarray) -> Table:
        """The key columns of a times table, for the true entries of a mask (reflectors, traces)."""
        reflector, traces = np.nonzero(wanted)
        return self.recording.rays(traces, reflector + 1)

    def table(self, measured: MeasuredTimes) -> Table:
        """The measured times as a times table, with their independent and shared errors."""
        timed = np.isfinite(measured.time)
        errors = {"sigma_time": measured.sigma[timed], SHARED: measured.shared[timed]}
        table = Table(self.rays(timed), time=measured.time[timed], **errors)
        table.source = "the measured times"
        return table

    def statics(self, residuals: np.ndarray) -> np.ndarray:
        """A static in s for each trace and reflector: the median of its CMP's ``residuals``.

        Both are (reflectors, traces), and a CMP with no residual takes its nearest neighbour's
        static. Added to the model's times, statics follow a reflector where the model's bottom
        cannot.
        """
        recording, statics = self.recording, np.zeros(residuals.shape)
        for row, values in zip(statics, residuals, strict=True):
            if (timed := np.isfinite(values)).any():
                cmps, first = np.unique(recording.cmp[timed], return_index=True)
                medians = np.array(
                    [np.median(at_cmp) for at_cmp in np.split(values[timed], first[1:])]
                )
                row[:] = medians[nearest(recording.places[cmps], recording.places)][recording.cmp]
        return statics

    def measure(
        self,
        predicted: np.ndarray,
        statics: np.ndarray,
        widest: float,
        before: MeasuredTimes | None,
    ) -> MeasuredTimes:
        """Time each reflection near ``predicted`` plus ``statics`` (reflectors, traces).

        Offsets reach ``widest`` times the depth. ``before`` is the last pass's result, which says
        which wavelets are crowded: they ring, or have close neighbours. Traces are left unpicked
        near a mute, the record's end, another event, or the offset at which rays end. The errors
        are scaled to the picks' scatter, and include half of the error that all CMPs share.
        """
        recording, period = self.recording, self.recording.period
        guide = predicted + statics
        crowded: list[bool | None] = [*before.crowded] if before else [None] * len(guide)
        usable = (self.offset_ratio <= widest) & self._is_clear(guide)
        alone = self._is_alone(guide)
        usable &= recording.distance < SHORT_OF_GRAZING * self._first_offset_without_ray(
            predicted, widest
        )
        time, sigma, shared = np.full((3, *guide.shape), np.nan)
        phases = []
        for k in range(len(guide)):
            phases.append(0.0)
            # Only a wavelet that is known to stand alone is kept clear of the scan's other events.
            # Among close events one always crosses, so that test would leave no traces.
            if crowded[k] is False:
                usable[k] &= alone[k]
            for side in self.sides():
                traces = np.flatnonzero(usable[k] & side)
                if traces.size < FEWEST_TRACES:
                    continue
                windows = recording.windows(traces, guide[k, traces])
                timing = timing_of(
                    windows, recording.cmp[traces], self.offset_ratio[k, traces], crowded[k]
                )
                time[k, traces] = guide[k, traces] + period * timing.delay
                sigma[k, traces], shared[k, traces] = period * timing.sigma, period * timing.shared
                phases[k], crowded[k] = phases[k] or timing.phase, timing.crowded
            sigma[k] *= self._scatter_factor(time[k] - guide[k], sigma[k])
        # No smooth pattern holds all of a shared error, so clean traces must not count too much.
        return MeasuredTimes(time, np.hypot(sigma, shared / 2), shared, phases, crowded)

    def binned_table(self, measured: MeasuredTimes, predicted: np.ndarray) -> Table:
        """A small times table, with one time for each bin of offset and azimuth at each CMP.

        That is the ``predicted`` time of the bin's central trace, plus the bin's mean residual.
        """
        recording = self.recording
        reflector, traces = np.nonzero(np.isfinite(measured.time))
        at = reflector, traces
        event = reflector * len(recording.places) + recording.cmp[traces]
        farthest = np.where(np.isfinite(measured.time), recording.distance, 0).max(1)[reflector]
        weight, residual = measured.sigma[at] ** -2, (measured.time - predicted)[at]
        cells = cells_of(recording, event, recording.offset[traces], farthest, weight)
        # Residuals are clipped, so that one outlier cannot rule its bin.
        mean, limit = cells.mean(residual)[cells.cell], 3 * measured.sigma[at]
        residual = mean + np.clip(residual - mean, -limit, limit)
        time, sigma = np.full((2, *predicted.shape), np.nan)
        central = cells.central
        at = reflector[central], traces[central]
        time[at], sigma[at] = predicted[at] + cells.mean(residual), cells.total(1) ** -0.5
        return self.table(measured._replace(time=time, sigma=sigma))

    def sides(self) -> list[np.ndarray]:
        """Masks of the traces that are timed together: all for P, or else each sign of offset.

        A converted wave may change its polarity with the sign of the offset.
        """
        offset = self.recording.offset
        if self.recording.up == "P":
            return [np.ones(len(offset), bool)]
        ahead = offset @ np.linalg.svd(offset, full_matrices=False)[2][0] >= 0
        return [ahead, ~ahead]

    def _is_clear(self, guide: np.ndarray) -> np.ndarray:
        """A mask of the ``guide`` times that lie in live data, apart from other reflectors."""
        recording, period = self.recording, self.recording.period
        start, end = recording.live.T
        clear = (guide > start + 0.9 * period) & (guide < end - 0.8 * period)
        for k, times in enumerate(guide):
            clear[k] &= ~(np.abs(np.delete(guide, k, 0) - times) < LEAST_SEPARATION * period).any(0)
        return clear

    def _is_alone(self, guide: np.ndarray) -> np.ndarray:
        """A mask of the ``guide`` times that none of the scan's other events crosses."""
        recording, period, clear = self.recording, self.recording.period, np.ones(guide.shape, bool)
        if self.others is None or not self.others.rows:
            return clear
        firsts = np.searchsorted(recording.cmp, np.arange(len(recording.places) + 1))
        cmps = nearest(recording.places, np.c_[self.others["x"], self.others["y"]])
        for cmp, t0, velocity in zip(cmps, self.others["t0"], self.others["vnmo"], strict=True):
            traces = slice(firsts[cmp], firsts[cmp + 1])
            times = np.hypot(t0, np.hypot(*recording.offset[traces].T) / velocity)
            crosses = np.abs(guide[:, traces] - times) < 0.8 * LEAST_SEPARATION * period
            # An event that runs along a reflection is that reflection, or part of its wavelet.
            along = crosses.sum(1) > 0.5 * np.isfinite(guide[:, traces]).sum(1)
            clear[:, traces] &= ~crosses | along[:, None]
        return clear

    def _first_offset_without_ray(self, predicted: np.ndarray, widest: float) -> np.ndarray:
        """The offset in km at which the model's rays end, for each reflector and trace.

        It is that of the first trace beyond the last one with a ``predicted`` time, out to a little
        more than ``widest`` times the depth. It is the same for all traces of a CMP, and infinite
        if no such ray is missing. Rays near it would stall a fit.
        """
        recording, shape = self.recording, (len(predicted), len(self.recording.places))
        last, at = np.zeros(shape), (np.arange(len(predicted))[:, None], recording.cmp)
        np.maximum.at(last, at, np.where(np.isfinite(predicted), recording.distance, 0))
        lost = np.isnan(predicted) & (self.offset_ratio <= widest / SHORT_OF_GRAZING)
        first = np.full(shape, np.inf)
        beyond = lost & (recording.distance > last[at])
        np.minimum.at(first, at, np.where(beyond, recording.distance, np.inf))
        return first[at]

    def _scatter_factor(self, residuals: np.ndarray, sigma: np.ndarray) -> float:
        """The factor that scales one reflection's errors ``sigma`` to the noise of its picks.

        It is the robust rms of the differences between neighbouring traces' ``residuals`` (s), each
        divided by its standard deviation; or 1 if there are few picks. A poor model's smooth misfit
        does not add to it.
        """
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
    """A robust rms: that of a Gaussian with the same 80th percentile of |values|."""
    return float(np.quantile(np.abs(values), 0.8) / 1.28)


def with_calibrated_errors(
    picker: GuidedPicker, measured: MeasuredTimes, predicted: np.ndarray
) -> tuple[MeasuredTimes, list[str]]:
    """The picks without outliers and with errors as large as their residuals, and any warnings.

    Residuals are judged after a smooth trend with offset is removed, and errors are never lowered.
    The text of a warning is returned for each reflector that the model misses. What the traces of a
    CMP or an azimuth have in common does not average out, so it raises the errors more.
    """
    recording, complaints = picker.recording, []
    time, sigma = np.where(np.isfinite(predicted), measured.time, np.nan), measured.sigma.copy()
    for k, residuals in enumerate(time - predicted):
        timed = np.flatnonzero(np.isfinite(residuals))
        if not timed.size:
            continue
        error, cmp, distance = sigma[k, timed], recording.cmp[timed], recording.distance[timed]
        # A trend with offset that all CMPs share is left for the fit's shared errors to judge.
        trend = np.polynomial.Legendre.fit(
            distance, residuals[timed], min(len(np.unique(distance.round(3))) // 4, 5), w=1 / error
        )
        detrended = (residuals[timed] - trend(distance)) / error
        scatter = max(robust_rms(detrended), 1.0)
        kept = np.abs(detrended) < OUTLIER * scatter
        east, north = recording.offset[timed].T
        sector = (np.arctan2(north, east) % np.pi * SECTORS / np.pi).astype(
            int
        ) * recording.wide_azimuth
        far = distance > np.median(distance)
        by_cmp, by_azimuth = (
            _group_rms(detrended, kept / error, group) for group in (cmp, 2 * sector + far)
        )
        sigma[k] *= max(scatter, by_cmp, by_azimuth)
        time[k, timed[~kept]] = np.nan
        misfit = np.sqrt(max(np.mean(residuals[timed][kept] ** 2 - error[kept] ** 2), 0))
        # A misfit ends the timing at short offsets, so half as much counts if it has a pattern.
        patterned = max(by_cmp, by_azimuth) > CLEAR_PATTERN
        if misfit > MISFIT * recording.period / (2 if patterned else 1):
            complaints.append(
                f"The model misses {_name(picker, k)} by {1000 * misfit:.0f} ms rms, so it does "
                f"not flatten the gathers. Free more of it{_REMEDIES[recording.wide_azimuth]}"
            )
    return measured._replace(time=time, sigma=sigma), complaints


def _group_rms(residuals: np.ndarray, weight: np.ndarray, group: np.ndarray) -> float:
    """The rms of the groups' mean residuals, in units of what independent errors would give.

    Each group counts as Σ(w·r)/√(Σw²), for ``residuals`` r in standard deviations and their
    ``weight`` w. ``group`` numbers each residual's group. Independent errors give about 1.
    """
    sums, norms = np.bincount(group, weight * residuals), np.bincount(group, weight**2)
    return float(np.sqrt(np.mean(sums[norms > 0] ** 2 / norms[norms > 0])))


def coverage_notes(picker: GuidedPicker, measured: MeasuredTimes) -> list[str]:
    """Notes on how many traces each reflection was timed on, and on any unusual wavelet."""
    recording, notes = picker.recording, []
    for k, timed in enumerate(np.isfinite(measured.time)):
        name, cmps = _name(picker, k), len(np.unique(recording.cmp[timed]))
        if not timed.any():
            notes.append(f"No time was measured for {name}.")
            continue
        notes.append(
            f"{name[0].upper()}{name[1:]} was timed on {timed.sum():,} of {len(timed):,} traces, "
            f"at {cmps} of {len(recording.places)} CMPs and offsets up to "
            f"{recording.distance[timed].max():.3g} km."
        )
        if measured.crowded[k]:
            notes.append(
                f"The wavelet of {name} rings or has close neighbours, so the peak or trough "
                "nearest the scan's pick is followed. Its depth is that of this peak."
            )
        elif measured.phases[k]:
            notes.append(
                f"The wavelet of {name} has a phase of {measured.phases[k]:.0f}°, so the peak of "
                "its envelope is taken for its time."
            )
    return notes


def _name(picker: GuidedPicker, index: int) -> str:
    """A reflection's name in a message, for the reflector at this index from 0."""
    up = picker.recording.up
    return f"reflector {index + 1}" if up == "P" else f"the P-{up} event of reflector {index + 1}"
