"""The events of some gathers as the rows of a table, each with its status."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.correlations import correlation_names
from jaxmoveout.base.table import Table, concatenate
from jaxmoveout.gathers.finding import (
    EventFinder,
    ScanSettings,
    are_coherent,
    finder_of,
    significance_of,
)
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.primaries import WATER_VELOCITY, VelocityPicks, statuses_of
from jaxmoveout.gathers.refining import EventFits
from jaxmoveout.gathers.shapes import are_linear, onset_lead, unpicked_sea_floor
from jaxmoveout.gathers.statuses import AVERAGED_PRIMARY, PRIMARY
from jaxmoveout.gathers.trend import Trend
from jaxmoveout.gathers.wavelets import skewness
from jaxmoveout.moveout.coverage import geometry_fault, line_azimuth
from jaxmoveout.moveout.nonhyperbolic import FORMS, Coefficients, Form, report
from jaxmoveout.numerics.pytree import part

FLAT_VELOCITY = 5.0  # times vmax: a higher velocity is only noise on a flat event
SEA_FLOOR_CONTRAST = 10.0  # a sea floor is this many times stronger than what precedes it
WELL_FITTED = 0.85  # above this semblance, no ellipse is tried in place of one velocity


class GatherBatch(NamedTuple):
    """Some consecutive gathers of a survey. Those beyond the ``wanted`` ones are neighbours."""

    gathers: Sequence[Gather]
    first: int  # the index of the first of them in the survey
    wanted: range  # the indices in ``gathers`` of those whose events are reported
    capacity: int  # the most gathers that any batch has


class BatchResult(NamedTuple):
    """What the scan of one batch of gathers found."""

    events: Table  # with the index of each one's ``gather`` in the survey
    faults: list[str]  # why some gathers can have no event
    skews: np.ndarray  # the `skewness` of the strong primaries' wavelets


def scan_batch(settings: ScanSettings, batch: GatherBatch) -> BatchResult:
    """Scan a batch's wanted gathers. Each gets a row for each event, or one ``no-event`` row.

    Events are detected, or else measured at the times ``settings.t0``. Beside the table, the result
    says why any gather could not be scanned, and holds the skewness of the primaries' wavelets.
    """
    gathers, wanted = batch.gathers, np.array(batch.wanted)
    faults = [_unscannable_reason(settings.form, gather) for gather in gathers]
    scannable = np.flatnonzero([not fault for fault in faults])
    names = ["t0", "semblance", *settings.form.columns[1:]]
    names += [*(f"sigma_{name}" for name in settings.form.columns), "max_offset", "line_azimuth"]
    names += [*correlation_names(settings.form.independent), "significance"]
    blank = dict.fromkeys(names, np.nan)
    parts, skews = [], np.zeros(0)
    targets = np.flatnonzero(np.isin(scannable, wanted))
    if targets.size:
        finder = finder_of(settings, [gathers[k] for k in scannable.tolist()], batch.capacity)
        events, table = _detected(finder, targets) if settings.t0 is None else _at_times(finder)
        parts = [Table(blank | dict(table), gather=scannable[events.cmp])]
        skews = skewness(events.wavelet[np.isin(table["status"], PRIMARY) & are_coherent(events)])
    empty = np.setdiff1d(wanted, parts[0]["gather"] if parts else [])
    rows = concatenate([*parts, Table(blank, status="no-event", gather=empty)])
    rows = rows.select(np.argsort(rows["gather"], kind="stable"))
    place = {n: np.array([getattr(gather, n) for gather in gathers]) for n in ("cdp", "x", "y")}
    place = {name: values[rows["gather"]] for name, values in place.items()}
    messages = [f"CMP {gathers[k].cdp}: {faults[k]}" for k in wanted if faults[k]]
    table = Table(place, **rows.select(columns=[*blank, "status"]))
    return BatchResult(Table(table, gather=batch.first + rows["gather"]), messages, skews)


def _unscannable_reason(form: Form, gather: Gather) -> str | None:
    """Why a gather's live traces cannot give this form of moveout, or None if they can."""
    offset = gather.vectors[gather.data.any(1)]
    if not len(offset):
        return "every trace is dead"
    if fault := geometry_fault(offset, FORMS["hyperbola"]):
        return f'{fault}; if the offsets stand elsewhere, say `headers={{"offset": BYTE}}`'
    if form.azimuthal and gather.offset.ndim == 1:
        return "without coordinates there is only one azimuth; use hyperbola or eta"
    return geometry_fault(offset, form) if any(form) else None


