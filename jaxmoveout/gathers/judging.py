"""A gather's events as the rows of a table, each with its status."""

import numpy as np

from jaxmoveout.base.correlations import PREFIX, correlation_names
from jaxmoveout.base.table import Row
from jaxmoveout.gathers.finding import Finder, Settings, finder_of, is_coherent, strength
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.primaries import WATER, Pick, statuses_of
from jaxmoveout.gathers.refining import Event
from jaxmoveout.gathers.shapes import runs_straight, unpicked_sea_floor
from jaxmoveout.gathers.statuses import ROUGH, SOUND
from jaxmoveout.moveout.coverage import geometry_fault, line_azimuth
from jaxmoveout.moveout.nonhyperbolic import Coefficients, Form, report

FLAT = 5.0  # times vmax: a higher velocity is only noise on a flat event
FAINT = 10.0  # times weaker than a sea floor
WELL_FITTED = 0.85  # a semblance that leaves no room for azimuth to matter


def scan_gather(settings: Settings, gather: Gather) -> tuple[list[Row], str | None]:
    """The rows of a gather's events, and why it can have none, if so."""
    place: Row = dict(cdp=gather.cdp, x=gather.x, y=gather.y)
    if fault := _fault(settings.form, gather):
        return [place | dict(status="no-event")], f"CMP {gather.cdp}: {fault}"
    finder = finder_of(settings, gather)
    if settings.t0 is None:
        events = finder.unaided()
        rows = [_row(finder, event, held=False) for event in events]
        _mark_direct_wave(finder, events, rows)
        _move_first_to_onset(finder, events, rows)
        if _looks_corrected(finder, events):
            rows = [row | dict(status="nmo-corrected") for row in rows]
        strengths = [strength(event) for event in events]
    else:
        found = finder.at_times(settings.t0)
        rows = [
            _row(finder, event, held=not settings.follow)
            if event
            else dict(t0=time, status="few-traces")
            for time, event in found
        ]
        strengths = [strength(event) if event else 0.0 for _, event in found]
    _mark_primaries(finder, rows, strengths)
    return [place | row for row in rows or [dict(status="no-event")]], None


def _fault(form: Form, gather: Gather) -> str | None:
    offset = gather.vectors[gather.data.any(1)]
    if not len(offset):
        return "every trace is dead"
    if fault := geometry_fault(offset, Form(False, False)):
        return f'{fault}; if the offsets stand elsewhere, say `headers={{"offset": BYTE}}`'
    if form.azimuthal and gather.offset.ndim == 1:
        return "without coordinates there is only one azimuth; use hyperbola or eta"
    return geometry_fault(offset, form)


def _row(finder: Finder, event: Event, held: bool) -> Row:
    settings, gather, refiner = finder.settings, finder.gather, finder.refiner
    offset, period = refiner.offset[:, event.used].T, settings.band.period
    values = report(event.form, event.theta, refiner.covariance(event, held, gather.dt))
    values |= dict(semblance=event.semblance, max_offset=np.hypot(*offset.T).max())
    values |= dict(line_azimuth=line_azimuth(offset) if gather.offset.ndim == 2 else np.nan)
    if ellipse := _better_ellipse(finder, event, held):
        c = Coefficients(*ellipse.theta)
        swing = ellipse.vnmo * np.hypot(c.w_cos, c.w_sin) / c.w_mean / 2
        values |= dict(t0=ellipse.t0, vnmo=ellipse.vnmo, sigma_vnmo=swing / np.sqrt(2))
    # The table has the correlations of the form that was asked for, and they hold only for the
    # event's own values.
    kept = [] if ellipse else correlation_names(settings.form.independent)
    values = {n: value for n, value in values.items() if n in kept or not n.startswith(PREFIX)}
    coherent = is_coherent(ellipse or event)
    faults = {
        "weak": not coherent,
        "first-break": coherent and not ellipse and runs_straight(gather, event, period),
        "off-guide": finder.corridor and not finder.corridor.holds(values["t0"], values["vnmo"]),
        "out-of-range": not settings.vmin <= values["vnmo"] <= settings.vmax,
        "azimuthal": ellipse,
        "few-azimuths": event.form.azimuthal != settings.form.azimuthal,
        "short-spread": event.form != settings.form,
        "ok": True,
    }
    if values["vnmo"] > FLAT * settings.vmax:
        values = {name: values[name] for name in ("t0", "sigma_t0", "semblance", "max_offset")}
    return {**values, "status": next(name for name, found in faults.items() if found)}


