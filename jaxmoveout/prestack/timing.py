"""One reflection's time on each trace, measured around a guide time.

Traces at like offsets are stacked over all CMPs. That stack is clean enough to show the wavelet's
envelope, and so to tell a rotation of phase or a change of polarity from a delay. Each trace is
then timed against it, by `gathers.timing`.

A wavelet is *crowded* if it rings or has close neighbours, so that it has no envelope of its own.
It is then correlated with the near traces' stack, and its phase is taken not to turn. All times
here are in periods, and phases are in radians.

A *window* is the analytic (complex) trace at `LAGS` about the guide. A *band* is a range of
offsets, and lists of ``stacks`` run over the bands from near to far.
"""

from typing import NamedTuple

import numpy as np

from jaxmoveout.gathers.timing import project_on_wavelet
from jaxmoveout.gathers.traces import Traces
from jaxmoveout.prestack.recording import LAGS

STEP = LAGS[1] - LAGS[0]  # between the samples of a window
LARGEST_DELAY = 0.6  # of a stack's envelope from the guide
WITHIN_CYCLE = 0.45  # the largest distance of a peak from the guide
MOST_BANDS = 14  # of offset, each with a stack of its own
FAINT = 0.25  # of the usual amplitude: a CMP with less lacks the event
AMPLITUDE_CHANGE = 0.2  # the prior standard deviation of a CMP's relative amplitude
TARGET_SNR = 12.0  # the SNR that a band's stack should have
LEAST_SNR = 4.0  # the SNR that a stack needs to be used
# The least fraction of a stack's energy that has the shape of the near traces'.
LEAST_SIMILARITY = 0.75
# A smaller rotation with offset counts for little, and a smaller phase of the wavelet for zero.
SLIGHT_TURN, ZERO_PHASE = np.radians([15, 35])
PHASE_ERROR = 1 / 40  # a shared error that no stack rules out: 9° of phase
# The fraction of a rotation by which head waves and the like also move the envelope.
DISTORTION = 0.2
CRITICAL_TURN = np.radians(50)  # a larger rotation marks the critical angle
ENVELOPE_ERROR = 2.6  # radians: the error of a phase read at the envelope's peak, at an SNR of 1
# The least fraction of a window's energy near the peak, if a wavelet is not crowded.
ISOLATED_ENERGY = 0.8
CROWDED_ERROR = 1 / 16  # the shared error of a crowded wavelet's time
_LOBE = STEP * np.arange(-3, 4)  # the main lobe, which other events disturb least
# The lags about the envelope's peak at which shapes are compared.
_CORE = np.linspace(-0.8, 0.8, 17)


class TracePicks(NamedTuple):
    """One reflection's picks, in periods. Arrays run over the traces; NaN where unpicked."""

    delay: np.ndarray  # behind the guide
    sigma: np.ndarray  # from the noise, up to a factor
    shared: np.ndarray  # the error that all CMPs have in common
    phase: float  # of the wavelet in degrees, if that is clearly not zero or 180
    crowded: bool


class BandStack(NamedTuple):
    """The wavelet in the mean of some traces' windows, such as those of one band of offsets."""

    delay: float  # of its envelope's peak, behind the guide
    phase: float  # at that time
    frequency: float  # in radians to a period
    amplitude: float  # the envelope's peak amplitude
    noise: float  # the rms of one trace's real part
    fold: int
    shape: np.ndarray  # about the envelope's peak, at zero phase

    @property
    def snr(self) -> float:
        """The stack's signal-to-noise ratio: its amplitude divided by the mean trace's noise."""
        return self.amplitude / self.noise * np.sqrt(self.fold)


