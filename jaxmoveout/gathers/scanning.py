"""Velocity analysis of many gathers, and what to say of it."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxmoveout.base.display import progress_bar
from jaxmoveout.base.errors import InputError, Interrupted, require_float64, warn
from jaxmoveout.base.table import Columns, Table, concatenate
from jaxmoveout.data.quantities import SPEED_OF_LIGHT, fastest_velocity
from jaxmoveout.gathers.conditioning import band_of
from jaxmoveout.gathers.event_table import BatchResult, GatherBatch, scan_batch
from jaxmoveout.gathers.finding import ScanSettings
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.guide import guide_of
from jaxmoveout.gathers.resorting.scanning import scan_rtm
from jaxmoveout.gathers.semblance import check_window
from jaxmoveout.gathers.statuses import MEANINGS
from jaxmoveout.gathers.trend import NEIGHBOURS
from jaxmoveout.gathers.wavelets import look_causal
from jaxmoveout.moveout.nonhyperbolic import form_named
from jaxmoveout.numerics.parallel import Client, run_chunks

HYPERBOLIC_STRETCH, ETA_STRETCH = 1.5, 2.2  # the default mutes in t/t0: without η, and with it
MOST_NAMED = 8  # CMPs in a warning
SEISMIC_RANGE, RADAR_RANGE = (1.0, 7.0), (3e4, SPEED_OF_LIGHT)  # km/s: default velocities
MOST_AT_ONCE = 64  # gathers in a batch
MOST_SAMPLES = 6_000_000  # in all the gathers of a batch
CAUSAL_WARNING = (
    "the wavelets rise faster than they decay, as causal ones do. Thin beds can cause that too, "
    "but if the wavelet is causal, all times are late and depths too great; unless you have done "
    'so, read the gathers with `wavelet="minimum-phase"`'
)
FOOT = 0.3048  # m


def scan(
    gathers: Gather | Sequence[Gather],
    moveout: str = "hyperbola",
    t0: Sequence[float] | None = None,
    *,
    follow: float = 0.0,
    vmin: float = SEISMIC_RANGE[0],
    vmax: float = SEISMIC_RANGE[1],
    window: float | None = None,
    stretch: float | None = None,
    min_semblance: float = 0.15,
    progress: bool = True,
    client: Client | None = None,
    guide: Columns | None = None,
    corridor: float = 0.1,
) -> Table:
    """Velocity analysis: the moveout of each event in each gather, with standard deviations.

    Events are found by semblance and then refined on the traces. Along a line of CMPs, weak events
    count too if they lie on the velocity trend and neighbouring CMPs confirm them. Each row has a
    `status`, and each status other than `ok` gives an `InputWarning`. A CMP with no event has one
    row that says so.

    An RTM gather (resorted to a traveltime minimum by `resort_rtm`) stands for one event whose time
    is known, so it takes none of the options that steer the search. Its velocity V is that of

        t² = time² + X²/V²

    as the added offset X goes to zero (Tsvankin and Grechka, converted waves).

    Args:
        gathers: One `Gather`, or a sequence such as `read_gathers` returns.
        moveout: `hyperbola`, `ellipse`, `eta` or `orthorhombic`.
        t0: Two-way times (s) to pick at. By default events are found and centred on their wavelets.
        follow: Move each given time to the strongest event within this many seconds.
        vmin: The lowest NMO velocity, km/s.
        vmax: The highest NMO velocity, km/s. For ground radar, whose record is too short for any
            seismic wave to cross the spread, the default range is 30,000 to 300,000.
        window: The semblance window, s. By default the dominant period.
        stretch: Mute where t/t0 exceeds this: by default 1.5, or 2.2 with η.
        min_semblance: The least for an event that is found unaided.
        progress: Whether to show a bar on standard error.
        client: A `dask.distributed` client. By default all local cores or devices work.
        guide: Velocities to pick along: `t0` (s), `vnmo` (km/s) and, if it varies, `cdp`.
        corridor: How far a pick's velocity may lie from the guide's, as a fraction of it.

    Returns:
        An events table, with `cdp`, `x`, `y`, `t0`, `semblance`, what was scanned, and a `sigma_`
            for each. Columns such as `corr_t0_vnmo` hold the correlations of `t0`, `vnmo` or W,
            and the ηs. `significance` is about −ln of the chance that noise gives such an event.
            For RTM gathers it is a times table that `Problem` takes as it is, with
            `sx`, `sy`, `rx`, `ry`, `reflector`, `down`, `up`, `line_azimuth`, `time`, `vrtm` and
            slopes.

    Raises:
        InputError: If an option is out of range, or no gather has a coherent event.
        KeyboardInterrupt: On Ctrl-C. If any gathers were finished, its `partial` is their table.
    """
    require_float64()
    gathers = [gathers] if isinstance(gathers, Gather) else gathers
    form = form_named(moveout)
    if stretch is None:
        stretch = ETA_STRETCH if form.quartic else HYPERBOLIC_STRETCH
    check_window(window, stretch)
    if not len(gathers) or not 0 <= follow < 10:
        raise InputError("a scan needs at least one gather, and `follow` in seconds")
    first = next((gather for gather in gathers if gather.data.any()), gathers[0])
    duration = first.dt * first.data.shape[1]
    if (
        first.distance.max() / SEISMIC_RANGE[1] > 100 * duration
    ):  # so short a record is ground radar
        vmin, vmax = np.where(
            np.equal((vmin, vmax), SEISMIC_RANGE), RADAR_RANGE, (vmin, vmax)
        ).tolist()
    if not 0.02 <= vmin < vmax <= fastest_velocity(duration):
        raise InputError(f"velocities must be in km/s with vmin < vmax, not {vmin:g} and {vmax:g}")
    if first.rtm:
        if any(form) or follow or t0 is not None or guide is not None:
            raise InputError(
                "RTM gathers carry their own times, so they take no `t0`, `follow`, `guide` or "
                "`moveout`"
            )
        return scan_rtm(gathers, progress)
    if first.ccp:
        message = (
            "these are CCP gathers: over a dip their moveout is not symmetric, so it has no NMO "
            "velocity; resort to RTM gathers for one"
        )
        warn(message)
    given = None if t0 is None else tuple(np.unique(np.asarray(t0, float)).tolist())
    for time in given or ():
        if not max(first.delay, first.dt / 2) <= time <= first.times[-1]:
            raise InputError(
                f"t0 = {time:g} s lies outside the record, {first.delay:g} to {first.times[-1]:g} s"
            )
    band = band_of(gathers, 1.5 * (window or np.inf))
    steering = None if guide is None else guide_of(guide, corridor)
    vmin, vmax = steering.span if steering else (vmin, vmax)
    settings = ScanSettings(
        form,
        given,
        follow,
        vmin,
        vmax,
        window or band.period,
        band,
        stretch,
        min_semblance,
        steering,
    )
    finished: dict[int, BatchResult] = {}
    try:
        events = scan_with(settings, gathers, progress, client, finished)
    except KeyboardInterrupt:
        if finished:
            partial = concatenate([finished[k].events for k in sorted(finished)])
            raise Interrupted(_public(partial)) from None
        raise
    if (events["status"] == "no-event").all():
        wider = "corridor" if steering else "velocities"
        raise InputError(f"no coherent event was found; give times with `t0`, or widen the {wider}")
    for message in _remarks(events, settings):
        warn(message)
    return _public(events)


def _public(events: Table) -> Table:
    """The events table without its internal column ``gather``."""
    return events.select(columns=[name for name in events if name != "gather"])


def scan_with(
    settings: ScanSettings,
    gathers: Sequence[Gather],
    progress: bool,
    client: Client | None = None,
    finished: dict[int, BatchResult] | None = None,
) -> Table:
    """Scan gathers in overlapping batches, and return the events with each one's ``gather`` index.

    It warns of gathers that cannot be scanned and of causal wavelets, but not of statuses. It
    raises `InputError` if no gather can be scanned. ``client`` is a Dask client, if any.
    ``finished`` takes each batch's result as it comes, so that the caller has those after an
    interrupt.
    """
    by_batch = {} if finished is None else finished
    margin = NEIGHBOURS * (settings.uses_neighbours and settings.t0 is None)
    capacity = MOST_SAMPLES // max(gathers[len(gathers) // 2].data.size, 1)
    capacity = int(np.clip(capacity, 1 + 4 * margin, MOST_AT_ONCE)) if len(gathers) > 1 else 1
    count = math.ceil(len(gathers) / max(capacity - 2 * margin, 1))
    ends = np.linspace(0, len(gathers), count + 1).round().astype(int).tolist()

    def batches() -> Iterator[GatherBatch]:
        for first, last in itertools.pairwise(ends):
            read = range(max(first - margin, 0), min(last + margin, len(gathers)))
            wanted = range(first - read.start, last - read.start)
            yield GatherBatch([gathers[k] for k in read], read.start, wanted, capacity)

    with progress_bar("CMPs", len(gathers), progress) as advance:
        for index, result in run_chunks(scan_batch, settings, batches(), client):
            by_batch[index] = result
            advance(ends[index + 1] - ends[index])
    results = [by_batch[index] for index in range(len(by_batch))]
    faults = [fault for batch in results for fault in batch.faults]
    if len(faults) == len(gathers):
        raise InputError(faults[0])
    if faults:
        warn(f"{len(faults)} CMP(s) are left out; {faults[0]}")
    if settings.t0 is None and look_causal(np.concatenate([batch.skews for batch in results])):
        warn(CAUSAL_WARNING)
    return concatenate([batch.events for batch in results])


def _remarks(events: Table, settings: ScanSettings) -> list[str]:
    """The scan's warnings: one for each status but ``ok``, and one if offsets seem in feet."""
    remarks, total = [], np.count_nonzero(events["status"] != "no-event")
    velocities = events["vnmo"][np.isin(events["status"], ("ok", "short-spread", "out-of-range"))]
    velocities = velocities[np.isfinite(velocities)]
    median = float(np.median(velocities)) if velocities.size else 0.0
    if in_feet := SEISMIC_RANGE[1] < median < SEISMIC_RANGE[1] / FOOT:
        remarks.append(
            f"the median velocity is {median:.3g} km/s, which is too high for rock; if the offsets "
            f'are in feet, say `units="ft"`, which makes it {FOOT * median:.3g} km/s'
        )
    for (status,), rows in events.groups("status"):
        if status == "no-event":
            named = [*map(str, rows["cdp"][:MOST_NAMED]), *["..."] * (rows.rows > MOST_NAMED)]
            remarks.append(f"{rows.rows} CMP(s) have no event: {', '.join(named)}")
        elif status != "ok":
            remark = f"{rows.rows} of {total} events have status {status}: {MEANINGS[status]}"
            advises = status == "out-of-range" and not in_feet
            remarks.append(remark + _advice(rows["vnmo"], settings) * advises)
    return remarks


def _advice(velocities: np.ndarray, settings: ScanSettings) -> str:
    """The end of a warning that says how to widen the range, for velocities that lie outside it.

    No higher `vmax` is advised for events that no rock could give.
    """
    slow, fast = velocities[velocities < settings.vmin], velocities[velocities > settings.vmax]
    most = min(2 * settings.vmax, SPEED_OF_LIGHT)
    is_flat = np.isnan(velocities).any() or (fast > most).any()
    fast = fast[fast <= most]
    advice = [f"; {slow.min():.3g} km/s needs a lower `vmin`"] if slow.size else []
    advice += [f"; {fast.max():.3g} km/s needs a higher `vmax`"] if fast.size else []
    return "".join(advice + ["; some are nearly flat, as after NMO correction"] * int(is_flat))