def _at_times(finder: EventFinder) -> tuple[EventFits, Table]:
    """Measure the events at the times that the user gave, and return them with their table.

    None of them is marked as a multiple.
    """
    times = finder.settings.t0 or ()
    events = finder.at_times(times)
    table = _event_table(finder, events, held_t0=not finder.settings.follow, trend=None)
    table["t0"][events.fold == 0] = np.resize(times, table.rows)[events.fold == 0]
    _mark_primaries(finder, events, table, trend=None)
    return events, table


def _detected(finder: EventFinder, wanted: np.ndarray) -> tuple[EventFits, Table]:
    """Detect the events of the ``wanted`` CMPs, and return their fits and their table.

    Faint events above a loud one with the velocity of water get the status ``first-break``. Each
    CMP's first primary is measured anew at its onset if its wavelet rings. Then gathers that look
    NMO-corrected are marked, as are multiples and other events that cannot be primaries.
    """
    events, trend = finder.detect(wanted)
    table = _event_table(finder, events, held_t0=False, trend=trend)
    status, amplitudes, firsts = table["status"], finder.amplitudes(events), []
    for at_cmp in _rows_by_cmp(events):
        # Water has no reflectors, so what comes faintly before a sea floor is the direct wave.
        loudest = np.maximum.accumulate(amplitudes[at_cmp])[:-1]
        vnmo = events.vnmo[at_cmp[1:]]
        is_floor = (vnmo > WATER_VELOCITY[0]) & (vnmo < WATER_VELOCITY[1])
        is_loud = amplitudes[at_cmp[1:]] > SEA_FLOOR_CONTRAST * loudest
        for index in np.flatnonzero(is_floor & is_loud)[:1]:
            status[at_cmp[: index + 1]] = "first-break"
        firsts += at_cmp[np.isin(status[at_cmp], PRIMARY)][:1].tolist()
    # Only the first reflection rises out of quiet, so that its start can be seen.
    rows, moved = _at_onsets(finder, events, np.array(firsts, int))
    if rows.size:
        events = events.replaced(rows, moved)
        for name, column in _event_table(finder, moved, held_t0=True, trend=trend).items():
            table[name][rows] = column
    status[_look_corrected(finder, events)] = "nmo-corrected"
    _mark_primaries(finder, events, table, trend)
    return events, table


def _rows_by_cmp(events: EventFits) -> list[np.ndarray]:
    """The indices of each CMP's events, which must be sorted by CMP."""
    return np.split(np.arange(len(events.cmp)), np.flatnonzero(np.diff(events.cmp)) + 1)


