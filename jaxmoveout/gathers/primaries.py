"""Which of a gather's events can be primaries, from their times and velocities alone.

``period`` is the wavelet's dominant period in s. The *trend* is a stacking-velocity function that
was traced through the semblance panels of this CMP and its neighbours.
"""

from typing import NamedTuple

import numpy as np

WATER_VELOCITY = 1.38, 1.56  # km/s: the range of a sea floor's stacking velocity
MUD_VELOCITY = 1.52  # km/s: the slowest sediment at the sea floor
COMPACTION = 0.25  # km/s: its rise for each second of two-way time under the sea floor
FASTEST_ROCK = 9.0  # km/s
OFF_TREND = 0.1  # the fraction of the trend's velocity by which a primary may differ from it
TREND_GAP = 4.0  # periods: between events that are farther apart, the trend is only a guess


class VelocityPicks(NamedTuple):
    """One CMP's picks, in order of time. In a matrix over pairs, the row is the upper pick."""

    t0: np.ndarray
    vnmo: np.ndarray
    sigma: np.ndarray  # of vnmo
    significance: np.ndarray  # as from `significance_of`
    trend: np.ndarray  # the trend's velocity at each pick's time

    @property
    def moment(self) -> np.ndarray:
        """V²·t0, which adds up along a ray's legs."""
        return self.vnmo**2 * self.t0

    @property
    def intervals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each pair of picks: Δt0, Δ(V²·t0), and two standard deviations of the latter."""
        error = 4 * self.moment * self.sigma / self.vnmo
        duration, change = (values - values[:, None] for values in (self.t0, self.moment))
        return duration, change, np.hypot(error, error[:, None])


def statuses_of(picks: VelocityPicks, period: float, fastest: float, multiples: bool) -> np.ndarray:
    """Each pick's status: ``ok``, ``multiple``, ``off-trend`` or ``no-interval-velocity``.

    ``multiples`` says whether to look for surface multiples and peg-legs. A pick has
    ``no-interval-velocity`` if it is not in the strongest sequence to which Dix's formula gives
    real interval velocities. Interval velocities may reach ``fastest`` in km/s, or `FASTEST_ROCK`
    if that is higher.
    """
    is_primary = np.ones(len(picks.t0), bool)
    if multiples:
        sources = _surface_multiples(picks, period) | _peg_legs(picks, period)
        for index in np.flatnonzero(sources.any(0)):
            # A pick is a multiple only if an earlier one that explains it is a primary.
            is_primary[index] = not sources[:index, index] @ is_primary[:index]
    is_off = _are_off_trend(picks, is_primary, period)
    in_chain = _strongest_chain(picks, is_primary & ~is_off, max(fastest, FASTEST_ROCK))
    faults = {"multiple": ~is_primary, "off-trend": is_off, "no-interval-velocity": ~in_chain}
    return np.select(list(faults.values()), list(faults), "ok")


def _surface_multiples(picks: VelocityPicks, period: float) -> np.ndarray:
    """A matrix whose entry (i, k) says whether pick k matches a surface multiple of pick i.

    A bounce at the surface joins the path of pick i to that of any pick, so t0 and V²·t0 both add.
    """
    t0, moment = ((values[:, None] + values)[..., None] for values in (picks.t0, picks.moment))
    tolerance = np.clip(3 * picks.sigma / picks.vnmo, 0.012, 0.03)
    is_timely = np.abs(t0 - picks.t0) < 0.4 * period + 0.005 * t0
    return (is_timely & (np.abs(np.sqrt(moment / t0) / picks.vnmo - 1) < tolerance)).any(1)


def _peg_legs(picks: VelocityPicks, period: float) -> np.ndarray:
    """A matrix whose entry (i, k) says whether pick k looks like a peg-leg under pick i.

    Under water, peg-legs trail every reflector, picked or not. An event is one if the interval from
    a primary down to it is slower than water; or, from near twice the sea floor's time, slower than
    the softest sediment at that depth. The first pick must have the velocity of water.
    """
    (duration, change, slack), sea_floor = picks.intervals, picks.t0[0]
    burial = (picks.t0 + picks.t0[:, None]) / 2 - sea_floor
    is_late = picks.t0 > 1.8 * sea_floor - period  # a ringing sea floor may be picked late
    slowest = np.where(
        is_late, np.minimum(MUD_VELOCITY + COMPACTION * burial, 2.0), WATER_VELOCITY[0]
    )
    # The errors of a long interval hold the bias of hyperbolas, which its two ends share.
    slack = np.where(duration > TREND_GAP * period, np.minimum(slack, 0.02 * picks.moment), slack)
    return (change + slack < slowest**2 * duration) & (
        WATER_VELOCITY[0] < picks.vnmo[0] < WATER_VELOCITY[1]
    )


def _are_off_trend(picks: VelocityPicks, is_primary: np.ndarray, period: float) -> np.ndarray:
    """Whether each pick's velocity lies off the trend, by more than `OFF_TREND` and two errors.

    The trend counts only where primaries on it lie closely above and below.
    """
    is_off = np.abs(picks.vnmo - picks.trend) > OFF_TREND * picks.trend + 2 * picks.sigma
    later = (picks.t0[is_primary & ~is_off, None] - picks.t0) / (TREND_GAP * period)
    return is_off & ((later > 0) & (later < 1)).any(0) & ((later < 0) & (later > -1)).any(0)


def _strongest_chain(picks: VelocityPicks, allowed: np.ndarray, fastest: float) -> np.ndarray:
    """A mask of the strongest sequence of ``allowed`` picks whose intervals have a Dix velocity.

    V² = Δ(V²·t0)/Δt0 (Dix, 1955) must lie between 0 and ``fastest``², within two standard
    deviations; ``fastest`` is in km/s. A sequence's strength is the sum of ln(1 + significance)/√t0
    over its picks, and the best is found by dynamic programming.
    """
    duration, change, slack = picks.intervals
    follows = np.triu((change > -slack) & (change < fastest**2 * duration + slack), 1)
    # Of two like events that conflict, the later is more often at fault.
    worth = np.log1p(picks.significance) * (picks.t0 / picks.t0[0]) ** -0.5
    totals, members = np.zeros(len(worth)), np.zeros(follows.shape, bool)
    for index in np.flatnonzero(allowed):
        before = (totals * follows[:, index]).argmax()
        if follows[before, index]:
            totals[index], members[index] = totals[before], members[before]
        totals[index] = totals[index] + worth[index] + 1e-9
        members[index, index] = True
    return members[totals.argmax()]