def timing_of(
    windows: np.ndarray, cmp: np.ndarray, offset_ratio: np.ndarray, crowded: bool | None
) -> TracePicks:
    """Pick one reflection's delay behind the guide on each trace, with its errors.

    ``windows`` (traces, `LAGS`) are complex and centred on the guide. ``cmp`` and ``offset_ratio``
    give each trace's CMP and its offset divided by depth. A delay is the sum of three: that of the
    trace's band of offsets, that of its CMP, and its own. Whether the wavelet is ``crowded`` is
    found out, unless it is given.
    """
    size = np.sqrt((np.abs(windows) ** 2).mean(1))
    # A trace that is all but silent must not be raised to count as much as the others.
    windows = windows / np.maximum(size, 0.2 * np.median(size) + 1e-30)[:, None]
    is_near = offset_ratio <= np.quantile(offset_ratio, 0.4)
    crowded = _is_crowded(windows[is_near]) if crowded is None else crowded
    windows = _correlated(windows, windows[is_near].mean(0)) if crowded else windows
    near = _stack(windows[is_near], crowded)
    band = _offset_bands(offset_ratio, near)
    stacks = [_stack(windows[band == k], crowded) for k in range(band.max() + 1)]
    usable = (_unbroken if crowded else _short_of_critical)(stacks, _usable_stacks(stacks))
    if not usable.any():
        none = np.full(len(cmp), np.nan)
        return TracePicks(none, none, none, 0.0, crowded)
    centres = np.bincount(band, offset_ratio) / np.bincount(band)
    wavelet_phase, turns, shared = _phases([s for s, ok in zip(stacks, usable, strict=True) if ok])
    phase = wavelet_phase + np.interp(offset_ratio, centres[usable], turns)
    delay, frequency, amplitude, noise = (
        np.array([getattr(stack, name) for stack in stacks])[band]
        for name in ("delay", "frequency", "amplitude", "noise")
    )
    # What is left of a stack's phase is its polarity, and a small delay.
    stack_phase = np.array([stack.phase for stack in stacks])[band]
    delay = delay - _within_quarter_turn(stack_phase - phase) / frequency
    phase = stack_phase - _within_quarter_turn(stack_phase - phase)
    aligned = _interpolated(windows, delay[:, None] + _CORE) * np.exp(-1j * phase)[:, None]

    static, relative_amplitude = _cmp_statics(
        aligned, cmp, usable[band] * amplitude / noise**2, amplitude
    )
    aligned = (
        _interpolated(windows, (delay + static[cmp])[:, None] + _LOBE)
        * np.exp(-1j * phase)[:, None]
    )
    delay, sigma = delay + static[cmp], np.zeros(len(cmp))
    for in_band in band == np.arange(len(stacks))[:, None]:
        # The stack's even part is the wavelet, with no delay of its own.
        mean = aligned[in_band].real.mean(0)
        pulse = mean + mean[::-1]
        matched, size = (
            project_on_wavelet(aligned[in_band].real, pulse, STEP),
            np.linalg.norm(pulse) / 2,
        )
        expected = size * np.nan_to_num(relative_amplitude[cmp[in_band]], nan=1.0)
        scatter = size * noise / amplitude
        delay[in_band] += matched.delay(expected, scatter[in_band])
        sigma[in_band] = matched.error(expected, np.maximum(scatter[in_band], 0.02 * expected))
    blank = np.where(usable[band] & np.isfinite(relative_amplitude[cmp]), 0, np.nan)
    shared = np.hypot(np.interp(offset_ratio, centres[usable], shared), CROWDED_ERROR * crowded)
    return TracePicks(
        delay + blank, sigma + blank, shared + blank, float(np.degrees(wavelet_phase)), crowded
    )


def _is_crowded(windows: np.ndarray) -> bool:
    """Whether the windows' stack has a long envelope, or one that peaks well away from the guide.

    It is long if less than `ISOLATED_ENERGY` of its energy above the noise lies within 0.9 cycles
    of its centre.
    """
    mean, stack = windows.mean(0), _stack(windows, False)
    noise = (np.abs(windows - mean) ** 2).mean(0) / max(len(windows) - 1, 1)
    power = np.abs(mean) ** 2 - 2 * noise
    close = np.abs(LAGS - stack.delay) * stack.frequency < 0.9 * 2 * np.pi
    return bool(
        power[close].sum() < ISOLATED_ENERGY * power.sum() or abs(stack.delay) > LARGEST_DELAY
    )


def _correlated(windows: np.ndarray, pilot: np.ndarray) -> np.ndarray:
    """Cross-correlate the windows with a tapered ``pilot`` trace, to compress their wavelets.

    The pilot is centred on its peak or trough nearest the guide, so that is where the results peak.
    """
    middle = len(LAGS) // 2
    centre = -float(_within_quarter_turn(np.angle(pilot[middle]))) / (2 * np.pi)
    lags = LAGS[None] - LAGS[:, None]  # of each sample, from each lag of the correlation
    taper = np.cos(np.pi / 2 * np.clip(lags / 1.2, -1, 1)) ** 2
    shifted = _interpolated(pilot[None], (centre + lags).reshape(1, -1)).reshape(lags.shape) * taper
    scale = np.linalg.norm(shifted[middle]) * np.sqrt(taper[middle].sum())
    return windows @ shifted.conj().T / (scale + 1e-30)