def _event_table(
    finder: EventFinder, events: EventFits, held_t0: bool, trend: Trend | None
) -> Table:
    """The events' moveout and errors as a table, with the status that each has on its own.

    Columns that an event's traces could not measure are NaN. ``held_t0`` says whether t0 was fixed
    in the fit, and a ``trend`` lets neighbouring CMPs confirm weak events. An event that an NMO
    ellipse fits clearly better than the one velocity asked for gets the ellipse's t0 and mean
    velocity, and the status ``azimuthal``. Statuses that compare events, such as ``multiple``, are
    set later.
    """
    settings, refiner, form = finder.settings, finder.refiner, finder.settings.form
    values = report(form, events.theta, refiner.covariance(events, held_t0))
    is_azimuthal, is_quartic = (events.free[:, wider.free].all(1) for wider in _ONE_TERM_MORE)
    for measured in FORMS.values():
        has_form = (is_azimuthal == measured.azimuthal) & (is_quartic == measured.quartic)
        known = [f"{prefix}{name}" for name in measured.columns for prefix in ("", "sigma_")]
        for name in values.keys() - {*known, *correlation_names(measured.independent)}:
            values[name][has_form] = np.nan
    has_azimuths = np.array([gather.offset.ndim == 2 for gather in finder.clean])[events.cmp]
    azimuths = refiner.for_each_spread(lambda offset: len(offset) and line_azimuth(offset), events)
    values |= dict(line_azimuth=np.where(has_azimuths, azimuths, np.nan))
    values |= dict(semblance=events.semblance.copy(), significance=significance_of(events))
    values |= dict(max_offset=refiner.max_offset(events))

    rows, ellipses = _better_ellipses(finder, events, held_t0)
    c = Coefficients(*ellipses.theta.T)
    has_ellipse = np.isin(np.arange(len(events.cmp)), rows)
    values["t0"][rows], values["vnmo"][rows] = ellipses.t0, ellipses.vnmo
    # The error of such a mean velocity is the ellipse's rms departure from it.
    values["sigma_vnmo"][rows] = ellipses.vnmo * np.hypot(c.w_cos, c.w_sin) / c.w_mean / 8**0.5
    for name in correlation_names(form.independent):
        values[name][rows] = np.nan

    vnmo = values["vnmo"].copy()
    is_coherent = are_coherent(events) | has_ellipse
    cdp, guide = np.array([gather.cdp for gather in finder.clean])[events.cmp], settings.guide
    faults = {
        "few-traces": events.fold == 0,
        "weak": ~(is_coherent | finder.are_confirmed(events, trend)),
        "first-break": are_linear(refiner, events, is_coherent & ~has_ellipse),
        "off-guide": ~guide.contains(cdp, values["t0"], vnmo) if guide else False,
        "out-of-range": (vnmo < settings.vmin) | (vnmo > settings.vmax),
        "azimuthal": has_ellipse,
        "few-azimuths": is_azimuthal != form.azimuthal,
        "short-spread": is_quartic != form.quartic,
    }
    for name, column in values.items():
        is_moveout = name not in ("t0", "sigma_t0", "semblance", "significance", "max_offset")
        column[(events.fold == 0) | (is_moveout & (vnmo > FLAT_VELOCITY * settings.vmax))] = np.nan
    return Table(values, status=np.select(list(faults.values()), list(faults), "ok").astype("U20"))


# The forms that add only the azimuthal terms to a hyperbola, and only the quartic term.
_ONE_TERM_MORE = FORMS["ellipse"], FORMS["eta"]


def _better_ellipses(
    finder: EventFinder, events: EventFits, held_t0: bool
) -> tuple[np.ndarray, EventFits]:
    """Find the events that an NMO ellipse fits clearly better than the one velocity asked for.

    Returns their indices and their elliptical fits. An ellipse must raise the semblance by a fifth,
    and move some trace's time by more than a quarter period. ``held_t0`` says whether t0 stays
    fixed in the fit.
    """
    refiner = finder.refiner._replace(
        form=Form(azimuthal=True, quartic=finder.settings.form.quartic)
    )
    rows = np.flatnonzero((events.semblance < WELL_FITTED) & (events.fold > 0))
    if finder.settings.form.azimuthal:
        rows = rows[:0]
    tried = part(events, rows)
    faults = refiner.for_each_spread(lambda offset: geometry_fault(offset, FORMS["ellipse"]), tried)
    rows = rows[~np.array(faults, bool)]
    tried = part(events, rows)
    ellipses = refiner.refined(refiner.hyperbolas(tried.cmp, tried.t0, tried.vnmo), held_t0)
    gap = (np.abs(ellipses.times - tried.times) * tried.used).max(1)
    better = (ellipses.semblance >= 1.2 * tried.semblance) & are_coherent(ellipses)
    better &= gap > refiner.period / 4
    return rows[better], part(ellipses, better)


