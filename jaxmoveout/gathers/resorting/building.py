"""One RTM gather (resorted to a traveltime minimum), from the recorded traces around its pair.

The *pair* is the source and receiver at which the event's time is to be stationary. A trace's
``moves`` (4,) are its displacements from the pair in km: Δs and Δr of source and receiver along the
survey line, and then those across it. The ``spread`` is the largest √(Δs² + Δr²), in km.

In the plane of Δs and Δr, the gather is the straight line Δs = (a − 1)·X, Δr = a·X. X is the offset
added to the pair's, and the fraction a that the receiver takes of it is called ``share``.
"""

from typing import NamedTuple

import numpy as np

from jaxmoveout.gathers.conditioning import delayed_traces
from jaxmoveout.gathers.gather import Gather, RtmPair
from jaxmoveout.gathers.resorting.pairs import ZERO_OFFSET, PairRequest, TraceTree, onto_traces
from jaxmoveout.gathers.resorting.slopes import NEAREST_TRACES, measure
from jaxmoveout.gathers.resorting.time_polynomial import TrackedEvent
from jaxmoveout.gathers.resorting.trace_index import TraceIndex

MEANINGS = {
    "slopes-cancel": "the two slopes cancel within their errors, as over flat layers, so no gather "
    "has a minimum there",
    "few-traces": "too few shots and receivers surround the pair on its line; check its position "
    "and azimuth, or raise the spread or width",
    "no-event": "no coherent event lies near the time; check that, or raise `follow`",
    "faint": "the event fades at the pair, as it does where its polarity reverses, and waves there "
    "do not keep the times of rays; choose pairs where it is strong",
    "no-time": "no time was given, and no pair with the event is near enough to follow it from",
}
SPREAD_RATE = 1 / 3  # km/s: the default spread divided by the event's time
FEWEST_TRACES, MOST_TIMED = 30, 1200  # traces around a pair: the least needed, and the most fitted
FEWEST_GATHERED = 16  # traces in a gather
CORRIDOR, WIDEST_CORRIDOR = 1 / 8, 1 / 3  # of the spread, to each side of the gather's line
# The event's power at the pair, divided by that in the strong traces around it.
LEAST_RELATIVE_POWER = 0.3
FADING_ERROR = 0.8  # of the curvature, times the power lost; as seen on wave-equation gathers
LEAST_SLOPE_ERROR = 0.002  # s/km
SLOPE_SIGMAS = 4.0  # standard deviations, within which a slope may be zero


class RtmOptions(NamedTuple):
    """The options of `resort_rtm`, in km and s."""

    spread: float | None
    follow: float  # how far the event may lie from its rough time
    width: float  # how far a source or receiver may lie to the side of the survey line

    def spread_at(self, time: float) -> float:
        """The spread in km: the one given, or else the default for an event at this time in s."""
        return self.spread or SPREAD_RATE * time


class LocatedEvent(NamedTuple):
    """An event that was found, and the traces around its pair."""

    request: PairRequest  # as moved onto the traces
    traces: Gather
    moves: np.ndarray  # (traces, 4): their displacements from the pair, along the request's axes
    spread: float
    event: TrackedEvent
    period: float


class NoGather(Exception):
    """Raised where a pair has no RTM gather. Its ``status`` is a key of `MEANINGS`."""

    def __init__(self, status: str) -> None:
        self.status = status


class _GatherDirection(NamedTuple):
    """The direction in which source and receiver move along an RTM gather."""

    share: float  # a = Δr/X for an added offset X; Δs is (a − 1)·X
    gradient: np.ndarray  # of a, with respect to the coefficients of the time polynomial
    extra_error: float  # a further error of a, where the slopes do not determine it


