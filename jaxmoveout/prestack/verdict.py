"""The last check of the picked times: outliers, errors that match the residuals, and notes."""

import numpy as np

from jaxmoveout.prestack.following import GuidedPicker, MeasuredTimes, robust_rms

OUTLIER = 4.0  # standard deviations
CLEAR_PATTERN = 2.5  # a mean residual this many times what independent errors give is systematic
SECTORS = 6  # of azimuth
MISFIT = 0.1  # of a period: a model that misses by more does not flatten the gathers
# The end of a warning: for a survey along one azimuth, and over many.
_REMEDIES = (
    ", or ask for a spline with bottom = { spacing = ... }; else the traces need statics.",
    ": dips, orthorhombic rock or a spline. Else the traces need statics.",
)


def with_calibrated_errors(
    picker: GuidedPicker, measured: MeasuredTimes, predicted: np.ndarray
) -> tuple[MeasuredTimes, list[str]]:
    """The picks without outliers and with errors as large as their residuals, and any warnings.

    A warning is given for each reflector that the model misses. What the traces of a CMP or an
    azimuth have in common does not average out, so it raises the errors more.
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
    """The rms of the groups' mean residuals, in units of what independent errors would give."""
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