def _at_onsets(
    finder: EventFinder, events: EventFits, rows: np.ndarray
) -> tuple[np.ndarray, EventFits]:
    """Measure anew, at the wavelet's first strong peak, those events among ``rows`` that ring.

    Returns the indices and the new fits of the events that are coherent there.
    """
    refiner = finder.refiner
    lead = np.array(
        [onset_lead(finder.balanced[events.cmp[k]], part(events, k), refiner.period) for k in rows]
    )
    rings = (lead > 0) & (lead < events.t0[rows] / 2)
    ringing, lead = part(events, rows[rings]), lead[rings]
    # The wavelet is not stretched, so the earlier curve runs parallel.
    distance = (refiner.distance[ringing.cmp] * ringing.used).sum(1) / ringing.fold
    time = np.hypot(ringing.t0, distance / ringing.vnmo) - lead
    velocity = distance / np.sqrt(time**2 - (ringing.t0 - lead) ** 2)
    moved = refiner.refined(
        refiner.hyperbolas(ringing.cmp, ringing.t0 - lead, velocity), hold_t0=True
    )
    return rows[rings][are_coherent(moved)], part(moved, are_coherent(moved))


def _look_corrected(finder: EventFinder, events: EventFits) -> np.ndarray:
    """For each event, whether its gather looks NMO-corrected: flat events outweigh the others.

    An event is flat if its moveout at the longest offset is under a period and under a third of
    that at `vmax`, or if its velocity exceeds `FLAT_VELOCITY` times `vmax`. Each counts by its
    power times its fold, unless its spread is too short to show moveout at `vmax`.
    """
    period = finder.settings.band.period
    farthest = finder.refiner.max_offset(events)
    moveout, least_moveout = (
        np.hypot(events.t0, farthest / velocity) - events.t0
        for velocity in (events.vnmo, finder.settings.vmax)
    )
    is_flat = (moveout < np.minimum(period, least_moveout / 3)) | (
        events.vnmo > FLAT_VELOCITY * finder.settings.vmax
    )
    votes = np.where(is_flat, 1, -1) * events.power * events.fold * (least_moveout > 0.3 * period)
    return np.bincount(events.cmp, votes)[events.cmp] > 0


def _mark_primaries(
    finder: EventFinder, events: EventFits, table: Table, trend: Trend | None
) -> None:
    """Set, in the table, the status of each event that cannot be a primary beside its CMP's others.

    The new status is ``multiple``, ``off-trend`` or ``no-interval-velocity``, from `statuses_of`.
    With no velocity ``trend`` the times were given by the user, and so none is marked as a
    multiple.
    """
    period, status = finder.settings.band.period, table["status"]
    numbers = np.nan_to_num([table[name] for name in ("t0", "vnmo", "sigma_vnmo")])
    trend_velocity = trend.at(trend.velocity, events.cmp, events.t0) if trend else numbers[1]
    numbers = np.vstack([numbers, significance_of(events), trend_velocity])
    is_usable = np.isin(status, PRIMARY + AVERAGED_PRIMARY)
    for rows in _rows_by_cmp(events):
        rows = rows[is_usable[rows]]
        if not rows.size:
            continue
        rows = rows[np.argsort(numbers[0, rows])]
        picks = VelocityPicks(*numbers[:, rows])
        if trend and picks.vnmo[0] < WATER_VELOCITY[1]:
            # A sea floor that the scan missed has multiples too, so it is added as a pick.
            cmp = events.cmp[rows[0]]
            gather, start = finder.clean[cmp], finder.refiner.start[cmp]
            floor = unpicked_sea_floor(gather, start, picks.t0[0], period)
            above = floor, 1.49, 0.02, picks.significance[0], 1.49
            picks = VelocityPicks(*np.c_[above, numbers[:, rows]]) if floor else picks
        statuses = statuses_of(picks, period, 1.5 * finder.settings.vmax, bool(trend))[-len(rows) :]
        status[rows] = np.where(statuses == "ok", status[rows], statuses)