def locate(
    index: TraceIndex, neighbours: TraceTree, request: PairRequest, options: RtmOptions
) -> LocatedEvent:
    """Read the traces around a requested pair, and fit the event's time on them.

    ``neighbours`` finds the traces, and ``index`` reads them. The time is fitted as a polynomial in
    their moves. It raises `NoGather` if the traces are too few, or show no coherent event near the
    rough time.
    """
    spread = options.spread_at(request.time)
    rows = neighbours.around(request, spread, options.width)
    if len(rows) < FEWEST_TRACES:
        raise NoGather("few-traces")
    data, delay = index.read(rows)
    live = data.any(1)
    data, ends = data[live], index.ends[rows[live]]
    if len(data) < FEWEST_TRACES:
        raise NoGather("few-traces")
    request = onto_traces(request, ends)
    moves = request.moves(ends)
    if not _surrounded(moves[:, :2], spread):
        raise NoGather("few-traces")
    timed = _thinned(len(data))
    traces = Gather(data[timed], np.zeros(len(timed)), index.dt, delay)
    event, period = measure(traces, moves[timed], request.time, options.follow)
    time = event.surface.term(0) @ event.surface.coefficients
    in_window = abs(time - request.time) <= options.follow + period / 4
    # The search and the fit can line up noise, the more so the fewer the traces.
    coherent = event.snr > 2 + 300 / event.freedom
    if not (coherent and in_window and traces.times[0] < time < traces.times[-1]):
        raise NoGather("no-event")
    all_traces = Gather(data, ends[:, 2:] - ends[:, :2], index.dt, delay)
    return LocatedEvent(request, all_traces, moves, spread, event, period)


def build(located: LocatedEvent, cdp: int) -> Gather:
    """Build the RTM gather of a located event, or raise `NoGather`.

    Each trace near the gather's line is moved onto it, and delayed by the change in the fitted
    time. The gather gets the number ``cdp``. There is none if the event fades at the pair, if its
    two slopes cancel, or if too few traces lie near the line.
    """
    request, traces, moves, spread, event, period = located
    if event.relative_power < LEAST_RELATIVE_POWER:
        raise NoGather("faint")
    pair = _measured_pair(request, event, period)
    chosen, on_line = _corridor(moves, pair.share, spread)
    delay = event.surface.at(on_line) - event.surface.at(moves[chosen])
    data = delayed_traces(traces.data[chosen], delay / traces.dt)
    source, receiver = np.hsplit(request.ends + on_line @ request.axes, 2)
    x, y = (pair.sx + pair.rx) / 2, (pair.sy + pair.ry) / 2
    midpoints = (source + receiver) / 2
    return Gather(data, receiver - source, traces.dt, traces.delay, cdp, x, y, midpoints, rtm=pair)


def _surrounded(moves: np.ndarray, spread: float) -> bool:
    """Whether traces lie near the pair, and vary in both source and receiver.

    ``moves`` (traces, 2) holds Δs and Δr. The nearest must lie within a quarter of the ``spread``,
    and their standard deviation in every direction of that plane must exceed a tenth of it.
    """
    narrowest = np.linalg.eigvalsh(np.cov(moves.T))[0]
    return bool(np.hypot(*moves.T).min() < spread / 4 and narrowest > (spread / 10) ** 2)


def _thinned(count: int) -> np.ndarray:
    """Which of ``count`` traces, sorted by distance, to fit: the nearest, and a sample."""
    if count <= MOST_TIMED:
        return np.arange(count)
    others = np.random.default_rng(0).permutation(np.arange(NEAREST_TRACES, count))
    return np.r_[:NEAREST_TRACES, others[: MOST_TIMED - NEAREST_TRACES]]


def _gather_direction(request: PairRequest, event: TrackedEvent) -> _GatherDirection:
    """The direction that keeps the time stationary, from the slopes t_s and t_r at the pair:

        a = t_s/(t_s + t_r)

    This follows from equation 5 of Tsvankin and Grechka (converted waves). If the slopes cancel
    within their errors it raises `NoGather`, unless both vanish at zero offset, where a = 1/2 gives
    the CMP gather. The result also holds what is needed for the error of a.
    """
    at_source, at_receiver = event.surface.term(1, 0), event.surface.term(0, 1)

    def is_zero(slope: np.ndarray) -> bool:
        error = np.hypot(event.sigma(slope), LEAST_SLOPE_ERROR)
        return bool(abs(slope @ event.surface.coefficients) < SLOPE_SIGMAS * error)

    if not is_zero(both := at_source + at_receiver):
        total = both @ event.surface.coefficients
        share = at_source @ event.surface.coefficients / total
        return _GatherDirection(float(share), (at_source - share * both) / total, 0.0)
    if request.offset < ZERO_OFFSET and is_zero(at_source - at_receiver):
        # Along strike or over flat layers, every gather is stationary at zero offset: take the CMP.
        return _GatherDirection(0.5, 0 * both, 0.5)
    raise NoGather("slopes-cancel")


