"""Which of the survey's horizons are the bottoms of the start's layers.

The *start* is the starting model, and a *horizon* is one reflector's events, linked from CMP to
CMP. ``stretch`` is a scan's mute, as the largest t/t0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Table, concatenate
from jaxmoveout.earth.interfaces import Plane
from jaxmoveout.earth.model import Layer, Model
from jaxmoveout.earth.packing import model_origin
from jaxmoveout.earth.surfaces import interface_depth
from jaxmoveout.gathers.conditioning import Band
from jaxmoveout.gathers.finding import ScanSettings
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.guide import Guide
from jaxmoveout.gathers.linking import placed, time_at
from jaxmoveout.gathers.picking import linked_events
from jaxmoveout.gathers.scanning import scan_with
from jaxmoveout.gathers.statuses import AVERAGED_PRIMARY, PRIMARY, PRIMARY_IF_STEEP
from jaxmoveout.media.packing import local_vp0
from jaxmoveout.media.roles import number
from jaxmoveout.moveout.nonhyperbolic import Form

# Mutes in t/t0: within the first a hyperbola skips no cycle; the second has more fold.
STRETCHES = 1.35, 1.7
NEARBY = 0.05  # s: the least distance within which a time matches a horizon
LEAST_SEMBLANCE = 0.1
FAINT_ADVICE = "In strong noise or at a low fold, try `supergather`"
# Where the user says which are primaries, these count too.
_POSSIBLE_PRIMARIES = (*PRIMARY, *AVERAGED_PRIMARY, "multiple", *PRIMARY_IF_STEEP)


class SeedScan(NamedTuple):
    """The gathers and options of the first scan, which finds the horizons."""

    gathers: Sequence[Gather]
    wide_azimuth: bool  # whether the azimuths can give an ellipse
    band: Band
    guide: Guide | None
    progress: bool
    uses_neighbours: bool = False  # as in `ScanSettings`

    @property
    def nearby(self) -> float:
        """How far a given time may lie from its horizon, s."""
        return max(NEARBY, 1.5 * self.band.period)


class ChosenHorizons(NamedTuple):
    """The horizons that were taken for the layers' bottoms, and notes that say which they are."""

    events: Table  # on the chosen horizons, with each one's ``reflector``
    others: Table  # the scan's other reflections and multiples
    notes: list[str]


def choose_reflectors(model: Model, search: SeedScan, t0: Sequence[float] | None) -> ChosenHorizons:
    """Scan the gathers, link the events into horizons, and choose one for each layer's bottom.

    ``t0`` may give each bottom's two-way time at the middle of the survey. Otherwise the horizons
    are those nearest the start's bottoms, or the strongest, and a warning says if there was a
    choice.
    """
    layers, tries = len(model.layers), []
    for stretch in STRETCHES:
        events = _scanned(model, search, stretch)
        tries.append(
            (
                events,
                _horizons(
                    events, _POSSIBLE_PRIMARIES if t0 is not None else PRIMARY + AVERAGED_PRIMARY
                ),
            )
        )
        if len(tries[-1][1]) >= layers:
            break
    events, horizons = max(tries, key=lambda attempt: len(attempt[1]))
    centre = np.array([(events[name].min() + events[name].max()) / 2 for name in "xy"])
    times = np.array([time_at(horizon, centre) for horizon in horizons])
    doubted = _horizons(events, ("multiple", *PRIMARY_IF_STEEP)) if t0 is None else []
    multiples = [time_at(horizon, centre) for horizon in doubted]
    if t0 is not None:
        chosen = [_horizon_at(model, search, time, horizons, times) for time in t0]
    elif len(horizons) < layers:
        raise InputError(
            f"the start has {layers} layer(s), and the gathers show {len(horizons)} reflector(s)"
            f"{', at ' * bool(horizons)}{_listed(times)}"
            f"{', and what look like multiples at ' * bool(doubted)}{_listed(multiples)}. Leave "
            f"out any half-space, or give each bottom's two-way time with `t0`. {FAINT_ADVICE}"
        )
    else:
        chosen = [horizons[k] for k in _likeliest(model, horizons, times, centre)]
    taken = [time_at(horizon, centre) for horizon in chosen]
    if (np.diff(taken) < search.band.period / 2).any():
        raise InputError(f"two of the times given lead to one reflector: {_listed(taken)}")
    place = f"x = {centre[0] + 0:.3f}, y = {centre[1] + 0:.3f} km"
    notes = [f"The reflectors taken are those with two-way times of {_listed(taken)} at {place}."]
    unused = [
        t
        for horizon, t in zip(horizons, times, strict=True)
        if not any(horizon is c for c in chosen)
    ]
    if unused:
        notes.append(
            f"The gathers also show events at {_listed(unused)}; `t0` says which are meant."
        )
    if multiples:
        notes.append(f"Events at {_listed(multiples)} look like multiples; `t0` overrules that.")
    if t0 is None and (unused or min(multiples, default=np.inf) < taken[-1]):
        warn(" ".join(notes))
    chosen_events = concatenate(
        [Table(horizon, reflector=n) for n, horizon in enumerate(chosen, 1)]
    )
    chosen_events.source = "the scan's events"
    others = ~np.isin(events["event"], chosen_events["event"]) & np.isin(
        events["status"], _POSSIBLE_PRIMARIES
    )
    return ChosenHorizons(chosen_events, events.select(others), notes)