def _better_ellipse(finder: Finder, event: Event, held: bool) -> Event | None:
    """An ellipse, if one velocity was asked for, and misses some azimuths by a quarter period."""
    refiner, form = finder.refiner, Form(True, event.form.quartic)
    offset = refiner.offset[:, event.used].T
    if refiner.form.azimuthal or event.semblance > WELL_FITTED:
        return None
    if geometry_fault(offset, form._replace(quartic=False)):
        return None
    form = form._replace(quartic=form.quartic and not geometry_fault(offset, form))
    ellipse = refiner._replace(form=form).refine(event.t0, event.vnmo, held)
    if not ellipse or ellipse.semblance < 1.2 * event.semblance or not is_coherent(ellipse):
        return None
    gap = np.abs(ellipse.times - event.times)[event.used].max()
    return ellipse if gap > finder.settings.band.period / 4 else None


def _mark_direct_wave(finder: Finder, events: list[Event], rows: list[Row]) -> None:
    """Water has no reflectors, so what comes faintly before a sea floor is the direct wave."""
    heights = [finder.height(event) for event in events]
    for index, event in enumerate(events[1:], 1):
        if WATER[0] < event.vnmo < WATER[1] and heights[index] > FAINT * max(heights[:index]):
            rows[:index] = [row | dict(status="first-break") for row in rows[:index]]
            return


def _move_first_to_onset(finder: Finder, events: list[Event], rows: list[Row]) -> None:
    """Only the first reflection rises out of quiet, so that its start can be seen."""
    for index in [k for k, row in enumerate(rows) if row["status"] in SOUND][:1]:
        if moved := finder.at_onset(events[index]):
            events[index], rows[index] = moved, _row(finder, moved, held=True)


def _looks_corrected(finder: Finder, events: list[Event]) -> bool:
    """Whether flat events, at offsets where any rock would give moveout, outweigh the others."""
    period, distance = finder.settings.band.period, np.hypot(*finder.refiner.offset)
    votes = 0.0
    for event in events:
        least = np.hypot(event.t0, distance[event.used].max() / finder.settings.vmax) - event.t0
        is_flat = np.ptp(event.times[event.used]) < min(0.3 * period, least / 3)
        if least > 0.3 * period:
            votes += (1 if is_flat else -1) * event.power * event.used.sum()
    return votes > 0


def _mark_primaries(finder: Finder, rows: list[Row], strengths: list[float]) -> None:
    """Times that were given are taken for primaries."""
    settings, period = finder.settings, finder.settings.band.period
    sound = [k for k, row in enumerate(rows) if row["status"] in SOUND + ROUGH]
    sound.sort(key=lambda k: rows[k]["t0"])
    numbers = np.nan_to_num([[rows[k][n] for n in ("t0", "vnmo", "sigma_vnmo")] for k in sound])
    picks = [Pick._make([*one, strengths[k]]) for one, k in zip(numbers, sound, strict=True)]
    unaided, above = settings.t0 is None, []
    if unaided and picks and picks[0].vnmo < WATER[1]:
        floor = unpicked_sea_floor(finder.clean, picks[0].t0, period)
        above = [Pick(floor, 1.49, 0.02, picks[0].strength)] if floor else []
    statuses = statuses_of(above + picks, period, 1.5 * settings.vmax, unaided)
    for index, status in zip(sound, statuses[len(above) :], strict=True):
        if status != "ok":
            rows[index]["status"] = status
