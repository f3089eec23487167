"""The velocity trend of semblance panels, and the events on it that neighbouring CMPs confirm.

A single gather shows only its strong events. So panels are averaged along the line, and dynamic
programming follows the velocity down that mean. Each CMP is stacked with its trend's velocities,
and those stacks are summed over neighbours along every dip. What stands out there is an event.
"""

from typing import NamedTuple

import numpy as np

NEIGHBOURS = 5  # CMPs on each side
NEIGHBOUR_RANGE = 0.1  # of the longest offset: CMPs that are farther apart see other rock
SLOWEST_INTERVAL = 0.6  # of the stacking velocity above it
# What a trend pays for a change in ln V. An event gains it about 1 to 3, and noise about 0.3.
RISE_COST, FALL_COST = 2.0, 6.0
STEEPEST = 0.7  # the sine of the steepest dip that is sought
# Noise has about 10⁴ tries at a high stack, which take it to 4.3. The trend's choice adds to that.
CONFIRMING_SNR = 6.0  # standard deviations of the neighbours' stack


class Trend(NamedTuple):
    """The stacking-velocity trend at each CMP, and the events on it that its neighbours confirm."""

    times: np.ndarray  # (times,), s
    velocity: np.ndarray  # (CMPs, times), km/s
    support: np.ndarray  # (CMPs, times): the SNR of the neighbours' stack, or 0 if it is no event

    def at(self, values: np.ndarray, cmp: np.ndarray, t0: np.ndarray) -> np.ndarray:
        """Look up ``values`` (CMPs, times) at each ``cmp``, at the first sample from t0 on."""
        return values[cmp, np.minimum(np.searchsorted(self.times, t0), len(self.times) - 1)]


def neighbours_along(places: np.ndarray, spread: float) -> np.ndarray:
    """The indices (n, k) of each CMP and its neighbours in the file's order, with −1 for none.

    ``places`` are (n, 2). A neighbour must lie within `NEIGHBOUR_RANGE` times ``spread``, in km.
    """
    index = np.arange(len(places))[:, None]
    others = index + np.arange(-NEIGHBOURS, NEIGHBOURS + 1)
    others = np.where((others >= 0) & (others < len(places)), others, -1)
    distance = np.linalg.norm(places[others] - places[:, None], axis=2)
    return np.where(
        (others == index) | ((distance > 0) & (distance <= NEIGHBOUR_RANGE * spread)), others, -1
    )


