"""Traces resorted to a traveltime minimum (RTM), with no model."""

from collections.abc import Sequence

import numpy as np

from jaxmoveout.base.display import progress_bar
from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Columns
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.resorting.building import (
    MEANINGS,
    LocatedEvent,
    NoGather,
    RtmOptions,
    build,
    locate,
)
from jaxmoveout.gathers.resorting.pairs import PairRequest, TraceTree, requests_of
from jaxmoveout.gathers.resorting.trace_index import index_of

MOST_NAMED = 8  # pairs in a warning
LONGEST_SPREAD, WIDEST = 10.0, 0.5  # km: the limits of `spread` and `width`
LONGEST_FOLLOW = 1.0  # s


def resort_rtm(
    gathers: Gather | Sequence[Gather],
    pairs: Columns,
    *,
    spread: float | None = None,
    follow: float = 0.1,
    width: float = 0.025,
    progress: bool = True,
) -> list[Gather]:
    """Resort traces into gathers whose time is stationary at chosen source-receiver pairs.

    No model is used. The event's time and its two slopes along a line are measured on the traces
    around each pair, whatever their polarity. The gather then holds the traces whose source and
    receiver have moved along that line by Δs and Δr such that

        Δs·∂t/∂s + Δr·∂t/∂r = 0    (Tsvankin and Grechka, converted waves, equation 5)

    Few recorded traces obey this exactly, so those nearby are delayed by the measured difference
    in time. A gather is therefore right for its own event alone. `scan` gives its velocity.

    A pair that has no gather is left out, and an `InputWarning` names it under one of the statuses
    `slopes-cancel` (as over flat layers), `faint` (as at a polarity reversal), `few-traces`,
    `no-event` and `no-time`.

    Args:
        gathers: The traces in any sorting, with the positions of their sources and receivers.
            From a file, only those around one pair are in memory at a time.
        pairs: A table with `sx`, `sy`, `rx` and `ry` (km), and the event's rough `time` (s). Where
            that is NaN, the event is followed from the nearest pair on the same line. It may have
            `line_azimuth` (degrees, by default that of the offset), and the labels `reflector`,
            `down` and `up` (by default 1, P and SV).
        spread: The largest √(Δs² + Δr²), km. By default a third of the time in s, which is about
            half the reflector's depth.
        follow: How far the event may lie from its rough time, s. The strongest one there is taken.
        width: How far a source or receiver may lie to the side of its line, km.
        progress: Whether to show a bar on standard error.

    Returns:
        A `Gather` for each pair that has one. Its `cdp` is the pair's row, counted from 1, and its
            `rtm` holds the measured time and slopes.

    Raises:
        InputError: If the traces have no positions, or no pair has a gather.
    """
    if not ((spread is None or 0 < spread < LONGEST_SPREAD) and 0 < width < WIDEST):
        raise InputError(
            f"spread and width must be positive and in km, under {LONGEST_SPREAD:g} and {WIDEST:g}"
        )
    if not 0 < follow <= LONGEST_FOLLOW:
        raise InputError(f"follow must be positive and in seconds, at most {LONGEST_FOLLOW:g}")
    index, options = index_of(gathers), RtmOptions(spread, follow, width)
    requests, neighbours = requests_of(pairs, index.ends), TraceTree(index.ends)
    queue = _Queue(requests, width)
    found: dict[int, Gather] = {}
    statuses = dict.fromkeys(range(len(requests)), "no-time")
    with progress_bar("pairs", len(requests), progress) as advance:
        while (row := queue.pop()) is not None:
            try:
                request = requests[row]._replace(time=float(queue.times[row]))
                leeway = min(follow, float(queue.leeway[row]))
                located = locate(index, neighbours, request, options._replace(follow=leeway))
                queue.extrapolate(located)
                found[row] = build(located, cdp=row + 1)
                del statuses[row]
            except NoGather as failure:
                statuses[row] = failure.status
            advance(1)
    remarks = _remarks(statuses, len(requests))
    if not found:
        raise InputError("no pair has an RTM gather. " + ". ".join(remarks))
    for remark in remarks:
        warn(remark)
    return [found[row] for row in sorted(found)]


class _Queue:
    """The order in which pairs are measured, and the rough time of each.

    Pairs with a given time come first, and then always the one nearest a measured pair.
    """

    def __init__(self, requests: list[PairRequest], width: float) -> None:
        self._width, self._ends = width, np.array([request.ends for request in requests])
        self._events = np.array([repr(request.event) for request in requests])
        self.times = np.array([request.time for request in requests])
        self._gap = np.where(np.isnan(self.times), np.inf, -1.0)  # to where the time came from
        self.leeway = np.full(len(requests), np.inf)  # how far off each time may be
        self._waiting = np.ones(len(requests), bool)

    def pop(self) -> int | None:
        """Take the next pair's index; None if no waiting pair has a time."""
        gap = np.where(self._waiting, self._gap, np.inf)
        row = int(gap.argmin())
        if np.isinf(gap[row]):
            return None
        self._waiting[row] = False
        return row

    def extrapolate(self, located: LocatedEvent) -> None:
        """Predict nearby pairs' times from a located event, unless a nearer one has done so.

        The prediction is its time polynomial up to the second order. It serves pairs of the same
        event and line within two spreads, and sets their ``leeway``, which grows with the distance.
        """
        moves, surface = located.request.moves(self._ends), located.event.surface
        gap = np.hypot(*moves.T[:2])
        reached = (gap <= 2 * located.spread) & (np.abs(moves[:, 2:]) <= 2 * self._width).all(1)
        rows = reached & (gap < self._gap) & (self._events == repr(located.request.event))
        # Higher terms would run wild beyond the traces that fixed them.
        quadratic = surface.coefficients * (surface.powers.sum(1) <= 2)
        self.times[rows] = surface.terms(moves[rows] * [1, 1, 0, 0]) @ quadratic
        self._gap[rows] = gap[rows]
        # A narrow search keeps to the same event, where a stronger one lies near.
        self.leeway[rows] = located.period * (0.75 + (gap[rows] / located.spread) ** 3)


def _remarks(statuses: dict[int, str], total: int) -> list[str]:
    """One warning for each status, which names the pairs that have it.

    ``statuses`` gives the reason for each pair that has no gather, by its row from 0. ``total`` is
    the number of pairs that were asked for.
    """
    remarks = []
    for status, meaning in MEANINGS.items():
        if rows := [str(row + 1) for row, found in statuses.items() if found == status]:
            named = ", ".join(rows[:MOST_NAMED] + ["..."] * (len(rows) > MOST_NAMED))
            remarks.append(
                f"{len(rows)} of {total} pairs ({named}) have status {status}: {meaning}"
            )
    return remarks
