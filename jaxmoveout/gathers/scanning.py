"""Velocity analysis: a coarse search for events, then each one's refinement."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmoveout.base.display import progress_bar
from jaxmoveout.base.errors import InputError, InputWarning, require_float64
from jaxmoveout.base.table import Row, Table, from_rows
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.refining import FEWEST_TRACES, Event, Refiner
from jaxmoveout.gathers.semblance import check_window, half_window, panel
from jaxmoveout.gathers.traces import dominant_period, pack, without_hiss
from jaxmoveout.media.roles import Number
from jaxmoveout.moveout.coverage import geometry_fault, line_azimuth
from jaxmoveout.moveout.nonhyperbolic import Form, form_named, report
from jaxmoveout.numerics.parallel import Client, run_chunks

TRIAL_VELOCITIES = 100
MOST_CANDIDATES = 60
FAINTEST = 1e-3  # of the strongest event's power
_MEANINGS = {
    "weak": "no coherent event is there",
    "short-spread": "the offsets do not reach 1.2 times the depth, so η is not given",
    "few-azimuths": "the mute leaves too few azimuths",
    "few-traces": "the mute leaves too few traces",
    "out-of-range": "the velocity lies outside the range scanned",
}


class Settings(NamedTuple):
    form: Form
    t0: tuple[float, ...] | None
    follow: float
    velocities: np.ndarray
    window: float
    period: float
    stretch: float
    least: float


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
) -> Table:
    """An events table: each event's moveout, semblance and standard deviations at each CMP.

    Args:
        moveout: ``hyperbola``, ``ellipse``, ``eta`` or ``orthorhombic``.
        t0: Two-way times (s) to pick at. By default events are found and centred on their wavelets.
        follow: Move each given time to the strongest event within this many seconds.
        vmin, vmax: The range of NMO velocities, km/s.
        window: The semblance window, s. By default the first gather's dominant period.
        stretch: Mute where time over t0 exceeds this: by default 1.5, or 2.2 with η.
        min_semblance: The least for an event that is found unaided.
        client: A ``dask.distributed`` client. By default all local cores or devices work.
    """
    require_float64()
    gathers, form = [gathers] if isinstance(gathers, Gather) else gathers, form_named(moveout)
    stretch = (2.2 if form.quartic else 1.5) if stretch is None else stretch
    check_window(window, stretch)
    if not 0.02 <= vmin < vmax <= 30:
        raise InputError(f"velocities must be in km/s with vmin < vmax, not {vmin:g} and {vmax:g}")
    if not len(gathers) or not 0 <= follow < 10:
        raise InputError("a scan needs at least one gather, and follow in seconds")
    first = next((gather for gather in gathers if gather.data.any()), gathers[0])
    given = None if t0 is None else tuple(np.unique(np.asarray(t0, float)).tolist())
    for time in [t for t in given or () if not max(first.delay, 1e-9) <= t <= first.times[-1]][:1]:
        raise InputError(
            f"t0 = {time:g} s lies outside the record, {first.delay:g} to {first.times[-1]:g} s"
        )
    period, velocities = (
        min(dominant_period(first), 1.5 * (window or np.inf)),
        trial_velocities(vmin, vmax),
    )
    settings = Settings(
        form, given, follow, velocities, window or period, period, stretch, min_semblance
    )
    found = {}
    with progress_bar("CMPs", len(gathers), progress) as advance:
        for index, rows in run_chunks(_scan_gather, settings, gathers, client):
            found[index] = rows
            advance(1)
    return _table([found[index] for index in range(len(found))], form)


def trial_velocities(vmin: float, vmax: float) -> np.ndarray:
    """Evenly spaced in slowness, as far-offset times nearly are."""
    return 1 / np.linspace(1 / vmin, 1 / vmax, TRIAL_VELOCITIES, dtype=np.float32)


def _table(results: list[list[dict] | str], form: Form) -> Table:
    faults = [one for one in results if isinstance(one, str)]
    if len(faults) == len(results):
        raise InputError(faults[0])
    if faults:
        warnings.warn(f"{len(faults)} CMP(s) are left out; {faults[0]}", InputWarning, stacklevel=3)
    rows = [row for one in results if not isinstance(one, str) for row in one]
    if not rows:
        raise InputError("no coherent event was found; give times with t0, or widen the velocities")
    for status, count in Counter(row["status"] for row in rows if row["status"] != "ok").items():
        message = f"{count} of {len(rows)} events have status {status}: {_MEANINGS[status]}"
        warnings.warn(message, InputWarning, stacklevel=3)
    names = ["cdp", "x", "y", "t0", "semblance", *form.columns[1:]]
    names += [*(f"sigma_{name}" for name in form.columns), "max_offset", "line_azimuth", "status"]
    return from_rows([dict.fromkeys(names, np.nan) | row for row in rows])


def _scan_gather(settings: Settings, gather: Gather) -> list[dict] | str:
    """The rows of a gather's events, or why it can have none."""
    packed, form = pack(without_hiss(gather, settings.period)), settings.form
    offset, live = np.asarray(packed.offset), np.asarray(packed.live)
    if not live.any():
        return f"CMP {gather.cdp}: every trace is dead"
    if fault := geometry_fault(offset.T[live], Form(False, False)):
        return (
            f"CMP {gather.cdp}: {fault}; if the offsets stand elsewhere, say --header offset=BYTE"
        )
    if form.azimuthal and gather.offset.ndim == 1:
        return (
            f"CMP {gather.cdp}: without coordinates there is only one azimuth; use hyperbola or eta"
        )
    if fault := geometry_fault(offset.T[live], form):
        return f"CMP {gather.cdp}: {fault}"
    traces = jax.device_put(packed)
    window, period, stretch = settings.window, settings.period, settings.stretch
    refiner = Refiner(traces, offset, live, gather.times[-1], form, window, period, stretch)
    # A hyperbola follows anisotropic events only over moderate offsets.
    near = min(stretch, 1.35) if any(form) else stretch
    coarse = jax.device_get(
        panel(traces, settings.velocities, near, half_window(window, gather.dt))
    )
    strength = _significance(coarse.semblance, coarse.fold) * (coarse.fold >= FEWEST_TRACES)
    best = strength.argmax(0), np.arange(strength.shape[1])
    speed, strength = settings.velocities[best[0]].astype(float), strength[best]
    weight = np.where(strength > 0, (coarse.semblance * coarse.power * coarse.fold)[best], 0)

    hold = settings.t0 is not None and not settings.follow

    def at(time: float) -> Event | None:
        return refiner.refine(time, speed[np.abs(gather.times - time).argmin()], hold)

    if settings.t0 is None:
        peaks = _peaks(
            weight * (strength > (6 if any(form) else 10)), round(0.6 * period / gather.dt)
        )
        events = _find(refiner, settings, zip(gather.times[peaks], speed[peaks], strict=True))
        picks: list = [(event.t0, event) for event in events]
    else:
        picks = [(t, at(_followed(t, gather, weight, settings.follow))) for t in settings.t0]
    place = dict(cdp=gather.cdp, x=gather.x, y=gather.y)
    return [place | _row(refiner, settings, gather, time, event, hold) for time, event in picks]