def _measured_pair(request: PairRequest, event: TrackedEvent, period: float) -> RtmPair:
    """Collect what was measured at a pair: its time, slopes and moveout along the gather.

    The moveout is the fitted time polynomial along the gather's line, in powers of X. With t_ss,
    t_sr and t_rr for the time's second derivatives, the error of the curvature is that of

        ∂²t/∂X² = (a − 1)²·t_ss + 2a·(a − 1)·t_sr + a²·t_rr

    with what the error of the direction a adds to it, and more where the event's phase turns and it
    fades at the pair.
    """
    term, coefficients = event.surface.term, event.surface.coefficients
    direction = _gather_direction(request, event)
    source, receiver = direction.share - 1, direction.share
    curvature = 2 * (
        source**2 * term(2, 0) + source * receiver * term(1, 1) + receiver**2 * term(0, 2)
    )
    # An error in the slopes turns the gather, and in another direction the curvature differs.
    by_share = 4 * source * term(2, 0) + 2 * (source + receiver) * term(1, 1)
    by_share = (by_share + 4 * receiver * term(0, 2)) @ coefficients
    sigma = np.hypot(
        event.sigma(curvature + by_share * direction.gradient), by_share * direction.extra_error
    )
    # Where the phase turns and the event fades, a polarity reversal nearby bends it.
    fading = event.by_envelope * max(1 - event.relative_power, 0)
    sigma = np.hypot(sigma, FADING_ERROR * fading * (curvature @ coefficients))
    on_line = event.surface.terms(np.array([[source, receiver, 0, 0]]))[0] * coefficients
    curve = np.bincount(event.surface.powers.sum(1), on_line)
    slopes = term(1, 0), term(0, 1)
    sx, sy, rx, ry = request.ends.tolist()
    return RtmPair(
        sx, sy, rx, ry, *request.event,
        line_azimuth=request.azimuth,
        time=float(term(0) @ coefficients),
        source_slope=float(slopes[0] @ coefficients),
        receiver_slope=float(slopes[1] @ coefficients),
        sigma_source_slope=float(np.hypot(event.sigma(slopes[0]), LEAST_SLOPE_ERROR)),
        sigma_receiver_slope=float(np.hypot(event.sigma(slopes[1]), LEAST_SLOPE_ERROR)),
        share=direction.share,
        curve=tuple(curve.tolist()),
        sigma_curvature=float(sigma),
        length=event.length,
        by_envelope=event.by_envelope,
        period=period,
    )  # fmt: skip


def _corridor(moves: np.ndarray, share: float, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Choose the traces beside the gather's line, and project each onto that line.

    The line lies in the plane of the source and receiver displacements (Δs, Δr), which are the
    first two columns of ``moves`` (traces, 4), in km. Its direction is (``share`` − 1, ``share``).
    Traces are taken within `CORRIDOR` times the ``spread`` of it, or as far as is needed to have
    `FEWEST_GATHERED`.

    Returns their indices in order of signed offset, and the moves (chosen, 4) of their nearest
    points on the line. It raises `NoGather` if the corridor would be wider than `WIDEST_CORRIDOR`,
    or if the traces span less than half the spread along it.
    """
    line = np.array([share - 1, share, 0, 0]) / np.hypot(share - 1, share)
    along = moves @ line
    aside = np.hypot(*(moves - along[:, None] * line).T[:2])
    half = max(CORRIDOR * spread, np.sort(aside)[FEWEST_GATHERED - 1])
    chosen = np.flatnonzero(aside <= half)
    if half > WIDEST_CORRIDOR * spread or np.ptp(along[chosen]) < spread / 2:
        raise NoGather("few-traces")
    chosen = chosen[np.argsort(along[chosen], kind="stable")]
    return chosen, along[chosen, None] * line