def surface_depth(model: Model, places: np.ndarray) -> np.ndarray:
    """The depth in km of the model's surface at places (..., 2) in survey coordinates, or 0."""
    x, y = np.moveaxis(places - np.asarray(model_origin(model))[:, 0], -1, 0)
    return np.asarray(interface_depth(model.surface, x, y)) if model.surface else 0 * x


def vertical_speed(layer: Layer, depth: np.ndarray | float) -> np.ndarray | float:
    """A layer's rough P velocity at a depth in km/s: vp0 + kz·(z − datum), but at least vp0/2."""
    speed = local_vp0(layer.medium)
    return np.maximum(speed + number(layer, "kz") * (depth - number(layer, "datum")), speed / 2)


def scan_settings(model: Model, search: SeedScan, stretch: float) -> ScanSettings:
    """The settings to scan without η, over the guide's velocities or about the start's."""
    velocities = [local_vp0(layer.medium) for layer in model.layers]
    vmin = min(1.0, 0.5 * min(velocities))
    span = search.guide.span if search.guide else (vmin, max(7 * vmin, 1.5 * max(velocities)))
    return ScanSettings(
        Form(search.wide_azimuth, False), None, search.nearby, *span,
        search.band.period, search.band, stretch, LEAST_SEMBLANCE, search.guide,
    )  # fmt: skip


def refuse_if_corrected(events: Table) -> None:
    """Raise `InputError` if most events come from gathers that look NMO-corrected."""
    if (events["status"] == "nmo-corrected").mean() > 0.5:
        raise InputError("the strongest events are flat: give the gathers before NMO correction")


def _scanned(model: Model, search: SeedScan, stretch: float, t0: float | None = None) -> Table:
    """Scan for all events, which the column ``event`` numbers, or for those near one ``t0``."""
    settings = scan_settings(model, search, stretch)._replace(
        uses_neighbours=search.uses_neighbours
    )
    settings = settings if t0 is None else settings._replace(t0=(t0,))
    events = scan_with(settings, search.gathers, search.progress)
    refuse_if_corrected(events)
    return Table(placed(events), event=np.arange(events.rows) if t0 is None else -1)