def _stack(windows: np.ndarray, crowded: bool) -> BandStack:
    """Stack complex windows (traces, `LAGS`), and measure the wavelet in their mean.

    The delay is that of the envelope's centroid, or of the highest peak if the wavelet is
    ``crowded``.
    """
    mean = windows.mean(0)
    power = np.abs(mean) ** 2
    delay = LAGS[np.where(np.abs(LAGS) <= LARGEST_DELAY + 1e-9, power, 0).argmax()]
    if crowded:
        best = np.where(np.abs(LAGS) < WITHIN_CYCLE, mean.real, -np.inf).argmax()
        delay = LAGS[best] - np.angle(mean[best]) / (2 * np.pi)
    for _ in range(8):  # to the centre of the energy nearby, which noise moves less than a peak
        weight = power * np.exp(-(((LAGS - delay) / 0.5) ** 2))
        delay = delay if crowded else LAGS @ weight / (weight.sum() + 1e-30)
    advance = np.angle((mean[1:] * mean[:-1].conj()) @ np.sqrt(weight[1:] * weight[:-1]))
    core = _interpolated(mean[None], delay + _CORE[None])[0]
    peak = core[len(_CORE) // 2]
    scatter = (np.abs(windows - mean) ** 2)[:, np.abs(LAGS - delay) < 0.5].sum(0)
    noise = np.sqrt(scatter.mean() / max(len(windows) - 1, 1) / 2 + 1e-4) if scatter.size else 1.0
    frequency = float(np.clip(advance / STEP, 2, 20))
    phase = float(np.angle(peak))
    return BandStack(
        delay, phase, frequency, abs(peak), noise, len(windows), core * np.exp(-1j * phase)
    )


def _offset_bands(offset_ratio: np.ndarray, near: BandStack) -> np.ndarray:
    """Each trace's band of offsets, from 0. A band has about the traces to reach `TARGET_SNR`.

    ``offset_ratio`` is each trace's offset divided by depth, and the stack of the ``near`` traces
    gives the SNR of one trace. The bands hold about equal numbers of traces.
    """
    traces_per_band = max((TARGET_SNR * near.noise / max(near.amplitude, 1e-3)) ** 2, 3)
    count = int(
        np.clip(
            len(offset_ratio) / traces_per_band, min(len(offset_ratio) // 6, 3) or 1, MOST_BANDS
        )
    )
    offset_ratio = np.round(offset_ratio, 6)
    edges = np.quantile(offset_ratio, np.arange(1, count) / count)
    return np.unique(np.searchsorted(edges, offset_ratio), return_inverse=True)[1]


def _usable_stacks(stacks: list[BandStack]) -> np.ndarray:
    """A mask of the stacks that stand above the noise, lie near the guide, and have the wavelet of
    the near offsets.
    """
    snr = np.array([stack.snr for stack in stacks])
    usable = (snr > LEAST_SNR) & np.array([abs(stack.delay) < LARGEST_DELAY for stack in stacks])
    if not usable.any():
        return usable
    shapes = np.array([stack.shape / (np.linalg.norm(stack.shape) + 1e-30) for stack in stacks])
    pilot = _near_weights(snr * usable) @ shapes
    similarity = np.abs(shapes @ pilot.conj()) ** 2 / np.vdot(pilot, pilot).real
    return usable & (similarity > LEAST_SIMILARITY * snr**2 / (snr**2 + 8))


def _short_of_critical(stacks: list[BandStack], usable: np.ndarray) -> np.ndarray:
    """The mask ``usable``, less the stacks that may lie beyond the critical angle.

    Those have a phase far from that of the near offsets, or come after a steady rotation to such a
    phase. There a head wave parts from the reflection, and distorts its envelope too.
    """
    if not usable.any():
        return usable
    phase, snr = np.array([(stack.phase, stack.snr) for stack in stacks]).T[:, usable]
    turn = np.abs(_within_quarter_turn(phase - _near_phase(phase, snr)))
    turned = turn > CRITICAL_TURN + ENVELOPE_ERROR / snr
    steady = turned & np.r_[False, turn[:-1] > CRITICAL_TURN / 2]
    kept = usable.copy()
    kept[usable] = ~turned & (np.cumsum(steady) == 0)
    return kept


def _unbroken(stacks: list[BandStack], usable: np.ndarray) -> np.ndarray:
    """The mask ``usable``, cut off at its first gap or at the first jump in the stacks' delay.

    A jump is one of more than a quarter cycle. Among close events, what follows such a break may be
    another reflection.
    """
    cycles = np.array([stack.delay * stack.frequency / (2 * np.pi) for stack in stacks])
    jumps = np.r_[False, usable[:-1] & (np.abs(np.diff(cycles)) > 0.25)]
    return usable & (np.cumsum((np.cumsum(usable) > 0) & (~usable | jumps)) == 0)


def _near_phase(phase: np.ndarray, snr: np.ndarray) -> float:
    """The mean phase of the near-offset stacks, within ±π/2 since the polarity is free."""
    return float(np.angle(_near_weights(snr) @ np.exp(2j * phase)) / 2)


def _near_weights(snr: np.ndarray) -> np.ndarray:
    """Each stack's weight: its SNR² if it is in the nearest third of the usable ones, or zero.

    The ``snr`` is zero for a stack that is not usable, and is capped at `TARGET_SNR`.
    """
    usable = snr > 0
    return np.minimum(snr, TARGET_SNR) ** 2 * (np.cumsum(usable) <= -(-usable.sum() // 3))


def _phases(stacks: list[BandStack]) -> tuple[float, np.ndarray, np.ndarray]:
    """The wavelet's phase, each stack's rotation from it, and each stack's shared error in periods.

    The phase is read at the envelope's peak, which is not sharp. So the wavelet is taken for
    zero-phase unless it clearly is not, and a rotation counts only as far as it stands above its
    error. What stays uncertain goes into the shared error.
    """
    phase, snr, frequency = np.array([(s.phase, s.snr, s.frequency) for s in stacks]).T
    near, error = _near_phase(phase, snr), ENVELOPE_ERROR / snr
    near_error = ENVELOPE_ERROR / np.linalg.norm(snr[_near_weights(snr) > 0])
    clear = abs(near) > max(ZERO_PHASE, 3 * near_error)
    wavelet_phase = near if clear else 0.0
    turn = _within_quarter_turn(phase - near)
    counted = turn**2 / (turn**2 + SLIGHT_TURN**2 + (2 * error) ** 2)
    turns = turn * counted
    uncertain = np.linalg.norm([
        np.full(len(turn), SLIGHT_TURN if clear else near / 2),
        turn * (1 - counted),
        error * counted,
        turns * DISTORTION,
    ], axis=0)  # fmt: skip
    return float(wavelet_phase), turns, np.hypot(PHASE_ERROR, uncertain / frequency)


def _cmp_statics(
    aligned: np.ndarray, cmp: np.ndarray, weight: np.ndarray, amplitude: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each CMP's delay and relative amplitude, from a weighted stack of its ``aligned`` windows.

    The windows (traces, `_CORE`) have had their band's delay and phase removed. For each trace,
    ``cmp`` is its CMP, ``amplitude`` that of its band's stack, and ``weight`` that amplitude
    divided by the noise's variance.

    The delay is zero unless the CMP's peak stands clear of the noise. The amplitude is relative to
    the bands' stacks, is shrunk towards 1 in noise, and is NaN if the CMP lacks the event.
    """
    stacks = np.zeros((cmp.max() + 1, len(_CORE)), complex)
    np.add.at(stacks, cmp, aligned * weight[:, None])
    expected = np.maximum(np.bincount(cmp, weight * amplitude), 1e-30)  # which is also the variance
    best = np.where(np.abs(_CORE) < WITHIN_CYCLE, stacks.real, -np.inf).argmax(1)
    peak = stacks[np.arange(len(best)), best]
    relative, error, timed = peak.real / expected, expected**-0.5, expected > 1e-20
    is_clear = relative > LEAST_SNR * error
    static = np.where(is_clear, _CORE[best] - np.angle(peak) / (2 * np.pi), 0)
    typical = np.quantile(relative[timed], 0.75)
    faint = relative < np.where(is_clear, FAINT, 2 * FAINT) * typical
    lacks = faint & (typical - relative > 2 * error)
    # Noise in one CMP's amplitude must not pass for a change in it.
    relative = (relative * AMPLITUDE_CHANGE**2 + error**2) / (AMPLITUDE_CHANGE**2 + error**2)
    return static, np.where(lacks | ~timed, np.nan, np.maximum(relative, FAINT))


def _interpolated(windows: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Interpolate each window at its own ``lags`` (traces, n), in periods."""
    return np.asarray(Traces(windows, LAGS[0], STEP).at(np.clip(lags, LAGS[0], LAGS[-1])))


def _within_quarter_turn(angle: np.ndarray) -> np.ndarray:
    """An angle wrapped into ±π/2, which makes opposite polarities equal."""
    return (angle + np.pi / 2) % np.pi - np.pi / 2
