"""An event's time and slopes at a source-receiver pair, from the traces around it.

A trace's ``moves`` (4,) are its displacements from the pair in km: Δs and Δr of source and receiver
along the survey line, and then those across it. The time is fitted as a polynomial in them, whose
linear terms are the slopes t_s and t_r.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxmoveout.gathers.conditioning import dominant_period
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.resorting.time_polynomial import (
    AnalyticTraces,
    TimePolynomial,
    TrackedEvent,
    TrackStart,
    between,
    signals_of,
    track,
)

DEGREE = 8  # of the time polynomial along the line
STEEPEST = 1.2  # s/km: the largest slope that is sought
SLOWEST = 0.8  # km/s: the lowest NMO velocity that is sought
NEAREST_TRACES = 40  # traces among which the event is sought first
MOST_STACKED = 120  # traces in a slant stack
SIDEWAYS = 0.001  # km: traces that stray less than this lie on the line


class SlopeFit(NamedTuple):
    """An event fitted over the displacements of source and receiver, and its period in s."""

    event: TrackedEvent
    period: float


def measure(traces: Gather, moves: np.ndarray, time: float, follow: float) -> SlopeFit:
    """Find the strongest event within ``follow`` s of ``time``, and fit its time polynomial.

    The traces come nearest first, and ``moves`` (traces, 4) are their displacements from the pair.
    The wavelet's dominant period is measured on the nearest, and is returned with the fit.
    """
    distance = np.linalg.norm(moves, axis=1)
    near = Gather(
        traces.data[:NEAREST_TRACES], traces.offset[:NEAREST_TRACES], traces.dt, traces.delay
    )
    period = dominant_period(between(near, time - follow - 0.25, time + follow + 0.25))
    reach = follow + 1.5 * STEEPEST * distance.max() + 3 * period
    signals = signals_of(between(traces, time - reach, time + reach), period)
    blank, starts = _blank_surface(moves), []
    # Near a polarity reversal the nearest traces are faint, so a wider search is made too.
    for count in sorted({NEAREST_TRACES, max(len(moves) // 3, NEAREST_TRACES)}):
        rows = np.argsort(distance, kind="stable")[:count][:: count // MOST_STACKED + 1]
        start = _strongest(signals, rows, moves[rows], blank, time, follow)
        starts.append(TrackStart(start, distance[rows].max()))
    return SlopeFit(track(signals, moves, starts), period)


def _blank_surface(moves: np.ndarray) -> TimePolynomial:
    """A polynomial with all the terms that these displacements call for, and zero coefficients.

    Moves across the line are short, so they get terms up to the third order only.
    """
    across = [range(3 if np.abs(column).max() > SIDEWAYS else 1) for column in moves.T[2:]]
    powers = np.array(list(itertools.product(range(DEGREE + 1), range(DEGREE + 1), *across)))
    powers = powers[powers.sum(1) <= np.where(powers[:, 2:].any(1), 3, DEGREE)]
    return TimePolynomial(powers, np.zeros(len(powers)))


def _strongest(
    signals: AnalyticTraces,
    rows: np.ndarray,
    moves: np.ndarray,
    blank: TimePolynomial,
    time: float,
    follow: float,
) -> TimePolynomial:
    """A first time polynomial for the strongest event within ``follow`` s of ``time``.

    It is the best slant stack of the envelopes of the traces ``rows``, over t, t_s, t_r and c in

        t + t_s·Δs + t_r·Δr + c·(Δr − Δs)²

    ``moves`` belong to those traces. The result is the all-zero polynomial ``blank`` with these
    terms filled in.
    """
    step, (source, receiver) = signals.period / 4, moves.T[:2]
    shapes = np.array([source, receiver, (receiver - source) ** 2])
    # From one trial to the next, the farthest trace moves by half a period.
    steps = 2 * step / np.maximum(np.abs(shapes).max(1), 0.01)
    counts = np.ceil(STEEPEST / steps[:2])
    slopes = [
        np.arange(-count, count + 1) * size for count, size in zip(counts, steps, strict=False)
    ]
    curvatures = np.arange(0, 1 / (2 * time * SLOWEST**2), steps[2])
    trials = np.stack(np.meshgrid(*slopes, curvatures), -1).reshape(-1, 3)
    shifts = np.round(trials @ shapes / step).astype(int)
    half, margin = int(follow / step), np.abs(shifts).max()
    times = time + step * np.arange(-half - margin, half + margin + 1)
    envelopes = np.abs(signals.traces.at(times[None], rows))
    stacks = np.zeros((len(trials), 2 * half + 1), np.float32)
    # With the root, following a quiet event counts for more than crossing a loud one.
    for envelope, shift in zip(np.sqrt(envelopes, dtype=np.float32), shifts.T, strict=True):
        stacks += np.lib.stride_tricks.sliding_window_view(envelope, 2 * half + 1)[margin + shift]
    best, sample = np.unravel_index(stacks.argmax(), stacks.shape)
    (at_source, at_receiver, curvature), term = trials[best], blank.term
    return blank._replace(
        coefficients=times[margin + sample] * term(0)
        + at_source * term(1, 0)
        + at_receiver * term(0, 1)
        + curvature * (term(2, 0) - 2 * term(1, 1) + term(0, 2))
    )