def _horizons(events: Table, statuses: tuple[str, ...]) -> list[Table]:
    """Link the events that have these ``statuses`` into horizons, from the top down.

    Each is a table of its events. One with fewer than three events, or fewer than half the CMPs if
    that is less, is left out.
    """
    usable = np.isin(events["status"], statuses)
    if not usable.any():
        return []
    others = np.where(np.isin(events["status"], PRIMARY), "weak", events["status"])
    events = Table(events, status=np.where(usable, "ok", others), significance=np.inf)
    fewest = min(3, (len(np.unique(events["cdp"])) + 1) // 2)
    linked = linked_events(events, quiet=True).groups("reflector")
    return [rows for _, rows in linked if rows.rows >= fewest]


def _horizon_at(
    model: Model, search: SeedScan, time: float, horizons: list[Table], times: np.ndarray
) -> Table:
    """The horizon that a ``time`` from the user stands for, or `InputError` if there is none.

    It is the one whose time at the survey's middle is nearest, if that is near; or else one that
    passes that time anywhere; or else a weaker one that a new scan finds there.
    """
    gaps = np.abs(times - time)
    if gaps.min(initial=np.inf) < search.nearby:
        return horizons[gaps.argmin()]
    if passing := [
        horizon for horizon in horizons if horizon["t0"].min() <= time <= horizon["t0"].max()
    ]:
        return max(passing, key=_total_semblance)
    # Events that noise could give at one CMP are real if they line up over most.
    for stretch in STRETCHES:
        events = _scanned(model, search, stretch, time)
        weak = _horizons(events, (*_POSSIBLE_PRIMARIES, "weak"))
        if weaker := [horizon for horizon in weak if horizon.rows > 2 + events.rows / 3]:
            return max(weaker, key=_total_semblance)
    if few := _horizons(events, _POSSIBLE_PRIMARIES):
        return max(few, key=_total_semblance)
    shown = f"; the gathers show some at {_listed(times)}" * bool(horizons)
    raise InputError(f"no reflector was found near t0 = {time:g} s{shown}. {FAINT_ADVICE}")


def _likeliest(
    model: Model, horizons: list[Table], times: np.ndarray, centre: np.ndarray
) -> list[int]:
    """The index of one horizon for each layer, in order of depth, by dynamic programming.

    ``times`` are the horizons' two-way times in s at the point ``centre`` (x, y). Those near the
    vertical time of a plane bottom of the start are preferred, and otherwise those with the highest
    total semblance.
    """
    weights = np.array([_total_semblance(horizon) for horizon in horizons])
    costs = [
        np.nan_to_num(np.abs(times - expected) / NEARBY) - weights / weights.max()
        for expected in _written_times(model, centre)
    ]
    paths = [(cost, [k]) for k, cost in enumerate(costs[0])]
    for row in costs[1:]:
        before = [min(paths[:k], default=(np.inf, list[int]())) for k in range(len(row))]
        paths = [(cost + row[k], [*path, k]) for k, (cost, path) in enumerate(before)]
    return min(paths)[1]


def _written_times(model: Model, centre: np.ndarray) -> np.ndarray:
    """The two-way vertical time in s to each of the start's bottoms, under the point ``centre``.

    It is NaN from the first bottom that is not a plane with a given depth.
    """
    times, at = [0.0], centre - np.asarray(model_origin(model))[:, 0]
    top = float(surface_depth(model, centre[None])[0])
    for layer in model.layers:
        depth = np.nan
        if isinstance(plane := layer.bottom, Plane) and plane.depth:
            dip, azimuth = (np.radians(float(number(plane, name))) for name in ("dip", "azimuth"))
            depth = float(plane.depth + np.tan(dip) * at @ [np.cos(azimuth), np.sin(azimuth)])
        times.append(
            times[-1] + 2 * (depth - top) / float(vertical_speed(layer, (top + depth) / 2))
        )
        top = depth
    return np.array(times[1:])


def _total_semblance(horizon: Table) -> float:
    return float(horizon["semblance"].sum())


def _listed(times: Sequence[float] | np.ndarray) -> str:
    """Times as text for a message, such as "0.500, 1.200 s"."""
    return ", ".join(f"{time:.3f}" for time in times) + " s" * bool(len(times))