def _followed(time: float, gather: Gather, weight: np.ndarray, follow: float) -> float:
    nearby = np.where(np.abs(gather.times - time) <= follow, weight, 0)
    return gather.times[nearby.argmax()] if follow and nearby.any() else time


def _significance(semblance: Number, fold: Number) -> np.ndarray:
    """About −ln of the chance that noise, with 2.4 independent samples a window, gives this."""
    return -1.2 * np.maximum(fold - 1, 0) * np.log1p(-np.minimum(semblance, 0.999))


def _is_coherent(event: Event) -> bool:
    return bool(_significance(event.semblance, event.used.sum()) > 12 + 2 * event.form.free.sum())


def _peaks(weight: np.ndarray, apart: int) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(weight, apart), 2 * apart + 1)
    peaks = np.flatnonzero((weight == windows.max(1)) & (weight > 0.1 * FAINTEST * weight.max()))
    return peaks[np.argsort(-weight[peaks])[:MOST_CANDIDATES]]


def _find(
    refiner: Refiner, settings: Settings, candidates: Iterator[tuple[float, float]]
) -> list[Event]:
    """Candidates (t0, velocity) come strongest first, so later ones can be tested as echoes."""
    (low, high), found = settings.velocities[[0, -1]].tolist(), list[Event]()
    for t0, velocity in candidates:
        rough = refiner.rough(t0, velocity)
        promising = rough and _significance(rough.semblance, rough.used.sum()) > 8
        if rough and promising and _is_distinct(rough, found, settings.period):
            event = refiner.refine(t0, velocity, hold_t0=False)
            sound = event and _is_coherent(event) and event.semblance >= settings.least
            found += [event] if event and sound and low <= event.vnmo <= high else []
    kept: list[Event] = []
    for event in sorted(found, key=lambda event: -event.power * event.used.sum()):
        if (
            _is_distinct(event, kept, settings.period)
            and event.power > FAINTEST * (kept or [event])[0].power
        ):
            kept.append(event)
    return sorted(kept, key=lambda event: event.t0)


def _is_distinct(event: Event, others: list[Event], period: float) -> bool:
    """Whether most of its amplitude lies away from the wavelets of the others."""
    shared = np.zeros(len(event.used), bool)
    for other in others:
        # A much weaker event may be just the tail of a stronger one.
        reach = (1.6 if event.power < 0.1 * other.power else 0.9) * period
        shared |= np.abs(event.times - other.times) < reach
    return bool(event.gains[event.used & ~shared].sum() > 0.5 * event.used.sum())


def _row(
    refiner: Refiner,
    settings: Settings,
    gather: Gather,
    time: float,
    event: Event | None,
    hold: bool,
) -> Row:
    if event is None:
        return dict(t0=time, status="few-traces")
    offset, (low, high) = refiner.offset[:, event.used].T, settings.velocities[[0, -1]]
    values = report(event.form, event.theta, refiner.covariance(event, hold, gather.dt))
    faults = {
        "weak": not _is_coherent(event),
        "out-of-range": not low <= values["vnmo"] <= high,
        "few-azimuths": event.form.azimuthal != settings.form.azimuthal,
        "short-spread": event.form != settings.form,
        "ok": True,
    }
    values |= dict(semblance=event.semblance, max_offset=np.hypot(*offset.T).max())
    values |= dict(line_azimuth=line_azimuth(offset) if gather.offset.ndim == 2 else np.nan)
    return {**values, "status": next(name for name, found in faults.items() if found)}
