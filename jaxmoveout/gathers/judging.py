"""The events of some gathers as the rows of a table, each with its status."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.correlations import correlation_names
from jaxmoveout.base.table import Table, concatenate
from jaxmoveout.gathers.finding import Finder, Settings, are_coherent, finder_of, strength
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.primaries import WATER, Picks, statuses_of
from jaxmoveout.gathers.refining import Events
from jaxmoveout.gathers.shapes import onset_lead, run_straight, unpicked_sea_floor
from jaxmoveout.gathers.statuses import ROUGH, SOUND
from jaxmoveout.gathers.trend import Trend
from jaxmoveout.gathers.wavelets import skewness
from jaxmoveout.moveout.coverage import geometry_fault, line_azimuth
from jaxmoveout.moveout.nonhyperbolic import FORMS, Coefficients, Form, report
from jaxmoveout.numerics.pytree import part

FLAT = 5.0  # times vmax: a higher velocity is only noise on a flat event
FAINT = 10.0  # times weaker than a sea floor
WELL_FITTED = 0.85  # a semblance that is too high for azimuth to matter


class Batch(NamedTuple):
    """Some consecutive gathers of a survey. Those beyond the ``wanted`` ones are neighbours."""

    gathers: Sequence[Gather]
    first: int  # the index of the first of them in the survey
    wanted: range
    capacity: int  # the most gathers that any batch has


class Scanned(NamedTuple):
    events: Table  # with the index of each one's ``gather`` in the survey
    faults: list[str]  # why some gathers can have no event
    skews: np.ndarray  # the `skewness` of the strong primaries' wavelets


def scan_batch(settings: Settings, batch: Batch) -> Scanned:
    gathers, wanted = batch.gathers, np.array(batch.wanted)
    faults = [_fault(settings.form, one) for one in gathers]
    sound = np.flatnonzero([not fault for fault in faults])
    names = ["t0", "semblance", *settings.form.columns[1:]]
    names += [*(f"sigma_{name}" for name in settings.form.columns), "max_offset", "line_azimuth"]
    names += [*correlation_names(settings.form.independent), "significance"]
    blank = dict.fromkeys(names, np.nan)
    parts, skews = [], np.zeros(0)
    if (own := np.flatnonzero(np.isin(sound, wanted))).size:
        finder = finder_of(settings, [gathers[k] for k in sound.tolist()], batch.capacity)
        events, table = _unaided(finder, own) if settings.t0 is None else _at_times(finder)
        parts = [Table(blank | dict(table), gather=sound[events.cmp])]
        skews = skewness(events.wavelet[np.isin(table["status"], SOUND) & are_coherent(events)])
    empty = np.setdiff1d(wanted, parts[0]["gather"] if parts else [])
    rows = concatenate([*parts, Table(blank, status="no-event", gather=empty)])
    rows = rows.select(np.argsort(rows["gather"], kind="stable"))
    place = {n: np.array([getattr(one, n) for one in gathers]) for n in ("cdp", "x", "y")}
    place = {name: values[rows["gather"]] for name, values in place.items()}
    said = [f"CMP {gathers[k].cdp}: {faults[k]}" for k in wanted if faults[k]]
    table = Table(place, **rows.select(columns=[*blank, "status"]))
    return Scanned(Table(table, gather=batch.first + rows["gather"]), said, skews)


def _fault(form: Form, gather: Gather) -> str | None:
    offset = gather.vectors[gather.data.any(1)]
    if not len(offset):
        return "every trace is dead"
    if fault := geometry_fault(offset, Form(False, False)):
        return f'{fault}; if the offsets stand elsewhere, say `headers={{"offset": BYTE}}`'
    if form.azimuthal and gather.offset.ndim == 1:
        return "without coordinates there is only one azimuth; use hyperbola or eta"
    return geometry_fault(offset, form) if any(form) else None


def _at_times(finder: Finder) -> tuple[Events, Table]:
    """Times that were given are taken for primaries."""
    times = finder.settings.t0 or ()
    events = finder.at_times(times)
    table = _table(finder, events, not finder.settings.follow, None)
    table["t0"][events.fold == 0] = np.resize(times, table.rows)[events.fold == 0]
    _mark_primaries(finder, events, table, None)
    return events, table


def _unaided(finder: Finder, wanted: np.ndarray) -> tuple[Events, Table]:
    events, trend = finder.unaided(wanted)
    table = _table(finder, events, False, trend)
    status, heights, firsts = table["status"], finder.heights(events), []
    for own in _by_cmp(events):
        # Water has no reflectors, so what comes faintly before a sea floor is the direct wave.
        loudest = np.maximum.accumulate(heights[own])[:-1]
        is_floor = (events.vnmo[own[1:]] > WATER[0]) & (events.vnmo[own[1:]] < WATER[1])
        for index in np.flatnonzero(is_floor & (heights[own[1:]] > FAINT * loudest))[:1]:
            status[own[: index + 1]] = "first-break"
        firsts += own[np.isin(status[own], SOUND)][:1].tolist()
    # Only the first reflection rises out of quiet, so that its start can be seen.
    rows, moved = _at_onsets(finder, events, np.array(firsts, int))
    if rows.size:
        events = events.replaced(rows, moved)
        for name, column in _table(finder, moved, True, trend).items():
            table[name][rows] = column
    status[_look_corrected(finder, events)] = "nmo-corrected"
    _mark_primaries(finder, events, table, trend)
    return events, table


def _by_cmp(events: Events) -> list[np.ndarray]:
    return np.split(np.arange(len(events.cmp)), np.flatnonzero(np.diff(events.cmp)) + 1)


def _table(finder: Finder, events: Events, held: bool, trend: Trend | None) -> Table:
    """With the status that each event has on its own."""
    settings, refiner, form = finder.settings, finder.refiner, finder.settings.form
    values = report(form, events.theta, refiner.covariance(events, held))
    is_azimuthal, is_quartic = (events.free[:, one.free].all(1) for one in _ONE_TERM_MORE)
    for measured in FORMS.values():
        own = (is_azimuthal == measured.azimuthal) & (is_quartic == measured.quartic)
        known = [f"{prefix}{name}" for name in measured.columns for prefix in ("", "sigma_")]
        for name in values.keys() - {*known, *correlation_names(measured.independent)}:
            values[name][own] = np.nan
    has_azimuths = np.array([one.offset.ndim == 2 for one in finder.clean])[events.cmp]
    azimuths = refiner.for_each_spread(lambda one: len(one) and line_azimuth(one), events)
    values |= dict(line_azimuth=np.where(has_azimuths, azimuths, np.nan))
    values |= dict(semblance=events.semblance.copy(), significance=strength(events))
    values |= dict(max_offset=refiner.farthest(events))

    rows, ellipses = _better_ellipses(finder, events, held)
    c, has_ellipse = Coefficients(*ellipses.theta.T), np.isin(np.arange(len(events.cmp)), rows)
    values["t0"][rows], values["vnmo"][rows] = ellipses.t0, ellipses.vnmo
    values["sigma_vnmo"][rows] = ellipses.vnmo * np.hypot(c.w_cos, c.w_sin) / c.w_mean / 8**0.5
    for name in correlation_names(form.independent):
        values[name][rows] = np.nan

    vnmo, is_coherent = values["vnmo"].copy(), are_coherent(events) | has_ellipse
    cdp, guide = np.array([one.cdp for one in finder.clean])[events.cmp], settings.guide
    faults = {
        "few-traces": events.fold == 0,
        "weak": ~(is_coherent | finder.are_confirmed(events, trend)),
        "first-break": run_straight(refiner, events, is_coherent & ~has_ellipse),
        "off-guide": ~guide.holds(cdp, values["t0"], vnmo) if guide else False,
        "out-of-range": (vnmo < settings.vmin) | (vnmo > settings.vmax),
        "azimuthal": has_ellipse,
        "few-azimuths": is_azimuthal != form.azimuthal,
        "short-spread": is_quartic != form.quartic,
    }
    for name, column in values.items():
        is_moveout = name not in ("t0", "sigma_t0", "semblance", "significance", "max_offset")
        column[(events.fold == 0) | (is_moveout & (vnmo > FLAT * settings.vmax))] = np.nan
    return Table(values, status=np.select(list(faults.values()), list(faults), "ok").astype("U20"))


_ONE_TERM_MORE = FORMS["ellipse"], FORMS["eta"]


def _better_ellipses(finder: Finder, events: Events, held: bool) -> tuple[np.ndarray, Events]:
    """Where one velocity was asked for, and misses some azimuths by a quarter period: those rows,
    and their ellipses.
    """
    refiner = finder.refiner._replace(form=Form(True, finder.settings.form.quartic))
    rows = np.flatnonzero((events.semblance < WELL_FITTED) & (events.fold > 0))
    own = part(events, rows := rows[: 0 if finder.settings.form.azimuthal else None])
    faults = refiner.for_each_spread(lambda one: geometry_fault(one, Form(True, False)), own)
    own = part(events, rows := rows[~np.array(faults, bool)])
    found = refiner.refined(refiner.hyperbolas(own.cmp, own.t0, own.vnmo), held)
    gap = (np.abs(found.times - own.times) * own.used).max(1)
    better = (found.semblance >= 1.2 * own.semblance) & are_coherent(found)
    better &= gap > refiner.period / 4
    return rows[better], part(found, better)


def _at_onsets(finder: Finder, events: Events, rows: np.ndarray) -> tuple[np.ndarray, Events]:
    """Those of some rows whose wavelets ring, and their events at the start of the wavelet."""
    refiner = finder.refiner
    lead = np.array(
        [onset_lead(finder.balanced[events.cmp[k]], part(events, k), refiner.period) for k in rows]
    )
    rings = (lead > 0) & (lead < events.t0[rows] / 2)
    own, lead = part(events, rows[rings]), lead[rings]
    # The wavelet is not stretched, so the earlier curve runs parallel.
    distance = (refiner.distance[own.cmp] * own.used).sum(1) / own.fold
    time = np.hypot(own.t0, distance / own.vnmo) - lead
    velocity = distance / np.sqrt(time**2 - (own.t0 - lead) ** 2)
    moved = refiner.refined(refiner.hyperbolas(own.cmp, own.t0 - lead, velocity), hold_t0=True)
    return rows[rings][are_coherent(moved)], part(moved, are_coherent(moved))


def _look_corrected(finder: Finder, events: Events) -> np.ndarray:
    """For each event, whether flat events outweigh the others in its gather.

    A flat one has under a period of moveout, and a third of what the fastest rock would give.
    """
    period = finder.settings.band.period
    farthest = finder.refiner.farthest(events)
    own, least = (
        np.hypot(events.t0, farthest / one) - events.t0
        for one in (events.vnmo, finder.settings.vmax)
    )
    is_flat = (own < np.minimum(period, least / 3)) | (events.vnmo > FLAT * finder.settings.vmax)
    votes = np.where(is_flat, 1, -1) * events.power * events.fold * (least > 0.3 * period)
    return np.bincount(events.cmp, votes)[events.cmp] > 0


def _mark_primaries(finder: Finder, events: Events, table: Table, trend: Trend | None) -> None:
    """With no ``trend`` the times were given, and so none is of a multiple."""
    period, status = finder.settings.band.period, table["status"]
    numbers = np.nan_to_num([table[name] for name in ("t0", "vnmo", "sigma_vnmo")])
    usual = trend.at(trend.velocity, events.cmp, events.t0) if trend else numbers[1]
    numbers, is_sound = (
        np.vstack([numbers, strength(events), usual]),
        np.isin(status, SOUND + ROUGH),
    )
    for own in _by_cmp(events):
        if not (own := own[is_sound[own]]).size:
            continue
        picks = Picks(*numbers[:, own := own[np.argsort(numbers[0, own])]])
        if trend and picks.vnmo[0] < WATER[1]:
            gather, start = (
                one[events.cmp[own[0]]] for one in (finder.clean, finder.refiner.start)
            )
            floor = unpicked_sea_floor(gather, start, picks.t0[0], period)
            above = floor, 1.49, 0.02, picks.strength[0], 1.49
            picks = Picks(*np.c_[above, numbers[:, own]]) if floor else picks
        found = statuses_of(picks, period, 1.5 * finder.settings.vmax, bool(trend))[-len(own) :]
        status[own] = np.where(found == "ok", status[own], found)
