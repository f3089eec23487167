"""Velocity analysis of many gathers, and what to say of it."""

from collections.abc import Sequence

import numpy as np

from jaxmoveout.base.correlations import correlation_names
from jaxmoveout.base.display import progress_bar
from jaxmoveout.base.errors import InputError, Interrupted, require_float64, warn
from jaxmoveout.base.table import Columns, Row, Table, from_rows
from jaxmoveout.gathers.conditioning import band_of
from jaxmoveout.gathers.finding import Settings
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.guide import guide_of
from jaxmoveout.gathers.judging import scan_gather
from jaxmoveout.gathers.resorting.scanning import scan_rtm
from jaxmoveout.gathers.semblance import check_window
from jaxmoveout.gathers.statuses import MEANINGS
from jaxmoveout.moveout.nonhyperbolic import form_named
from jaxmoveout.numerics.parallel import Client, run_chunks

MOST_NAMED = 8  # CMPs in a warning
Scanned = tuple[list[Row], str | None]  # a gather's rows, and why it can have no event, if so


def scan(
    gathers: Gather | Sequence[Gather],
    moveout: str = "hyperbola",
    t0: Sequence[float] | None = None,
    *,
    follow: float = 0.0,
    vmin: float = 1.0,
    vmax: float = 7.0,
    window: float | None = None,
    stretch: float | None = None,
    min_semblance: float = 0.15,
    progress: bool = True,
    client: Client | None = None,
    guide: Columns | None = None,
    corridor: float = 0.1,
) -> Table:
    """Velocity analysis: the moveout of each event in each gather, with standard deviations.

    Events are found by semblance and then refined on the traces. Each row has a `status`, and each
    status other than `ok` gives an `InputWarning`. A CMP with no event has one row that says so.

    A gather from `resort_rtm` stands for one event whose time is known, so it takes none of the
    options that steer the search. Its velocity V is that of

        t² = time² + X²/V²

    as the added offset X goes to zero (Tsvankin and Grechka, converted waves).

    Args:
        gathers: One `Gather`, or a sequence such as `read_gathers` returns.
        moveout: `hyperbola`, `ellipse`, `eta` or `orthorhombic`.
        t0: Two-way times (s) to pick at. By default events are found and centred on their wavelets.
        follow: Move each given time to the strongest event within this many seconds.
        vmin: The lowest NMO velocity, km/s.
        vmax: The highest NMO velocity, km/s.
        window: The semblance window, s. By default the dominant period.
        stretch: Mute where time over t0 exceeds this: by default 1.5, or 2.2 with η.
        min_semblance: The least for an event that is found unaided.
        progress: Whether to show a bar on standard error.
        client: A `dask.distributed` client. By default all local cores or devices work.
        guide: Velocities to pick along: `t0` (s), `vnmo` (km/s) and, if it varies, `cdp`.
        corridor: How far a pick's velocity may lie from the guide's, as a fraction of it.

    Returns:
        An events table, with `cdp`, `x`, `y`, `t0`, `semblance`, what was scanned, and a `sigma_`
            for each. Columns such as `corr_t0_vnmo` hold the correlations of `t0`, `vnmo` or W,
            and the ηs. For RTM gathers it is a times table that `Problem` takes as it is, with
            `sx`, `sy`, `rx`, `ry`, `reflector`, `down`, `up`, `line_azimuth`, `time`, `vrtm` and
            slopes.

    Raises:
        InputError: If an option is out of range, or no gather has a coherent event.
        KeyboardInterrupt: On Ctrl-C. If any gathers were finished, its `partial` is their table.
    """
    require_float64()
    gathers, form = [gathers] if isinstance(gathers, Gather) else gathers, form_named(moveout)
    stretch = (2.2 if form.quartic else 1.5) if stretch is None else stretch
    check_window(window, stretch)
    if not 0.02 <= vmin < vmax <= 30:
        raise InputError(f"velocities must be in km/s with vmin < vmax, not {vmin:g} and {vmax:g}")
    if not len(gathers) or not 0 <= follow < 10:
        raise InputError("a scan needs at least one gather, and `follow` in seconds")
    first = next((gather for gather in gathers if gather.data.any()), gathers[0])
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
    for time in [t for t in given or () if not max(first.delay, 1e-9) <= t <= first.times[-1]][:1]:
        raise InputError(
            f"t0 = {time:g} s lies outside the record, {first.delay:g} to {first.times[-1]:g} s"
        )
    band = band_of(gathers, 1.5 * (window or np.inf))
    steering = None if guide is None else guide_of(guide, corridor)
    vmin, vmax = steering.span if steering else (vmin, vmax)
    settings = Settings(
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
    finished: dict[int, Scanned] = {}
    try:
        events = scan_with(settings, gathers, progress, client, finished)
    except KeyboardInterrupt:
        if finished:
            raise Interrupted(_table(settings, [finished[k] for k in sorted(finished)])) from None
        raise
    if (events["status"] == "no-event").all():
        wider = "corridor" if steering else "velocities"
        raise InputError(f"no coherent event was found; give times with `t0`, or widen the {wider}")
    for message in _remarks(events, settings):
        warn(message)
    return events


def scan_with(
    settings: Settings,
    gathers: Sequence[Gather],
    progress: bool,
    client: Client | None = None,
    finished: dict[int, Scanned] | None = None,
) -> Table:
    """The events table, with nothing said of its statuses.

    ``finished`` takes each gather's result as it comes, so the caller has those after an interrupt.
    """
    found = {} if finished is None else finished
    with progress_bar("CMPs", len(gathers), progress) as advance:
        for index, result in run_chunks(scan_gather, settings, gathers, client):
            found[index] = result
            advance(1)
    results = [found[index] for index in range(len(found))]
    faults = [fault for _, fault in results if fault]
    if len(faults) == len(results):
        raise InputError(faults[0])
    if faults:
        warn(f"{len(faults)} CMP(s) are left out; {faults[0]}")
    return _table(settings, results)


def _table(settings: Settings, results: list[Scanned]) -> Table:
    columns = settings.form.columns
    names = ["cdp", "x", "y", "t0", "semblance", *columns[1:]]
    names += [*(f"sigma_{name}" for name in columns), "max_offset", "line_azimuth"]
    names += [*correlation_names(settings.form.independent), "status"]
    return from_rows([dict.fromkeys(names, np.nan) | row for rows, _ in results for row in rows])


def _remarks(events: Table, settings: Settings) -> list[str]:
    """One for each status other than ``ok``."""
    remarks, total = [], np.count_nonzero(events["status"] != "no-event")
    for (status,), rows in events.groups("status"):
        if status == "no-event":
            named = [*map(str, rows["cdp"][:MOST_NAMED]), *["..."] * (rows.rows > MOST_NAMED)]
            remarks.append(f"{rows.rows} CMP(s) have no event: {', '.join(named)}")
        elif status != "ok":
            remark = f"{rows.rows} of {total} events have status {status}: {MEANINGS[status]}"
            remarks.append(remark + _advice(rows["vnmo"], settings) * (status == "out-of-range"))
    return remarks


def _advice(velocities: np.ndarray, settings: Settings) -> str:
    slow, fast = velocities[velocities < settings.vmin], velocities[velocities > settings.vmax]
    advice = [f"; {slow.min():.3g} km/s needs a lower `vmin`"] if slow.size else []
    advice += [f"; {fast.max():.3g} km/s needs a higher `vmax`"] if fast.size else []
    return "".join(advice + ["; those with no velocity are flat"] * int(np.isnan(velocities).any()))
