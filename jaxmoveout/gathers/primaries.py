"""Which of a gather's events can be primaries, from their times and velocities alone."""

from typing import NamedTuple

import numpy as np

WATER = 1.38, 1.56  # km/s, as a sea floor's stacking velocity comes out
SOFTEST, COMPACTION = 1.52, 0.25  # mud: km/s, and its rise for each second under the sea floor
LATER = 0.85  # of two like events that conflict, the later is more often at fault
FASTEST_ROCK = 9.0  # km/s


class Pick(NamedTuple):
    t0: float
    vnmo: float
    sigma: float  # of vnmo
    strength: float

    @property
    def moment(self) -> float:
        """V²·t0, which adds up along a ray's legs."""
        return self.vnmo**2 * self.t0


def statuses_of(picks: list[Pick], period: float, fastest: float, multiples: bool) -> list[str]:
    """``ok``, ``multiple`` or ``no-interval-velocity`` for picks in order of time."""
    statuses: list[str] = []
    for index, pick in enumerate(picks):
        above = [one for one, status in zip(picks, statuses, strict=False) if status == "ok"]
        is_multiple = multiples and (
            _repeats(pick, above, picks[:index], period) or _reverberates(pick, above, period)
        )
        statuses.append("multiple" if is_multiple else "ok")
    rest = [index for index, status in enumerate(statuses) if status == "ok"]
    chain = _strongest_chain([picks[index] for index in rest], max(fastest, FASTEST_ROCK))
    for place, index in enumerate(rest):
        statuses[index] = "ok" if place in chain else "no-interval-velocity"
    return statuses


def _repeats(pick: Pick, primaries: list[Pick], earlier: list[Pick], period: float) -> bool:
    """A bounce at the surface joins a primary to an earlier event: t0 and V²·t0 both add."""
    tolerance = np.clip(3 * pick.sigma / pick.vnmo, 0.012, 0.03)
    return any(
        abs(t0 - pick.t0) < 0.4 * period + 0.005 * t0
        and abs(np.sqrt((one.moment + other.moment) / t0) / pick.vnmo - 1) < tolerance
        for one in primaries
        for other in earlier
        for t0 in [one.t0 + other.t0]
    )


def _reverberates(pick: Pick, primaries: list[Pick], period: float) -> bool:
    """Under water, peg-legs trail every reflector, picked or not. An event is one if the interval
    from some primary down to it is slower than water; or, from near twice the sea floor's time,
    slower than the softest sediment at that depth.
    """
    if not primaries or not WATER[0] < (floor := primaries[0]).vnmo < WATER[1]:
        return False
    for above in primaries:
        burial = (above.t0 + pick.t0) / 2 - floor.t0
        if pick.t0 > 1.8 * floor.t0 - period:  # a ringing sea floor may be picked late
            least = min(SOFTEST + COMPACTION * burial, 2.0) ** 2 * (pick.t0 - above.t0)
        else:
            doubt = min(_slack(above, pick), 0.02 * pick.moment)
            least = WATER[0] ** 2 * (pick.t0 - above.t0) - doubt
        if pick.moment - above.moment < least:
            return True
    return False


def _strongest_chain(picks: list[Pick], fastest: float) -> set[int]:
    """The indices of the strongest sequence whose intervals all have a Dix velocity."""
    chains: list[tuple[float, set[int]]] = []
    for index, pick in enumerate(picks):
        open_ = [chains[k] for k in range(index) if _can_follow(picks[k], pick, fastest)]
        strength, members = max(open_, key=lambda chain: chain[0], default=(0.0, set()))
        chains.append((strength + np.log1p(pick.strength) * LATER**index, members | {index}))
    return max(chains, key=lambda chain: chain[0], default=(0.0, set[int]()))[1]


def _can_follow(upper: Pick, lower: Pick, fastest: float) -> bool:
    """V² = Δ(V²·t0)/Δt0 (Dix, 1955) must lie between 0 and ``fastest``², within two errors."""
    slack = _slack(upper, lower)
    return -slack < lower.moment - upper.moment < fastest**2 * (lower.t0 - upper.t0) + slack


def _slack(upper: Pick, lower: Pick) -> float:
    """Two standard deviations of Δ(V²·t0)."""
    return 4 * float(np.linalg.norm([one.moment * one.sigma / one.vnmo for one in (upper, lower)]))