def trend_of(
    stacks: np.ndarray,
    times: np.ndarray,
    velocities: np.ndarray,
    places: np.ndarray,
    neighbours: np.ndarray,
    period: float,
    fastest: float,
) -> Trend:
    """Find the velocity trend at each CMP, and the events on it that its neighbours confirm.

    ``stacks`` (CMPs, velocities, times) are the gathers' stacks along hyperbolas, scaled so that
    noise has an rms of 1. ``places`` (CMPs, 2) are in km, and the dominant ``period`` in s.
    ``neighbours`` come from `neighbours_along`, and ``fastest`` limits the interval velocity, in
    km/s.
    """
    step = times[1] - times[0]
    width = int(np.clip(round(2 * period / step), 1, len(times)))
    windows = stacks[..., : len(times) // width * width].reshape(*stacks.shape[:2], -1, width)
    power = np.einsum("cvtw,cvtw->cvt", windows, windows) / width
    known = neighbours >= 0
    count = known.sum(1)
    mean = (power[neighbours] * known[..., None, None]).sum(1) / count[:, None, None]
    knots = times[0] + step * (width * (np.arange(mean.shape[2]) + 0.5) - 0.5)
    path = _best_path(np.log(np.maximum(mean, 1), dtype=np.float32), knots, velocities, fastest)
    index = np.array([np.interp(times, knots, row) for row in path]).round().astype(int)
    section = np.take_along_axis(stacks, index[:, None], 1)[:, 0]

    displacements = np.nan_to_num(places[neighbours] - places[:, None]) * known[..., None]
    line = np.linalg.eigh(np.einsum("cki,ckj->ij", displacements, displacements))[1][:, 1]
    slopes = trial_slopes(np.abs(displacements @ line).max(), np.median(velocities[index]), period)
    sums = slant_stacks(section, neighbours, displacements @ np.outer(line, slopes) / step)
    best = np.take_along_axis(sums, np.abs(sums).argmax(1)[:, None], 1)[:, 0]
    support = np.abs(best) / np.sqrt(count * (1 + (count - 1) * _shared_noise(stacks)))[:, None]
    # The CMP must show the event itself, since its neighbours alone could make the stack high.
    is_present = section * np.sign(best) > np.abs(best) / count[:, None] / 3
    is_event = (support > CONFIRMING_SNR) & is_present & (count[:, None] > 2)
    return Trend(times, velocities[index], support * is_event)


def _shared_noise(stacks: np.ndarray) -> float:
    """The fraction of their noise that neighbouring CMPs have in common, as after trace mixing.

    It is max(2ρ − 1, 0), for the correlation ρ of adjacent CMPs' ``stacks``
    (CMPs, velocities, times), which is estimated from their signs. Most of a panel is noise, but
    weak events may give a ρ of up to a half.
    """
    signs = np.sign(stacks[:, ::16, ::4])
    agreed = (signs[1:] * signs[:-1]).sum() / max(np.count_nonzero(signs[1:]), 1)
    return max(2 * np.sin(np.pi / 2 * agreed) - 1, 0)


def _best_path(
    scores: np.ndarray, times: np.ndarray, velocities: np.ndarray, fastest: float
) -> np.ndarray:
    """The path of highest score through panels (CMPs, velocities, times), by dynamic programming.

    It is the index of a velocity at each time (CMPs, times). The interval velocity √(Δ(V²·t)/Δt) of
    each step (Dix, 1955) must lie between `SLOWEST_INTERVAL` times the stacking velocity above and
    ``fastest`` km/s. Each change in ln V is penalized, a fall more than a rise. A step to the next
    velocity is always allowed, since none is finer.
    """
    new, old = velocities[:, None], velocities[None]
    change, index = np.log(new / old), np.arange(len(velocities))
    costs = np.float32(np.where(change > 0, RISE_COST, -FALL_COST) * change)
    is_next = np.abs(index[:, None] - index) <= 1
    total, choices = scores[..., 0], []
    for k in range(1, len(times)):
        square = (new**2 * times[k] - old**2 * times[k - 1]) / (times[k] - times[k - 1])
        allowed = is_next | ((square > (SLOWEST_INTERVAL * old) ** 2) & (square < fastest**2))
        trials = total[:, None] - np.where(allowed, costs, np.float32(np.inf))
        choices.append(trials.argmax(2))
        total = np.take_along_axis(trials, choices[-1][..., None], 2)[..., 0] + scores[..., k]
    path = [total.argmax(1)]
    for choice in reversed(choices):
        path.append(choice[np.arange(len(choice)), path[-1]])
    return np.array(path[::-1]).T


def trial_slopes(reach: float, velocity: float, period: float, fineness: int = 4) -> np.ndarray:
    """The slopes of two-way time for a slant stack, in s/km, up to those of the steepest dip.

    From one slope to the next, a CMP that is ``reach`` km away moves by ``period``/``fineness`` s.
    The largest slope is about 2·`STEEPEST`/``velocity`` (km/s), or less if that would move the CMP
    by more than ten periods.
    """
    count = min(int(np.ceil(2 * STEEPEST / velocity * reach / period * fineness)), 10 * fineness)
    return np.arange(-count, count + 1) * period / fineness / (reach or 1.0)


def slant_stacks(section: np.ndarray, neighbours: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Slant stacks (CMPs, slopes, times) of a section (traces, times), over each CMP's neighbours.

    Each neighbour is read later by its ``shifts`` (CMPs, neighbours, slopes), in samples.
    """
    whole = np.rint(shifts).astype(int)
    margin = np.abs(whole).max()
    padded = np.pad(section, [(0, 1), (margin, margin)])  # the row −1 is silent
    windows = np.lib.stride_tricks.sliding_window_view(padded, section.shape[1], 1)
    by_neighbour = zip(neighbours.T, whole.swapaxes(0, 1), strict=True)
    return np.asarray(sum(windows[rows[:, None], margin + shift] for rows, shift in by_neighbour))
